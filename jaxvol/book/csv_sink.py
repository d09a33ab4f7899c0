"""Priced rows as CSV, in which the user's text stays text."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvol.book.results import Labels, Priced
from jaxvol.files import spreadsheet_text
from jaxvol.tables.columns import Chunk

SPECIALS = ',;\t"\r\n'  # some spreadsheets split at semicolons and tabs too
_FORMULA = re.compile(r"\0(?:\t|\s*[=+@-])")


class CsvSink:
    def __init__(self, stream: Any, headers: Sequence[str]) -> None:
        self._stream, self._header = stream, (",".join(escaped(list(headers))) + "\n").encode()
        self.own_columns = functools.lru_cache(1)(self._own_columns)  # every scenario repeats them

    def write(self, formatted: Any) -> None:
        """The header waits for the first rows, so that a terminal is free to show the wait."""
        self._stream.write(self._header)
        self._header = b""
        self._stream.write(formatted)

    def _own_columns(self, chunk: Chunk) -> Any:
        columns = (escaped(column.texts()) for column in chunk.columns.values())
        return list(map(",".join, zip(*columns, strict=True)))

    def format(self, priced: Priced) -> bytes:
        rows = map(",".join, zip(self.own_columns(priced.chunk), *map(_texts, priced.added), strict=True))
        return "\n".join([*rows, ""]).encode(errors="replace")


def _texts(column: np.ndarray | Labels) -> list[str]:
    if isinstance(column, Labels):
        return np.array(escaped(column.texts), object)[column.codes].tolist()
    return [repr(value) if value == value else "" for value in column.tolist()]


def escaped(cells: list[str]) -> list[str]:
    """Cells as CSV fields that stay text in a spreadsheet. Most columns need nothing, which one scan shows."""
    joined = "\0" + "\0".join(cells)
    if not any(character in joined for character in SPECIALS) and not _FORMULA.search(joined):
        return cells
    fields = {cell: _quoted(spreadsheet_text(cell)) for cell in set(cells)}
    return list(map(fields.__getitem__, cells))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if any(character in cell for character in SPECIALS) else cell
