"""Tables from delimited text."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import has_prices, identify, is_header, lay_out
from jaxvol.market.parse.rows import (
    CHUNK_ROWS,
    HEAD_ROWS,
    SAMPLE_ROWS,
    Row,
    Table,
    find_header,
    from_rows,
    is_caption,
    texts_of,
    title_captions,
)
from jaxvol.tables import limits
from jaxvol.tables.text import decode, sniff_separator

_NOT_TABLES = ("{", "[{", "[\n", "<!doctype", "<html", "<?xml", "%pdf")


def from_text(name: str, data: bytes, options: ReadOptions) -> Table:
    text = decode(data, options.encoding)
    limits.check_rows(name, text.count("\n") - HEAD_ROWS)
    if text[:200].lstrip().lower().startswith(_NOT_TABLES):
        raise InputError(f"{name} is JSON, a web page or a document, not a table. Export the chain as CSV.")
    head = text[:500_000].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    try:
        rows = [_split(head[0], sniff_separator(head[0]))]
        found = identify(rows[0][: limits.MAX_COLUMNS], options.column_map())
        if not (is_header(found) and has_prices(found)):
            rows = [_split(line, sniff_separator(line)) for line in head]
        at, header = find_header(name, rows, options)
        separator = sniff_separator(head[at])
        titles = [_split(line, separator) for line in head[:at]]
        start = sum(map(len, head[: at + 1])) + at + 1
        table = _regular_table(name, titles, header, text, start, separator, options)
        if table is None:
            lines = chain.from_iterable(map(io.StringIO, _blocks(text, start)))
            table = from_rows(name, titles, header, _chunks(name, _reader(lines, separator), at + 1), options)
    except csv.Error as error:
        raise InputError(
            f"{name} is not valid CSV ({error}). Look for a quotation mark left open."
        ) from error
    table.separator = separator
    return table


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    return next(_reader([line[:100_000]], separator), [])


def _blocks(text: str, start: int) -> Iterator[str]:
    """Whole lines, a few megabytes at a time, so that only the needed cells of a long file stay in memory."""
    while start < len(text):
        end = text.find("\n", start + 2**21) + 1 or len(text)
        yield text[start:end]
        start = end


def _regular_table(
    name: str,
    titles: list[list[str]],
    header: Row,
    text: str,
    start: int,
    separator: str,
    options: ReadOptions,
) -> Table | None:
    """The common case, three times as fast in NumPy's parser: unquoted cells, and every row a full quote.

    Returns None at any irregularity, and the general reader starts again.
    """
    has_commas_in_cells = separator != "," and text.find(",", start) >= 0
    if separator in "; " or has_commas_in_cells or options.decimal == "comma" or text.find('"', start) >= 0:
        return None
    parts: dict[int, list[np.ndarray]] = {}
    pool: dict[str, str] = {}
    layout = None
    for block in _blocks(text, start):
        lines = block.removesuffix("\n").split("\n")
        sample = [line.split(separator) for line in (*lines[:: len(lines) // SAMPLE_ROWS + 1], *lines[-3:])]
        if any(len(row) != len(header) for row in sample):
            return None
        if layout is None:
            layout = lay_out(name, header, sample, options.column_map())
            kinds = {i: _kind([row[i] for row in sample]) for i in layout.used}
            record = np.dtype([(str(i), kinds.get(i, "U1")) for i in range(len(header))])
        if kinds[layout.anchor] is not float:
            return None
        if any(not (texts := texts_of(row)) or is_caption(layout, row, texts) for row in sample[-3:]):
            return None
        try:
            records = np.loadtxt(lines, record, delimiter=separator, comments=None, ndmin=1)
        except ValueError:
            return None
        if len(records) != len(lines) or np.isnan(records[str(layout.anchor)]).any():
            return None
        for i, kind in kinds.items():
            cells = records[str(i)].copy()
            if kind is object and i in parts:  # a long file repeats its cells; sharing them bounds the memory
                cells = np.fromiter(map(pool.setdefault, cells, cells), object, len(cells))
            parts.setdefault(i, []).append(cells)
    if layout is None:
        return None
    columns = {i: np.concatenate(part) for i, part in parts.items()}
    rows = np.arange(len(columns[layout.anchor])) + len(titles) + 2
    return Table(name, layout, columns, rows, np.zeros(len(rows), bool), title_captions(titles))


def _kind(cells: list[str]) -> type:
    try:
        np.array(cells, float)
    except ValueError:
        return object
    return float


def _chunks(name: str, reader: Any, above: int) -> Iterator[tuple[np.ndarray, list[Row]]]:
    done = 0
    while rows := list(islice(reader, CHUNK_ROWS)):
        lines = np.arange(len(rows)) + above + done + 1
        if reader.line_num - done != len(rows):  # some quoted cells hold line breaks
            breaks = np.array([sum(cell.count("\n") for cell in row) for row in rows])
            lines += np.cumsum(breaks) - breaks
            for i in np.flatnonzero(breaks):
                inside = sum(cell.count(reader.dialect.delimiter) for cell in rows[i] if "\n" in cell)
                if inside >= max(2, len(rows[0]) - 1):
                    raise InputError(
                        f"{name}, row {lines[i]}: a quotation mark is left open, and swallows the rows "
                        "below it. Close or remove it."
                    )
        done = reader.line_num
        yield lines, rows
