"""What the optimisers minimise, on the device."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.calibration.blocks import Blocks, Data
from jaxvol.calibration.losses import extended_vol
from jaxvol.calibration.space import Box, Family
from jaxvol.models.base import Model
from jaxvol.optimize.least_squares import Linearised
from jaxvol.pricing.fourier.fixed_grid import sample

_LOG_ERROR_BUDGET = math.log(1e-6)  # a tenth of where prices are refused, which leaves room for tomorrow
_FELLER_MARGIN = 1e-5


class Problem(NamedTuple):
    """`penalty` weighs broken constraints. `correction` is exact less grid time values, at a recent point."""

    data: Data
    box: Box
    penalty: Any
    correction: Any


def _time_values(model: Model, row: Blocks) -> tuple[Array, Array]:
    """One row's time values, and by how much its transform breaks the error budget, in logs."""
    grid, excess = row.grid, jnp.zeros((), row.strike.dtype)
    if not model.has_transform:
        call = model.formula_call(row.spot, row.strike, grid.maturity, jnp.ones_like(row.spot), row.discount)
        return call / row.discount - jnp.maximum(1 - row.strike, 0.0), excess
    samples = sample(grid, model.coarse_log_lewis(grid.frequency, grid.maturity), model.can_rebound)
    if model.can_rebound:
        excess = jnp.maximum(samples.log_left - _LOG_ERROR_BUDGET, 0.0) / 10
    return row.black + samples.times((row.real_weights, row.imaginary_weights)), excess


def _feller_excess(model: Model) -> Array:
    pull, spread = model.feller_sides()  # type: ignore[misc]
    gap = jnp.log(jnp.maximum(spread, 1e-30) / jnp.maximum(pull, 1e-30))
    return jnp.where(pull > 0, jnp.maximum(gap + _FELLER_MARGIN, 0.0), 10 - pull)


def _block(data: Data, index: Array) -> Blocks:
    return jax.tree.map(lambda field: lax.dynamic_index_in_dim(field, index, keepdims=False), data.blocks)


def search_losses(family: Family, feller: bool, problem: Problem, points: Array) -> Array:
    """A population's losses. Implied vols are too slow here, so "iv" uses price errors over vega,
    and counts them linearly past five vol points because they overstate an overpriced wing."""
    models = jax.vmap(lambda point: family.model(problem.box.decode(point)))(points)
    knee = jnp.where(problem.data.is_iv, 0.05, 1e30)

    def row_losses(row: Blocks) -> Array:
        values, excess = jax.vmap(_time_values, (0, None))(models, row)
        residual = abs((values - row.time_value) * row.linear_weight)
        squares = residual * jnp.minimum(residual, knee * row.weight)
        return squares.sum(1) + problem.penalty * excess * excess

    def add_block(index: Array, total: Array) -> Array:
        # Rows are the outer axis, which is where a batched matrix product wants them.
        return total + jax.vmap(row_losses)(_block(problem.data, index)).sum(0)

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

    def products(residual: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        residual, jacobian = residual.ravel(), jacobian.reshape(len(point), -1)
        return residual @ residual, jacobian @ residual, jacobian @ jacobian.T

    def add(total: Any, part: Any, weight: Any) -> Any:
        return jax.tree.map(lambda old, new: old + weight * new, total, part)

    def row_equations(row: Blocks, correction: Array) -> tuple[Any, Array]:
        (values, excess), (slopes, excess_slopes) = with_jacobian(lambda model: _time_values(model, row))
        corrected = values + correction

        def in_vol() -> tuple[Array, Array]:
            vol, vega = extended_vol(jnp, corrected, row.strike, row.grid.maturity)
            return vol - row.vol, 1 / vega

        pair = lax.cond(data.is_iv, in_vol, lambda: (corrected - row.time_value, jnp.ones_like(values)))
        residual, slope = (jnp.where(row.weight > 0, row.weight * part, 0.0) for part in pair)
        total = products(residual, slope * slopes)
        if family.model(problem.box.decode(point)).can_rebound:
            total = add(total, products(excess, excess_slopes), problem.penalty)
        return total, values

    def add_block(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        parts, values = jax.vmap(row_equations)(_block(data, index), problem.correction[index])
        return add(carry[0], jax.tree.map(lambda part: part.sum(0), parts), 1), carry[1].at[index].set(values)

    zeros = tuple(jnp.zeros(point.shape * rank, point.dtype) for rank in range(3))
    total, values = lax.fori_loop(0, data.used, add_block, (zeros, jnp.zeros_like(problem.correction)))
    if feller:
        total = add(total, products(*with_jacobian(_feller_excess)), problem.penalty)
    return Linearised._make([*total, values])
