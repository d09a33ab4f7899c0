"""How hard a fit searches."""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective, Resolution
from jaxvol.calibration.objective.prices import MOST_ROWS, SEARCH_ROWS
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.family import Family

#: What the user may set.
SIZES = ("particles", "generations", "starts")
_GPU_ROUNDS = 2


class Effort(NamedTuple):
    """The sizes of one search."""

    starts: int  # in all the rounds together
    round_size: int
    screening: int  # the iterations that every start gets
    survivors: float  # the share of the starts that go on
    further: int  # the iterations that those get
    finalists: int  # how many optima at a time converge on the fine summary
    particles: int = 32
    generations: int = 4
    final: int = 200  # the most iterations of a finalist, and again of the last stage
    coarse: Resolution = Resolution(SEARCH_ROWS, 24)  # for the swarm and the rounds
    fine: Resolution = Resolution(MOST_ROWS, 24)  # for the finalists
    tolerance: float = 1e-8  # of the finalists
    reach: float = np.inf  # how far the rounds may leave the likely ranges, as a share of them
    patience: float = np.inf  # stop once this many rounds in a row have found nothing better
    noisy: int = 0  # the iterations `with_large_noises` that begin every other round
    has_swarm: bool = True

    @classmethod
    def of(cls, family: Family, options: FitOptions) -> "Effort":
        """The user's sizes, for the service to check against its limits. Default starts count as 1."""
        return cls.default(family, SEARCH_ROWS)._replace(starts=1).given(options)

    @classmethod
    def default(cls, family: Family, expiries: int) -> "Effort":
        """Chosen by what a model is like, not by its name, so that a user's own model gets a fitting one."""
        size = len(family.core.labels())
        if family.is_costly():
            effort = _ONE_PDE if size <= 6 else _TWO_PDES if family.kind.interchangeable else _COSTLY
        elif size <= 5:
            return _ONE_BASIN
        elif size <= 12 and "switch_rates" not in family.parameters():
            effort = _ONE_ROUND
        elif not family.example().can_rebound or family.calendar.parts:
            effort = _ROUNDS
        elif expiries > 4:
            effort = _EXTREME_REGIMES if size <= 12 else _ADDED_TERMS
        else:
            return _FEW_EXPIRIES if size <= 12 else _CLOSE_FIT._replace(starts=512 if size <= 22 else 256)
        # Few expiries make a step cheaper, and leave more optima to choose among.
        more = 3 if expiries <= 4 else 1.5 if expiries <= 8 and not family.is_costly() else 1
        return effort._replace(starts=int(more * effort.starts), round_size=int(more * effort.round_size))

    def given(self, options: FitOptions) -> "Effort":
        """With the user's sizes in place of these."""
        sizes = {name: getattr(options, name) for name in SIZES}
        return self._replace(**{name: size for name, size in sizes.items() if size is not None})

    def searches(
        self, options: FitOptions, has_simpler: bool = False, is_inner: bool = False
    ) -> list["Effort"]:
        """The independent searches that the user's sizes ask for, each with a seed by its place.

        A larger effort only adds searches to this one, so it cannot end in a worse fit. A model that
        `is_inner` always gets at least this effort, since every search of the richer model starts from it.
        """
        wanted = self.given(options)
        if is_inner:
            wanted = wanted._replace(
                **{name: max(getattr(wanted, name), getattr(self, name)) for name in SIZES}
            )
        whole, rest = divmod(wanted.starts, self.starts)
        counts = [self.starts] * whole + [rest] * (rest > 0)
        usual = wanted._replace(
            particles=min(wanted.particles, self.particles),
            generations=min(wanted.generations, self.generations),
        )
        # The fit of a simpler model is a far better start than a small swarm's best, so its swarm is opt-in.
        is_asked = usual != self._replace(starts=usual.starts) or options.refine == "none"
        searches = [usual._replace(starts=count, has_swarm=is_asked or not has_simpler) for count in counts]
        return searches + [wanted._replace(starts=counts[0])] * (wanted != usual)


_ONE_ROUND = Effort(starts=48, round_size=48, screening=12, survivors=0.3, further=24, finalists=3)
_ONE_BASIN = Effort(starts=4, round_size=4, screening=30, survivors=1.0, further=0, finalists=2, particles=16)
_ROUNDS = _ONE_ROUND._replace(starts=144, round_size=24, patience=2)
_ADDED_TERMS = _ROUNDS._replace(coarse=Resolution(8, 24), patience=1)
# With one factor, the best fit has extreme regimes, which several rounds in a row can miss.
_EXTREME_REGIMES = _ADDED_TERMS._replace(patience=3)

# A numerical transform's coarse scheme makes extreme parameters look better than they are, so the search keeps
# near the likely ones. The finalists may leave them, since the last stage checks them with exact prices.
_COSTLY = Effort(
    starts=32,
    round_size=16,
    screening=8,
    survivors=0.3,
    further=16,
    finalists=2,
    particles=16,
    final=50,
    coarse=Resolution(4, 16),
    fine=Resolution(SEARCH_ROWS, 16),
    tolerance=1e-5,
    reach=0.08,
)
_ONE_PDE = _COSTLY._replace(starts=6, round_size=6, survivors=0.6)
# A second factor often takes a vol of variance so high that the coarse scheme misplaces the optimum, and that
# pooling into four rows hides it.
_TWO_PDES = _COSTLY._replace(
    starts=48, coarse=Resolution(8, 16), fine=Resolution(SEARCH_ROWS, 24, "_finer_log_lewis")
)

# On a few expiries, a large model's added terms can fit the noise in many ways. The best optima are rare,
# and a descent takes long to show which one it is in.
_FEW_EXPIRIES = Effort(
    starts=512, round_size=64, screening=30, survivors=0.15, further=60, finalists=3, noisy=12
)
# Two factors fit them so closely that 24 frequencies would rank the optima wrongly.
_CLOSE_FIT = _FEW_EXPIRIES._replace(coarse=Resolution(SEARCH_ROWS, 48), fine=Resolution(SEARCH_ROWS, 48))


def effort_for(objective: Objective) -> Effort:
    """The default effort. Without refinement, the last stage only evaluates its start."""
    effort = Effort.default(objective.family, len(objective.target.layout.maturities))
    if objective.static.for_gpu:  # the same starts, in fewer rounds
        rounds = min(-(-effort.starts // effort.round_size), _GPU_ROUNDS)
        effort = effort._replace(round_size=-(-effort.starts // rounds))
    return effort._replace(final=1) if objective.options.refine == "none" else effort
