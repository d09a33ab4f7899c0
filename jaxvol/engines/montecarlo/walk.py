"""Simulate the price from date to date. A contract updates its payoff at each, so no path is stored."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.equations import Equations
from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.price_paths import Move, State
from jaxvol.engines.montecarlo.time_steps import TimeSteps
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.curve import Curve, log_carry, without_dividends

Book = TypeVar("Book")
Tally = TypeVar("Tally")
Record = TypeVar("Record")


class Periods(NamedTuple):
    """The intervals between a contract's dates. Each field has one element for each, and times are in years."""

    start: Array
    end: Array
    #: The number of time steps.
    steps: Array
    #: The time from the period's start for which the variance still matters to the contract.
    horizon: Array
    #: The integral from today of the rate less the yield. Cash dividends are not in it.
    growth_at_start: Array
    growth_at_end: Array
    #: The part of the period's growth that dividends in proportion to the price take off at its end.
    drop: Array | None = None

    @classmethod
    def of(cls, dates: Array, steps: Array, curve: Curve) -> "Periods":
        """From today through each date, with so many `steps` in each period."""
        start, drop = _starts(dates), None
        growth = log_carry(curve, start), log_carry(curve, dates)
        if curve.dividend_spot is not None:
            steady = without_dividends(curve)
            drop = log_carry(steady, dates) - log_carry(steady, start) - (growth[1] - growth[0])
        return cls(start, dates, steps, dates[-1] - start, *growth, drop)

    def are_valid(self, equations: Equations) -> Array:
        """Whether the model and the dates are valid. If not, traced code takes no steps and returns NaN."""
        return (
            equations.is_valid
            & ((self.end >= self.start) & jnp.isfinite(self.end + self.growth_at_end)).all()
        )


def steps_by_period(dates: Array, steps: Array) -> Array:
    """The `steps` divided among the periods up to each date, by their length and rounded up."""
    xp = namespace(dates, steps)
    share = (dates - _starts(dates)) / xp.where(dates[-1] > 0, dates[-1], 1.0)
    return xp.where(share > 0, xp.ceil(share * steps * (1 - 1e-5)), 0).astype(np.int32)


def _starts(dates: Array) -> Array:
    xp = namespace(dates)
    return xp.concatenate([xp.zeros(1, dates.dtype), dates[:-1]])


class Position(NamedTuple):
    """The paths at one time. `log_spot` is ln(price / today's spot)."""

    log_spot: Array
    state: State


def walk(
    equations: Equations,
    periods: Periods,
    key: Array,
    shape: tuple[int, int],
    on_period: Callable[[tuple[Book, Tally], Array, Position, Position, Move], tuple[Book, Record]],
    book: Book = None,  # type: ignore[assignment]
    on_step: Callable[[Tally, Array, Array, Array, Move], Tally] | None = None,
    tally: Tally = None,  # type: ignore[assignment]
) -> tuple[Position, Book, Tally, Record]:
    """Returns the final position, `book` and `tally`, and the periods' records, stacked.

    A contract keeps two running values, which may be any pytrees. Its `tally` is updated after each time step, by
    `on_step(tally, index, log_spot before, log_spot after, move)`. Its `book` is updated after each period, by
    `on_period((book, the period's first tally), index, before, after, move)`, which also returns a record.
    """
    dynamics = equations.dynamics()
    start_key, step_key = jax.random.split(key)
    counts = jnp.where(periods.are_valid(equations), periods.steps, 0)

    def advance(
        carry: tuple[Position, Book, Tally, Array], index: Array
    ) -> tuple[tuple[Position, Book, Tally, Array], Record]:
        before, book, tally, taken = carry
        period = jax.tree.map(lambda x: x[index], periods)
        steps = TimeSteps.of(dynamics, period.start, period.end, counts[index])
        drop = 0.0 if period.drop is None else period.drop
        drift = (period.growth_at_end + drop - period.growth_at_start) / (period.end - period.start)

        def step(count: Array, carry: tuple[Position, Move, Tally]) -> tuple[Position, Move, Tally]:
            position, total, tally = carry
            (time, dt), draw = steps.at(count), jax.random.fold_in(step_key, taken + count)
            horizon = jnp.maximum(period.horizon - (time + dt / 2 - period.start), 0.0)
            state, move = price_paths.step(dynamics, position.state, draw, time, dt, horizon)
            log_spot = position.log_spot + move.log_return + drift * dt
            tally = on_step(tally, index, position.log_spot, log_spot, move) if on_step else tally
            return Position(log_spot, state), total.then(move), tally

        after, move, new_tally = lax.fori_loop(
            0, steps.number, step, (before, Move.none(before.state), tally)
        )
        after = after._replace(log_spot=after.log_spot - drop)
        book, record = on_period((book, tally), index, before, after, move)
        return (after, book, new_tally, taken + steps.number), record

    first = Position(jnp.zeros(shape), price_paths.start(dynamics, start_key, shape))
    (last, book, tally, _), records = lax.scan(
        advance, (first, book, tally, jnp.int32(0)), jnp.arange(len(counts))
    )
    return last, book, tally, records
