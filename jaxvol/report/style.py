"""The look of every figure. It is set on each artist, since threads share pyplot and rcParams."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MUTED, RULE, BAND = "#1c2430", "#5d6877", "#e3e7ec", "#c5ccd6"
FONT_SIZE = 9
HALF_PAGE = (5.2, 3.3)  # inches; two such figures fill a row, and one stays legible on a phone
_SERIES = (
    *("#1f63c6", "#e06c00", "#12906a", "#c2307d", "#7650c9", "#a08400"),
    *("#13a2c4", "#8a4b26", "#6aa521", "#d12f2f", "#27366e", "#d88bd0"),
)


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        # Jupyter displays figures by itself only once pyplot has been used.
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def colour(index: int) -> str:
    """The colour of the model at this position, on every figure and in the page's legends."""
    return _SERIES[index % len(_SERIES)]


def new_figure(size: tuple[float, float] = HALF_PAGE, *, layout: Any = "constrained") -> Figure:
    return _NotebookFigure(figsize=size, layout=layout, facecolor="white")


def styled(axes: Axes, *, x: str = "", y: str = "", grid: bool = True) -> Axes:
    """Give axes the house style and their labels."""
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(BAND)
    axes.tick_params(which="both", color=BAND, labelcolor=MUTED, labelsize=FONT_SIZE, length=2.5, pad=2)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(axis="y", color=RULE, linewidth=0.6)
    axes.set_xlabel(x, color=MUTED, fontsize=FONT_SIZE, parse_math=False)
    axes.set_ylabel(y, color=MUTED, fontsize=FONT_SIZE, parse_math=False)
    return axes


def literal(text: object, most: int = 40) -> str:
    """Users' text for a Matplotlib label: at most `most` printable characters, and never mathtext."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def say(axes: Axes, message: str) -> None:
    """Put a message where there is nothing to draw."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", color=MUTED, fontsize=FONT_SIZE, transform=axes.transAxes)
