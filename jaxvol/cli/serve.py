"""`jaxvol serve`."""

import importlib.util
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxvol.cli.common import DeviceOption
from jaxvol.cli.terminal import print_line
from jaxvol.errors import InputError


def serve(
    port: Annotated[
        int, typer.Option("--port", min=0, max=65535, metavar="PORT", help="0 takes any free port.")
    ] = 8000,
    store: Annotated[
        str | None,
        typer.Option(
            "--store",
            metavar="DIR",
            help="Folder for jobs. The default is in your platform's folder for data.",
        ),
    ] = None,
    host: Annotated[
        str, typer.Option("--host", metavar="ADDRESS", help="Any address but loopback needs a token.")
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        typer.Option(
            "--token",
            metavar="TOKEN",
            envvar="JAXVOL_TOKEN",
            help="Bearer token that requests must carry. The variable keeps it out of process lists.",
        ),
    ] = None,
    device: DeviceOption = None,
    keep_days: Annotated[
        float | None,
        typer.Option(
            "--keep-days", metavar="DAYS", help="Remove jobs this long after they end. The default is never."
        ),
    ] = None,
) -> None:
    """Serve prices and calibrations over HTTP, with compiled code kept warm."""
    if not all(map(importlib.util.find_spec, ("fastapi", "uvicorn", "python_multipart"))):
        raise InputError("The service needs FastAPI and uvicorn: pip install 'jaxvol[service]'.")
    from jaxvol.service import server

    folder = server.default_store() if store is None else Path(store).expanduser()

    def announce(url: str) -> None:
        print_line(f"Serving on {url} with jobs in {folder}. The API is described at /docs. Ctrl-C stops it.")
        sys.stdout.flush()

    server.run(host, port, folder, token or None, device, keep_days, announce)
