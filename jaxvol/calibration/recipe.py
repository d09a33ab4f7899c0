"""One fit from start to finish, as a plan that can run beside others."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.calibration import diagnostics
from jaxvol.calibration.fit import Fit, json_ready
from jaxvol.calibration.fitter import Fitter
from jaxvol.calibration.layout import lay_out
from jaxvol.calibration.losses import build_loss, quote_weights
from jaxvol.calibration.measures import measure
from jaxvol.calibration.nesting import earlier_model, explore, finish, values_of
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.polish import Outcome
from jaxvol.calibration.ranges import Scales
from jaxvol.calibration.space import Family, Space, build_spaces, split_static
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.models import model_class
from jaxvol.models.base import Model
from jaxvol.runtime.jobs import Plan

_ANY_MATURITIES = np.geomspace(0.02, 5, 24)


class Request(NamedTuple):
    """The arguments of one `calibrate` call."""

    chain: Chain
    model: str | type[Model]
    options: FitOptions
    weights: Any = None
    start: Any = None
    progress: Callable[[str], None] | None = None


def check_options(model: str | type[Model], options: FitOptions, start: Any = None) -> list[Space]:
    """Raise for an unknown model, formula or parameter, or for bad bounds, before there is a chain."""
    return spaces_for(model, options, start, _ANY_MATURITIES, Scales())


def spaces_for(
    model: str | type[Model], options: FitOptions, start: Any, maturities: np.ndarray, scales: Scales
) -> list[Space]:
    """The spaces to search. Static fields are those in `fixed`, or else the start's, or else the model's choice."""
    kind = model if isinstance(model, type) and issubclass(model, Model) else model_class(model)
    static, fixed = split_static(kind, options.fixed or {})
    earlier = None if start is None else earlier_model("start", start, kind)
    inherited = split_static(kind, earlier.static_values())[0] if earlier and type(earlier) is kind else {}
    family = Family.of(kind, options.formula, **kind.static_for(maturities) | inherited | static)
    spaces = build_spaces(family, options.bounds or {}, fixed, scales)
    family.model(spaces[0].box.low)  # which checks the static fields
    if earlier and len(values_of(earlier, family)) != len(family.labels()):
        raise InputError(
            f"start has other {', '.join(static)} than those that are fixed. Leave one of them out."
        )
    return spaces


def fit_plan(request: Request) -> Plan[Fit]:
    chain, options = request.chain, request.options
    layout = lay_out(chain)
    spaces = spaces_for(request.model, options, request.start, layout.maturities, layout.scales)
    family = spaces[0].family
    warm = (
        []
        if request.start is None
        else [values_of(earlier_model("start", request.start, family.kind), family)]
    )
    weights = quote_weights(chain, request.weights)
    fitter = Fitter(layout, build_loss(options.loss, chain, layout, weights), options, request.progress)
    fitter.prepare(spaces[0])

    explored = yield from explore(fitter, spaces, warm)
    outcome = yield from finish(fitter, explored, warm)
    if outcome.best is None:
        raise InputError(
            f"No {family.kind.name} parameters were found that price every quote"
            f"{' and meet the Feller condition' if options.feller else ''}. "
            "Widen the bounds, fix fewer parameters, or narrow the chain's maturities."
        )
    effort = fitter.effort(spaces[0]).given(options)
    settings = dataclasses.asdict(options) | {
        **{name: getattr(effort, name) for name in ("particles", "generations", "starts")},
        "start": family.model(warm[0]).to_dict() if warm else None,
        "weights": None if request.weights is None else weights,
    }
    history = [found.history for space, found in explored.searches if space is outcome.best.space][-1]
    return assemble(chain, fitter, outcome, weights, settings, history)


def assemble(
    chain: Chain,
    fitter: Fitter,
    outcome: Outcome,
    weights: np.ndarray,
    settings: dict[str, Any],
    history: Any,
) -> Fit:
    """The result, with its errors and warnings."""
    assert outcome.best is not None
    best, layout, is_refined = (
        diagnostics.in_standard_order(outcome.best),
        fitter.layout,
        fitter.options.refine != "none",
    )
    quotes, metrics, errors, quote_warnings = measure(chain, layout, best.time_value, best.vol, weights)
    vol = float(np.median(layout.iv))
    far_off = diagnostics.far_off_warnings(best, metrics["iv_rmse"], vol) if is_refined else []
    standard_errors, warnings = diagnostics.describe_parameters(
        best, int(np.count_nonzero(weights)), vol, layout.maturities[-1], bool(far_off)
    )
    warnings += diagnostics.search_warnings(outcome, fitter.has_feller(best.space), is_refined)
    return Fit(
        model=best.space.family.model(best.values),
        metrics=metrics | {"loss": best.loss * fitter.loss.unit, "starts_at_optimum": outcome.reached},
        quotes=quotes,
        status="unrefined" if not is_refined else "converged" if best.converged else "iteration-limit",
        warnings=far_off + warnings + quote_warnings,
        standard_errors=standard_errors,
        errors=errors,
        history=json_ready(np.asarray(history, float) * fitter.loss.unit),
        settings=json_ready(settings),
        data=chain.to_dict(),
    )
