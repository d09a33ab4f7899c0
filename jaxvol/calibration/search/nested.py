"""A model's search starts from the fits of the simpler models inside it, and never ends worse than they do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.family import Family, values_of
from jaxvol.calibration.parameters.space import build_spaces
from jaxvol.calibration.refine import evaluate, refine
from jaxvol.calibration.search.effort import Effort, effort_for
from jaxvol.calibration.search.finalists import Outcome, best_finalist
from jaxvol.calibration.search.swarm import Search, SimplerFit, search
from jaxvol.runtime.side_by_side import together


class Searches(NamedTuple):
    """A model's `own` searches, one for each of its objectives, and those of the `simpler` models inside it."""

    own: list[Search]
    simpler: list["Searches"]

    def best(self) -> tuple[float, Family, np.ndarray]:
        """The least cost on the coarse summary, and its parameters."""
        objective, ends, _ = min(self.own, key=lambda each: each.ends.cost.min())
        return (
            float(ends.cost.min()),
            objective.family,
            objective.box.decode(ends.position[ends.cost.argmin()]),
        )


def search_nested(objectives: Sequence[Objective], known: Sequence[np.ndarray] = ()) -> Searches:
    """Search the simpler models, and then this one. `known` are parameters that join the first generation."""
    asked = effort_for(objectives[0]).given(objectives[0].options)
    done: dict[Family, Searches] = {}  # with two parts, the same simpler model can be reached twice

    def inner_searches(inner: Sequence[Objective]) -> Searches:
        # The user's swarm size applies only to the model that was asked for. The exception is a plain swarm,
        # whose simpler models have no tuned size of their own.
        effort = effort_for(inner[0])
        if not asked.starts:
            effort = effort._replace(particles=asked.particles, generations=asked.generations)
        if inner[0].family not in done:
            done[inner[0].family] = searches(inner, effort, ())
        return done[inner[0].family]

    def searches(objectives: Sequence[Objective], effort: Effort, known: Sequence[np.ndarray]) -> Searches:
        family, simpler = objectives[0].family, [*map(inner_searches, _simpler_objectives(objectives[0]))]
        # Every simpler fit is a particle, and others are drawn around the best of them, which comes last.
        best_fit = None
        for cost, inner, values in sorted((each.best() for each in simpler), key=lambda x: -x[0]):
            if np.isfinite(cost) or family.calendar.parts:
                lifted, moved = (values_of(inner.model(x), family) for x in (values, 0.9 * values))
                best_fit, known = SimplerFit(lifted, lifted != moved), [*known, lifted]
        return Searches(together(lambda each: search(each, effort, known, best_fit), objectives), simpler)

    return searches(objectives, asked, known)


def best_optimum(searches: Searches, known: Sequence[np.ndarray] = ()) -> Outcome:
    """The best optimum at full accuracy.

    It is no worse than the simpler models, or than any `known` parameters that are in range.
    """
    outcomes = together(best_finalist, searches.own)
    outcome = min(outcomes, key=lambda each: each.cost)
    agreeing = sum(each.agreeing_starts for each in outcomes if each.cost <= 1.01 * outcome.cost)

    known, objectives = list(known), [each.objective for each in searches.own]
    family = objectives[0].family
    for simpler in searches.simpler:
        # Skip a simpler model's last stage if this fit is already far better than that model's search found.
        if outcome.cost > 0.8 * simpler.best()[0] and (inner := best_optimum(simpler).best):
            known.append(values_of(inner.objective.family.model(inner.values), family))
    for values in known:
        for objective in (each for each in objectives if each.space.allows(values)):
            if (given := evaluate(objective, values)).cost < outcome.cost:
                start, iterations = given.objective.box.encode(values), effort_for(objective).final
                best = min(
                    refine(given.objective, start, iterations, given.cost), given, key=lambda x: x.cost
                )
                agreeing = agreeing if best.cost > 0.99 * outcome.cost else 1
                outcome = outcome._replace(best=best)
    return outcome._replace(agreeing_starts=agreeing)


def _simpler_objectives(objective: Objective) -> list[list[Objective]]:
    """The objectives of the next simpler models: the one that this contains, and this one without each part.

    They keep the user's ranges where those apply.
    """
    family, space, formula, simpler = objective.family, objective.space, objective.options.formula, []
    if family.kind.inner is not None and family.example().has_transform:
        has_formula = formula in family.kind.inner.options().get("formula", ())
        inner = Family.of(family.kind.inner, formula if has_formula else None)
        simpler.append(inner._replace(calendar=family.calendar))
    simpler += [family._replace(calendar=family.calendar.without(part)) for part in family.calendar.parts]

    ranges = zip(family.labels(), space.box.low, space.box.high, space.is_given, strict=True)
    # Bounds on each move would untie the moves, so only the fixed ones carry over.
    given = {
        label: (low, high)
        for label, low, high, is_given in ranges
        if is_given and (low == high or not label.startswith("move["))
    }

    def objectives_of(own: Family) -> list[Objective]:
        bounds = {label: pair for label, pair in given.items() if label in own.labels()}
        spaces = build_spaces(own, bounds, {}, objective.target.layout.scales)
        return [replace(objective, space=space) for space in spaces]

    return [objectives_of(own) for own in simpler]
