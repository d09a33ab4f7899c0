"""A study's models in order of their out-of-sample error, with the uncertainty of that order.

Errors of neighbouring days are alike, so the days are resampled in blocks, the same for every model.
"""

import numpy as np
import pandas as pd

_BLOCK, _SAMPLES = 5, 10_000


def ranking(fits: pd.DataFrame) -> pd.DataFrame:
    """From a study's fits.csv, over the days that every model was fitted on. Intervals are of 95%."""
    best = fits[fits["best"]]
    daily = 100 * best.pivot_table("out_of_sample_iv_rmse", "date", "model").dropna()
    days, rng = len(daily), np.random.default_rng(0)
    firsts = rng.integers(days, size=(_SAMPLES, -(-days // _BLOCK), 1))
    resampled = daily.to_numpy()[(firsts + np.arange(_BLOCK)).reshape(_SAMPLES, -1)[:, :days] % days].mean(1)
    behind = resampled - resampled[:, [daily.mean().argmin()]]
    ranks = resampled.argsort(1).argsort(1) + 1
    own = best[best["date"].isin(daily.index)].groupby("model")
    columns = {
        "days": days,
        "in_sample": 100 * own["in_sample_iv_rmse"].mean(),
        "out_of_sample": daily.mean(),
        "behind_low": np.quantile(behind, 0.025, 0),
        "behind_high": np.quantile(behind, 0.975, 0),
        "rank_low": np.quantile(ranks, 0.025, 0, method="lower"),
        "rank_high": np.quantile(ranks, 0.975, 0, method="higher"),
        "unpriced": own["out_of_sample_unpriced"].sum().astype(int),
    }
    return pd.DataFrame(columns, index=daily.columns).sort_values("out_of_sample").reset_index()
