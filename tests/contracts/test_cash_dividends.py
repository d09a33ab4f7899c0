"""Swaps and forward starts across cash dividends, against quadrature under Black-Scholes and against plain paths."""

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.numerics.black import black_price

RATE, VOL, DIVIDENDS = 0.05, 0.3, [(0.2, 3.0), (0.5, 4.0), (2.0, 5.0)]
CURVE = jaxvol.Curve(spot=100, maturities=[1.0], rates=RATE, dividends=DIVIDENDS)
FLAT = jaxvol.BlackScholes(sigma=VOL)
BATES = jaxvol.Bates(
    v0=0.04, kappa=3.0, theta=0.06, sigma=0.7, rho=-0.7, jump_rate=2.0, jump_mean=-0.08, jump_vol=0.1
)
NODES = np.linspace(-8, 8, 1601)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


def escrow(time, maturity):
    return sum(amount * np.exp(RATE * (time - date)) for date, amount in DIVIDENDS if time < date <= maturity)


def growth(years, vol=VOL):
    return np.exp((RATE - vol**2 / 2) * years + vol * np.sqrt(years) * NODES)


def mean_over_returns(payoff, is_adjusted, vol=VOL, spot=100.0):
    """The sum over four quarterly returns. The second ends on an ex-date."""
    total = 0.0
    for start in np.arange(4) / 4:
        driven = (spot - escrow(0, 1)) * growth(start, vol)[:, None]
        paid = sum(amount for date, amount in DIVIDENDS if start < date <= start + 0.25)
        early = driven + escrow(start, 1) - is_adjusted * paid
        total += WEIGHTS @ payoff((driven * growth(0.25, vol) + escrow(start + 0.25, 1)) / early) @ WEIGHTS
    return total


def forward_start(moneyness, vol=VOL):
    driven = (100 - escrow(0, 1)) * growth(0.3, vol)
    strike = np.multiply.outer(moneyness, driven + escrow(0.3, 1))
    return np.exp(-RATE) * black_price(driven * np.exp(0.7 * RATE), strike, 0.7, vol, True) @ WEIGHTS


@pytest.mark.parametrize("is_adjusted", [False, True])
def test_swaps_meet_quadrature(is_adjusted):
    terms = {"maturity": 1.0, "observations": 4, "curve": CURVE, "dividend_adjusted": is_adjusted}
    simple = 1e4 * mean_over_returns(lambda ratio: (ratio - 1) ** 2, is_adjusted)
    log = 1e4 * mean_over_returns(lambda ratio: np.log(ratio) ** 2, is_adjusted)
    absolute = 100 * np.sqrt(np.pi / 8) * mean_over_returns(lambda ratio: abs(ratio - 1), is_adjusted)
    assert jaxvol.variance_swap(FLAT, **terms) == pytest.approx(simple, rel=1e-4)
    assert jaxvol.variance_swap(FLAT, **terms, returns="log") == pytest.approx(log, rel=1e-4)
    assert jaxvol.volatility_swap(FLAT, **terms) == pytest.approx(absolute, rel=1e-4)


def test_forward_starts_meet_quadrature_and_parity():
    moneyness = np.array([0.8, 1.0, 1.2])
    calls, puts = jaxvol.forward_start_price(
        FLAT, curve=CURVE, moneyness=moneyness, start=0.3, maturity=1.0, is_call=[[True], [False]]
    )
    np.testing.assert_allclose(calls, forward_start(moneyness), atol=1e-3)
    np.testing.assert_allclose(
        calls - puts, np.exp(-RATE) * (CURVE.forward(1.0) - moneyness * CURVE.forward(0.3))
    )


@pytest.mark.slow
def test_both_meet_paths_under_bates():
    times = np.linspace(0.0, 1.0, 13)
    spot = np.asarray(jaxvol.simulate_paths(BATES, curve=CURVE, times=times, paths=100_000, seed=1).spot)
    squares = (np.diff(np.log(spot)) ** 2).sum(1)
    terms = {"maturity": 1.0, "curve": CURVE}
    simulated = jaxvol.simulate_swaps(BATES, **terms, observations=12, payoff="root-variance")
    call = np.exp(-RATE) * np.maximum(spot[:, -1] - spot[:, 1], 0)
    for value, samples in (
        (jaxvol.variance_swap(BATES, **terms, observations=12, returns="log"), 1e4 * squares),
        (simulated.volatility_strike, 100 * np.sqrt(squares)),
        (jaxvol.forward_start_price(BATES, **terms, moneyness=1.0, start=times[1]), call),
    ):
        assert abs(value - samples.mean()) < 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.slow
def test_with_no_vol_a_continuous_swap_is_the_squared_drops():
    calm, paying = (
        jaxvol.BlackScholes(sigma=1e-4),
        jaxvol.Curve(spot=100, maturities=[1.0], rates=0.0, dividends=DIVIDENDS),
    )
    strikes = jaxvol.variance_swap(calm, maturity=[0.1, 0.25, 1.0], observations=None, curve=paying)
    np.testing.assert_allclose(strikes, [0, 4e4 * 0.03**2, 1e4 * (0.03**2 + (4 / 97) ** 2)], atol=1e-3)


@pytest.mark.slow
def test_gradients_meet_quadrature_under_jit():
    def swap(vol, spot):
        return jaxvol.variance_swap(
            FLAT.replace(sigma=vol), maturity=1.0, observations=4, curve=CURVE.with_spot(spot)
        )

    def exact(vol, spot):
        return 1e4 * mean_over_returns(lambda ratio: (ratio - 1) ** 2, False, vol, spot)

    by_vol, by_spot = jax.jit(jax.grad(swap, (0, 1)))(VOL, 100.0)
    assert by_vol == pytest.approx((exact(VOL + 1e-4, 100) - exact(VOL - 1e-4, 100)) / 2e-4, rel=1e-3)
    assert by_spot == pytest.approx((exact(VOL, 100.01) - exact(VOL, 99.99)) / 0.02, rel=1e-2)
    terms = {"curve": CURVE, "moneyness": 1.0, "start": 0.3, "maturity": 1.0}
    vega = jax.grad(lambda model: jaxvol.forward_start_price(model, **terms))(FLAT).sigma
    assert vega == pytest.approx(
        (forward_start(1.0, VOL + 1e-4) - forward_start(1.0, VOL - 1e-4)) / 2e-4, rel=1e-3
    )


def test_a_dividend_after_the_maturity_changes_nothing():
    def strike(maturity, **carry):
        return jaxvol.variance_swap(FLAT, maturity=maturity, observations=4, **carry)

    both = jax.value_and_grad(strike)
    np.testing.assert_allclose(both(0.1, curve=CURVE), both(0.1, rate=RATE), rtol=1e-12)


def test_under_jit_only_a_dividend_within_the_swap_takes_away_its_derivative_by_the_maturity():
    def strike(maturity, curve):
        return jaxvol.variance_swap(FLAT, maturity=maturity, observations=4, curve=curve)

    both, plain = jax.jit(jax.value_and_grad(strike)), jaxvol.Curve(spot=100, maturities=[1.0], rates=RATE)
    np.testing.assert_allclose(both(0.1, CURVE), both(0.1, plain), rtol=1e-12)
    value, slope = both(1.0, CURVE)
    assert np.isnan(slope)
    assert value == pytest.approx(1e4 * mean_over_returns(lambda ratio: (ratio - 1) ** 2, False), rel=1e-4)


def test_under_jit_rough_heston_has_a_swap_that_ends_before_the_first_dividend():
    rough = jaxvol.RoughHeston(v0=0.04, kappa=1.0, theta=0.06, sigma=0.3, rho=-0.7, hurst=0.1)
    terms = {"maturity": [0.1, 1.0], "observations": None}
    early, late = jax.jit(lambda curve: jaxvol.variance_swap(rough, curve=curve, **terms))(CURVE)
    assert early == pytest.approx(float(jaxvol.variance_swap(rough, **terms)[0]), rel=1e-12)
    assert np.isnan(late)


@pytest.mark.slow
def test_under_jit_a_forward_start_between_two_dividends_keeps_its_derivative_by_the_maturity():
    @jax.jit
    @jax.value_and_grad
    def both(maturity, start):
        return jaxvol.forward_start_price(FLAT, curve=CURVE, moneyness=1.0, start=start, maturity=maturity)

    def exact(maturity):
        start = (100 - escrow(0, 1)) * np.exp(0.6 * RATE)
        forward = start * np.exp(RATE * (maturity - 0.6))
        return np.exp(-RATE * maturity) * black_price(forward, start, maturity - 0.6, VOL, True)

    expected = exact(1.0), (exact(1.0001) - exact(0.9999)) / 2e-4
    np.testing.assert_allclose(both(1.0, 0.6), expected, rtol=1e-6)
    value, slope = both(1.0, 0.3)
    assert np.isnan(slope) and value == pytest.approx(forward_start(1.0), abs=1e-3)
