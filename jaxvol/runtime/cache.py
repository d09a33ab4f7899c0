"""The folder of compiled code. Losing, damaging or locking it costs only time."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxvol.errors import InputError
from jaxvol.files import atomic_path

_VARIABLE = "JAXVOL_CACHE_DIR"
_MOST_ENTRIES = 400
_DIGEST_SIZE = hashlib.sha256().digest_size


def turn_on() -> None:
    """Use the user's cache folder, unless JAXVOL_CACHE_DIR names another or is empty.

    Call it before JAX is imported: it also points JAX's own cache, which serves the pricers, there.
    """
    if _VARIABLE not in os.environ:
        with contextlib.suppress(RuntimeError):  # no home folder
            os.environ[_VARIABLE] = str(default_folder())
    if (folder := directory("xla")) is not None:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def default_folder() -> Path:
    """Inside JAX's cache or XDG_CACHE_HOME where one is set, on any platform; else the platform's own place.

    A ~/.cache/jaxvol that exists stays in use on macOS and Windows too.

    Raises:
        RuntimeError: If the user has no home folder.
    """
    if base := os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME"):
        return Path(base) / "jaxvol"
    if os.path.isdir(existing := Path.home() / ".cache" / "jaxvol"):  # noqa: PTH112  (never raises)
        return existing
    import platformdirs

    return platformdirs.user_cache_path("jaxvol", appauthor=False)


def directory(part: str = "programs") -> Path | None:
    """The cache folder, if there is one that only this user can write to: its entries are code."""
    if not os.environ.get(_VARIABLE):
        return None
    folder = Path(os.environ[_VARIABLE]) / part
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (info.st_uid != os.getuid() or info.st_mode & 0o022):
        return None
    return folder


def entry_name(label: str, *key: object) -> str:
    """A file name that changes with the key, jaxvol's source, Python and the processor."""
    return f"{label}-{hashlib.sha256(repr((key, _fingerprint())).encode()).hexdigest()[:32]}"


def read(name: str) -> Any:
    """The stored object, or None if it is absent or damaged."""
    folder = directory()
    try:
        content = (folder / name).read_bytes() if folder else b""
    except OSError:
        return None
    digest, body = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
    return pickle.loads(body) if digest == hashlib.sha256(body).digest() else None


def write(name: str, value: object) -> None:
    """Store an object if the folder allows it, and drop the oldest entries past the limit."""
    if (folder := directory()) is None:
        return
    body = pickle.dumps(value)
    with contextlib.suppress(InputError, OSError):
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes(hashlib.sha256(body).digest() + body)
        for old in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime)[_MOST_ENTRIES:]:
            old.unlink()


@functools.cache
def _fingerprint() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for source in sorted(package.rglob("*.py")):
        digest.update(source.read_bytes())
    return repr((digest.hexdigest(), sys.version, platform.machine(), _processor()))


def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return platform.node()
