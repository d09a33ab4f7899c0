"""What commands print. Text is never read as markup, and its control characters are shown, not obeyed."""

import contextlib
import itertools
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console

# C0 and C1 controls, line separators, overrides of text direction, and undecodable bytes of file names.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_GAP = "   "
# A cell may break at a space or after the hyphen in a name, but not inside a number or after its ±.
_BREAK = re.compile(r"(?<=[^±] )|(?<=[a-z]{2}-)(?=[a-z])")
_PATIENCE = 1.0  # seconds before a wait shows its length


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
    aligns = ["<" if index in text else ">" for index in range(len(header))]
    columns = list(zip(*cells, strict=True))
    has_edge = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdecimal()
    room = shutil.get_terminal_size().columns if has_edge else sys.maxsize
    for shown in _side_by_side(columns, room):
        widths, gap = _fitted_widths([columns[index] for index in shown], room)
        line = gap.join(f"{{:{aligns[index]}{width}}}" for index, width in zip(shown, widths, strict=True))
        wrapped = [
            [
                _wrapped(cell, width, width < max(map(len, columns[index][1:]), default=0))
                for cell in columns[index]
            ]
            for index, width in zip(shown, widths, strict=True)
        ]
        head, *body = (
            [line.format(*parts).rstrip() for parts in itertools.zip_longest(*row, fillvalue="")]
            for row in zip(*wrapped, strict=True)
        )
        lines = list(itertools.chain(*body))
        print()
        for title in head:
            print_line(title, style="bold")
        print("-" * max(map(len, head + lines)), *lines, sep="\n")


def _least_width(column: Sequence[str]) -> int:
    return max(len(word.rstrip()) for cell in column for word in _BREAK.split(cell))


def _side_by_side(columns: Sequence[Sequence[str]], room: int) -> list[list[int]]:
    """The columns of each table: as many as fit, and always the first."""
    least, tables = list(map(_least_width, columns)), [[0]]
    for index in range(1, len(columns)):
        if len(tables[-1]) > 1 and sum(least[each] + 2 for each in tables[-1]) + least[index] > room:
            tables.append([0])
        tables[-1].append(index)
    return tables


def _fitted_widths(columns: Sequence[Sequence[str]], room: int) -> tuple[list[int], str]:
    """Narrow the gaps, then the headers, then whichever cells have most to give."""
    widths = [max(map(len, column)) for column in columns]
    gap = _GAP if sum(widths) + len(_GAP) * (len(widths) - 1) <= room else _GAP[1:]
    least = list(map(_least_width, columns))
    whole = [max([low, *map(len, column[1:])]) for low, column in zip(least, columns, strict=True)]
    for floor in (whole, least):
        while sum(widths) + len(gap) * (len(widths) - 1) > room and widths != floor:
            widths[max(range(len(widths)), key=lambda index: widths[index] - floor[index])] -= 1
    return widths, gap


def _wrapped(cell: str, width: int, is_tight: bool) -> list[str]:
    """In a tight column every ± starts a line, so that the values stand out."""
    lines = [""]
    for word in _BREAK.split(cell):
        if lines[-1] and (len(lines[-1] + word.rstrip()) > width or (is_tight and word.startswith("±"))):
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


@contextlib.contextmanager
def progress(text: str) -> Iterator[Callable[[str], None]]:
    """A spinner on stderr, if that is a terminal. Yields a function that changes its text."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    stages, began, spinner = [text], time.monotonic(), Spinner("dots")

    def drawn() -> Spinner:
        spinner.update(text=Text(printable(stages[0]) + waiting(time.monotonic() - began)))
        return spinner

    with Live(get_renderable=drawn, console=console(stderr=True), transient=True, redirect_stdout=False):
        yield lambda stage: stages.__setitem__(0, stage)


def waiting(seconds: float) -> str:
    """What to add to a stage's name: how long the wait has been, and whether it is for the compiler."""
    if seconds < _PATIENCE:
        return ""
    # Looked up and not imported, since another thread may be in the middle of importing JAX.
    is_compiling = getattr(sys.modules.get("jaxvol.runtime.compiled"), "is_compiling", bool)()
    return f" ({'compiling, ' * is_compiling}{seconds:.0f} s)"
