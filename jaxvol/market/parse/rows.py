"""Find the table in a file: its header, its rows of quotes, and the titles and footers around them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from operator import itemgetter
from typing import Any

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import (
    PRICES,
    Layout,
    NoTable,
    has_prices,
    identify,
    is_header,
    lay_out,
    no_header,
)
from jaxvol.market.parse.symbols import parse_symbol, parse_type
from jaxvol.tables import limits
from jaxvol.tables.numbers import parse_number
from jaxvol.tables.text import clean

HEAD_ROWS = 100  # how far down a header may be
SAMPLE_ROWS = 30
CHUNK_ROWS = 20_000
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|合计)\b", re.IGNORECASE)

Row = Sequence[Any]


@dataclass
class Table:
    name: str
    layout: Layout
    columns: dict[int, np.ndarray]  # only those that the layout uses
    rows: np.ndarray  # line numbers
    ragged: np.ndarray  # rows whose cells do not line up with the header
    captions: list[tuple[int, list[str]]] = field(default_factory=list)  # lines that are not quotes
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    def has(self, name: str) -> bool:
        return name in self.layout.blocks[0]

    def cells(self, name: str) -> np.ndarray:
        """One cell per quote. A row of a call beside a put gives two quotes, one after the other."""
        columns = [self.columns[block[name]] for block in self.layout.blocks]
        if len(columns) == 1:
            return columns[0]
        same = columns[0].dtype == columns[1].dtype
        return np.stack(columns if same else [column.astype(object) for column in columns], axis=1).ravel()

    def header(self, name: str, quote: int = 0) -> str:
        return self.layout.headers[self.layout.blocks[quote % len(self.layout.blocks)][name]]


def find_header(name: str, rows: Sequence[Row], options: ReadOptions) -> tuple[int, Row]:
    """The position of the header's last row, and its cells. "Strike" may stand a row above "Bid"."""
    mapping = options.column_map()
    found = [identify(row[: limits.MAX_COLUMNS], mapping) for row in rows]
    for key in ("strike", "symbol"):
        for at, row in enumerate(rows):
            if not is_header(found[at], key):
                continue
            if not has_prices(found[at]) and at + 1 < len(rows) and has_prices(found[at + 1]):
                return at + 1, [b if clean(b) else a for a, b in zip_longest(row, rows[at + 1])]
            return at, row
    raise no_header(name, [row[: limits.MAX_COLUMNS] for row in rows], mapping)


def from_grid(name: str, grid: Iterator[Row], options: ReadOptions, first_row: int = 1) -> Table:
    """The table among rows of cells, such as a worksheet's."""
    head = list(islice(grid, HEAD_ROWS))
    at, header = find_header(name, head, options)
    body = chain(head[at + 1 :], grid)

    def chunks() -> Iterator[tuple[np.ndarray, list[Row]]]:
        line = first_row + at + 1
        while rows := list(islice(body, CHUNK_ROWS)):
            limits.check_rows(name, line + len(rows) - HEAD_ROWS)
            yield np.arange(len(rows)) + line, [[*row, *[None] * (len(header) - len(row))] for row in rows]
            line += len(rows)

    return from_rows(name, head[:at], header, chunks(), options, first_row)


def from_rows(
    name: str,
    titles: Sequence[Row],
    header: Row,
    chunks: Iterator[tuple[np.ndarray, list[Row]]],
    options: ReadOptions,
    first_row: int = 1,
) -> Table:
    empty = NoTable(f"{name} has a header but no quotes. Add rows below it, or export the chain again.")
    first = next(chunks, None)
    if first is None:
        raise empty
    layout = lay_out(name, header, first[1][:: len(first[1]) // SAMPLE_ROWS + 1], options.column_map())
    captions = title_captions(titles, first_row)
    parts: dict[int, list[np.ndarray]] = {i: [] for i in layout.used}
    numbers: list[np.ndarray] = []
    ragged = []
    pool: dict[Any, Any] = {}
    for lines, rows in chain([first], chunks):
        is_quote, is_ragged = _sort_rows(name, layout, lines, rows, captions)
        if not is_quote.all():
            rows = [rows[i] for i in np.flatnonzero(is_quote)]
        for i in layout.used:
            cells: Any = map(itemgetter(i), rows)
            if numbers:  # a long file repeats its cells; sharing them bounds the memory
                cells = list(cells)
                cells = map(pool.setdefault, cells, cells)
            parts[i].append(np.fromiter(cells, object, len(rows)))
        numbers.append(lines[is_quote])
        ragged.append(is_ragged[is_quote])
    if not any(map(len, numbers)):
        raise empty
    columns = {i: np.concatenate(part) for i, part in parts.items()}
    return Table(name, layout, columns, np.concatenate(numbers), np.concatenate(ragged), captions)


def title_captions(titles: Sequence[Row], first_row: int = 1) -> list[tuple[int, list[str]]]:
    return [(line, texts) for line, row in enumerate(titles, first_row) if (texts := texts_of(row))]


def texts_of(row: Row) -> list[str]:
    return [text for cell in row if (text := clean(cell))]


def _sort_rows(
    name: str, layout: Layout, lines: np.ndarray, rows: list[Row], captions: list[tuple[int, list[str]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are quotes, and which of those are ragged. Pads short rows, and adds to `captions`."""
    width, anchor = len(layout.headers), layout.anchor
    lengths = np.fromiter(map(len, rows), int, len(rows))
    ragged = np.zeros(len(rows), bool)
    if (lengths != width).any():
        named = max(i for i, header in enumerate(layout.headers) if header) + 1
        usual = Counter(lengths[lengths > 1].tolist()).most_common(1) or [(named, 0)]
        ragged = lengths < min(usual[0][0], named)
        for i in np.flatnonzero(lengths != width).tolist():
            ragged[i] |= any(map(clean, rows[i][width:]))
            rows[i] = [*rows[i], *[""] * (width - lengths[i])]
    keys = list(map(itemgetter(anchor), rows))
    is_key = _is_number if "strike" in layout.blocks[0] else lambda cell: bool(parse_symbol(cell)[0])
    odd = {key for key in set(keys) if not is_key(key)}
    suspects = {i for i, key in enumerate(keys) if key in odd} if odd else set()
    suspects.update(np.flatnonzero(ragged).tolist())
    suspects.update(islice((i for i in reversed(range(len(rows))) if i not in suspects), 3))  # totals
    is_quote = np.ones(len(rows), bool)
    for i in sorted(suspects):
        texts = texts_of(rows[i])
        if not texts or is_caption(layout, rows[i], texts):
            is_quote[i] = False
            if is_header(identify(texts, {})):
                if [t.lower() for t in texts] != [header.lower() for header in layout.headers if header]:
                    raise InputError(
                        f"{name}, row {lines[i]}: a second table with other columns starts here. "
                        "Give the tables the same columns, or put each in its own file."
                    )
            elif texts:
                captions.append((int(lines[i]), texts))
    return is_quote, ragged


def _is_number(cell: Any) -> bool:
    try:
        return float(cell) >= 0
    except (TypeError, ValueError):
        return any((parse_number(cell, mark) or 0) > 0 for mark in ("point", "comma"))


def is_caption(layout: Layout, row: Row, texts: list[str]) -> bool:
    """A title, a footer or a row of units or totals, as opposed to a quote with a bad cell."""
    if any(_TOTALS.match(text) for text in (texts[0], texts[-1], clean(row[layout.anchor]))):
        return True
    block = layout.blocks[0]
    if "type" in block and parse_type(row[block["type"]]) >= 0 and len(texts) > 2:
        return False
    has_price = any(_is_number(row[b[name]]) for b in layout.blocks for name in PRICES if name in b)
    if _is_number(row[layout.anchor]) or parse_symbol(row[layout.anchor])[0]:
        return False
    return not has_price or len(texts) <= 2 < len(layout.headers) - 1
