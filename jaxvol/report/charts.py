"""Charts of a whole fit, each drawn on axes that it is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from jaxvol.calibration.record import FitRecord
from jaxvol.models.local_vol import has_surface
from jaxvol.report.smiles import Smile
from jaxvol.report.style import FONT_SIZE, INK, MUTED, colour, literal, say, styled

_MOST_ROW_LABELS = 17
_DAY_TICKS = np.array([1, 7, 14, 30, 90, 180, 365, 730, 1095, 1825, 3650, 7300, 10950])
_LOSS_AXES = {"iv": (100, "vol points"), "vega": (100, "vol points"), "relative": (100, "% of price")}
_LOSS_AXES |= {"price": (1, "price"), "spread": (1, "spreads")}


class Residuals(NamedTuple):
    """Mean errors by fit, expiry and bin of moneyness, and one colour range for them all."""

    cells: np.ndarray
    edges: np.ndarray
    reach: float


def bin_residuals(smiles: Sequence[Smile]) -> Residuals:
    """Moneyness is in standard deviations, so that a week's strikes spread as widely as a year's."""
    distances = [np.log(s.strike / s.forward) / (central_vol(s) * np.sqrt(s.maturity)) for s in smiles]
    low, high = np.percentile(np.concatenate(distances), [0.5, 99.5], method="nearest")
    count = int(np.clip(np.median([len(np.unique(row)) for row in distances]) * 0.6, 3, 30))
    edges = np.linspace(low - 0.01, high + 0.01, count + 1)
    cells = np.full((len(smiles[0].models), len(smiles), count), np.nan)
    for row, (smile, distance) in enumerate(zip(smiles, distances, strict=True)):
        column = np.searchsorted(edges[1:-1], distance)
        for fit, errors in enumerate(smile.models - smile.market):
            known = np.isfinite(errors)
            totals, sizes = (np.bincount(column[known], w, count) for w in (errors[known], None))
            np.divide(totals, sizes, out=cells[fit, row], where=sizes > 0)
    # A far worse model runs off the scale, rather than washing out the good ones.
    reaches = np.nanpercentile(abs(cells), 98, axis=(1, 2))
    return Residuals(cells, edges, max(float(min(reaches.max(), 2 * reaches.min())), 0.01))


def central_vol(smile: Smile) -> float:
    is_known = smile.market > 0
    if not is_known.any():
        return 0.2
    return smile.market[is_known][abs(smile.strike[is_known] - smile.forward).argmin()] / 100


def draw_residuals(axes: Axes, smiles: Sequence[Smile], residuals: Residuals, index: int = 0) -> None:
    """The heat map of the fit at `index`."""
    styled(axes, x="ln(strike / forward), in standard deviations", grid=False).set_facecolor("#dfe2e6")
    rows = np.arange(len(smiles) + 1)
    mesh = axes.pcolormesh(
        residuals.edges,
        rows,
        residuals.cells[index],
        cmap="RdBu_r",
        vmin=-residuals.reach,
        vmax=residuals.reach,
    )
    mesh.set_rasterized(True)  # as vectors, the cells are large and show seams
    labelled = rows[: -1 : -(-len(smiles) // _MOST_ROW_LABELS)]
    axes.set_yticks(labelled + 0.5, [literal(smiles[row].expiry, 16) for row in labelled])
    axes.invert_yaxis()
    add_colour_bar(axes, mesh, "Model − market, vol points", "both")


def draw_term_structure(axes: Axes, smiles: Sequence[Smile]) -> None:
    vols = np.array([[s.at_the_money(row) for row in (s.market, *s.models)] for s in smiles])
    is_known = np.isfinite(vols[:, 0])
    if not is_known.any():
        return say(axes, "No expiry has strikes around its forward.")
    days = 365 * np.array([smile.maturity for smile in smiles])[is_known]
    place, (market, *models) = np.sqrt(days), vols[is_known].T
    styled(axes, x="Days to expiry (square-root scale)", y="At-the-money vol, %")
    axes.plot(place, market, "o", color=INK, markersize=4, mew=0, zorder=3)
    for index, model in enumerate(models):
        axes.plot(place, model, color=colour(index), linewidth=1.5, marker="x" if len(days) == 1 else "")
    axes.set_xticks(*day_ticks(days))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:.6g}"))
    return None


def day_ticks(days: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Places and labels for an axis of the square root of these rising days."""
    ticks = _DAY_TICKS[(0.9 * days[0] <= _DAY_TICKS) & (1.05 * days[-1] >= _DAY_TICKS)]
    ticks = ticks[np.diff(np.sqrt(ticks), prepend=-np.inf) > np.ptp(np.sqrt(days)) / 18]
    if len(ticks) < 3:
        ticks = np.unique(np.linspace(days[0], days[-1], 4).round(0 if days[0] >= 2 else 2))
    return np.sqrt(ticks), [f"{tick:g}" for tick in ticks]


def add_colour_bar(axes: Axes, mesh: ScalarMappable, label: str, extend: str = "neither") -> None:
    bar = axes.figure.colorbar(mesh, ax=axes, extend=extend, aspect=28, pad=0.02)
    bar.set_label(label, color=MUTED, fontsize=FONT_SIZE)
    bar.ax.tick_params(labelcolor=MUTED, labelsize=FONT_SIZE, length=0)
    bar.ax.spines[:].set_visible(False)


def _search_of(fit: FitRecord) -> str:
    if not (fit.history and fit.settings.get("particles")):
        return "no swarm on this chain"
    steps = "no gradient steps" if fit.status == "unrefined" else f"{fit.settings['refine']} steps"
    return literal(f"{fit.settings['optimizer']}, {fit.settings['particles']} particles, {steps}", 60)


def draw_convergence(axes: Axes, fits: Sequence[FitRecord]) -> None:
    """Each swarm's least loss after each generation, on a summary of the quotes, then a diamond for the fit."""
    searched = {index: fit for index, fit in enumerate(fits) if not has_surface(fit.model)}
    losses = {fit.settings["loss"] for fit in searched.values()}
    scale, unit = _LOSS_AXES[losses.pop()] if len(losses) == 1 else (1, "each fit's own unit")
    styled(axes, x="Generation", y=f"Root of the loss, {unit}").set_yscale("log")
    for index, fit in searched.items():
        # The floor keeps an exact fit on the logarithmic axis.
        path = scale * np.sqrt(np.maximum(np.array([*fit.history, fit.metrics["loss"]], float), 1e-24))
        steps = np.arange(1, len(path) + 1)
        axes.plot(
            steps[:-1], path[:-1], color=colour(index), linewidth=1.5, marker=".", label=_search_of(fit)
        )
        axes.plot(steps[-2:], path[-2:], color=colour(index), linewidth=1, linestyle=":")
        axes.plot(steps[-1], path[-1], "D", color=colour(index), markersize=5)
    axes.legend(frameon=False, fontsize=FONT_SIZE, labelcolor=MUTED)
    low, high = axes.get_ylim()
    if high < 1.05 * low:  # a swarm that was done at once; zooming in would show only rounding
        axes.set_ylim(low / 1.05, high * 1.05)
    if high < 5 * low:
        axes.yaxis.set_major_locator(MaxNLocator(5))
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:.6g}"))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
