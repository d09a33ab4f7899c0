"""From the last stage's optimum to a fit's record, with its errors, settings and warnings."""

from typing import Any

import numpy as np

from jaxvol.calibration.objective.losses import LEAST_TIME_VALUE
from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.record import FitRecord, json_ready
from jaxvol.calibration.refine import Candidate
from jaxvol.calibration.results import diagnostics
from jaxvol.calibration.results.diagnostics import step_warnings
from jaxvol.calibration.results.measures import measure, model_vols
from jaxvol.calibration.search.effort import effort_for
from jaxvol.calibration.search.finalists import Outcome
from jaxvol.calibration.search.prior import quote_noise

_COSTLY_PRIOR = 0.5  # of the free fit's loss


def assemble(outcome: Outcome, pooled: diagnostics.Pooled | None = None) -> FitRecord:
    """Build the fit's record. For a shared fit, `pooled` estimates the quotes' noise from all its chains."""
    assert outcome.best is not None
    free = outcome.without_prior
    best = outcome.best if free else _in_standard_order(outcome.best)  # a prior's factors keep their order
    family, target = best.objective.family, best.objective.target
    request, layout, unit = target.request, target.layout, target.loss.unit
    is_refined = request.options.refine != "none"
    # The loss's vols are the true ones, except in the far wings.
    vols = best.vol if best.time_value.min() > LEAST_TIME_VALUE else model_vols(layout, best.time_value)
    weights = None if request.weights is None else target.weights
    quotes, metrics, errors, warnings, data = measure(target.chain, layout, best.time_value, vols, weights)

    far_off = diagnostics.far_off_warnings(best, metrics["iv_rmse"]) if is_refined else []
    standard_errors, of_parameters = diagnostics.describe_parameters(best, bool(far_off), pooled)
    warnings = [
        *far_off,
        *(step_warnings(layout, vols, data["expiries"], family) if is_refined else ()),
        *family.calendar.notes(request.events()),
        *of_parameters,
        *diagnostics.search_warnings(outcome, is_refined),
        *warnings,
        *(_prior_warnings(best, free) if free else ()),
    ]
    optional = {"penalty": (best.cost - best.loss) * unit, "starts_at_optimum": outcome.agreeing_starts}
    metrics |= {"loss": best.loss * unit} | {name: x for name, x in optional.items() if x}
    metrics |= {"penalty": optional["penalty"], "free_loss": free.loss * unit} if free else {}
    return FitRecord(
        model=family.model(best.values),
        metrics=json_ready(metrics),
        quotes=quotes,
        status=best.status if is_refined else "unrefined",
        warnings=warnings,
        standard_errors=standard_errors,
        errors=errors,
        history=json_ready(np.asarray(outcome.history, float) * unit),
        settings=json_ready(
            _settings(best.objective, has_searched=outcome.agreeing_starts > 0) | {"weights": weights}
        ),
        data=data | {"notes": [*data["notes"], *diagnostics.clock_notes(best.objective.space)]},
    )


def _in_standard_order(best: Candidate) -> Candidate:
    """The same fit, with interchangeable factors fastest first."""
    space = best.objective.space
    order = space.standard_order(best.values)
    return best._replace(values=best.values[order], curvature=space.box.reordered(best.curvature, order))


def _prior_warnings(near: Candidate, free: Candidate) -> list[str]:
    """Warn if the prior makes the fit much worse.

    The penalty counts as well as the loss, since quotes that overrule a prior show that it is out of date.
    """
    if not (excess := (near.cost - free.cost) / quote_noise(free.objective, free.loss)) > _COSTLY_PRIOR:
        return []
    return [
        f"The prior raises the error from {100 * free.loss**0.5:.3g} to {100 * near.loss**0.5:.3g} vol points, and "
        f"with its penalty adds {excess:.0%} to the loss. The market may have changed its character. Fit without "
        "the prior, or give it less weight."
    ]


def _settings(objective: Objective, has_searched: bool) -> dict[str, Any]:
    """The arguments of `calibrate` that reproduce the fit. A size is None if nothing of that kind ran."""
    request, options, family = objective.target.request, objective.options, objective.family
    effort = effort_for(objective).given(options)
    sizes = {"particles": effort.particles, "generations": effort.generations, "starts": effort.starts}
    earlier = {name: family.model(x).to_dict() for name, x in request.earlier_values(family).items()}
    return {
        **vars(options),
        **{name: (size or None) if has_searched else None for name, size in sizes.items()},
        **{name: earlier.get(name) for name in ("start", "prior")},
        "events": request.events() or None,
        "prior_weight": options.prior_weight if "prior" in earlier else None,
    }
