"""Listening on an address until stopped."""

import contextlib
import os
import re
import socket
from collections.abc import Callable
from pathlib import Path

from jaxvol.errors import InputError
from jaxvol.service.guard import is_loopback
from jaxvol.service.store import Store


def default_store() -> Path:
    base = os.environ.get("XDG_DATA_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return Path(base or Path.home() / ".local" / "share") / "jaxvol" / "jobs"
    except RuntimeError:
        raise InputError("There is no home folder to keep jobs in. Name a folder with --store.") from None


def run(
    host: str, port: int, folder: Path, token: str | None, device: str | None, announce: Callable[[str], None]
) -> None:
    """Serve until SIGINT or SIGTERM. `announce` gets the URL once connections are taken."""
    if token is None and not is_loopback(host):
        raise InputError(
            f"--host {host} is open to other machines, so it needs a bearer token. "
            "Set JAXVOL_TOKEN or give --token, or leave out --host."
        )
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InputError("The token must be ASCII with no spaces. Make one with: openssl rand -hex 16")
    # The server and its worker share a card, of which JAX would give the first three quarters.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import uvicorn

    from jaxvol.runtime.devices import use_device
    from jaxvol.service.app import create_app

    if device is not None:
        use_device(device)
    with _listen(host, port) as listener, contextlib.closing(Store(folder)) as store:
        app = create_app(store, token=token, device=device)
        config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=5)
        shown = f"[{host.strip('[]')}]" if ":" in host else host
        announce(f"http://{shown}:{listener.getsockname()[1]}")
        uvicorn.Server(config).run([listener])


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
