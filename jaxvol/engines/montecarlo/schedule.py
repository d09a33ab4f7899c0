"""The dates at which a simulation stops, and what a contract must supply to be simulated in a way of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxvol.engines.job import Estimate, Job
from jaxvol.engines.montecarlo.settings import checked_paths, checked_seed, step_count
from jaxvol.engines.montecarlo.walk import steps_by_period
from jaxvol.inputs.arguments import is_traced, namespace

PATHS = 100_000


class Stepping(NamedTuple):
    """How a contract's life is cut up, unless the caller gives `steps` or `paths`."""

    dates: Array
    steps_per_year: int = 100
    least_steps: int = 64
    #: The control variates are hedges, and are rebalanced on at least so many dates.
    least_dates: int = 32
    #: Further times at which to stop, such as those of dividends.
    stops: Sequence[Array] = ()
    paths: int = PATHS


class Schedule(NamedTuple):
    """For each period of a simulation: its last date, its time steps, and whether that is one of the contract's."""

    dates: Array
    steps: Array
    is_own: Array


class Draws(NamedTuple):
    """The count of antithetic pairs of paths, and their seed."""

    pairs: Array
    seed: Array


class Method(NamedTuple):
    """One way to simulate. A contract's method `simulation` may give one with less noise than its `payoff` has.

    `run` returns the payoff's standard deviation as the `bias`, which the engine scales.
    """

    stepping: Callable[[Job], Stepping]
    run: Callable[[Job, Schedule, Draws], Estimate]
    #: Of one contract on one date, in the time of one variance factor's step.
    contract_cost: float = 0.5
    #: The allowance for the time steps' bias is this many of the payoff's standard deviations, over the steps. It is
    #: measured against formulas and fine grids, and is no bound.
    bias: float = 0.1


def schedule_for(job: Job, stepping: Stepping, stops: Sequence[Array] = ()) -> Schedule:
    steps = job.settings.steps
    count = step_count(job.model, stepping.dates[-1], steps, stepping.steps_per_year, stepping.least_steps)
    dates, is_own = _subdivided(stepping.dates, min(stepping.least_dates, int(steps or stepping.least_dates)))
    if stops := [*stepping.stops, *stops]:
        dates, order = merged(dates, stops)
        is_own = namespace(order).pad(is_own, (0, len(order) - len(is_own)))[order]
    return Schedule(dates, steps_by_period(dates, count), is_own)  # type: ignore[arg-type]


def draws_for(job: Job, stepping: Stepping) -> Draws:
    paths, seed = job.settings.paths, job.settings.seed
    pairs = (checked_paths(stepping.paths if paths is None else paths) + 1) // 2
    return Draws(np.int32(pairs), checked_seed(0 if seed is None else seed))  # type: ignore[arg-type]


def _subdivided(dates: Array, least: int) -> tuple[Array, np.ndarray]:
    """At least so many dates, with each period cut into equal parts, and which of them are the given ones."""
    xp, parts = namespace(dates), -(-least // len(dates))
    lengths = xp.diff(dates, prepend=xp.zeros(1, dates.dtype))
    before = np.arange(parts - 1, -1, -1).astype(dates.dtype) / parts
    return (dates[:, None] - lengths[:, None] * before).ravel(), np.tile(before == 0, len(dates))


def merged(dates: Array, others: Sequence[Array]) -> tuple[Array, Array]:
    """The dates and the `others` in order, with any that are later than the last date moved onto it. Also returns
    where each came from, as an index into all of them laid end to end."""
    xp = namespace(dates, others)
    added = (xp.clip(lax.stop_gradient(x) if is_traced(x) else x, 0, dates[-1]) for x in others)
    times = xp.concatenate([dates, *added])
    order = xp.argsort(times, stable=True)
    return times[order], order
