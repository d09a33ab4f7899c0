"""Maturities given as numbers or tenors, in years."""

import re

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse.cells import Cells
from jaxvol.market.quotes import Quotes
from jaxvol.pricing.black import black_implied_vol
from jaxvol.tables.numbers import distinct
from jaxvol.tables.text import clean, shown

_PER_YEAR = {"days": 365.0, "weeks": 365 / 7, "months": 12.0, "years": 1.0}
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(?:(d)(?:ays?)?|(w)(?:eeks?|k)?|(m)(?:onths?|o)?|(y)(?:ears?|r)?)")
_USUAL_YEARS = (*range(1, 11), 12, 15, 20, 25, 30, 40, 50)
_USUAL_MONTHS = (1, 2, 3, 6, 9, 12, 18, 24, 36, 48, 60, 84, 120)


def parse_tenor(cell: object) -> float:
    """Years in a text such as 30d, 6M or "2 years"; NaN for anything else."""
    match = _TENOR.fullmatch(clean(cell).lower().removesuffix(" 00:00:00"))
    if not match:
        return np.nan
    return float(match[1]) / next(
        n for n, unit in zip(_PER_YEAR.values(), match.groups()[1:], strict=True) if unit
    )


def read_years(cells: Cells, quotes: Quotes, name: str) -> np.ndarray:
    column = cells.table.cells(name)
    if column.dtype == object and any(parse_tenor(cell) >= 0 for cell in column[:3]):
        codes, tenors = distinct(column)
        years = np.array([parse_tenor(tenor) for tenor in tenors])[codes]
        cells.complain(np.isnan(years), name, "a tenor such as 30d, 6m or 2y")
        return years
    values = cells.numbers(name).values
    cells.complain(np.isnan(values), name, "a number")
    unit = cells.options.maturity_unit or cells.table.layout.units.get(name) or name
    if unit not in _PER_YEAR:
        unit = _infer_unit(cells, quotes, name, values)
    years = values / _PER_YEAR[unit]
    cells.complain(years > 100, name, "at most 100 years (--maturity-unit sets its unit)")
    return years


def _infer_unit(cells: Cells, quotes: Quotes, name: str, values: np.ndarray) -> str:
    seen = np.unique(values[values > 0])
    if not len(seen):
        return "years"
    header = shown(cells.table.header(name))
    whole, typical = bool((seen % 1 == 0).all()), float(np.median(seen))
    monthly = len(seen) >= 3 and bool(np.isin(seen, _USUAL_MONTHS).all()) and {6, 12} <= set(seen)
    if seen[-1] <= 50 and not whole and (name == "maturity" or seen[0] < 1 or seen[-1] < 3):
        return "years"
    vol = _rough_vol(quotes, values, cells.options.spot)
    if not monthly:
        if typical > 50 or (whole and seen[-1] > 50) or (vol < 0.04 and seen[-1] > 5):
            quotes.notes.append(f"{header} is in days: as years it would be implausibly long.")
            return "days"
        if name == "maturity" and (vol > 0.07 or (seen[0] <= 5 and np.isin(seen, _USUAL_YEARS).all())):
            quotes.notes.append(f"{header} is in years; --maturity-unit changes that.")
            return "years"
    raise InputError(
        f"{quotes.name}: {header} runs from {seen[0]:g} to {seen[-1]:g}, which may be days, months or years. "
        "Say which with --maturity-unit."
    )


def _rough_vol(quotes: Quotes, years: np.ndarray, spot: float | None) -> float:
    """The typical implied vol if the numbers are years. If they are days it comes out 19 times too low."""
    level = spot or quotes.columns.get("forward", quotes.columns.get("spot"))
    if level is None:
        return np.nan
    vols = black_implied_vol(quotes.mid(), level, quotes["strike"], years, quotes["is_call"])
    return float(np.median(vols[vols > 0])) if (vols > 0).any() else np.nan
