"""The header of a matrix of vols, and what runs along each of its axes."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import TIMES, identify
from jaxvol.market.parse.deltas import parse_delta
from jaxvol.market.parse.headers import recognise
from jaxvol.market.parse.layouts import recipe
from jaxvol.market.parse.tenors import parse_tenor
from jaxvol.tables import limits
from jaxvol.tables.columns import Column, Row, Table, texts_of
from jaxvol.tables.dates import is_date, parse_dates
from jaxvol.tables.numbers import any_number, is_blank
from jaxvol.tables.text import clean, listed, shown

#: The first headers of the matrices that jaxvol writes, whose maturities are years and vols decimals.
OWN_HEADERS = ["maturity", "spot", "forward", "discount"]
STRIKES = ("strike", "moneyness", "delta")
CARRY = ("spot", "forward", "rate", "dividend_yield", "discount", "date")
_SIDE = re.compile(r"(?:^|[\s_]+)(mid|bid|ask|offer|spread|vol|iv)$", re.IGNORECASE)
_NAMED = re.compile(r"([^\W\d_]+) ?[=:_ ]? ?(\d.*)")
_PANDAS_INDEX = "__index_level_0__"


class Label(NamedTuple):
    """A header on the axis that runs across."""

    column: int
    text: str
    side: str
    name: str  # the K of "K=90"


def _kind(cell: Any) -> str | None:
    """What a cell would label: "time", "moneyness", "delta", or "number" if it does not say."""
    text = clean(cell)
    if (value := any_number(cell)) == value:
        return (
            "moneyness"
            if text.endswith("%")
            else "time"
            if 19e6 < value < 21e6 and is_date(cell)
            else "number"
        )
    if parse_tenor(text) >= 0 or (len(text) < 32 and is_date(text)):
        return "time"
    return "delta" if parse_delta(text) else None


def labels_of(header: Row) -> list[Label]:
    labels = []
    for i, cell in enumerate(header):
        side = _SIDE.search(text := clean(cell))
        text, name = text[: side.start()] if side else text, ""
        named = _NAMED.fullmatch(text)
        if named and (found := recognise(named[1])) and found.field in (*TIMES, *STRIKES, "iv"):
            name, text = named.groups()
        if _kind(text):
            labels.append(Label(i, text, side[1].lower() if side else "mid", name))
    if len(labels) > 2 and labels[0].column == 0:  # the corner may hold a zero, or the day of the quotes
        corner = labels[0].text
        return labels[corner == "0" or (_is_day(corner) and not _is_day(labels[1].text)) :]
    return labels


def _is_day(cell: Any) -> bool:
    return _kind(cell) == "time" and is_date(cell)


def is_matrix(header: Row, mapping: dict[str, str]) -> bool:
    """Whether the row is a matrix's header, as opposed to a title or a row of numbers."""
    if not (labels := labels_of(header)):
        return False
    is_named = _PANDAS_INDEX in header or any(
        h.field in (*TIMES, *STRIKES) for h in identify(header, mapping).values()
    )
    steps = np.diff([value for label in labels if (value := any_number(label.text)) == value])
    is_run = all(
        map(is_blank, set(header[labels[0].column : labels[-1].column]) - {header[x.column] for x in labels})
    )
    if is_named:
        return is_run and (len(labels) > 1 or len(texts_of(header)) > 2 or _kind(labels[0].text) == "delta")
    return (
        is_run and len(labels) > 1 and labels[0].column > 0 and bool((steps >= 0).all() or (steps <= 0).all())
    )


def find_matrix(rows: Sequence[Row], mapping: dict[str, str]) -> tuple[int, Row] | None:
    """The header of a matrix. "Mid" and "Spread", or "Bid" and "Ask", may stand under each label."""
    widest = 0
    filled = [(at, row[: limits.MAX_COLUMNS + 1]) for at, row in enumerate(rows) if any(map(clean, row))]
    for (at, row), (under, cells) in pairwise(filled):
        below = list(map(clean, cells))
        if is_matrix(row, mapping) and len(texts_of(below)) >= len(texts_of(row)) / 2 - 1:
            labels = {label.column: label.text for label in labels_of(row)}
            if widest > len(labels) or (_is_day(row[0]) and _is_day(cells[0])):
                return None  # it is a row of a table whose headers we do not know
            under_labels = [below[i] for i in labels if i < len(below)]
            if not all(text and not is_blank(text) and not _kind(text) for text in under_labels):
                return at, row
            sides = list(map(_side_word, below))
            if not {"mid", "vol", "iv", "bid"} & set(sides):
                raise InputError(
                    f"A matrix of vols has {listed(sorted(set(map(shown, filter(None, cells)))))} under its labels. "
                    "Write Mid over each column of vols, or Bid and Ask."
                )
            header, label = [], ""
            for i, (upper, lower, side) in enumerate(zip_longest(row, below, sides, fillvalue="")):
                label = labels.get(i, "" if clean(upper) else label)
                if label and _SIDE.fullmatch(side):
                    header.append(f"{label} {side}")
                else:  # an unknown label keeps its own name, so that a message can show it
                    header.append(upper if side in ("mid", "bid", "ask") else lower or upper)
            return under, header
        if len(texts := texts_of(row)) > 2 and not any(map(_kind, texts)):
            widest = max(widest, len(texts))
    return None


def _side_word(text: str) -> str:
    """A header under a label, in English. An unknown one is not read, just as a spread is not."""
    if not text or _SIDE.fullmatch(text):
        return text.lower()
    known = recognise(text)
    return (
        {"price": "mid", "iv": "mid", "bid": "bid", "ask": "ask"}.get(known.field, text)
        if known
        else "spread"
    )


def find_axes(
    table: Table,
    labels: list[Label],
    beside: list[int],
    fields: dict[int, str],
    rows: np.ndarray,
    options: ReadOptions,
) -> tuple[int, str, str]:
    """The column that labels the rows, and a header for each axis: that running down, and that across."""
    across = kind_of([label.text for label in labels])
    kinds = {i: kind for i in beside if (kind := kind_of(rows[:, i]))}
    times = [i for i in kinds if fields.get(i) in TIMES]
    strikes = [i for i in kinds if fields.get(i) in STRIKES]
    unnamed = [
        i for i in kinds if fields.get(i) not in CARRY and (i == 0 or not _SIDE.fullmatch(table.headers[i]))
    ]
    unnamed.sort(key=lambda i: kinds[i] == "number")
    is_pillars = all(re.fullmatch(r"(5|[1-9][05]) ?d", label.text.lower()) for label in labels)  # 10D, 25D
    if not (
        keys := (strikes + unnamed if across == "time" and not is_pillars else times + strikes + unnamed)
    ):
        if "date" in fields.values():
            raise _history(table)
        raise InputError(
            f"{table.name} looks like a matrix of vols, but no column gives each row's maturity or strike. "
            "Add one at the left, or name yours with --columns 'maturity=HEADER'."
        )
    key = keys[0]
    if key not in times and (_are_daily(rows[:, key]) or clean(table.headers[key]).lower() == "dates"):
        raise _history(table)
    down, corner = kinds[key], clean(table.headers[key]).lower()
    about = " ".join(
        [corner, labels[0].name.lower(), *(text.lower() for _, texts in table.titles for text in texts)]
    )
    halves = re.split(r"[\\/|]", corner)  # "Strike\\Days" names what runs down, and then what runs across
    names = halves if len(halves) == 2 else ["", labels[0].name]
    upper, lower = (found.field if (found := recognise(name)) else "" for name in names)
    if key in times or key in strikes:
        is_time_down = key in times
    elif "time" in (down, across) or (down == "number") != (across == "number"):
        is_time_down = is_pillars if down == across else down == "time" or across in STRIKES
    elif (upper in TIMES or lower in STRIKES) != (lower in TIMES or upper in STRIKES):
        is_time_down = upper in TIMES or lower in STRIKES
    else:
        is_time_down = _is_wider(table, rows[:, key], [label.text for label in labels])

    time = next((name for name, role in zip(names, (upper, lower), strict=True) if role in TIMES), "maturity")
    own = table.headers[key] if key in times or key in strikes else ""
    if is_time_down:
        about += " strike" * (lower == "strike" or table.headers[:4] == OWN_HEADERS)
        return key, own or time, _strike_axis(table.name, [label.text for label in labels], about, options)
    return (
        key,
        own or _strike_axis(table.name, rows[:, key], about + " strike" * (upper == "strike"), options),
        time,
    )


def _are_daily(cells: np.ndarray) -> bool:
    """Whether these are one trading day after another, or more days than any market has expiries."""
    if len(cells) < 4 or not all(map(_is_day, cells[:4])):
        return False
    gaps = (abs(np.diff(parse_dates(Column(cells), order).days)) for order in ("mdy", "dmy"))
    return len(cells) > 100 or any(np.mean(each <= 4) > 0.95 for each in gaps)


def _history(table: Table) -> InputError:
    return InputError(
        f"{table.name} has a row for each day, and no column gives the maturity. If its rows are expiries, head "
        "their column Expiry. Otherwise it is a history, whose tenor may be in the sheet's name or a title. "
        f"{recipe('A sheet for each tenor')}"
    )


def _strike_axis(name: str, cells: Any, about: str, options: ReadOptions) -> str:
    """A header for the axis that is not of time. `about` is what the titles and the corner say."""
    kind = kind_of(cells)
    if kind in ("time", "delta") or "delta" in about or options.delta_convention:
        return "put delta" if re.search(r"put[ _-]delta", about) else "delta"
    if (
        kind == "moneyness"
        or options.moneyness_of
        or re.search(r"moneyness|\bk ?/ ?[sf]\b|% of (spot|f)", about)
    ):
        return "moneyness"
    values = np.array([value for cell in cells if (value := any_number(cell)) > 0])
    values = values * (100 if values.max(initial=0) < 1 else 1)
    if (
        "strike" not in about
        and len(values) > 2
        and values.min() <= 25
        and np.allclose(values + values[::-1], 100)
    ):
        raise InputError(
            f"{name} is a matrix whose labels {clean(cells[0])} to {clean(cells[-1])} may be strikes or calls' "
            "deltas. For deltas give --delta-convention; for strikes write Maturity/Strike in the top left cell."
        )
    return "strike"


def kind_of(cells: Any) -> str | None:
    """The commonest kind, where "ATM" goes with the others."""
    kinds = [kind for cell in cells[:100] if (kind := _kind(cell))]
    others = [
        kind for cell in cells[:100] if clean(cell).lower() not in ("atm", "atmf") and (kind := _kind(cell))
    ]
    return max(others, key=others.count) if others else "delta" if kinds else None


def _is_wider(table: Table, down: Any, across: Any) -> bool:
    """With bare numbers both ways, maturities are those that span a far larger ratio."""
    spans = []
    for cells in (down, across):
        values = [value for cell in cells if (value := any_number(cell)) > 0] or [1.0]
        spans.append(np.log(max(values) / min(values)))
    if not max(spans) > 1.5 * min(spans) > 0:
        raise InputError(
            f"{table.name} is a matrix with numbers both ways, and does not say which are the maturities. "
            "Write maturity or strike in its top left cell, for what runs down."
        )
    return bool(spans[0] > spans[1])
