"""Keeping the structural parameters near those of an earlier fit.

The penalty is weight · STRENGTH · (the free fit's loss) · Σ d², where d is the log of a parameter's ratio to its
earlier value. It is added to a mean over the quotes, so their number does not matter. A parameter that the
quotes determine hardly feels it, and one that they do not stays where it was.
"""

import itertools
from dataclasses import replace

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.objective.penalties import Prior
from jaxvol.calibration.search.effort import effort_for
from jaxvol.calibration.search.finalists import Outcome, best_finalist
from jaxvol.calibration.search.nested import Searches
from jaxvol.calibration.search.steps import descend
from jaxvol.calibration.search.swarm import TOLERANCE, Ends, Search
from jaxvol.numerics.optimize.swarm import leaders

STRENGTH = 0.15  # a parameter doubles only if that saves 7% of the loss
_STEPS = 36  # from each start, before the best of them converge
LEAST_NOISE = 0.0025  # of the vols, so that quotes without noise still leave some penalty
_LOGS_PER_HALF_DOMAIN = 4.0  # a correlation that moves by 0.05 counts like a ratio of 1.22


def with_prior(objective: Objective, earlier: np.ndarray, free_loss: float) -> Objective:
    space, weight = objective.space, objective.options.prior_weight
    box, family = space.box, space.family
    stiffness = (1.0 if weight is None else weight) * STRENGTH * quote_noise(objective, free_loss)
    # A ratio means little for a value that is almost 0, or that may change its sign.
    is_signed = np.array([spec.bounds[0] < 0 for spec in family.specs()])
    scale = np.where(is_signed, np.maximum(abs(earlier), box.scale / 10), box.scale / 20)
    scale = np.where(box.has_ends, 1e3 * box.scale, scale)
    is_structural = space.is_free & ~family.is_among(family.state_names())
    weights = np.where(box.has_ends, 1e3 * _LOGS_PER_HALF_DOMAIN, 1.0) * is_structural
    ties = np.maximum(box.owner.sum(1) @ box.owner, 1)
    prior = Prior(np.sqrt(stiffness / ties) * weights, scale, np.arcsinh(earlier / scale))
    return replace(objective, prior=prior)


def quote_noise(objective: Objective, free_loss: float) -> float:
    """The mean square that sets the scale of the penalty."""
    return max(free_loss, LEAST_NOISE**2 * objective.target.variance)


def best_near_prior(searches: Searches, free: Outcome, earlier: np.ndarray) -> Outcome:
    """The optimum with the penalty, from the earlier fit and from each optimum of the free search."""
    assert free.best is not None
    own = free.best.objective.space
    # Start from the earlier model, with today's speeds and moves. If a value that is fixed by default has
    # several choices, keep the earlier model's where possible.
    first = np.where(np.arange(len(earlier)) < len(own.family.core.labels()), earlier, free.best.values)
    objective, found, *_ = min(
        searches.own,
        key=lambda each: (not each.objective.space.allows(first), each.objective.space is not own),
    )
    box, effort = objective.box, effort_for(objective)
    optima = [free.best.values, *(box.decode(found.position[i]) for i in leaders(found.cost, 3, 1.02))]
    starts = [
        first,
        *(values[order] for values, order in itertools.product(optima, objective.space.orders())),
    ]

    penalised, points = with_prior(objective, earlier, free.best.loss), np.array([*map(box.encode, starts)])
    solutions = descend(penalised, points, effort.coarse, _STEPS, TOLERANCE)
    ends = Ends(solutions.position, solutions.at.cost, solutions.converged, np.arange(len(points)))
    outcome = best_finalist(Search(penalised, ends, free.history))
    return outcome._replace(agreeing_starts=free.agreeing_starts, without_prior=free.best)
