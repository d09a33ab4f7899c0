"""The first sheet of an xlsx workbook that holds the wanted table."""

import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import openpyxl

from jaxvol.errors import unknown_name
from jaxvol.tables import limits
from jaxvol.tables.columns import HEAD_ROWS, Chunk, FindHeader, NoTable, Row, Table, chunk_of
from jaxvol.tables.text import clean, listed, shown

_CHUNK_CELLS = 1_000_000


def open_workbook(name: str, stream: IO[bytes], title: str | None, find_header: FindHeader) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if title is None or sheet.title.lower() == title.lower()]
    if not sheets:
        raise unknown_name("sheet", title, book.sheetnames)
    errors = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
        rows = sheet.iter_rows(values_only=True)
        head = list(islice(rows, HEAD_ROWS + 1))
        try:
            at, header = find_header(head[:HEAD_ROWS])
        except NoTable as error:
            errors.append(error)
            continue
        if sheet is not sheets[-1] and at + 1 == len(head):
            continue
        table = Table.under(
            name, head[:at], header, _chunks(name, chain(head[at + 1 :], rows), header, at + 2)
        )
        table.titles.insert(0, (0, [sheet.title]))
        if others := [shown(other) for other in book.sheetnames if other != sheet.title]:
            table.notes.append(
                f"Read sheet {shown(sheet.title)} only; --sheet picks another ({listed(others)})."
            )
        return table
    raise errors[0]


def _chunks(name: str, rows: Iterator[Any], header: Row, line: int) -> Iterator[Chunk]:
    width = len(header)
    while batch := list(islice(rows, _CHUNK_CELLS // max(width, 20))):
        limits.check(name, rows=line + len(batch) - HEAD_ROWS)
        filled = [i for i, row in enumerate(batch) if any(map(clean, row))]
        yield chunk_of(name, [list(batch[i]) for i in filled], np.array(filled, int) + line, width, 0)
        line += len(batch)
