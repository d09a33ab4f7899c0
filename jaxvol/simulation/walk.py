"""Paths of the price from date to date, shown to a contract as they go so that none need be stored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.base import Model
from jaxvol.pricing.arguments import namespace
from jaxvol.pricing.curve import Curve
from jaxvol.simulation import price_paths
from jaxvol.simulation.price_paths import Move, State


class Periods(NamedTuple):
    """The spans between dates, an element for each. `horizon` is the time from a period's start over which the
    variance still matters to the contract, and the growths are ln(forward / spot)."""

    start: Any
    end: Any
    steps: Any
    horizon: Any
    growth_at_start: Any
    growth_at_end: Any

    @classmethod
    def up_to(cls, dates: Any, steps: Any, curve: Curve) -> "Periods":
        """From today through each date, with `steps` shared out by length and rounded up."""
        xp = namespace(dates, steps)
        start = xp.concatenate([xp.zeros(1, dates.dtype), dates[:-1]])
        share = (dates - start) / xp.where(dates[-1] > 0, dates[-1], 1.0)
        counts = xp.where(share > 0, xp.ceil(share * steps * (1 - 1e-5)), 0).astype(np.int32)
        return cls(start, dates, counts, dates[-1] - start, curve.log_growth(start), curve.log_growth(dates))

    def are_valid(self, model: Model) -> Array:
        """Traced code cannot raise, so it takes no steps and gives NaN."""
        return (
            model.is_valid() & ((self.end >= self.start) & jnp.isfinite(self.end + self.growth_at_end)).all()
        )


class Position(NamedTuple):
    """The paths at one time. `log_spot` is ln(price / today's spot)."""

    log_spot: Array
    state: State


def walk(
    model: Model,
    periods: Periods,
    key: Array,
    shape: tuple[int, int],
    on_period: Callable[[Any, Array, Position, Position, Move], tuple[Any, Any]],
    book: Any = None,
    on_step: Callable[[Any, Array, Array, Move], Any] | None = None,
    tally: Any = None,
) -> tuple[Position, Any, Any, Any]:
    """The last position, the last `book` and `tally`, and what each period recorded.

    After each step, `on_step(tally, log_spot before, log_spot after, move)` gives the new tally. After each
    period, `on_period((book, tally before), index, before, after, move)` gives the new book and a record.
    """
    dynamics = model.dynamics()
    start_key, step_key = jax.random.split(key)
    counts = jnp.where(periods.are_valid(model), periods.steps, 0)

    def advance(carry: tuple[Position, Any, Any, Array], index: Array) -> tuple[Any, Any]:
        before, book, tally, taken = carry
        period = jax.tree.map(lambda x: x[index], periods)
        dt = (period.end - period.start) / period.steps
        drift = (period.growth_at_end - period.growth_at_start) / period.steps

        def step(count: Array, carry: tuple[Position, Move, Any]) -> tuple[Position, Move, Any]:
            position, total, tally = carry
            draw, horizon = jax.random.fold_in(step_key, taken + count), period.horizon - (count + 0.5) * dt
            time = period.start + count * dt
            state, move = price_paths.step(
                dynamics, position.state, draw, time, dt, jnp.maximum(horizon, 0.0)
            )
            log_spot = position.log_spot + move.log_return + drift
            tally = on_step(tally, position.log_spot, log_spot, move) if on_step else tally
            return Position(log_spot, state), total.then(move), tally

        after, move, new_tally = lax.fori_loop(
            0, counts[index], step, (before, Move.none(before.state), tally)
        )
        book, record = on_period((book, tally), index, before, after, move)
        return (after, book, new_tally, taken + counts[index]), record

    first = Position(jnp.zeros(shape), price_paths.start(dynamics, start_key, shape))
    (last, book, tally, _), records = lax.scan(
        advance, (first, book, tally, jnp.int32(0)), jnp.arange(len(counts))
    )
    return last, book, tally, records
