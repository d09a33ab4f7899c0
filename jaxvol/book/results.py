"""What pricing adds to a chunk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.tables.columns import Chunk, distinct

OK = "ok"


class Labels:
    """A column of few distinct texts. A row keeps the first label that it is given."""

    def __init__(self, count: int, text: str = OK) -> None:
        self.codes = np.zeros(count, np.int32)
        self.texts = [text]

    def copy(self) -> "Labels":
        other = Labels(0)
        other.codes, other.texts = self.codes.copy(), self.texts.copy()
        return other

    def flag(self, mask: np.ndarray, text: str) -> None:
        if mask.any():
            self.codes[mask & (self.codes == 0)] = len(self.texts)
            self.texts.append(text)

    def flagger(self, rows: np.ndarray) -> Callable[[Any, str], None]:
        """`flag` for some of the rows, whose mask has an element for each of those."""

        def flag(mask: Any, text: str) -> None:
            chosen = rows[np.broadcast_to(mask, rows.shape)]
            if len(chosen := chosen[self.codes[chosen] == 0]):
                self.codes[chosen] = len(self.texts)
                self.texts.append(text)

        return flag

    def flag_each(self, mask: np.ndarray, values: np.ndarray, wording: Callable[[Any], str]) -> None:
        """Label rows with words that depend on their entry in `values`."""
        fresh = np.flatnonzero(mask & (self.codes == 0))
        if len(fresh):
            codes, kinds = distinct(values[fresh])
            self.codes[fresh] = codes % len(kinds) + len(self.texts)
            self.texts.extend(map(wording, kinds))


class Priced(NamedTuple):
    """`numbers` are the user's columns that were read as numbers, by position. `added` ends with the status."""

    chunk: Chunk
    numbers: dict[int, np.ndarray]
    added: list[Any]
    unpriced: int
