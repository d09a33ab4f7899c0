"""`Program`, our `jax.jit`: its compiled code is kept on disk, and only so much of it is held in memory."""

import contextlib
import functools
import gc
import itertools
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxvol.runtime.devices import active_devices, gpu_forms
from jaxvol.runtime.executables import cpu_options, load_or_compile, memory_of
from jaxvol.runtime.identity import describe, revision
from jaxvol.runtime.process import jax_setting, with_default_settings

# The settings of JAX that change what a program computes, or how fast.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_disable_most_optimizations",
)
_MOST_EXECUTABLES = 256  # in memory
_NUMPY = np.ndarray, np.generic
_CLOCK = itertools.count()


class _Signature(NamedTuple):
    """All that a call's compiled code depends on, besides its function."""

    static: Hashable
    structure: PyTreeDef
    revisions: tuple[int, ...]  # of the user's classes among those two
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    devices: tuple[jax.Device, ...]
    settings: tuple[object, ...]


class _Slot:
    """One signature's code. Each has its own lock, so that one model does not wait for another."""

    def __init__(self) -> None:
        self.lock, self.last_use = threading.Lock(), next(_CLOCK)
        self.executable: Compiled | None = None
        self.is_compiling = False


_SLOTS: dict[tuple["Program", _Signature], _Slot] = {}


class Program:
    """`function(static, *arguments)`, for one hashable value and pytrees of arrays. Use it as you would `jax.jit`.

    A call on concrete arguments runs stored code, compiled once for each signature. On traced ones, it is part of
    the caller's program. Threads may call it side by side.

    Args:
        function: Pure JAX. All else that it depends on goes in `static`, or in the structure of its arguments.
        runs_briefly: On a CPU, compile sooner and accept slower code.
        has_long_loops: On a CPU, share each loop among the cores.
    """

    def __init__(
        self, function: Callable[..., Any], *, runs_briefly: bool = False, has_long_loops: bool = False
    ) -> None:
        self.function = function
        self._cpu_options = cpu_options(runs_briefly, has_long_loops)

        def traced(key: tuple[Hashable, tuple[int, ...]], *arguments: Any) -> Any:
            _make_room()
            if not is_inside_a_mesh():
                return self._trace(key[0], *arguments)
            from jaxvol.runtime.manual_axes import as_if_unsharded  # which is slow to import

            return as_if_unsharded(functools.partial(self._trace, key[0]), *arguments)

        traced.__name__ = function.__name__
        self._jitted = jax.jit(traced, static_argnums=0)

    def __call__(self, static: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        # Honour `disable_jit` only for a user's own model. Built-in ones would take minutes that way.
        is_stepping = bool(jax_setting("jax_disable_jit") and _user_classes(static, structure))
        with jax.disable_jit(is_stepping):
            if is_traced or is_stepping or is_inside_a_mesh():
                return self._jitted((static, _revisions(static, structure)), *arguments)
            signature, arguments = _signature(static, leaves, structure)
            return self._executable(signature, arguments)(*arguments)

    def memory(self, static: Hashable, *arguments: Any) -> int | None:
        """The bytes that a call would need on each device, or None if XLA does not say."""
        return memory_of(self._executable(*_signature(static, *jax.tree.flatten(arguments))))

    def prepare(self, static: Hashable, *arguments: Any) -> None:
        """Start to load or compile in the background what a later call will need."""
        is_x64, device = jax_setting("jax_enable_x64"), jax_setting("jax_default_device")
        forms = gpu_forms(gpu_forms.value)  # a new thread has none of its parent's settings

        def work() -> None:
            # The call itself will try again, and report what went wrong.
            with contextlib.suppress(Exception), jax.enable_x64(is_x64), jax.default_device(device), forms:
                self._executable(*_signature(static, *jax.tree.flatten(arguments)))

        threading.Thread(target=work).start()

    def _executable(self, signature: _Signature, arguments: tuple[Any, ...]) -> Compiled:
        slot = _SLOTS.get((self, signature)) or _SLOTS.setdefault((self, signature), _Slot())
        slot.last_use = next(_CLOCK)

        def lower(label: str, **options: Any) -> Lowered:
            slot.is_compiling = True
            return self._lower(label, signature.static, arguments, **options)

        with slot.lock:
            if slot.executable is None:
                _make_room()
                label, key, devices = self.function.__name__, (self.function, signature), signature.devices
                try:
                    with jax.default_device(devices[0]), jax.disable_jit(False):
                        slot.executable = load_or_compile(lower, label, key, self._cpu_options, devices)
                finally:
                    slot.is_compiling = False
                _SLOTS[self, signature] = slot  # making room may have dropped it
            return slot.executable

    def _lower(self, label: str, static: Hashable, arguments: tuple[Any, ...], **options: Any) -> Lowered:
        def program(*arguments: Any) -> Any:
            return self._trace(static, *arguments)

        program.__name__ = label
        return jax.jit(program, **options).lower(*arguments)

    @with_default_settings
    def _trace(self, static: Hashable, *arguments: Any) -> Any:
        # By default, a GPU rounds the factors of a float32 matrix product to three digits (TF32).
        with jax.default_matmul_precision("highest"):
            result = self.function(static, *arguments)
        _revisions(static, jax.tree.structure(arguments), has_just_run=True)
        return result


def _signature(
    static: Hashable, leaves: list[Any], structure: PyTreeDef
) -> tuple[_Signature, tuple[Any, ...]]:
    """A call's signature, and its arguments as compiled code takes them: arrays, tied to no other device."""
    devices = active_devices()

    def is_ready(leaf: object) -> bool:
        return isinstance(leaf, jax.Array) and (
            not leaf.committed or leaf.devices() == {*devices} == {devices[0]}
        )

    leaves = [x if isinstance(x, _NUMPY) or is_ready(x) else np.asarray(x) for x in leaves]
    shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    settings = (*map(jax_setting, _SETTINGS), gpu_forms.value)
    signature = _Signature(static, structure, _revisions(static, structure), shapes, devices, settings)
    return signature, structure.unflatten(leaves)


def _revisions(static: Hashable, structure: PyTreeDef, has_just_run: bool = False) -> tuple[int, ...]:
    return tuple([revision(kind, has_just_run=has_just_run) for kind in _user_classes(static, structure)])


@functools.lru_cache(maxsize=1024)
def _user_classes(static: Hashable, structure: PyTreeDef) -> list[type]:
    describe((static, structure), foreign := list[object]())
    return [value for value in foreign if isinstance(value, type)]


def is_inside_a_mesh() -> bool:
    """Whether the caller has set a mesh, as `shard_map` does. Code compiled there would be tied to it."""
    return hasattr(jax.sharding, "get_abstract_mesh") and not jax.sharding.get_abstract_mesh().empty


def is_compiling() -> bool:
    """Whether any thread is compiling a program."""
    return any(slot.is_compiling for slot in _SLOTS.copy().values())


def _make_room() -> None:
    """Before more code is loaded, drop the half that is longest unused if the process holds too much."""
    if len(_SLOTS) > _MOST_EXECUTABLES or _is_short_of_maps():
        last_uses = {key: slot.last_use for key, slot in _SLOTS.copy().items()}
        for key in sorted(last_uses, key=last_uses.__getitem__)[: len(last_uses) // 2]:
            _SLOTS.pop(key, None)
        gc.collect()
        if _is_short_of_maps():  # JAX's own caches hold the rest
            forget_all()


def _is_short_of_maps() -> bool:
    """Each executable takes hundreds of memory maps, and Linux ends a process that passes its limit."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.75 * limit
    return False


def forget_all() -> None:
    """Drop all compiled code from memory, JAX's own included."""
    _Registry.cache_clear()
    jax.clear_caches()
    gc.collect()


class _Registry:
    """The programs, in the form of a cache that `jax.clear_caches()` can clear."""

    @staticmethod
    def cache_clear() -> None:
        _user_classes.cache_clear()
        _SLOTS.clear()


with contextlib.suppress(ImportError):
    # jax.extend.backend exports it as register_backend_cache, but importing that delays every start.
    from jax._src.util import register_cache

    register_cache(_Registry, "jaxvol")
