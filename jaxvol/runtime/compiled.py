"""Compiled programs that are kept in memory and, unless the cache is off, on disk.

JAX's own persistent cache is keyed by the lowered program, so a hit still pays for tracing and
lowering, which take far longer than a fit. These are keyed by their source, and skip both. Only
jaxvol's own source is known, so the program of a model defined elsewhere is lowered, and keyed by its text.
"""

import contextlib
import hashlib
import os
import secrets
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.runtime import cache
from jaxvol.runtime.devices import active_devices

_WIDE_VECTORS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # compiles a fifth faster, and runs no slower
    "xla_cpu_parallel_codegen_split_count": 4,  # each of the default 32 parts has a cost of its own
}
_CPU_OPTIONS = _WIDE_VECTORS | {
    # Each loop here takes microseconds, which is less than waking another thread to share it.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_EMITTERS = "xla_cpu_use_fusion_emitters"  # without them, a third less compiling for slower code
_UNOPTIMISED = "jax_disable_most_optimizations"
_PROGRAMS: "weakref.WeakSet[Program]" = weakref.WeakSet()
_COMPILING: set[int] = set()  # threads
# The settings of JAX's that change what a program computes, or how fast.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
)


class _Signature(NamedTuple):
    static: Any
    shapes: tuple[Any, ...]
    is_x64: bool
    devices: tuple[Any, ...]
    is_unoptimised: bool

    @classmethod
    def of(cls, static: Any, arguments: tuple[Any, ...], devices: tuple[Any, ...] = ()) -> "_Signature":
        shapes = tuple([(leaf.shape, leaf.dtype) for leaf in jax.tree_util.tree_leaves(arguments)])
        is_x64, is_unoptimised = bool(jax.enable_x64.value), jax.config.read(_UNOPTIMISED)
        return cls(static, shapes, is_x64, devices or active_devices(), is_unoptimised)


class Program:
    """A function of one hashable static argument and pytrees of arrays, compiled once for each signature.

    On a CPU, one that `runs_briefly` is compiled in haste, and one that `is_unoptimised` in still more. One that
    `has_long_loops` shares each among the cores.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        runs_briefly: bool = False,
        has_long_loops: bool = False,
        is_unoptimised: bool = False,
    ) -> None:
        self.function, self._is_unoptimised = function, is_unoptimised
        self._cpu_options = (_WIDE_VECTORS if has_long_loops else _CPU_OPTIONS) | {
            _EMITTERS: not runs_briefly
        }
        self._executables: dict[_Signature, Any] = {}
        self._locks: dict[_Signature, threading.Lock] = {}  # so that one model does not wait for another
        _PROGRAMS.add(self)

    def __call__(self, static: Any, *arguments: Any, devices: tuple[Any, ...] = ()) -> Any:
        return self._executable(_Signature.of(static, arguments, devices), arguments)(*arguments)

    def memory(self, static: Any, *arguments: Any) -> int:
        """The bytes that a call would need on each device."""
        return memory_of(self._executable(_Signature.of(static, arguments), arguments))

    def prepare(self, static: Any, *arguments: Any) -> None:
        """Start to load or compile in the background what a later call will need."""
        signature = _Signature.of(static, arguments)

        def work() -> None:
            # The call itself will try again, and report what went wrong.
            with contextlib.suppress(Exception), jax.enable_x64(signature.is_x64):
                self._executable(signature, arguments)

        if signature not in self._locks:
            self._locks.setdefault(signature, threading.Lock())
            threading.Thread(target=work).start()

    def has_begun(self, static: Any) -> bool:
        """Whether code for this static argument is in memory, or on its way."""
        return any(signature.static == static for signature in list(self._locks))

    def _executable(self, signature: _Signature, arguments: tuple[Any, ...]) -> Any:
        if (executable := self._executables.get(signature)) is None:
            with (
                self._locks.setdefault(signature, threading.Lock()),
                jax.default_device(signature.devices[0]),
            ):
                if (executable := self._executables.get(signature)) is None:
                    executable = self._executables[signature] = self._load_or_compile(signature, arguments)
        return executable

    def _load_or_compile(self, signature: _Signature, arguments: tuple[Any, ...]) -> Any:
        devices, label = signature.devices, self.function.__name__
        classes = [part for part in jax.tree.leaves(signature.static) if isinstance(part, type)]
        is_ours = all(kind.__module__.startswith("jaxvol.") for kind in classes)
        if cache.directory() is None or (_has_jax_s_cache() and not is_ours):
            return self._compile(self._lower(label, signature, arguments), signature)

        lowered, trees, identity = None, None, repr(signature)
        if not is_ours:
            # Without the unused arguments, the text would not say which parameter is which.
            lowered = self._lower(label, signature, arguments, keep_unused=True)
            trees, identity = (lowered.in_tree, lowered.out_tree), _what_it_computes(lowered)
            if not identity:
                return self._compile(lowered, signature)
        name = cache.entry_name(label, identity, devices, self._options(signature), _settings(devices[0]))
        if (executable := _load(name, devices, trees)) is None:
            # What JAX's cache returns loses its machine code when serialised again; a new label misses it.
            label += f"_{secrets.token_hex(4)}" * _has_jax_s_cache()
            executable = self._compile(lowered or self._lower(label, signature, arguments), signature)
            _store(name, executable, with_trees=is_ours)
        return executable

    def _lower(self, label: str, signature: _Signature, arguments: tuple[Any, ...], **options: Any) -> Any:
        def program(*arguments: Any) -> Any:
            return self.function(signature.static, *arguments)

        program.__name__ = label
        with _compiling():
            return jax.jit(program, **options).lower(*arguments)

    def _options(self, signature: _Signature) -> dict[str, Any]:
        hasty = {"xla_backend_optimization_level": 0, _EMITTERS: False}
        return self._cpu_options | (hasty if self._is_unoptimised or signature.is_unoptimised else {})

    def _compile(self, lowered: Any, signature: _Signature) -> Any:
        options = self._options(signature) if signature.devices[0].platform == "cpu" else {}
        with _compiling():
            while True:
                try:
                    return lowered.compile(options)
                except jax.errors.JaxRuntimeError as error:  # XLA drops options from one release to the next
                    if not options:
                        raise
                    named = [name for name in options if name in str(error)] or options
                    options = {name: value for name, value in options.items() if name not in named}


def is_compiling() -> bool:
    """Whether any thread is compiling a program."""
    return bool(_COMPILING)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    _COMPILING.add(threading.get_ident())
    try:
        yield
    finally:
        _COMPILING.discard(threading.get_ident())


def _what_it_computes(lowered: Any) -> str:
    """A program's text and its constants, or nothing if those do not tell it from every other."""
    text = lowered.as_text()
    # In JAX 0.12, a large constant is left out of the text, yet is stored with the code.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    if "callback" in text or ("jax.const" in text and not constants):
        return ""
    return text + "".join(
        hashlib.sha256(np.asarray(constant).tobytes()).hexdigest() for constant in constants
    )


def _has_jax_s_cache() -> bool:
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _settings(device: Any) -> tuple[Any, ...]:
    versions = jax.__version__, jax.lib.__version__, np.__version__, device.client.platform_version
    chosen = [jax.config.values.get(name) for name in _SETTINGS]
    return versions, device.device_kind, os.environ.get("XLA_FLAGS"), chosen


def memory_of(executable: Any) -> int:
    use = executable.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


def forget_all() -> None:
    """Drop all compiled code from memory, JAX's own included."""
    for program in _PROGRAMS:
        program._executables.clear()
        program._locks.clear()
    jax.clear_caches()


def _load(name: str, devices: tuple[Any, ...], trees: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        entry = cache.read(name)
        if entry is None:
            return None
        count, code, *own_trees = entry
        inputs, outputs = trees or own_trees
        return deserialize_and_load(
            code, inputs, outputs, backend=devices[0].client, execution_devices=devices[:count]
        )
    except Exception:  # whatever is wrong with an entry, compiling again is the remedy
        return None


def _store(name: str, executable: Any, with_trees: bool) -> None:
    from jax.experimental.serialize_executable import serialize

    try:
        code, *trees = serialize(executable)
        cache.write(name, (len(executable.runtime_executable().local_devices()), code, *trees * with_trees))
    except Exception:  # a backend that cannot serialise costs only time
        return
