"""The fit of one chain, from start to finish. docs/how-a-fit-runs.md has a diagram."""

from dataclasses import replace

from jaxvol.calibration.local_vol.arguments import heston_request, surface_kind
from jaxvol.calibration.local_vol.fit import fit_local_vol
from jaxvol.calibration.objective.objective import objectives_for
from jaxvol.calibration.record import FitRecord
from jaxvol.calibration.request import Request
from jaxvol.calibration.results.assemble import assemble
from jaxvol.calibration.search.nested import best_optimum, search_nested
from jaxvol.calibration.search.prior import best_near_prior
from jaxvol.calibration.search.steps import compile_ahead
from jaxvol.models.parts.leverage import Leveraged


def fit_chain(request: Request) -> FitRecord:
    """Build the objective, search on a summary of the chain, refine on every quote, and report."""
    if kind := surface_kind(request.model):
        heston = heston_request(request)
        return fit_local_vol(request, fit_chain(heston) if kind is Leveraged else None)

    objectives = objectives_for(request)
    family, loss = objectives[0].family, objectives[0].target.loss
    earlier = request.earlier_values(family)
    starts = list(earlier.values())
    compile_ahead(objectives[0])

    searches = search_nested(objectives, starts)
    outcome = best_optimum(searches, starts)

    if outcome.refused and family.example().can_rebound and not loss.is_iv:
        # A loss in price hardly notices a wing below zero, so the search was led to optima that have no price.
        # Holding the wings up prevents that. It is only the second try, since it can double the loss.
        again = search_nested([replace(each, holds_wings_up=True) for each in objectives], starts)
        outcome = min(outcome, best_optimum(again), key=lambda each: each.cost)
    if outcome.best and "prior" in earlier:
        outcome = best_near_prior(searches, outcome, earlier["prior"])
    if outcome.best is None:
        raise request.no_price_error(family)
    return assemble(outcome)
