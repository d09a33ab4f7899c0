"""What jaxvol must know of the process that hosts it: its settings, its card, a fork, and an upgrade while it runs.

`import jaxvol` imports this module, so it imports neither JAX nor NumPy until they are needed.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# The settings of JAX that our code is written for. Each also names the context manager that sets it.
_JAX_DEFAULTS = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}
_NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


def with_default_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` without the strict checks of NumPy and JAX that a program may turn on for its own code.

    jaxvol broadcasts, lets tiny terms underflow and gives NaN for a missing price, all on purpose. Put this on
    each public function, and on each rule for a derivative, which JAX traces after that function has returned.
    It also turns XLA's report of a lack of memory into a `MemoryError` that says what to do.
    """

    @functools.wraps(function)
    def relaxed(*arguments: P.args, **keywords: P.kwargs) -> T:
        import numpy as np

        with contextlib.ExitStack() as stack:
            if strict := {kind for kind, action in np.geterr().items() if action != "ignore"}:
                stack.enter_context(np.errstate(**{kind: _NUMPY_DEFAULTS[kind] for kind in strict}))  # type: ignore[arg-type]
            config = getattr(jax := sys.modules.get("jax"), "config", None)
            for name, value in _JAX_DEFAULTS.items():
                if getattr(config, f"jax_{name}", None) not in (value, None) and hasattr(jax, name):
                    stack.enter_context(getattr(jax, name)(value))
            try:
                return function(*arguments, **keywords)
            except (RuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                raise MemoryError(
                    f"The device has too little memory for this ({str(error).splitlines()[0]:.200}). Ask for less in "
                    "one call, stop other programs that use the card, or compute on the CPU."
                ) from None

    return relaxed


def is_out_of_memory(error: BaseException) -> bool:
    """XLA has no class for this error, and raises a `RuntimeError` or a `ValueError` that begins with its status."""
    return isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED")


_sharers = 1


def share_card(users: int) -> None:
    """Say how many processes or threads use the same cards, this one included. Call it before JAX starts."""
    global _sharers
    _sharers = max(1, users)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first would claim three quarters


def card_sharers() -> int:
    """Among how many users the memory that JAX reports must be divided. A fraction set by hand is already a share."""
    is_divided = os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") or os.environ.get("XLA_CLIENT_MEM_FRACTION")
    return 1 if is_divided else _sharers


def jax_setting(name: str) -> Any:
    """A setting of JAX as this thread sees it, or None if JAX no longer has it."""
    config = sys.modules["jax"].config
    try:
        return getattr(config, name) if hasattr(config, name) else config.read(name)
    except AttributeError:
        return None


def source_files() -> dict[Path, tuple[int, ...]]:
    """jaxvol's source files, each with marks that change when it is written. In a zip, there are none."""
    try:
        found = {path: path.stat() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}
    except OSError:
        return {}
    return {path: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


#: While the files are still these, every module in memory was read from them.
IMPORTED_FILES = source_files()

_has_lost_threads = False


def refuse_after_fork() -> None:
    """A fork copies none of JAX's threads, so any computation would wait for them for ever."""
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start the workers with "
            'multiprocessing.get_context("spawn"), or fit many chains with jaxvol.calibrate_many.'
        )


def _note_fork() -> None:
    global _has_lost_threads
    # JAX has no public way to ask this without starting. If this one goes, only the message is lost.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
