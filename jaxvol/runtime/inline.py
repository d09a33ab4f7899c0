"""Running a program of a few microseconds on a CPU in the calling thread, since waking another takes longer.

JAX offers that only for a whole client, so these programs get one of their own, and the user's stays as it is.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxvol.runtime.compiled import Program


def in_this_thread(program: Program, static: Any, *arguments: Any) -> Any:
    """`program(static, *arguments)` for NumPy arguments, with the results on the usual device."""
    if not (devices := _own_devices()):
        return program(static, *arguments)
    results, structure = jax.tree.flatten(program(static, *arguments, devices=devices))
    return jax.tree.unflatten(structure, _handed_over(None, *map(np.asarray, results)))


@functools.cache
def _own_devices() -> tuple[Any, ...]:
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    except (ImportError, TypeError):  # it is not a public function of jaxlib's
        return ()
    return tuple(client.local_devices())


@Program
def _handed_over(_: None, *arrays: Any) -> Any:
    """Several times faster than `jax.device_put`. JAX runs so small a program in the calling thread."""
    return arrays
