"""Getting a function's machine code: from our disk cache if possible, and otherwise from XLA.

JAX's own persistent cache is keyed by the lowered program, so a hit still pays for tracing and lowering, which
take far longer than a fit. Ours is keyed by jaxvol's source, and skips both. A program that runs a user's code,
such as a model of their own, is lowered in every process and keyed by the result.
"""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxvol.runtime import cache
from jaxvol.runtime.identity import describe
from jaxvol.runtime.process import jax_setting

Options = dict[str, Any]

_WIDE_VECTORS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # compiles a fifth faster, and runs no slower
    "xla_cpu_parallel_codegen_split_count": 4,  # each of the default 32 parts has a cost of its own
}
_ONE_THREAD: Options = {  # for loops of microseconds, which is less than waking another thread takes
    # The second pass would drop the barriers that keep arithmetic from being repeated.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_EMITTERS = "xla_cpu_use_fusion_emitters"  # without them, a third less compiling for slower code
_UNOPTIMISED: Options = {"xla_backend_optimization_level": 0, _EMITTERS: False}
# The options that this release of XLA does not have. `_compile` adds any others that it finds.
_refused = {_EMITTERS} if jax.__version_info__ >= (0, 11) else set()


def cpu_options(runs_briefly: bool, has_long_loops: bool) -> Options:
    return _WIDE_VECTORS | ({} if has_long_loops else _ONE_THREAD) | {_EMITTERS: not runs_briefly}


def load_or_compile(
    lower: Callable[..., Lowered], label: str, key: object, options: Options, devices: tuple[jax.Device, ...]
) -> Compiled:
    """`lower(label, **jit_options)` lowers the function, and `key` holds all that its code depends on."""
    device, users_code = devices[0], list[object]()
    options = options | (_UNOPTIMISED if jax_setting("jax_disable_most_optimizations") else {})
    options = options if device.platform == "cpu" else {}
    identity, lowered = describe(key, users_code), None
    if cache.directory() is None or (users_code and _has_jax_s_cache()):
        return _compile(lower(label), options)
    if users_code:
        lowered = lower(label, keep_unused=True)  # or the text would not say which parameter is which
        if not (text := _what_it_computes(lowered)):
            return _compile(lowered, options)
        identity += text

    key = identity, options, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    name = cache.entry_name(label, key)
    if name and (executable := _load(name, devices, lowered)):
        return executable
    # Code from JAX's own cache cannot be serialised again, so a random label makes sure that we miss there.
    unseen_label = f"{label}_{secrets.token_hex(4)}" if name and _has_jax_s_cache() else label
    executable = _compile(lowered or lower(unseen_label), options)
    if name and name == cache.entry_name(label, key):  # tracing imports modules, which may be newer
        _store(name, executable, with_trees=not users_code)
    return executable


def memory_of(executable: Compiled) -> int | None:
    """The bytes that a call needs on each device, or None if the backend does not say."""
    use: Any = executable.memory_analysis()
    if use is None:
        return None
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


def _has_jax_s_cache() -> bool:
    return bool(jax_setting("jax_compilation_cache_dir"))


def _compile(lowered: Lowered, options: Options) -> Compiled:
    options = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:  # XLA drops options from one release to the next
        if not options:
            raise
        _refused.update(named := [name for name in options if name in str(error)])
        return _compile(lowered, options if named else {})


def _what_it_computes(lowered: Lowered) -> str:
    """A program's text and its constants, or nothing if those do not identify it."""
    text = lowered.as_text()
    # In JAX 0.12, a large constant is left out of the text, yet is stored with the code.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    if "callback" in text or ("jax.const" in text and not constants):
        return ""
    return text + "".join(hashlib.sha256(np.asarray(one).tobytes()).hexdigest() for one in constants)


def _load(name: str, devices: tuple[jax.Device, ...], lowered: Lowered | None) -> Compiled | None:
    with contextlib.suppress(Exception):  # whatever is wrong with an entry, compiling again is the remedy
        from jax.experimental.serialize_executable import deserialize_and_load

        if entry := cache.read(name):
            count, needs_lapack, code, *trees = entry
            if needs_lapack:
                # JAX links LAPACK only as it lowers a call to it, and without that the code would crash.
                jax.jit(lambda x: jax.lax.linalg.cholesky(x)).lower(np.eye(2))
            inputs, outputs = (lowered.in_tree, lowered.out_tree) if lowered else trees
            backend = devices[0].client
            return deserialize_and_load(code, inputs, outputs, backend, execution_devices=devices[:count])
    return None


def _store(name: str, executable: Compiled, with_trees: bool) -> None:
    """The pytree structures of a user's classes are left out, since another process may not unpickle them."""
    with contextlib.suppress(Exception):  # a backend that cannot serialise costs only time
        from jax.experimental.serialize_executable import serialize

        code, *trees = serialize(executable)
        count = len(executable.runtime_executable().local_devices())  # type: ignore[union-attr]
        cache.write(name, (count, b"lapack_" in code, code, *(trees if with_trees else ())))
