"""The sheets of an xlsx workbook that hold the wanted table."""

import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import openpyxl

from jaxvol.errors import InputError, unknown_name
from jaxvol.tables import limits
from jaxvol.tables.columns import HEAD_ROWS, Chunk, FindHeader, NoTable, Row, Table, chunk_of
from jaxvol.tables.text import clean, listed, shown

_CHUNK_CELLS = 1_000_000
_MOST_TAGS = 1_000_000  # of XML in one piece, each of which openpyxl holds as a Python object
_MOST_PACKING = 50  # real sheets unpack to about ten times their size
_UNREAD = ("xl/calcChain", "xl/pivotCache/", "xl/media/", "xl/drawings/", "xl/embeddings/", "xl/model/")


def open_workbook(name: str, stream: IO[bytes], title: str | None, find_header: FindHeader) -> Table:
    _check_size(name, stream)
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if title is None or sheet.title.lower() == title.lower()]
    if not sheets:
        raise unknown_name("sheet", title, book.sheetnames)
    errors: list[NoTable] = []

    def tables() -> Iterator[Table]:
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
            rows = _counted(name, sheet.iter_rows(values_only=True))
            head = list(islice(rows, HEAD_ROWS + 1))
            try:
                at, header = find_header(head[:HEAD_ROWS])
            except NoTable as error:
                errors.append(error)
                continue
            if sheet is sheets[-1] or at + 1 < len(head):
                chunks = _chunks(chain(head[at + 1 :], rows), header, at + 2)
                table = Table.under(name, head[:at], header, chunks)
                table.titles.insert(0, (0, [sheet.title]))
                yield table

    later = tables()
    if (first := next(later, None)) is None:
        raise errors[0]
    first.later_sheets, (title,) = later, first.titles[0][1]
    if others := [shown(other) for other in book.sheetnames if other != title]:
        first.notes.append(f"Read sheet {shown(title)} only; --sheet picks another ({listed(others)}).")
    return first


def _check_size(name: str, stream: IO[bytes]) -> None:
    """Count tags before parsing any, since openpyxl builds a whole row, or a whole list of styles, at once."""
    archive, total = zipfile.ZipFile(stream), 0
    parts = [part for part in archive.infolist() if not part.filename.startswith(_UNREAD)]
    limits.check(name, size=sum(part.file_size for part in parts))
    for part in parts:
        with archive.open(part) as content:
            unbroken = 0
            while block := content.read(2**18):
                tags = block.count(b"<")
                unbroken = (
                    0 if any(mark in block for mark in (b"row>", b"row r=", b"si>")) else unbroken + tags
                )
                total += tags * (part.file_size > _MOST_PACKING * part.compress_size)
                if max(unbroken, total) > _MOST_TAGS:
                    raise InputError(
                        f"{name} unpacks to far more cells or styles than a real sheet of its size has. "
                        "Save the table alone, as xlsx or CSV."
                    )


def _counted(name: str, rows: Iterator[Row]) -> Iterator[Row]:
    """A cell far down or far to the right stands for all the empty ones before it."""
    cells = 0
    for count, row in enumerate(rows):
        cells += len(row)
        if count % 1000 == 0:
            limits.check(name, rows=count - HEAD_ROWS, cells=cells)
        yield row[: limits.MAX_COLUMNS + 1]


def _chunks(rows: Iterator[Any], header: Row, line: int) -> Iterator[Chunk]:
    width = len(header)
    while batch := list(islice(rows, _CHUNK_CELLS // max(width, 20))):
        filled = [i for i, row in enumerate(batch) if row.count(None) < len(row) and any(map(clean, row))]
        yield chunk_of([list(batch[i]) for i in filled], np.array(filled, int) + line, width, 0)
        line += len(batch)
