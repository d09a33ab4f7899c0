"""Options and checks that several commands share."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxvol.errors import InputError
from jaxvol.files import is_stream

PathName = str | os.PathLike[str]

ChainArgument = Annotated[
    str,
    typer.Argument(
        metavar="CHAIN", help="Option quotes or a matrix of vols, as CSV, JSON, xlsx or Parquet; - for stdin."
    ),
]
DeviceOption = Annotated[
    str | None,
    typer.Option(
        "--device", metavar="DEVICE", help="cpu, gpu or gpu:N. The default is a GPU if JAX sees one."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]


def model_flag(help: str) -> Any:
    """`--model`, which each command explains in its own words."""
    return typer.Option("--model", "-m", metavar="MODEL", help=help)


def on_device(name: str | None) -> contextlib.AbstractContextManager[None]:
    """For a `with` statement around a command's work: what `--device` asks for."""
    if name is None:
        return contextlib.nullcontext()
    from jaxvol.runtime.devices import use_device

    return use_device(name)


def check_outputs(outputs: Iterable[PathName | None], *, inputs: Iterable[PathName | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or is an input or another output."""
    taken = [(Path(name), "an input of this command") for name in inputs if name not in (None, "-") and name]
    for name in outputs:
        if name is None:
            continue
        path = Path(name)
        try:
            if is_stream(path):
                continue
            cause = _why_unwritable(path) or next(
                (f"it is {role}" for other, role in taken if _is_same_file(path, other)), None
            )
        except (OSError, ValueError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
        if cause:
            raise InputError(f"Cannot write {name}: {cause}. Name another file.")
        taken.append((path, "named for two outputs"))


def _why_unwritable(path: Path) -> str | None:
    folder = path.resolve().parent
    if str(path) == "-":
        return "this output needs a file's name"
    if path.is_dir():
        return "it is a folder"
    if not folder.is_dir():
        return f"there is no folder {path.parent}"
    if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        return "permission denied"
    return None


def _is_same_file(output: Path, other: Path) -> bool:
    other = Path(os.path.expanduser(other))  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    return (
        output.samefile(other) if output.exists() and other.exists() else output.resolve() == other.resolve()
    )
