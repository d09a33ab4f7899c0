"""The maturities and strikes to keep. A default window gives way rather than leave nothing."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxvol.market.chain import Chain
from jaxvol.market.options import ReadOptions
from jaxvol.market.quotes import Quotes

DEFAULT_MIN_DAYS = 7
DEFAULT_MIN_DELTA = 0.02


def in_usual_windows(chain: Chain) -> np.ndarray:
    """Which of a chain's quotes the default windows keep."""
    is_short = np.ceil(np.round(chain.quotes["maturity"].to_numpy() * 365, 9)) < DEFAULT_MIN_DAYS
    return ~(is_short | _beyond(chain.quotes, DEFAULT_MIN_DELTA))


def drop_by_maturity(quotes: Quotes, options: ReadOptions, use_default: bool) -> None:
    def days() -> np.ndarray:
        exact = np.round(quotes["maturity"] * 365, 9)
        return np.where(quotes["morning"], np.ceil(exact), exact) if "morning" in quotes else exact

    least = 1 if options.whole_market else DEFAULT_MIN_DAYS
    if options.max_days is not None:
        quotes.drop(days() > options.max_days, "maturity too long", "Raise --max-days.")
    if options.min_days is not None:
        quotes.drop(days() < options.min_days, "maturity too short", "Lower --min-days.")
    elif use_default and (short := days() < least).any() and not short.all():
        quotes.drop(short, "maturity too short")
        span = "a day" if least == 1 else f"{least} days"
        quotes.notes.append(f"Expiries under {span} are left out; --min-days changes that.")


def drop_by_strike(quotes: Quotes, options: ReadOptions, use_default: bool) -> None:
    reason = "outside the strike window"
    if options.min_moneyness is not None:
        quotes.drop(
            quotes["strike"] < options.min_moneyness * quotes["forward"], reason, "Lower --min-moneyness."
        )
    if options.max_moneyness is not None:
        quotes.drop(
            quotes["strike"] > options.max_moneyness * quotes["forward"], reason, "Raise --max-moneyness."
        )
    if options.max_distance is not None:
        distance = np.round(abs(quotes["spot"] / quotes["strike"] - 1), 12)
        quotes.drop(distance > options.max_distance, reason, "Raise --max-distance.")
    if options.min_price is not None:
        quotes.drop(quotes["price"] < options.min_price, "price too low", "Lower --min-price.")
    has_window = (options.min_moneyness, options.max_moneyness, options.max_distance) != (None, None, None)
    if options.min_delta:
        quotes.drop(_beyond(quotes, options.min_delta), reason, "Lower --min-delta.")
    elif use_default and options.min_delta is None and not (has_window or options.whole_market):
        far = _beyond(quotes, DEFAULT_MIN_DELTA)
        if far.any() and not far.all():
            quotes.drop(far, reason)
            quotes.notes.append(
                f"Strikes beyond {DEFAULT_MIN_DELTA:g} delta are left out; --min-delta changes that."
            )


def _beyond(quotes: Quotes | pd.DataFrame, delta: float) -> np.ndarray:
    """Whether the out-of-the-money option at each strike has a smaller forward delta than this."""
    total_vol = quotes["iv"] * np.sqrt(quotes["maturity"])
    d1 = np.log(quotes["forward"] / quotes["strike"]) / total_vol + total_vol / 2
    return np.where(quotes["strike"] < quotes["forward"], d1, -d1) > -NormalDist().inv_cdf(delta)
