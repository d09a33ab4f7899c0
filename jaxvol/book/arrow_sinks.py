"""Priced rows written by Arrow: Parquet, and CSV several times as fast as Python formats it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.book.csv_sink import SPECIALS, CsvSink, escaped
from jaxvol.book.results import Labels, Priced
from jaxvol.tables.arrow import ArrowColumn, as_text, characters
from jaxvol.tables.columns import Chunk, Column, Table

_GROUP_ROWS = 60_000
# A cell that may be a formula: a sign comes first, unless the whole is a plain negative number.
_RISKY = r"^[\pC\pZ]+[=+@-]|^[=+@]|^-(\D|$|\d+[^\d.]|\d+\.\d*\D)"


class ArrowCsvSink(CsvSink):
    def _own_columns(self, chunk: Chunk) -> Any:
        return [_fields(column) for column in chunk.columns.values()]

    def format(self, priced: Priced) -> bytes:
        *added, status = priced.added
        columns = [
            _labels(c, escaped(c.texts)) if isinstance(c, Labels) else as_text(_numbers(c)) for c in added
        ]
        columns.append(_labels(status, [text + "\n" for text in escaped(status.texts)]))
        own = self.own_columns(priced.chunk)
        return characters(pc.binary_join_element_wise(*own, *columns, ",", null_handling="replace"))


def _fields(column: Column) -> Any:
    if isinstance(column, ArrowColumn):
        texts = as_text(column.data)
        joined = characters(texts)
        has_signs = any(sign in joined for sign in b"=+@-")
        is_risky = has_signs and pc.any(pc.match_substring_regex(texts, _RISKY)).as_py()
        if not (is_risky or any(character in joined for character in SPECIALS.encode())):
            return texts
    return pa.array(escaped(column.texts()), pa.string())


def _labels(column: Labels, texts: list[str]) -> Any:
    return pa.array(texts, pa.string()).take(column.codes)


def _numbers(column: np.ndarray) -> Any:
    return pa.array(column, pa.float64(), mask=np.isnan(column))


class ParquetSink:
    """The columns of a Parquet file keep their types. Of another's, those read as numbers become floats."""

    def __init__(self, path: Path, headers: Sequence[str], source: Table) -> None:
        self._path, self._headers, self._schema = path, headers, source.schema
        self._writer: Any = None
        self._waiting: list[Any] = []
        self._rows = 0

    def format(self, priced: Priced) -> Any:
        def own(i: int, column: Column) -> Any:
            if i in priced.numbers and self._schema is None:
                return _numbers(priced.numbers[i])
            return column.data if isinstance(column, ArrowColumn) else pa.array(column.texts(), pa.string())

        columns = [own(*pair) for pair in priced.chunk.columns.items()]
        columns += [_labels(c, c.texts) if isinstance(c, Labels) else _numbers(c) for c in priced.added]
        return pa.Table.from_arrays(columns, self._headers, metadata=self._schema and self._schema.metadata)

    def write(self, table: Any) -> None:
        self._waiting.append(table)
        self._rows += len(table)
        if self._rows >= _GROUP_ROWS:
            self._flush()

    def close(self) -> None:
        self._flush()
        if self._writer is not None:
            self._writer.close()

    def _flush(self) -> None:
        import pyarrow.parquet as pq

        if not self._waiting:
            return
        table = pa.concat_tables(self._waiting)
        self._waiting, self._rows = [], 0
        if self._writer is None:
            # Numbers seldom repeat, and trying a dictionary on them costs more than computing them.
            coded = [field.name for field in table.schema if "string" in str(field.type)]
            self._writer = pq.ParquetWriter(self._path, table.schema, use_dictionary=coded)
        self._writer.write_table(table)
