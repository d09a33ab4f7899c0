"""The papers' measures of pricing error, overall and by their three buckets of spot over strike."""

from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol.calibration.objective.layout import lay_out
from jaxvol.calibration.results.measures import model_vols
from jaxvol.chain_pricer import chain_contracts
from jaxvol.market import Chain
from jaxvol.models.base import Model

MEASURES = ("iv_rmse", "iv_mse", "mse", "rmse", "mae", "rae", "rse")
COUNTS = ("quotes", "unpriced")
BUCKETS = ("0.90 to 0.97", "0.97 to 1.03", "1.03 to 1.10")


def score(quotes: pd.DataFrame) -> dict[str, dict[str, float]]:
    """The measures of "all" quotes and of each bucket. `unpriced` quotes lack a model price or vol."""
    spot, strike, price, model_price, iv, model_iv = (
        quotes[name].to_numpy(float) for name in ("spot", "strike", "price", "model_price", "iv", "model_iv")
    )
    ratio, is_priced = np.round(spot / strike, 12), np.isfinite(model_price + model_iv)
    members = (
        np.ones(len(ratio), bool),
        (ratio >= 0.9) & (ratio < 0.97),
        (ratio >= 0.97) & (ratio <= 1.03),
        (ratio > 1.03) & (ratio <= 1.1),
    )
    scores = {}
    for name, is_member in zip(("all", *BUCKETS), members, strict=True):
        used = is_member & is_priced
        counts = {"quotes": int(is_member.sum()), "unpriced": int((is_member & ~is_priced).sum())}
        scores[name] = counts | _measures(price[used], (model_price - price)[used], (model_iv - iv)[used])
    return scores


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
        model_price=layout.scale * (time_value + layout.intrinsic), model_iv=model_vols(layout, time_value)
    )
