"""Writing priced rows as CSV or Parquet, to a file that appears whole or not at all."""

import contextlib
import gzip
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from jaxvol.book.csv_sink import CsvSink
from jaxvol.book.results import Priced
from jaxvol.errors import InputError
from jaxvol.files import atomic_path, check_suffix
from jaxvol.tables import optional
from jaxvol.tables.columns import Table
from jaxvol.tables.sources import needed

_ARROW_SINKS = "jaxvol.book.arrow_sinks"


class Sink(Protocol):
    def format(self, priced: Priced) -> Any:
        """Prepare rows for `write`. Several threads may do this at once."""

    def write(self, formatted: Any) -> None: ...


@contextlib.contextmanager
def open_sink(out: str | os.PathLike[str] | None, table: Table, added: Sequence[str]) -> Iterator[Sink]:
    """CSV on standard output if `out` is None or "-", and otherwise the format that its suffix names."""
    headers, arrow = [*table.headers, *added], optional(_ARROW_SINKS)
    csv_sink: Any = arrow.ArrowCsvSink if arrow else CsvSink
    if out is None or out == "-":
        sys.stdout.flush()
        yield csv_sink(sys.stdout.buffer, headers)
        sys.stdout.buffer.flush()
        return
    suffix = Path(out).suffix.lower()
    if suffix == ".gz":
        check_suffix(Path(out).with_suffix(""), ".csv")
    else:
        check_suffix(out, ".csv", ".csv.gz", ".parquet", ".pq")
    if Path(out).is_dir():
        raise InputError(f"Cannot write prices to {out}. Name a .csv, .csv.gz or .parquet file.")
    with atomic_path(out) as scratch:
        if suffix in (".parquet", ".pq"):
            sink = needed(_ARROW_SINKS, out, "parquet").ParquetSink(scratch, headers, table)
            with contextlib.closing(sink):
                yield sink
        elif suffix == ".gz":
            with scratch.open("wb") as raw, gzip.GzipFile(Path(out).name, "wb", 1, raw) as packed:
                yield csv_sink(packed, headers)
        else:
            with scratch.open("wb") as stream:
                yield csv_sink(stream, headers)
