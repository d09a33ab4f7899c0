"""Tables and figures in one style, for every paper."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from experiments.benchmarks.harness import MARKET

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.markersize": 4,
    "font.size": 9,
}


def write_table(path: Path, table: Any) -> pd.DataFrame:
    """Write a DataFrame, a dict of columns or a list of rows as CSV, and return it as a DataFrame."""
    frame = pd.DataFrame(table)
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, index=False, float_format="%.8g")
    print(f"wrote {path}")
    return frame


def write_markdown(path: Path, rows: list[list[str]]) -> None:
    """Write and print a table as docs/results.md has it. The first row is the header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    text = "".join(
        f"| {' | '.join(line)} |\n".replace("|  |", "| |").replace("|  |", "| |") for line in lines
    )
    path.write_text(text, encoding="utf-8")
    print(f"wrote {path}\n\n{text}")


@contextmanager
def figure(path: Path, title: str, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """A flat list of axes. On leaving, those with labelled lines get a legend, and a PNG is saved."""
    with rc_context(_STYLE):
        canvas = Figure(figsize=(max(6.0, 4.8 * columns), 3.5 * rows + 0.3), layout="constrained")
        canvas.suptitle(title)
        panels = list(canvas.subplots(rows, columns, squeeze=False).flat)
        yield panels
        for panel in panels:
            if panel.get_legend() is None and panel.get_legend_handles_labels()[0]:
                panel.legend()
        path.parent.mkdir(parents=True, exist_ok=True)
        canvas.savefig(path, dpi=130)
    print(f"wrote {path}")


def market_file(name: str, purpose: str) -> Path | None:
    """The file, folder or pattern of real quotes called `name`, or None after saying what is skipped without it."""
    if any(MARKET.glob(name)):
        return MARKET / name
    print(f"Skipped {purpose}: it needs {name}. Set JAXVOL_MARKET to the folder that holds it.")
    return None
