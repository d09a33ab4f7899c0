"""A matrix of implied vols, rewritten with one quote to a row so that the usual rules read it.

One axis is of maturities or expiry dates, and the other of strikes, moneyness or deltas, either way round.
Other columns, and rows headed by a name such as "Forward", give their value to each vol beside them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import TIMES, identify
from jaxvol.market.parse.columns_line import as_mapping, columns_note, showing
from jaxvol.market.parse.headers import recognise
from jaxvol.market.parse.layouts import recipe
from jaxvol.market.parse.matrix_axes import CARRY, OWN_HEADERS, STRIKES, Label, find_axes, kind_of, labels_of
from jaxvol.market.parse.rows import is_total
from jaxvol.tables import limits
from jaxvol.tables.columns import Chunk, Column, Row, Table, texts_of
from jaxvol.tables.numbers import any_number, is_blank
from jaxvol.tables.text import clean, shown

_SAID_ONCE = ("date", "spot", "underlying_price", "underlying", "rate", "dividend_yield")


@dataclass
class Matrix(Table):
    """A table that was a matrix. `units` are those that its layout implies, and `made` the columns of ours."""

    units: dict[str, str] = field(default_factory=dict)
    made: Sequence[int] = ()


def unpivot(table: Table, options: ReadOptions) -> Table:
    """The matrix as a table of its filled cells, each on the line that it had."""
    labels = labels_of(table.headers)
    beside = [i for i in range(len(table.headers)) if i not in {label.column for label in labels}]
    rows, lines, ragged = _body(table)
    fields = {
        i: header.field for i, header in identify(table.headers, options.column_map()).items() if i in beside
    }
    with showing(columns_note(as_mapping({name: [i] for i, name in fields.items()}, table.headers))):
        _check_one_matrix(table, labels, rows, lines)
        key, down, across = find_axes(table, labels, beside, fields, rows, options)

    along: dict[str, np.ndarray] = {}  # the rows such as "Forward", which have a value for each column
    is_quotes = np.ones(len(rows), bool)
    for at, row in enumerate(rows):
        named, cells = recognise(clean(row[key])), [row[label.column] for label in labels]
        if texts_of(row) == texts_of(table.headers):
            is_quotes[at] = False
        elif named and named.field in (*CARRY, *TIMES, *STRIKES) and not all(map(is_blank, cells)):
            along[clean(row[key])], is_quotes[at] = row, False
        elif at == 0 and across == "moneyness" and not texts_of(row[beside]) and _are_strikes(cells):
            along["strike"], is_quotes[at] = row, False  # under the moneyness that they stand for
        elif is_total(texts_of(row)) or all(np.isnan(any_number(cell)) for cell in cells):
            is_quotes[at] = False
            table.titles.append((int(lines[at]), texts_of(row)))
    rows, lines, ragged = rows[is_quotes], lines[is_quotes], ragged[is_quotes]
    for i in (i for i, name in fields.items() if name in _SAID_ONCE and len(rows)):
        filled = np.where([is_blank(cell) for cell in rows[:, i]], 0, np.arange(len(rows)))
        rows[:, i] = rows[np.maximum.accumulate(filled), i]

    labels, vols = _mids(labels, rows)
    r, c = np.nonzero(~Column(vols.ravel()).map(is_blank, bool).reshape(vols.shape))
    texts = np.array([label.text for label in labels], object)
    axes = {down: down, across: across}
    for name, axis in ((down, rows[:, key]), (across, texts)):
        if name.lower() in ("moneyness", "strike"):  # "ATM" among percentages
            is_atm = np.array([clean(cell).lower() in ("atm", "atmf") for cell in axis], bool)
            if "atmf" in (clean(cell).lower() for cell in axis):
                axes[name] = "forward moneyness"
            axis[is_atm] = (
                "100" if kind_of(axis) == "number" and max(map(any_number, axis[~is_atm])) > 5 else "100%"
            )
    headers = [axes[down] if i == key else table.headers[i] for i in beside] + [*along, axes[across]]
    columns = [rows[r, i] for i in beside]
    columns += [*(row[[label.column for label in labels]][c] for row in along.values()), texts[c], vols[r, c]]
    is_own = table.headers[:4] == OWN_HEADERS
    holds = "price" if not is_own and _are_prices(vols if across.endswith(STRIKES) else vols.T) else "iv"
    table.notes.append(
        f"The file is a matrix of {'prices' if holds == 'price' else 'implied vols'}, "
        f"with {down.lower()} down and {across} across."
    )
    chunk = Chunk(dict(enumerate(map(Column, columns))), lines[r], ragged[r])
    units = {"maturity": "years", "iv": "decimal"} if is_own and _are_own(rows[:, 0], vols) else {}
    chunks = iter([chunk] if len(r) else [])
    made = [at for at in range(len(columns)) if at >= len(beside) or headers[at] != table.headers[beside[at]]]
    return Matrix(
        table.name,
        [*headers, holds],
        chunks,
        table.titles,
        table.notes,
        table.separator,
        units=units,
        made=made,
    )


def _check_one_matrix(table: Table, labels: list[Label], rows: np.ndarray, lines: np.ndarray) -> None:
    """Refuse several matrices, side by side or one below another."""
    names = {label.name.lower(): table.headers[label.column] for label in labels}
    if len(names) > 1 and len({(label.text, label.side) for label in labels}) < len(labels):
        raise InputError(
            f"{table.name} has several columns for each strike or delta, such as "
            f"{' and '.join(map(shown, list(names.values())[:2]))}, where a matrix has one. "
            f"{recipe('Several columns for each delta')}"
        )
    header, under = list(map(clean, table.headers)), [label.column for label in labels]
    for above, row, line in zip(rows, rows[1:], lines[1:], strict=False):
        texts = list(map(clean, row))
        has_labels = len(under) > 2 and all(texts[i] == header[i] for i in under)
        is_header = has_labels or (texts[0] == header[0] != "" and not kind_of(row[:1]))
        follows_vols = kind_of(above[:1]) and kind_of(above[under])
        if is_header and not (texts == header and follows_vols):  # as after a page break
            raise InputError(
                f"{table.name} has several matrices, one below another: its header comes again at row {line}. "
                f"{recipe('A block for each day')}"
            )


def _are_strikes(cells: list[Any]) -> bool:
    return bool((np.diff([any_number(cell) for cell in cells]) > 0).all())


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


def _mids(labels: list[Label], rows: np.ndarray) -> tuple[list[Label], np.ndarray]:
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
