"""The global search: rounds of many starts, which descend as one batch on a coarse summary of the chain.

The first round's starts are the swarm's best, random points, and variations of the fit of the model inside
this one. In later rounds some of them hop away from the best few optima so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.search.effort import Effort
from jaxvol.calibration.search.starts import HOP, SimplerFit, fresh_starts, round_kinds, with_large_noises
from jaxvol.calibration.search.steps import descend, run_swarms
from jaxvol.numerics.optimize.least_squares import Solution
from jaxvol.numerics.optimize.multistart import SAME_COST, hops, leaders, promoted
from jaxvol.runtime.shapes import joined, taken

TOLERANCE = 1e-5
_PARENTS = 4  # the optima from which starts hop
_GAIN = 1.01  # a round that lowers the least cost by less than this ratio has found nothing new
_SAME_OPTIMUM = 0.005  # of the RMSE


class Search(NamedTuple):
    """What one search found."""

    objective: Objective
    ends: Solution  # of each start
    parent_cost: np.ndarray  # of the optimum from which each start hopped, or infinity if it did not
    history: np.ndarray  # the swarm's least cost after each generation
    is_final: bool = False  # whether the starts already ran at the finalists' resolution and tolerance

    def agreeing_starts(self, costs: np.ndarray) -> int:
        """How many independent starts ended at one of these costs. A hop that only came back is not one."""
        errors, margin = np.sqrt(costs), 1e-4 * self.objective.target.variance**0.5

        def is_near(others: np.ndarray) -> np.ndarray:
            return (abs(np.sqrt(others)[:, None] - errors) <= _SAME_OPTIMUM * errors + margin).any(1)

        parents = self.parent_cost[is_near(self.ends.at.cost) & ~is_near(self.parent_cost)]
        return max(1, int(np.isinf(parents).sum()) + len(leaders(parents, len(parents))))


def search(
    objective: Objective, effort: Effort, known: Sequence[np.ndarray], simpler: SimplerFit | None, number: int
) -> Search:
    """`known` are parameters that descend beside the starts, and are never dropped. `number` varies the seed."""
    target, family, box = objective.target, objective.family, objective.box
    limited = replace(objective, within=(-effort.reach, 1 + effort.reach))
    seeds = np.random.SeedSequence([objective.options.seed, number])
    target.request.announce(f"Searching for {family.name}")
    given = np.reshape([box.encode(values) for values in known], (-1, len(box.lower)))
    # A swarm is of no use among dozens of speeds, so a model with parts starts from the fit without them.
    swarmed, history = given[:0], np.empty(0)
    if effort.has_swarm and not family.calendar.parts:
        swarmed, history = run_swarms(objective, effort, np.random.default_rng(seeds))
    if objective.options.refine == "none":
        points = np.concatenate([given, swarmed[: effort.starts]])
        evaluated = descend(limited, points, effort.coarse, 1, 0.0)
        return Search(objective, evaluated, np.full(len(points), np.inf), history)

    found: Solution | None = None
    parent_costs, least_costs = [np.full(len(given), np.inf)], list[float]()
    is_final = not effort.further and target.summarised(effort.coarse) is target.summarised(effort.fine)
    tolerance = effort.tolerance if is_final else TOLERANCE
    for used in range(0, effort.starts, effort.round_size):
        target.request.announce(f"Refining {family.name}")
        rng = np.random.default_rng(seeds.spawn(1)[0])
        drawn = _round_starts(rng, objective, effort.round_size, simpler, swarmed, found)
        kinds, points, parent_cost = (field[: effort.starts - used] for field in drawn)
        parent_costs.append(parent_cost)
        if effort.noisy and simpler is not None and len(least_costs) % 2:
            noisy = with_large_noises(rng, objective)
            points = descend(noisy, points, effort.coarse, effort.noisy, TOLERANCE).position

        points = np.concatenate([given, points]) if found is None else points
        ends = descend(limited, points, effort.coarse, effort.screening, tolerance)
        goes_on = _survivors(ends.at.cost, kinds, found, effort.survivors)
        found = _further(limited, ends if found is None else joined(found, ends), goes_on, effort)

        least = found.at.cost.min()
        idle_rounds = sum(cost < _GAIN * least + target.negligible for cost in least_costs)
        if idle_rounds >= effort.patience or least <= target.negligible:
            break
        least_costs.append(least)
    assert found is not None
    return Search(objective, found, np.concatenate(parent_costs), history, is_final)


def _round_starts(
    rng: np.random.Generator,
    objective: Objective,
    size: int,
    simpler: SimplerFit | None,
    swarmed: np.ndarray,
    found: Solution | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each start's kind, its point, and the cost of the optimum from which it hops."""
    kinds, parent_cost = round_kinds(size, simpler, is_first=found is None), np.full(size, np.inf)
    points = fresh_starts(rng, objective, kinds, simpler)
    if found is None:
        best = swarmed[: -(-size // 2)]
        points[: len(best)] = best
    elif elite := leaders(found.at.cost, _PARENTS, same=1.02):
        is_hop = kinds == HOP
        parents = np.resize(elite[:1] + elite, is_hop.sum())
        points[is_hop] = hops(rng, found.position[parents], points[is_hop])
        parent_cost[is_hop] = found.at.cost[parents]
    return kinds, points, parent_cost


def _survivors(costs: np.ndarray, kinds: np.ndarray, found: Solution | None, share: float) -> np.ndarray:
    """Which of the earlier rounds' starts, and then of this round's, get further iterations.

    This round's begin with any known parameters, which have no kind and always go on.
    """
    earlier = np.empty(0) if found is None else found.at.cost
    goes_on = np.ones(len(earlier) + len(costs), bool)
    # The two best so far go on, so that hops start from true optima.
    goes_on[: len(earlier)] = np.isin(np.arange(len(earlier)), leaders(earlier, 2))
    # A start that has reached a known optimum does not.
    optima, costs = earlier[leaders(earlier, 2 * _PARENTS)], costs[-len(kinds) :, None]
    costs = np.where(((costs >= optima) & (costs < SAME_COST * optima)).any(1), np.inf, costs[:, 0])
    for kind in np.unique(kinds):  # each is ranked apart, since starts that begin near an optimum lead early
        goes_on[-len(kinds) :][kinds == kind] = promoted(costs[kinds == kind], share)
    return goes_on


def _further(objective: Objective, found: Solution, goes_on: np.ndarray, effort: Effort) -> Solution:
    """All that was found, with some of it taken further."""
    chosen, order = np.flatnonzero(goes_on & ~found.converged), np.arange(len(goes_on))
    if not (len(chosen) and effort.further):
        return found
    further = descend(objective, taken(found, chosen), effort.coarse, effort.further, TOLERANCE)
    order[chosen] = len(order) + np.arange(len(chosen))
    return taken(joined(found, further), order)
