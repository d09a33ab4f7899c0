"""The time steps of a backward solve, with the market and the contract's dates at each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.inputs.curve import Curve, cash_amounts, escrow, log_carry, without_dividends
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.passing_time import is_by
from jaxvol.numerics import mesh

LEAST_STEPS = 2  # between two dates, on the coarse grid


class Timeline(NamedTuple):
    """Arrays with an element for each time from today to the maturity.

    At one time, a dividend is paid first: as `cash`, or as a `drop` in the log price. Then the contract may be
    exercised or its barrier watched, if it `is_observed`. Last comes an event's jump. `escrow` is the value of the
    cash dividends still to come. A field is None if there is nothing of its kind.
    """

    time: Array
    business_time: Array
    log_carry: Array
    discount: Array
    escrow: Array
    is_observed: Array | None
    cash: Array | None
    drop: Array | None
    event_variance: Array | None

    def is_date(self) -> Array | None:
        """Whether anything happens at this time, or None if nothing happens at any."""
        kinds = [x for x in (self.is_observed, self.cash, self.drop, self.event_variance) if x is not None]
        return jnp.asarray(sum(kinds)) > 0 if kinds else None


def model_dates(dynamics: ExtendedDynamics, curve: Curve) -> dict[str, Array]:
    """The times at which the model or the curve changes abruptly, on which the steps must land."""
    dates = {
        "dividends": None if curve.dividends is None else curve.dividends[:, 0],
        "events": None if dynamics.events is None else dynamics.events.times,
        "curve": curve.maturities if len(curve.maturities) > 1 else None,
        "clock": None if dynamics.clock is None else dynamics.clock.times,
        "surface": None if dynamics.leverage is None else dynamics.leverage.surface.times,  # type: ignore[attr-defined]
    }
    return {name: times for name, times in dates.items() if times is not None}


def timelines(
    slots: int, dynamics: ExtendedDynamics, curve: Curve, maturity: Array, observed: Array, steps: Array
) -> list[Timeline]:
    """A timeline of `steps` steps, padded to `slots`, and one with each step cut in two. `observed` are the
    contract's own dates, in order."""
    dates, others = (
        jnp.concatenate([jnp.stack([0 * maturity, maturity]), observed]),
        model_dates(dynamics, curve),
    )
    for name, times in others.items():
        others[name] = _snapped(times, dates)
        if name == "events":  # one today follows today's exercise, so it gets a date of its own just after
            others[name] = jnp.where(others[name] == 0, 1e-9 * maturity, others[name])
        dates = jnp.concatenate([dates, others[name]])
    dates = jnp.sort(jnp.where(dates < maturity, jnp.where(dates > 0, dates, 0.0), maturity))

    def shares(values: Array) -> Array:
        changes = abs(jnp.diff(values))
        return changes / (changes.sum() + 1e-12)

    # A short period needs more than its share of steps, since it may start from a kink.
    effort = jnp.sqrt(
        shares(dates) + 2 * shares(dynamics.business_time(dates)) + shares(log_carry(curve, dates))
    )

    def timeline(time: Array) -> Timeline:
        is_new = jnp.diff(time, prepend=0.0) > 0  # neither today nor padding

        def on_dates(name: str, amounts: Array) -> Array:
            return jnp.where((time[:, None] == others[name]) & is_new[:, None], amounts, 0.0).sum(-1)

        growth, drop, is_observed = log_carry(curve, time), None, None
        if curve.dividend_spot is not None:
            drop = jnp.diff(log_carry(without_dividends(curve), time) - growth, prepend=0.0)
            drop *= on_dates("dividends", jnp.ones(())) > 0
        if len(observed):  # by a search, since comparing all pairs takes memory in the square of the dates
            is_observed = (observed[jnp.searchsorted(observed[:-1], time)] == time) & is_new
        return Timeline(
            time,
            dynamics.business_time(time),
            growth,
            curve.discount(time),
            escrow(curve, time, maturity),
            is_observed,
            None if curve.dividends is None else on_dates("dividends", cash_amounts(curve)),
            drop,
            dynamics.events and on_dates("events", dynamics.events.variances) * (time < maturity),
        )

    return [timeline(mesh.time_steps(dates, effort, steps, slots, LEAST_STEPS, split)) for split in (1, 2)]


def _snapped(times: Array, dates: Array) -> Array:
    """Each time, moved onto one of the `dates` if only rounding keeps them apart."""
    nearest = dates[abs(times[:, None] - dates).argmin(1)]
    return times + lax.stop_gradient(
        jnp.where(is_by(times, nearest) & is_by(nearest, times), nearest - times, 0)
    )
