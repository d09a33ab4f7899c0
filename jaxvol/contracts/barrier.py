"""Options that are knocked out, or in, when the price reaches a barrier.

Models with a PDE are priced in `engines/grid/`. This file simulates the others.

A path can cross a continuous barrier between two time steps. If its ends are a and b inside the barrier in log
price, and the step's variance is w, then a Brownian bridge stays inside with probability 1 − exp(−2ab/w). Each
path carries the product of these probabilities. The bias left is of the order of the step, where checking the
steps' ends alone would leave one of the order of its square root.

When price and variance are correlated, a path that went to the barrier and back had a different variance on the
way. So √w is the mean of the step's own standard deviation and the one expected at the barrier.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.contracts.methods import PATHS, SEED, on_grid, uses_grid, with_gaps_simulated
from jaxvol.engines.grid.options import Barrier
from jaxvol.engines.montecarlo import hedges, price_paths
from jaxvol.engines.montecarlo.derivatives import with_derivatives
from jaxvol.engines.montecarlo.estimates import Sample, estimate, over_contracts
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.settings import checked_seed, step_count
from jaxvol.engines.montecarlo.terms import (
    Options,
    SimulatedContract,
    checked_maturity,
    checked_options,
    dates_to_maturity,
    escrowed,
    merged,
    pairs_and_width,
    subdivided,
)
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.errors import unknown_name
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.curve import Curve, escrow
from jaxvol.inputs.vanillas import NO_RATE, single_model
from jaxvol.models.base import Model
from jaxvol.numerics.kernels.elementary import fusion_barrier
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_BUMP = 0.03  # for delta, in standard deviations of the log price at maturity
_DISCRETE_SHIFT = 0.5826  # Broadie, Glasserman and Kou's, in standard deviations between two dates

_Arrays = tuple[Array, ...]
#: The chances of having survived the checks on dates, and the gains of the hedges.
_Book = tuple[_Arrays, _Arrays]


@with_default_settings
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
    method: str = "auto",
    resolution: int | None = None,
    paths: int = PATHS,
    steps: int | None = None,
    seed: int = SEED,
) -> SimulatedContract:
    """Barrier options, with no rebate. Spot, strike, barrier and type broadcast. It works under jit, vmap and grad.

    Black-Scholes, Heston and Bates, with any clock or events, and local vol and leverage, are solved by finite
    differences. Other models are simulated, with a Brownian bridge for crossings between steps. That leaves a
    bias of the order of the step, which the standard error leaves out.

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
        method: "pde", "simulation", or "auto", which solves the PDE if the model has one, unless `paths`, `steps`
            or `seed` is given.
        resolution: Multiplies the PDE's nodes and steps, from 1 to 8. By default it is 1, and outside `jit`,
            `vmap` and `grad` an option whose error exceeds 0.1% is solved again at 2.
        paths: Of a simulation, at least 100. The standard error falls with its square root.
        steps: Time steps to the maturity: by default 128 a year, at least 128, and more for a fast variance.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, `delta`, `delta_standard_error` and `negative_share`, the
        share of simulated paths on which a variance went below 0. From the PDE, the errors are estimates of the
        grid's, and the attribute `gamma` is the second derivative by the spot. From a simulation it is NaN.

    Raises:
        InputError: If an argument is out of range or order, or the model has no dynamics or does not suit `method`.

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
    options, curve = checked_options(spot, strike, is_call, rate, dividend_yield, curve, barrier)
    model, years = single_model(model), checked_maturity(maturity)
    watched = None if monitoring is None else dates_to_maturity("monitoring", monitoring, years)[:-1]
    simulate = functools.partial(_simulated, model, options, curve, years, watched, kind, paths, steps, seed)
    if not uses_grid(model, method, resolution, paths, steps, seed):
        return simulate()
    terms = Barrier(options.barrier, kind.startswith("up"), kind.endswith("out"))
    result = on_grid(model, options, curve, years, watched, terms, resolution)
    return with_gaps_simulated(result, simulate) if method == "auto" and resolution is None else result


def _simulated(
    model: Model,
    options: Options,
    curve: Curve,
    years: Array,
    watched: Array | None,
    kind: str,
    paths: int,
    steps: int | None,
    seed: int,
) -> SimulatedContract:
    count = step_count(model, years, steps, per_year=128, least=128)
    own = years.reshape(1) if watched is None else namespace(watched, years).append(watched, years)
    dates, is_monitored = subdivided(own, steps, least=64)
    is_monitored[-1] = False  # the maturity was added, and counts only if it is among the given dates too
    if curve.dividends is not None:
        escrowed(options, curve, years)
        dates, order = merged(dates, [curve.dividends[:, 0]])
        is_monitored = namespace(order).pad(is_monitored, (0, len(curve.dividends)))[order]
    pairs, width = pairs_and_width(paths, options)
    flags = np.bool_(kind.startswith("up")), np.bool_(kind.endswith("out")), is_monitored

    def simulate(
        model: Model, options: Options, curve: Curve, dates: Array, count: Array, *rest: tuple[Array, ...]
    ) -> SimulatedContract:
        periods, cash = Periods.up_to(dates, count, curve), None
        if curve.dividends is not None:
            cash = escrow(curve, periods.start, dates[-1]), escrow(curve, dates, dates[-1])
        return _barriers(
            (width, watched is None), model, options, periods, curve.discount(dates[-1]), cash, *rest
        )

    fixed = dates, count, flags, (pairs, checked_seed(seed))
    return with_derivatives(simulate, model, options, curve, *fixed, maturity=years)


@Program
def _barriers(
    static: tuple[int, bool],
    model: Model,
    options: Options,
    periods: Periods,
    discount: Array,
    cash: tuple[Array, Array] | None,
    flags: tuple[Array, Array, Array],
    draws: tuple[Array, Array],
) -> SimulatedContract:
    """`cash` is the value of the dividends still to come, at each period's start and at its end."""
    (width, is_continuous), (is_up, is_out, is_monitored), (pairs, seed) = static, flags, draws
    at_start, at_end = cash or (0 * periods.start,) * 2
    dynamics, key, side = model.dynamics(), jax.random.key(seed), jnp.where(is_up, 1.0, -1.0)
    maturity, today = periods.end[-1], price_paths.start(dynamics, key, (1, 1))
    first_look = 0 * maturity if is_continuous else jnp.where(is_monitored, periods.end, maturity).min()
    deviation, first_deviation = (
        jnp.sqrt(expected_variance(dynamics, today, t)) for t in (maturity, first_look)
    )
    shift = 0.0 if is_continuous else side * _DISCRETE_SHIFT * deviation * lax.rsqrt(1.0 * is_monitored.sum())

    def price(options: Options) -> SimulatedContract:
        driven = options.spot - at_start[0]  # the part of the spot that the model drives
        strike = options.strike / driven
        log_strike = jnp.log(strike)

        def log_level(cash: Array) -> Array:
            return jnp.log(jnp.maximum((options.barrier - cash) / driven, 1e-12))

        # Delta needs the chance of survival from a slightly higher and a slightly lower spot, so each path
        # carries three chances, for three levels of the barrier. The bump stays well short of a near barrier.
        first_level = log_level(at_start[0])
        bump = jnp.minimum(_BUMP * deviation, jnp.maximum(abs(first_level), first_deviation) / 4)

        def levels(cash: Array) -> _Arrays:
            level = log_level(cash)
            return level, level - bump, level + bump

        def on_step(survivals: _Arrays, index: Array, before: Array, after: Array, move: Move) -> _Arrays:
            variance = move.integrated_variance + 1e-30
            deviation, rise = jnp.sqrt(variance), side * move.leverage / variance

            def stays(level: Array) -> Array:
                first, last = (jnp.maximum(side * (level - x), 0.0) for x in (before, after - move.jump))
                at_barrier = jnp.sqrt(jnp.maximum(variance + rise * (first + last) / 2, 0.0))
                exponent = jnp.minimum(8 * first * last / (deviation + at_barrier) ** 2, 50.0)
                return jnp.where(side * (level - after) > 0, 1 - jnp.exp(-exponent), 0.0)

            return tuple(
                survival * stays(level)
                for survival, level in zip(survivals, levels(at_start[index]), strict=True)
            )

        def on_period(
            carry: tuple[_Book, _Arrays], index: Array, before: Position, after: Position, move: Move
        ) -> tuple[_Book, None]:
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
                before.log_spot,
                variance,
                log_strike,
                log_level(at_start[index]) + shift,
                options.is_call,
                is_up,
            )
            weight = jnp.where(is_out, alive, 1.0)
            hedge = (
                *(weight * gain for gain in plain),
                *(alive * x * y for x, y in zip((delta, vega, vega), changes, strict=True)),
            )
            if cash is not None or not is_continuous:  # a dividend may drop the price across the barrier
                is_watched = is_monitored[index] | is_continuous
                on_dates = tuple(
                    jnp.where(is_watched & (side * (level - after.log_spot) <= 0), 0.0, survival)
                    for survival, level in zip(on_dates, levels(at_end[index]), strict=True)
                )
            return (on_dates, hedges.add(gains, hedge)), None

        def sample(key: Array) -> Sample:
            whole = jnp.ones((len(first_level), 2, width))
            now: _Arrays = (whole * ((side * first_level > 0) | (not is_continuous)),) * 3
            book: _Book = (whole,) * 3, (options.zeros(width),) * (hedges.GAINS + 3)
            last, (on_dates, gains), between_dates, _ = walk(
                model, periods, key, (2, width), on_period, book, on_step if is_continuous else None, now
            )
            survivals = (x * y for x, y in zip(between_dates, on_dates, strict=True))
            paid, higher, lower = (jnp.where(is_out, survival, 1 - survival) for survival in survivals)
            final = jnp.exp(last.log_spot)
            payoff = discount * jnp.maximum(options.sign * (final - strike), 0.0)
            is_settled = (first_look == 0) & (side * first_level <= 0)
            by_survival = jnp.where(is_settled, 0.0, (higher - lower) / (2 * bump))
            delta = jnp.where(payoff > 0, discount * options.sign * final, 0.0) * paid + payoff * by_survival
            return [driven * payoff * paid, delta], gains, [last.state.is_negative]

        return SimulatedContract.of(*estimate(sample, key, pairs, width))

    return over_contracts(price, options).where(options.are_valid() & periods.are_valid(model))


def _knock_out_hedge(
    log_spot: Array, variance: Array, log_strike: Array, level: Array, is_call: Array, is_up: Array
) -> tuple[Array, Array]:
    """Approximate derivatives of a knock-out by the log spot and by the variance, to hedge it with.

    In Black's model without carry it is worth U(S) − (S/B)·U(B²/S), where U is the European option that pays
    only if it ends inside the barrier B.
    """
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
