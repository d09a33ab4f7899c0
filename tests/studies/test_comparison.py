"""The test and the intervals that compare each model's daily errors with the first's."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa import stattools

from jaxvol.studies.comparison import compare, diebold_mariano


def autocorrelated(rng, *shape, memory=0.4):
    noise = rng.normal(size=shape)
    for day in range(1, shape[-1]):
        noise[..., day] += memory * noise[..., day - 1]
    return noise


@pytest.mark.skipif(not hasattr(stattools, "diebold_mariano_test"), reason="needs statsmodels 0.15")
@pytest.mark.parametrize(("days", "lags"), [(3, 1), (7, 1), (8, 2), (33, 3), (64, 4), (250, 6)])
def test_the_test_is_that_of_statsmodels(days, lags):
    one, other = 10 + autocorrelated(np.random.default_rng(days), 2, days)
    expected = stattools.diebold_mariano_test(
        np.zeros(days), one, other, lags=lags, criterion="mad", harvey_adj=True, horizon=lags + 1
    )
    assert diebold_mariano(one - other) == pytest.approx((expected.statistic, expected.pvalue), rel=1e-10)


@pytest.mark.parametrize(("days", "memory"), [(6, 0.0), (33, 0.0), (33, 0.4), (250, 0.4)])
def test_equal_models_are_seldom_told_apart(days, memory):
    """A plain t-test would reject a fifth of the time where days are alike."""
    samples = autocorrelated(np.random.default_rng(0), 1500, days, memory=memory)
    assert 0.025 < np.mean([diebold_mariano(each)[1] < 0.05 for each in samples]) < 0.11


def test_a_steady_lead_is_separated_and_a_noisy_one_is_not():
    rng = np.random.default_rng(0)
    level, noise = rng.uniform(0.3, 1, 32), rng.normal(0, 0.1, 32)
    daily = pd.DataFrame(
        {"first": level, "steady": level + 0.02, "noisy": level + 0.01 + noise - noise.mean()}
    )
    first, steady, noisy = compare(daily, "rmse").itertuples()
    assert (steady.difference_low, steady.difference, steady.difference_high) == pytest.approx((0.02,) * 3)
    assert noisy.difference_low < 0 < noisy.difference_high
    assert steady.p_value < 1e-6 < 0.3 < noisy.p_value
    assert [(row.rank_low, row.rank_high) for row in (first, steady, noisy)] == [(1, 2), (2, 3), (1, 3)]


def test_where_there_is_no_test_a_note_says_why():
    level = np.array([0.3, 0.5, 0.4, 0.6])
    daily = pd.DataFrame({"first": level, "same": level + 1e-9, "patchy": [0.1, np.nan, np.nan, 0.1]})
    _, same, patchy = (table := compare(daily, "rmse")).itertuples()
    assert table["p_value"].isna().all()
    assert "those of the first" in same.note
    assert (patchy.days, patchy.difference) == (2, pytest.approx(-0.35))
    assert "needs 3 days" in patchy.note


def test_a_few_days_have_an_interval_of_some_width():
    row = compare(pd.DataFrame({"first": [1.0, 1, 1, 1], "other": [1.2, 0.7, 1.1, 0.9]}), "rmse").iloc[1]
    assert row["difference_low"] < -0.1 < 0.05 < row["difference_high"]
