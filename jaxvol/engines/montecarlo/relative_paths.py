"""Paths of the price over its forward, and their derivatives by the model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.equations import Equations
from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.derivatives import Scales, model_bumps
from jaxvol.engines.montecarlo.differences import FIRST_ORDER, Bumps, by_differences, without_derivatives
from jaxvol.engines.montecarlo.estimates import batch_width, batches_at_once
from jaxvol.engines.montecarlo.jump_counts import slope_by_count
from jaxvol.engines.montecarlo.price_paths import Move
from jaxvol.engines.montecarlo.surface_slopes import slope_of_paths
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.inputs.arguments import any_traced
from jaxvol.models.dynamics import Dynamics, is_by_regime
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.jobs import on_cores
from jaxvol.runtime.process import with_default_settings

_Record = TypeVar("_Record")
_FEWEST_JUMPS = 100  # in all paths together, for a derivative by their rate


class Paths(NamedTuple):
    """The underlying's price and its instantaneous variance, each (path, time)."""

    spot: Array
    variance: Array


def relative_paths(
    equations: Equations, periods: Periods, count: int, seed: ArrayLike, check_slopes: Callable[[int], None]
) -> Paths:
    """`count` paths of the price over its forward. `check_slopes` may refuse the number of their derivatives."""
    sizes, no_growth = (count, min(2 * batch_width(count), count)), 0 * periods.end
    periods = periods._replace(growth_at_start=no_growth, growth_at_end=no_growth, drop=None)

    def simulate(equations: Equations) -> Paths:
        return by_differences(
            functools.partial(_all_paths, sizes), (equations, periods, seed), _bumps, check_slopes
        )

    whole = equations.coefficients
    if any_traced(whole.leverage):
        slope, unknown = slope_of_paths(equations, periods.end, periods.steps, sizes, seed)  # type: ignore[arg-type]
        paths = simulate(equations.with_leverage_held())
        # The variance that is reported depends on the leverage too, so its derivative is NaN.
        return Paths(paths.spot * jnp.exp(slope), paths.variance + unknown)
    if not (any_traced(equations) and isinstance(whole.core, Dynamics) and (jumps := whole.core.jumps)):
        return simulate(equations)
    if is_by_regime(whole.core, jumps):  # `model_bumps` refuses the derivative by their rate
        return simulate(equations)
    # The jumps stay in place under every bump, and `jump_counts` gives the derivative by how many there are.
    core = whole.core._replace(jumps=jumps._replace(rate=lax.stop_gradient(jumps.rate)))
    frozen = equations.replace(coefficients=whole._replace(core=core, jump_clock=whole.step_clock))
    expected = jumps.rate * whole.business_span(periods.start, periods.end - periods.start)
    paths = simulate(frozen)
    return paths._replace(
        spot=paths.spot * _growth_by_jumps(sizes, expected, lax.stop_gradient(frozen), periods, seed)
    )


def _bumps(equations: Equations, periods: Periods, seed: Array) -> Bumps:
    return model_bumps(equations, Scales.of(equations, periods.end[-1]), for_paths=True), None, None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _growth_by_jumps(sizes: tuple[int, int], expected: Array, *inputs: Any) -> Array:
    """1, with the derivative of the log price by the `expected` number of jumps in each period."""
    return jnp.ones((sizes[0], len(expected)))


@functools.partial(_growth_by_jumps.defjvp, symbolic_zeros=True)
@with_default_settings
def _growth_and_tangent(
    sizes: tuple[int, int], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    ones = _growth_by_jumps(sizes, *primals)
    if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        return ones, jnp.zeros_like(ones)
    slopes = _jump_slopes(sizes, *without_derivatives(primals, FIRST_ORDER))
    return ones, jnp.cumsum(slopes * tangents[0][None], axis=1)


@Program
def _jump_slopes(
    sizes: tuple[int, int], expected: Array, model: Equations, periods: Periods, seed: Array
) -> Array:
    jumps = model.dynamics().core.jumps

    def record(index: Array, after: Position, move: Move) -> Array:
        assert jumps is not None
        return slope_by_count(jumps, expected[index], move)[0]

    is_trusted = (sizes[0] * expected.sum() >= _FEWEST_JUMPS) & (model.dynamics().leverage is None)
    return jnp.where(is_trusted, _recorded(record, sizes, model, periods, seed), jnp.nan)


def _all_paths(sizes: tuple[int, int], model: Equations, periods: Periods, seed: Array) -> Paths:
    """Paths under a surface are slow enough to share among a CPU's cores. They are the same paths either way."""
    (count, width), together = sizes, batches_at_once(model)
    if together == 1 or count <= together * width or any_traced(model, periods, seed):
        return _paths(sizes, model, periods, seed, np.int32(0))  # type: ignore[no-any-return]
    starts = np.minimum(np.arange(0, count, width), count - width)  # the last batch overlaps the one before
    firsts = np.arange(0, len(starts), together, dtype=np.int32)
    calls = (functools.partial(_paths, (together * width, width), model, periods, seed, x) for x in firsts)
    table = np.empty((2, count, len(periods.end)), periods.end.dtype)
    for first, part in zip(firsts, on_cores(calls), strict=True):
        for start, batch in zip(starts[first:], np.split(np.stack(part), together, axis=1), strict=False):
            table[:, start : start + width] = batch
    return Paths(*map(jax.device_put, table))


@Program
def _paths(sizes: tuple[int, int], model: Equations, periods: Periods, seed: Array, first: Array) -> Paths:
    def record(index: Array, after: Position, move: Move) -> Paths:
        variance = price_paths.variance(model.dynamics(), after.state, periods.end[index])
        return Paths(jnp.exp(after.log_spot[0]), variance[0])

    valid = jnp.where(periods.are_valid(model), 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * valid, _recorded(record, sizes, model, periods, seed, first))


def _recorded(
    record: Callable[[Array, Position, Move], _Record],
    sizes: tuple[int, int],
    model: Equations,
    periods: Periods,
    seed: Array,
    first: Array | int = 0,
) -> _Record:
    """What `record` returns at each period's end, as arrays (path, time). `sizes` are of all paths and of a batch, and
    the batches are numbered from `first`."""
    (count, width), key = sizes, jax.random.key(seed)

    def on_period(
        _: tuple[None, None], index: Array, before: Position, after: Position, move: Move
    ) -> tuple[None, _Record]:
        return None, record(index, after, move)

    @jax.jit  # traced once, for its shapes and for the loop
    def batch(index: Array) -> _Record:
        batch_key = jax.random.fold_in(key, first + index)
        return walk(model, periods, batch_key, (1, width), on_period, None, None, None)[-1]

    def add_batches(turn: Array, table: _Record) -> _Record:
        indices = jnp.minimum(turn * together + np.arange(together, dtype=np.int32), batches - 1)
        found = jax.vmap(batch)(indices) if together > 1 else jax.tree.map(lambda x: x[None], batch(turn))

        def added(whole: Array, parts: Array) -> Array:
            # A slice that would overrun is moved back, so the last batch overlaps the one before and needs no padding.
            for index, part in zip(indices, parts, strict=True):
                whole = lax.dynamic_update_slice_in_dim(whole, part.T, index * width, 0)
            return whole

        return jax.tree.map(added, table, found)

    together = min(batches_at_once(model), batches := -(-count // width))
    empty = jax.tree.map(lambda x: jnp.zeros((count, len(periods.end))), jax.eval_shape(batch, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-batches // together)), add_batches, empty)
