"""Options that are knocked out, or in, when the price reaches a barrier.

A continuous barrier can be crossed between two steps. A Brownian bridge of variance w, whose ends are a and b
inside the barrier in log price, stays inside with probability 1 − exp(−2ab/w). Each path carries the product
of those, which leaves a bias of the order of the step, where looking only at the steps would leave its root.
With correlation, a path that went to the barrier and back had another variance on the way. So √w is the mean
of the step's own deviation and of that expected at the barrier, as for a variance that is linear in log price.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import unknown_name
from jaxvol.kernels.elementary import fusion_barrier
from jaxvol.models.base import Model
from jaxvol.pricing.contracts import NO_RATE, single_model
from jaxvol.pricing.curve import Curve
from jaxvol.pricing.programs import ModelProgram
from jaxvol.simulation import hedges, price_paths
from jaxvol.simulation.estimates import estimate, over_contracts
from jaxvol.simulation.hedges import Changes
from jaxvol.simulation.price_paths import Move, expected_variance
from jaxvol.simulation.settings import checked_seed, step_count, without_derivatives
from jaxvol.simulation.terms import (
    Options,
    SimulatedContract,
    checked_maturity,
    checked_options,
    dates_to_maturity,
    pairs_and_width,
    subdivided,
)
from jaxvol.simulation.walk import Periods, Position, walk

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_BUMP = 0.03  # for delta, in standard deviations of the log price at maturity
_DISCRETE_SHIFT = 0.5826  # Broadie, Glasserman and Kou's, in standard deviations between two dates


def barrier_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    barrier: ArrayLike,
    kind: str = "up-and-out",
    monitoring: ArrayLike | None = None,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedContract:
    """Barrier options by simulation, with no rebate. Spot, strike, barrier and type broadcast, and share paths.

    Crossings between steps are counted by a Brownian bridge. What bias remains is of the order of the step,
    and the standard error leaves it out.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        barrier: In the spot's currency. Touching it counts. If the spot is already there, and today is
            monitored, a knock-out is worth 0 and a knock-in is the European option.
        kind: "up-and-out", "up-and-in", "down-and-out" or "down-and-in".
        monitoring: Increasing times in years, up to the maturity, or None to monitor continuously. Today and
            the maturity count only if they are among them.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        paths: At least 100. The standard error falls with its square root.
        steps: Time steps to the maturity: by default 128 a year, at least 128, and more for a fast variance.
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
        >>> result = jaxvol.barrier_price(model, spot=100, strike=strikes, maturity=0.5, barrier=120, kind="up-and-out")
        >>> print(f"{result.price[2]:.0f}")
        4
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("kind of barrier", kind, KINDS)
    terms = checked_options(spot, strike, is_call, rate, dividend_yield, curve, barrier)
    model, (options, curve), years = without_derivatives(
        (single_model(model), terms, checked_maturity(maturity))
    )
    count = step_count(model, years, steps, per_year=128, least=128)
    own = years.reshape(1) if monitoring is None else dates_to_maturity("monitoring", monitoring, years)
    dates, is_monitored = subdivided(without_derivatives(own), steps, least=64)
    is_monitored[-1] = False
    pairs, width = pairs_and_width(paths, options)
    flags = np.bool_(kind.startswith("up")), np.bool_(kind.endswith("out")), is_monitored
    periods, draws = Periods.up_to(dates, count, curve), (pairs, checked_seed(seed))
    return _barriers(
        (width, monitoring is None), model, options, periods, curve.discount(years), flags, draws
    )


@ModelProgram
def _barriers(
    static: tuple[int, bool],
    model: Model,
    options: Options,
    periods: Periods,
    discount: Array,
    flags: tuple[Array, Array, Array],
    draws: tuple[Array, Array],
) -> SimulatedContract:
    (width, is_continuous), (is_up, is_out, is_monitored), (pairs, seed) = static, flags, draws
    dynamics, key, side = model.dynamics(), jax.random.key(seed), jnp.where(is_up, 1.0, -1.0)
    maturity, today = periods.end[-1], price_paths.start(dynamics, key, (1, 1))
    first_look = 0 * maturity if is_continuous else jnp.where(is_monitored, periods.end, maturity).min()
    deviation, first_deviation = (
        jnp.sqrt(expected_variance(dynamics, today, t)) for t in (maturity, first_look)
    )
    shift = 0.0 if is_continuous else side * _DISCRETE_SHIFT * deviation * lax.rsqrt(1.0 * is_monitored.sum())

    def price(options: Options) -> SimulatedContract:
        strike, level = options.strike / options.spot, jnp.log(options.barrier / options.spot)
        log_strike = jnp.log(strike)
        # Delta needs the chance of survival from a spot on either side. Neither may cross a barrier that is near.
        bump = jnp.minimum(_BUMP * deviation, jnp.maximum(abs(level), first_deviation) / 4)
        levels = level, level - bump, level + bump

        def on_step(
            survivals: tuple[Array, ...], before: Array, after: Array, move: Move
        ) -> tuple[Array, ...]:
            variance = move.integrated_variance + 1e-30
            deviation, rise = jnp.sqrt(variance), side * move.leverage / variance

            def stays(level: Array) -> Array:
                first, last = (jnp.maximum(side * (level - x), 0.0) for x in (before, after - move.jump))
                at_barrier = jnp.sqrt(jnp.maximum(variance + rise * (first + last) / 2, 0.0))
                exponent = jnp.minimum(8 * first * last / (deviation + at_barrier) ** 2, 50.0)
                return jnp.where(side * (level - after) > 0, 1 - jnp.exp(-exponent), 0.0)

            return tuple(survival * stays(level) for survival, level in zip(survivals, levels, strict=True))

        def on_period(carry: Any, index: Array, before: Position, after: Position, move: Move) -> Any:
            (on_dates, gains), between_dates = carry
            alive = on_dates[0] * between_dates[0]
            variance, changes = (
                expected_variance(dynamics, before.state, periods.horizon[index], periods.start[index]),
                Changes.of(move),
            )
            log_forward = before.log_spot + periods.growth_at_end[-1] - periods.growth_at_start[index]
            plain = hedges.option_gains(
                jnp.exp(log_forward), log_forward - log_strike, variance, options.is_call, changes
            )
            delta, vega = _knock_out_hedge(
                before.log_spot, variance, log_strike, level + shift, options.is_call, is_up
            )
            weight = jnp.where(is_out, alive, 1.0)
            hedge = (
                *(weight * gain for gain in plain),
                *(alive * x * y for x, y in zip((delta, vega, vega), changes, strict=True)),
            )
            if not is_continuous:
                on_dates = tuple(
                    jnp.where(is_monitored[index] & (side * (level - after.log_spot) <= 0), 0.0, survival)
                    for survival, level in zip(on_dates, levels, strict=True)
                )
            return (on_dates, hedges.add(gains, hedge)), None

        def sample(key: Array) -> Any:
            whole = jnp.ones((len(level), 2, width))
            now = (whole * ((side * level > 0) | (not is_continuous)),) * 3
            book = (whole,) * 3, (options.zeros(width),) * (hedges.GAINS + 3)
            last, (on_dates, gains), between_dates, _ = walk(
                model, periods, key, (2, width), on_period, book, on_step if is_continuous else None, now
            )
            survivals = between_dates if is_continuous else on_dates
            paid, higher, lower = (jnp.where(is_out, survival, 1 - survival) for survival in survivals)
            final = jnp.exp(last.log_spot)
            payoff = discount * jnp.maximum(options.sign * (final - strike), 0.0)
            is_settled = (first_look == 0) & (side * level <= 0)
            by_survival = jnp.where(is_settled, 0.0, (higher - lower) / (2 * bump))
            delta = jnp.where(payoff > 0, discount * options.sign * final, 0.0) * paid + payoff * by_survival
            return [options.spot * payoff * paid, delta], gains, [last.state.is_negative]

        return SimulatedContract.of(*estimate(sample, key, pairs, width))

    return over_contracts(price, options).where(options.are_valid() & periods.are_valid(model))


def _knock_out_hedge(
    log_spot: Array, variance: Array, log_strike: Array, level: Array, is_call: Array, is_up: Array
) -> tuple[Array, Array]:
    """Rough derivatives of a knock-out by the log spot and by the variance. Without carry it is worth
    U(S) − (S/B)·U(B²/S), where U is the European option that pays only inside the barrier."""
    high = jnp.minimum(jnp.where(is_call, 40.0, log_strike), jnp.where(is_up, level, 40.0))
    low = jnp.minimum(
        jnp.maximum(jnp.where(is_call, log_strike, -40.0), jnp.where(is_up, -40.0, level)), high
    )

    def value(x: Array, variance: Array) -> Array:
        def between(centre: Array) -> Array:
            return hedges.rough_normal((centre - low) * inverse) - hedges.rough_normal(
                (centre - high) * inverse
            )

        inverse, half, image = lax.rsqrt(variance), variance / 2, 2 * level - x
        spot, strike, barrier = jnp.exp(x), jnp.exp(log_strike), jnp.exp(level)
        direct = spot * between(x + half) - strike * between(x - half)
        reflected = barrier * between(image + half) - strike * spot / barrier * between(image - half)
        return (jnp.where(is_call, 1.0, -1.0) * (direct - reflected)).sum()

    log_spot, variance, _ = jnp.broadcast_arrays(log_spot, variance, low)
    return jax.tree.map(fusion_barrier, jax.grad(value, (0, 1))(log_spot, variance))
