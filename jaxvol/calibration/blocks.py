"""A chain's quotes and quadrature weights in blocks of fixed shape.

The arrays have room to spare, and loops run over the blocks in use. So one compiled program
serves chains of any size up to a whole index day, at no waste.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxvol.calibration.layout import Layout
from jaxvol.calibration.losses import Loss
from jaxvol.pricing.black import black_price
from jaxvol.pricing.by_maturity import Tiles, arrange, next_power, row_count
from jaxvol.pricing.fourier.fixed_grid import Grid, build_grid, build_weights
from jaxvol.runtime.devices import is_cpu

_NODES, _WIDTH, _LEAST_ROWS = 32, 128, 128


class Blocks(NamedTuple):
    """Arrays (block, row, ...), with one maturity to a row. Spare slots have no weight."""

    grid: Grid
    real_weights: Any
    imaginary_weights: Any
    black: Any
    strike: Any
    spot: Any
    discount: Any
    time_value: Any
    vol: Any
    weight: Any
    linear_weight: Any


class Data(NamedTuple):
    blocks: Blocks
    used: Any
    is_iv: Any


def tile_quotes(layout: Layout) -> tuple[Tiles, int]:
    """The quotes in rows that fill whole blocks, and the number of those blocks."""
    block = _block_rows()
    used = -(-row_count(np.bincount(layout.group), _WIDTH) // block)
    return arrange(layout.group, _WIDTH, used * block), used


def _block_rows() -> int:
    return 8 if is_cpu() else 32


def build_data(layout: Layout, loss: Loss, tiles: Tiles) -> Data:
    block = _block_rows()
    used = len(tiles.source) // block
    capacity = _LEAST_ROWS // block * next_power(-(-used * block // _LEAST_ROWS), 4)
    group = layout.group[tiles.source[:, 0]]
    grid = build_grid(layout.maturities[group], layout.variances[group], _NODES)

    def stored(rows: np.ndarray) -> np.ndarray:
        whole = _aligned((capacity, block, *rows.shape[1:]))
        whole[:used] = rows.reshape(used, block, *rows.shape[1:])
        return whole

    def weighted(values: np.ndarray) -> np.ndarray:
        slots = np.zeros(tiles.source.shape)
        slots.ravel()[tiles.slot] = values
        return slots

    sizes, in_order = (
        np.bincount(tiles.slot // _WIDTH, minlength=len(group)),
        layout.strike[np.argsort(tiles.slot)],
    )
    weights = _aligned((2, capacity * block, _NODES, _WIDTH))
    weights[:, : len(group)] = 0
    for row, own in enumerate(build_weights(grid, layout.variances[group], in_order, sizes)):
        weights[:, row, :, : sizes[row]] = own
    real, imaginary = weights.reshape(2, capacity, block, _NODES, _WIDTH)
    black = black_price(1.0, layout.strike, layout.variances[layout.group], 1.0, layout.strike >= 1)
    per_quote = (black, layout.strike, layout.spot, layout.discount, loss.time_value, loss.vol)
    per_slot = [
        *(values[tiles.source] for values in per_quote),
        weighted(loss.weight),
        weighted(loss.linear_weight),
    ]
    blocks = Blocks(Grid(*map(stored, grid)), real, imaginary, *map(stored, per_slot))
    return Data(blocks, np.int32(used), np.bool_(loss.is_iv))


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Uninitialised memory that JAX's CPU backend uses in place, so spare blocks are never even touched."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)
