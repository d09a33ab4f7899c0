"""Simulation of any contract that writes its `payoff` as a function of the prices on its dates.

Delta and gamma are differences on the same paths, from spots a little above and below. Differentiating along each
path would miss every trigger, since a comparison has no slope. So no payoff needs smoothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.engines.equations import Equations
from jaxvol.engines.job import Estimate, Job
from jaxvol.engines.montecarlo import hedges, price_paths
from jaxvol.engines.montecarlo.derivatives import SHARE, Scales, with_derivatives
from jaxvol.engines.montecarlo.differences import FIXED_DATES, Bump, Bumps
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts, spread
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, Stepping
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import Contract, all_times, is_valid, terms_of, unchecked
from jaxvol.inputs.curve import Curve, escrow
from jaxvol.runtime.compiled import Program

_GAMMA_BUMP = (
    0.25  # in standard deviations of the log price; a second difference needs more room than delta's
)


class _Lot(NamedTuple):
    """Contracts, and the spot of each."""

    spot: Any
    contract: Contract


def _run(job: Job, schedule: Schedule, draws: Draws) -> Estimate:
    count = len(all_times(job.contract))
    width = batch_width(int(draws.pairs), len(schedule.dates))

    def simulate(equations: Equations, lot: _Lot, curve: Curve, schedule: Schedule, draws: Draws) -> Estimate:
        own = namespace(schedule).argsort(~schedule.is_own, stable=True)[:count]
        dates, last = schedule.dates[own], schedule.dates[-1]
        market = curve.discount(dates), escrow(curve, dates, last), escrow(curve, 0.0, last)
        periods = Periods.of(schedule.dates, schedule.steps, curve)
        return _payoffs(width, equations, lot, periods, own, *market, draws)

    return with_derivatives(simulate, job, _Lot(job.spot, job.contract), _bumps, schedule, draws)


PAYOFFS = Method(lambda job: Stepping(all_times(job.contract)), _run, contract_cost=0.2)


def _trigger(contract: Contract) -> Array | None:
    """The price at which the contract's value jumps on one of its dates, if it says."""
    return contract.trigger_level() if hasattr(contract, "trigger_level") else None


def _room(lot: _Lot, first: Array, last: Array) -> Array:
    """The range of the log spot over which the value is smooth. It is the deviation to the `first` date, or up to
    that to the `last` if the contract is known to be far from its trigger."""
    if (trigger := _trigger(lot.contract)) is None:
        return first
    xp = namespace(lot, first, last)
    return xp.clip(abs(xp.log(lot.spot / trigger)) / 4, first, last)


def _bumps(equations: Equations, scales: Scales, lot: _Lot) -> Bumps:
    contract, xp = lot.contract, namespace(scales, lot)
    times, by_term = all_times(contract), {}
    first = Scales.of(equations, xp.where(times > 0, times, times[-1]).min())
    near = scales._replace(deviation=_room(lot, first.deviation, scales.deviation))
    for name, value in terms_of(contract, "level", "number").items():
        least = contract.terms[name].least
        size = SHARE * xp.maximum(abs(value), scales.deviation / 4)
        if contract.terms[name].kind == "level":
            size = SHARE * near.deviation * xp.where(value > 0, value, 1.0)
        size = xp.where(xp.isfinite(value), size, 1.0)  # an infinite cap stays so, and gets a slope of 0
        by_term[name] = Bump(size, -np.inf if least is None else least, is_by_contract=True)
    return _Lot(
        near.price_bump(lot.spot), unchecked(jax.tree.map(lambda _: FIXED_DATES, contract), **by_term)
    )


def worth_on_paths(contract: Contract, discount: Array) -> Callable[..., Array]:
    """The discounted payoff, as a function of the prices (..., date) and of the contract's numeric terms in order."""
    past = jnp.concatenate([jnp.zeros(0), *terms_of(contract, "past").values()])
    names = list(terms_of(contract, "level", "number", "flag"))

    def worth(to_come: Array, *values: Array) -> Array:
        prices = jnp.concatenate([past, to_come])
        paid = jnp.asarray(unchecked(contract, **dict(zip(names, values, strict=True))).payoff(prices), float)
        if paid.shape not in ((), prices.shape):
            raise InputError(
                f"{type(contract).__name__}.payoff must return one amount, or one for each of the "
                f"{len(prices)} prices, but its result has shape {paid.shape}."
            )
        return (discount * paid[len(past) :]).sum() if paid.ndim else discount[-1] * paid

    return jnp.vectorize(worth, signature=f"(n){',()' * len(names)}->()")


@Program
def _payoffs(
    width: int,
    equations: Equations,
    lot: _Lot,
    periods: Periods,
    own: Array,
    discount: Array,
    cash: Array,
    cash_today: Array,
    draws: Draws,
) -> Estimate:
    """`own` says which periods end on the contract's dates. `discount` and the escrowed `cash` are on those dates."""
    dynamics, key, dates = equations.dynamics(), jax.random.key(draws.seed), periods.end[own]
    today, next_date = price_paths.start(dynamics, key, (1, 1)), jnp.where(dates > 0, dates, dates[-1]).min()
    first, last = (
        jnp.clip(jnp.sqrt(expected_variance(dynamics, today, t)), 1e-4, 1.0) for t in (next_date, dates[-1])
    )
    terms, worth = terms_of(lot.contract, "level", "number", "flag"), worth_on_paths(lot.contract, discount)

    def on_paths(growth: Array, spot: Array, *values: Array) -> Array:
        return worth((spot[..., None] - cash_today) * growth + cash, *values)

    def on_period(
        carry: Any, index: Array, before: Position, after: Position, move: Move
    ) -> tuple[Any, Array]:
        # Nothing is known of the payoff, so the controls hedge an option at the forward, and each plain change.
        variance = expected_variance(dynamics, before.state, periods.horizon[index], periods.start[index])
        log_forward, changes = before.log_spot - periods.growth_at_start[index], Changes.of(move)
        gains = hedges.option_gains(jnp.exp(log_forward), log_forward, variance, jnp.array(True), changes)
        has_begun = index > own[0]
        plain = changes.forward * has_begun, changes.variance, changes.square * has_begun
        return hedges.add(carry[0], (*gains, *plain)), after.log_spot

    def price(group: tuple[Array, dict[str, Array]]) -> Estimate:
        spot, values = group[0], [group[1][name] for name in terms]
        each = _Lot(spot, unchecked(lot.contract, **group[1]))
        room, trigger = (spot - cash_today) * _room(each, first, last), _trigger(each.contract)

        def parabola(growth: Array, paid: Array, size: Array) -> tuple[Array, Array]:
            """Delta and gamma. If today is a fixing, both other spots stay on this one's side of the trigger."""
            a, b = -size, size
            if trigger is not None:
                away = jnp.where(spot >= trigger, size, -size)
                is_near = (dates[0] == 0) & (abs(spot - trigger) <= size)
                a, b = jnp.where(is_near, away, a), jnp.where(is_near, 2 * away, b)
            slope_a, slope_b = ((on_paths(growth, spot + x, *values) - paid) / x for x in (a, b))
            return (slope_a * b - slope_b * a) / (b - a), 2 * (slope_b - slope_a) / (b - a)

        def sample(key: Array) -> Sample:
            nothing = (jnp.zeros((2, width)),) * (hedges.GAINS + 3)
            end, gains, _, log_spots = walk(equations, periods, key, (2, width), on_period, nothing)
            growth = jnp.moveaxis(jnp.exp(log_spots[own]), 0, -1)
            paid = on_paths(growth, spot, *values)
            delta, gamma = (
                parabola(growth, paid, SHARE * room)[0],
                parabola(growth, paid, _GAMMA_BUMP * room)[1],
            )
            return [paid, delta, gamma, paid**2], gains, [end.state.is_negative]

        (value, delta, gamma, square, negative), errors = estimate(sample, key, draws.pairs, width)
        return Estimate(value, errors[0], delta, errors[1], gamma, negative, spread(value, square))

    result = over_contracts(price, (lot.spot, terms), width * -(-len(own) // 64))
    is_sound = is_valid(lot.contract) & (lot.spot > cash_today) & periods.are_valid(equations)
    return jax.tree.map(lambda x: jnp.where(is_sound, x, jnp.nan), result)
