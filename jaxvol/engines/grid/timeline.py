"""The time steps of a backward solve, with the market and the contract's dates at each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.engines.grid.coefficients import coefficients_of
from jaxvol.inputs.curve import Curve, escrow, log_carry
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap
from jaxvol.numerics import mesh

LEAST_STEPS = 2  # between two dates, on the coarse grid


class Timeline(NamedTuple):
    """Arrays with an element for each time from today to the maturity.

    At one time, the dividend `cash` is paid first. Then the contract may be exercised or its barrier watched, if
    it `is_observed`. Last comes an event's jump. `escrow` is the value of the dividends still to come. A
    field is None if there is nothing of its kind.
    """

    time: Array
    business_time: Array
    log_carry: Array
    discount: Array
    escrow: Array
    is_observed: Array | None
    cash: Array | None
    event_variance: Array | None

    def is_date(self) -> Array | None:
        """Whether anything happens at this time, or None if nothing happens at any."""
        kinds = [x for x in (self.is_observed, self.cash, self.event_variance) if x is not None]
        return jnp.asarray(sum(kinds)) > 0 if kinds else None


def model_dates(model: Model, curve: Curve) -> list[Array]:
    """The times at which the model or the curve changes abruptly, on which the steps must land."""
    core, clock, events = unwrap(model)
    dates = [
        curve.maturities if len(curve.maturities) > 1 else None,
        None if curve.dividends is None else curve.dividends[:, 0],
        None if clock is None else clock.times,
        None if events is None else events.times,
        coefficients_of(core).knots,
    ]
    return [times for times in dates if times is not None]


def timelines(
    slots: int, model: Model, curve: Curve, maturity: Array, observed: Array, steps: Array
) -> list[Timeline]:
    """A timeline of `steps` steps, padded to `slots`, and one with each step cut in two. `observed` are the
    contract's own dates."""
    _, clock, events = unwrap(model)
    business_time = (lambda time: time) if clock is None else clock.business_time
    # An event today follows today's exercise, so it gets a date of its own just after.
    event_times = (
        jnp.zeros(0) if events is None else jnp.where(events.times == 0, 1e-9 * maturity, events.times)
    )
    dates = jnp.concatenate(
        [jnp.stack([0 * maturity, maturity]), observed, event_times, *model_dates(model, curve)]
    )
    dates = jnp.sort(jnp.where(dates < maturity, jnp.where(dates > 0, dates, 0.0), maturity))

    def shares(values: Array) -> Array:
        changes = abs(jnp.diff(values))
        return changes / (changes.sum() + 1e-12)

    # A short period needs more than its share of steps, since it may start from a kink.
    effort = jnp.sqrt(shares(dates) + 2 * shares(business_time(dates)) + shares(log_carry(curve, dates)))

    def timeline(time: Array) -> Timeline:
        is_new = jnp.diff(time, prepend=0.0) > 0  # neither today nor padding

        def on_dates(dates: Array, amounts: Array) -> Array:
            return jnp.where((time[:, None] == dates) & is_new[:, None], amounts, 0.0).sum(-1)

        return Timeline(
            time,
            business_time(time),
            log_carry(curve, time),
            curve.discount(time),
            escrow(curve, time, maturity),
            jnp.isin(time, observed) & is_new if len(observed) else None,
            None if curve.dividends is None else on_dates(*curve.dividends.T),
            None if events is None else on_dates(event_times, events.moves**2) * (time < maturity),
        )

    return [timeline(mesh.time_steps(dates, effort, steps, slots, LEAST_STEPS, split)) for split in (1, 2)]
