"""Compiled programs that are kept in memory and, where the cache is on, on disk.

JAX's own persistent cache is keyed by the lowered program, so a hit still pays for tracing and
lowering, which take far longer than a fit. These are keyed by their source, and skip both.
"""

import os
import secrets
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxvol import cache
from jaxvol.devices import active_devices

# Each loop here takes microseconds, which is less than waking another thread to share it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # compiles a fifth faster, and runs no slower
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class Program:
    """A function of one hashable static argument and pytrees of arrays, compiled once for each signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._executables: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        return self.executable(static, *arguments)(*arguments)

    def executable(self, static: Hashable, *arguments: Any) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(arguments))
        key = (static, shapes, bool(jax.config.jax_enable_x64), active_devices())
        with self._lock:
            if key not in self._executables:
                self._executables[key] = self._load_or_compile(key, arguments)
            return self._executables[key]

    def _load_or_compile(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        static, devices = key[0], key[-1]
        options = _CPU_OPTIONS if devices[0].platform == "cpu" else {}

        def program(*arguments: Any) -> Any:
            return self.function(static, *arguments)

        # Only jaxvol's own source is fingerprinted, so a model defined elsewhere is not stored.
        classes = [part for part in jax.tree.leaves(static) if isinstance(part, type)]
        if cache.directory() is None or not all(kind.__module__.startswith("jaxvol.") for kind in classes):
            return jax.jit(program).lower(*arguments).compile(options)

        settings = (os.environ.get("XLA_FLAGS"), devices[0].device_kind, devices[0].client.platform_version)
        name = cache.entry_name(self.function.__name__, key, jax.__version__, settings)
        if (executable := _load(name, devices)) is None:
            # What JAX's cache returns loses its machine code when serialised again; a new name misses it.
            program.__name__ = f"{self.function.__name__}_{secrets.token_hex(4)}"
            executable = jax.jit(program).lower(*arguments).compile(options)
            _store(name, executable)
        return executable


def _load(name: str, devices: tuple[Any, ...]) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        entry = cache.read(name)
        if entry is None:
            return None
        count, *serialized = entry
        return deserialize_and_load(*serialized, backend=devices[0].client, execution_devices=devices[:count])
    except Exception:  # whatever is wrong with an entry, compiling again is the remedy
        return None


def _store(name: str, executable: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    try:
        cache.write(name, (len(executable.runtime_executable().local_devices()), *serialize(executable)))
    except Exception:  # a backend that cannot serialise costs only time
        return
