"""Numbers as people write them: either decimal mark, digit grouping, currency signs and percents."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.tables.text import clean

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "—",
        "–",
        ".",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "nan",
        "nat",
        "null",
        "none",
        "<empty>",
    }
)
_CURRENCY = r"(?:[$€£¥₹]|usd|eur|gbp|chf|jpy|inr|cny)"
_DRESSING = re.compile(rf"^['=]|\"|^{_CURRENCY}\s*|\s*{_CURRENCY}$", re.IGNORECASE)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}}"  # 1,234,567 and 12,34,567
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is empty or unreadable
    unreadable: np.ndarray
    percent: bool = False  # some cells had a percent sign, and were divided by 100


def _bare(text: str) -> str:
    return _DRESSING.sub("", text).replace("−", "-").removesuffix("%").strip()


def parse_number(cell: Any, decimal: str = "point") -> float | None:
    """The cell's value: NaN if it is empty, and None if it is not a finite number."""
    if isinstance(cell, float | int | np.number):
        return None if math.isinf(cell) else float(cell)
    text = clean(cell)
    if text.lower() in MISSING:
        return math.nan
    bare = _bare(text)
    if not _PATTERNS[decimal].fullmatch(bare):
        return None
    value = float(bare.translate(_PLAIN[decimal]))
    return None if math.isinf(value) else value / 100 if text.endswith("%") else value


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values that they index, so that slow parsing runs once per distinct cell."""
    codes, values = pd.factorize(cells)
    return codes, [*values, *[None] * bool((codes < 0).any())]  # pandas codes a missing cell as -1


def parse_numbers(cells: np.ndarray, decimal: str = "point") -> Numbers:
    if decimal == "point" or cells.dtype != object:
        try:
            values = cells.astype(float)
        except (TypeError, ValueError, OverflowError):
            pass
        else:
            infinite = np.isinf(values)
            values[infinite] = np.nan
            return Numbers(values, infinite)
    codes, texts = distinct(cells)
    parsed = [parse_number(text, decimal) for text in texts]
    percent = any(isinstance(text, str) and "%" in text for text in texts)
    return Numbers(np.array(parsed, float)[codes], np.array([v is None for v in parsed])[codes], percent)


def decimal_votes(cells: Iterable[Any]) -> tuple[int, int, str | None]:
    """How many cells can only have a decimal point, how many only a comma, and one that can have either."""
    points = commas = 0
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            bare = _bare(clean(cell))
            point, comma = (bool(pattern.fullmatch(bare)) for pattern in _PATTERNS.values())
            points += point and not comma
            commas += comma and not point
            doubtful = cell if point and comma else doubtful
            if points + commas >= 50:
                break
    return points, commas, doubtful
