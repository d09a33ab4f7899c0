"""Delimited text, a block of lines at a time. A damaged row is marked, and never swallows its neighbours.

The csv module defines how a line splits. Arrow, where it is installed, takes over for large, regular blocks.
"""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise
from operator import methodcaller
from typing import IO, Any

import numpy as np

from jaxvol.errors import InputError
from jaxvol.tables import limits, optional
from jaxvol.tables.columns import HEAD_ROWS, Chunk, Column, FindHeader, Table, chunk_of
from jaxvol.tables.json_text import json_start, open_json
from jaxvol.tables.text import Decoder, clean, shown, sniff_separator

BLOCK_BYTES = 2**22
_LONGEST_LINE = 2**22
_ARROW_FROM = 2**15  # characters, below which Arrow's many calls cost more than it saves
_MOST_DAMAGED = 5_000  # rows of one block
_MOST_PADDED = 2_000_000
_MOST_BREAKS = 100  # within one quoted cell
_NOT_TABLES = ("<!doctype", "<html", "<?xml", "<svg", "%pdf")

Rows = list[list[str]]


def open_text(
    name: str,
    stream: IO[bytes],
    find_header: FindHeader,
    is_held: bool,
    encoding: str | None,
    words: Sequence[str],
) -> Table:
    decoder = Decoder(encoding, words)
    start = decoder.peek(stream.read(2**16))
    stream.seek(0)
    if json_start(start.removeprefix("\ufeff")) is not None:
        data = stream.read(limits.MAX_BYTES + 1)
        limits.check(name, size=len(data))
        return open_json(name, decoder.decode(data, True).removeprefix("\ufeff"))
    blocks, first = _blocks(name, stream, decoder, is_held), ""
    opening: list[str] = []
    while len(first) < 2**20 and first.count("\n") < HEAD_ROWS and (block := next(blocks, "")):
        opening.append(block if opening else block.removeprefix("\ufeff"))
        first += opening[-1]
    if not first or first.isspace():
        raise InputError(f"{name} is empty. Give it a header and some rows.")
    if first[:200].lstrip().lower().startswith(_NOT_TABLES):
        raise InputError(f"{name} is a web page or a document, not a table. Export it as CSV.")
    head = first[: 2**20].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    whole = _with_cells_whole(head)
    at, header = find_header(_head_rows(whole))
    separator = sniff_separator(whole[at])
    skip = sum(map(len, head[: at + 1])) + at + 1
    starts = accumulate(map(len, opening), initial=0)
    body = chain(
        (block[max(skip - begun, 0) :] for block, begun in zip(opening, starts, strict=False)), blocks
    )
    above = [_split_loosely(line, separator) for line in whole[:at]]
    table = Table.under(name, above, header, _chunks(name, body, separator, header, at + 2, is_held))
    table.separator = separator
    if not encoding and decoder.encoding and not decoder.encoding.startswith("utf"):
        table.notes.append(f"Text is read in the code page {decoder.encoding}; --encoding changes that.")
    return table


def _with_cells_whole(head: list[str]) -> list[str]:
    """A row with line breaks in a quoted cell moves onto its last line, and leaves the others empty."""
    lines, at = list(head), 0
    while at < len(lines):
        following = lines[at : at + _MOST_BREAKS] if lines[at].count('"') % 2 else []
        counts = accumulate(line.count('"') for line in following)
        span = next((n for n, count in enumerate(counts, 1) if count % 2 == 0), 1)
        row = "\n".join(following[:span])
        separator = sniff_separator(row)
        if (
            span > 1
            and separator != " "
            and _spanning(following, separator, len(_split(row, separator) or ()))
        ):
            lines[at : at + span] = [*[""] * (span - 1), row]
            at += span - 1
        at += 1
    return lines


def _head_rows(head: list[str]) -> Iterator[list[str]]:
    """Each line split at its own separator. A comment stays whole, unless it splits as the rows below it do."""
    for at, line in enumerate(head):
        cells = _split_loosely(line, separator := sniff_separator(line))
        if line.lstrip(' "').startswith(("#", "//")):
            below = next((row for row in head[at + 1 :] if row.strip()), "")
            is_header = sniff_separator(below) == separator and not below.lstrip(' "').startswith(("#", "//"))
            if not is_header or abs(len(_split_loosely(below, separator)) - len(cells)) > 1:
                cells = [line]
        yield cells


def _blocks(name: str, stream: IO[bytes], decoder: Decoder, is_held: bool) -> Iterator[str]:
    """Whole lines, each ending in "\\n" whatever the file's line ends are."""
    size, rest = 0, ""
    while data := stream.read(BLOCK_BYTES):
        size += len(data)
        limits.check(name, size=size * is_held)
        text = rest + decoder.decode(data)
        end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        if len(rest := text[end:]) > _LONGEST_LINE:
            raise InputError(f"{name} has a line of over 4 MB, so it is not a table. Export it as CSV.")
        if end:
            yield _with_plain_ends(text[:end])
    if rest := rest + decoder.decode(b"", True):
        yield _with_plain_ends(rest + "\n")


def _with_plain_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _chunks(
    name: str, blocks: Iterator[str], separator: str, header: Sequence[str], line: int, is_held: bool
) -> Iterator[Chunk]:
    """Empty rows are left out."""
    width, waiting, shortest = len(header), "", 0
    named = max((i for i, cell in enumerate(header) if clean(cell)), default=0) + 1
    for block, following in pairwise(chain(filter(None, blocks), [""])):
        text, waiting = waiting + block, ""
        count = text.count("\n")
        held = (line + count - HEAD_ROWS) * is_held
        limits.check(name, rows=held, cells=held * width)
        if not text.strip(separator + " \t\n"):
            line += count
            continue
        blank = f'[{re.escape(separator)} \t"]*\n'
        has_blanks = bool(re.match(blank, text) or re.search("\n" + blank, text))
        if not has_blanks and (columns := _by_arrow(text, count, separator, width)):
            shortest = shortest or named
            yield Chunk.of(columns, np.arange(line, line := line + count))
            continue
        lines = text.split("\n")[:-1]
        limits.check(
            name, columns=max(map(methodcaller("count", separator), lines)) // 16
        )  # 16 for quoted ones
        if (padded := (count - lines.count("")) * width) > max(4 * len(text), _MOST_PADDED):
            raise InputError(
                f"{name}: the rows from {line} on are far shorter than its {width:,} headers ({padded:,} cells "
                "would be padded). Remove the headers that have no cells."
            )
        starts, rows, used = _rows(name, text, lines, separator, width, not following)
        numbers = starts + line
        if has_blanks or not text.isascii():  # which has other kinds of space
            filled = [i for i, row in enumerate(rows) if "".join(row).strip()]
            rows, numbers = [rows[i] for i in filled], numbers[filled]
        if rows and not shortest:  # some programs leave out the empty cells at the end of every row
            lengths = {n: count for n, count in Counter(map(len, rows)).items() if n > 1} or {named: 1}
            shortest = min(named, max(lengths.items(), key=lambda pair: pair[::-1])[0])
        yield chunk_of(rows, numbers, width, shortest)
        waiting, line = "".join(left + "\n" for left in lines[used:]), line + used


def _by_arrow(text: str, count: int, separator: str, width: int) -> list[Column] | None:
    """The common case, many times as fast: every line is a row of `width` cells."""
    if len(text) < _ARROW_FROM or separator == " " or not (arrow := optional("jaxvol.tables.arrow")):
        return None
    if '"' in text and (' "' in text or text.count('"') % 2):
        return None
    columns = arrow.split(text, separator, width)
    return columns if columns and len(columns[0]) == count else None


def _reader(lines: Iterable[str], separator: str, is_padded: bool = False) -> Iterator[list[str]]:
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


def _rows(
    name: str, text: str, lines: list[str], separator: str, width: int, is_last: bool
) -> tuple[np.ndarray, Rows, int]:
    """Where each row starts, the rows, and how many lines they used. The rest wait for the next block."""
    is_padded = ' "' in text and bool(re.search(re.escape(separator) + ' +"', text)) and separator != " "
    with contextlib.suppress(csv.Error):  # in one pass, if each line is a row
        if not text.count('"') % 2 and len(rows := list(_reader(lines, separator, is_padded))) == len(lines):
            return np.arange(len(lines)), rows, len(lines)
    starts, rows, at, damaged = [], [], 0, 0
    while at < len(lines):
        row, span = _split(lines[at], separator), 1
        if row is None:
            joined = _spanning(lines[at : at + _MOST_BREAKS], separator, width)
            if joined is None and not is_last and len(lines) - at < _MOST_BREAKS:
                break
            if (damaged := damaged + (joined is None)) > _MOST_DAMAGED:
                raise InputError(
                    f"{name} is not valid CSV: over {_MOST_DAMAGED:,} rows leave a quotation mark open, such as "
                    f"{shown(lines[at])}. Export it again."
                )
            row, span = joined or (_split_loosely(lines[at], separator), 1)
        starts.append(at)
        rows.append(row)
        at += span
    return np.array(starts, int), rows, at


def _split_loosely(line: str, separator: str) -> list[str]:
    """A quotation mark that is left open is taken as text."""
    if line.count('"') % 2 == 0:
        with contextlib.suppress(csv.Error):
            return next(_reader([line], separator, is_padded=True), [])
    return line.split(separator)


def _spanning(lines: list[str], separator: str, width: int) -> tuple[list[str], int] | None:
    """The row that starts here and its count of lines, if a quoted cell holds line breaks and not rows."""
    reader: Any = _reader((line + "\n" for line in lines), separator)
    try:
        row = next(reader)
    except csv.Error:
        return None
    swallowed = sum(cell.count(separator) for cell in row if "\n" in cell)
    return (row, reader.line_num) if len(row) == width and swallowed < max(2, width - 1) else None
