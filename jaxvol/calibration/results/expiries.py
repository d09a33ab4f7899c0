"""Dates as years, counted as a fitted chain counted its own."""

import contextlib
import datetime
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol.checks import finite_number, is_date
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import LONGEST_MATURITY
from jaxvol.market.parse.hours import CLOSE, MORNING_DAYS

_INSTANT = 1e-12  # in years: the rounding of a difference of two dates


def maturities_of(
    expiry: Any,
    summary: Mapping[str, Any],
    passed: float = 0.0,
    is_morning: Any = None,
    allow_past: bool = False,
) -> np.ndarray:
    """Years to each date, given a chain's `to_dict` and the years that have `passed` since it was quoted.

    A quoted expiry keeps its own maturity, which may count hours.
    """
    quoted: dict[str, set[float]] = {}
    for row in summary["expiries"]:
        quoted.setdefault(row["expiry"], set()).add(row["maturity"])
    today = date_after(passed, summary)

    def years(value: Any, suffixes: tuple[str, ...]) -> float:
        if pd.isna(value):
            return np.nan
        label = value if isinstance(value, str) and value in quoted else _as_moment(value).date().isoformat()
        labels = [label] if label.endswith(" AM") else [label + suffix for suffix in suffixes]
        if found := next((quoted[each] for each in labels if each in quoted), None):
            if len(found) > 1:
                raise InputError(f"The fit has {len(found)} maturities on {label}. Give maturity= in years.")
            left = min(found) - passed
        elif today is None:
            raise InputError(
                f"The fit's chain has no date to count to {label} from. Give maturity= in years."
            )
        else:
            days = (_as_moment(label[:10]).date() - _as_moment(summary["date"]).date()).days
            left = (days - MORNING_DAYS * (suffixes == (" AM",))) / 365 - passed
        if left < _INSTANT and (left > -_INSTANT or label[:10] == str(today)):
            return 0.0
        if left < 0 and not allow_past:
            raise InputError(
                f"The expiry {label} is before the fit's date{f', {today}' if today else ''}. Give a later one."
            )
        return left

    given = np.asarray(expiry)
    if given.dtype == object and any(value is None for value in given.flat):
        raise InputError("expiry holds None. Give a date, or NaT for one that is missing.")
    if is_morning is None:
        return _each(given, lambda value: years(value, ("", " AM")))
    given, is_morning = np.broadcast_arrays(given, np.asarray(is_morning, bool))
    found = np.empty(given.shape)
    found[is_morning] = _each(given[is_morning], lambda value: years(value, (" AM",)))
    found[~is_morning] = _each(given[~is_morning], lambda value: years(value, ("",)))
    return found


def date_after(passed: float, summary: Mapping[str, Any]) -> datetime.date | None:
    """The date once these years have passed since the chain was quoted."""
    if not summary.get("date"):
        return None
    days = math.floor(365 * (passed + _INSTANT) + _time_of_day(summary)) if passed else 0
    return _as_moment(summary["date"]).date() + datetime.timedelta(days)


def years_to_roll(date: Any, summary: Mapping[str, Any], passed: float) -> float:
    """The years to a date or a moment, counted from `passed` years after the chain was quoted.

    A number is taken to be in years already.
    """
    if isinstance(date, numbers.Real | np.ndarray | jax.Array) and not is_date(date):
        remedy = "Give a later date, or years: a day is 1 / 365."
        return finite_number("The time to roll by", date, 0.0, LONGEST_MATURITY, remedy=remedy)
    try:
        moment = _as_moment(date)
    except InputError:
        raise InputError(
            f'Cannot roll to {date!r:.80}. Give a date, text such as "2025-12-19", or years.'
        ) from None
    if (today := date_after(passed, summary)) is None:
        raise InputError(
            f"The fit's chain has no date to count to {moment.date()} from. Roll it by years, or read the "
            "chain with --date."
        )
    if moment.date() < today:
        raise InputError(
            f"{moment.date()} is before the fit's date, {today}, and a fit cannot be rolled back. Give a later "
            "date, or use a fit of that day."
        )
    days: float = (moment.date() - _as_moment(summary["date"]).date()).days
    if moment.time() != datetime.time():
        days += (moment.hour + moment.minute / 60) / 24 - _time_of_day(summary)
    years = days / 365 - passed
    return years if years > _INSTANT else 0.0


def _time_of_day(summary: Mapping[str, Any]) -> float:
    """The time of day from which the chain's maturities count, as a share of the day.

    That is the close, unless the maturities include hours.
    """
    for row in summary["expiries"]:
        with contextlib.suppress(InputError):  # a label that is no date
            days = (_as_moment(row["expiry"][:10]).date() - _as_moment(summary["date"]).date()).days
            hours_left = 365 * row["maturity"] - days + MORNING_DAYS * row["expiry"].endswith(" AM")
            return CLOSE - hours_left if CLOSE - 1 < hours_left < CLOSE else CLOSE
    return CLOSE


def _each(values: np.ndarray, years: Callable[[Any], float]) -> np.ndarray:
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    return np.array([years(value) for value in distinct], float)[codes].reshape(values.shape)


def _as_moment(value: Any) -> datetime.datetime:
    """The value as a date and time, in its own time zone."""
    if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
        return pd.Timestamp(value).floor("s").to_pydatetime()
    with contextlib.suppress(TypeError, ValueError):
        return datetime.datetime.fromisoformat(value)
    raise InputError(
        f'expiry must be dates, or text such as "2025-12-19", but holds {value!s:.80}. For years, use maturity=.'
    )
