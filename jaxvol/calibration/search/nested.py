"""A model's search starts from the fits of the simpler models inside it, and never ends worse than they do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.family import Family, added_terms, values_of
from jaxvol.calibration.parameters.space import build_spaces
from jaxvol.calibration.refine import evaluate, refine
from jaxvol.calibration.search.effort import effort_for
from jaxvol.calibration.search.finalists import Outcome, best_finalist
from jaxvol.calibration.search.rounds import Search, search
from jaxvol.calibration.search.starts import SimplerFit
from jaxvol.runtime.side_by_side import together


class Searches(NamedTuple):
    """A model's `own` searches, and those of the `simpler` models. The default search of each objective is first."""

    objectives: Sequence[Objective]
    own: list[Search]
    simpler: list["Searches"]

    def best(self, by_default: bool = False) -> tuple[float, Family, np.ndarray]:
        """The least cost on the coarse summary, and its parameters, from the default searches or from all."""
        searches = self.own[: len(self.objectives) if by_default else None]
        objective, ends, *_ = min(searches, key=lambda each: each.ends.at.cost.min())
        return (
            float(ends.at.cost.min()),
            objective.family,
            objective.box.decode(ends.position[ends.at.cost.argmin()]),
        )

    def history(self) -> np.ndarray:
        """That of this model's swarm, or if it ran none, of the model inside."""
        return self.own[0].history if len(self.own[0].history) else self.simpler[-1].history()


def search_nested(
    objectives: Sequence[Objective],
    known: Sequence[np.ndarray] = (),
    done: dict[Family, Searches] | None = None,
) -> Searches:
    """Search the simpler models, and then this one. `known` are parameters to start from too.

    `done` is for the recursion. It holds the models searched so far, since parts lead to some by two ways.
    """
    first, is_inner, done = objectives[0], done is not None, {} if done is None else done
    if (family := first.family) in done:
        return done[family]
    simpler = [search_nested(each, (), done) for each in _simpler_objectives(first)]

    # Every simpler fit is a start, and the best of them, which comes last, is varied for more.
    best_fit = None
    for cost, inner, values in sorted((each.best(by_default=True) for each in simpler), key=lambda x: -x[0]):
        if np.isfinite(cost) or family.calendar.parts:
            lifted, moved = (values_of(inner.model(x), family) for x in (values, 0.9 * values))
            best_fit, known = SimplerFit(lifted, lifted != moved, added_terms(family)), [*known, lifted]

    efforts = effort_for(first).searches(first.options, best_fit is not None, is_inner)
    work = [
        (objective, effort, () if number else known, best_fit, number)
        for number, effort in enumerate(efforts)
        for objective in objectives
    ]
    done[family] = Searches(objectives, together(lambda arguments: search(*arguments), work), simpler)
    return done[family]


def best_optimum(searches: Searches, known: Sequence[np.ndarray] = ()) -> Outcome:
    """The best at full accuracy. It is no worse than the simpler models, or any `known` parameters in range."""
    outcomes = together(best_finalist, searches.own)
    outcome = min(outcomes, key=lambda each: each.cost)
    agreeing = sum(each.agreeing_starts for each in outcomes if each.cost <= 1.01 * outcome.cost)

    known, family = list(known), searches.objectives[0].family
    for simpler in searches.simpler:
        # A simpler model needs its last stage only if this fit is not far better than its search's estimate.
        if outcome.cost > 0.8 * simpler.best()[0] and (inner := best_optimum(simpler).best):
            known.append(values_of(inner.objective.family.model(inner.values), family))
    for values in known:
        for objective in (each for each in searches.objectives if each.space.allows(values)):
            if (given := evaluate(objective, values)).cost < outcome.cost:
                start, iterations = given.objective.box.encode(values), effort_for(objective).final
                best = min(
                    refine(given.objective, start, iterations, given.cost), given, key=lambda x: x.cost
                )
                agreeing = agreeing if best.cost > 0.99 * outcome.cost else 1
                outcome = outcome._replace(best=best)
    history = outcome.history if len(outcome.history) else searches.history()
    return outcome._replace(agreeing_starts=agreeing, history=history)


def _simpler_objectives(objective: Objective) -> list[list[Objective]]:
    """Those of the model inside this one, and of this one less each part, with the user's ranges where they apply."""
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
