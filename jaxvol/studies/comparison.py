"""Whether one model's daily errors differ from another's by more than chance.

Errors of neighbouring days are alike, so both the test and the intervals allow for their autocorrelation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

COLUMNS = (
    *("model", "measure", "days", "error", "difference", "difference_low", "difference_high"),
    *("statistic", "p_value", "rank_low", "rank_high", "note"),
)
FEWEST_DAYS = 3
_SAMPLES = 10_000
_SAME = 1e-5  # of the error: where one model reduces to another, their fits differ by about this much


def daily_errors(fits: pd.DataFrame, labels: Sequence[str], measure: str) -> pd.DataFrame:
    """The out-of-sample measure of each day's best fit, a row a day in order and a column a model.

    It is NaN where a fit failed or left a quote unpriced, since the quotes that remain would flatter the model.
    """
    whole = fits[fits["best"] & (fits["out_of_sample_unpriced"] == 0)]
    table = whole.pivot(index="date", columns="model", values=f"out_of_sample_{measure}")
    return table.reindex(index=fits["date"].unique(), columns=list(labels)).astype(float)


def compare(daily: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Each column of `daily_errors` against the first, over the days that both have. Intervals are of 95%."""
    first, rows = daily.iloc[:, 0], []
    for index, label in enumerate(daily.columns):
        is_shared = daily[label].notna() & first.notna()
        own, differences = daily[label][is_shared], (daily[label] - first)[is_shared].to_numpy()
        row: dict[str, Any] = {"model": label, "measure": measure, "days": len(own), "error": own.mean()}
        if index and len(own):
            row["difference"] = differences.mean()
        if not index:
            row["note"] = "The others are compared with this model."
        elif len(own) < FEWEST_DAYS:
            row["note"] = (
                f"A test needs {FEWEST_DAYS} days on which both models price every out-of-sample quote."
            )
        elif abs(differences).max() <= _SAME * own.mean():
            row["note"] = "Its errors are those of the first model."
        else:
            row["difference_low"], row["difference_high"] = np.quantile(
                _resampled(differences), [0.025, 0.975]
            )
            row["statistic"], row["p_value"] = diebold_mariano(differences)
        rows.append(row)
    table = pd.DataFrame(rows, columns=list(COLUMNS)).fillna({"note": ""})
    table["rank_low"], table["rank_high"] = _rank_intervals(daily[first.notna()])
    return table


def diebold_mariano(differences: np.ndarray) -> tuple[float, float]:
    """The statistic and the two-sided p-value for a mean difference of 0, from three or more days in order.

    The variance is Newey and West's, with the cube root of the days, rounded down, as its lags. The statistic
    has the small-sample correction of Harvey, Leybourne and Newbold (1997) for that many lags, and Student's law.
    """
    days, centred = len(differences), differences - differences.mean()
    lags = int(np.cbrt(days) + 1e-9)
    covariances = np.array([centred[lag:] @ centred[: days - lag] for lag in range(lags + 1)]) / days
    variance = 2 * (1 - np.arange(lags + 1) / (lags + 1)) @ covariances - covariances[0]
    correction = np.sqrt((days - lags) * (days - lags - 1)) / days
    statistic = correction * differences.mean() / np.sqrt(max(variance, 1e-300) / days)
    return float(statistic), float(2 * stdtr(days - 1, -abs(statistic)))


def _resampled(values: np.ndarray) -> np.ndarray:
    """Means from the circular block bootstrap. Series of one length get the same days, so they can be ranked."""
    days = len(values)
    block = max(1, min(days // 4, max(5, round(np.cbrt(days)))))
    count, rest = divmod(days, block)
    firsts = np.random.default_rng(0).integers(days, size=(_SAMPLES, count + (rest > 0)))
    lengths, totals = (
        np.r_[[block] * count, [rest] * (rest > 0)].astype(int),
        np.cumsum(np.r_[0, values, values]),
    )
    return (totals[firsts + lengths] - totals[firsts]).sum(1) / days


def _rank_intervals(daily: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest likely rank of each model, among those that have every one of these days."""
    ends, is_ranked = np.full((2, daily.shape[1]), np.nan), daily.notna().all().to_numpy()
    if len(daily) >= FEWEST_DAYS and is_ranked.sum() > 1:
        means = np.stack([_resampled(column) for column in daily.to_numpy().T[is_ranked]], 1)
        ranks = 1 + (means[:, None] < (1 - _SAME) * means[..., None]).sum(-1)
        ends[0, is_ranked] = np.quantile(ranks, 0.025, 0, method="lower")
        ends[1, is_ranked] = np.quantile(ranks, 0.975, 0, method="higher")
    return ends[0], ends[1]
