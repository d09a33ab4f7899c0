"""Quotes that stray from their smile, or that offer a static arbitrage against their neighbours."""

import itertools

import numpy as np

from jaxvol.market.quotes import Quotes
from jaxvol.numerics.black import black_vega

_REACH = 4  # neighbours on each side that vote on a quote
_BEND = 0.2  # how far a smile may leave its line, as a fraction of the vol per standard deviation of strike
_BATCH = 2048  # quotes judged at once, each with a matrix of slopes
_PATIENCE = 30  # rounds of blaming one leg, before all the legs of an arbitrage go


def vol_spread(quotes: Quotes) -> np.ndarray:
    """Half the bid-ask spread, in vol; 0 where there is none."""
    return (
        np.nan_to_num((quotes["ask"] - quotes["bid"]) / 2 / _vega(quotes))
        if "bid" in quotes
        else 0 * quotes["iv"]
    )


def _vega(quotes: Quotes) -> np.ndarray:
    return quotes["discount"] * black_vega(
        quotes["forward"], quotes["strike"], quotes["maturity"], quotes["iv"]
    )


def _smiles(quotes: Quotes, by_type: bool) -> tuple[np.ndarray, np.ndarray]:
    """An order by smile and strike, and the smile of each quote in that order."""
    side = quotes["is_call"] & by_type
    order = np.lexsort((quotes["strike"], side, quotes["maturity"]))
    starts = (np.diff(quotes["maturity"][order]) != 0) | np.diff(side[order])
    return order, np.concatenate([[0], np.cumsum(starts)])


def find_outliers(quotes: Quotes, tolerance: float, by_type: bool) -> np.ndarray:
    """Vols further than `tolerance` (a fraction of the vol) and the spread from what the neighbours imply."""
    order, smile = _smiles(quotes, by_type)
    x, vol = np.log(quotes["strike"] / quotes["forward"])[order], quotes["iv"][order]
    # In the money a wide spread is normal, and excuses the mid. Out of the money it marks a poor quote.
    in_the_money = quotes["is_call"] == (quotes["strike"] < quotes["forward"])
    slack = np.minimum(vol_spread(quotes), np.where(in_the_money, 1, tolerance / 2) * quotes["iv"])[order]
    size = np.bincount(smile)
    judged = np.flatnonzero(size[smile] >= 5)
    expected, scatter = _robust_line(x, vol, smile, judged)
    suspect = np.zeros(len(x), bool)
    suspect[judged] = abs(vol[judged] - expected) > np.maximum(tolerance * expected, 4 * scatter)

    # A straight line misjudges a sparse, curved smile, so the nearest sound quotes have the last word.
    sound, i = np.flatnonzero(~suspect), np.flatnonzero(suspect)
    counts = np.bincount(smile[sound], minlength=len(size))
    i = i[counts[smile[i]] >= 2]
    end = np.cumsum(counts)[smile[i]]
    after = np.clip(np.searchsorted(sound, i), end - counts[smile[i]] + 1, end - 1)
    left, right = sound[after - 1], sound[after]
    along = (x[i] - x[left]) / (x[right] - x[left])
    rise = vol[right] - vol[left]
    expected = vol[left] + along * rise
    beyond = np.maximum(np.maximum(-along, along - 1), 0)
    allowed = tolerance * expected * (1 + np.minimum(beyond, 1)) + abs(rise) * np.maximum(beyond, 0.25)
    gap = np.minimum(abs(x[i] - x[left]), abs(x[i] - x[right])) / np.sqrt(quotes["maturity"][order[i]])
    allowed += np.minimum(_BEND * gap, vol[i] / 2)
    outlier = np.zeros(len(x), bool)
    outlier[order[i]] = abs(vol[i] - expected) > allowed + np.minimum(slack[i], expected)
    return outlier


def _robust_line(
    x: np.ndarray, y: np.ndarray, smile: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Siegel's repeated-median line through each point's neighbours: its value there, and its scatter."""
    size = np.bincount(smile)
    start = np.cumsum(size) - size
    width = np.minimum(size, 2 * _REACH + 1)
    value, scatter = np.empty((2, len(at)))
    batch = np.arange(len(at)) // _BATCH * (2 * _REACH + 2) + width[smile[at]]
    for key in np.unique(batch):
        these = np.flatnonzero(batch == key)
        n = width[smile[at[these[0]]]]
        i = at[these]
        first = np.clip(i - n // 2, start[smile[i]], (start + size)[smile[i]] - n)
        window = first[:, None] + np.arange(n)
        dx, near = x[window] - x[i, None], y[window]
        others = (np.arange(n)[:, None] + np.arange(1, n)) % n
        slope = _median(_median((near[:, others] - near[..., None]) / (dx[:, others] - dx[..., None])))
        levels = near - slope[:, None] * dx
        value[these] = _median(levels)
        scatter[these] = _median(abs(levels - value[these, None]))
    return value, scatter


def _median(values: np.ndarray) -> np.ndarray:
    """Over the last axis. Sorting short rows is several times faster than np.median."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def find_arbitrage(quotes: Quotes, tolerance: float) -> np.ndarray:
    """The quotes to remove so that no vertical spread or butterfly can be bought for less than nothing.

    Without a bid and an ask, a price may move by `tolerance` of its vol.
    """
    order, smile = _smiles(quotes, by_type=True)
    unit = quotes["forward"] * quotes["discount"]
    slack = tolerance * quotes["iv"] * _vega(quotes)
    if "bid" in quotes:
        half_spread = (quotes["ask"] - quotes["bid"]) / 2
        slack = np.where(half_spread > 0, half_spread, slack)
    slack = slack / unit + 1e-9
    price = quotes["price"] / unit
    # With the strike's sign turned for puts, both types fall with a slope between -1 and 0.
    x = np.where(quotes["is_call"], 1, -1) * quotes["strike"] / quotes["forward"]
    order = order[np.lexsort((x[order], smile))]
    found = np.zeros(len(order), bool)
    for attempt in itertools.count():
        k, bid, ask = x[order], (price - slack)[order], (price + slack)[order]
        pair = np.diff(smile) == 0
        vertical = pair & ((bid[1:] > ask[:-1]) | (bid[:-1] - ask[1:] > np.diff(k)))
        share = np.diff(k)[:-1] / (k[2:] - k[:-2])
        butterfly = pair[1:] & pair[:-1] & (bid[1:-1] > ask[:-2] + share * (ask[2:] - ask[:-2]))
        if not (vertical.any() or butterfly.any()):
            break
        roughness = _roughness(k, quotes["iv"][order], smile)
        blamed = np.zeros(len(order), bool)
        for violated, legs in ((vertical, 2), (butterfly, 3)):
            spread = np.flatnonzero(violated)[:, None] + np.arange(legs)
            blamed[spread if attempt > _PATIENCE else spread[:, 0] + roughness[spread].argmax(axis=1)] = True
        worst = np.pad(np.where(blamed, roughness, -1.0), 1, constant_values=-1.0)
        if attempt <= _PATIENCE:  # next to a worse quote, this one may be innocent
            blamed &= (worst[1:-1] >= worst[:-2]) & (worst[1:-1] > worst[2:])
        found[order[blamed]] = True
        again = ~blamed & np.isin(smile, smile[blamed])
        order, smile = order[again], smile[again]
    return found


def _roughness(x: np.ndarray, vol: np.ndarray, smile: np.ndarray) -> np.ndarray:
    smile = np.unique(smile, return_inverse=True)[1]
    judged = np.flatnonzero(np.bincount(smile)[smile] >= 3)
    roughness = np.zeros(len(x))
    roughness[judged] = np.nan_to_num(abs(vol[judged] - _robust_line(x, vol, smile, judged)[0]))
    return roughness
