import jax
import mpmath
import numpy as np
import pytest

import jaxvol
from jaxvol.numerics.black import black_implied_vol, black_price, black_vega


def exact_price(strike, total_vol, is_call):
    with mpmath.workdps(60):
        strike, total_vol, sign = mpmath.mpf(strike), mpmath.mpf(total_vol), 1 if is_call else -1
        d1 = -mpmath.log(strike) / total_vol + total_vol / 2
        return float(sign * (mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - total_vol))))


@pytest.fixture(scope="module")
def quotes():
    rng = np.random.default_rng(0)
    vol, maturity = 10 ** rng.uniform(-2, 0.3, 2000), 10 ** rng.uniform(-3, 1, 2000)
    total = vol * np.sqrt(maturity)
    deviations = np.concatenate([np.zeros(50), rng.choice([-1, 1], 1950) * 10 ** rng.uniform(-6, 1.5, 1950)])
    strike = np.exp(np.clip(deviations * total, -30, 30))
    prices = np.array([exact_price(k, s, k >= 1) for k, s in zip(strike, total, strict=True)])
    return prices, strike, maturity, vol


def test_vols_of_sixty_digit_prices_out_to_thirty_deviations(quotes):
    prices, strike, maturity, vol = quotes
    found = jaxvol.implied_vol(prices, spot=1.0, strike=strike, maturity=maturity, is_call=strike >= 1)
    np.testing.assert_allclose(found, vol, rtol=0, atol=1e-11)
    np.testing.assert_allclose(
        black_implied_vol(prices, 1.0, strike, maturity, strike >= 1), vol, rtol=0, atol=1e-11
    )


def test_black_prices_keep_their_digits_in_the_wings(quotes):
    prices, strike, maturity, vol = quotes
    np.testing.assert_allclose(black_price(1.0, strike, maturity, vol, strike >= 1), prices, rtol=1e-9)


def test_in_the_money_with_rates():
    contracts = {
        "spot": 100.0,
        "strike": np.array([70.0, 130]),
        "maturity": 2.0,
        "rate": 0.05,
        "dividend_yield": 0.02,
    }
    contracts["is_call"] = np.array([True, False])
    prices = jaxvol.price(jaxvol.BlackScholes(sigma=0.3), **contracts)
    np.testing.assert_allclose(jaxvol.implied_vol(prices, **contracts), 0.3, atol=1e-12)


def test_outside_the_bounds_is_nan_and_the_lower_bound_is_zero():
    vols = jaxvol.implied_vol([9.99, 10, 100, 100.1, -1, np.nan], spot=100, strike=90, maturity=1)
    np.testing.assert_array_equal(vols, [np.nan, 0, np.nan, np.nan, np.nan, np.nan])
    assert np.isnan(jaxvol.implied_vol(12, spot=100, strike=90, maturity=0))


def test_gradients_are_implicit_and_survive_a_bad_quote():
    def total(prices, spot):
        return jax.numpy.nansum(jaxvol.implied_vol(prices, spot=spot, strike=110.0, maturity=0.5))

    prices = np.array([black_price(100.0, 110.0, 0.5, 0.3, True), -1.0])
    by_price, by_spot = jax.jit(jax.grad(total, (0, 1)))(prices, 100.0)
    vega = black_vega(100.0, 110.0, 0.5, 0.3)
    delta = (black_price(100.001, 110.0, 0.5, 0.3, True) - black_price(99.999, 110.0, 0.5, 0.3, True)) / 0.002
    np.testing.assert_allclose(by_price, [1 / vega, 0])
    np.testing.assert_allclose(by_spot, -delta / vega)


def test_many_quotes_in_blocks_eagerly_and_under_grad():
    vol, strike = np.random.default_rng(0).uniform(0.1, 0.5, (3, 3001)), np.linspace(80, 130, 3001)
    prices = black_price(100.0, strike, 0.5, vol, True)

    def vols(prices):
        return jaxvol.implied_vol(prices, spot=100, strike=strike, maturity=0.5)

    np.testing.assert_allclose(vols(prices), vol, atol=1e-11)
    slopes = jax.jit(jax.grad(lambda prices: vols(prices).sum()))(prices)
    np.testing.assert_allclose(slopes, 1 / black_vega(100.0, strike, 0.5, vol))
