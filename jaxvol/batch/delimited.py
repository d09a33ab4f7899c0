"""Streaming rows of text. A damaged row is marked, and never swallows its neighbours."""

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise
from operator import methodcaller
from typing import IO, Any

import numpy as np

from jaxvol.batch.chunks import Chunk, Sheet
from jaxvol.errors import InputError
from jaxvol.tables import limits
from jaxvol.tables.text import clean, decode, sniff_encoding, sniff_separator

BLOCK_CHARACTERS = 2**22
HEAD_ROWS = 100
_MOST_BREAKS = 100  # within one quoted cell
_NOT_TABLES = ("{", "[{", "[\n", "<!doctype", "<html", "<?xml", "%pdf")

Rows = list[list[str]]
#: Line numbers and their rows, which are an array if all are known to be whole.
Batch = tuple[np.ndarray, Rows | np.ndarray]
#: Given the first rows of a file, the position of the header.
FindHeader = Callable[[Rows], int]


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A legacy file looks like UTF-8 until its first accent, which may be far past what was sniffed.
codecs.register_error("jaxvol-cp1252", _as_cp1252)


def open_text(name: str, stream: IO[bytes], encoding: str | None, find_header: FindHeader) -> Sheet:
    start = stream.read(2**16)
    stream.seek(0)
    opening = decode(start, encoding).lstrip().lower()
    if not opening:
        raise InputError(f"{name} is empty. Give it a header and some rows.")
    if opening.startswith(_NOT_TABLES):
        raise InputError(f"{name} is JSON, a web page or a document, not a table. Export it as CSV.")
    is_guessed, encoding, notes = encoding is None, encoding or sniff_encoding(start), []
    if is_guessed and encoding == "cp1252":
        notes.append("Text is read as Western European (cp1252); --encoding changes that.")
    errors = "jaxvol-cp1252" if encoding.startswith("utf-8") else "replace"
    blocks = _blocks(name, io.TextIOWrapper(stream, encoding, errors))
    lines = next(blocks)
    lines[0] = lines[0].removeprefix("\ufeff")
    head = [_split_loosely(line, sniff_separator(line)) for line in lines[:HEAD_ROWS]]
    at = find_header(head)
    separator = sniff_separator(lines[at])
    rows = _records(chain([lines[at + 1 :]], blocks), separator, len(head[at]), at + 2)
    return Sheet(name, head[at], chunks_of(name, head[at], rows), separator, notes=notes)


def chunks_of(name: str, headers: list[str], batches: Iterator[Batch]) -> Iterator[Chunk]:
    """Rows as columns. Empty rows are left out."""
    width = len(headers)
    limits.check_columns(name, width)
    named = max((i for i, header in enumerate(headers) if clean(header)), default=0) + 1
    shortest = None
    for lines, rows in batches:
        if isinstance(rows, np.ndarray):
            shortest = shortest or named
            yield Chunk(list(rows.T), lines, np.zeros(len(lines), bool))
            continue
        is_filled = np.fromiter(map(bool, map(str.strip, map("".join, rows))), bool, len(rows))
        if not is_filled.all():
            lines, rows = lines[is_filled], [rows[i] for i in np.flatnonzero(is_filled)]
        if not rows:
            continue
        lengths = np.fromiter(map(len, rows), int, len(rows))
        if shortest is None:  # some programs leave out the empty cells at the end of every row
            shortest = min(named, max(Counter(lengths.tolist()).items(), key=lambda pair: pair[::-1])[0])
        ragged = lengths < shortest
        for i in np.flatnonzero(lengths != width).tolist():
            row = rows[i]
            if any(map(clean, row[width:])):
                ragged[i], row[width - 1] = True, ",".join(row[width - 1 :])
            rows[i] = (row + [""] * width)[:width]
        cells = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
        yield Chunk(list(cells.reshape(-1, width).T), lines, ragged)


def _blocks(name: str, text: IO[str]) -> Iterator[list[str]]:
    try:
        while block := text.read(BLOCK_CHARACTERS):
            rest = text.readline(2**22)
            if len(rest) == 2**22:
                raise InputError(f"{name} has a line of over 4 MB, so it is not a table. Export it as CSV.")
            yield (block + rest).removesuffix("\n").split("\n")
    except InputError:
        raise
    except Exception as error:  # each decompressor has its own exceptions
        raise InputError(f"{name} is damaged or cut short ({error}). Save it again.") from error


def _reader(lines: Sequence[str], separator: str, is_padded: bool = False) -> Iterator[list[str]]:
    is_padded = is_padded or separator == " "
    return csv.reader(lines, delimiter=separator, skipinitialspace=is_padded, strict=not is_padded)


def _split(line: str, separator: str) -> list[str] | None:
    """One line's cells, or None if its quotation marks do not close on it."""
    edge = f"(^|{re.escape(separator)})"
    # Spaces are part of the user's text, except before a quoted cell, as in `1, "a, b"`.
    is_padded = ' "' in line and bool(re.search(edge + ' +"', re.sub(edge + '"(?:[^"]|"")*+"?', r"\1", line)))
    try:
        return next(_reader([line], separator, is_padded), [])
    except csv.Error:
        return None


def _records(blocks: Iterator[list[str]], separator: str, width: int, first_line: int) -> Iterator[Batch]:
    waiting: list[str] = []
    for block, following in pairwise(chain(blocks, [None])):
        lines = waiting + (block or [])
        rows = _regular(lines, separator, width)
        starts, used = np.arange(len(lines)), len(lines)
        if rows is None:
            found, rows, used = _irregular(lines, separator, width, is_last=following is None)
            starts = np.array(found, int)
        yield starts + first_line, rows
        waiting, first_line = lines[used:], first_line + used


def _regular(lines: list[str], separator: str, width: int) -> Rows | np.ndarray | None:
    """The rows, if each is one line. Without quotes, one split serves, and is several times as fast."""
    joined = separator.join(lines)
    is_plain = '"' not in joined and separator != " "
    is_whole = is_plain and set(map(methodcaller("count", separator), lines)) == {width - 1}
    if is_whole and all(map(methodcaller("strip", separator + " \t"), lines)):
        return np.array(joined.split(separator), object).reshape(-1, width)
    if ' "' in joined:
        return None
    try:
        rows = list(_reader(lines, separator))
    except csv.Error:
        return None
    return rows if len(rows) == len(lines) else None


def _irregular(lines: list[str], separator: str, width: int, is_last: bool) -> tuple[list[int], Rows, int]:
    """Where each row starts, the rows, and how many lines they used. The rest wait for the next block."""
    starts, rows, at = [], [], 0
    while at < len(lines):
        row, span = _split(lines[at], separator), 1
        if row is None:
            joined = _spanning(lines[at : at + _MOST_BREAKS], separator, width)
            if joined is None and not is_last and len(lines) - at < _MOST_BREAKS:
                break
            row, span = joined or (_split_loosely(lines[at], separator), 1)
        starts.append(at)
        rows.append(row)
        at += span
    return starts, rows, at


def _split_loosely(line: str, separator: str) -> list[str]:
    """A quotation mark that is left open is taken as text."""
    if line.count('"') % 2 == 0:
        with contextlib.suppress(csv.Error):
            return next(_reader([line], separator, is_padded=True), [])
    return line.split(separator)


def _spanning(lines: list[str], separator: str, width: int) -> tuple[list[str], int] | None:
    """The row that starts here and its count of lines, if a quoted cell holds line breaks and not rows."""
    reader: Any = _reader([line + "\n" for line in lines], separator)
    try:
        row = next(reader)
    except csv.Error:
        return None
    swallowed = sum(cell.count(separator) for cell in row if "\n" in cell)
    return (row, reader.line_num) if len(row) == width and swallowed < max(2, width - 1) else None
