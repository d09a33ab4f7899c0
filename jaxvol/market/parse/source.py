"""The bytes of a path, a stream or standard input, decompressed and within the size limit."""

import io
import os
import sys
from pathlib import Path
from typing import IO, Any

from jaxvol.errors import InputError
from jaxvol.tables import limits


def load(source: Any) -> tuple[str, bytes]:
    """The source's name and content. Compression is told from the content, since names mislead."""
    if isinstance(source, str | os.PathLike) and source != "-":
        name, data = Path(source).name, _from_path(Path(source))
    elif source == "-" or hasattr(source, "read"):
        stream = sys.stdin.buffer if source == "-" else source
        label = "standard input" if source == "-" else getattr(stream, "name", None)
        name = Path(label).name if isinstance(label, str) else "the input"
        data = _bounded(name, stream)
    else:
        raise InputError(
            f"Cannot read a chain from {type(source).__name__}. Pass a path, a file or a DataFrame."
        )
    data = _decompressed(name, data)
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Export or download the chain again.")
    return name, data


def _from_path(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as stream:
            limits.check_bytes(path.name, os.fstat(stream.fileno()).st_size)
            return _bounded(path.name, stream)
    except (OSError, ValueError, RuntimeError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Give the path of a chain file.") from error


def _bounded(name: str, stream: IO[Any] | io.BufferedIOBase) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**20):
        size += len(chunk)
        limits.check_bytes(name, size)
        chunks.append(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
    return b"".join(chunks)


def _decompressed(name: str, data: bytes) -> bytes:
    packed = io.BytesIO(data)
    try:
        if data.startswith(b"\x1f\x8b"):
            import gzip

            return _bounded(name, gzip.GzipFile(fileobj=packed))
        if data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
            import bz2

            return _bounded(name, bz2.BZ2File(packed))
        if data.startswith(b"\xfd7zXZ"):
            import lzma

            return _bounded(name, lzma.LZMAFile(packed))
        return _unzipped(name, data) if data.startswith(b"PK\x03\x04") else data
    except InputError:
        raise
    except Exception as error:  # each codec has its own exceptions
        raise InputError(f"{name} is damaged or cut short ({error}). Download or save it again.") from error


def _unzipped(name: str, data: bytes) -> bytes:
    """The one file in an archive. A workbook is an archive too, and is returned as it is."""
    import zipfile

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [f for f in archive.infolist() if not f.is_dir() and not f.filename.startswith("__MACOSX")]
        limits.check_bytes(name, sum(file.file_size for file in files))
        if "[Content_Types].xml" in archive.namelist():
            return data
        if len(files) != 1:
            raise InputError(f"{name} is an archive of {len(files)} files. Give one CSV or xlsx file.")
        return _bounded(name, archive.open(files[0]))
