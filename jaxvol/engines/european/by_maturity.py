"""Contracts of any shape, arranged in rows of one maturity each so that a row shares its transform.

contracts             rows (row, column)       blocks (block, row, column)
T1 T2 T1 T1 T3   ->   T1 T1      `arrange`  ->  as many rows as fit in the cache, `in_blocks`
                      T1 ..
                      T2 ..                     .. is a spare slot
                      T3 ..
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvol.engines.grid.marginals import Marginals, marginals_of
from jaxvol.inputs.arguments import any_traced, is_traced
from jaxvol.inputs.vanillas import Europeans
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded
from jaxvol.runtime.shapes import blocked, next_power

_TRANSFORM_COST = 32  # of one row's transform, in contracts
_CPU_BLOCK = 8192  # values per working array, so that a block stays in the cache
_FEW = 2048
_GPU_BLOCK = 2**21
_CLOSED_FORM_BYTES = 2**12
_GPU_BYTES = 2**31  # for a block's transforms, which leaves room for the caller's own derivatives
_FREQUENCIES = {"cos": 5, "gil-pelaez": 3}  # evaluated at once, relative to Lewis's panel


class Tiles(NamedTuple):
    """`source[row, column]` is the contract in each slot, and `slot[contract]` its flat position.

    Spare slots repeat a contract. Rows from `used` on are spare altogether.
    """

    source: np.ndarray
    slot: np.ndarray
    used: int


def row_count(sizes: np.ndarray, width: int) -> int:
    """How many rows of `width` groups of these sizes fill."""
    return int((-(-sizes // width)).sum())


def arrange(group: np.ndarray, width: int, rows: int) -> Tiles:
    """Lay out contracts, numbered by `group` from 0, in `rows` rows of `width`."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    row_counts = -(-sizes // width)
    first_contract, first_row = np.cumsum(sizes) - sizes, np.cumsum(row_counts) - row_counts
    slot = np.empty_like(order)
    slot[order] = np.arange(order.size) + np.repeat(first_row * width - first_contract, sizes)
    used = int(row_counts.sum())
    source = np.zeros((rows, width), order.dtype)
    source[:used] = np.repeat(order[first_contract], row_counts)[:, None]
    source.ravel()[slot] = np.arange(order.size)
    return Tiles(source, slot, used)


def by_maturity(price_rows: Callable[[Any], Any], contracts: Any) -> Any:
    """Apply `price_rows`, which takes maturities (rows, 1) and other fields (rows, columns).

    Its results, a pytree of arrays (rows, columns, ...), come back in the contracts' own shape.
    `contracts` is a `Contracts`, or any named tuple with a `maturity`.
    """
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    if math.prod(shape) == 0:
        one = type(contracts)(*(np.ones((1, 1), field.dtype) for field in contracts))
        return jax.tree.map(
            lambda x: jnp.zeros(shape + x.shape[2:], x.dtype), jax.eval_shape(price_rows, one)
        )
    grouping = _by_broadcast_axes if is_traced(contracts.maturity) else _by_equal_values
    return grouping(price_rows, contracts, shape)


def _by_broadcast_axes(price_rows: Callable[[Any], Any], contracts: Any, shape: tuple[int, ...]) -> Any:
    """Traced maturities cannot be compared, so contracts share one only along axes where it broadcasts."""
    own = (1,) * (len(shape) - contracts.maturity.ndim) + contracts.maturity.shape
    axes = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    rows = type(contracts)(
        *(jnp.broadcast_to(f, shape).transpose(axes).reshape(math.prod(own), -1) for f in contracts)
    )

    def restore(result: Any) -> Any:
        result = result.reshape(*(shape[axis] for axis in axes), *result.shape[2:])
        return jnp.moveaxis(result, range(len(axes)), axes)

    return jax.tree.map(restore, price_rows(rows._replace(maturity=contracts.maturity.reshape(-1, 1))))


def _by_equal_values(price_rows: Callable[[Any], Any], contracts: Any, shape: tuple[int, ...]) -> Any:
    maturities, group = np.unique(contracts.maturity, return_inverse=True)
    group = np.broadcast_to(group.reshape(contracts.maturity.shape), shape).ravel()
    sizes = np.bincount(group)
    width = _cheapest_width(sizes, (16, 128) if maturities.size <= 16 else (1, 16, 128))
    needed = row_count(sizes, width)
    tiles = arrange(group, width, next_power(needed, 4 if needed <= 256 else 2))

    def restore(result: Any) -> Any:
        # On the host where possible: an eager gather would compile anew for every count of contracts.
        flat = (result if is_traced(result) else np.asarray(result)).reshape(-1, *result.shape[2:])
        ordered = flat[tiles.slot].reshape(shape + result.shape[2:])
        return ordered if is_traced(ordered) else jax.device_put(ordered)

    maturity = maturities[group[tiles.source[:, :1]]]
    maturity[tiles.used :] = 0  # an expired row costs nothing
    rows = type(contracts)(*(_gathered(field, shape, tiles) for field in contracts))
    return jax.tree.map(restore, price_rows(rows._replace(maturity=maturity)))


def tight_rows(contracts: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    """Contracts in rows of one maturity, and the flat position of each among them.

    `by_maturity` pads to a few shapes, to save compiling. A population would pay for the padding in every set.
    """
    own = contracts.maturity
    group = np.arange(own.size) if is_traced(own) else np.unique(own, return_inverse=True)[1]
    group = np.broadcast_to(group.reshape(own.shape), shape).ravel()
    sizes = np.bincount(group)
    width = _cheapest_width(sizes, sorted({1, 16, 128, *sizes.tolist()}))
    tiles = arrange(group, width, row_count(sizes, width))
    rows = type(contracts)(*(_gathered(field, shape, tiles) for field in contracts))
    return rows._replace(maturity=rows.maturity[:, :1]), tiles.slot


def _cheapest_width(sizes: np.ndarray, widths: Iterable[int]) -> int:
    return min(widths, key=lambda width: row_count(sizes, width) * (_TRANSFORM_COST + width))


def _gathered(field: Any, shape: tuple[int, ...], tiles: Tiles) -> Any:
    return (jnp if is_traced(field) else np).broadcast_to(field, shape).ravel()[tiles.source]


def row_bytes(model: Model | Marginals) -> int:
    """An upper estimate of the memory that one row's transform takes on a GPU."""
    if isinstance(model, Marginals) or has_surface(model) or model.is_costly():
        return 2**20
    return 2**16 if model.can_rebound else _CLOSED_FORM_BYTES


def method_bytes(model: Model | Marginals, method: str, width: int) -> int:
    """`row_bytes` under an inversion. On the saddle point's lines, each contract costs as much as a few rows."""
    own_lines = 4 * min(width, _CPU_BLOCK) * _CLOSED_FORM_BYTES * (method == "saddle-point")
    return row_bytes(model) * _FREQUENCIES.get(method, 1) + own_lines


def rows_per_block(width: int, bytes_per_row: int, copies: int = 1) -> int:
    on_gpu = min(_GPU_BLOCK // max(16, width), _GPU_BYTES // bytes_per_row) // copies
    return max(1, _CPU_BLOCK // max(16, width) if is_cpu() else on_gpu)


def in_blocks(price_rows: Callable[[Any], Any], rows: Any, bytes_per_row: int, copies: int = 1) -> Any:
    """Apply `price_rows` to a block of rows at a time, which bounds memory and keeps a hard row
    from slowing the others. `copies` counts a value and the derivatives that are carried with it."""
    # XLA's simplifier moves a broadcast scalar past one operation per pass, and logs an error after fifty.
    rows = jax.tree.map(lax.optimization_barrier, rows)
    count, width = rows.strike.shape
    if width > _CPU_BLOCK:  # a traced maturity can put any number of contracts in one row
        parts = -(-width // _CPU_BLOCK)

        def folded(field: Any) -> Any:
            if field.shape[1] == 1:
                return jnp.repeat(field, parts, 0)
            return jnp.pad(field, ((0, 0), (0, -width % parts)), "edge").reshape(count * parts, -1)

        results = in_blocks(price_rows, jax.tree.map(folded, rows), bytes_per_row, copies)
        return jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[2:])[:, :width], results)
    block = rows_per_block(width, bytes_per_row, copies)
    if count <= block:
        return price_rows(rows)
    blocks = blocked(rows, block, 0.0)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(price_rows, blocks))


class RowPricer:
    """`kernel(model, rows, method)` in blocks, compiled. Concrete rows are sharded over the devices.

    `has_derivatives` says that the kernel carries one by each parameter, and so needs smaller blocks.
    For a model with a local vol, the kernel is given its `Marginals`.
    """

    def __init__(self, kernel: Callable[[Any, Europeans, str], Any], has_derivatives: bool = False) -> None:
        def run(static: tuple[str, tuple[Any, ...]], model: Model | Marginals, rows: Europeans) -> Any:
            method, devices = static
            size = method_bytes(model, method, rows.strike.shape[1])
            copies = 4 + sum(leaf.size for leaf in jax.tree.leaves(model)) if has_derivatives else 1

            def on_one_device(model: Model | Marginals, rows: Europeans) -> Any:
                return in_blocks(lambda block: kernel(model, block, method), rows, size, copies)

            return sharded(on_one_device, devices)(model, rows)

        run.__name__ = kernel.__name__
        self._program, self._has_derivatives = Program(run), has_derivatives
        # A few contracts' derivatives take a thousand times longer to compile than to run.
        self._for_few = Program(run, runs_briefly=True) if has_derivatives else self._program

    def __call__(self, model: Model, rows: Europeans, method: str) -> Any:
        law = marginals_of(model, self._has_derivatives) if has_surface(model) else model
        devices = active_devices()
        if len(devices) > 1 and (len(rows.strike) < len(devices) or any_traced(law, rows)):
            devices = devices[:1]
        return (self._for_few if rows.strike.size <= _FEW else self._program)((method, devices), law, rows)
