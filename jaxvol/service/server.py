"""Listening on an address until stopped."""

import contextlib
import os
import re
import socket
from collections.abc import Callable
from pathlib import Path

import platformdirs

from jaxvol.errors import InputError
from jaxvol.runtime.process import share_card
from jaxvol.service.guard import is_loopback
from jaxvol.service.store import JobStore


def default_store() -> Path:
    """The platform's folder for a user's data, unless a variable names one or ~/.local/share has jobs."""
    base = os.environ.get("XDG_DATA_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        existing = Path(base or Path.home() / ".local" / "share") / "jaxvol" / "jobs"
    except RuntimeError:
        raise InputError("There is no home folder to keep jobs in. Name a folder with --store.") from None
    if base or os.path.isdir(existing):  # noqa: PTH112  (never raises)
        return existing
    return platformdirs.user_data_path("jaxvol", appauthor=False) / "jobs"


def run(
    host: str,
    port: int,
    folder: Path,
    token: str | None,
    device: str | None,
    keep_days: float | None,
    announce: Callable[[str], None],
) -> None:
    """Serve until SIGINT or SIGTERM. `announce` gets the URL once connections are taken."""
    if keep_days is not None and not keep_days > 0:
        raise InputError(
            f"--keep-days must be above zero, not {keep_days:g}. Leave it out to keep every job."
        )
    if token is None and not is_loopback(host):
        raise InputError(
            f"--host {host} is open to other machines, so it needs a bearer token. "
            "Set JAXVOL_TOKEN or give --token, or leave out --host."
        )
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InputError("The token must be ASCII with no spaces. Make one with: openssl rand -hex 16")
    share_card(2)  # the server and its worker
    import uvicorn

    from jaxvol.runtime.devices import use_device
    from jaxvol.service.app import create_app

    if device is not None:
        use_device(device)
    with _listen(host, port) as listener, contextlib.closing(JobStore(folder)) as store:
        app = create_app(
            store, token=token, device=device, keep_days=keep_days, is_stopping=lambda: server.should_exit
        )
        config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=5)
        server: uvicorn.Server = uvicorn.Server(config)
        shown = f"[{host.strip('[]')}]" if ":" in host else host
        announce(f"http://{shown}:{listener.getsockname()[1]}")
        server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another --port or --host."
        ) from None
    # asyncio sets this only on sockets of its own making; without it each small answer waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
