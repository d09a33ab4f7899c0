"""The HTML report of a book's risk: its ladder, and its vega by expiry and moneyness."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxvol.files import write_text
from jaxvol.report.charts import add_colour_bar
from jaxvol.report.html import DRAWING, embed, fill
from jaxvol.report.style import literal, new_figure, styled

_Text = tuple[list[str], list[list[str]]]


def write_risk_report(
    path: str | os.PathLike[str],
    subtitle: str,
    totals: Mapping[str, str],
    vegas: tuple[pd.DataFrame, _Text],
    ladder: tuple[pd.DataFrame, _Text] | None,
    positions: _Text,
    notes: Sequence[str],
) -> None:
    """`vegas` and `ladder` are those of `BookRisk`, each as numbers and as text."""
    with DRAWING:
        heat_map, curves = _heat_map(vegas[0]), ladder and _curves(ladder[0])
    page = fill(
        "risk.html",
        subtitle=subtitle,
        totals=totals,
        heat_map=heat_map,
        table=vegas[1],
        curves=curves,
        ladder=ladder and ladder[1],
        positions=positions,
        notes=notes,
    )
    write_text(path, page)


def _curves(ladder: pd.DataFrame) -> str:
    figure = new_figure((8.0, 3.4))
    axes = styled(figure.add_subplot(), x="Move of the spot, %", y="The book's gain")
    for (vol, gains), style in zip(ladder.iterrows(), (":v", "-o", "--^"), strict=True):
        label = f"Vols {100 * vol:+g} points" if vol else "Vols unchanged"  # type: ignore[operator]
        axes.plot(100 * ladder.columns.to_numpy(float), gains, style, label=label)
    axes.set_xticks(100 * ladder.columns.to_numpy(float))
    axes.legend(frameon=False)
    return embed(figure)


def _heat_map(vegas: pd.DataFrame) -> str:
    figure = new_figure((8.0, min(1.4 + 0.28 * len(vegas), 14.0)))
    axes = styled(figure.add_subplot(), x="Strike over forward", grid=False)
    axes.set_facecolor("#dfe2e6")
    reach = np.nanmax(abs(vegas.to_numpy())) or 1.0
    mesh = axes.pcolormesh(vegas.to_numpy(), cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
    axes.set_xticks(np.arange(vegas.shape[1]) + 0.5, list(vegas.columns))
    axes.set_yticks(np.arange(len(vegas)) + 0.5, [literal(expiry, 16) for expiry in vegas.index])
    axes.invert_yaxis()
    add_colour_bar(axes, mesh, "Gain for one vol point")
    return embed(figure)
