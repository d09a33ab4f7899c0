"""Some consecutive rows of a table, whatever file they came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxvol.tables.numbers import distinct


@dataclass(eq=False)
class Chunk:
    """Rows of text. `lines` are their places in the file, and `ragged` those that do not fit the header."""

    columns: Sequence[Any]
    lines: np.ndarray
    ragged: np.ndarray
    #: The rows as a writer formatted them, kept since every scenario repeats them.
    formatted: Any = field(default=None, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, column: int) -> np.ndarray:
        return self.columns[column]

    def distinct(self, column: int) -> tuple[np.ndarray, list[Any]]:
        """Codes and the values that they index."""
        return distinct(self.cells(column))

    def texts(self, column: int) -> list[str]:
        return self.columns[column].tolist()

    def sample(self, column: int, count: int = 200) -> np.ndarray:
        """Cells from all over the chunk."""
        return self.cells(column)[:: len(self) // count + 1]


@dataclass
class Sheet:
    """A table being read. `schema` is its Arrow schema, if it is a Parquet file."""

    name: str
    headers: list[str]
    chunks: Iterator[Chunk]
    separator: str = ""
    schema: Any = None
    notes: list[str] = field(default_factory=list)
