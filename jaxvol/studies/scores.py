"""The papers' measures of pricing error, overall and by buckets of spot over strike and of maturity."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

import jaxvol
from jaxvol.calibration.objective.layout import lay_out
from jaxvol.calibration.results.measures import model_vols
from jaxvol.chain_pricer import chain_contracts
from jaxvol.market import Chain
from jaxvol.models.base import Model

Measure = Literal["iv_rmse", "iv_mse", "mse", "rmse", "mae", "rae", "rse"]
MEASURES: tuple[str, ...] = get_args(Measure)
COUNTS = ("quotes", "unpriced")
#: The papers' three buckets of spot over strike, and the same with a bucket added at each end for the rest.
BUCKETS = ("0.90 to 0.97", "0.97 to 1.03", "1.03 to 1.10")
ALL_BUCKETS = ("under 0.90", *BUCKETS, "over 1.10")
#: In days. Each bucket includes its lower end.
MATURITIES = ("under 30", "30 to 60", "60 to 180", "180 and over")
_MATURITY_EDGES = 30, 60, 180

Scores = dict[str, float]


def score(quotes: pd.DataFrame) -> dict[str, Scores]:
    """The measures of "all" quotes and of each of the papers' buckets. `unpriced` quotes lack a model price or vol."""
    scores_of, bucket = _scorer(quotes), _bucket(quotes)
    return {"all": scores_of(bucket >= 0)} | {
        name: scores_of(bucket == ALL_BUCKETS.index(name)) for name in BUCKETS
    }


def score_cells(quotes: pd.DataFrame) -> dict[str, dict[str, Scores]]:
    """The measures by maturity and then by spot over strike, for each pair of buckets that holds a quote."""
    scores_of, bucket = _scorer(quotes), _bucket(quotes)
    term = np.digitize(np.round(365 * quotes["maturity"].to_numpy(float), 6), _MATURITY_EDGES)
    return {
        MATURITIES[row]: {
            ALL_BUCKETS[column]: scores_of((term == row) & (bucket == column))
            for column in np.unique(bucket[term == row])
        }
        for row in np.unique(term)
    }


def _bucket(quotes: pd.DataFrame) -> np.ndarray:
    """Each quote's place in `ALL_BUCKETS`. As in the papers, the middle one includes both its ends."""
    ratio = np.round(quotes["spot"].to_numpy(float) / quotes["strike"].to_numpy(float), 12)
    return np.sum([ratio >= 0.9, ratio >= 0.97, ratio > 1.03, ratio > 1.1], 0)


def _scorer(quotes: pd.DataFrame) -> Callable[[np.ndarray], Scores]:
    """The function from a mask of the quotes to their counts and measures."""
    price, model_price, iv, model_iv = (
        quotes[name].to_numpy(float) for name in ("price", "model_price", "iv", "model_iv")
    )
    is_priced = np.isfinite(model_price + model_iv)

    def scores_of(is_member: np.ndarray) -> Scores:
        used = is_member & is_priced
        counts = {"quotes": int(is_member.sum()), "unpriced": int((is_member & ~is_priced).sum())}
        return counts | _measures(price[used], (model_price - price)[used], (model_iv - iv)[used])

    return scores_of


def _measures(price: np.ndarray, error: np.ndarray, vol_error: np.ndarray) -> dict[str, float]:
    if not len(price):
        return dict.fromkeys(MEASURES, np.nan)
    mse, iv_mse = np.mean(error**2), np.mean(vol_error**2)
    return {
        "iv_rmse": np.sqrt(iv_mse),
        "iv_mse": iv_mse,
        "mse": mse,
        "rmse": np.sqrt(mse),
        "mae": np.mean(abs(error)),
        "rae": np.mean(abs(error) / price),
        "rse": np.mean(error**2 / price),
    }


def price_quotes(model: Model, chain: Chain) -> pd.DataFrame:
    """The quotes with `model_price` and `model_iv`, on the chain's own forwards. NaN where there is no price."""
    layout = lay_out(chain)
    out_of_the_money: dict[str, Any] = chain_contracts(chain) | {"is_call": layout.strike >= 1}
    time_value = np.asarray(jaxvol.price(model, **out_of_the_money)) / layout.scale
    return chain.quotes.assign(
        model_price=layout.scale * (time_value + layout.intrinsic),
        model_iv=layout.market_vols(model_vols(layout, time_value)),
    )
