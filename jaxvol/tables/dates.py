"""Dates in any usual spelling, as days since 1970-01-01 with the time of day as the fraction."""

import contextlib
import datetime
import functools
import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxvol.tables.columns import Column
from jaxvol.tables.numbers import MISSING
from jaxvol.tables.text import clean

_EPOCH = datetime.datetime(1970, 1, 1)
_EXCEL_EPOCH = -25569
_MONTH_NAMES = (
    "jan january januar janv ene gen",
    "feb february februar fev fév févr",
    "mar march mär mrz märz mars",
    "apr april avr abr",
    "may mai mag mei",
    "jun june juni juin giu",
    "jul july juli juil lug",
    "aug august août ago",
    "sep sept september",
    "oct october okt oktober ott",
    "nov november",
    "dec december dez dezember déc dic",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MONTH = "(?P<m>" + "|".join(sorted(_MONTHS, key=len, reverse=True)) + r")(?![a-z])\.?"
_DAY, _YEAR = r"(?P<d>\d{1,2})(?:st|nd|rd|th)?", r"'?(?P<y>\d{4}|\d\d)(?!\d|:\d\d(?!:\d\d:))"
_SPELLINGS = [
    re.compile(r"(?<!\d)" + spelling)
    for spelling in (
        r"(?P<y>\d{4})[-/._年년] ?(?P<m>\d{1,2})[-/._月월] ?(?P<d>\d{1,2})(?!\d)[日일]?",
        rf"(?P<y>\d{{4}})[-/ ]?{_MONTH}[-/ ]?{_DAY}(?!\d)",
        rf"(?<![a-z]){_MONTH}[-/ _]?{_DAY}(?:[-/, _]+|(?=')){_YEAR}",
        rf"{_DAY}[-/. _]*{_MONTH}[-/, _]*{_YEAR}",
        r"(?P<a>\d{1,2})[-/._](?P<b>\d{1,2})[-/._](?P<y>\d{4}|\d\d)(?!\d)",
        r"^(?P<y>1[01]\d)/(?P<m>\d\d)/(?P<d>\d\d)(?!\d)",  # Taiwan counts its years from 1911
        r"(?P<y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)(?![\d]|\.\d)",
    )
]
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d|$))?")
_ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[t ]\d\d:?\d\d")
_ORDERS = ("mdy", "dmy")
_NUMBER = re.compile(r"\d+(?:\.\d*)?(?:e\+?\d+)?")


class Dates(NamedTuple):
    days: np.ndarray  # on the clock of the file; NaN where a cell is empty or unreadable
    offset: np.ndarray  # of that clock from UTC, in days; NaN where the file does not say
    unreadable: np.ndarray


def to_days(date: datetime.date | str) -> float:
    date = datetime.date.fromisoformat(date[:10]) if isinstance(date, str) else date
    return float(date.toordinal() - _EPOCH.toordinal())


def to_date(days: float) -> datetime.date:
    return datetime.date.fromordinal(math.floor(days) + _EPOCH.toordinal())


def weekday(days: Any) -> Any:
    """Monday is 0."""
    return (np.floor(days) + 3) % 7


def locate_date(text: str) -> re.Match[str] | None:
    """Where the first date is in a text in lower case."""
    matches = [match for spelling in _SPELLINGS if (match := spelling.search(text))]
    return min(matches, key=lambda match: match.start(), default=None)


@functools.lru_cache(maxsize=4096)
def find_date(text: str, order: str = "mdy") -> float | None:
    """The first date within a text. `order` applies only to spellings such as 01/02/2024."""
    if (match := locate_date(text.lower())) is None:
        return None
    parts = match.groupdict()
    if "a" in parts:
        parts = dict(zip(order, (parts["a"], parts["b"], parts["y"]), strict=True))
    year = int(parts["y"])
    year += 0 if year >= 200 else 1911 if year >= 100 else 2000 if year < 80 else 1900
    try:
        date = datetime.date(year, _MONTHS.get(parts["m"]) or int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
    return to_days(date) if 1900 < year < 2200 else None


def complete_dates(text: str, order: str | None) -> dict[float, int]:
    """Every day that some part of a name may spell with a year of four digits, and where that part starts.

    The parts may overlap, as in "dec-25_2025-03-03". Digits at the end of a word, as in "petr4", are no day.
    """
    text = text.lower()
    found: dict[float, int] = {}
    for spelling, at in itertools.product(_SPELLINGS, range(len(text))):
        match = spelling.match(text, at)
        if match and len(match["y"]) == 4 and (match.start("y") == at or not text[at - 1 : at].isalpha()):
            days = (find_date(match[0], each) for each in ([order] if order in _ORDERS else _ORDERS))
            found |= {day: at for day in days if day is not None and to_date(day).year >= 1970}
    return found


def parse_date(cell: Any, order: str = "mdy") -> tuple[float, float] | None:
    """Days and offset from UTC: NaN if the cell is empty, and None if it is not a date."""
    text = clean(cell).lower()  # dates and timestamps of Python, NumPy and pandas all print as ISO 8601
    if text in MISSING:
        return math.nan, math.nan
    if _NUMBER.fullmatch(text):
        return _from_number(float(text))
    day = find_date(text[:100], order)
    if day is None:
        return None
    if _ISO_TIME.match(text):
        with contextlib.suppress(ValueError):  # such as a zone's name after the time
            moment = datetime.datetime.fromisoformat(text.upper())
            offset = moment.utcoffset()
            time = _fraction(moment.hour, moment.minute, moment.second + moment.microsecond / 1e6)
            return day + time, math.nan if offset is None else offset / datetime.timedelta(1)
    clock = _CLOCK.search(text)
    if not clock:
        return day, math.nan
    hour, minute, second, half, zone = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    ahead = 0.0 if not zone or zone.isalpha() else int(zone[:3]) + int(zone[0] + (zone[3:][-2:] or "0")) / 60
    return day + _fraction(hours, int(minute), float(second or 0)), ahead / 24 if zone else math.nan


def _fraction(hours: int, minutes: int, seconds: float) -> float:
    return min((hours + minutes / 60 + seconds / 3600) / 24, 1 - 1e-6)


def _from_number(number: float) -> tuple[float, float] | None:
    if 25_569 <= number < 80_000:  # a spreadsheet's serial number, 1970 to 2119
        return number + _EXCEL_EPOCH, math.nan
    if 19e6 < number < 21e6:
        day = find_date(f"{number:.0f}")
        return None if day is None else (day, math.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / per_second < 5e9:
            return number / per_second / 86400, 0.0
    return None


def parse_dates(column: Column, order: str = "mdy") -> Dates:
    if (typed := column.times()) is not None:
        day = typed[0].astype("M8[D]")
        minutes, seconds = np.divmod((typed[0] - day) / np.timedelta64(1, "s"), 60)
        days = (day - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        days += (minutes // 60 + minutes % 60 / 60 + seconds / 3600) / 24
        return Dates(days, np.broadcast_to(typed[1], len(days)), np.zeros(len(days), bool))
    codes, values = column.distinct
    parsed = [parse_date(value, order) for value in values]
    days, offset = np.array([pair or (math.nan, math.nan) for pair in parsed]).reshape(-1, 2).T
    return Dates(days[codes], offset[codes], np.array([pair is None for pair in parsed])[codes])


def is_date(cell: Any) -> bool:
    return any(pair and pair[0] == pair[0] for pair in (parse_date(cell, order) for order in ("mdy", "dmy")))


def depends_on_order(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_SPELLINGS[4].search(clean(cell)))
