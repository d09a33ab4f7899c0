"""Swaps, forward starts and paths under a clock and events. Formulas and simulations check each other."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxvol
from jaxvol.engines.fourier.forward_transform import ForwardReturn

HESTON = jaxvol.Heston(v0=0.04, kappa=3.0, theta=0.06, sigma=0.7, rho=-0.7)
BATES = jaxvol.Bates(**vars(HESTON), jump_rate=2.0, jump_mean=-0.08, jump_vol=0.1)
PIECEWISE = jaxvol.PiecewiseHeston(
    v0=0.04, breaks=[0.3], kappa=[6, 1], theta=[0.02, 0.2], sigma=[0.4, 1.0], rho=[0.3, -0.8]
)
STRIKES = np.array([85.0, 100.0, 115.0])


def with_parts(model):
    """A fast week, a clock that stands still, and events at the start, on a date and between dates."""
    events = jaxvol.WithEvents(model=model, times=[0.0, 0.25, 0.41], move=[0.04, 0.1, 0.06])
    return jaxvol.Clocked(model=events, times=[0.1, 0.12, 0.2, 0.4], speeds=[1.5, 12.0, 0.0, 0.6])


def assert_within_noise(samples, expected):
    error = samples.std(0) / np.sqrt(len(samples))
    assert (abs(samples.mean(0) - expected) < 4 * error).all(), (samples.mean(0), expected, error)


@pytest.mark.slow
def test_paths_meet_the_prices_of_europeans_and_forward_starts():
    model, market = with_parts(BATES), {"spot": 100.0, "rate": 0.05}
    times = np.array([0.11, 0.25, 0.5])
    spot = np.asarray(jaxvol.simulate_paths(model, **market, times=times, paths=20_000).spot)
    starts, ends = np.array([[0.0], [0.0], [0.11], [0.25]]), np.array([[0.25], [0.5], [0.5], [0.5]])
    prices = jaxvol.forward_start_price(model, **market, moneyness=STRIKES / 100, start=starts, maturity=ends)
    first = np.column_stack([np.full((len(spot), 2), 100.0), spot[:, :2]])[..., None]
    payoffs = np.maximum(spot[:, [1, 2, 2, 2], None] - STRIKES / 100 * first, 0)
    assert_within_noise(np.exp(-0.05 * ends) * payoffs, prices)
    np.testing.assert_allclose(
        prices[:2], jaxvol.price(model, **market, strike=STRIKES, maturity=ends[:2]), atol=1e-6
    )


@pytest.mark.slow
def test_simulated_prices_meet_the_transform_and_paths_report_variance_in_calendar_time():
    model, terms = (
        with_parts(BATES),
        {"spot": 100.0, "strike": STRIKES, "maturity": np.array([[0.25], [0.5]])},
    )
    result = jaxvol.simulate_price(model, **terms, paths=8000)
    assert (abs(result.price - jaxvol.price(model, **terms)) < 4 * result.standard_error).all()
    variance = jaxvol.simulate_paths(model, spot=100.0, times=[0.11, 0.15, 0.5], paths=20_000).variance
    assert_within_noise(np.asarray(variance[:, 0]), 12 * (0.06 - 0.02 * np.exp(-3 * 0.27)))
    assert (variance[:, 1] == 0).all()


@pytest.mark.slow
def test_an_asian_meets_its_payoff_on_paths():
    model, market, times = with_parts(BATES), {"spot": 100.0, "rate": 0.05}, np.array([0.11, 0.25, 0.5])
    mean = np.asarray(jaxvol.simulate_paths(model, **market, times=times, paths=20_000).spot).mean(1)
    result = jaxvol.asian_price(model, **market, strike=STRIKES, fixings=times, paths=4000, seed=1)
    assert (result.standard_error < 0.01).all()  # the geometric mean's transform serves as a control
    assert_within_noise(np.exp(-0.025) * np.maximum(mean[:, None] - STRIKES, 0), result.price)


@pytest.mark.slow
def test_a_piecewise_model_s_breaks_are_in_business_time():
    model = with_parts(PIECEWISE)
    spot = np.asarray(jaxvol.simulate_paths(model, spot=100.0, times=[0.11, 0.5], paths=20_000).spot)
    expected = jax.jit(ForwardReturn(model=model, period=0.39).cf)(4.0, 0.5)
    phases = 4 * np.log(spot[:, 1:] / spot[:, :1])
    assert_within_noise(np.hstack([np.cos(phases), np.sin(phases)]), np.array([expected.real, expected.imag]))


@pytest.mark.slow
def test_simulated_swaps_meet_the_formulas():
    model, terms = with_parts(BATES), {"maturity": 0.5, "observations": 10, "rate": 0.03}
    result = jaxvol.simulate_swaps(model, **terms, paths=8000)
    assert (
        abs(result.variance_strike - jaxvol.variance_swap(model, **terms))
        < 4 * result.variance_standard_error
    )
    gap = result.volatility_strike - jaxvol.volatility_swap(model, **terms)
    assert abs(gap) < 4 * result.volatility_standard_error


def test_swaps_under_constant_volatility_have_closed_forms():
    model = with_parts(jaxvol.BlackScholes(sigma=0.2))
    # Of the two returns, the second has the event at 0.25, which comes after that observation.
    variances = 0.04 * np.array([0.42, 0.15]) + np.array([0.04**2, 0.1**2 + 0.06**2])
    terms = {"maturity": 0.5, "observations": 2}
    assert jaxvol.variance_swap(model, **terms) == pytest.approx(2e4 * np.expm1(variances).sum())
    assert jaxvol.variance_swap(model, **terms, returns="log") == pytest.approx(
        2e4 * (variances + variances**2 / 4).sum()
    )
    straddles = 4 * norm.cdf(np.sqrt(variances) / 2) - 2
    assert jaxvol.volatility_swap(model, **terms) == pytest.approx(100 * np.sqrt(np.pi / 2) * straddles.sum())

    moves = np.array([0.04, 0.1, 0.06])
    continuous = jaxvol.variance_swap(model, maturity=0.5, observations=None)
    assert continuous == pytest.approx(2e4 * (0.04 * 0.57 + np.expm1(moves**2).sum()))
    jumps = moves * np.random.default_rng(0).normal(size=(200_000, 3)) - moves**2 / 2
    root = jaxvol.volatility_swap(model, maturity=0.5, observations=None, payoff="root-variance")
    assert_within_noise(100 * np.sqrt(2 * (0.04 * 0.57 + (jumps**2).sum(1))), root)


def test_an_event_on_an_observation_counts_once_however_the_dates_round():
    for count in (3, 7, 10):
        times = 0.7 * np.arange(3) / count
        model = jaxvol.WithEvents(model=jaxvol.BlackScholes(sigma=0.0), times=times, move=0.1)
        strike = jaxvol.variance_swap(model, maturity=0.7, observations=count)
        assert strike == pytest.approx(1e4 * 3 * np.expm1(0.01) / 0.7)


def test_constants_of_a_jitted_function_are_priced():
    model, terms = with_parts(jaxvol.BlackScholes(sigma=0.2)), {"maturity": 0.5, "observations": 2}
    for call in (
        lambda: jaxvol.variance_swap(model, **terms),
        lambda: jaxvol.volatility_swap(model, **terms),
        lambda: (
            jaxvol.simulate_price(
                with_parts(BATES), spot=100.0, strike=STRIKES, maturity=0.25, paths=100
            ).price
        ),
    ):
        np.testing.assert_allclose(jax.jit(lambda notional, call=call: notional * call())(2.0), 2 * call())


def test_cash_dividends_are_escrowed_in_paths():
    curve = jaxvol.Curve(spot=100, maturities=[1.0], rates=0.05, dividends=[(0.2, 8.0), (0.4, 8.0)])
    model = with_parts(BATES)
    spot = np.asarray(jaxvol.simulate_paths(model, curve=curve, times=[0.0, 0.25, 0.5], paths=20_000).spot)
    np.testing.assert_allclose(spot[:, 0], 100)
    assert_within_noise(spot[:, 1:], curve.forward([0.25, 0.5]))
    prices = jaxvol.price(model, curve=curve, strike=STRIKES, maturity=np.array([[0.25], [0.5]]))[1]
    assert_within_noise(curve.discount(0.5) * np.maximum(spot[:, 2:] - STRIKES, 0), prices)
