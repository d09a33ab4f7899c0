"""Applying a function to very many items, a block at a time, so that little but the result takes memory.

The items are a pytree of arrays with one leading axis. Concrete ones go through `fill_by_blocks`, whose compiled
code serves any number of them. Traced ones go through `map_by_blocks`, which is part of the caller's program.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvol.runtime.devices import active_devices
from jaxvol.runtime.jobs import on_cores, prefers_wide_batches
from jaxvol.runtime.memory import in_batches
from jaxvol.runtime.shapes import Tree, padded, taken

_ALIGNMENT = 64  # bytes


def fill_by_blocks(
    results: Sequence[np.ndarray], call: Callable[[Tree], Sequence[Array]], items: Tree, size: int
) -> None:
    """Write `call(block)` into `results`, for blocks of `size` items on each device.

    `call` runs a `Program`, which it shards if there are several devices. On one CPU, each core takes a block.
    """
    count, devices = len(results[0]), len(active_devices())

    def start(first: int, size: int) -> Sequence[Array]:
        return call(padded(taken(items, slice(first, first + size)), size))

    if prefers_wide_batches():
        blocks = in_batches(lambda *at: jax.device_get(start(*at)), count, size * devices, least=devices)
    else:
        blocks = on_cores(functools.partial(start, first, size) for first in range(0, count, size))
    done = 0
    for block in blocks:
        for whole, part in zip(results, block, strict=True):
            whole[done : done + len(part)] = part[: count - done]
        done += len(block[0])


def host_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that `to_devices` need not copy on a CPU, since it is aligned as XLA's own are."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def to_devices(array: np.ndarray) -> Array:
    """The array, with its first axis split over the devices if it divides evenly. It must not be written again."""
    devices = active_devices()
    if len(devices) == 1 or len(array) % len(devices):
        return jax.device_put(array)
    return jax.device_put(array, NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")))


def map_by_blocks(function: Callable[[Tree], Any], items: Tree, most: int) -> Any:
    """`function(items)`, where it acts on each item alone, in blocks of up to `most`.

    A gradient computes each block again on its way back, so that it too holds only one at a time.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= most:
        return function(items)
    # The last block overlaps the one before it. A remainder would be compiled apart, and padding would be
    # cut off by copying the whole result.
    size = math.ceil(count / math.ceil(count / most))
    starts = np.minimum(np.arange(0, count, size), count - size)
    blocks = taken(items, starts[:, None] + jnp.arange(size))
    function = jax.checkpoint(function, prevent_cse=False)

    def write(results: Any, block: tuple[Any, Tree]) -> tuple[Any, None]:
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=block[0], axis=0)
        return jax.tree.map(place, results, function(block[1])), None

    shapes = jax.eval_shape(function, taken(blocks, 0))
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.scan(write, blank, (starts, blocks))[0]
