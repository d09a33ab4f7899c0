"""Simulation of contracts that depend on whether the price reaches a barrier.

A path can cross a continuous barrier between two time steps. If its ends are a and b inside the barrier in log
price, and the step's variance is w, then a Brownian bridge stays inside with probability 1 − exp(−2ab/w). Each
path carries the product of these probabilities. The bias left is of the order of the step, where checking the
steps' ends alone would leave one of the order of its square root.

When price and variance are correlated, a path that went to the barrier and back had a different variance on the
way. So √w is the mean of the step's own standard deviation and the one expected at the barrier. With two barriers,
the two chances are multiplied, which leaves out only a path that crosses both in one step.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.equations import Equations
from jaxvol.engines.job import Claim, Estimate, Job
from jaxvol.engines.montecarlo import hedges, price_paths
from jaxvol.engines.montecarlo.derivatives import claim_bumps, with_derivatives
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts, spread
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, Stepping
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.curve import Curve, escrow
from jaxvol.numerics.kernels.elementary import fusion_barrier
from jaxvol.runtime.compiled import Program

_BUMP = 0.03  # for delta, in standard deviations of the log price at maturity
_DISCRETE_SHIFT = 0.5826  # Broadie, Glasserman and Kou's, in standard deviations between two dates

_Arrays = tuple[Array, ...]
#: The chances of having survived the checks on dates, the gains of the hedges, and the sums that value a rebate.
_Book = tuple[_Arrays, _Arrays, _Arrays]


def _stepping(job: Job) -> Stepping:
    _, maturity, watched = job.contract.claim(job.spot)
    dates = maturity.reshape(1) if watched is None else namespace(watched, maturity).append(watched, maturity)
    stops = [] if job.curve.dividends is None else [job.curve.dividends[:, 0]]
    return Stepping(dates, steps_per_year=128, least_steps=128, least_dates=64, stops=stops)


def _run(job: Job, schedule: Schedule, draws: Draws) -> Estimate:
    claim, _, watched = job.contract.claim(job.spot)
    static = batch_width(int(draws.pairs)), watched is None
    count = 0 if watched is None else len(watched)

    def simulate(
        equations: Equations, claim: Claim, curve: Curve, schedule: Schedule, draws: Draws
    ) -> Estimate:
        dates, xp = schedule.dates, namespace(schedule)
        periods, cash = Periods.of(dates, schedule.steps, curve), None
        if curve.dividends is not None:
            cash = escrow(curve, periods.start, dates[-1]), escrow(curve, dates, dates[-1])
        # The maturity was added to the dates, and is monitored only if it is among the given ones too.
        is_monitored = schedule.is_own & (xp.cumsum(schedule.is_own) <= count)
        discounts = (
            curve.discount(dates[-1]),
            curve.discount((periods.start + dates) / 2 if static[1] else dates),
        )
        return _barriers(static, equations, claim, periods, discounts, cash, is_monitored, draws)

    return with_derivatives(simulate, job, claim, claim_bumps, schedule, draws)


BARRIERS = Method(_stepping, _run, contract_cost=3.0, bias=0.3)


@Program
def _barriers(
    static: tuple[int, bool],
    model: Equations,
    options: Claim,
    periods: Periods,
    discounts: tuple[Array, Array],
    cash: tuple[Array, Array] | None,
    is_monitored: Array,
    draws: Draws,
) -> Estimate:
    """`cash` is the value of the dividends still to come, at each period's start and at its end. `discounts` are
    to the maturity, and to a hit in each period."""
    (width, is_continuous), (discount, to_hit) = static, discounts
    at_start, at_end = cash or (0 * periods.start,) * 2
    dynamics, key = model.dynamics(), jax.random.key(draws.seed)
    maturity, today = periods.end[-1], price_paths.start(dynamics, key, (1, 1))
    first_look = 0 * maturity if is_continuous else jnp.where(is_monitored, periods.end, maturity).min()
    deviation, first_deviation = (
        jnp.sqrt(expected_variance(dynamics, today, t)) for t in (maturity, first_look)
    )
    looks = jnp.maximum(is_monitored.sum(), 1.0)
    shift = 0.0 if is_continuous else _DISCRETE_SHIFT * deviation * lax.rsqrt(looks)
    discount_steps = jnp.diff(to_hit, prepend=1.0)

    def price(options: Claim) -> Estimate:
        driven = options.spot - at_start[0]  # the part of the spot that the model drives
        strike, payments = (options.strike - at_end[-1]) / driven, options.payments
        log_strike = jnp.log(jnp.maximum(strike, 1e-12))  # the cash alone may be above the strike

        def log_levels(cash: Array) -> list[tuple[Array, Array]]:
            return [(jnp.log(jnp.maximum((x - cash) / driven, 1e-12)), side) for x, side in options.barriers]

        def inside(log_spot: Array | float, cash: Array, offset: Array | float = 0.0) -> Array:
            checks = (side * (level + offset - log_spot) > 0 for level, side in log_levels(cash))
            return functools.reduce(jnp.logical_and, checks)

        # Delta needs the chance of survival from a slightly higher and a slightly lower spot, so each path
        # carries three chances, for three places of the barriers. The bump stays well short of a near barrier.
        nearest = functools.reduce(jnp.minimum, (abs(level) for level, _ in log_levels(at_start[0])))
        bump = jnp.minimum(_BUMP * deviation, jnp.maximum(nearest, first_deviation) / 4)
        offsets = 0 * bump, -bump, bump

        def on_step(survivals: _Arrays, index: Array, before: Array, after: Array, move: Move) -> _Arrays:
            variance = move.integrated_variance + 1e-30
            deviation = jnp.sqrt(variance)

            def stays(level: Array, side: Array) -> Array:
                first, last = (jnp.maximum(side * (level - x), 0.0) for x in (before, after - move.jump))
                rise = side * move.leverage / variance
                at_barrier = jnp.sqrt(jnp.maximum(variance + rise * (first + last) / 2, 0.0))
                exponent = jnp.minimum(8 * first * last / (deviation + at_barrier) ** 2, 50.0)
                return jnp.where(side * (level - after) > 0, 1 - jnp.exp(-exponent), 0.0)

            levels = log_levels(at_start[index])
            return tuple(
                survival
                * functools.reduce(jnp.multiply, (stays(level + offset, side) for level, side in levels))
                for survival, offset in zip(survivals, offsets, strict=True)
            )

        def gains_in(index: Array, before: Position, move: Move, alive: Array) -> _Arrays:
            variance = expected_variance(dynamics, before.state, periods.horizon[index], periods.start[index])
            changes, levels = (
                Changes.of(move),
                [(x + side * shift, side) for x, side in log_levels(at_start[index])],
            )
            log_forward = before.log_spot + periods.growth_at_end[-1] - periods.growth_at_start[index]
            plain = hedges.option_gains(
                jnp.exp(log_forward), log_forward - log_strike, variance, options.is_call, changes
            )
            slopes = [
                _knock_out_hedge(before.log_spot, variance, log_strike, level, options.is_call, side > 0)
                for level, side in levels
            ]
            if payments is not None:
                slopes += [_no_touch_hedge(level - before.log_spot, variance) for level, _ in levels]
            weight = jnp.where(options.is_in, 1.0, alive)
            return (
                *(weight * gain for gain in plain),
                *(
                    alive * x * y
                    for delta, vega in slopes
                    for x, y in zip((delta, vega, vega), changes, strict=True)
                ),
            )

        def on_period(
            carry: tuple[_Book, _Arrays], index: Array, before: Position, after: Position, move: Move
        ) -> tuple[_Book, None]:
            (on_dates, gains, waits), between_dates = carry
            alive = [x * y for x, y in zip(on_dates, between_dates, strict=True)]
            gains = hedges.add(gains, gains_in(index, before, move, alive[0]))
            if payments is not None:
                waits = hedges.add(waits, tuple(alive), discount_steps[index])
            if cash is not None or not is_continuous:  # a dividend may drop the price across the barrier
                is_watched = is_monitored[index] | is_continuous
                on_dates = tuple(
                    jnp.where(
                        is_watched & ~inside(after.log_spot, at_end[index], offset),
                        0.0,
                        survival,
                    )
                    for survival, offset in zip(on_dates, offsets, strict=True)
                )
            return (on_dates, gains, waits), None

        def sample(key: Array) -> Sample:
            whole = jnp.ones((len(nearest), 2, width))
            is_inside_today = inside(0.0, at_start[0])
            now: _Arrays = (whole * (is_inside_today | (not is_continuous)),) * 3
            zero = jnp.zeros(np.broadcast_shapes(whole.shape, *(x.shape for x in jax.tree.leaves(options))))
            count = hedges.GAINS + 3 * len(options.barriers) * (1 if payments is None else 2)
            book: _Book = (whole,) * 3, (zero,) * count, () if payments is None else (0 * whole,) * 3
            last, (on_dates, gains, waits), between_dates, _ = walk(
                model, periods, key, (2, width), on_period, book, on_step if is_continuous else None, now
            )
            survivals = [x * y for x, y in zip(between_dates, on_dates, strict=True)]
            final = jnp.exp(last.log_spot)
            payoff = discount * jnp.maximum(options.sign * (final - strike), 0.0)
            shares = [options.is_out * x + options.is_in * (1 - x) for x in survivals]
            values = [driven * payoff * share for share in shares]
            for i, wait in enumerate(waits):
                assert payments is not None
                # The discounted chance of a hit in each period, summed by parts.
                hit = 1 + wait - survivals[i] * to_hit[-1]
                at_expiry = payments.at_expiry * (1 - survivals[i]) + payments.if_never * survivals[i]
                values[i] += payments.at_hit * hit + discount * at_expiry
            is_settled = (first_look == 0) & ~is_inside_today
            delta = jnp.where(is_settled, 0.0, (values[1] - values[2]) / (2 * bump * driven))
            delta += jnp.where(payoff > 0, discount * options.sign * final, 0.0) * shares[0]
            return [values[0], delta, values[0] ** 2], gains, [last.state.is_negative]

        (value, delta, square, negative), errors = estimate(sample, key, draws.pairs, width)
        return Estimate(
            jnp.maximum(value, 0.0), errors[0], delta, errors[1], None, negative, spread(value, square)
        )

    is_valid = options.are_valid() & periods.are_valid(model)
    return jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), over_contracts(price, options, width))


def _no_touch_hedge(distance: Array, variance: Array) -> tuple[Array, Array]:
    """Up to a factor, the derivatives by the log spot and by the variance of Black's chance of no touch."""
    inverse = lax.rsqrt(variance)
    above = hedges.rough_normal(distance * inverse)
    density = above * (1 - above) * inverse
    return density, density * distance / variance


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
