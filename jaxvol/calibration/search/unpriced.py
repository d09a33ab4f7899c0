"""An optimum without a trustworthy price has extreme parameters. They are drawn in until it has one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.box import ANYWHERE
from jaxvol.calibration.parameters.nesting import added_terms
from jaxvol.calibration.refine import Candidate, refine
from jaxvol.calibration.search.effort import Effort
from jaxvol.calibration.search.starts import added_noises
from jaxvol.calibration.search.steps import converge
from jaxvol.runtime.shapes import taken

_KEPT_SHARES = (0.85, 0.7, 0.5)  # of the `added_terms`
_REACHES = (0.2, 0.1, 0.0, -0.1)  # how far the coordinates may go beyond their likely range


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
    """Limits on a diverging formula's wings, then on its added noises, then on its drifts too, then on everything."""
    box, is_added = objective.box, added_terms(objective.family)
    low, high, values = box.lower, box.upper, box.decode(point)
    if objective.family.example().can_rebound:
        yield (objective := replace(objective, holds_wings_up=True))
    for is_shrunk in (added_noises(objective.space), is_added) if is_added.any() else ():
        is_capped = box.owner @ is_shrunk > 0
        for share in _KEPT_SHARES:
            most = np.where(is_shrunk, share * abs(values), values)
            low = np.where(is_capped, box.encode(np.where(is_shrunk, -most, values)), -np.inf)
            high = np.where(is_capped, box.encode(most), np.inf)
            yield replace(objective, within=(low, high))
    for reach in _REACHES:
        yield replace(objective, within=(np.clip(low, -reach, 1 + reach), np.clip(high, -reach, 1 + reach)))
