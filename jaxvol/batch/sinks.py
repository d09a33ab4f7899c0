"""Writing priced rows as CSV or Parquet, to a file that appears whole or not at all."""

import contextlib
import gzip
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxvol.batch.chunks import Sheet
from jaxvol.batch.results import Labels, Priced
from jaxvol.batch.sources import parquet_support
from jaxvol.errors import InputError
from jaxvol.files import atomic_path, spreadsheet_text

_OTHER_FORMATS = (".xlsx", ".xls", ".json", ".zip", ".bz2", ".xz", ".feather")
_FORMULA = re.compile(r"\0(?:\t|\s*[=+@-])")
_NEEDS_QUOTES = re.compile('[,;\t"\r\n]')  # some spreadsheets split at semicolons and tabs too


class Sink(Protocol):
    def format(self, priced: Priced) -> Any:
        """Prepare rows for `write`. Several threads may do this at once."""

    def write(self, formatted: Any) -> None: ...


@contextlib.contextmanager
def open_sink(out: str | os.PathLike[str] | None, sheet: Sheet, added: Sequence[str]) -> Iterator[Sink]:
    """CSV on standard output if `out` is None or "-", and otherwise the format that its suffix names."""
    if out is None or out == "-":
        sys.stdout.flush()
        yield CsvSink(sys.stdout.buffer, sheet, added)
        sys.stdout.buffer.flush()
        return
    suffix = Path(out).suffix.lower()
    if suffix in _OTHER_FORMATS or Path(out).is_dir():
        raise InputError(f"Cannot write prices to {out}. Name a .csv, .csv.gz or .parquet file.")
    with atomic_path(out) as scratch:
        if suffix in (".parquet", ".pq"):
            with contextlib.closing(parquet_support(out).ParquetSink(scratch, sheet, added)) as sink:
                yield sink
        elif suffix == ".gz":
            with scratch.open("wb") as raw, gzip.GzipFile(Path(out).name, "wb", 1, raw) as packed:
                yield CsvSink(packed, sheet, added)
        else:
            with scratch.open("wb") as stream:
                yield CsvSink(stream, sheet, added)


class CsvSink:
    def __init__(self, stream: Any, sheet: Sheet, added: Sequence[str]) -> None:
        self._stream = stream
        self.write((",".join(_escaped([*sheet.headers, *added])) + "\n").encode())

    def format(self, priced: Priced) -> bytes:
        chunk = priced.chunk
        if chunk.formatted is None:
            columns = (_escaped(chunk.texts(i)) for i in range(len(chunk.columns)))
            chunk.formatted = list(map(",".join, zip(*columns, strict=True)))
        rows = map(",".join, zip(chunk.formatted, *map(_texts, priced.added), strict=True))
        return "\n".join([*rows, ""]).encode(errors="replace")

    def write(self, formatted: bytes) -> None:
        self._stream.write(formatted)


def _texts(column: np.ndarray | Labels) -> list[str]:
    if isinstance(column, Labels):
        return np.array(_escaped(column.texts), object)[column.codes].tolist()
    texts = list(map(repr, column.tolist()))
    for i in np.flatnonzero(np.isnan(column)).tolist():
        texts[i] = ""
    return texts


def _escaped(cells: list[str]) -> list[str]:
    """Cells as CSV fields that stay text in a spreadsheet. Most columns need nothing, which one scan shows."""
    joined = "\0" + "\0".join(cells)
    has_specials = any(character in joined for character in ',;\t"\r\n')
    if not has_specials and not _FORMULA.search(joined):
        return cells
    fields = {cell: _quoted(spreadsheet_text(cell)) for cell in set(cells)}
    return list(map(fields.__getitem__, cells))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
