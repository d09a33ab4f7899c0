"""Options on the arithmetic mean of the price."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.fourier.geometric import geometric_options
from jaxvol.engines.fourier.root_variance import has_laplace_transform
from jaxvol.engines.montecarlo import hedges, price_paths
from jaxvol.engines.montecarlo.derivatives import with_derivatives
from jaxvol.engines.montecarlo.estimates import Sample, estimate, over_contracts
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.settings import checked_seed, step_count
from jaxvol.engines.montecarlo.terms import (
    Options,
    SimulatedContract,
    checked_options,
    escrowed,
    pairs_and_width,
    subdivided,
)
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import increasing_times, is_traced, namespace, real_array, refuse_where, warn
from jaxvol.inputs.curve import Curve, escrow, log_carry, without_dividends
from jaxvol.inputs.vanillas import NO_RATE, single_model
from jaxvol.models.base import Model
from jaxvol.numerics.kernels.elementary import log
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

#: The arithmetic mean so far, the mean of the logarithms so far, and the gains of the hedges.
_Book = tuple[Array, Array, tuple[Array, ...]]


@with_default_settings
def asian_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    fixings: ArrayLike,
    past: ArrayLike | None = None,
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
    time steps', which the standard error leaves out. It works under jit, vmap and grad.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        fixings: Increasing times in years. Today counts only if 0 is among them.
        past: The prices at the fixings that have already happened. Each counts in the mean like one to come.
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
        InputError: If an argument is out of range or order, or the model has no dynamics.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> strikes = [90, 95, 100, 105, 110]
        >>> result = jaxvol.asian_price(model, spot=100, strike=strikes, fixings=[0.25, 0.5, 0.75, 1], rate=0.03)
        >>> print(f"{result.price[2]:.1f} {result.delta[2]:.1f}")
        6.0 0.7
    """
    options, curve = checked_options(spot, strike, is_call, rate, dividend_yield, curve)
    model, times, known = single_model(model), _checked_fixings(fixings), _checked_past(past)
    count = step_count(model, times[-1], steps, per_year=50, least=32)
    dates, is_fixing = subdivided(times, steps)
    pairs, width = pairs_and_width(paths, options)
    fixed = dates, (is_fixing / len(times)).astype(dates.dtype), count, pairs, checked_seed(seed)

    def simulate(model: Model, options: Options, curve: Curve, *fixed: Array) -> SimulatedContract:
        dates, weights, count, *draws = fixed
        periods = Periods.up_to(dates, count, curve)
        return _asians(width, model, options, periods, weights, curve.discount(dates[-1]), *draws)

    if not known.size and curve.dividends is None:
        return with_derivatives(simulate, model, options, curve, *fixed, maturity=times[-1])

    # Past fixings and escrowed dividends are known cash in the mean, so they only lower the strike.
    xp = namespace(model, options, curve, fixed, known)
    share, discount = len(times) / (len(times) + len(known)), curve.discount(times[-1])
    driven = escrowed(options, curve, times[-1])
    left = options.strike / share - (known.sum() + escrow(curve, times, times[-1]).sum()) / len(times)
    is_certain = left <= 0  # whether a call is sure to end in the money, and a put out of it
    rest = options._replace(spot=driven, strike=xp.where(is_certain, 1.0, left))
    result = with_derivatives(simulate, model, rest, without_dividends(curve), *fixed, maturity=times[-1])
    growth, paid = xp.exp(log_carry(curve, times)).mean(), discount * options.is_call
    return _settled(
        None,
        result,
        is_certain,
        paid * (driven * growth - left),
        paid * growth,
        np.asarray(share, times.dtype),
    )


def _checked_fixings(fixings: ArrayLike) -> Array:
    times = increasing_times("fixings", fixings)
    if not is_traced(times) and np.ndim(fixings) == 0 and times[0] > 1 and times[0] % 1 == 0:
        count = int(times[0])
        warn(
            f"fixings={count} is one fixing, {count} years from today. For {count} of them, pass their times, such "
            f"as np.arange(1, {count + 1}) / {count} * maturity. For the one, pass [{count}]."
        )
    return times


def _checked_past(past: ArrayLike | None) -> Array:
    prices = real_array("past", [] if past is None else past)
    if prices.ndim > 1:
        raise InputError(f"past must be a list of the prices already fixed, but has shape {prices.shape}.")
    if not is_traced(prices):
        refuse_where(~(np.isfinite(prices) & (prices > 0)), "past", prices, "prices, finite and above 0")
    return prices.reshape(-1)


@Program
def _settled(
    _: None, result: SimulatedContract, is_certain: Array, price: Array, delta: Array, share: Array
) -> SimulatedContract:
    """The result for the fixings to come, or the given exact values where it `is_certain`, times their `share`."""
    zero = 0 * result.price  # NaN for an invalid option
    exact = price + zero, zero, delta + zero, zero
    fields = (share * jnp.where(is_certain, x, y) for x, y in zip(exact, result[:4], strict=True))
    return SimulatedContract._make([*fields, result.negative_share])


@Program
def _asians(
    width: int,
    model: Model,
    options: Options,
    periods: Periods,
    weights: Array,
    discount: Array,
    *draws: Array,
) -> SimulatedContract:
    """For a spot of 1. `weights` are each date's share in the mean."""
    pairs, seed = draws
    # The hedges treat the fixings still to come as one forward, `unfixed`. Its variance is about that of the
    # price over the time `horizon`, which is shorter than the time left, since each fixing ends some of the risk.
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

        def on_period(
            carry: tuple[_Book, None], index: Array, before: Position, after: Position, move: Move
        ) -> tuple[_Book, None]:
            (fixed, log_fixed, gains), _ = carry
            variance = expected_variance(dynamics, before.state, horizon[index], periods.start[index])
            changes = Changes.of(move)
            log_rest = before.log_spot + log_unfixed[index]
            log_moneyness = log_rest - log(jnp.maximum(strike - fixed, 1e-30))
            hedge = hedges.option_gains(jnp.exp(log_rest), log_moneyness, variance, options.is_call, changes)
            if has_geometric:
                # The geometric option is hedged too, so that the regression can hedge the gap between the two.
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

        def sample(key: Array) -> Sample:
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
