"""Parquet files, whose columns stay Arrow arrays of their own types."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow.parquet as pq

from jaxvol.tables import limits
from jaxvol.tables.arrow import ArrowColumn
from jaxvol.tables.columns import Chunk, Table

CHUNK_ROWS = 120_000  # a little under 2**17, which leaves a consumer room to pad
_CHUNK_CELLS = 4_000_000


def open_parquet(name: str, stream: IO[bytes], is_held: bool) -> Table:
    """Rows are numbered by position, from 0."""
    # Buffered reads keep memory flat however large the row groups are.
    file = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
    schema, rows = file.schema_arrow, file.metadata.num_rows * is_held
    limits.check(name, rows=rows, cells=rows * len(schema), columns=len(schema))

    def chunks() -> Iterator[Chunk]:
        done = size = 0
        for batch in file.iter_batches(min(CHUNK_ROWS, _CHUNK_CELLS // len(schema)), use_threads=False):
            size = size * is_held + batch.nbytes
            limits.check(name, size=size)
            yield Chunk.of(map(ArrowColumn, batch.columns), np.arange(done, done := done + len(batch)))

    return Table(name, schema.names, chunks(), schema=schema)
