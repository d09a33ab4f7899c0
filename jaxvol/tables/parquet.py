"""Parquet files, whose columns stay Arrow arrays of their own types."""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxvol.errors import InputError
from jaxvol.tables import limits
from jaxvol.tables.arrow import ArrowColumn
from jaxvol.tables.columns import Chunk, Table

CHUNK_ROWS = 120_000  # a little under 2**17, which leaves a consumer room to pad
_CHUNK_CELLS = 4_000_000
_CHUNK_BYTES = 2**25
_MOST_IN_LISTS = 20_000_000  # values in one row group, beyond one a row


def open_parquet(name: str, stream: IO[bytes], is_held: bool) -> Table:
    """Rows are numbered by position, from 0."""
    about = pq.ParquetFile(stream)
    schema, rows = about.schema_arrow, about.metadata.num_rows * is_held
    limits.check(name, rows=rows, cells=rows * len(schema), columns=len(schema))
    # Dictionaries stay packed until their size is known. Buffered reads keep memory flat in any row group.
    file = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False, read_dictionary=_packed(name, about))

    def chunks() -> Iterator[Chunk]:
        done = total = 0
        for batch in file.iter_batches(min(CHUNK_ROWS, _CHUNK_CELLS // len(schema)), use_threads=False):
            size = sum(map(_unpacked_size, batch.columns))
            limits.check(name, size=(total := total * is_held + size))
            step = max(1, len(batch) // (size // _CHUNK_BYTES + 1))
            for start in range(0, len(batch), step):
                arrays = zip(batch.slice(start, step).columns, schema.types, strict=True)
                columns = [
                    ArrowColumn(array if array.type == kind else array.cast(kind)) for array, kind in arrays
                ]
                yield Chunk.of(columns, np.arange(done, done := done + len(columns[0])))

    return Table(name, schema.names, chunks(), schema=schema)


def _packed(name: str, file: Any) -> list[str]:
    """The columns of text that have a dictionary. Refuses what the file's own sizes show to be too large."""
    packed: set[str] = set()
    unpacked: set[str] = set()
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        parts = list(map(group.column, range(group.num_columns)))
        in_lists = sum(part.num_values - group.num_rows for part in parts)
        size = sum(part.total_uncompressed_size for part in parts)
        widths = sum(file.schema.column(i).length * part.num_values for i, part in enumerate(parts))
        if in_lists > _MOST_IN_LISTS or max(size, widths) > max(limits.MAX_BYTES, 1000 * group.num_rows):
            raise InputError(
                f"{name} has cells or lists too large to read. Remove the columns that hold them."
            )
        for part in parts:
            if part.physical_type == "BYTE_ARRAY":
                (packed if part.has_dictionary_page else unpacked).add(part.path_in_schema)
    return sorted(packed - unpacked)


def _unpacked_size(array: Any) -> int:
    if pa.types.is_dictionary(array.type) and re.search("string|binary", str(array.type.value_type)):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_unpacked_size, array.flatten()))
    return _unpacked_size(array.values) if pa.types.is_nested(array.type) else array.nbytes
