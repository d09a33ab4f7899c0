"""`Objective`: the cost that every stage of a fit minimises."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxvol.calibration.objective.penalties import STIFFNESSES, PenaltyWeights, Prior
from jaxvol.calibration.objective.problem import Data, Problem, Static
from jaxvol.calibration.objective.target import Target
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.box import ANYWHERE, Box, Within
from jaxvol.calibration.parameters.family import Family
from jaxvol.calibration.parameters.space import Space
from jaxvol.calibration.request import Request
from jaxvol.runtime.jobs import prefers_wide_batches
from jaxvol.runtime.shapes import padded


@dataclass(frozen=True, eq=False)
class Objective:
    """A `target`'s loss plus the penalties, over one `space` of parameters. `dataclasses.replace` varies it.

    Attributes:
        prior: A penalty on leaving an earlier fit.
        holds_wings_up: Whether to penalise time values below zero, which a diverging formula can give.
        within: Limits on the steps, besides the box's.
        including: Parameters that the box is stretched to include, since default ranges only guide the search.
    """

    target: Target
    space: Space
    prior: Prior | None = None
    holds_wings_up: bool = False
    within: Within = ANYWHERE
    including: np.ndarray | None = None

    @property
    def family(self) -> Family:
        return self.space.family

    @property
    def options(self) -> FitOptions:
        return self.target.request.options

    @functools.cached_property
    def box(self) -> Box:
        return self.space.box if self.including is None else self.space.box.stretched(self.including)

    @functools.cached_property
    def static(self) -> Static:
        has_feller = bool(self.options.feller) and self.family.example().feller_sides() is not None
        return Static(self.family.core, has_feller, prefers_wide_batches())

    @property
    def stiffnesses(self) -> tuple[float, ...]:
        """The stages through which the constraints tighten. Without constraints, one stage is enough."""
        return STIFFNESSES if self.static.has_feller or self.family.example().can_rebound else STIFFNESSES[:1]

    def problem(self, data: Data, stiffness: float = STIFFNESSES[0]) -> Problem:
        """The objective as compiled code takes it, on one of the target's sets of quotes."""
        box, size = self.box, len(self.family.core.labels()) + self.family.calendar.slots
        prior = self.prior or Prior(0 * box.span, box.scale, 0 * box.span)
        prior = padded(prior, size)._replace(weight=padded(prior.weight, size, 0.0))
        weights = PenaltyWeights.of(stiffness * self.target.variance, self.holds_wings_up)
        return Problem(data, box.padded(size), self.family.calendar.periods(), prior, weights)

    def exact_problem(self, expected_cost: float) -> Problem:
        """The last stage's. A diverging formula's budgets are soft there, with about the weight of the loss itself."""
        problem = self.problem(self.target.every_quote, STIFFNESSES[-1])
        return problem._replace(weights=problem.weights._replace(tail=np.float64(expected_cost / 2)))


def objectives_for(request: Request) -> list[Objective]:
    """One for each choice of the values that the model holds by default, such as today's regime. Most have one."""
    target = Target(request)
    family = request.family(target.layout.maturities)
    return [Objective(target, space) for space in request.spaces(family, target.layout.scales)]
