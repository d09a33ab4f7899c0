"""What the optimisers minimise, on the device.

Quotes lie in blocks of fixed shape, inside arrays with room to spare, and loops run over the blocks
in use. So one compiled program serves chains of any size up to a whole index day, at no waste.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.layout import Layout
from jaxvol.calibration.losses import Loss, extended_vol
from jaxvol.calibration.space import Box, Family
from jaxvol.devices import is_cpu
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.optimize.least_squares import Linearised
from jaxvol.pricing.black import black_price
from jaxvol.pricing.grid import Grid, build_grid, build_weights, sample
from jaxvol.pricing.tiles import Tiles, arrange, next_power, row_count

_NODES, _WIDTH, _LEAST_ROWS = 32, 128, 128
_LOG_ERROR_BUDGET = math.log(1e-6)  # a tenth of where prices are refused, which leaves room for tomorrow
_FELLER_MARGIN = 1e-5


class Blocks(NamedTuple):
    """Arrays (block, row, ...), with one maturity to a row. Spare slots have no weight."""

    grid: Grid
    weights: Any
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


class Problem(NamedTuple):
    """`penalty` weighs broken constraints. `correction` is exact less grid time values, at a recent point."""

    data: Data
    box: Box
    penalty: Any
    correction: Any


def build_data(chain: Chain, layout: Layout, loss: Loss) -> tuple[Data, Tiles]:
    block = 8 if is_cpu() else 32
    used = -(-row_count(np.bincount(layout.group), _WIDTH) // block)
    capacity = _LEAST_ROWS // block * next_power(-(-used * block // _LEAST_ROWS), 4)
    tiles = arrange(layout.group, _WIDTH, used * block)
    group, strike = layout.group[tiles.source[:, 0]], layout.strike[tiles.source]
    variance = layout.variances[group]
    grid = build_grid(layout.maturities[group], variance, _NODES)

    def stored(rows: np.ndarray) -> np.ndarray:
        whole = _aligned_zeros((capacity, block, *rows.shape[1:]))
        whole[:used] = rows.reshape(used, block, *rows.shape[1:])
        return whole

    def weighted(values: np.ndarray) -> np.ndarray:
        slots = np.zeros(strike.shape)
        slots.ravel()[tiles.slot] = values
        return slots

    spot, forward, discount = (chain.quotes[name].to_numpy(float) for name in ("spot", "forward", "discount"))
    rows = Blocks(
        grid=grid,
        weights=build_weights(grid, variance, strike),
        black=black_price(1.0, strike, variance[:, None], 1.0, strike >= 1),
        strike=strike,
        spot=(spot / forward)[tiles.source],
        discount=discount[tiles.source],
        time_value=loss.time_value[tiles.source],
        vol=loss.vol[tiles.source],
        weight=weighted(loss.weight),
        linear_weight=weighted(loss.weight / loss.vega if loss.is_iv else loss.weight),
    )
    return Data(jax.tree.map(stored, rows), np.int32(used), np.bool_(loss.is_iv)), tiles


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Memory that JAX's CPU backend uses in place, so that spare blocks are never even touched."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def _time_values(model: Model, block: Blocks) -> tuple[Array, Array]:
    """Time values, and by how much each row's transform breaks its error budget, in logs."""
    grid, excess = block.grid, jnp.zeros(len(block.strike), block.strike.dtype)
    if not model.has_transform:
        call = model.formula_call(
            block.spot, block.strike, grid.maturity, jnp.ones_like(block.spot), block.discount
        )
        return call / block.discount - jnp.maximum(1 - block.strike, 0.0), excess
    samples, log_left = sample(grid, model.rough_log_lewis(grid.frequency, grid.maturity), model.can_rebound)
    if model.can_rebound:
        excess = jnp.maximum(log_left - _LOG_ERROR_BUDGET, 0.0) / 10
    return block.black + jnp.einsum("rn,rnq->rq", samples, block.weights, precision="highest"), excess


def _feller_excess(model: Model) -> Array:
    pull, spread = model.feller_sides()  # type: ignore[misc]
    gap = jnp.log(jnp.maximum(spread, 1e-30) / jnp.maximum(pull, 1e-30))
    return jnp.where(pull > 0, jnp.maximum(gap + _FELLER_MARGIN, 0.0), 10 - pull)


def _block(data: Data, index: Array) -> Blocks:
    return jax.tree.map(lambda field: lax.dynamic_index_in_dim(field, index, keepdims=False), data.blocks)


def search_losses(family: Family, feller: bool, problem: Problem, points: Array) -> Array:
    """A population's losses. Implied vols are too slow here, so "iv" uses price errors over vega,
    tempered because those overstate an overpriced wing."""
    models = jax.vmap(lambda point: family.model(problem.box.decode(point)))(points)
    temper = jnp.where(problem.data.is_iv, 10.0, 0.0)

    def add_block(index: Array, total: Array) -> Array:
        block = _block(problem.data, index)
        values, excess = jax.vmap(_time_values, (0, None))(models, block)
        residual = (values - block.time_value) * block.linear_weight
        damping = 1 + temper * abs(residual) / jnp.where(block.weight > 0, block.weight, 1.0)
        squares = residual * residual / (damping * jnp.sqrt(damping))
        return total + squares.sum((1, 2)) + problem.penalty * (excess * excess).sum(1)

    total = lax.fori_loop(0, problem.data.used, add_block, jnp.zeros(len(points), points.dtype))
    if feller:
        total += problem.penalty * (jax.vmap(_feller_excess)(models) ** 2).sum(1)
    return total


def linearise(family: Family, feller: bool, problem: Problem, point: Array) -> Linearised:
    """The normal equations of the true loss. `extra` holds the grid's time values, without the correction."""
    data, basis = problem.data, jnp.eye(len(point), dtype=point.dtype)

    def with_jacobian(function: Any) -> Any:
        def at(point: Array) -> Any:
            return function(family.model(problem.box.decode(point)))

        return jax.vmap(lambda step: jax.jvp(at, (point,), (step,)), out_axes=(None, 0))(basis)

    def products(residual: Array, jacobian: Array) -> Array:
        rows = jnp.concatenate([residual.reshape(1, -1), jacobian.reshape(len(point), -1)])
        return jnp.matmul(rows, rows.T, precision="highest")

    def add_block(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block = _block(data, index)
        (values, excess), (slopes, excess_slopes) = with_jacobian(lambda model: _time_values(model, block))
        corrected = values + problem.correction[index]

        def in_vol() -> tuple[Array, Array]:
            vol, vega = extended_vol(jnp, corrected, block.strike, block.grid.maturity)
            return vol - block.vol, 1 / vega

        error, slope = lax.cond(
            data.is_iv, in_vol, lambda: (corrected - block.time_value, jnp.ones_like(values))
        )
        is_used = block.weight > 0
        total = products(
            jnp.where(is_used, block.weight * error, 0.0),
            jnp.where(is_used, block.weight * slope, 0.0) * slopes,
        )
        if family.model(problem.box.decode(point)).can_rebound:
            total += problem.penalty * products(excess, excess_slopes)
        return carry[0] + total, carry[1].at[index].set(values)

    empty = jnp.zeros((len(point) + 1,) * 2, point.dtype), jnp.zeros_like(problem.correction)
    total, values = lax.fori_loop(0, data.used, add_block, empty)
    if feller:
        total += problem.penalty * products(*with_jacobian(_feller_excess))
    return Linearised(total[0, 0], total[0, 1:], total[1:, 1:], values)
