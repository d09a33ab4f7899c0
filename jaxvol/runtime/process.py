"""What jaxvol must know of the process that hosts it: its settings, a fork, and an upgrade while it runs.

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
            return function(*arguments, **keywords)

    return relaxed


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
