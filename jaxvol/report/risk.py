"""The HTML report of a book's risk: its vega by expiry and moneyness."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxvol.files import write_text
from jaxvol.report.charts import add_colour_bar
from jaxvol.report.html import DRAWING, embed, fill
from jaxvol.report.style import literal, new_figure, styled


def write_risk_report(
    path: str | os.PathLike[str],
    subtitle: str,
    totals: Mapping[str, str],
    vegas: pd.DataFrame,
    table: tuple[list[str], list[list[str]]],
    positions: tuple[list[str], list[list[str]]],
    notes: Sequence[str],
) -> None:
    """`vegas` has a row for each expiry and a column for each moneyness, and `table` is the same as text."""
    with DRAWING:
        figure = new_figure((8.0, min(1.4 + 0.28 * len(vegas), 14.0)))
        axes = styled(figure.add_subplot(), x="Strike over forward", grid=False)
        axes.set_facecolor("#dfe2e6")
        reach = np.nanmax(abs(vegas.to_numpy())) or 1.0
        mesh = axes.pcolormesh(vegas.to_numpy(), cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
        axes.set_xticks(np.arange(vegas.shape[1]) + 0.5, list(vegas.columns))
        axes.set_yticks(np.arange(len(vegas)) + 0.5, [literal(expiry, 16) for expiry in vegas.index])
        axes.invert_yaxis()
        add_colour_bar(axes, mesh, "Gain for one vol point")
        heat_map = embed(figure)
    page = fill(
        "risk.html",
        subtitle=subtitle,
        totals=totals,
        heat_map=heat_map,
        table=table,
        positions=positions,
        notes=notes,
    )
    write_text(path, page)
