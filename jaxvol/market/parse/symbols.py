"""Option types, and what a contract's symbol says: root, expiry, type and strike."""

import datetime
import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxvol.tables.columns import distinct
from jaxvol.tables.dates import find_date, to_days
from jaxvol.tables.text import clean

_TYPES = {
    **dict.fromkeys(("c", "call", "calls", "ce", "call option", "kauf", "认购", "看涨"), 1.0),
    **dict.fromkeys(("p", "put", "puts", "pe", "put option", "verkauf", "认沽", "看跌"), 0.0),
}
# Series that differ from their index's standard one only in when they settle.
_FAMILIES = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
MORNING_ROOTS = frozenset({"SPX", "NDX", "RUT", "DJX", "VIX", "VIXW"})

_ROOT, _STRIKE, _TYPE = r"(?P<root>[A-Z][A-Z0-9./]{0,6}?)", r"(?P<strike>\d+(?:\.\d+)?)", "(?P<type>[CP])"
_DATE = r"(?P<date>\d{1,2} ?[A-Z]{3} ?\d\d|[A-Z]{3} ?\d{1,2} ?'\d\d|\d\d?/\d\d?/\d{2,4}|\d{8}|\d{6})"
_OCC = re.compile(r"(?:O:)?([A-Z][A-Z0-9./]{0,5}) *(\d{6})([CP])(\d{8})")
_COIN = re.compile(rf"(?P<root>[A-Z]+)(?:[-_]USD[CT]?)?-{_DATE}-{_STRIKE}-{_TYPE}(?:-USD[CT])?")
_OTHERS = (
    _COIN,  # BTC-13MAR26-61000-C
    re.compile(rf"[$^]?{_ROOT}\|{_DATE}\|{_STRIKE}(?P<weekly>W?){_TYPE}"),  # $SPX|20210917|100.00WC
    re.compile(rf"[-.]?{_ROOT}_?(?P<date>\d{{6}}){_TYPE}{_STRIKE}"),  # .SPY240621C500
    re.compile(rf"[$^]?{_ROOT} +{_DATE} +{_STRIKE} ?{_TYPE}(?:ALL|UT)?"),  # SPY 06/21/2024 500.00 C
    re.compile(
        rf"{_ROOT} (?:[A-Z]{{2}} )?{_DATE} {_TYPE}{_STRIKE}(?: [A-Z]+)?"
    ),  # SPX US 06/21/24 C5000 Index
)
# 11 Jan 1050.00 (SPXW1107A1050-E): year, day, and a letter for the month and type.
_OPRA = re.compile(rf".*\({_ROOT}(?P<y>\d\d)(?P<d>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)")
_UNKNOWN = ("", math.nan, math.nan, math.nan)


class Symbols(NamedTuple):
    root: np.ndarray
    expiry: np.ndarray
    is_call: np.ndarray  # 1, 0, or NaN where the symbol is not understood
    strike: np.ndarray


def parse_type(cell: Any) -> float:
    """1 for a call, 0 for a put, NaN for anything else."""
    return _TYPES.get(clean(cell).lower().rstrip("."), math.nan)


def family(name: Any) -> str:
    """The underlying that a root or ticker stands for."""
    ticker = clean(name).upper().strip("$^._").removesuffix(".0")
    return _FAMILIES.get(ticker, ticker)


def is_coin_symbol(cell: Any) -> bool:
    return bool(_COIN.fullmatch(clean(cell).upper()))


def _expiry(text: str) -> float:
    return find_date("20" + text if len(text) == 6 and text.isdigit() else text) or math.nan


def parse_symbol(cell: Any) -> tuple[str, float, float, float]:
    """Root, expiry, type and strike; an empty root if this is not an option symbol."""
    text = clean(cell).upper()
    if match := _OCC.fullmatch(text):
        return match[1], _expiry(match[2]), float(match[3] == "C"), int(match[4]) / 1000
    for pattern in _OTHERS:
        if match := pattern.fullmatch(text):
            weekly = match["root"] + "W"
            root = weekly if match.groupdict().get("weekly") and weekly in _FAMILIES else match["root"]
            return root, _expiry(match["date"]), float(match["type"] == "C"), float(match["strike"])
    if match := _OPRA.fullmatch(text):
        is_put, month = divmod(ord(match["letter"]) - ord("A"), 12)
        try:
            expiry = datetime.date(2000 + int(match["y"]), month + 1, int(match["d"]))
        except ValueError:
            return _UNKNOWN
        return match["root"], to_days(expiry), 1.0 - is_put, float(match["strike"])
    return _UNKNOWN


def parse_symbols(cells: np.ndarray) -> Symbols:
    stems, strikes = _split_strikes(cells)
    codes, values = distinct(stems)
    root, *numbers = zip(*map(parse_symbol, values), strict=True)
    expiry, is_call, strike = (np.array(column)[codes] for column in numbers)
    return Symbols(np.array(root, object)[codes], expiry, is_call, strike + strikes)


def _split_strikes(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the strike out of each OCC symbol, which leaves a few hundred distinct texts of many thousands."""
    width = 32
    try:
        packed = cells.astype(f"S{width}")
    except UnicodeEncodeError:
        return cells, np.zeros(len(cells))
    length = np.strings.str_len(packed)
    letters = packed.view(np.uint8).reshape(-1, width)
    rows, tail = np.arange(len(cells))[:, None], np.maximum(length[:, None] - np.arange(10, 0, -1), 0)
    ending = letters[rows, tail]
    digits = ending - np.uint8(ord("0"))
    is_occ = (digits[:, 2:] < 10).all(axis=1) & (digits[:, 0] < 10) & (length > 15) & (length < width)
    is_occ &= (ending[:, 1] == ord("C")) | (ending[:, 1] == ord("P"))
    letters[rows[is_occ], tail[is_occ, 2:]] = ord("0")
    occ = np.flatnonzero(is_occ)
    kinds, kind = np.unique(packed[occ], return_inverse=True)
    stems = cells.astype(object)
    stems[occ] = kinds.astype(str).astype(object)[kind]
    return stems, is_occ * (digits[:, 2:] * 10 ** np.arange(7, -1, -1)).sum(axis=1) / 1000
