"""Maturities given as numbers or tenors, in years."""

import re

import numpy as np

from jaxvol.market.options import Question
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.column_map import PRICES
from jaxvol.market.quotes import Quotes
from jaxvol.numerics.black import black_implied_vol
from jaxvol.tables.numbers import any_number, parse_numbers
from jaxvol.tables.text import clean

PER_YEAR = {"days": 365.0, "weeks": 365 / 7, "months": 12.0, "years": 1.0, "trading-days": 252.0}
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(?:(d)(?:ays?)?|(w)(?:eeks?|k)?|(m)(?:onths?|o)?|(y)(?:ears?|r)?)")
_USUAL_YEARS = (*range(1, 11), 12, 15, 20, 25, 30, 40, 50)
_USUAL_MONTHS = (1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60, 84, 120)


def parse_tenor(cell: object) -> float:
    """Years in a text such as 30d, 6M or "2 years"; NaN for anything else."""
    text = clean(cell).lower().removesuffix(" 00:00:00")
    match = _TENOR.fullmatch("1d" if text in ("on", "o/n") else text)
    if not match:
        return np.nan
    return float(match[1]) / next(
        n for n, unit in zip(PER_YEAR.values(), match.groups()[1:], strict=False) if unit
    )


def is_tenor(cell: object) -> bool:
    return any_number(cell) < 25_000 or parse_tenor(cell) >= 0


def stated_unit(cells: Cells, name: str) -> str | None:
    unit = cells.options.maturity_unit or cells.columns.units.get(name) or name
    return unit if unit in PER_YEAR else None


def unit_by_dates(cells: Cells, name: str, expiry: np.ndarray, date: np.ndarray | None) -> str | None:
    """The unit of a column of numbers, going by the expiry dates beside it. The header's, if they say nothing."""
    stated = stated_unit(cells, name)
    values = parse_numbers(cells[name], cells.decimal_mark(name)).values
    if date is None:  # differences from the nearest expiry serve as well
        nearest = np.argmin(np.where(np.isnan(expiry + values), np.inf, expiry))
        date, values = expiry[nearest], values - values[nearest]
    ratios = (expiry - date) / values
    ratios = ratios[(expiry - date > 3) & (values > 0)]
    if cells.options.maturity_unit or not len(ratios):
        return stated
    days = float(np.median(ratios))
    units = [unit for unit in PER_YEAR if unit != "trading-days" or not cells.are_priced]
    unit = min(units, key=lambda unit: abs(np.log(days * PER_YEAR[unit] / 365)))
    gap = days * PER_YEAR[unit] / 365
    about = f"one unit of {cells.header(name)} is {days:.3g} calendar days between the dates"
    if not (0.5 < gap < 2 if unit == stated else 0.82 < gap < 1.5):
        if cells.are_priced:  # a book's rows may be of many days
            return stated
        raise Question(
            f"{cells.table.name}: {about}. Say what it is with --maturity-unit, or correct the dates.",
            maturity_unit=unit,
        )
    if stated not in (unit, None):
        cells.notes.append(f"The unit is {unit}, whatever the header says: {about}.")
    elif abs(gap - 1) > 0.2:
        cells.notes.append(f"Check the maturities: {about}. --columns '{name}=' ignores the column.")
    return unit


def read_years(cells: Cells, quotes: Quotes, name: str, unit: str | None) -> np.ndarray:
    if cells.decide("tenors", lambda: any(parse_tenor(cell) >= 0 for cell in cells[name].sample(8))):
        years = cells[name].map(parse_tenor)
        cells.complain(np.isnan(years), name, "a tenor such as 30d, 6m or 2y")
    else:
        values = cells.numbers(name).values
        cells.complain(~(values >= 0) if cells.are_priced else np.isnan(values), name, "a number, at least 0")
        if "price" in quotes or "bid" in quotes:
            quotes.maturity_header = cells.header(name)
        if unit is None:
            unit = cells.decide("maturity unit", lambda: _infer_unit(cells, quotes, name, values))
        years, quotes.per_year = values / PER_YEAR[unit], PER_YEAR[unit]
    cells.complain(years > 100, name, "at most 100 years (--maturity-unit sets its unit)")
    return years


def _infer_unit(cells: Cells, quotes: Quotes, name: str, values: np.ndarray) -> str:
    seen, header = np.unique(values[(values > 0) & (values < 25_000)]), cells.header(name)
    is_quoted = any(price in cells for price in PRICES)
    if not len(seen) or (seen[-1] <= 5 and not is_quoted):
        return "years"
    whole, typical = bool((seen % 1 == 0).all()), float(np.median(seen))
    monthly = len(seen) >= 3 and bool(np.isin(seen, _USUAL_MONTHS).all()) and {6, 12} <= set(seen)
    if seen[-1] <= 50 and not whole and (name == "maturity" or seen[0] < 1 or seen[-1] < 3):
        return "years"
    vol = _rough_vol(quotes, values, cells.options.spot)
    usual = bool(np.isin(seen, _USUAL_YEARS).all())
    if not is_quoted:  # with nothing to check against, days are never assumed
        monthly = {3, 6, 12} <= set(seen) and 4 not in seen
        weekly = {7, 30} <= set(seen) and seen[0] == 7
        is_days, is_years = False, typical <= 50 and (usual and not weekly if whole else seen[0] <= 10)
    else:
        is_days = typical > 50 or (whole and seen[-1] > 50) or (vol < 0.04 and seen[-1] > 5)
        is_years = name == "maturity" and (vol > 0.07 or (seen[0] <= 5 and usual))
    if is_days and not monthly:
        quotes.notes.append(f"{header} is in days: as years it would be implausibly long.")
        return "days"
    if is_years and not monthly:
        quotes.notes.append(f"{header} is in years; --maturity-unit changes that.")
        return "years"
    raise Question(
        f"{quotes.name}: {header} runs from {seen[0]:g} to {seen[-1]:g}, which may be days, months or years. "
        "Say which with --maturity-unit.",
        maturity_unit="days",
    )


def _rough_vol(quotes: Quotes, years: np.ndarray, spot: float | None) -> float:
    """The typical implied vol if the numbers are years. If they are days it comes out 19 times too low."""
    level = spot or quotes.columns.get("forward", quotes.columns.get("spot"))
    if level is None:
        return np.nan
    vols = black_implied_vol(quotes.mid(), level, quotes["strike"], years, quotes["is_call"])
    return float(np.median(vols[vols > 0])) if (vols > 0).any() else np.nan
