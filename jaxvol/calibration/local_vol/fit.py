"""The fit of "local-vol" or "heston+local-vol", with or without events, to one chain."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.calibration.local_vol import notes
from jaxvol.calibration.local_vol.arguments import (
    has_events,
    heston_request,
    heston_under,
    mixing_of,
    surface_kind,
)
from jaxvol.calibration.local_vol.bootstrap import fit_surface
from jaxvol.calibration.local_vol.leverage import with_leverage
from jaxvol.calibration.local_vol.smiles import Smiles, arrange_smiles, has_far_wings, least_time_value
from jaxvol.calibration.objective.layout import Layout, as_chain, lay_out
from jaxvol.calibration.objective.losses import build_loss, quote_weights
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.calendar import Calendar, event_times
from jaxvol.calibration.record import FitRecord, json_ready
from jaxvol.calibration.request import Request, earlier_events, earlier_model
from jaxvol.calibration.results.measures import measure, model_vols
from jaxvol.engines.grid.marginals import Slices, slices_of
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.clean.windows import in_usual_windows
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Events
from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import LocalVol
from jaxvol.models.parts import WithEvents, unwrap
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.runtime.compiled import Program

_MOST_FOR_EVENTS = 0.9  # of the variance at the money between the expiries around them


class _Fitted(NamedTuple):
    """A local vol, and each quote's time value under it and its position in the `smiles`."""

    surface: LocalVol
    time_value: np.ndarray
    has_converged: bool
    smiles: Smiles
    slots: np.ndarray


def fit_surface_model(request: Request, fit_chain: Callable[[Request], FitRecord]) -> FitRecord:
    """`fit_chain` fits Heston, which lies under a leverage and gives the size of any events."""
    heston = heston_request(request)
    needs_heston = surface_kind(request.model) is Leveraged or has_events(request.model)
    if not needs_heston:
        return _record(request, None)
    chain, weights = _for_heston(as_chain(request.chain), request.weights)
    return _record(request, fit_chain(dataclasses.replace(heston, chain=chain, weights=weights)))


def update_surface_model(
    fit: FitRecord,
    chain: Chain,
    weights: ArrayLike | None,
    fit_chain: Callable[[Request], FitRecord],
    update_state: Callable[..., FitRecord],
) -> FitRecord:
    """A local vol and a leverage are all state. Heston's structure, the mixing and the events' moves stay."""
    core, _, events = unwrap(fit.model)
    fixed = {name: x for name, x in (fit.settings.get("fixed") or {}).items() if name != "mixing"}
    if isinstance(core, Leveraged):
        heston = dataclasses.replace(
            fit, model=heston_under(fit.model), settings=fit.settings | {"fixed": fixed}
        )
        request = Request(chain, fit.model.name, FitOptions(fixed={"mixing": core.mixing}), weights)
        return _record(request, update_state(heston, *_for_heston(as_chain(chain), weights)))
    options = FitOptions()
    if events is not None:
        chain = as_chain(chain)
        dates = earlier_events(fit, chain.date) or []
        calendar = Calendar(("events",), events=tuple(event_times(dates, chain)))
        moves = calendar.values_of(earlier_model("start", fit, chain.date))
        options = FitOptions(events=dates, fixed={"move": moves[0] if np.ptp(moves) == 0 else moves.tolist()})
    return fit_surface_model(Request(chain, fit.model.name, options, weights), fit_chain)


def refit_surface_model(model: Model, chain: Chain) -> tuple[Model, bool]:
    """The model with its local vol and any leverage fitted to these quotes, and whether every search settled.

    Heston's parameters, the mixing and the events stay as they are.
    """
    core, _, events = unwrap(model)
    far_wings = core.surface.far_wings  # type: ignore[attr-defined]
    fitted = _fit(chain, lay_out(chain), quote_weights(chain, None), events, far_wings)
    surface: Model = fitted.surface
    if isinstance(core, Leveraged):
        surface = with_leverage(core.model, float(core.mixing), fitted.surface, jumps_of(events))
    return with_events(surface, events), fitted.has_converged


def _for_heston(chain: Chain, weights: ArrayLike | None) -> tuple[Chain, ArrayLike | None]:
    """Of a market's bids and asks, those in the usual windows. To reach the far wings and the last few days, Heston
    would take a vol of variance that no leverage can work with."""
    is_kept, given = in_usual_windows(chain), quote_weights(chain, weights)
    if chain.quotes["bid"].isna().all() or is_kept.all() or not given[is_kept].any():
        return chain, weights
    return chain.select(is_kept), None if weights is None else given[is_kept]


def _fit(
    chain: Chain, layout: Layout, weights: np.ndarray, events: WithEvents | None, far_wings: bool
) -> _Fitted:
    smiles, slots = arrange_smiles(chain, layout, weights, far_wings)
    surface, time_values, has_converged = fit_surface(smiles, jumps_of(events), far_wings)
    if (slots < 0).any():
        smiles, slots = arrange_smiles(chain, layout, np.ones(len(chain)), far_wings)
        time_values = _repriced(with_events(surface, events), smiles)
    return _Fitted(surface, time_values.ravel()[slots], has_converged, smiles, slots)


def _record(request: Request, heston: FitRecord | None) -> FitRecord:
    chain, options = as_chain(request.chain), request.options
    layout, weights = lay_out(chain), quote_weights(chain, request.weights)
    core, _, events = (None, None, None) if heston is None else unwrap(heston.model)
    warnings = []
    is_given = any(key.startswith("move") for key in (heston and heston.settings["fixed"]) or ())
    if events is not None and not is_given and (smaller := _leaving_room(events, layout)) is not events:
        warnings.append(notes.smaller_moves(events, smaller))
        events = smaller

    request.announce("Fitting the local vol")
    far_wings = has_far_wings(layout, weights)
    resolution = {"resolution": least_time_value(far_wings)} if far_wings else {}
    surface, time_value, has_converged, smiles, slots = _fit(chain, layout, weights, events, far_wings)
    model, vol = with_events(surface, events), model_vols(layout, time_value, **resolution)
    warnings = notes.surface_notes(chain, layout, weights > 0, time_value, vol) + warnings
    if not has_converged:
        warnings.append(
            "The search for some expiry's local vol was cut short. Look for stale or mistyped quotes."
        )

    if surface_kind(request.model) is LocalVol:
        loss = "spread" if (chain.quotes["ask"] > chain.quotes["bid"]).all() else "iv"
        settings: dict[str, Any] = vars(options) | {"loss": loss, "start": None, "prior": None}
        standard_errors = {}
        if heston is not None:
            settings, standard_errors = heston.settings, {"move": heston.standard_errors["move"]}
            warnings += [text for text in heston.warnings if text.startswith("Events ")]
        elif options.loss not in ("iv", "spread"):
            warnings.append(
                f'A local vol is fitted within the spreads, so loss="{options.loss}" was not used.'
            )
    else:
        request.announce("Calibrating the leverage")
        mixing, surface_vol = mixing_of(options), vol
        assert heston is not None and isinstance(core, Heston)
        model = with_events(with_leverage(core, mixing, surface, jumps_of(events)), events)
        time_value = _repriced(model, smiles).ravel()[slots]
        vol = model_vols(layout, time_value, **resolution)
        if not np.isfinite(time_value).all():
            raise InputError(f"No leverage was found at a mixing of {mixing:g}. {notes.lower_mixing(mixing)}")
        half_spread = (smiles.below + smiles.above).ravel()[slots] / 2
        warnings += notes.leverage_notes(chain, mixing, surface_vol, vol, half_spread)
        # The leverage does the work of a clock, so that advice no longer applies.
        own = [text for text in heston.warnings if "+clock" not in text and text not in chain.warnings]
        warnings += [f"Heston, before the leverage: {text}" for text in own]
        settings = heston.settings | {"fixed": (heston.settings["fixed"] or {}) | {"mixing": mixing}}
        standard_errors = heston.standard_errors | {"mixing": None}

    given_weights = None if request.weights is None else weights
    measured = measure(chain, layout, time_value, vol, given_weights, **resolution)
    quotes, is_iv, unit = build_loss(str(settings["loss"]), chain, layout, weights)
    error = vol - layout.iv if is_iv else (time_value - quotes.time_value) / quotes.vega
    return FitRecord(
        model=model,
        metrics=json_ready(measured.metrics | {"loss": np.sum((quotes.weight * error) ** 2) * unit}),
        quotes=measured.quotes,
        status="converged" if has_converged else "iteration-limit",
        warnings=[*warnings, *measured.warnings, *notes.window_notes(chain)],
        standard_errors=standard_errors,
        errors=measured.errors,
        history=[],
        settings=json_ready(settings | {"weights": given_weights}),
        data=measured.data,
    )


def _leaving_room(events: WithEvents, layout: Layout) -> WithEvents:
    """The events, made smaller if they would take so much of the variance between two expiries that a local vol
    could not make up the rest. Heston's moves can, since its smiles miss the market's."""
    first = np.searchsorted(layout.maturities, events.times, side="right")
    moves = np.broadcast_to(events.move, events.times.shape)
    room = np.append(_MOST_FOR_EVENTS * np.diff(layout.variances, prepend=0.0), np.inf)
    needed = np.bincount(first, moves**2, len(room))
    shares = (np.maximum(room, 0.0) / np.maximum(needed, 1e-30))[first]
    return events if (shares >= 1).all() else events.replace(move=moves * np.sqrt(np.minimum(shares, 1.0)))


def jumps_of(events: WithEvents | None) -> Events | None:
    if events is None or not len(events.times):
        return None
    return Events(events.times, np.broadcast_to(events.move, events.times.shape) ** 2)  # type: ignore[arg-type]


def with_events(model: Model, events: WithEvents | None) -> Model:
    return model if events is None else WithEvents(model=model, times=events.times, move=events.move)


def _repriced(model: Any, smiles: Smiles) -> np.ndarray:
    """The time values that `jaxvol.price` finds, including any that it would withhold for their error."""
    maturity = np.where(np.arange(len(smiles.maturity)) < smiles.expiries, smiles.maturity, 0.0)
    return np.asarray(_time_values(None, slices_of(model), maturity[:, None], smiles.strike))


@Program
def _time_values(_: None, slices: Slices, maturity: Array, strike: Array) -> Array:
    return slices.prices(slices.at(maturity), strike, strike >= 1)
