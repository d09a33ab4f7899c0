"""The folder of compiled code. Losing, damaging or locking it costs only time."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxvol.errors import InputError
from jaxvol.files import atomic_path
from jaxvol.runtime import process

_VARIABLE = "JAXVOL_CACHE_DIR"
_BYTES_VARIABLE, _DEFAULT_BYTES = "JAXVOL_CACHE_BYTES", 10**9
# Our entries, whole or half written, and JAX's. No other file in the folder is ever deleted.
_ENTRY = re.compile(r"\.?[\w<>]+-[0-9a-f]{32}(\.[0-9a-f]{8}\.part)?|.+-[0-9a-f]{64}-(cache|atime)")
_DIGEST_SIZE = hashlib.sha256().digest_size
_HAS_OWNERS = hasattr(os, "getuid")  # Windows keeps permissions in access lists, which we do not read
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def default_folder() -> Path:
    """Inside JAX's cache or XDG_CACHE_HOME where one is set, on any platform; else the platform's own place.

    A ~/.cache/jaxvol that exists stays in use on macOS and Windows too.

    Raises:
        RuntimeError: If the user has no home folder.
    """
    for variable in ("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
        if (base := os.environ.get(variable)) and "://" not in base:  # JAX's may be in a bucket
            return Path(base) / "jaxvol"
    if os.path.isdir(existing := Path.home() / ".cache" / "jaxvol"):  # noqa: PTH112  (never raises)
        return existing
    import platformdirs

    return platformdirs.user_cache_path("jaxvol", appauthor=False)


def directory(part: str = "programs") -> Path | None:
    """The cache folder, or None if it is off, cannot be made or cannot be trusted."""
    return folder if isinstance(folder := folder_or_fault(part), Path) else None


def folder_or_fault(part: str = "programs") -> Path | str:
    """The cache folder, or else why there is none. Its entries are code, so nobody else may be able to replace them."""
    if (chosen := os.environ.get(_VARIABLE)) == "":
        return f"{_VARIABLE} is empty"
    try:
        folder = (Path(chosen).expanduser() if chosen else default_folder()) / part
        for new in reversed([path for path in folder.parents if not path.exists()]):
            new.mkdir(mode=0o755, exist_ok=True)  # whatever the umask
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder.stat()):
            return f"another user can write to {folder}"
        for parent in (*folder.absolute().parents, *folder.resolve().parents) if _HAS_OWNERS else ():
            # In a sticky folder, such as /tmp, only its owner can rename or delete an item.
            if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                return f"anyone can write to {parent}"
    except (OSError, RuntimeError) as error:  # the latter if there is no home folder
        return f"its folder cannot be made ({error})"
    return folder


def _is_private(info: os.stat_result) -> bool:
    """Whether only this user or root can write to a file or a folder."""
    return not _HAS_OWNERS or (info.st_uid in (os.getuid(), 0) and not info.st_mode & _OTHERS_WRITE)


def entry_name(label: str, *key: object) -> str | None:
    """A file name that changes with the key, jaxvol's source, the libraries, Python and the processor.

    It is None if the source on disk may not be the code in memory: in a zip, or after an upgrade or an edit.
    """
    fingerprint = _fingerprint()  # before the check below, so that the check covers the reading too
    if not (fingerprint and process.source_files() == process.IMPORTED_FILES):
        return None
    versions = [_version(library) for library in ("jax", "jaxlib", "numpy", "optax")]
    return f"{label}-{hashlib.sha256(repr((key, fingerprint, versions)).encode()).hexdigest()[:32]}"


def read(name: str) -> Any:
    """The stored object, or None if it is absent or damaged, or if another user could have written it."""
    if (folder := directory()) is None:
        return None
    content = b""
    with contextlib.suppress(OSError), (folder / name).open("rb") as entry:
        if _is_private(os.fstat(entry.fileno())):  # of the open file, which cannot be swapped for another
            content = entry.read()
        os.utime(folder / name)  # so that it is the last to go
    digest, body = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
    return pickle.loads(body) if digest == hashlib.sha256(body).digest() else None


def write(name: str, value: object) -> None:
    """Store an object if the folder allows it, and drop the entries longest unused past the limit."""
    if (folder := directory()) is None:
        return
    body = pickle.dumps(value)
    with contextlib.suppress(InputError, OSError), atomic_path(folder / name) as scratch:
        scratch.chmod(scratch.stat().st_mode & ~_OTHERS_WRITE)
        scratch.write_bytes(hashlib.sha256(body).digest() + body)
    room = most_bytes()
    for path, size in entries():
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def entries() -> list[tuple[Path, int]]:
    """Each entry and its bytes, the last used first."""
    found = []
    for path in [*folder.glob("*"), *folder.parent.glob("xla/*")] if (folder := directory()) else ():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(OSError):  # another process may have just dropped it
                found.append((path.stat(), path))
    return [(path, info.st_size) for info, path in sorted(found, key=lambda pair: -pair[0].st_mtime)]


def most_bytes() -> float:
    text = os.environ.get(_BYTES_VARIABLE) or _DEFAULT_BYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    message = f"{_BYTES_VARIABLE} must be a number of bytes, such as 5e8, but is {text!r}. It is ignored."
    warnings.warn(message, stacklevel=1)
    return _DEFAULT_BYTES


def _version(library: str) -> str | None:
    """The version in memory, or else the one that would be imported. Importing optax to ask is slow."""
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)
    return None


@functools.cache
def _fingerprint() -> str | None:
    """Of jaxvol's source, Python and the processor, or None if one of them cannot be told."""
    try:
        sources = [hashlib.sha256(path.read_bytes()).hexdigest() for path in process.IMPORTED_FILES]
        processor = _processor()
    except (OSError, subprocess.SubprocessError):
        return None
    is_known = processor and Path(__file__) in process.IMPORTED_FILES
    return repr((sources, sys.version, platform.machine(), processor)) if is_known else None


def _processor() -> str:
    """Text that tells apart processors with different instructions, since compiled code uses all there are."""
    if sys.platform == "linux":
        with Path("/proc/cpuinfo").open() as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    if sys.platform == "darwin":
        return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True)
    import numpy as np

    # Windows gives the family and model. A virtual machine may hide some of their instructions.
    return f"{platform.processor()} {np.show_config(mode='dicts').get('SIMD Extensions')}"
