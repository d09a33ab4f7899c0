"""A table as every format gives it: headers, the titles above them, and chunks of columns."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.tables import limits
from jaxvol.tables.text import clean

HEAD_ROWS = 100  # how far down a header may be

Row = Sequence[Any]
#: Given a table's first rows, the position of the header's last row, and the headers.
FindHeader = Callable[[Iterable[Row]], tuple[int, Row]]


class NoTable(InputError):
    """What was looked for is not here, though another sheet may have it."""


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values that they index, so that slow parsing runs once per distinct cell."""
    codes, values = pd.factorize(cells)
    return codes, [*values, *[None] * bool((codes < 0).any())]  # pandas codes a missing cell as -1


class Column:
    """Cells in a NumPy array of numbers, times or objects."""

    def __init__(self, data: Any) -> None:
        self.data = data

    def __len__(self) -> int:
        return len(self.data)

    def cells(self) -> np.ndarray:
        return self.data

    def take(self, index: np.ndarray) -> "Column":
        return type(self)(self.data.take(index))

    def sample(self, count: int = 30) -> np.ndarray:
        """At most `count` cells, from all over the column."""
        return self.take(np.arange(0, len(self), len(self) // count + 1)).cells()

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        return distinct(self.cells())

    def map(self, read: Callable[[Any], Any], dtype: Any = None) -> np.ndarray:
        codes, values = self.distinct
        return np.array([read(value) for value in values], dtype)[codes]

    def is_typed(self) -> bool:
        """Whether the file holds numbers or times here, rather than text to parse."""
        return self.data.dtype != object

    def floats(self) -> np.ndarray | None:
        """The cells as numbers, if all are plainly that."""
        try:
            return self.data.astype(float)
        except (TypeError, ValueError, OverflowError):
            return None

    def times(self) -> tuple[np.ndarray, np.ndarray | float] | None:
        """Typed times on their own clock, and its offset from UTC in days (NaN if it has none)."""
        return (self.data, np.nan) if self.data.dtype.kind == "M" else None

    def has_comma(self) -> bool:
        try:
            return not self.is_typed() and "," in "".join(self.data.tolist())
        except TypeError:
            return any(isinstance(cell, str) and "," in cell for cell in self.data)

    def texts(self) -> list[str]:
        return [cell if isinstance(cell, str) else _text(cell) for cell in self.data.tolist()]

    def compact(self) -> "Column":
        """A copy in which equal cells are one object, since a long file repeats its cells."""
        return self if self.is_typed() else Column(self.map(lambda cell: cell, object))

    def joined(self, others: Sequence["Column"]) -> "Column":
        parts = [
            column.compact().cells() if len(others) > 1 else column.cells() for column in (self, *others)
        ]
        is_mixed = len({part.dtype for part in parts}) > 1
        return Column(np.concatenate([part.astype(object) for part in parts] if is_mixed else parts))


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None or cell != cell else str(cell)


@dataclass(eq=False)
class Chunk:
    """Consecutive rows. `lines` are their places in the file, and `ragged` those that do not fit the header."""

    columns: dict[int, Column]
    lines: np.ndarray
    ragged: np.ndarray
    usual_cells: int = 0  # in a row of text, up to the last header; 0 for a format without short rows

    @classmethod
    def of(cls, columns: Iterable[Column], lines: np.ndarray) -> "Chunk":
        return cls(dict(enumerate(columns)), lines, np.zeros(len(lines), bool))

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, index: np.ndarray) -> list[Row]:
        return list(zip(*(column.take(index).cells() for column in self.columns.values()), strict=True))


@dataclass
class Table:
    """A table being read. `titles` are the lines that are not its rows, each with its number and its texts."""

    name: str
    headers: list[str]
    chunks: Iterator[Chunk]
    titles: list[tuple[int, list[str]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    separator: str = ""
    schema: Any = None  # Arrow's, of a Parquet file
    #: Of a workbook: the tables on its later sheets, opened as they are asked for.
    later_sheets: Iterator["Table"] = field(default_factory=lambda: iter(()))

    @classmethod
    def under(
        cls, name: str, above: Sequence[Row], header: Row, chunks: Iterator[Chunk], first_line: int = 1
    ) -> "Table":
        limits.check(name, columns=len(header))
        titles = [(line, texts) for line, row in enumerate(above, first_line) if (texts := texts_of(row))]
        return cls(name, list(map(_text, header)), chunks, titles)


def texts_of(row: Row) -> list[str]:
    return [text for cell in row if (text := clean(cell))]


def chunk_of(rows: list[list[Any]], lines: np.ndarray, width: int, shortest: int) -> Chunk:
    """Rows as columns. One is ragged if it has under `shortest` cells, or a filled one beyond `width`."""
    lengths = np.fromiter(map(len, rows), int, len(rows))
    ragged = lengths < shortest
    for i in np.flatnonzero(lengths != width).tolist():
        row = rows[i]
        if any(row[width:]) and any(map(clean, row[width:])):
            ragged[i], row[width - 1] = True, ",".join(map(_text, row[width - 1 :]))
        rows[i] = (row + [""] * (width - len(row)))[:width]
    cells = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
    return Chunk(dict(enumerate(map(Column, cells.reshape(-1, width).T))), lines, ragged, shortest)
