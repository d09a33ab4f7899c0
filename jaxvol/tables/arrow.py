"""Columns in Arrow's memory, where text is split and parsed without a Python object for each cell.

pyarrow is optional, so this module is imported through `jaxvol.tables.optional`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxvol.tables.columns import Column

_NATIVE = (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp, pa.types.is_date)


class ArrowColumn(Column):
    @cached_property
    def _plain(self) -> Any:
        """Numbers and times as they are, and anything else as text."""
        array = self.data.dictionary_decode() if pa.types.is_dictionary(self.data.type) else self.data
        return array if any(test(array.type) for test in _NATIVE) else as_text(array)

    def cells(self) -> np.ndarray:
        if getattr(self._plain.type, "tz", None):
            return self._plain.to_pandas().to_numpy(object, na_value=None)
        return self._plain.to_numpy(zero_copy_only=False)

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        coded = self._plain.dictionary_encode(null_encoding="encode")
        return coded.indices.to_numpy().astype(np.intp), list(ArrowColumn(coded.dictionary).cells())

    def is_typed(self) -> bool:
        return not pa.types.is_string(self._plain.type)

    def floats(self) -> np.ndarray | None:
        if self.is_typed():
            return Column(self.cells()).floats()
        for array in (self._plain[:50], self._plain)[
            len(self) < 2000 :
        ]:  # each cell that fails is slow, so a few go first
            try:
                numbers = array.cast(pa.float64())
            except pa.ArrowInvalid:
                bare = pc.ascii_trim_whitespace(array)
                try:
                    numbers = pc.if_else(pc.equal(bare, ""), None, bare).cast(pa.float64())
                except pa.ArrowInvalid:
                    return None
        return numbers.to_numpy(zero_copy_only=False, writable=True)

    def times(self) -> tuple[np.ndarray, np.ndarray | float] | None:
        if not getattr(self._plain.type, "tz", None):
            return Column(self.cells()).times() if self.is_typed() else None
        local, utc = (
            a.to_numpy(zero_copy_only=False) for a in (pc.local_timestamp(self._plain), self._plain)
        )
        return local, (local - utc) / np.timedelta64(1, "h") / 24

    def has_comma(self) -> bool:
        return not self.is_typed() and b"," in characters(self._plain)

    def texts(self) -> list[str]:
        return as_text(self._plain).fill_null("").to_numpy(zero_copy_only=False).tolist()

    def compact(self) -> Column:
        return self

    def joined(self, others: Sequence[Column]) -> Column:
        arrays = [column._plain for column in (self, *others) if isinstance(column, ArrowColumn)]
        if len(arrays) > len(others) and len({array.type for array in arrays}) == 1:
            return ArrowColumn(pa.concat_arrays(arrays))
        return super().joined(others)


def as_text(array: Any) -> Any:
    try:
        return array.cast(pa.string())
    except pa.ArrowException:  # lists, structs and bytes
        return pa.array([None if cell is None else str(cell) for cell in array.to_pylist()], pa.string())


def characters(texts: Any) -> bytes:
    """All the cells of an array of text, end to end."""
    _, offsets, data = texts.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[texts.offset, texts.offset + len(texts)]]
    return data[start:end].to_pybytes() if end > start else b""


def split(block: str, separator: str, width: int) -> list[Column] | None:
    """The columns of some lines of delimited text, as text; None unless every row has `width` cells."""
    data, names = block.encode(errors="replace"), list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [ArrowColumn(c.chunk(0) if c.num_chunks == 1 else c.combine_chunks()) for c in table.columns]
