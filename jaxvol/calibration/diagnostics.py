"""Standard errors of fitted parameters, and warnings about those not to rely on."""

from typing import Any

import numpy as np

from jaxvol.calibration.fit import json_ready
from jaxvol.calibration.fitter import Candidate
from jaxvol.models.base import Model

_ON_BOUND = 1e-4  # of the box's width
_LEAST_NOISE = 1e-3  # quotes are taken to be no better than 0.1 vol points when judging identification


def describe_parameters(best: Candidate, quotes: int, longest: float) -> tuple[dict[str, Any], list[str]]:
    """Gauss-Newton standard errors, which are None where fixed or on a bound, and the warnings."""
    space, values = best.space, best.values
    family, box, labels = space.family, space.box, np.array(space.family.labels())
    point = box.encode(values)
    on_bound = space.is_free & ((point < _ON_BOUND) | (point > 1 - _ON_BOUND))
    is_inside = space.is_free & ~on_bound
    spare = quotes - int(is_inside.sum())

    spread = np.full(len(values), np.nan)  # standard error per unit of noise in a quote
    if is_inside.any():
        curvature = np.asarray(best.solution.at.curvature, float)[np.ix_(is_inside, is_inside)]
        sizes, directions = np.linalg.eigh(curvature)
        variance = directions**2 @ (1 / np.maximum(sizes, 1e-15 * sizes.max() + 1e-300))
        spread[is_inside] = np.sqrt(variance / max(spare, 1)) * box.slope(values)[is_inside]
    noise = np.sqrt(best.cost)
    is_loose = spread * max(noise, _LEAST_NOISE) > np.where(box.low > 0, values, (box.high - box.low) / 4)

    warnings = [
        f"{labels[i]} is on its {'lower' if point[i] < 0.5 else 'upper'} bound, at {values[i]:.6g}. "
        + (
            "The fit may improve if you widen its bounds."
            if box.low[i] <= values[i]
            else "The fit does not use it."
        )
        for i in np.flatnonzero(on_bound)
    ]
    if is_loose.any():
        warnings.append(
            f"Not identified by these quotes: {', '.join(labels[is_loose])}. Very different values fit about "
            "as well. Fix some of them, add expiries, or choose a simpler model."
        )
    if spare <= 0:
        warnings.append(
            f"{quotes} quotes cannot determine {space.is_free.sum()} free parameters. Add quotes."
        )
    if space.is_held.any() and (held := family.kind.held(**dict(family.options))):
        fixed = ", ".join(f"{labels[i]} = {values[i]:.6g}" for i in np.flatnonzero(space.is_held))
        warnings.append(f"Fixed by default: {fixed}. {held.reason}")
    if _level_turns_negative(family.model(values), longest):
        warnings.append(
            "theta_drift can take a long-run variance below zero within these maturities. The formula fits the "
            "quotes, but no real variance follows it, so swaps and simulation may disagree or be refused. "
            "Bound theta_drift from below to avoid that."
        )
    return json_ready(family.split(spread * (noise if spare > 0 else np.nan))), warnings


def _level_turns_negative(model: Model, maturity: float) -> bool:
    if not model.can_rebound:
        return False
    drifting = [factor for factor in model.dynamics().factors if factor.level_drift is not None]
    return any(np.min(factor.theta + factor.level_drift * maturity) < 0 for factor in drifting)
