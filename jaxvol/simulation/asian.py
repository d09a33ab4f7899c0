"""Options on the arithmetic mean of the price."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.kernels.elementary import log
from jaxvol.models.base import Model
from jaxvol.pricing.arguments import increasing_times
from jaxvol.pricing.contracts import NO_RATE, single_model
from jaxvol.pricing.curve import Curve
from jaxvol.pricing.programs import ModelProgram
from jaxvol.simulation import hedges, price_paths
from jaxvol.simulation.estimates import estimate, over_contracts
from jaxvol.simulation.geometric import geometric_options
from jaxvol.simulation.hedges import Changes
from jaxvol.simulation.price_paths import Move, expected_variance
from jaxvol.simulation.settings import checked_seed, step_count, without_derivatives
from jaxvol.simulation.terms import (
    Options,
    SimulatedContract,
    checked_options,
    pairs_and_width,
    subdivided,
)
from jaxvol.simulation.walk import Periods, Position, walk
from jaxvol.swaps.root_variance import has_laplace_transform


def asian_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    fixings: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedContract:
    """Arithmetic Asian options by simulation. The spot, the strike and the type broadcast, and share paths.

    A call pays max(mean of the price at the fixings − strike, 0), at the last fixing. The only bias is the
    time steps', which the standard error leaves out.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        fixings: Increasing times in years. Today counts only if 0 is among them.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        paths: At least 100. The standard error falls with its square root.
        steps: Time steps to the last fixing: by default 50 a year, at least 32, and more for a fast variance.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, `delta`, `delta_standard_error` and `negative_share`, the
        share of paths on which a variance went below 0.

    Raises:
        InputError: If an argument is out of range or order, the model has no dynamics, or under `jax.grad`.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> strikes = [90, 95, 100, 105, 110]
        >>> result = jaxvol.asian_price(model, spot=100, strike=strikes, fixings=[0.25, 0.5, 0.75, 1], rate=0.03)
        >>> print(f"{result.price[2]:.1f} {result.delta[2]:.1f}")
        6.0 0.7
    """
    model, (options, curve), fixings = without_derivatives(
        (
            single_model(model),
            checked_options(spot, strike, is_call, rate, dividend_yield, curve),
            increasing_times("fixings", fixings),
        )
    )
    count = step_count(model, fixings[-1], steps, per_year=50, least=32)
    dates, is_fixing = subdivided(fixings, steps)
    pairs, width = pairs_and_width(paths, options)
    weights, discount = (is_fixing / len(fixings)).astype(dates.dtype), curve.discount(dates[-1])
    return _asians(
        width,
        model,
        options,
        Periods.up_to(dates, count, curve),
        weights,
        discount,
        pairs,
        checked_seed(seed),
    )


@ModelProgram
def _asians(
    width: int,
    model: Model,
    options: Options,
    periods: Periods,
    weights: Array,
    discount: Array,
    *draws: Array,
) -> SimulatedContract:
    pairs, seed = draws
    # From each period's start: the forward of what is still to be fixed, and the time for which it is exposed.
    spans, shares = periods.end - periods.start, lax.cumsum(weights, reverse=True)
    unfixed = lax.cumsum(weights * jnp.exp(periods.growth_at_end), reverse=True)
    horizon = lax.cumsum(unfixed**2 * spans, reverse=True) / unfixed**2
    periods, log_unfixed = periods._replace(horizon=horizon), jnp.log(unfixed) - periods.growth_at_start
    dynamics, key = model.dynamics(), jax.random.key(seed)
    has_geometric = has_laplace_transform(dynamics)
    log_growth_ahead = (
        lax.cumsum(weights * periods.growth_at_end, reverse=True) - shares * periods.growth_at_start
    )

    def price(options: Options) -> SimulatedContract:
        strike = options.strike / options.spot

        def on_period(carry: Any, index: Array, before: Position, after: Position, move: Move) -> Any:
            (fixed, log_fixed, gains), _ = carry
            variance = expected_variance(dynamics, before.state, horizon[index], periods.start[index])
            changes = Changes.of(move)
            log_rest = before.log_spot + log_unfixed[index]
            log_moneyness = log_rest - log(jnp.maximum(strike - fixed, 1e-30))
            hedge = hedges.option_gains(jnp.exp(log_rest), log_moneyness, variance, options.is_call, changes)
            if has_geometric:  # hedged too, so that the regression can hedge the gap between the two options
                share = shares[index]
                log_median = log_fixed + share * (before.log_spot - variance * 0.75) + log_growth_ahead[index]
                log_forward = log_median + share**2 * variance / 2
                log_moneyness = (log_forward - jnp.log(strike)) / share + (share - 1) * variance / 2
                hedge += hedges.option_gains(
                    share * jnp.exp(log_forward), log_moneyness, variance, options.is_call, changes
                )[:3]
            fixed += weights[index] * jnp.exp(after.log_spot)
            return (fixed, log_fixed + weights[index] * after.log_spot, hedges.add(gains, hedge)), None

        if has_geometric:
            today = price_paths.start(dynamics, key, (1, 1))
            deviation = jnp.sqrt(expected_variance(dynamics, today, horizon[0])[0, 0])
            terms = shares, spans, log_growth_ahead[0], deviation, strike, options.is_call
            forward, exact = geometric_options(dynamics, *terms)

        def sample(key: Array) -> Any:
            zero = jnp.zeros((2, width))
            book = zero, zero, (options.zeros(width),) * (hedges.GAINS + 3 * has_geometric)
            last, (mean, log_mean, controls), *_ = walk(model, periods, key, (2, width), on_period, book)
            if has_geometric:
                geometric = jnp.exp(log_mean)
                surplus = jnp.maximum(options.sign * (geometric - strike), 0.0) - exact
                controls = (
                    jnp.nan_to_num(surplus),
                    mean - unfixed[0],
                    jnp.nan_to_num(geometric - forward),
                    *controls,
                )
            payoff = discount * jnp.maximum(options.sign * (mean - strike), 0.0)
            delta = jnp.where(payoff > 0, discount * options.sign * mean, 0.0)
            return [options.spot * payoff, delta], controls, [last.state.is_negative]

        return SimulatedContract.of(*estimate(sample, key, pairs, width))

    return over_contracts(price, options).where(options.are_valid() & periods.are_valid(model))
