"""Prices under a given local vol, against closed forms, simulation and the bounds of no arbitrage."""

import jax
import numpy as np
import pytest
from scipy.stats import ncx2

import jaxvol
from jaxvol.models.local_vol import LocalVol

pytestmark = pytest.mark.usefixtures("full_speed")
STRIKES = np.linspace(60.0, 150.0, 16)
KNOTS = np.linspace(-3.0, 3.0, 16)
MARKET = {"spot": 100.0, "rate": 0.03, "dividend_yield": 0.01}
SKEWED = LocalVol(
    times=[0.25, 1.0],
    knots=[KNOTS / 8, KNOTS / 4],
    vols=[0.2 * np.exp(-KNOTS / 5), 0.25 * np.exp(-KNOTS / 4)],
)


def flat(*vols):
    return LocalVol(times=[0.25, 1.0], knots=[KNOTS] * 2, vols=np.outer(vols, np.ones(16)))


def test_a_vol_that_depends_on_time_alone_gives_black_s_prices():
    for maturity, variance in ((0.1, 0.004), (0.25, 0.01), (0.75, 0.055), (3.0, 0.2575)):
        black = jaxvol.BlackScholes(sigma=(variance / maturity) ** 0.5)
        expected = jaxvol.price(black, **MARKET, strike=STRIKES, maturity=maturity)
        result = jaxvol.price_with_error(flat(0.2, 0.3), **MARKET, strike=STRIKES, maturity=maturity)
        np.testing.assert_allclose(result.price, expected, atol=3e-4)
        assert (abs(result.price - expected) <= 1.5 * result.error + 1e-6).all()


def test_constant_elasticity_of_variance():
    """With σ = 0.25·k^(−1/2), ln σ is linear in x, and calls have Schroder's closed form."""
    model = LocalVol(times=[0.25, 1.0], knots=[2 * KNOTS] * 2, vols=[0.25 * np.exp(-KNOTS)] * 2)
    k, scale = STRIKES / 100, 4 / (0.25**2 * 1.5)
    expected = ncx2.sf(scale * k, 4, scale) - k * ncx2.cdf(scale, 2, scale * k)
    np.testing.assert_allclose(jaxvol.price(model, spot=1.0, strike=k, maturity=1.5), expected, atol=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_surface_has_arbitrage(seed):
    """Rough random surfaces, at strikes and maturities between and far beyond their knots."""
    rng = np.random.default_rng(seed)
    level, times = np.exp(rng.uniform(-4.0, 0.5)), np.cumsum(np.exp(rng.uniform(-7.0, 0.0, 6)))
    knots = np.sort(rng.normal(size=(6, 16)), axis=1) * 2 * level * np.sqrt(times)[:, None]
    model = LocalVol(times=times, knots=knots, vols=level * np.exp(rng.normal(size=(6, 16)) * 0.6))
    maturity = np.sort([*times, *times[:2] * (1 + 1e-6), *np.exp(rng.uniform(-9.0, 1.5, 8))])[:, None]
    strike = np.exp(np.sort(level * np.sinh(rng.uniform(-3.5, 3.0, 128)) / 3))
    calls, puts = (
        np.asarray(jaxvol.price(model, spot=1.0, strike=strike, maturity=maturity, is_call=kind))
        for kind in (True, False)
    )
    np.testing.assert_allclose(calls - puts, np.broadcast_to(1 - strike, calls.shape), atol=1e-12)
    assert (calls >= np.maximum(1 - strike, 0.0)).all() and (calls <= 1).all()
    assert np.diff(calls, axis=1).max() <= 1e-11
    share = np.diff(strike)[1:] / (strike[2:] - strike[:-2])
    assert (share * calls[:, :-2] + (1 - share) * calls[:, 2:] - calls[:, 1:-1]).min() >= -1e-11
    assert np.diff(calls, axis=0).min() >= -1e-11


def test_greeks_are_differences_of_prices():
    terms = MARKET | {"strike": STRIKES, "maturity": 0.7, "is_call": STRIKES > 90}
    greeks = jaxvol.greeks(SKEWED, **terms)

    def moved(name, step):
        return [jaxvol.price(SKEWED, **terms | {name: terms[name] + sign * step}) for sign in (1, -1)]

    up, down = moved("spot", 0.02)
    np.testing.assert_allclose(greeks.delta, (up - down) / 0.04, atol=1e-6)
    np.testing.assert_allclose(greeks.gamma, (up + down - 2 * greeks.price) / 0.02**2, atol=1e-5)
    later, earlier = (
        jaxvol.price(SKEWED.replace(times=SKEWED.times - step), **terms | {"maturity": 0.7 - step})
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(greeks.theta, (later - earlier) / 2e-4, atol=1e-5)
    np.testing.assert_allclose(greeks.rho, np.subtract(*moved("rate", 1e-5)) / 2e-5, atol=1e-5)
    black = jaxvol.greeks(jaxvol.BlackScholes(sigma=0.2), **terms)
    np.testing.assert_allclose(jaxvol.greeks(flat(0.2, 0.2), **terms).vega, black.vega, atol=0.01)


def test_paths_agree_with_the_grid_even_on_few_steps():
    terms = MARKET | {"strike": STRIKES[4:12], "maturity": 0.6}
    simulated = jaxvol.simulate_price(SKEWED, **terms, steps=8, paths=400_000)
    assert (abs(simulated.price - jaxvol.price(SKEWED, **terms)) < 4 * simulated.standard_error).all()


@pytest.mark.slow
def test_paths_shared_among_the_cores_are_those_of_one_call():
    def paths(seed):
        return jaxvol.simulate_paths(SKEWED, spot=100, times=[0.1, 0.5], steps=4, paths=10_000, seed=seed)

    np.testing.assert_allclose(paths(3), jax.jit(paths)(3), rtol=1e-9)


@pytest.mark.slow
def test_forward_starts():
    terms = MARKET | {"moneyness": STRIKES[4:12] / 100, "maturity": 0.5, "is_call": STRIKES[4:12] > 90}
    expected = jaxvol.forward_start_price(jaxvol.BlackScholes(sigma=0.3), **terms, start=0.25)
    np.testing.assert_allclose(
        jaxvol.forward_start_price(flat(0.2, 0.3), **terms, start=0.25), expected, atol=0.01
    )
    from_today = jaxvol.price(SKEWED, **MARKET, strike=STRIKES[4:12], maturity=0.5, is_call=terms["is_call"])
    np.testing.assert_allclose(jaxvol.forward_start_price(SKEWED, **terms, start=0.0), from_today, atol=0.015)


@pytest.mark.slow
def test_a_forward_start_s_derivative_by_the_local_vols():
    def price(shift):
        model = SKEWED.replace(vols=SKEWED.vols + shift)
        return jaxvol.forward_start_price(model, spot=1, moneyness=1, start=0.25, maturity=0.5)

    assert jax.grad(price)(0.0) == pytest.approx(float(price(1e-4) - price(-1e-4)) / 2e-4, rel=1e-3)


def test_what_cannot_work_is_refused():
    for work, reason in (
        (lambda: SKEWED.cf(1.0, 1.0), "no characteristic function"),
        (lambda: jaxvol.volatility_swap(SKEWED, maturity=1.0), "simulate_swaps"),
        (lambda: jaxvol.Clocked(model=SKEWED, times=[1.0], speeds=[2.0]), "characteristic function"),
        (lambda: SKEWED.replace(vols=-SKEWED.vols), "above 0"),
        (lambda: SKEWED.replace(knots=SKEWED.knots[:, ::-1]), "must increase"),
        (lambda: SKEWED.replace(times=[1.0]), "one row for each"),
    ):
        with pytest.raises(jaxvol.InputError, match=reason):
            work()
