"""Prices where a Gaussian level lets variance go negative."""

import json

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.engines.fourier.truncation import before_rebound
from jaxvol.engines.status import Status

NOISY = jaxvol.HeChen(
    v0=0.04, kappa=2, v_bar=0, sigma=0.4, rho=-0.5, theta0=0.04, theta_drift=0, theta_vol=0.03
)
STRIKES = np.array([80.0, 90.0, 100.0, 110.0, 120.0])


def test_a_deep_bottom_gives_a_price_whose_error_covers_where_one_stops():
    result = jaxvol.price_with_error(NOISY, spot=100.0, strike=STRIKES, maturity=1.0)
    assert (result.status == Status.OK).all()
    assert 1e-5 < result.error.min() < result.error.max() < 1e-3

    w = np.arange(0.005, 200, 0.01)
    real, imaginary = map(np.array, jax.jit(NOISY.log_lewis)(w, 1.0))
    bottom = real.argmin()
    assert 3e-5 < np.exp(real[bottom]) < 3e-4
    for end in (int(0.85 * bottom), bottom, int(1.15 * bottom)):
        waves = np.exp(real[:end] + 1j * (imaginary[:end] + w[:end] * np.log(100 / STRIKES)[:, None]))
        calls = 100 - np.sqrt(100 * STRIKES) / np.pi * 0.01 * (waves.real / (w[:end] ** 2 + 0.25)).sum(1)
        assert (abs(calls - result.price) < result.error).all()


@pytest.mark.parametrize("maturity", [2.0, 10.0, 30.0])
def test_a_shallow_bottom_gives_no_price(maturity):
    result = jaxvol.price_with_error(NOISY, spot=100.0, strike=STRIKES, maturity=maturity)
    assert np.isnan(result.price).all()
    assert (result.status == Status.NOT_A_TRANSFORM).all()


def test_yuans_fit_has_a_price_at_120_days_and_none_at_30(root):
    rows = json.loads((root / "tests/reference/prices.json").read_text())
    row = next(row for row in rows if row["model"].get("v0") == [0.0101, 0.0312])
    model = jaxvol.model_from_dict(row["model"])
    result = jaxvol.price_with_error(
        model, spot=550.0, strike=600.0, maturity=np.array([30, 120]) / 365, rate=0.05
    )
    assert result.status.tolist() == [Status.NOT_A_TRANSFORM, Status.OK]
    assert np.isnan(result.price[0])
    assert result.price[1] == pytest.approx(21.17, abs=0.005)


@pytest.mark.parametrize(
    ("log_modulus", "kept"),
    [
        ([0, -1, -4, -9, -20, -50], 6),
        ([0, -1, -4, -9, -8, -3], 4),
        ([0, -1, -1.1, 0.5, -9, -50], 3),
        ([0, -9, -10, -5, -9, -50], 3),
        ([0, -1, -7, -2, -9, -50], 6),  # regimes out of phase
        ([0, -1, -4, np.nan, -9, -50], 3),
        ([3, -1, -4, -9, -20, -50], 0),
    ],
)
def test_which_points_lie_before_the_rebound(log_modulus, kept):
    assert before_rebound(np.array(log_modulus, float), 0).tolist() == [index < kept for index in range(6)]
