"""Forwards and discount factors that a file's own prices and vols imply, where there is no parity."""

import numpy as np

from jaxvol.market.quotes import Quotes, group_median
from jaxvol.numerics.black import black_price

_MOST_MISFIT = 0.003  # root mean square, of the logarithm of a price


def from_prices_and_vols(quotes: Quotes, expiry: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each expiry's F and D in ln price = ln D + ln Black(F), by Gauss-Newton; None unless all fit closely."""
    if "price" not in quotes or "iv" not in quotes or not (quotes["iv"] * quotes["price"] > 0).all():
        return None
    count = np.bincount(expiry)
    vols = quotes["iv"] / (100 if np.median(quotes["iv"]) > 5 else 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(expiry, values) / count

    def log_discounts(forwards: np.ndarray) -> np.ndarray:
        black = black_price(forwards[expiry], quotes["strike"], quotes["maturity"], vols, quotes["is_call"])
        return np.log(quotes["price"] / black)

    forwards = group_median(quotes["strike"], expiry, len(count))
    for _ in range(30):
        logs = log_discounts(forwards)
        slope = (log_discounts(forwards * (1 + 1e-6)) - logs) / 1e-6
        slope, residual = slope - mean(slope)[expiry], logs - mean(logs)[expiry]
        forwards = forwards * np.exp(np.clip(-mean(slope * residual) / mean(slope**2), -0.05, 0.05))
    discounts = np.exp(mean(logs))
    is_close = (
        (count >= 3) & (np.sqrt(mean(residual**2)) < _MOST_MISFIT) & (discounts > 0.3) & (discounts < 1.1)
    )
    return (forwards, discounts) if is_close.all() else None
