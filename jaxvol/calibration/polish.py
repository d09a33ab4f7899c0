"""From a search's findings to the optimum of the true loss, at full accuracy.

The finalists converge on a fine summary of the chain. The best is then priced exactly on every quote. Where
the summary's residuals differ from the exact ones by enough to matter, the difference is subtracted and the
refinement repeated. So the coarse transform, the grid and the summary only ever supply the Jacobian.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.fitter import PENALTIES, Fitter, Target, taken
from jaxvol.calibration.measures import model_vols
from jaxvol.calibration.search import Findings
from jaxvol.calibration.space import Space
from jaxvol.optimize.least_squares import Solution
from jaxvol.optimize.multistart import SAME_COST, leaders
from jaxvol.runtime.jobs import Plan

_CORRECTIONS = 6
_RETREATS = (0.2, 0.1, 0.0, -0.1)  # how far the coordinates may go beyond their likely range
_ATTEMPTS = 3  # batches of finalists
_SAME_BASIN = 0.05  # mean distance, as a share of the likely ranges


class Candidate(NamedTuple):
    """Parameters with their full-accuracy time values and vols.

    `cost` is the `loss` plus the penalties on the parameters themselves, and is infinite if there is no price.
    `curvature` is JᵀJ in the box's coordinates.
    """

    space: Space
    values: np.ndarray
    time_value: np.ndarray
    vol: np.ndarray
    loss: float
    cost: float
    curvature: np.ndarray
    converged: bool


class Outcome(NamedTuple):
    """`reached` counts the independent starts that found `best`, and `refused` the better ones without a price."""

    best: Candidate | None
    reached: int = 0
    refused: int = 0

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else np.inf


def polish(fitter: Fitter, space: Space, findings: Findings) -> Plan[Outcome]:
    """Finalists are taken a few at a time, for as long as one from another basin might still be the best."""
    effort, found = fitter.effort(space), findings.solutions
    costs, ranked = found.at.cost, leaders(found.at.cost, len(found.damping))
    outcome, refused, offset = Outcome(None), [], 0.0
    for _ in range(_ATTEMPTS):
        if not ranked or costs[ranked[0]] + offset > 0.99 * outcome.cost:
            break
        # One that is far behind the leader cannot catch up.
        batch = np.array([i for i in ranked[: effort.finalists] if costs[i] <= 1.3 * costs[ranked[0]]])
        target, finals = yield from _converge(fitter, space, taken(found, batch))
        tried = np.concatenate([found.position[batch], finals.position])
        ranked = [i for i in ranked if abs(found.position[i] - tried).mean(1).min() > _SAME_BASIN]
        offset = min(0.0, finals.at.cost.min() - costs[batch[0]])  # a coarse summary's floor is too high

        fitter.progress("Repricing at full accuracy")
        for index in leaders(finals.at.cost, len(batch), same=1.01):
            if finals.at.cost[index] >= outcome.cost:
                break
            candidate = yield from _correct(fitter, space, target, taken(finals, [index]), outcome.cost)
            if np.isinf(candidate.cost):
                refused.append(finals.at.cost[index])
                candidate = yield from _retreat(fitter, space, target, taken(finals, [index]), outcome.cost)
            if candidate.cost < outcome.cost:
                alike = batch[finals.at.cost <= SAME_COST * finals.at.cost[index]]
                outcome = Outcome(candidate, findings.reached(costs[alike], 1e-4 * fitter.variance**0.5))
    return outcome._replace(refused=sum(cost < 0.99 * outcome.cost for cost in refused))


def as_given(fitter: Fitter, space: Space, values: np.ndarray) -> Plan[Candidate]:
    """These very parameters at full accuracy."""
    target = fitter.target(fitter.effort(space).fine)
    solutions = yield from fitter.refine(space, target, space.box.encode(values)[None], 1, 0.0)
    candidate, _ = yield from _repriced(fitter, space, values, taken(solutions, 0))
    return candidate._replace(converged=True)


def _converge(fitter: Fitter, space: Space, starts: Solution) -> Plan[tuple[Target, Solution]]:
    effort = fitter.effort(space)
    iterations = 1 if fitter.options.refine == "none" else effort.final
    is_constrained = fitter.has_feller(space) or space.family.model(space.box.low).can_rebound
    for penalty in PENALTIES if is_constrained else PENALTIES[:1]:
        target = fitter.target(effort.fine)._replace(penalty=penalty)
        starts = yield from fitter.refine(space, target, starts.position, iterations, effort.tolerance)
    return target, starts


def _correct(fitter: Fitter, space: Space, target: Target, one: Solution, to_beat: float) -> Plan[Candidate]:
    effort = fitter.effort(space)
    best: Candidate | None = None
    for remaining in reversed(range(1 if fitter.options.refine == "none" else _CORRECTIONS + 1)):
        solution = taken(one, 0)
        latest, residuals = yield from _repriced(fitter, space, space.box.decode(solution.position), solution)
        if best is not None and not latest.cost < best.cost:
            break
        best = latest
        if np.isinf(latest.cost) or not remaining:
            break
        exact = target.summary.project(residuals)
        shift = target.residuals(solution) - exact
        # Refining again can gain no more than the square of what the last refinement did not see.
        if np.sum((shift - target.shift) ** 2) < max(1e-5, 10 * effort.tolerance) * latest.cost + 1e-22:
            break
        target = target._replace(shift=shift, floor=max(latest.loss - np.sum(exact**2), 0.0))
        one = yield from fitter.refine(space, target, one.position, effort.final, effort.tolerance)
        if one.at.cost[0] >= min(to_beat, latest.cost * (1 - 10 * effort.tolerance)):
            break
    assert best is not None
    return best


def _retreat(fitter: Fitter, space: Space, target: Target, one: Solution, to_beat: float) -> Plan[Candidate]:
    """An optimum without a trustworthy price has extreme parameters, so draw them in until it has one."""
    candidate = Candidate(space, space.box.low, np.empty(0), np.empty(0), np.inf, np.inf, np.empty(0), False)
    effort = fitter.effort(space)
    for reach in _RETREATS:
        if np.maximum(-one.position, one.position - 1).max() <= reach or fitter.options.refine == "none":
            continue
        target = target._replace(reach=reach)
        one = yield from fitter.refine(space, target, one.position, effort.final, effort.tolerance)
        if not one.at.cost[0] < to_beat:
            break
        if np.isfinite((candidate := (yield from _correct(fitter, space, target, one, to_beat))).cost):
            break
    return candidate


def _repriced(
    fitter: Fitter, space: Space, values: np.ndarray, solution: Solution
) -> Plan[tuple[Candidate, np.ndarray]]:
    time_value = yield from fitter.repricer.time_values(space.family, values)
    vol, model = model_vols(fitter.layout, time_value), space.family.model(values)
    residuals = fitter.loss.residuals(fitter.layout, time_value, vol)
    loss = float(residuals @ residuals)
    sides = model.feller_sides() if fitter.has_feller(space) else None
    is_allowed = np.isfinite(loss) and (sides is None or bool(np.all(sides[0] >= sides[1])))
    cost = loss + fitter.penalty(model) if is_allowed else np.inf
    return Candidate(
        space, values, time_value, vol, loss, cost, solution.at.curvature, bool(solution.converged)
    ), residuals
