"""The `jaxvol` command. Each subcommand is the function `NAME` in the module `jaxvol.cli.NAME`.

Those modules import JAX and pandas only inside their functions, so that `--help` waits for neither.
"""

import contextlib
import errno
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import jaxvol
from jaxvol.cli.terminal import print_error
from jaxvol.errors import InputError, naming_flags, unknown_name
from jaxvol.runtime.process import is_out_of_memory

COMMANDS = (
    "demo",
    "calibrate",
    "chain",
    "price",
    "swap",
    "surface",
    "risk",
    "run",
    "serve",
    "warm",
    "models",
    "devices",
)
_LONG_LIVED = ("price", "run", "serve", "warm")
_WITH_KEYWORDS = ("run", "serve")  # whose reading options are keys of a study or fields of a form
_FAILED, _BAD_INPUT, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141
# Click's UsageError, which some releases of Typer import from Click and others carry a copy of.
_UsageError: type[Exception] = typer.BadParameter.__mro__[1]


def main() -> NoReturn:
    """Run the process's command line, and exit."""
    arguments = sys.argv[1:]
    is_brief = not arguments or arguments[0] not in _LONG_LIVED
    if is_brief:
        gc.set_threshold(1_000_000)  # imports make many objects and no garbage
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's idle threads would spin beside them
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.filterwarnings("ignore", module="openpyxl")  # about a workbook's styles, never its values
    status = invoke(arguments)
    if status == _CLOSED_PIPE:  # Python flushes once more as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if is_brief:  # their files are closed, and taking JAX and pandas apart would cost more than the fit
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def invoke(arguments: Sequence[str]) -> int:
    """Run a command line in this process, and return its exit status."""
    try:
        with naming_flags(not arguments or arguments[0] not in _WITH_KEYWORDS):
            status = _dispatch(list(arguments) or ["--help"])
        sys.stdout.flush()
    except InputError as error:
        print_error(str(error))
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _CLOSED_PIPE
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        remedy = " Free some space, and run it again." if error.errno == errno.ENOSPC else ""
        print_error(f"{place}{error.strerror or error}.{remedy}")
        return _FAILED
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        print_error("This needs more memory than there is. Ask for less, such as fewer --particles.")
        return _FAILED
    return status


def _dispatch(arguments: list[str]) -> int:
    first = arguments[0]
    if first not in COMMANDS and not first.startswith("-"):
        raise unknown_name("command", first, COMMANDS)
    group = typer.main.get_command(_application([first] if first in COMMANDS else COMMANDS))
    try:
        with group.make_context("jaxvol", arguments) as context:
            group.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    except _UsageError as error:
        message = error.format_message().rstrip(".?")  # type: ignore[attr-defined]
        place = f"jaxvol {first}" if first in COMMANDS else "jaxvol"
        raise InputError(f"{message}. See `{place} --help`.") from None
    return 0


def _application(names: Sequence[str]) -> typer.Typer:
    application = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
    application.callback()(_root)
    for name in names:
        application.command(name)(getattr(importlib.import_module(f"{__name__}.{name}"), name))
    return application


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"jaxvol {jaxvol.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Price and calibrate Heston-family models. Start with `jaxvol demo`."""
