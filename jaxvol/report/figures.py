"""`fit.plot()`: a fit's main charts on one Matplotlib figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxvol.calibration.record import FitRecord
from jaxvol.errors import InputError
from jaxvol.models.local_vol import has_surface
from jaxvol.report import charts, local_vol, tables
from jaxvol.report.smiles import draw_smile, prepare_axes, smiles_of
from jaxvol.report.style import BAND, FONT_SIZE, INK, colour, literal, new_figure

_COLUMNS, _MOST_SMILES = 3, 6


def overview(fit: FitRecord) -> Figure:
    """Up to six smiles, from the first expiry to the last, above the charts of the whole fit."""
    smiles = smiles_of([fit])
    if not smiles:
        raise InputError("This fit has no quotes to plot. Load one written by `--out` or `fit.save`.")
    chosen = [smiles[i] for i in np.linspace(0, len(smiles) - 1, min(len(smiles), _MOST_SMILES), dtype=int)]
    columns = min(len(chosen), _COLUMNS)
    rows = -(-len(chosen) // columns)
    surfaces = local_vol.tables_of(fit.model) if has_surface(fit.model) else None
    heights = [2.8 * rows, 3.2] if surfaces is None else [2.8 * rows, 3.2, 3.2]
    figure = new_figure((12, 0.8 + sum(heights)))
    bands = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    grid = bands[0].subgridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for index, smile in enumerate(chosen):
        row, column = divmod(index, columns)
        vols, errors = (figure.add_subplot(grid[2 * row + part, column]) for part in (0, 1))
        prepare_axes(vols, errors)
        draw_smile(vols, errors, smile)
        _title(vols, ", ".join(map(literal, tables.expiry_title(smile.expiry, smile.maturity))))

    bottom = bands[1].subgridspec(1, 3)
    residuals, term, last = (figure.add_subplot(bottom[column]) for column in range(3))
    charts.draw_residuals(_title(residuals, "Residuals"), smiles, charts.bin_residuals(smiles))
    charts.draw_term_structure(_title(term, "Term structure"), smiles)
    if surfaces is None:
        charts.draw_convergence(_title(last, "Convergence"), [fit])
    else:
        local_vol.draw_spread_errors(_title(last, "Against bid and ask"), smiles)
        places = bands[2].subgridspec(1, 1 if surfaces.leverage is None else 2)
        local_vol.draw_local_vol(_title(figure.add_subplot(places[0]), "Local vol"), surfaces)
        if surfaces.leverage is not None:
            local_vol.draw_leverage(_title(figure.add_subplot(places[1]), "Leverage"), surfaces)

    name, rmse = literal(tables.labels([fit])[0]), tables.vol_points(fit.metrics["iv_rmse"])
    figure.suptitle(f"{name} on {literal(fit.data['source'], 60)}: RMSE {rmse} vol points", color=INK)
    handles = [
        Line2D([], [], color=colour(0), label=name),
        Line2D([], [], color=INK, marker="o", markersize=3, linestyle="", label="market"),
        *([Patch(color=BAND, label="bid to ask")] if "inside_spread" in fit.metrics else []),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, labelcolor=INK)
    return figure


def _title(axes: Axes, text: str) -> Axes:
    axes.set_title(text, loc="left", color=INK, fontsize=FONT_SIZE + 1)
    return axes
