"""Forward-start options by simulation, where there is no transform: under a local vol, or across a cash dividend."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.montecarlo import hedges
from jaxvol.engines.montecarlo.derivatives import SHARE, Scales, model_bumps
from jaxvol.engines.montecarlo.differences import Bump, Bumps, by_differences, without_derivatives
from jaxvol.engines.montecarlo.equations import Equations
from jaxvol.engines.montecarlo.estimates import batch_width, estimate, over_contracts
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.settings import step_count
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, namespace
from jaxvol.inputs.curve import unchecked_curve
from jaxvol.models.base import Model
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.shapes import next_power

_HEDGES = 32  # dates between the start and the maturity


def simulate_forward_starts(
    model: Model, strike: Array, start: Array, maturity: Array, is_call: Array, cash: ArrayLike, pairs: int
) -> Array:
    """Undiscounted options on a forward of 1, whose strike is `strike` times the price over its forward at the start.

    The share `cash` of that forward is riskless. The arguments broadcast, and options with the same two dates share
    paths. The seed is fixed.
    """
    start, maturity = without_derivatives((start, maturity))
    shape = np.broadcast_shapes(*map(np.shape, (strike, start, maturity, is_call, cash)))
    xp = namespace(model, strike, start, maturity, is_call, cash)
    terms = [xp.broadcast_to(field, shape).ravel() for field in (strike, cash, is_call)]
    if any_traced(start, maturity):
        if start.size * maturity.size != 1:
            raise InputError(
                "Under jit, give one start and one maturity at a time, or map over them with jax.vmap."
            )
        return _on_dates(model, start.reshape(()), maturity.reshape(()), pairs, *terms).reshape(shape)
    dates = np.stack([np.broadcast_to(field, shape).ravel() for field in (start, maturity)], -1)
    values = jnp.full(len(dates), np.nan)
    for pair in np.unique(dates[np.isfinite(dates).all(1)], axis=0):
        rows = np.flatnonzero((dates == pair).all(1))
        padded = np.resize(rows, max(next_power(len(rows)), 8))  # so that calls share compiled code
        found = _on_dates(model, pair[0], pair[1], pairs, *(field[padded] for field in terms))
        values = values.at[rows].set(found[: len(rows)])
    return values.reshape(shape)


def _on_dates(model: Model, start: Array, maturity: Array, pairs: int, *terms: Array) -> Array:
    xp = namespace(model, start, maturity)
    dates = start + (maturity - start) * xp.linspace(0.0, 1.0, _HEDGES + 1)
    no_rates = unchecked_curve(np.ones(()), np.ones(1), np.zeros(1), np.zeros(1))
    periods = Periods.up_to(dates, step_count(model, maturity, None, per_year=100), no_rates)
    simulate = functools.partial(_forward_starts, (pairs, batch_width(pairs, len(terms[0]))))
    return by_differences(simulate, (Equations.of(model), periods, *terms), _bumps)


def _bumps(equations: Equations, periods: Periods, strike: Array, *_: Array) -> Bumps:
    scales = Scales.of(equations, periods.end[-1])
    of_return = Scales.of(equations, periods.end[-1] - periods.end[0])
    by_cash = Bump(SHARE * of_return.deviation + 0 * strike, is_by_contract=True)
    return model_bumps(equations, scales), None, of_return.price_bump(strike), by_cash, None


@Program
def _forward_starts(
    static: tuple[int, int], model: Equations, periods: Periods, strike: Array, cash: Array, is_call: Array
) -> Array:
    pairs, width = static

    def time_value(group: tuple[Array, Array]) -> Array:
        strike, cash = group
        is_above = strike >= 1  # the option that is out of the money is the less noisy

        def fixed_strike(log_start: Array) -> Array:
            return strike * ((1 - cash) * jnp.exp(log_start) + cash)

        def on_period(carry: tuple, index: Array, before: Position, after: Position, move: Move) -> tuple:
            (log_start, gains), _ = carry
            variance = expected_variance(
                model.dynamics(), before.state, periods.horizon[index], periods.start[index]
            )
            log_moneyness = before.log_spot - jnp.log(fixed_strike(log_start))
            hedge = hedges.option_gains(
                jnp.exp(before.log_spot), log_moneyness, variance, is_above, hedges.Changes.of(move)
            )
            return (
                jnp.where(index == 0, after.log_spot, log_start),
                hedges.add(gains, hedge, index > 0),
            ), None

        def sample(key: Array) -> tuple:
            zero = jnp.zeros((2, width))
            book = zero, (zero * strike,) * hedges.GAINS
            last, (log_start, gains), *_ = walk(model, periods, key, (2, width), on_period, book)
            gain = jnp.exp(last.log_spot) - fixed_strike(log_start)
            return (
                [jnp.maximum(jnp.where(is_above, gain, -gain), 0.0)],
                [*gains, jnp.expm1(log_start)],
                [zero],
            )

        return jnp.maximum(estimate(sample, jax.random.key(0), jnp.int32(pairs), width)[0][0], 0.0)

    value = over_contracts(time_value, (strike, cash)) + intrinsic_value(1.0, strike, is_call)
    return jnp.where(periods.are_valid(model), value, jnp.nan)
