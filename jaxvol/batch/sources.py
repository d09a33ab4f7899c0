"""Opening a table: delimited text, compressed or not, Parquet or a workbook, told apart by content."""

import contextlib
import datetime
import importlib
import os
import shutil
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from types import ModuleType
from typing import IO, Any, NamedTuple

import numpy as np

from jaxvol.batch.chunks import Sheet
from jaxvol.batch.delimited import HEAD_ROWS, FindHeader, Rows, chunks_of, open_text
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions
from jaxvol.tables import limits

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_SHEET_ROWS = 50_000


class Source(NamedTuple):
    """A file that can be read more than once, and its name in messages."""

    name: str
    path: Path


@contextlib.contextmanager
def on_disk(source: str | os.PathLike[str]) -> Iterator[Source]:
    """The file itself, or a temporary copy of a pipe or of standard input ("-")."""
    path = Path(source).expanduser()
    if source != "-" and path.is_file():
        yield Source(path.name, path)
        return
    with tempfile.TemporaryDirectory(prefix="jaxvol-") as folder:
        name = "standard input" if source == "-" else path.name
        copy = Path(folder) / "input"
        opened = contextlib.nullcontext(sys.stdin.buffer) if source == "-" else _open(path)
        with opened as stream, copy.open("wb") as target:
            shutil.copyfileobj(stream, target)
        yield Source(name, copy)


@contextlib.contextmanager
def open_sheet(source: Source, options: ReadOptions, find_header: FindHeader) -> Iterator[Sheet]:
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(_open(source.path))
        try:
            sheet = _open_kind(source.name, stream, options, find_header, stack)
        except InputError:
            raise
        except Exception as error:  # each format's reader has its own exceptions
            raise InputError(f"{source.name} is damaged or cut short ({error}). Save it again.") from error
        yield sheet


def parquet_support(name: object) -> ModuleType:
    try:
        return importlib.import_module("jaxvol.batch.parquet")
    except ImportError:
        raise InputError(f"{name} needs Parquet support: pip install 'jaxvol[parquet]'.") from None


def _open(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _open_kind(
    name: str, stream: IO[bytes], options: ReadOptions, find_header: FindHeader, stack: contextlib.ExitStack
) -> Sheet:
    start = stream.read(8)
    stream.seek(0)
    if start.startswith(b"PAR1"):
        return parquet_support(name).open_parquet(name, stream.name, stack)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if "[Content_Types].xml" in archive.namelist():
            limits.check_bytes(name, sum(file.file_size for file in archive.infolist()))
            return _open_workbook(name, stream, options.sheet, find_header)
        files = [f for f in archive.infolist() if not f.is_dir() and not f.filename.startswith("__MACOSX")]
        if len(files) != 1:
            raise InputError(f"{name} is an archive of {len(files)} files. Give one CSV file.")
        stream = stack.enter_context(archive.open(files[0]))
    for magic, codec in _CODECS.items():
        if start.startswith(magic):
            stream = stack.enter_context(importlib.import_module(codec).open(stream))
    return open_text(name, stream, options.encoding, find_header)


def _open_workbook(name: str, stream: IO[bytes], title: str | None, find_header: FindHeader) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{name} is a workbook. To read it: pip install 'jaxvol[excel]'.") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if title is None or sheet.title.lower() == title.lower()]
    if not sheets:
        raise unknown_name("sheet", title, book.sheetnames)
    errors = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
        rows = (list(map(_text, row)) for row in sheet.iter_rows(values_only=True))
        head = list(islice(rows, HEAD_ROWS)) or [[]]
        try:
            at = find_header(head)
        except InputError as error:
            errors.append(error)
            continue
        batches = _numbered(chain(head[at + 1 :], rows), len(head[at]), at + 2)
        return Sheet(name, head[at], chunks_of(name, head[at], batches))
    raise errors[0]


def _numbered(rows: Iterator[list[str]], width: int, line: int) -> Iterator[tuple[np.ndarray, Rows]]:
    while batch := [row + [""] * (width - len(row)) for row in islice(rows, _SHEET_ROWS)]:
        yield np.arange(len(batch)) + line, batch
        line += len(batch)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
