"""A fit's local vol and leverage as surfaces, and its errors against the bid and the ask."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from jaxvol.models.local_vol import SurfaceModel
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.report.charts import add_colour_bar, central_vol, day_ticks
from jaxvol.report.smiles import Smile
from jaxvol.report.style import BAND, INK, colour, say, styled
from jaxvol.runtime.compiled import Program

_DEVIATIONS = np.linspace(-4.0, 3.0, 97)
_ROWS = 160
_MONEYNESS = "ln({} / forward), in standard deviations"
_FARTHEST = 4.0  # half spreads; a larger error is drawn at the edge


class Tables(NamedTuple):
    """Cells between these `times` and `_DEVIATIONS`. Without a leverage, that field is None."""

    times: np.ndarray
    local_vol: np.ndarray
    leverage: np.ndarray | None


def tables_of(model: SurfaceModel) -> Tables:
    """Up to the last expiry. Each cell is the root mean square over its time, so that no short period is missed."""
    surface = model.surface
    times = np.linspace(0.0, np.sqrt(surface.times[-1]), _ROWS + 1) ** 2
    at_the_money = [np.interp(0.0, *row) for row in zip(surface.knots, surface.vols, strict=True)]
    variance = np.cumsum(np.square(at_the_money) * np.diff(surface.times, prepend=0.0))
    deviation = np.sqrt(np.interp(_middles(times), [0.0, *surface.times], [0.0, *variance]))
    x = deviation[:, None] * _middles(_DEVIATIONS)
    core = unwrap(model)[0]
    leverage = np.asarray(_cells(None, core.padded(), times, x)) if isinstance(core, Leveraged) else None
    return Tables(times, np.asarray(_cells(None, surface.padded(), times, x)), leverage)


def draw_local_vol(axes: Axes, tables: Tables) -> None:
    _draw_surface(axes, tables.times, 100 * tables.local_vol, "viridis", "Local vol, %")


def draw_leverage(axes: Axes, tables: Tables) -> None:
    """Centred on 1, where Heston alone would do."""
    assert tables.leverage is not None
    reach = np.exp(np.percentile(abs(np.log(tables.leverage)), 99))
    _draw_surface(axes, tables.times, tables.leverage, "PuOr_r", "Leverage", (1 / reach, reach))


def draw_spread_errors(axes: Axes, smiles: Sequence[Smile], index: int = 0) -> None:
    """Where the fit at `index` prices each quote, on a scale that has the bid at −1 and the ask at 1."""
    distance = np.concatenate(
        [np.log(s.strike / s.forward) / (central_vol(s) * np.sqrt(s.maturity)) for s in smiles]
    )
    bid, ask, model = np.concatenate([[s.bid, s.ask, s.models[index]] for s in smiles], axis=1)
    if not (has_spread := ask > bid).any():
        return say(axes, "The quotes have no bid and ask.")
    distance, place = distance[has_spread], (2 * model - bid - ask)[has_spread] / (ask - bid)[has_spread]
    styled(axes, x=_MONEYNESS.format("strike"), y="Model less mid, in half spreads", grid=False)
    axes.axhspan(-1, 1, color=BAND, alpha=0.5, linewidth=0)
    reach, size = min(max(1.5, 1.05 * np.nanmax(abs(place))), _FARTHEST), 1.6 if len(place) > 1000 else 3.0
    for is_shown, shade, scale in ((abs(place) <= 1, colour(index), 1.0), (abs(place) > 1, INK, 1.5)):
        points = distance[is_shown], np.clip(place[is_shown], -0.98 * reach, 0.98 * reach)
        axes.plot(*points, "o", color=shade, markersize=scale * size, mew=0, rasterized=True)
    axes.set_ylim(-reach, reach)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return None


def _draw_surface(
    axes: Axes,
    times: np.ndarray,
    values: np.ndarray,
    shades: str,
    label: str,
    limits: Sequence[float] | None = None,
) -> None:
    low, high = np.percentile(values, [0.5, 99.5]) if limits is None else limits
    styled(axes, x=_MONEYNESS.format("price"), y="Days from today (square-root scale)", grid=False)
    norm = LogNorm(low / 1.01, high * 1.01)
    mesh = axes.pcolormesh(_DEVIATIONS, np.sqrt(365 * times), values, norm=norm, cmap=shades, rasterized=True)
    axes.set_yticks(*day_ticks(365 * times[1:]))
    add_colour_bar(axes, mesh, label, "both")
    scale = mesh.colorbar.ax.yaxis  # type: ignore[union-attr]
    scale.set_major_locator(MaxNLocator(5) if high < 3 * low else LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    scale.set_minor_locator(NullLocator())
    scale.set_major_formatter(StrMethodFormatter("{x:.3g}"))


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


@Program
def _cells(_: None, model: SurfaceModel, times: Array, x: Array) -> Array:
    return jax.lax.map(lambda row: model.mean_square(*row), (times[:-1], times[1:], x)) ** 0.5
