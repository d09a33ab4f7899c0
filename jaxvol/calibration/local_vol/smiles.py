"""A chain as one row of quotes for each expiry, with each quote's tolerance and each expiry's knots."""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.layout import Layout, at_the_money_vols
from jaxvol.calibration.objective.losses import LEAST_TIME_VALUE, extended_vol
from jaxvol.market.chain import Chain
from jaxvol.numerics.black import black_implied_vol, black_price
from jaxvol.numerics.optimize.least_squares import Numbers

KNOTS = 16
#: In standard deviations. The outermost quotes depend on the vol beyond them, so a last knot lies that far out.
_MARGIN = 0.4
#: Expiries and quotes are padded to multiples of these, so that most chains share compiled code.
_ROWS, _COLUMNS = 64, 256
_USUAL_REACH = 4.75  # standard deviations
_LEAST_TOLERANCE = 5e-4  # as a fraction of the vol, for a locked market or quotes with no noise


class Smiles(NamedTuple):
    """The first rows are the `expiries`. `below` and `above` are the distances from a quote's vol to its bid's
    and its ask's. `level` is the vol at the money, and spare columns have a `weight` of 0."""

    expiries: Numbers
    maturity: Numbers
    level: Numbers
    knots: Numbers
    strike: Numbers
    vol: Numbers
    below: Numbers
    above: Numbers
    weight: Numbers


def has_far_wings(layout: Layout, weights: np.ndarray) -> bool:
    """Whether some quote that counts is too far from the money for the usual meshes."""
    strike, deviation = layout.strike, layout.iv * np.sqrt(layout.maturity)
    time_value = black_price(1.0, strike, layout.maturity, layout.iv, strike >= 1)
    is_far = abs(np.log(strike)) > _USUAL_REACH * deviation
    return bool((weights > 0)[is_far | (time_value < LEAST_TIME_VALUE * np.minimum(strike, 1.0))].any())


def least_time_value(far_wings: bool) -> float:
    """Over the forward. A smaller one is mostly the meshes' error."""
    return 1e-17 if far_wings else LEAST_TIME_VALUE


def bids_and_asks(chain: Chain, layout: Layout) -> np.ndarray:
    """Time values (2, quote) on a forward of 1, or NaN."""
    return (
        np.array([chain.quotes[side].to_numpy(float) for side in ("bid", "ask")]) / layout.scale
        - layout.intrinsic
    )


def arrange_smiles(
    chain: Chain, layout: Layout, weights: np.ndarray, far_wings: bool = False
) -> tuple[Smiles, np.ndarray]:
    """The quotes of weight above 0, and each quote's flat position among them, or -1."""
    order = np.lexsort((layout.strike, layout.group))
    order = order[weights[order] > 0]
    maturities, row, sizes = np.unique(layout.maturity[order], return_inverse=True, return_counts=True)
    starts = np.cumsum(sizes) - sizes
    rows, columns = (
        -(-count // step) * step for count, step in ((len(sizes), _ROWS), (sizes.max(), _COLUMNS))
    )
    slots = np.full(len(weights), -1)
    slots[order] = row * columns + np.arange(len(order)) - starts[row]

    strike, maturity = layout.strike[order], layout.maturity[order]
    time_value = black_price(1.0, strike, maturity, layout.iv[order], strike >= 1)
    vol = extended_vol(time_value, strike, maturity, least_time_value(far_wings))[0]
    level = at_the_money_vols(maturity, strike, layout.iv[order], row)
    sides = np.maximum(bids_and_asks(chain, layout)[:, order], 0.0)
    bid, ask = black_implied_vol(sides, 1.0, strike, maturity, strike >= 1)
    spreads = np.array([layout.iv[order] - bid, ask - layout.iv[order]])
    if (is_missing := np.isnan(spreads)).any():
        spreads = np.where(is_missing, _noise(np.log(strike), layout.iv[order], row), spreads)
    below, above = np.maximum(spreads, _LEAST_TOLERANCE * layout.iv[order])
    knots = [
        _knots(x, deviation)
        for x, deviation in zip(
            np.split(np.log(strike), starts[1:]), level * np.sqrt(maturities), strict=True
        )
    ]

    def by_expiry(values: np.ndarray) -> np.ndarray:
        return values[np.minimum(np.arange(rows), len(values) - 1)]

    def by_quote(values: np.ndarray, spare: float) -> np.ndarray:
        table = np.full(rows * columns, spare)
        table[slots[order]] = values
        return table.reshape(rows, columns)

    smiles = Smiles(
        np.array(len(sizes), np.int32),
        by_expiry(maturities),
        by_expiry(level),
        by_expiry(np.array(knots)),
        by_quote(strike, 1.0),
        by_quote(vol, 1.0),
        by_quote(below, 1.0),
        by_quote(above, 1.0),
        by_quote(weights[order] / weights[order].mean(), 0.0),
    )
    return smiles, slots


def _knots(x: np.ndarray, deviation: float) -> np.ndarray:
    """Midway between the quotes' quantiles and even steps across them, and never bunched where quotes are few."""
    share = np.linspace(0.0, 1.0, KNOTS - 2)
    low, high = min(x[0], -deviation), max(x[-1], deviation)
    even = deviation * np.sinh(
        np.arcsinh(low / deviation) * (1 - share) + np.arcsinh(high / deviation) * share
    )
    quantiles = np.interp(share * (len(x) + 1), np.arange(len(x) + 2), [low, *x, high])
    return np.r_[low - _MARGIN * deviation, (even + quantiles) / 2, high + _MARGIN * deviation]


def _noise(x: np.ndarray, vol: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The scatter of each quote's vol, judged by the whole chain's fourth differences in strike.

    Those vanish on a cubic, so a smooth smile adds little. A chain with too few strikes counts as exact.
    """
    if len(x) < 5:
        return np.zeros_like(vol)
    near, vols, rows = (np.lib.stride_tricks.sliding_window_view(each, 5) for each in (x, np.log(vol), row))
    gaps = near[:, :, None] - near[:, None, :] + np.eye(5)
    is_usable = (rows[:, 0] == rows[:, -1]) & (np.diff(near) > 0).all(1)
    if not is_usable.any():
        return np.zeros_like(vol)
    weights = 1 / gaps[is_usable].prod(-1)
    scatter = abs((weights * vols[is_usable]).sum(1)) / np.linalg.norm(weights, axis=1)
    return vol * np.median(scatter) / 0.6745  # the median size of a standard normal
