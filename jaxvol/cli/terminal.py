"""What commands print. Text is never read as markup, and its control characters are shown, not obeyed."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console

# C0 and C1 controls, line separators, overrides of text direction, and undecodable bytes of file names.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_GAP = "   "


def printable(text: object) -> str:
    """One line of text, with each control character spelt out as in \\x1b."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def console(*, stderr: bool = False) -> "Console":
    """A Rich console that takes strings literally. Pass it users' text through `printable`."""
    from rich.console import Console

    class PipeConsole(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # Rich would exit with a status of its own

    return PipeConsole(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_line(text: str = "", *, style: str | None = None, stderr: bool = False) -> None:
    if style and (sys.stderr if stderr else sys.stdout).isatty():
        console(stderr=stderr).print(printable(text), style=style)
    else:
        print(printable(text), file=sys.stderr if stderr else sys.stdout)


def print_error(message: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        print_line(f"Error: {message}", style="red", stderr=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, text: Sequence[int] = (0,)
) -> None:
    """A table after a blank line. Columns are numbers, set right, but for those listed in `text`."""
    cells = [list(map(printable, row)) for row in (header, *rows)]
    print()
    if sys.stdout.isatty():
        _print_fitted(cells, text)
        return
    # A file has no edge to wrap at, and need not wait for Rich to load.
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = ["<" if index in text else ">" for index in range(len(widths))]
    lines = [_GAP.join(map("{:{}{}}".format, row, aligns, widths)).rstrip() for row in cells]
    print(lines[0], "-" * max(map(len, lines)), *lines[1:], sep="\n")


def _print_fitted(cells: list[list[str]], text: Sequence[int]) -> None:
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(cells[0]):
        table.add_column(title, justify="left" if index in text else "right", overflow="fold")
    for row in cells[1:]:
        table.add_row(*row)
    console().print(table)


@contextlib.contextmanager
def progress(text: str) -> Iterator[Callable[[str], None]]:
    """A spinner on stderr, if that is a terminal. Yields a function that changes its text."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots", Text(printable(text)))
    with Live(spinner, console=console(stderr=True), transient=True, redirect_stdout=False):
        yield lambda stage: spinner.update(text=Text(printable(stage)))
