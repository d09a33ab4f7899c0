"""Numbers as people write them: either decimal mark, digit grouping, currency signs and percents."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.errors import InputError
from jaxvol.tables.columns import Column, Table
from jaxvol.tables.text import clean, shown

MISSING = frozenset({"", *"- -- --- — – . na n/a n.a. #n/a nan nat null none <empty>".split()})  # noqa: SIM905
_CURRENCY = r"(?:[$€£¥₹]|usd|eur|gbp|chf|jpy|inr|cny)"
_DRESSING = re.compile(rf"^['=]|\"|^{_CURRENCY}\s*|\s*{_CURRENCY}$", re.IGNORECASE)
_NEGATIVE = re.compile(r"\(([^()]*\d[^()]*)\)|([^()]*\d)-")  # as accounts write it: (20) or 20-


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}}"  # 1,234,567 and 12,34,567
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is empty or unreadable
    unreadable: np.ndarray
    percent: np.ndarray  # the cells that had a percent sign, and were divided by 100


def _bare(text: str) -> str:
    bare = _DRESSING.sub("", text).replace("−", "-").removesuffix("%").strip()
    if negative := _NEGATIVE.fullmatch(bare):
        return "-" + _DRESSING.sub("", negative[1] or negative[2])
    return bare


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


def is_blank(cell: Any) -> bool:
    return clean(cell).lower() in MISSING


def any_number(cell: Any) -> float:
    """The cell's value by whichever decimal mark reads it, or else NaN. For telling what a column holds."""
    value = parse_number(cell)
    value = parse_number(cell, "comma") if value is None else value
    return math.nan if value is None else value


def parse_numbers(column: Column, decimal: str = "point") -> Numbers:
    if (decimal == "point" or column.is_typed()) and (values := column.floats()) is not None:
        infinite = np.isinf(values)
        values[infinite] = np.nan
        return Numbers(values, infinite, np.zeros(len(values), bool))
    codes, texts = column.distinct
    parsed = [parse_number(text, decimal) for text in texts]
    percent = column.map(lambda text: isinstance(text, str) and "%" in text)
    return Numbers(np.array(parsed, float)[codes], np.array([v is None for v in parsed])[codes], percent)


def decimal_marks(table: Table, columns: dict[str, Column], lines: np.ndarray) -> dict[str, str]:
    """Each column's decimal mark, from its own cells where they tell and else from the other columns'."""
    texts = {name: column for name, column in columns.items() if not column.is_typed()}
    if table.separator != ";" and not any(column.has_comma() for column in texts.values()):
        return {}
    votes = {name: _votes(column.distinct[1]) for name, column in texts.items()}
    marks = {name: "point" if p >= c else "comma" for name, (p, c, _) in votes.items() if p or c}
    overall = set(marks.values())
    for name, (_, _, doubtful) in votes.items():
        if name not in marks and len(overall) == 1:
            marks[name] = next(iter(overall))
        elif name not in marks and doubtful and ("," in doubtful or table.separator == ";"):
            raise InputError(
                f"{table.name}, row {lines[np.argmax(texts[name].cells() == doubtful)]}: the {name} "
                f"{shown(doubtful)} may be a decimal or a number of thousands. "
                "Say which mark is the decimal one with --decimal point or --decimal comma."
            )
    return marks


def likely_numbers(column: Column) -> np.ndarray:
    """A column's values by the decimal mark that its own cells suggest. For telling what it holds."""
    points, commas, _ = _votes(column.distinct[1]) if column.has_comma() else (0, 0, None)
    return parse_numbers(column, "comma" if commas > points else "point").values


def _votes(cells: Iterable[Any]) -> tuple[int, int, str | None]:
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
