"""A fitted model's vol surface and its densities, between and around the quotes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jaxvol.calibration.record import FitRecord
from jaxvol.engines.european.prices import price_with_error
from jaxvol.numerics.black import black_implied_vol
from jaxvol.report import tables
from jaxvol.report.charts import add_colour_bar, central_vol, day_ticks
from jaxvol.report.smiles import Smile
from jaxvol.report.style import FONT_SIZE, INK, say, styled

_ROWS, _DENSITIES = 12, 4
_DEVIATIONS = np.linspace(-4.0, 3.0, 128)


class Surface(NamedTuple):
    """A row for each maturity: first those of the surface, then the quoted ones whose densities are drawn."""

    maturity: np.ndarray
    strike: np.ndarray
    vol: np.ndarray
    density: np.ndarray


def surface_of(fit: FitRecord, smiles: Sequence[Smile]) -> Surface:
    """Both come from one grid of prices, so that a report compiles one program and any formula can be drawn."""
    quoted = np.array([smile.maturity for smile in smiles])
    first, last = np.sqrt([min(quoted[0], quoted[-1] / 2), quoted[-1]])
    shown = abs(np.sqrt(quoted) - np.linspace(first, last, _DENSITIES)[:, None]).argmin(1)
    maturity = np.append(np.linspace(first, last, _ROWS) ** 2, quoted[shown])[:, None]
    deviation = np.interp(maturity, quoted, [central_vol(smile) for smile in smiles]) * np.sqrt(maturity)
    forward, discount = fit.curve.forward(maturity), fit.curve.discount(maturity)
    strike = forward * np.exp(_DEVIATIONS * np.minimum(deviation, 0.6))

    is_call = strike >= forward
    result = price_with_error(fit.model, curve=fit.curve, strike=strike, maturity=maturity, is_call=is_call)
    price, error = (np.asarray(part, float) / discount for part in result[:2])
    vol = np.where(price < 100 * error, np.nan, black_implied_vol(price, forward, strike, maturity, is_call))
    # Breeden and Litzenberger: the density is the put's second derivative by the strike.
    slope = np.diff(price + np.maximum(strike - forward, 0.0)) / np.diff(strike)
    density = 2 * np.diff(slope) / (strike[:, 2:] - strike[:, :-2])
    return Surface(maturity[:, 0], strike, vol, density)


def draw_vols(axes: Axes, surface: Surface) -> None:
    days, strike, vol = 365 * surface.maturity[:_ROWS], surface.strike[:_ROWS], 100 * surface.vol[:_ROWS]
    if not (vol > 0).any():
        return say(axes, "The model gives no vols here.")
    styled(axes, x="Strike", y="Days to expiry (square-root scale)", grid=False)
    low, high = np.nanmin(vol), np.nanmax(vol)
    levels = MaxNLocator(14).tick_values(min(low, 0.99 * high), max(high, 1.01 * low))
    place = np.broadcast_to(np.sqrt(days)[:, None], strike.shape)
    add_colour_bar(axes, axes.contourf(strike, place, vol, levels, cmap="viridis"), "Implied vol, %")
    axes.set_yticks(*day_ticks(days))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.8g}"))
    return None


def draw_densities(axes: Axes, surface: Surface) -> None:
    if not np.isfinite(surface.density[_ROWS:]).any():
        return say(axes, "The model gives no densities here.")
    styled(axes, x="Price at expiry", y="Probability per unit of price")
    rows = _ROWS + np.unique(surface.maturity[_ROWS:], return_index=True)[1]
    for row, shade in zip(rows, colormaps["Blues"](np.linspace(1.0, 0.45, len(rows))), strict=True):
        label = f"{tables.days(surface.maturity[row])} days"
        axes.plot(surface.strike[row, 1:-1], surface.density[row], color=shade, linewidth=1.5, label=label)
    axes.legend(frameon=False, fontsize=FONT_SIZE, labelcolor=INK)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:z.8g}"))
    return None
