"""A study's errors and parameters, day by day."""

import datetime
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from jaxvol.files import atomic_path
from jaxvol.report.html import DRAWING, embed
from jaxvol.report.style import FONT_SIZE, HALF_PAGE, INK, colour, literal, new_figure, say, styled

_MOST_MARKED_DAYS = 40
_MOST_NAMED_ELEMENTS = 8  # in one legend
_PAPER_WIDTH = 6.3  # inches
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": FONT_SIZE, "labelcolor": INK}
_MARKERS = "osD^vP"


class Histories(NamedTuple):
    """An image for each parameter that moves, and the value of each element that does not."""

    images: dict[str, str]
    constants: dict[str, str]


def errors(daily: pd.DataFrame, title: str) -> str:
    """An image of `daily`, which has a row a day and a column a model. The page has the legend."""
    figure = new_figure(HALF_PAGE)
    _draw_errors(styled(figure.add_subplot(), y=title), daily)
    return embed(figure)


def errors_figure(panels: dict[str, pd.DataFrame], title: str) -> Figure:
    """Such tables one above another, with a legend, to stand in a paper."""
    labels = next(iter(panels.values())).columns
    figure = new_figure((_PAPER_WIDTH, 2.1 * len(panels) + 0.2 * math.ceil(len(labels) / 2) + 0.1))
    for axes, (name, daily) in zip(
        figure.subplots(len(panels), squeeze=False).flat, panels.items(), strict=True
    ):
        _draw_errors(styled(axes, y=title), daily)
        axes.set_title(name, loc="left", fontsize=FONT_SIZE, color=INK, parse_math=False)
    lines = figure.axes[0].lines[: len(labels)]
    figure.legend(lines, map(literal, labels), loc="outside lower center", ncols=2, **_LEGEND)
    return figure


def parameters(table: pd.DataFrame, days: Sequence[str]) -> Histories:
    """`table` holds one model's rows of the study's parameters."""
    moving, constants = _split(table)
    images = {}
    for name, elements in moving.items():
        # Fixed positions: finding a layout would cost more than drawing.
        figure = new_figure((3.3, 2.0), layout="none")
        _draw_parameter(styled(figure.add_axes((0.19, 0.13, 0.72, 0.74))), name, elements, days)
        images[name] = embed(figure)
    return Histories(images, constants)


def parameters_figure(label: str, table: pd.DataFrame, days: Sequence[str]) -> Figure:
    """One model's moving parameters side by side, to stand in a paper."""
    moving = _split(table)[0]
    rows = max(math.ceil(len(moving) / 2), 1)
    figure = new_figure((_PAPER_WIDTH, height := 1.6 * rows + 0.4), layout="none")
    figure.suptitle(literal(label, 80), y=1 - 0.08 / height, fontsize=FONT_SIZE + 1, color=INK)
    margins = {"left": 0.11, "right": 0.94, "top": 1 - 0.55 / height, "bottom": 0.3 / height}
    grid = figure.add_gridspec(rows, 2, wspace=0.42, hspace=0.5, **margins)
    for index, (name, elements) in enumerate(moving.items()):
        _draw_parameter(styled(figure.add_subplot(grid[index]), y=name), name, elements, days)
    if not moving:
        say(figure.add_subplot(), "No parameter moves from day to day.")
    return figure


def write_pdf(path: Path, figures: Iterable[Figure]) -> None:
    """A page for each figure, with the TrueType fonts that journals ask for."""
    with (
        DRAWING,
        rc_context({"pdf.fonttype": 42}),
        atomic_path(path) as scratch,
        PdfPages(scratch, metadata={"CreationDate": None}) as pages,
    ):
        for figure in figures:
            pages.savefig(figure)


def _split(table: pd.DataFrame) -> tuple[dict[str, dict[str, pd.Series]], dict[str, str]]:
    """The daily values of the elements that move, by parameter, and the one value of each that does not."""
    moving: dict[str, dict[str, pd.Series]] = {}
    constants = {}
    for element, rows in table.groupby("parameter", sort=False):
        values = rows.set_index("date")["value"]
        if values.nunique() == 1:
            constants[str(element)] = f"{values.iloc[0]:.5g}"
        else:
            moving.setdefault(str(element).partition("[")[0], {})[str(element)] = values
    return moving, constants


def _draw_errors(axes: Axes, daily: pd.DataFrame) -> None:
    days = list(daily.index)
    for index, label in enumerate(daily.columns):
        _draw(axes, daily[label], days, index)
    if not (daily <= 0).any(axis=None):  # errors start from 0, and their differences lie about it
        axes.set_ylim(0, 1.03 * max(axes.get_ylim()[1], 1e-12))
    _label_days(axes, days, 5)


def _draw_parameter(axes: Axes, name: str, elements: dict[str, pd.Series], days: Sequence[str]) -> None:
    for index, (element, values) in enumerate(elements.items()):
        _draw(axes, values, days, index, element.removeprefix(name))
    everything = pd.concat(elements.values())
    if everything.min() > 0 and everything.max() > 100 * everything.min():
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:z.5g}"))
    if name not in elements and len(elements) <= _MOST_NAMED_ELEMENTS:
        spacing = {"handlelength": 1, "handletextpad": 0.3, "columnspacing": 0.7, "borderpad": 0}
        axes.legend(loc=(0, 1.02), ncols=4, **_LEGEND, **spacing)
    _label_days(axes, days, 3)


def _draw(axes: Axes, values: pd.Series, days: Sequence[str], index: int, label: str = "") -> None:
    """A day without a fit leaves a gap. Later lines have wider gaps and hollow markers, so that none hides another."""
    size = 4 + 2 * min(index, 3) if len(days) <= _MOST_MARKED_DAYS else 1.5
    style: dict[str, Any] = {"linestyle": (0, (3, 2.3 * index)), "markerfacecolor": "none"} if index else {}
    heights = values.reindex(list(days)).to_numpy(float)
    axes.plot(
        _places(days),
        heights,
        marker=_MARKERS[index % len(_MARKERS)],
        color=colour(index),
        markersize=size,
        linewidth=1.3,
        label=label,
        **style,
    )


def _places(days: Sequence[str]) -> np.ndarray:
    """Calendar days, or only an order where some files have no date."""
    try:
        return np.array([datetime.date.fromisoformat(day).toordinal() for day in days])
    except ValueError:
        return np.arange(len(days))


def _label_days(axes: Axes, days: Sequence[str], most: int) -> None:
    places = _places(days)
    span = max(np.ptp(places), 1)
    chosen = [0]
    for index, place in enumerate(places):
        if place - places[chosen[-1]] >= span / (most - 0.4):
            chosen.append(index)
    axes.set_xticks(places[chosen], [literal(days[index], 12) for index in chosen])
    axes.set_xlim(places[0] - 0.04 * span, places[-1] + 0.04 * span)
