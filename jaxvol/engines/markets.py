"""The market that a path-dependent contract is priced in: its checks, and what to warn of."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, is_traced, rate_array, real_array, refuse_where, warn
from jaxvol.inputs.curve import Curve, escrow, unchecked_curve
from jaxvol.inputs.vanillas import check_curve, dynamics_if_any
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.passing_time import is_by

#: Escrowed cash above this share of the spot changes an option's time value by about as much.
_CASH_THAT_MATTERS = 0.005


def checked_market(
    spot: ArrayLike | None, rate: ArrayLike, dividend_yield: ArrayLike, curve: Curve | None
) -> tuple[Array, Curve | None, tuple[Array, ...]]:
    """The spot, and either the curve or else a rate and a yield."""
    rates: tuple[Array, ...] = ()
    if curve is not None:
        check_curve(curve, spot, rate, dividend_yield)
    elif spot is None:
        raise InputError("spot must be a number or an array of numbers, but is None. Give spot=, or curve=.")
    else:
        rates = rate_array("rate", rate), rate_array("dividend_yield", dividend_yield)
    today = real_array("spot", spot if curve is None else curve.spot)
    if not is_traced(today):
        refuse_where(today <= 0, "spot", today, "above 0")
    return today, curve, rates


def flat_curve(spot: Any, rates: tuple[Any, ...]) -> Curve:
    """The curve of one rate and one yield."""
    each = (single(name, x).reshape(1) for name, x in zip(("rate", "dividend_yield"), rates, strict=True))
    return unchecked_curve(spot, np.ones(1, spot.dtype), *each)


def single(name: str, value: Any) -> Any:
    if np.size(value) != 1:
        raise InputError(
            f"Contracts that are priced together share one {name}. Call once for each, or use jaxvol.value."
        )
    return value


def doubts(model: Model, spot: Array, curve: Curve | None, times: Array) -> list[str]:
    """What the user should know of a price that depends on the underlying at these `times`."""
    found: list[str] = []
    if is_traced(times):
        return found
    dynamics = dynamics_if_any(model)
    leverage = None if dynamics is None else ExtendedDynamics.of(dynamics).leverage
    if leverage is not None and not is_traced(end := leverage.last_time) and not is_by(times[-1], end):  # type: ignore[attr-defined]
        found.append(
            f"The leverage was calibrated up to {float(end):.3g} years, and this goes on to {times[-1]:.3g}. Beyond "
            "that it is held still, and no longer reprices the local vol. Fit a chain with longer expiries."
        )
    if curve is None or curve.dividends is None or curve.cash_until is not None or any_traced(spot, curve):
        return found
    earlier = times[times > 0][:1]
    if len(earlier) and (share := np.max(escrow(curve, earlier, times[-1]) / spot)) > _CASH_THAT_MATTERS:
        found.append(
            f"Cash dividends worth {share:.1%} of the spot fall between these dates. This curve counts them as "
            "riskless up to the last date, so the price moves less on earlier dates than the European options of "
            "those dates say. Give the curve a cash_until, or read the chain again with its dividends and fit that."
        )
    return found


def warn_of_doubts(model: Model, spot: Array, curve: Curve | None, times: Array) -> None:
    for doubt in doubts(model, spot, curve, times):
        warn(doubt)
