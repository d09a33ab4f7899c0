"""Each expiry's smile against its bid-ask band, above a strip that magnifies the errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jaxvol.calibration.record import FitRecord
from jaxvol.errors import InputError
from jaxvol.numerics.black import black_implied_vol
from jaxvol.report.style import BAND, INK, MUTED, colour, styled


class Smile(NamedTuple):
    """One expiry's quotes in order of strike. Vols are in percent, and `models` has a row for each fit."""

    expiry: str
    maturity: float
    forward: float
    strike: np.ndarray
    is_call: np.ndarray
    market: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    models: np.ndarray

    def at_the_money(self, vols: np.ndarray) -> float:
        """`vols` interpolated at the forward, or NaN if the strikes do not reach it."""
        known = np.isfinite(vols)
        strikes, group = np.unique(self.strike[known], return_inverse=True)
        if not known.any() or not 0.995 * strikes[0] <= self.forward <= 1.005 * strikes[-1]:
            return np.nan
        return float(np.interp(self.forward, strikes, np.bincount(group, vols[known]) / np.bincount(group)))


def smiles_of(fits: Sequence[FitRecord]) -> list[Smile]:
    """By rising maturity. There are none if a fit was stored without its quotes."""
    if any(fit.quotes.empty for fit in fits):
        return []
    quotes = fits[0].quotes
    compared = ["maturity", "strike", "price"]
    if not all(np.array_equal(fit.quotes[compared], quotes[compared]) for fit in fits):
        raise InputError("These fits are of different quotes. Compare fits of one chain.")
    strike, maturity, forward, discount, market = (
        quotes[name].to_numpy(float) for name in ("strike", "maturity", "forward", "discount", "iv")
    )
    is_call = (quotes["type"] == "call").to_numpy(bool)
    prices = quotes[["bid", "ask"]].to_numpy(float).T / discount
    with np.errstate(all="ignore"):
        bid, ask = (black_implied_vol(side, forward, strike, maturity, is_call) for side in prices)
    bid = np.where(np.isnan(bid) & np.isfinite(prices[0]), 0.0, bid)  # a bid with no time value
    models = np.array([fit.quotes["model_iv"].to_numpy(float) for fit in fits])
    order = np.lexsort((is_call, strike, maturity))
    return [
        Smile(
            str(quotes["expiry"].iloc[rows[0]]),
            maturity[rows[0]],
            forward[rows[0]],
            strike[rows],
            is_call[rows],
            *(100 * vols[..., rows] for vols in (market, bid, ask, models)),
        )
        for rows in np.split(order, np.flatnonzero(np.diff(maturity[order])) + 1)
    ]


def prepare_axes(vols: Axes, errors: Axes) -> None:
    styled(vols, y="Vol, %").tick_params(left=False)
    styled(errors, y="Error").tick_params(left=False)
    vols.set_xticks([])
    vols.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    errors.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], symmetric=True))
    errors.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    for axis in (vols.yaxis, errors.yaxis, errors.xaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:z.8g}"))


def draw_smile(vols: Axes, errors: Axes, smile: Smile) -> None:
    """Replace what prepared axes show. Reusing them is several times faster than making new ones."""
    strike = smile.strike
    # Where a strike has both a call and a put, one band through them all would zigzag.
    is_paired = (np.diff(strike) == 0).any()
    sides = [smile.is_call, ~smile.is_call] if is_paired else [np.ones(len(strike), bool)]
    is_sparse = len(strike) < 50
    for axes, origin in ((vols, 0.0), (errors, smile.market)):
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        bid, ask, market, models = (v - origin for v in (smile.bid, smile.ask, smile.market, smile.models))
        for side in sides:
            width = 4 if side.sum() == 1 else 0  # a band of one quote has no area
            axes.fill_between(strike[side], bid[side], ask[side], color=BAND, alpha=0.75, linewidth=width)
        if axes is vols:
            axes.plot(strike, market, "o", color=INK, markersize=2.6 if is_sparse else 1.8, mew=0, zorder=3)
        else:
            axes.axhline(0, color=INK, linewidth=0.5)
        for index, model in enumerate(models):
            for side in sides:
                marker = "x" if side.sum() == 1 else ""
                axes.plot(strike[side], model[side], color=colour(index), linewidth=1.3, marker=marker)
        axes.axvline(smile.forward, color=MUTED, linewidth=0.6, linestyle=(0, (2, 3)))
        axes.set_xlim(_padded(strike, 0.03))

    # A few very wide quotes should not flatten the rest.
    spread = (smile.ask - smile.bid) / 2
    typical = float(np.median(spread[np.isfinite(spread)])) if np.isfinite(spread).any() else 0.0
    vols.set_ylim(_padded(np.vstack([smile.market - typical, smile.market + typical, smile.models]), 0.06))
    reach = 1.2 * max(np.nan_to_num(abs(smile.models - smile.market)).max(), typical, 0.01)
    errors.set_ylim(-reach, reach)


def _padded(values: np.ndarray, share: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = max(share * (high - low), 0.01 * high)
    return low - margin, high + margin
