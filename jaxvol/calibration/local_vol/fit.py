"""The fit of "local-vol" or "heston+local-vol" to one chain."""

import numpy as np
from jax import Array

from jaxvol.calibration.local_vol import notes
from jaxvol.calibration.local_vol.arguments import mixing_of
from jaxvol.calibration.local_vol.bootstrap import fit_surface
from jaxvol.calibration.local_vol.leverage import with_leverage
from jaxvol.calibration.local_vol.smiles import Smiles, arrange_smiles
from jaxvol.calibration.objective.layout import as_chain, lay_out
from jaxvol.calibration.objective.losses import build_loss, quote_weights
from jaxvol.calibration.record import FitRecord, json_ready
from jaxvol.calibration.request import Request
from jaxvol.calibration.results.measures import measure, model_vols
from jaxvol.engines.grid.marginals import Slices, slices_of
from jaxvol.errors import InputError
from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import SurfaceModel
from jaxvol.runtime.compiled import Program


def fit_local_vol(request: Request, heston: FitRecord | None) -> FitRecord:
    """The surface alone, or with the leverage for a fit of Heston to the same chain."""
    chain, options = as_chain(request.chain), request.options
    layout, weights = lay_out(chain), quote_weights(chain, request.weights)
    smiles, slots = arrange_smiles(chain, layout, weights)
    request.announce("Fitting the local vol")
    surface, time_values, has_converged = fit_surface(smiles)
    if (slots >= 0).all():
        time_value = time_values.ravel()[slots]
    else:
        smiles, slots = arrange_smiles(chain, layout, np.ones(len(chain)))
        time_value = _repriced(surface, smiles).ravel()[slots]
    model: SurfaceModel = surface
    vol = model_vols(layout, time_value)
    warnings = notes.surface_notes(chain, layout, weights > 0, time_value, vol)
    if not has_converged:
        warnings.append(
            "The search for some expiry's local vol was cut short. Look for stale or mistyped quotes."
        )

    if heston is None:
        loss = "spread" if (chain.quotes["ask"] > chain.quotes["bid"]).all() else "iv"
        settings, standard_errors = vars(options) | {"loss": loss, "start": None, "prior": None}, {}
        if options.loss not in ("iv", "spread"):
            warnings.append(
                f'A local vol is fitted within the spreads, so loss="{options.loss}" was not used.'
            )
    else:
        request.announce("Calibrating the leverage")
        mixing, surface_vol = mixing_of(options), vol
        assert isinstance(heston.model, Heston)
        model = with_leverage(heston.model, mixing, surface)
        time_value = _repriced(model, smiles).ravel()[slots]
        vol = model_vols(layout, time_value)
        if not np.isfinite(time_value).all():
            raise InputError(f"No leverage was found at a mixing of {mixing:g}. {notes.lower_mixing(mixing)}")
        warnings += notes.leverage_notes(
            chain, mixing, surface_vol, vol, (smiles.below + smiles.above).ravel()[slots] / 2
        )
        # The leverage does the work of a clock, so that advice no longer applies.
        warnings += [
            f"Heston, before the leverage: {text}" for text in heston.warnings if "+clock" not in text
        ]
        settings = heston.settings | {"fixed": (heston.settings["fixed"] or {}) | {"mixing": mixing}}
        standard_errors = heston.standard_errors | {"mixing": None}

    given_weights = None if request.weights is None else weights
    measured = measure(chain, layout, time_value, vol, given_weights)
    quotes, is_iv, unit = build_loss(str(settings["loss"]), chain, layout, weights)
    error = vol - layout.iv if is_iv else (time_value - quotes.time_value) / quotes.vega
    return FitRecord(
        model=model,
        metrics=json_ready(measured.metrics | {"loss": np.sum((quotes.weight * error) ** 2) * unit}),
        quotes=measured.quotes,
        status="converged" if has_converged else "iteration-limit",
        warnings=[*warnings, *measured.warnings],
        standard_errors=standard_errors,
        errors=measured.errors,
        history=[],
        settings=json_ready(settings | {"weights": given_weights}),
        data=measured.data,
    )


def _repriced(model: SurfaceModel, smiles: Smiles) -> np.ndarray:
    """The time values that `jaxvol.price` finds, including any that it would withhold for their error."""
    maturity = np.where(np.arange(len(smiles.maturity)) < smiles.expiries, smiles.maturity, 0.0)
    return np.asarray(_time_values(None, slices_of(model), maturity[:, None], smiles.strike))


@Program
def _time_values(_: None, slices: Slices, maturity: Array, strike: Array) -> Array:
    return slices.prices(slices.at(maturity), strike, strike >= 1)
