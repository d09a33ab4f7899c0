"""The fit of one chain, from nothing or as an update of an earlier fit. docs/how-a-fit-runs.md has a diagram."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.calibration.local_vol.arguments import surface_kind
from jaxvol.calibration.local_vol.fit import fit_surface_model, update_surface_model
from jaxvol.calibration.objective.layout import lay_out
from jaxvol.calibration.objective.objective import objectives_for
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.space import state_bounds
from jaxvol.calibration.record import FitRecord
from jaxvol.calibration.request import Request, earlier_events
from jaxvol.calibration.results.assemble import assemble
from jaxvol.calibration.search.finalists import Outcome, optimum_near
from jaxvol.calibration.search.nested import best_optimum, search_nested
from jaxvol.calibration.search.prior import best_near_prior
from jaxvol.calibration.search.steps import compile_ahead
from jaxvol.market.chain import Chain
from jaxvol.models.local_vol import has_surface
from jaxvol.models.parts import unwrap


def fit_chain(request: Request) -> FitRecord:
    """Build the objective, search on a summary of the chain, refine on every quote, and report."""
    if surface_kind(request.model):
        return fit_surface_model(request, fit_chain)

    objectives = objectives_for(request)
    family, loss = objectives[0].family, objectives[0].target.loss
    earlier = request.earlier_values(family)
    starts = list(earlier.values())
    compile_ahead(objectives[0])

    searches = search_nested(objectives, starts)
    outcome = best_optimum(searches, starts)

    if outcome.refused and family.example().can_rebound and not loss.is_iv:
        # A loss in price hardly notices negative prices in the wings, so the search can end at optima that
        # have no valid price. Search again with a penalty on those. It is not used the first time, since it
        # can double the loss.
        again = search_nested([replace(each, holds_wings_up=True) for each in objectives], starts)
        outcome = min(outcome, best_optimum(again), key=lambda each: each.cost)
    if outcome.best and "prior" in earlier:
        outcome = best_near_prior(searches, outcome, earlier["prior"])
    if outcome.best is None:
        raise request.no_price_error(family)
    return assemble(outcome)


def update_state(fit: FitRecord, chain: Chain, weights: ArrayLike | None = None) -> FitRecord:
    """The fit with its state, such as v0, refitted to another chain, under its own loss and constraints."""
    if has_surface(fit.model):
        return update_surface_model(fit, chain, weights, fit_chain, update_state)
    core = unwrap(fit.model)[0]
    kept = {
        name: x for name in ("loss", "bounds", "fixed", "feller") if (x := fit.settings.get(name)) is not None
    }
    events = earlier_events(fit, getattr(chain, "date", None))
    options = FitOptions(**kept, events=events, formula=getattr(core, "formula", None))
    request = Request(chain, type(core) if core is fit.model else fit.model.name, options, weights, start=fit)
    family = request.family(lay_out(chain).maturities)

    # Fix the structure at the fit's values. Any state or static field that the user had fixed stays fixed.
    values, state = request.earlier_values(family)["start"], family.state_names()
    remaining = [*state, *family.static()]
    fixed = {key: x for key, x in (options.fixed or {}).items() if key.partition("[")[0] in remaining}
    fixed |= {name: np.asarray(x).tolist() for name, x in family.split(values).items() if name not in state}
    request = request.with_bounds(state_bounds(family)).with_options(fixed=fixed)

    objective = objectives_for(request)[0]
    compile_ahead(objective)
    if (best := optimum_near(objective, values)) is None:
        raise request.no_price_error(family)
    return assemble(Outcome(best))
