"""Checks of a curve's cash dividends, and the yields that reconcile them with given forwards."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, is_traced, namespace, real_array, refuse_where, warn

Values = Array | np.ndarray
_NEWTON_STEPS = 8
_FORM = "Give pairs of a time in years and a cash amount, such as dividends=[(0.25, 1.5), (0.75, 1.5)]."


def checked_dividends(dividends: object, spot: Values) -> Values | None:
    """Rows of time and amount for the dividends still to be paid, or None if there are none."""
    if dividends is None:
        return None
    pairs = list(dividends.items()) if isinstance(dividends, Mapping) else dividends
    if any_traced(pairs):
        rows = real_array("dividends", namespace(pairs).asarray(pairs))
    else:
        try:
            rows = real_array("dividends", pairs)
        except InputError:
            raise InputError(
                f"Each dividend needs a time and an amount, as numbers, but dividends is {dividends!r:.80}. "
                f"{_FORM} read_chain takes dividends by date."
            ) from None
    if not rows.size:
        return None
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"Each dividend needs a time, but dividends has shape {rows.shape}. {_FORM}")
    if is_traced(rows):
        return rows
    times, amounts = np.asarray(rows).T
    refuse_where(~np.isfinite(times), "A dividend's time", times, "a finite number of years")
    refuse_where(~(np.isfinite(amounts) & (amounts >= 0)), "A dividend", amounts, "finite and at least 0")
    if not is_traced(spot):
        refuse_where((amounts >= spot) & (times > 0), "A dividend", amounts, f"below the spot, {spot:g}")
    if paid := int((times <= 0).sum()):
        warn(
            f"Dividends at or before time 0 are already paid, so {paid} of the {len(times)} given are ignored."
        )
    due = rows[(times > 0) & (amounts > 0)]
    return due[np.argsort(due[:, 0], kind="stable")] if len(due) else None


def checked_cash_until(cash_until: object) -> Values | None:
    if cash_until is None:
        return None
    years = real_array("cash_until", cash_until)
    if years.ndim or isinstance(cash_until, bool):
        raise InputError(f"cash_until must be one time in years, such as 2.0, but is {cash_until!r:.80}.")
    if not is_traced(years):
        refuse_where(
            ~(np.isfinite(years) & (years >= 0)), "cash_until", years, "finite and at least 0 (in years)"
        )
    return years


def refuse_above_spot(present_value: Values, spot: Values) -> None:
    """Raise if the dividends leave nothing of the spot for the model to drive."""
    if not any_traced(present_value, spot) and np.any(present_value >= spot):
        raise InputError(
            f"The dividends are worth {np.max(present_value):g} today, which is not below the spot, "
            f"{np.min(spot):g}. Give each as cash per share, in the spot's currency."
        )


def growth_to_meet(log_growth: Values, maturities: Values, dividends: Values, spot: Values) -> Values:
    """The integral g of the rate less the yield, at each maturity, at which the forward is spot·exp(log_growth).

    The forward and the dividends before it, each discounted by exp(−g), must add up to the spot. The logarithm
    of that sum is convex and nearly linear in g, so Newton's method converges in a few steps.
    """
    xp = namespace(log_growth, maturities, dividends, spot)
    times, count = dividends[:, 0], len(maturities)
    # g is linear between maturities, so its values at the dividends' times are `weights @ g`.
    starts = xp.concatenate([xp.zeros(1, maturities.dtype), maturities[:-1]])
    elapsed = xp.clip((times[:, None] - starts) / (maturities - starts), 0.0, 1.0)
    weights = -xp.diff(elapsed, append=xp.zeros_like(elapsed[:, :1]))
    due = xp.where(times <= maturities[:, None], dividends[:, 1] / spot, 0.0)
    growth = log_growth + 0 * maturities
    for _ in range(_NEWTON_STEPS):
        forward, cash = xp.exp(log_growth - growth), due * xp.exp(-weights @ growth)
        total = forward + cash.sum(-1)
        slopes = xp.eye(count, dtype=total.dtype) * forward + cash @ weights
        growth = growth + xp.linalg.solve(slopes, total * xp.log(total))
    return growth
