"""The global search: one swarm of a model's parameters, on a coarse summary of the chain.

In each generation the particles take a few gradient steps, as one batch. The optimiser then moves them on from
where they ended, toward the best points found so far. Two small groups are excepted from that move. The best
particles that are still going downhill stay where they are, since a narrow valley takes many steps. And those that
have nothing more to find are drawn again, so that the swarm does not collapse onto one optimum.

With `refine="none"` there are no gradient steps and no exceptions, which is the plain swarm of the papers.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.family import added_terms
from jaxvol.calibration.search.effort import Effort
from jaxvol.calibration.search.steps import descent_job, evaluation_job
from jaxvol.numerics.optimize.least_squares import FIRST_DAMPING
from jaxvol.numerics.optimize.swarm import MOVES, SAME_COST, Population, crossed, latin_hypercube, leaders
from jaxvol.runtime.jobs import Job
from jaxvol.runtime.shapes import joined, taken
from jaxvol.runtime.side_by_side import run

TOLERANCE = 1e-5  # a particle has converged if a step promises less than this share of its cost
#: Shares of the swarm: the most that stay, those that are crossed with a good optimum, and those drawn afresh.
_STAYING, _CROSSED, _FRESH = 0.25, 0.15, 0.1
_FRESH_IF_EXPLORING = 0.4
_PARENTS = 4  # the best optima, with which particles are crossed
_SAME_ERROR = 0.005  # RMSEs within this share of each other count as one optimum

#: The kinds of draw. NEAR and CLOSE vary the simpler model's fit: NEAR draws the `added_terms` anew, and CLOSE
#: keeps them.
RANDOM, NEAR, CLOSE = range(3)
_SPREAD = {NEAR: 0.1, CLOSE: 0.03}  # as a share of the likely ranges
_BEYOND = 0.25  # how far outside them an exploring search draws, since rare optima are often extreme
_ADDED_DRIFT, _ADDED_NOISE = (
    0.7,
    0.4,
)  # they start within this share of their likely ranges, since larger values have no price


class SimplerFit(NamedTuple):
    """A simpler model's fit as this model's parameters. It decides those that `is_inherited` marks."""

    values: np.ndarray
    is_inherited: np.ndarray


class Ends(NamedTuple):
    """Where particles were at the end of a generation, with a row for each. `particle` is its place in the swarm."""

    position: np.ndarray
    cost: np.ndarray
    converged: np.ndarray
    particle: np.ndarray


class Search(NamedTuple):
    """What one swarm found: the `ends` of its descents, and its least cost after each generation."""

    objective: Objective
    ends: Ends
    history: np.ndarray

    def agreeing(self, costs: np.ndarray) -> int:
        """How many different particles reached one of these costs."""
        errors, margin = np.sqrt(costs), 1e-4 * self.objective.target.variance**0.5
        is_near = (abs(np.sqrt(self.ends.cost)[:, None] - errors) <= _SAME_ERROR * errors + margin).any(1)
        return max(1, len(set(self.ends.particle[is_near])))


def search(
    objective: Objective, effort: Effort, known: Sequence[np.ndarray], simpler: SimplerFit | None
) -> Search:
    """The `known` parameters are among the first particles, and others are drawn near the `simpler` fit."""
    objective.target.request.announce(f"Searching for {objective.family.name}")
    swarm, history = _Swarm(objective, effort, known, simpler), []
    for generation, descents in enumerate(effort.descents()):
        if generation:
            swarm.move(elapsed=(generation - 1) / (effort.generations - 1))
        swarm.evaluate(descents)
        history.append(swarm.population.best_cost.min())
    return Search(objective, swarm.all_ends(), np.array(history))


class _Swarm:
    """A population, the state of its particles' descents, and the ends of the earlier ones."""

    def __init__(
        self, objective: Objective, effort: Effort, known: Sequence[np.ndarray], simpler: SimplerFit | None
    ) -> None:
        self._objective = replace(objective, within=(-effort.reach, 1 + effort.reach))
        self._effort, self._simpler, self._rng = (
            effort,
            simpler,
            np.random.default_rng(objective.options.seed),
        )
        box, space, size = objective.box, objective.space, effort.particles
        self._limits = box.limits(self._objective.within)
        self._orders = np.array([box.coordinate_order(order) for order in space.orders()])
        # A clock adds a dimension for each expiry. Gradient steps find those speeds easily, so moves leave them.
        self._is_left = (
            space.moving(["speeds"]) & ("clock" in space.family.calendar.parts) & bool(effort.starts)
        )

        self._kinds = _kinds(objective, simpler, effort.explores)
        self._fresh_share = _FRESH_IF_EXPLORING if effort.explores else _FRESH

        points = _drawn(self._rng, objective, np.resize(self._kinds, size), simpler, effort.explores)
        for place, values in zip(reversed(range(size)), known, strict=False):
            points[place] = box.encode(values)
        self.population = Population.at(np.clip(points, *self._limits))
        self._damping = np.full(size, FIRST_DAMPING)
        self._last = self._earlier = Ends(points[:0], np.empty(0), np.empty(0, bool), np.empty(0, int))

    def evaluate(self, descents: int) -> None:
        """Let the best `descents` particles take their gradient steps, and record every particle's cost."""
        objective, effort, position = self._objective, self._effort, self.population.position.copy()
        cost, chosen = np.full(len(position), np.inf), np.arange(len(position))
        if descents < len(position):
            cost = self._run(evaluation_job(objective, position, effort.coarse)).astype(float)
            chosen = np.argsort(cost, kind="stable")[:descents]
        self._last = taken(self._last, slice(0))
        if descents:
            job = descent_job(
                objective,
                position[chosen],
                effort.coarse,
                effort.steps,
                TOLERANCE,
                damping=self._damping[chosen],
            )
            found = self._run(job)
            position[chosen], cost[chosen] = objective.box.inside(found.position), found.at.cost
            self._damping[chosen] = found.damping
            self._last = Ends(position[chosen], cost[chosen], found.converged, chosen)
        self.population = self.population.judged(position, cost)

    def move(self, elapsed: float) -> None:
        """Move to the next generation's starting points."""
        here = self._facing_the_leader()
        moved = MOVES[self._objective.options.optimizer](here, elapsed, self._rng)
        position, best_cost = np.where(self._is_left, here.position, moved.position), moved.best_cost.copy()

        staying, spent = self._staying_and_spent()
        position[staying] = here.position[staying]
        if len(spent):
            position[spent] = self._drawn_again(len(spent))
            # Forget their best points, which would otherwise pull them straight back.
            best_cost[spent[spent != best_cost.argmin()]] = np.inf
        self.population = moved._replace(position=position, best_cost=best_cost).inside(*self._limits)

        has_ended = ~np.isin(self._last.particle, staying)
        self._earlier = joined(self._earlier, taken(self._last, has_ended))
        self._damping[np.setdiff1d(np.arange(len(position)), staying)] = FIRST_DAMPING

    def all_ends(self) -> Ends:
        """The end of every descent, and the swarm's best point if it is none of them."""
        ends, best = joined(self._earlier, self._last), np.array([self.population.best_cost.argmin()])
        leader = Ends(
            self.population.best_position[best], self.population.best_cost[best], np.array([False]), best
        )
        return ends if (ends.cost <= leader.cost).any() else joined(ends, leader)

    def _run(self, job: Job) -> Any:
        return run(job._replace(is_x64=self._objective.options.search_dtype == "float64"))[0]

    def _facing_the_leader(self) -> Population:
        """The population, with each particle's interchangeable factors in the order that is nearest the leader's.

        Otherwise the pull toward the leader would blend a fast factor with a slow one.
        """
        swarm = self.population
        if len(self._orders) == 1 or not self._effort.starts:
            return swarm

        def nearest(points: np.ndarray) -> np.ndarray:
            return self._orders[abs(points[:, self._orders] - swarm.leader).sum(2).argmin(1)]

        now, best = nearest(swarm.position), nearest(swarm.best_position)
        return swarm._replace(
            position=np.take_along_axis(swarm.position, now, 1),
            velocity=np.take_along_axis(swarm.velocity, now, 1),
            best_position=np.take_along_axis(swarm.best_position, best, 1),
        )

    def _staying_and_spent(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the particles that have just descended, those that should go on, and those to draw again.

        Particles that have no price or have reached a known optimum are the first to be drawn again, and then
        the worst of the rest.
        """
        last, found = self._last, joined(self._earlier, self._last)
        optima, cost = found.cost[found.converged], last.cost[:, None]
        is_done = np.isinf(last.cost) | ((optima <= cost) & (cost < SAME_COST * optima)).any(1)
        staying = leaders(np.where(is_done | last.converged, np.inf, last.cost), round(_STAYING * len(cost)))
        worst_first = np.lexsort((-last.cost, ~is_done))
        spent = worst_first[~np.isin(worst_first, staying)][: int((_CROSSED + self._fresh_share) * len(cost))]
        return last.particle[staying], last.particle[spent]

    def _drawn_again(self, count: int) -> np.ndarray:
        """New points. Some take most of their coordinates from one of the best optima so far."""
        found, rng = joined(self._earlier, self._last), self._rng
        parents = leaders(found.cost, _PARENTS, same=1.02)
        crosses = round(count * _CROSSED / (_CROSSED + self._fresh_share)) if parents else 0
        kinds = np.r_[[RANDOM] * crosses, rng.choice(self._kinds, count - crosses)]
        points = _drawn(rng, self._objective, kinds, self._simpler, self._effort.explores)
        if crosses:
            points[:crosses] = crossed(rng, found.position[np.resize(parents, crosses)], points[:crosses])
        return points


def _kinds(objective: Objective, simpler: SimplerFit | None, explores: bool) -> tuple[int, ...]:
    """The kinds of draw, to take in turn."""
    if explores:
        return RANDOM, RANDOM, CLOSE, RANDOM, RANDOM, NEAR
    inherits_added_terms = (
        simpler is not None and (added_terms(objective.family) & simpler.is_inherited).any()
    )
    return (RANDOM, CLOSE, NEAR) if inherits_added_terms else (RANDOM, NEAR, RANDOM)


def _drawn(
    rng: np.random.Generator,
    objective: Objective,
    kinds: np.ndarray,
    simpler: SimplerFit | None,
    explores: bool,
) -> np.ndarray:
    """A point for each of these kinds of draw."""
    box, added = objective.box, added_terms(objective.family)
    points = latin_hypercube(rng, len(kinds), len(box.lower))
    if explores:
        points = (1 + 2 * _BEYOND) * points - _BEYOND
    is_added, is_signed = (box.owner @ mask > 0 for mask in (added, box.low < 0))
    if is_added.any():
        zero, most = box.encode(np.zeros(len(added))), np.where(is_signed, _ADDED_DRIFT, _ADDED_NOISE)
        size = (1.0 if explores else most) * rng.uniform(0.2, 1, (len(kinds), 1))
        points = np.where(is_added, zero + size * (points - zero), points)
    if simpler is None:
        return box.inside(points)

    spread = np.where(kinds == CLOSE, _SPREAD[CLOSE], _SPREAD[NEAR])[:, None]
    near = box.encode(simpler.values) + spread * rng.standard_normal(points.shape)
    is_kept = (kinds == CLOSE)[:, None] | ((kinds == NEAR)[:, None] & ~is_added)
    points = box.inside(np.where(is_kept & (box.owner @ simpler.is_inherited > 0), near, points))
    return (
        _with_speeds(objective, kinds, simpler, points)
        if "clock" in objective.family.calendar.parts
        else points
    )


def _with_speeds(
    objective: Objective, kinds: np.ndarray, simpler: SimplerFit, points: np.ndarray
) -> np.ndarray:
    """A clock's speeds are never random. They are the simpler fit's, or else follow the chain's forward variances."""
    space, layout = objective.space, objective.target.layout
    speeds, lengths, guess = (
        space.family.elements("speeds"),
        space.family.calendar.lengths,
        simpler.values.copy(),
    )
    variances = np.maximum(np.diff(layout.variances, prepend=0.0) / lengths, layout.scales.variance[0] / 5)
    guess[speeds] = variances / variances[lengths.argmax()]
    is_kept = (kinds == CLOSE) | ((kinds == NEAR) & simpler.is_inherited[speeds].any())
    chosen = np.where(is_kept[:, None], space.box.encode(simpler.values), space.box.encode(guess))
    return np.where(space.moving(["speeds"]), chosen, points)
