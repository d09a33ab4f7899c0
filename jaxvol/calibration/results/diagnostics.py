"""Standard errors of fitted parameters, and warnings about a fit that is not to be relied on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol.calibration.objective.layout import Layout, at_the_money_vols
from jaxvol.calibration.parameters.family import Family
from jaxvol.calibration.parameters.space import Space, held_by_default
from jaxvol.calibration.record import json_ready
from jaxvol.calibration.refine import Candidate
from jaxvol.calibration.search.finalists import Outcome
from jaxvol.models.base import Model

_ON_BOUND = 1e-4  # of the likely range
# When judging identification, quotes are taken to be no better than this share of their vols.
_LEAST_NOISE = 0.005
_FAR_OFF = 0.2  # RMSE, over the typical vol
_LEAST_STEP = 0.06  # the variance that the model misses, as a share of the total up to the later expiry
_LEAST_PEAK = 1.25  # the interval's forward variance, over that of each interval beside it


class Pooled(NamedTuple):
    """The loss from which the noise in a quote is estimated, and how many more quotes there are than unknowns."""

    loss: float
    spare: int


def bound_sides(space: Space, values: np.ndarray) -> np.ndarray:
    """For each coordinate: −1 on its lower bound, 1 on its upper one, and otherwise 0."""
    box = space.box
    point = box.encode(values)
    return np.where(point - box.lower < _ON_BOUND, -1, (box.upper - point < _ON_BOUND).astype(int))


def _unit_errors(best: Candidate, is_inside: np.ndarray, spare: int) -> np.ndarray:
    """Each element's Gauss-Newton standard error per unit of noise in a quote: NaN if fixed or on a bound."""
    box = best.objective.space.box
    deviation = np.zeros(len(is_inside))
    if is_inside.any():
        sizes, directions = np.linalg.eigh(np.asarray(best.curvature, float)[np.ix_(is_inside, is_inside)])
        variance = directions**2 @ (1 / np.maximum(sizes, 1e-15 * sizes.max() + 1e-300))
        deviation[is_inside] = np.sqrt(variance / max(spare, 1))
    return np.where(is_inside @ box.owner > 0, deviation @ box.slopes(box.encode(best.values)), np.nan)


def describe_parameters(
    best: Candidate, is_far_off: bool, pooled: Pooled | None
) -> tuple[dict[str, Any], list[str]]:
    """The standard errors, and warnings about the parameters."""
    space, values, target = best.objective.space, best.values, best.objective.target
    quotes, longest = int(np.count_nonzero(target.weights)), target.layout.maturities[-1]
    family, box, labels = space.family, space.box, np.array(space.family.labels())
    sides = bound_sides(space, values)
    loss, spare = pooled or Pooled(best.loss, quotes - int((sides == 0).sum()))
    errors, noise = _unit_errors(best, sides == 0, spare), np.sqrt(loss)
    reach = np.where(box.low > 0, values, (box.high - box.low) / 4)
    is_loose = errors * max(noise, _LEAST_NOISE * _typical_vol(best)) > reach

    warnings = _bound_warnings(best, sides @ box.owner, is_far_off)
    if is_loose.any():
        warnings.append(
            f"Not identified by these quotes: {', '.join(labels[is_loose])}. Very different values fit about "
            "as well. Fix some of them, add expiries, or choose a simpler model."
        )
    if spare <= 0:
        warnings.append(f"{quotes} quotes cannot determine {space.dimension} free parameters. Add quotes.")
    held = held_by_default(family)
    tied = [
        name
        for name in held.tied
        if (box.owner[:, family.elements(name)].sum(1) == family.elements(name).size).any()
        and family.elements(name).size > 1
    ]
    fixed = [f"{labels[i]} = {values[i]:.6g}" for i in np.flatnonzero(space.is_held & ~_is_speed(family))]
    if fixed or tied:
        warnings.append(
            f"Fixed by default: {', '.join([*fixed, *(f'one {name}' for name in tied)])}. {held.reason}".strip()
        )
    if family.example().can_rebound and _level_turns_negative(family.core.model(values), longest):
        warnings.append(
            "theta_drift can take a long-run variance below zero within these maturities. The formula fits the "
            "quotes, but no real variance follows it, so swaps and simulation may disagree or be refused. "
            "Bound theta_drift from below to avoid that."
        )
    if best.is_humped:
        warnings.append(
            "The fitted formula is not a true characteristic function: its modulus has a hump, so it gives negative "
            "probabilities to some prices. Do not trust it away from the quoted strikes. Use the exact formula if "
            "the model has one, or bound its volatilities of variance."
        )
    by_name = family.split(errors * (noise if spare > 0 else np.nan))
    if family.calendar.events:
        by_name["move"] = family.calendar.coming(by_name["move"], np.ptp(family.split(values)["move"]) == 0)
    return json_ready(by_name), warnings


def clock_notes(space: Space) -> list[str]:
    """Say which of a clock's speeds is held at 1. Every clock holds one, so this is not a warning."""
    return [
        f"{space.family.labels()[index]} is held at 1. Scaling the whole clock would only rescale the parameters, "
        "so its longest interval keeps its pace."
        for index in np.flatnonzero(space.is_held & _is_speed(space.family))
    ]


def _is_speed(family: Family) -> np.ndarray:
    return family.is_among(["speeds"]) & ("clock" in family.calendar.parts)


def far_off_warnings(best: Candidate, rmse: float) -> list[str]:
    """Warn if the fit is so poor that the input is suspect. A model with no smile is exempt."""
    if rmse <= _FAR_OFF * (vol := _typical_vol(best)) or len(best.values) == 1:
        return []
    return [
        f"The fit is far off: {100 * rmse:.3g} vol points, on vols of about {100 * vol:.3g}. The input may be at "
        "fault. Look at the chain's notes, and check its maturities, spot, forwards and units"
        f"{', and your bounds and fixed values' if best.objective.space.is_given.any() else ''}."
    ]


def search_warnings(outcome: Outcome, is_refined: bool) -> list[str]:
    assert outcome.best is not None
    space, has_feller, warnings = outcome.best.objective.space, outcome.best.objective.static.has_feller, []
    if is_refined and outcome.best.status != "converged":
        cause = "It ran out of steps" if outcome.best.is_cut_short else "Its steps stopped succeeding"
        warnings.append(
            f"The fit has not converged: a further step promises {min(outcome.best.gain, 1):.1%} of the loss. {cause}, "
            "as happens along a flat valley, or at the edge of what the model can price. Pass the fit as the start "
            "of another, or fix a parameter that is not identified."
        )
    sides = space.family.core.model(outcome.best.values).feller_sides() if has_feller else None
    if sides is not None and np.any(sides[0] < 1.001 * sides[1]):
        warnings.append("The Feller condition binds, so the fit would be closer without it.")
    elif outcome.best.is_constrained and is_refined and space.family.example().can_rebound:
        warnings.append(
            "The fit is held at the edge of what this formula can price, as if on a bound. Closer fits lie beyond "
            "it, but their prices could not be trusted."
        )
    if outcome.refused:
        warnings.append(
            "Parameters that seemed to fit better were refused, because at full accuracy they gave no trustworthy "
            "price or broke a constraint. A better fit may lie near them: try narrower bounds or another seed."
        )
    if outcome.agreeing_starts == 1 and is_refined and space.dimension:
        warnings.append(
            "Only one start reached this optimum, so a better one may exist. More particles would tell."
        )
    return warnings


def _typical_vol(best: Candidate) -> float:
    vols = best.objective.target.layout.iv
    return float(np.sort(vols)[len(vols) // 2])


def _bound_warnings(best: Candidate, sides: np.ndarray, is_far_off: bool) -> list[str]:
    """One warning for all the parameters on a lower bound, and one for all those on an upper bound."""
    values, box, labels = best.values, best.objective.space.box, best.objective.space.family.labels()
    warnings = []
    for side, word in ((-1, "lower"), (1, "upper")):
        if not len(places := np.flatnonzero(sides == side)):
            continue
        if len(places) == 1:
            text = f"{labels[places[0]]} is on its {word} bound, at {values[places[0]]:.6g}."
        else:
            text = f"On their {word} bounds: {', '.join(f'{labels[i]} = {values[i]:.6g}' for i in places)}."
        if (values[places] < box.low[places]).all():
            text += f" The fit does not use {'it' if len(places) == 1 else 'them'}."
        elif not is_far_off:
            text += " The fit may improve if you widen the bounds."
        warnings.append(text)
    return warnings


def _level_turns_negative(model: Model, maturity: float) -> bool:
    if type(model).dynamics is Model.dynamics:
        return False
    drifting = [factor for factor in model.dynamics().factors if factor.level_drift is not None]
    return any(np.min(factor.theta + factor.level_drift * maturity) < 0 for factor in drifting)


def total_variances(layout: Layout, vols: np.ndarray) -> np.ndarray:
    """Each expiry's total variance near the money, from a vol for each quote.

    Which quotes count as near the money is decided by the market's vols.
    """
    near = at_the_money_vols(layout.maturity, layout.strike, layout.iv, layout.group, of=vols)
    return near**2 * layout.maturities


def step_warnings(
    layout: Layout, model_vols: np.ndarray, expiries: Sequence[Mapping[str, Any]], family: Family
) -> list[str]:
    """Warn of a jump in total variance, as at earnings, that the model does not follow.

    It looks at the interval between expiries in which the quotes' variance most exceeds the model's.
    """
    if "clock" in family.calendar.parts or len(expiries) < 3:
        return []
    market, model = (np.diff(x, prepend=0.0) for x in (layout.variances, total_variances(layout, model_vols)))
    forward = market / np.diff(layout.maturities, prepend=0.0)
    beside = np.maximum(forward[:-1], np.append(forward[2:], 0.0))
    missed = np.where(forward[1:] > _LEAST_PEAK * beside, ((market - model) / layout.variances)[1:], 0.0)
    if not missed[first := int(missed.argmax())] > _LEAST_STEP:
        return []
    name, earlier, later = family.kind.name, expiries[first]["expiry"], expiries[first + 1]["expiry"]
    return [
        f"Total variance takes a step between the expiries {earlier} and {later}, which this model cannot follow: "
        f"the forward vol there is {forward[first + 1] ** 0.5:.0%}, against {max(beside[first], 0) ** 0.5:.0%} "
        f"beside it. For earnings or another event, fit {name}+events with its date. {name}+clock needs no dates."
    ]
