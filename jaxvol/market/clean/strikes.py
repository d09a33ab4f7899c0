"""Strikes for vols that are quoted by moneyness or by delta, once the carry is known.

With s = σ√T, φ = ±1 for a call or a put, and x = ln(K/F), a forward delta is φ N(φ (s/2 − x/s)), and with
the premium included φ eˣ N(−φ (s/2 + x/s)). A spot delta is that times the foreign discount factor, F D / S.
"""

import math
from statistics import NormalDist

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.quotes import Quotes

_cdf = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2, otypes=[float])
_quantile = np.vectorize(lambda p: NormalDist().inv_cdf(p) if 0 < p < 1 else math.nan, otypes=[float])


def are_relative(quotes: Quotes, level: float) -> bool:
    """Whether strikes are deltas or moneyness. A matrix's are if they surround 1 or 100, far from the `level`."""
    if quotes.relative or not quotes.matrix:
        return bool(quotes.relative)
    low, high = quotes["strike"].min(), quotes["strike"].max()
    return (level < low / 1.5 or level > high * 1.5) and (
        low <= 1 <= high < 5 or 5 <= low <= 100 <= high < 500
    )


def attach_strikes(quotes: Quotes, options: ReadOptions, has_spot: bool) -> None:
    if "delta" in quotes:
        _from_deltas(quotes, options)
        return
    ratio, base = (
        quotes["strike"],
        options.moneyness_of or ("forward" if quotes.relative == "forward" else "spot"),
    )
    base = base if has_spot else "forward"
    ratio = ratio / 100 if np.median(ratio) > 5 else ratio
    if not (ratio.min() < 1.25 and ratio.max() > 0.8):
        raise InputError(
            f"{quotes.name}: the moneyness runs from {ratio.min():g} to {ratio.max():g}, so it is not the strike "
            "over the spot or the forward. Write it as that, or give the strikes."
        )
    quotes["strike"] = ratio * quotes[base]
    quotes.notes.append(
        f"Strikes are given as moneyness, taken as strike over {base}; --moneyness-of changes that."
    )


def _from_deltas(quotes: Quotes, options: ReadOptions) -> None:
    convention = options.delta_convention or "spot"
    atm = options.atm_convention or ("forward" if quotes["at forward"].any() else "delta-neutral")
    forward, total_vol, sign = (
        quotes["forward"],
        quotes["iv"] * np.sqrt(quotes["maturity"]),
        np.sign(quotes["delta"]),
    )
    size, has_premium = abs(quotes["delta"]), convention.endswith("premium")
    if convention.startswith("spot"):
        size = size * quotes["spot"] / (forward * quotes["discount"])
    x = total_vol * (total_vol / 2 - sign * _quantile(size))
    if has_premium:
        x = _with_premium(x, size, sign, total_vol)
    neutral = forward * np.exp((-0.5 if has_premium else 0.5) * total_vol**2)
    at_the_money = {"delta-neutral": neutral, "forward": forward, "spot": quotes["spot"]}[atm]
    quotes["strike"] = np.where(sign == 0, at_the_money, forward * np.exp(x))
    quotes.drop(
        ~(quotes["strike"] > 0), "no strike has this delta", "Check the rates and --delta-convention."
    )
    quotes.notes.append(
        f"Strikes are from {convention.partition('-')[0]} deltas {'with' if has_premium else 'without'} the premium, "
        f"and at the money is {atm}; --delta-convention and --atm-convention change that."
    )


def _with_premium(x: np.ndarray, size: np.ndarray, sign: np.ndarray, total_vol: np.ndarray) -> np.ndarray:
    """Newton's method on the delta's logarithm, which is concave in x.

    It starts above the root, from the strike without the premium, and so finds the higher of a call's two.
    """
    for _ in range(30):
        d = -sign * (total_vol / 2 + x / total_vol)
        gap = x + np.log((mass := _cdf(d)) / size)
        x = x - gap / (1 - sign * np.exp(-d * d / 2) / (math.sqrt(2 * math.pi) * mass * total_vol))
    return np.where(abs(gap) < 1e-10, x, np.nan)
