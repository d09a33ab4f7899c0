"""A fit's model and curve after its spot or its quotes have moved."""

import dataclasses
from typing import Any

import numpy as np

from jaxvol.calibration.record import FitRecord
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import warn
from jaxvol.inputs.curve import Curve, cash_amounts, escrow
from jaxvol.inputs.dividends import refuse_above_spot
from jaxvol.market.chain import Chain, restored_chain
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.models.parts import unwrap
from jaxvol.numerics.black import black_implied_vol, black_price, intrinsic_value


def at_spot(curve: Curve, factor: float) -> Curve:
    """The curve with its spot multiplied by `factor`."""
    moved = curve.with_spot(curve.spot * factor)
    refuse_above_spot(escrow(moved, 0.0, np.inf), moved.spot)
    return moved


def held_in_price(model: Model, curve: Curve, moved: Curve) -> Model:
    """The model whose local vol or leverage on the `moved` curve is, at each price, what it was on the first."""
    if not has_surface(model):
        return model

    def log_move(times: Any) -> Any:
        cash = escrow(curve, 0.0, times)
        return np.log((moved.spot - cash) / (curve.spot - cash))

    core, _, events = unwrap(model)
    held = core.held_in_price(log_move)  # type: ignore[attr-defined]
    return held if events is None else events.replace(model=held)


def refitted(
    fit: FitRecord | None, factor: float, vol: float, start: Model | None = None
) -> tuple[Model, Curve]:
    """The fit's model and curve, once its spot is multiplied by `factor` and `vol` is added to each quote's vol.

    Each quote keeps its strike. A surface is fitted anew, with the Heston and the events of `start` or else of the
    fit. Any other model moves to the nearest optimum.
    """
    if fit is None or fit.quotes.empty:
        raise InputError(
            "Moving the vols, or holding them by strike, fits the model again, and this fit has no quotes. Use one "
            "written by `--out` or `fit.save`, or by `fit.to_dict(quotes=True)`."
        )
    if (lowest := fit.quotes["iv"].min()) + vol <= 0:
        raise InputError(
            f"A shift of {vol:g} takes the lowest quoted vol, {lowest:.4f}, below 0. Give a smaller one: 0.02 is two "
            "vol points."
        )
    curve = at_spot(fit.curve, factor)
    if has_surface(fit.model):
        from jaxvol.calibration.local_vol.fit import refit_surface_model

        model, has_converged = refit_surface_model(start or fit.model, requoted(fit, curve, vol))
        if not has_converged:
            warn("The search for some expiry's local vol was cut short after this shift. Try a smaller one.")
        return model, curve
    from jaxvol.fit.quote_risk import QuoteRisk

    if factor != 1:
        chain = requoted(fit, curve, 0.0)
        fit = dataclasses.replace(fit, quotes=chain.quotes, data=chain.to_dict())
    return QuoteRisk(fit).recalibrate(fit.quotes["iv"].to_numpy() + vol), curve


def requoted(fit: FitRecord, curve: Curve, vol: float | np.ndarray) -> Chain:
    """The fit's chain on another spot's curve, with `vol` added to the vol of each price, bid and ask."""
    chain = restored_chain(fit.quotes, fit.data)
    quotes = chain.quotes
    strike, maturity, discount, before = (
        quotes[name].to_numpy(float) for name in ("strike", "maturity", "discount", "forward")
    )
    is_call, forward = (quotes["type"] == "call").to_numpy(), curve.forward(maturity)

    def price(vols: np.ndarray) -> np.ndarray:
        return discount * black_price(forward, strike, maturity, np.maximum(vols + vol, 0.0), is_call)

    moved: dict[str, Any] = {"iv": quotes["iv"] + vol, "price": price(quotes["iv"].to_numpy(float))}
    for side in ("bid", "ask"):
        undiscounted = np.maximum(
            quotes[side].to_numpy(float) / discount, intrinsic_value(before, strike, is_call)
        )
        moved[side] = price(black_implied_vol(undiscounted, before, strike, maturity, is_call))
    dividends = chain.dividends
    if curve.dividend_spot is not None:  # those after cash_until are in proportion to the price
        cash = escrow(curve, 0.0, 0.0)
        share = float((curve.spot - cash) / (curve.dividend_spot - cash))
        dividends = tuple(
            each if is_cash else each._replace(amount=each.amount * share)
            for each, is_cash in zip(dividends, cash_amounts(curve) > 0, strict=True)
        )
    table = quotes.assign(spot=float(curve.spot), forward=forward, **moved)
    return dataclasses.replace(chain, quotes=table, dividends=dividends)
