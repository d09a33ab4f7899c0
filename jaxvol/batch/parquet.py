"""Reading and writing Parquet. The user's columns pass through as Arrow arrays, with their types."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxvol.batch.chunks import Chunk, Sheet
from jaxvol.batch.results import Labels, Priced
from jaxvol.errors import InputError

CHUNK_ROWS = 120_000  # with padding to whole rows of one expiry, this fills a compiled shape of 2**17
_CHUNK_CELLS = 4_000_000


class ArrowChunk(Chunk):
    def cells(self, column: int) -> np.ndarray:
        return _to_numpy(self.columns[column])

    def distinct(self, column: int) -> tuple[np.ndarray, list[Any]]:
        array = self.columns[column]
        if not (pa.types.is_dictionary(array.type) or "string" in str(array.type)) or array.type.num_fields:
            return super().distinct(column)
        coded = array.dictionary_encode()
        return coded.indices.cast(pa.int64()).fill_null(-1).to_numpy(), [*_to_numpy(coded.dictionary), None]

    def texts(self, column: int) -> list[str]:
        return _to_text(self.columns[column]).fill_null("").to_numpy(zero_copy_only=False).tolist()

    def sample(self, column: int, count: int = 200) -> np.ndarray:
        return _to_numpy(self.columns[column][:: len(self) // count + 1])


def _to_text(array: Any) -> Any:
    try:
        return array.cast(pa.large_string())
    except pa.ArrowException:  # lists, structs and bytes
        return pa.array(
            [None if cell is None else str(cell) for cell in array.to_pylist()], pa.large_string()
        )


def _to_numpy(array: Any) -> np.ndarray:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_timestamp(kind) and kind.tz:
        array = pc.local_timestamp(array)
    elif not any(test(kind) for test in _NATIVE):
        array = _to_text(array)
    return array.to_numpy(zero_copy_only=False)


_NATIVE = (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp, pa.types.is_date)


def open_parquet(name: str, path: str, stack: contextlib.ExitStack) -> Sheet:
    # Buffered reads keep memory flat however large the row groups are.
    file = stack.enter_context(pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False))
    schema = file.schema_arrow
    size = max(1000, min(CHUNK_ROWS, _CHUNK_CELLS // max(1, len(schema))))

    def chunks() -> Iterator[Chunk]:
        done = 0
        try:
            for batch in file.iter_batches(size, use_threads=False):
                count = batch.num_rows
                yield ArrowChunk(batch.columns, np.arange(done, done + count), np.zeros(count, bool))
                done += count
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is a damaged Parquet file ({error}). Save it again.") from error

    return Sheet(name, schema.names, chunks(), schema=schema)


class ParquetSink:
    def __init__(self, path: Path, sheet: Sheet, added: Sequence[str]) -> None:
        self._path, self._names = path, [*sheet.headers, *added]
        self._metadata = sheet.schema.metadata if sheet.schema is not None else None
        self._writer: Any = None
        self._waiting: list[Any] = []
        self._rows = 0

    def format(self, priced: Priced) -> Any:
        chunk = priced.chunk
        if chunk.formatted is None:
            chunk.formatted = [
                cells if isinstance(chunk, ArrowChunk) else _to_arrow(priced.numbers.get(i, cells))
                for i, cells in enumerate(chunk.columns)
            ]
        columns = [*chunk.formatted, *map(_to_arrow, priced.added)]
        return pa.Table.from_arrays(columns, self._names, metadata=self._metadata)

    def write(self, table: Any) -> None:
        self._waiting.append(table)
        self._rows += len(table)
        if self._rows >= CHUNK_ROWS // 2:
            self._flush()

    def close(self) -> None:
        self._flush()
        if self._writer is not None:
            self._writer.close()

    def _flush(self) -> None:
        if not self._waiting:
            return
        table = pa.concat_tables(self._waiting)
        self._waiting, self._rows = [], 0
        if self._writer is None:
            # Numbers seldom repeat, and trying a dictionary on them costs more than computing them.
            coded = [field.name for field in table.schema if "string" in str(field.type)]
            self._writer = pq.ParquetWriter(self._path, table.schema, use_dictionary=coded)
        self._writer.write_table(table)


def _to_arrow(column: np.ndarray | Labels) -> Any:
    if isinstance(column, Labels):
        return pa.array(column.texts, pa.string()).take(column.codes)
    if column.dtype == object:
        return pa.array(column, pa.string())
    return pa.array(column, pa.float64(), mask=np.isnan(column))
