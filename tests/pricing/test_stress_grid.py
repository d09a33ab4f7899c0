"""Andersen and Lake's 126,000 Heston prices, against QuantLib's contour integration."""

import itertools
import os

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

import jaxvol

pytestmark = pytest.mark.usefixtures("full_speed")

STRIKES = np.array([100.0001, 101, 110, 200, 1000, 10000])
MATURITIES = np.array([0.0025, 0.1, 0.5, 2, 10, 30])
VARIANCES = (1e-4, 0.0025, 0.04, 0.25, 1)
GRID = np.array(
    list(
        itertools.product(
            (0, 0.1, -0.1, 0.5, -0.5, 0.95, -0.95),
            (1e-4, 0.1, 0.5, 1, 3),
            VARIANCES,
            VARIANCES,
            (0.01, 0.1, 0.5, 2),
        )
    )
)


def quantlib_prices(grid):
    flat = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))
    model = ql.HestonModel(ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), 1, 1, 1, 1, 0))
    integration = ql.FourierIntegration.expSinh(1e-11)
    engine = ql.AnalyticHestonEngine(model, ql.AnalyticHestonEngine.AngledContour, integration)
    exercise = ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365)
    options = [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in STRIKES]
    for option in options:
        option.setPricingEngine(engine)
    prices = []
    for (rho, sigma, v0, theta, kappa), t in itertools.product(grid, MATURITIES):
        # QuantLib counts whole days, so time is rescaled to make every maturity one year.
        model.setParams(ql.Array([theta * t, kappa * t, sigma * t, rho, v0 * t]))
        prices.append([option.NPV() for option in options])
    return np.reshape(prices, (len(grid), len(MATURITIES), len(STRIKES)))


def nearly_black_prices(grid):
    """At sigma = 1e-4 QuantLib's transform cancels, and it errs by 1e-7 of the forward, even below zero.

    These laws are almost normal, so a plain Gauss rule on the textbook formula serves instead.
    """
    nodes, weights = np.polynomial.legendre.leggauss(300)
    prices, x = [], np.log(100 / STRIKES)
    for (rho, sigma, v0, theta, kappa), t in itertools.product(grid, MATURITIES):
        variance = theta * t - (v0 - theta) * np.expm1(-kappa * t) / kappa
        half = 6 / np.sqrt(variance)
        w = half * (nodes + 1)
        a, b = w**2 + 0.25, kappa - rho * sigma * (0.5 + 1j * w)
        d = np.sqrt(b**2 + sigma**2 * a)
        limit, rise = -a / (b + d), -np.expm1(-d * t)
        z = sigma**2 * limit * rise / (2 * d)
        level_part = kappa * theta * (limit * t - 4 * np.arctanh(z / (2 + z)) / sigma**2)
        gap = np.exp(level_part - v0 * a * rise / (2 * d * (1 + z))) - np.exp(-variance * a / 2)
        integral = half * (np.exp(1j * np.outer(x, w)) * gap / a).real @ weights
        d1 = x / np.sqrt(variance) + np.sqrt(variance) / 2
        black = 100 * ndtr(d1) - STRIKES * ndtr(d1 - np.sqrt(variance))
        prices.append(np.where(d1 < -20, 0.0, black - np.sqrt(100 * STRIKES) / np.pi * integral))
    return np.reshape(prices, (len(grid), len(MATURITIES), len(STRIKES)))


def test_every_price_is_within_1e_8_of_the_forward():
    models = jaxvol.Heston(**dict(zip(("rho", "sigma", "v0", "theta", "kappa"), GRID.T, strict=True)))

    def one(model, maturity):
        return jaxvol.price_with_error(model, spot=100.0, strike=STRIKES, maturity=maturity[:, None])

    result = jax.jit(lambda t: jax.lax.map(lambda model: one(model, t), models, batch_size=20))(MATURITIES)
    prices, estimates = np.asarray(result.price), np.asarray(result.error)
    assert np.isfinite(prices).all()
    # QuantLib needs a minute for the whole grid, so it gets a seeded tenth unless asked.
    chosen = np.random.default_rng(0).random(len(GRID)) < (1 if "JAXVOL_WHOLE_GRID" in os.environ else 0.1)
    is_calm = GRID[:, 1] == 1e-4
    for rows, reference in ((is_calm, nearly_black_prices), (chosen & ~is_calm, quantlib_prices)):
        error = abs(prices[rows] - reference(GRID[rows]))
        assert error.max() < 1e-8 * 100
        assert (error <= estimates[rows] + 1e-9).all(), "the error estimate is too hopeful"
