"""Opening a table: text, JSON, Parquet or a workbook, compressed or not, told apart by content."""

import contextlib
import importlib
import io
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import pandas as pd

from jaxvol.errors import InputError
from jaxvol.tables import limits, optional
from jaxvol.tables.columns import FindHeader, Table
from jaxvol.tables.delimited import open_text
from jaxvol.tables.frames import open_frame

Item = TypeVar("Item")
_CODECS = {b"\x1f\x8b": "gzip", **{b"BZh%d1AY&SY" % n: "bz2" for n in range(1, 10)}, b"\xfd7zXZ": "lzma"}
_ZIP, _PARQUET, _OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
_PICTURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WE|II\*\0|MM\0\*|BM....\0\0|....ftyp", re.DOTALL
)


class Source(NamedTuple):
    """What can be read more than once, with its name in messages.

    If it `is_held`, its reader keeps all of it in memory, so the limits on bytes, rows and cells apply.
    """

    name: str
    content: IO[bytes] | pd.DataFrame
    is_held: bool = True

    def start(self, size: int) -> bytes:
        """A file's first bytes."""
        return b"" if isinstance(self.content, pd.DataFrame) else _start(self.content, size)

    def is_small(self) -> bool:
        """Whether it is cheap to read again."""
        if isinstance(self.content, pd.DataFrame):
            return len(self.content) < 100_000
        return self.content.seek(0, io.SEEK_END) < (2**23 if _start(self.content).isascii() else 2**21)


@contextlib.contextmanager
def open_source(source: Any, *, is_held: bool = True) -> Iterator[Source]:
    """A path, "-" for standard input, an open file or a DataFrame. What cannot be rewound is copied."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, Source):
            yield source
        elif isinstance(source, pd.DataFrame):
            yield Source("the DataFrame", source)
        elif isinstance(source, str | os.PathLike) and source != "-":
            try:
                name, stream = Path(source).name, stack.enter_context(Path(source).expanduser().open("rb"))
            except (OSError, ValueError, RuntimeError) as error:
                cause = getattr(error, "strerror", None) or error
                raise InputError(f"Cannot read {source}: {cause}. Check the path.") from None
            is_file = Path(source).expanduser().is_file()
            yield Source(
                name, stream if is_file else stack.enter_context(_copy(name, stream, is_held)), is_held
            )
        elif hasattr(source, "read") or (isinstance(source, str) and source == "-"):
            label = "standard input" if source == "-" else getattr(source, "name", None)
            name = Path(label).name if isinstance(label, str) else "the input"
            copy = _copy(name, sys.stdin.buffer if source == "-" else source, is_held)
            yield Source(name, stack.enter_context(copy), is_held)
        else:
            raise InputError(
                f"Cannot read a table from {type(source).__name__}. Pass a path, a file or a DataFrame."
            )


def _copy(name: str, stream: IO[Any], is_held: bool) -> IO[bytes]:
    copy = io.BytesIO() if is_held else tempfile.TemporaryFile(prefix="jaxvol-")  # noqa: SIM115
    while block := stream.read(2**20):
        copy.write(block.encode(errors="replace") if isinstance(block, str) else block)
        limits.check(name, size=copy.tell() * is_held)
    return copy


def open_table(
    source: Source,
    find_header: FindHeader,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    words: Sequence[str] = (),
) -> Table:
    """The source's table, from its start. Its chunks are never empty, and are read as they are asked for.

    `words` are some that the text may hold, by which its code page can be told.
    """
    with _damage_reported(source.name):
        table = _open_kind(source, find_header, sheet, encoding, words)
    if sheet is not None and not (table.titles and table.titles[0][0] == 0):
        raise InputError(f"{source.name} is not a workbook, so it has no sheets. Leave out --sheet.")

    def guarded(items: Iterator[Item]) -> Iterator[Item]:
        with _damage_reported(source.name):
            yield from items

    def with_guarded_chunks(table: Table) -> Table:
        table.chunks = guarded(filter(len, table.chunks))
        return table

    table.later_sheets = guarded(map(with_guarded_chunks, table.later_sheets))
    return with_guarded_chunks(table)


@contextlib.contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec and format has its own exceptions
        raise InputError(f"{name} is damaged or cut short ({error}). Download or save it again.") from error


def needed(module: str, name: object, extra: str) -> Any:
    """A module that `name` cannot be read or written without."""
    if (found := optional(module)) is None:
        raise InputError(f"{name} needs the {extra} extra: pip install 'jaxvol[{extra}]'.")
    return found


def _open_kind(
    source: Source, find_header: FindHeader, sheet: str | None, encoding: str | None, words: Sequence[str]
) -> Table:
    name, stream, is_held = source
    if isinstance(stream, pd.DataFrame):
        return open_frame(name, stream, find_header)
    if (unpacked := _unpacked(name, stream)) is not None:
        stream = _copy(name, unpacked, True) if _start(unpacked).startswith((_ZIP, _PARQUET)) else unpacked
    start = _start(stream)
    if start.startswith(_PARQUET):
        return needed("jaxvol.tables.parquet", name, "parquet").open_parquet(name, stream, is_held)
    if start.startswith(_ZIP):
        return needed("jaxvol.tables.workbook", name, "excel").open_workbook(name, stream, sheet, find_header)
    if start.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if _PICTURE.match(start):
        raise InputError(f"{name} is a picture, not a table. Export the numbers as CSV or xlsx.")
    return open_text(name, stream, find_header, is_held, encoding, words)


def _start(stream: IO[bytes], size: int = 10) -> bytes:
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def _unpacked(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    """What a compressed file or an archive of one file holds. A workbook is an archive too, and stays one."""
    start = _start(stream)
    for magic, codec in _CODECS.items():
        if start.startswith(magic):
            return importlib.import_module(codec).open(stream, "rb")
    if not start.startswith(_ZIP) or "[Content_Types].xml" in (archive := zipfile.ZipFile(stream)).namelist():
        return None
    files = [f for f in archive.infolist() if not f.is_dir() and not f.filename.startswith("__MACOSX")]
    if len(files) != 1:
        raise InputError(f"{name} is an archive of {len(files)} files. Give one CSV or xlsx file.")
    return archive.open(files[0])
