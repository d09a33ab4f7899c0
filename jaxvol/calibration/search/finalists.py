"""From a search's findings to the best optimum of the true loss.

The best few findings converge on a finer summary. Each one that may be the best then goes through the last stage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.local import Candidate, refine
from jaxvol.calibration.objective.exact import slopes_method
from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.box import ANYWHERE
from jaxvol.calibration.parameters.earlier import added_terms
from jaxvol.calibration.parameters.space import Space
from jaxvol.calibration.search.effort import Effort, effort_for
from jaxvol.calibration.search.rounds import Findings
from jaxvol.calibration.search.starts import added_noises
from jaxvol.calibration.search.steps import Descent
from jaxvol.optimize.multistart import SAME_COST, leaders
from jaxvol.runtime.shapes import taken

_BATCHES = 3
_SAME_BASIN = 0.05  # mean distance, as a share of the likely ranges
_KEPT_SHARES = (0.85, 0.7, 0.5)  # of the terms that let a formula rebound
_REACHES = (0.2, 0.1, 0.0, -0.1)  # how far the coordinates may go beyond their likely range


class Outcome(NamedTuple):
    """`reached` counts the independent starts that found `best`, and is 0 with no search.

    `refused` counts the optima that seemed better, but had no price. `history` is the swarm's.
    """

    best: Candidate | None
    reached: int = 0
    refused: int = 0
    history: np.ndarray = np.empty(0)

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else np.inf


def best_finalist(objective: Objective, space: Space, findings: Findings) -> Outcome:
    """Finalists are taken a few at a time, for as long as one from another basin might still be the best."""
    effort, found = effort_for(objective, space), findings.solutions
    descend, is_own = (
        Descent(objective, space, effort.fine),
        slice(len(space.box.lower) - space.family.calendar.slots),
    )
    costs, ranked = found.at.cost, leaders(found.at.cost, len(found.damping))
    outcome, refused = Outcome(None), []
    # What a finalist may yet gain on the finer summary, and by how much that summary can be wrong
    hoped, doubt = 0.0, 0.0
    is_cheap = slopes_method(space.family.example()) == "log_lewis"  # to try on a doubt
    for _ in range(_BATCHES):
        if not ranked or costs[ranked[0]] - hoped - doubt > 0.99 * outcome.cost - objective.negligible:
            break
        # Skip finalists whose cost is over 1.3 times the best.
        batch = np.array([i for i in ranked[: effort.finalists] if costs[i] <= 1.3 * costs[ranked[0]]])
        finals = taken(found, batch)
        if not (
            findings.is_final and finals.converged.all() and len(objective.stiffnesses(space.family)) == 1
        ):
            finals = descend.converge(finals.position, effort)
        tried = np.concatenate([found.position[batch], finals.position])[:, is_own]
        ranked = [i for i in ranked if abs(found.position[i, is_own] - tried).mean(1).min() > _SAME_BASIN]
        hoped = max(0.0, costs[batch[0]] - finals.at.cost.min())

        objective.progress("Refining at full accuracy")
        # An optimum that has no price goes to the back of the queue, since a later one may beat what it can reach.
        queue = [(index, False) for index in leaders(finals.at.cost, len(batch), same=1.01)]
        for index, was_refused in queue:
            point, estimate = finals.position[index], finals.at.cost[index]
            if estimate - doubt >= outcome.cost - objective.negligible:
                continue
            if was_refused:
                candidate = _nearest_with_a_price(descend, effort, point, outcome.cost)
            elif np.isinf((candidate := refine(objective, space, point, effort.final, estimate)).cost):
                refused.append(estimate)
                queue.append((index, True))
            elif is_cheap:
                doubt = max(doubt, 2 * abs(candidate.cost - estimate))
            if candidate and candidate.cost < outcome.cost:
                alike = batch[finals.at.cost <= SAME_COST * estimate]
                outcome = Outcome(candidate, findings.reached(costs[alike], 1e-4 * objective.variance**0.5))
    return outcome._replace(
        refused=sum(cost < 0.99 * outcome.cost for cost in refused), history=findings.history
    )


def optimum_near(objective: Objective, space: Space, values: np.ndarray) -> Candidate | None:
    """The optimum nearest to these parameters, with no search."""
    effort = effort_for(objective, space)._replace(tolerance=1e-6)
    descend = Descent(objective, space, effort.fine)
    final = taken(descend.converge(space.box.encode(values)[None], effort), 0)
    candidate = refine(objective, space, final.position, effort.final, final.at.cost)
    return (
        candidate
        if np.isfinite(candidate.cost)
        else _nearest_with_a_price(descend, effort, final.position, np.inf)
    )


def _nearest_with_a_price(
    descend: Descent, effort: Effort, point: np.ndarray, to_beat: float
) -> Candidate | None:
    """An optimum without a trustworthy price has extreme parameters, so draw them in until it has one."""
    objective, space = descend.objective, descend.space
    for narrower in _narrower(descend, point) if objective.options.refine != "none" else ():
        low, high = narrower.within
        if narrower.within is not descend.within and ((low <= point) & (point <= high)).all():
            continue
        final = taken(narrower.converge(point[None], effort), 0)
        if not final.at.cost < to_beat:
            break
        point = final.position
        # Creeping on to the edge of what has a price gains too little to be worth a numerical transform's time.
        within = narrower.within if space.family.is_costly() else ANYWHERE
        candidate = refine(narrower.objective, space, point, effort.final, final.at.cost, within=within)
        if np.isfinite(candidate.cost):
            return candidate
    return None


def _narrower(descend: Descent, point: np.ndarray) -> Iterator[Descent]:
    """Ever tighter limits: on a rebounding formula's wings, on its added noises, on its drifts too, then on all."""
    box, is_added = descend.space.box, added_terms(descend.space.family)
    low, high = box.lower, box.upper
    if descend.space.family.example().can_rebound:
        yield (descend := descend._replace(objective=descend.objective.with_wings_held_up()))
    values, groups = box.decode(point), (added_noises(descend.space), is_added)
    for is_shrunk in groups if is_added.any() else ():
        is_capped = box.owner @ is_shrunk > 0
        for share in _KEPT_SHARES:
            most = np.where(is_shrunk, share * abs(values), values)
            low = np.where(is_capped, box.encode(np.where(is_shrunk, -most, values)), -np.inf)
            high = np.where(is_capped, box.encode(most), np.inf)
            yield descend._replace(within=(low, high))
    for reach in _REACHES:
        yield descend._replace(within=(np.clip(low, -reach, 1 + reach), np.clip(high, -reach, 1 + reach)))
