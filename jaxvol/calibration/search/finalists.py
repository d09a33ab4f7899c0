"""From the many places where a search ended to the best optimum of the true loss.

The best few are the finalists. They converge on a finer summary, and each that may still be the best then
goes through the last stage. If an optimum has no trustworthy price there, its limits are tightened until it
has one.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.box import ANYWHERE
from jaxvol.calibration.parameters.family import added_terms
from jaxvol.calibration.refine import Candidate, refine
from jaxvol.calibration.search.effort import Effort, effort_for
from jaxvol.calibration.search.steps import converge
from jaxvol.calibration.search.swarm import Ends, Search
from jaxvol.numerics.optimize.swarm import SAME_COST, leaders
from jaxvol.runtime.shapes import taken

_BATCHES = 3
_SAME_BASIN = 0.05  # mean distance, as a share of the likely ranges
_KEPT_SHARES = (0.85, 0.7, 0.5)  # of the `added_terms`
_REACHES = (0.2, 0.1, 0.0, -0.1)  # how far the coordinates may go beyond their likely range


class Outcome(NamedTuple):
    """A fit's best optimum, which is None if none has a price, and what the report says of the search."""

    best: Candidate | None
    agreeing_starts: int = 0  # the particles that reached it, or 0 with no search
    refused: int = 0  # the optima that seemed better, but had no price
    history: np.ndarray = np.empty(0)  # the swarm's
    without_prior: Candidate | None = None

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else np.inf


def best_finalist(search: Search) -> Outcome:
    """Finalists are taken a few at a time, for as long as one from another basin might still be the best."""
    objective, ends, effort = search.objective, search.ends, effort_for(search.objective)
    costs, negligible = ends.cost, objective.target.negligible
    waiting, outcome, refused = leaders(costs, len(costs)), Outcome(None), []
    # What the last batch gained on the finer summary, and by how much that summary's costs may be wrong
    likely_gain, summary_error = 0.0, 0.0
    for _ in range(_BATCHES):
        if not waiting or costs[waiting[0]] - likely_gain - summary_error > 0.99 * outcome.cost - negligible:
            break
        batch = _next_batch(objective, ends, waiting, effort.finalists)
        finals = converge(objective, ends.position[batch], effort)
        tried = np.concatenate([ends.position[batch], finals.position])
        waiting = [i for i in waiting if _is_in_another_basin(objective, ends.position[i], tried)]
        likely_gain = max(0.0, costs[batch[0]] - finals.at.cost.min())

        objective.target.request.announce("Refining at full accuracy")
        # An optimum that has no price goes to the back of the queue. Tightening its limits makes it worse, so
        # a later optimum may make that work unnecessary.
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
                outcome = Outcome(candidate, search.agreeing(costs[alike]))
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


def _next_batch(objective: Objective, ends: Ends, waiting: list[int], count: int) -> np.ndarray:
    """The best that are waiting, each from its own basin. One that costs 30% more than the first has no chance."""
    batch = waiting[:1]
    for index in waiting[1:]:
        if len(batch) == count or ends.cost[index] > 1.3 * ends.cost[batch[0]]:
            break
        if _is_in_another_basin(objective, ends.position[index], ends.position[batch]):
            batch.append(index)
    return np.array(batch)


def _is_in_another_basin(objective: Objective, point: np.ndarray, tried: np.ndarray) -> bool:
    """Whether `point` is far from all those `tried`.

    Only the model's own coordinates count, since a clock's many speeds would swamp their differences.
    """
    own = len(point) - objective.family.calendar.slots
    return abs(point[:own] - tried[:, :own]).mean(1).min() > _SAME_BASIN


def nearest_with_a_price(
    objective: Objective, effort: Effort, point: np.ndarray, to_beat: float = np.inf
) -> Candidate | None:
    """The optimum under the mildest limits that give every quote a price, unless its cost passes `to_beat`."""
    for narrower in _ever_narrower(objective, point) if objective.options.refine != "none" else ():
        low, high = narrower.within
        if narrower.within is not ANYWHERE and ((low <= point) & (point <= high)).all():
            continue  # these limits would change nothing
        final = taken(converge(narrower, point[None], effort), 0)
        if not final.at.cost < to_beat:
            break
        point = final.position
        # The last stage may creep on to the edge of what has a price, unless its prices are too slow for that.
        last = narrower if objective.family.is_costly() else replace(narrower, within=ANYWHERE)
        if np.isfinite((candidate := refine(last, point, effort.final, final.at.cost)).cost):
            return candidate
    return None


def _ever_narrower(objective: Objective, point: np.ndarray) -> Iterator[Objective]:
    """The objective under ever tighter limits.

    They apply first to a diverging formula's wings, then to its added noises, then to its drifts too, and
    last to every parameter.
    """
    box, is_added = objective.box, added_terms(objective.family)
    low, high, values = box.lower, box.upper, box.decode(point)
    if objective.family.example().can_rebound:
        yield (objective := replace(objective, holds_wings_up=True))
    for is_shrunk in (is_added & (box.low >= 0), is_added) if is_added.any() else ():
        is_capped = box.owner @ is_shrunk > 0
        for share in _KEPT_SHARES:
            most = np.where(is_shrunk, share * abs(values), values)
            low = np.where(is_capped, box.encode(np.where(is_shrunk, -most, values)), -np.inf)
            high = np.where(is_capped, box.encode(most), np.inf)
            yield replace(objective, within=(low, high))
    for reach in _REACHES:
        yield replace(objective, within=(np.clip(low, -reach, 1 + reach), np.clip(high, -reach, 1 + reach)))
