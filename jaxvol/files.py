"""Writing files safely: whole or not at all, and with text that stays text in a spreadsheet."""

import errno
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from jaxvol.errors import InputError

_DESCRIPTOR = re.compile(r"/dev/(?P<name>stdout|stderr)|/(?:dev|proc/self)/fd/(?P<number>\d+)")


def is_system_failure(error: OSError) -> bool:
    """Whether the disk or the machine is at fault, as opposed to the path that the user named."""
    names = ("ENOSPC", "EDQUOT", "EFBIG", "EIO", "ENOMEM", "EMFILE", "ENFILE")
    return errno.errorcode.get(error.errno or 0) in names


def is_stream(path: Path) -> bool:
    """Whether the path is a device, a pipe, or one of this process's outputs, wherever that is redirected."""
    return path.is_char_device() or path.is_fifo() or _descriptor(path) is not None


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for, perhaps through a link."""
    for name in (path, path.parent / path.readlink()) if path.is_symlink() else (path,):
        if match := _DESCRIPTOR.fullmatch(os.path.abspath(name)):  # noqa: PTH100  (follows no link)
            return int(match["number"]) if match["number"] else 1 if match["name"] == "stdout" else 2
    return None


@contextmanager
def _appended_to(descriptor: int) -> Iterator[Path]:
    """Opening /dev/stdout anew would empty a log that it is redirected to, so copy to the open file instead."""
    with tempfile.TemporaryDirectory(prefix="jaxvol-") as folder:
        yield (scratch := Path(folder, "output"))
        sys.stdout.flush()
        with scratch.open("rb") as written, open(descriptor, "wb", closefd=False) as stream:
            shutil.copyfileobj(written, stream)


def _create_like(target: Path, scratch: Path) -> None:
    """An empty file that nobody can read who cannot read the target."""
    if not target.is_file():
        scratch.touch()
        return
    old = target.stat()
    scratch.touch(0o600)
    mode = stat.S_IMODE(old.st_mode) | stat.S_IRUSR | stat.S_IWUSR
    if (new := scratch.stat()).st_gid != old.st_gid or new.st_uid != old.st_uid:
        with suppress(OSError):  # only an administrator may give a file away
            os.chown(scratch, old.st_uid, -1)
        try:
            os.chown(scratch, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # these rights were another group's
    with suppress(OSError):  # some file systems have no permissions
        scratch.chmod(mode)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error.

    The new file has the old one's permissions. A stream, such as /dev/stdout, is written to and never replaced.
    """
    target = Path(path)
    if target.is_char_device() or target.is_fifo():
        yield target
        return
    if (descriptor := _descriptor(target)) is not None:
        with _appended_to(descriptor) as scratch:
            yield scratch
        return
    target = target.resolve()
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        _create_like(target, scratch)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists() and not target.stat().st_mode & stat.S_IWUSR:
            scratch.chmod(scratch.stat().st_mode & ~stat.S_IWUSR)
        scratch.replace(target)
    except OSError as error:
        if is_system_failure(error):
            raise OSError(error.errno, os.strerror(error.errno or 0), os.fspath(path)) from error
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Name a file in a folder that you can write to."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def locked(path: Path, busy: str) -> Iterator[None]:
    """Hold a lock for the block, or raise `InputError(busy)`. It ends with the process, even a killed one."""
    import sqlite3

    if not path.exists():  # closing the file would end any lock that this process holds on it
        path.touch()  # unlike SQLite, this says why a folder is not writable
    # An open transaction is a lock that works on every platform.
    with closing(sqlite3.connect(path, timeout=2, check_same_thread=False)) as connection:
        try:
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(busy) from None
            code = errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.ENOLCK
            raise OSError(code, f"{os.strerror(code)} ({error})", str(path)) from error
        yield


def spreadsheet_text(cell: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula. Numbers are left alone."""
    if not (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))):
        return cell
    try:
        float(cell.replace(",", ".").removesuffix("%"))
    except ValueError:
        return "'" + cell
    return cell


# The suffixes that promise a format. Any other, such as .txt, promises none.
_FORMATS = re.compile(
    r"\.(csv|tsv|json|jsonl|html?|xml|ya?ml|toml|md|tex|pdf|docx?|xls[xmb]?|ods|parquet|pq|feather|arrow|orc"
    r"|h5|hdf5?|pkl|pickle|np[yz]|mat|db|sqlite|png|jpe?g|svg|gz|zip|bz2|xz|zst|7z|tar)"
)


def check_suffix(path: str | os.PathLike[str] | None, *suffixes: str) -> None:
    """Refuse a file's name that promises another format than those of `suffixes`, which can be written."""
    name = Path(path or "").name.lower()
    if _FORMATS.fullmatch(Path(name).suffix) and not name.endswith(suffixes):
        choices = " or ".join(suffix for suffix in suffixes if suffix not in (".htm", ".pq"))
        raise InputError(
            f"Cannot write {path}: this output does not come as {Path(name).suffix}. Name a {choices} file."
        )
