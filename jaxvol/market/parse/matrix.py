"""A matrix of implied vols, rewritten with one quote to a row so that the usual rules read it.

One axis is of maturities or expiry dates, and the other of strikes, moneyness or deltas, either way round.
Other columns, and rows headed by a name such as "Forward", give their value to each vol beside them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse.column_map import TIMES, identify
from jaxvol.market.parse.deltas import parse_delta
from jaxvol.market.parse.headers import recognise
from jaxvol.market.parse.tenors import parse_tenor
from jaxvol.tables import limits
from jaxvol.tables.columns import Chunk, Column, Row, Table, texts_of
from jaxvol.tables.dates import is_date
from jaxvol.tables.numbers import any_number, is_blank
from jaxvol.tables.text import clean

#: The first headers of the matrices that jaxvol writes, whose maturities are years and vols decimals.
_OWN_HEADERS = ["maturity", "spot", "forward", "discount"]
_STRIKES = ("strike", "moneyness", "delta")
_CARRY = ("spot", "forward", "rate", "dividend_yield", "discount", "date")
_SAID_ONCE = ("date", "spot", "underlying_price", "underlying", "rate", "dividend_yield")
_SIDE = re.compile(r"(?:^|[\s_]+)(mid|bid|ask|offer|spread|vol|iv)$", re.IGNORECASE)
_PANDAS_INDEX = "__index_level_0__"


@dataclass
class Matrix(Table):
    """A table that was a matrix. `units` are those that its layout implies."""

    units: dict[str, str] = field(default_factory=dict)


class _Label(NamedTuple):
    """A header on the axis that runs across."""

    column: int
    text: str
    side: str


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


def _labels(header: Row) -> list[_Label]:
    labels = []
    for i, cell in enumerate(header):
        side = _SIDE.search(text := clean(cell))
        if _kind(text := text[: side.start()] if side else text):
            labels.append(_Label(i, text, side[1].lower() if side else "mid"))
    return labels


def is_matrix(header: Row, mapping: dict[str, str]) -> bool:
    """Whether the row is a matrix's header, as opposed to a title or a row of numbers."""
    if not (labels := _labels(header)):
        return False
    is_named = _PANDAS_INDEX in header or any(
        h.field in (*TIMES, *_STRIKES) for h in identify(header, mapping).values()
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
    for at, row in enumerate(rows[:-1]):
        row, below = row[: limits.MAX_COLUMNS + 1], list(map(clean, rows[at + 1][: limits.MAX_COLUMNS + 1]))
        if is_matrix(row, mapping) and len(texts_of(below)) >= len(texts_of(row)) / 2 - 1:
            labels = {label.column: label.text for label in _labels(row)}
            if widest > len(labels):
                return None  # it is a row of a table whose headers we do not know
            if not all(_SIDE.fullmatch(below[i]) for i in labels if i < len(below)):
                return at, row
            header, label = [], ""
            for i, (upper, lower) in enumerate(zip_longest(row, below, fillvalue="")):
                label = labels.get(i, label)
                header.append(f"{label} {lower}" if label and _SIDE.fullmatch(lower) else lower or upper)
            return at + 1, header
        if len(texts := texts_of(row)) > 2 and not any(map(_kind, texts)):
            widest = max(widest, len(texts))
    return None


def unpivot(table: Table, mapping: dict[str, str]) -> Table:
    """The matrix as a table of its filled cells, each on the line that it had."""
    labels = _labels(table.headers)
    beside = [i for i in range(len(table.headers)) if i not in {label.column for label in labels}]
    rows, lines, ragged = _body(table)
    fields = {i: header.field for i, header in identify(table.headers, mapping).items() if i in beside}
    key, down, across = _axes(table, labels, beside, fields, rows)

    along: dict[str, np.ndarray] = {}  # the rows such as "Forward", which have a value for each column
    is_quotes = np.ones(len(rows), bool)
    for at, row in enumerate(rows):
        named, cells = recognise(clean(row[key])), [row[label.column] for label in labels]
        if named and named.field in (*_CARRY, *TIMES, *_STRIKES) and not all(map(is_blank, cells)):
            along[clean(row[key])], is_quotes[at] = row, False
        elif not any(any_number(cell) == any_number(cell) for cell in cells):
            is_quotes[at] = False
            table.titles.append((int(lines[at]), texts_of(row)))
    rows, lines, ragged = rows[is_quotes], lines[is_quotes], ragged[is_quotes]
    for i in (i for i, name in fields.items() if name in _SAID_ONCE and len(rows)):
        filled = np.where([is_blank(cell) for cell in rows[:, i]], 0, np.arange(len(rows)))
        rows[:, i] = rows[np.maximum.accumulate(filled), i]

    labels, vols = _mids(labels, rows)
    r, c = np.nonzero(~Column(vols.ravel()).map(is_blank, bool).reshape(vols.shape))
    texts = np.array([label.text for label in labels], object)
    for name, axis in ((down, rows[:, key]), (across, texts)):
        if name in ("moneyness", "strike"):  # "ATM" among percentages
            is_atm = np.array([clean(cell).lower() in ("atm", "atmf") for cell in axis], bool)
            axis[is_atm] = (
                "100" if _kind_of(axis) == "number" and max(map(any_number, axis[~is_atm])) > 5 else "100%"
            )
    headers = [down if i == key else table.headers[i] for i in beside] + [*along, across]
    columns = [rows[r, i] for i in beside]
    columns += [*(row[[label.column for label in labels]][c] for row in along.values()), texts[c], vols[r, c]]
    is_own = table.headers[:4] == _OWN_HEADERS
    holds = "price" if not is_own and _are_prices(vols if across in _STRIKES else vols.T) else "iv"
    table.notes.append(
        f"The file is a matrix of {'prices' if holds == 'price' else 'implied vols'}, "
        f"with {down.lower()} down and {across} across."
    )
    chunk = Chunk(dict(enumerate(map(Column, columns))), lines[r], ragged[r])
    units = {"maturity": "years", "iv": "decimal"} if is_own and _are_own(rows[:, 0], vols) else {}
    chunks = iter([chunk] if len(r) else [])
    return Matrix(
        table.name, [*headers, holds], chunks, table.titles, table.notes, table.separator, units=units
    )


def _are_own(maturities: np.ndarray, vols: np.ndarray) -> bool:
    """Someone may borrow our headers for days or percentages."""
    values = [value for cell in vols.ravel()[:1000] if (value := any_number(cell)) > 0]
    return all(any_number(cell) <= 50 for cell in maturities) and bool(values) and bool(np.median(values) < 5)


def _body(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows: list[Row] = []
    lines, ragged = [], []
    for chunk in table.chunks:
        limits.check(table.name, rows=(len(rows) + len(chunk)) * len(table.headers))  # each cell becomes one
        rows += chunk.rows(np.arange(len(chunk)))
        lines += chunk.lines.tolist()
        ragged += [
            bool(r and clean(row[-1])) for r, row in zip(chunk.ragged, rows[-len(chunk) :], strict=True)
        ]
    cells = np.array(rows, object).reshape(-1, len(table.headers))
    return cells, np.array(lines, int), np.array(ragged, bool)


def _axes(
    table: Table, labels: list[_Label], beside: list[int], fields: dict[int, str], rows: np.ndarray
) -> tuple[int, str, str]:
    """The column that labels the rows, and a header for each axis: that running down, and that across."""
    across = _kind_of([label.text for label in labels])
    kinds = {i: kind for i in beside if (kind := _kind_of(rows[:, i]))}
    times = [i for i in kinds if fields.get(i) in TIMES]
    strikes = [i for i in kinds if fields.get(i) in _STRIKES]
    unnamed = [i for i in kinds if i not in fields or fields[i] not in _CARRY]
    is_pillars = all(re.fullmatch(r"(5|[1-9][05]) ?d", label.text.lower()) for label in labels)  # 10D, 25D
    if not (
        keys := (strikes + unnamed if across == "time" and not is_pillars else times + strikes + unnamed)
    ):
        raise InputError(
            f"{table.name} looks like a matrix of vols, but no column gives each row's maturity or strike. "
            "Add one at the left, or name yours with --columns 'maturity=HEADER'."
        )
    key = keys[0]
    down, corner = kinds[key], clean(table.headers[key]).lower()
    about = " ".join([corner, *(text.lower() for _, texts in table.titles for text in texts)])
    halves = [recognise(half) for half in re.split(r"[\\/|]", corner)]
    upper, lower = (half.field if half else "" for half in halves) if len(halves) == 2 else ("", "")
    if key in times or key in strikes:
        is_time_down = key in times
    elif "time" in (down, across) or (down == "number") != (across == "number"):
        is_time_down = is_pillars if down == across else down == "time" or across in _STRIKES
    elif (upper in TIMES) != (lower in TIMES):
        is_time_down = upper in TIMES
    else:
        is_time_down = _is_wider(table, rows[:, key], [label.text for label in labels])

    kind = across if is_time_down else down
    if kind == "time" or (kind != "delta" and "delta" in about):
        strike = "delta"
    elif kind == "number":
        strike = "moneyness" if re.search(r"moneyness|\bk ?/ ?[sf]\b|% of (spot|f)", about) else "strike"
    else:
        strike = str(kind)
    time = next((h for h in (upper, lower) if h in ("days", "years")), "maturity")
    own = table.headers[key] if key in times or key in strikes else ""
    return (key, own or time, strike) if is_time_down else (key, own or strike, time)


def _kind_of(cells: Any) -> str | None:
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


def _mids(labels: list[_Label], rows: np.ndarray) -> tuple[list[_Label], np.ndarray]:
    """A column of vols for each label: its own, or else the mean of its bid and ask."""
    at = {(label.text, label.side.replace("offer", "ask")): label.column for label in labels}
    kept, columns = [], []
    for label in labels:
        if label.side in ("mid", "vol", "iv"):
            columns.append(rows[:, label.column])
        elif label.side == "bid" and (label.text, "ask") in at and (label.text, "mid") not in at:
            pairs = rows[:, [label.column, at[label.text, "ask"]]]
            columns.append(np.array([(any_number(bid) + any_number(ask)) / 2 for bid, ask in pairs], object))
        else:
            continue
        kept.append(label)
    return kept, np.array(columns, object).reshape(len(kept), len(rows)).T


def _are_prices(cells: np.ndarray) -> bool:
    """Prices, with maturities down, run one way with the strike, and far, and grow with the maturity."""
    if min(cells.shape) < 1 or cells.shape[1] < 3:
        return False
    values = Column(cells.ravel()).map(any_number, float).reshape(cells.shape)
    steps = np.diff(values)
    span = np.fmax.reduce(values, axis=1) / np.fmin.reduce(values, axis=1)
    is_steep = not ((steps > 0).any() and (steps < 0).any()) and np.median(span) > (
        2 if len(values) > 1 else 5
    )
    return bool(is_steep and np.mean(np.diff(values, axis=0) < 0) < 0.2 if len(values) > 1 else is_steep)
