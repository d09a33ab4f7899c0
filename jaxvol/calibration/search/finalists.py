"""From a search's many ends to the best optimum of the true loss.

The best few ends are the finalists. They converge on a finer summary, and each that may still be the best then
goes through the last stage.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.refine import Candidate, refine
from jaxvol.calibration.search.effort import effort_for
from jaxvol.calibration.search.rounds import Search
from jaxvol.calibration.search.steps import converge
from jaxvol.calibration.search.unpriced import nearest_with_a_price
from jaxvol.numerics.optimize.multistart import SAME_COST, leaders
from jaxvol.runtime.shapes import taken

_BATCHES = 3
_SAME_BASIN = 0.05  # mean distance, as a share of the likely ranges


class Outcome(NamedTuple):
    """A fit's best optimum, which is None if none has a price, and what the report says of the search."""

    best: Candidate | None
    agreeing_starts: int = 0  # the independent starts that found it, or 0 with no search
    refused: int = 0  # the optima that seemed better, but had no price
    history: np.ndarray = np.empty(0)  # the swarm's
    without_prior: Candidate | None = None

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else np.inf


def best_finalist(search: Search) -> Outcome:
    """Finalists are taken a few at a time, for as long as one from another basin might still be the best."""
    objective, ends, effort = search.objective, search.ends, effort_for(search.objective)
    costs, negligible = ends.at.cost, objective.target.negligible
    waiting, outcome, refused = leaders(costs, len(costs)), Outcome(None), []
    # What the last batch gained on the finer summary, and by how much that summary's costs may be wrong
    likely_gain, summary_error = 0.0, 0.0
    for _ in range(_BATCHES):
        if not waiting or costs[waiting[0]] - likely_gain - summary_error > 0.99 * outcome.cost - negligible:
            break
        # Skip finalists whose cost is over 1.3 times the best.
        batch = np.array([i for i in waiting[: effort.finalists] if costs[i] <= 1.3 * costs[waiting[0]]])
        finals = taken(ends, batch)
        if not (search.is_final and finals.converged.all() and len(objective.stiffnesses) == 1):
            finals = converge(objective, finals.position, effort)
        tried = np.concatenate([ends.position[batch], finals.position])
        waiting = [i for i in waiting if _is_in_another_basin(objective, ends.position[i], tried)]
        likely_gain = max(0.0, costs[batch[0]] - finals.at.cost.min())

        objective.target.request.announce("Refining at full accuracy")
        # An optimum that has no price goes to the back of the queue, since a later one may beat what it can reach.
        queue = [(index, False) for index in leaders(finals.at.cost, len(batch), same=1.01)]
        for index, was_refused in queue:
            point, estimate = finals.position[index], finals.at.cost[index]
            if estimate - summary_error >= outcome.cost - negligible:
                continue
            if was_refused:
                candidate = nearest_with_a_price(objective, effort, point, outcome.cost)
            elif np.isinf((candidate := refine(objective, point, effort.final, estimate)).cost):
                refused.append(estimate)
                queue.append((index, True))
            elif not objective.family.is_slow():  # else more tries cost too much
                summary_error = max(summary_error, 2 * abs(candidate.cost - estimate))
            if candidate and candidate.cost < outcome.cost:
                alike = batch[finals.at.cost <= SAME_COST * estimate]
                outcome = Outcome(candidate, search.agreeing_starts(costs[alike]))
    return outcome._replace(
        refused=sum(cost < 0.99 * outcome.cost for cost in refused), history=search.history
    )


def optimum_near(objective: Objective, values: np.ndarray) -> Candidate | None:
    """The optimum nearest to these parameters, with no search."""
    effort = effort_for(objective)._replace(tolerance=1e-6)
    final = taken(converge(objective, objective.box.encode(values)[None], effort), 0)
    candidate = refine(objective, final.position, effort.final, final.at.cost)
    return (
        candidate if np.isfinite(candidate.cost) else nearest_with_a_price(objective, effort, final.position)
    )


def _is_in_another_basin(objective: Objective, point: np.ndarray, tried: np.ndarray) -> bool:
    """Judged by the model's own coordinates, since a clock's many speeds would drown their differences."""
    own = len(point) - objective.family.calendar.slots
    return abs(point[:own] - tried[:, :own]).mean(1).min() > _SAME_BASIN
