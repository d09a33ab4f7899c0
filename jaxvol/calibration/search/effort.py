"""The sizes of one fit's search, from the model's own `search_effort`, the chain and the user's arguments."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective, Resolution
from jaxvol.calibration.objective.prices import MOST_ROWS, SEARCH_ROWS
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.family import Family
from jaxvol.models.search_effort import SearchEffort

_MOST_STARTS = 1024  # by default; in a larger search, only the best particles take gradient steps
_FEW_EXPIRIES, _MANY_EXPIRIES = 4, 20
_ON_FEW_EXPIRIES = {"particles": 64, "generations": 12, "steps": 24}
#: The particles and generations of a swarm that takes no gradient steps.
_PLAIN, _PLAIN_IF_COSTLY = (32, 100), (16, 25)


class Effort(NamedTuple):
    """The sizes of one search."""

    particles: int
    generations: int
    starts: int  # the descents of all the generations together, which is 0 in a plain swarm
    steps: int  # of each descent
    coarse: Resolution  # for the swarm
    fine: Resolution = Resolution(MOST_ROWS, 24)  # for the finalists
    finalists: int = 3  # how many optima at a time converge on the fine summary
    final: int = 200  # the most iterations of a finalist, and again of the last stage
    tolerance: float = 1e-8  # of the finalists
    reach: float = np.inf  # how far the swarm may leave the likely ranges, as a share of them
    explores: bool = False  # whether many particles are drawn afresh, and from beyond the likely ranges too

    @classmethod
    def of(cls, family: Family, options: FitOptions, expiries: int = SEARCH_ROWS) -> "Effort":
        """The search that these options ask for."""
        return cls.default(family, expiries, options.refine).given(options)

    @classmethod
    def default(cls, family: Family, expiries: int, refine: str) -> "Effort":
        """The search for a chain with this many expiries, when the user gives no sizes."""
        own = _declared(family)
        effort = cls(own.particles, own.generations, 0, own.steps, Resolution(own.expiries, 24))
        if family.is_costly():
            # The coarse form of a numerical transform makes extreme parameters look better than they are, so
            # the swarm keeps near the likely ones. The finalists may leave them, since the last stage checks
            # them with exact prices.
            fine = Resolution(SEARCH_ROWS, 16)
            if family.kind.interchangeable:
                # A second factor often takes so high a vol of variance that the coarse scheme misplaces the optimum.
                fine = Resolution(SEARCH_ROWS, 24, "_finer_log_lewis")
            effort = effort._replace(
                coarse=Resolution(own.expiries, 16),
                fine=fine,
                finalists=2,
                final=50,
                tolerance=1e-5,
                reach=0.08,
            )
        elif family.is_slow():
            effort = effort._replace(tolerance=1e-6)
        if refine == "none":
            particles, generations = _PLAIN_IF_COSTLY if family.is_costly() else _PLAIN
            return effort._replace(particles=particles, generations=generations, finalists=1, final=1)

        if expiries <= _FEW_EXPIRIES and own.has_rare_optima and not family.calendar.parts:
            # Such a model can fit the noise of a few expiries in many ways, and a descent takes long to show which
            # one it is in. Two factors fit so closely that 24 frequencies would rank the optima wrongly.
            rule = Resolution(SEARCH_ROWS, 48 if family.kind.interchangeable else 24)
            effort = effort._replace(**_ON_FEW_EXPIRIES, coarse=rule, fine=rule, explores=True)
        elif expiries > _MANY_EXPIRIES and own.has_rare_optima:
            # Its added terms follow the details of the term structure, which heavy pooling would hide.
            rows = max(own.expiries, SEARCH_ROWS)
            effort = effort._replace(
                generations=2 * own.generations, coarse=effort.coarse._replace(rows=rows)
            )
        elif own.particles > 8:  # a model that declares fewer has only one basin
            # With few expiries each step is cheaper and there are more local optima, so use more particles.
            more = 3 if expiries <= _FEW_EXPIRIES else 1.5 if expiries <= 8 and not family.is_costly() else 1
            effort = effort._replace(particles=int(more * own.particles))
        return effort._replace(starts=effort.particles * effort.generations)

    def given(self, options: FitOptions) -> "Effort":
        """This effort with the user's sizes in place of the defaults.

        If the user asks for more starts than particles times generations, particles are added.
        """
        generations = options.generations or self.generations
        if not self.starts:
            return self._replace(particles=options.particles or self.particles, generations=generations)
        particles = options.particles or max(self.particles, -(-(options.starts or 0) // generations))
        starts = min(options.starts or max(self.starts, _MOST_STARTS), particles * generations)
        return self._replace(particles=particles, generations=generations, starts=starts)

    def descents(self) -> np.ndarray:
        """How many particles take gradient steps in each generation: the starts, spread evenly."""
        return np.diff(-(-self.starts * np.arange(self.generations + 1) // self.generations))


def effort_for(objective: Objective) -> Effort:
    """The default search for this objective."""
    return Effort.default(objective.family, len(objective.target.layout.maturities), objective.options.refine)


def _declared(family: Family) -> SearchEffort:
    """The model's own `search_effort`, or else a cautious one.

    A built-in model's effort does not apply to a subclass that adds parameters, or to a paper's cheap
    formula.
    """
    kind = family.kind
    owner = next(parent for parent in kind.__mro__ if "search_effort" in vars(parent))
    is_cheap_formula = family.example().is_costly() and not family.is_costly()
    if kind.search_effort and (  # without one, the owner may be Model itself, which has no fields
        not owner.__module__.startswith("jaxvol.") or (fields(kind) == fields(owner) and not is_cheap_formula)  # type: ignore[arg-type]
    ):
        return kind.search_effort
    size = len(family.core.labels())
    particles, generations = min(max(2 * size, 8), 32), min(max(size // 2, 3), 6)
    if family.is_costly():
        return SearchEffort(
            particles=min(particles, 16), generations=min(generations, 5), steps=8, expiries=8
        )
    return SearchEffort(
        particles=particles,
        generations=generations,
        has_rare_optima=family.example().can_rebound and size > 10,
    )
