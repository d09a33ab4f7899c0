import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaxvol
from jaxvol.engines.fourier.forward_transform import ForwardReturn, second_moment_explodes
from jaxvol.pricing import semi_monte_carlo

ROWS = json.loads((Path(__file__).parents[1] / "reference/swaps.json").read_text())
HESTON, HE_LIN = (jaxvol.model_from_dict(ROWS[index]["model"]) for index in (0, 2))
WILD = jaxvol.Heston(v0=0.04, kappa=0.5, theta=0.04, sigma=2.0, rho=0.5)
_forward_line = jax.jit(lambda returns, w, ends: returns.log_lewis(w, ends))


def terms(row):
    return {name: row[name] for name in ("maturity", "observations", "rate")}


def volatility_by_quadrature(model, maturity, observations, rate):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    period, half = maturity / observations, np.arcsinh(40 * (observations / maturity) ** 0.5) / 2
    w, weights = np.sinh(half * (nodes + 1)), half * weights * np.cosh(half * (nodes + 1))
    ends = period * np.resize(np.arange(1, observations + 1), 12)[:, None]
    real, imaginary = map(np.array, _forward_line(ForwardReturn(model=model, period=period), w, ends))
    growth = np.exp(rate * period)
    waves = np.exp(real + 1j * (imaginary + w * rate * period)).real[:observations]
    straddles = growth + 1 - 2 * np.sqrt(growth) / np.pi * waves @ (weights / (w * w + 0.25))
    return 100 * np.sqrt(np.pi / (2 * observations * maturity)) * straddles.sum()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']['model']}-{row['variance_strike']:.0f}")
def test_reference_strikes(row, capfd):
    model = jaxvol.model_from_dict(row["model"])
    assert jaxvol.variance_swap(model, **terms(row)) == pytest.approx(row["variance_strike"], row["rel_tol"])
    # The adaptive inversion is the same for every model and slow to compile, so two models stand for it.
    is_shared = jax.tree.structure(model) in map(jax.tree.structure, (HESTON, HE_LIN))
    volatility = (jaxvol.volatility_swap if is_shared else volatility_by_quadrature)(model, **terms(row))
    assert volatility == pytest.approx(row["volatility_strike"], row["rel_tol"])
    assert "algebraic_simplifier" not in capfd.readouterr().err


def test_black_scholes_closed_forms_broadcast(capfd):
    model, maturity, rate = jaxvol.BlackScholes(sigma=0.3), np.array([[0.5], [2.0]]), np.array([0, 0.03, 0.1])
    given = {"maturity": maturity, "rate": rate, "dividend_yield": 0.02}
    period = maturity / 252
    drift, variance = (rate - 0.02) * period, 0.09 * period
    simple = np.exp(2 * drift + variance) - 2 * np.exp(drift) + 1
    np.testing.assert_allclose(jaxvol.variance_swap(model, **given), 1e4 * simple / period, rtol=1e-10)
    log = variance + (drift - variance / 2) ** 2
    np.testing.assert_allclose(jaxvol.variance_swap(model, **given, returns="log"), 1e4 * log / period)
    np.testing.assert_allclose(jaxvol.variance_swap(model, **given, observations=None), np.full((2, 3), 900))
    high, low = ((drift + sign * variance / 2) / np.sqrt(variance) for sign in (1, -1))
    absolute = np.exp(drift) * (2 * norm.cdf(high) - 1) - (2 * norm.cdf(low) - 1)
    expected = 100 * np.sqrt(np.pi / (2 * period)) * absolute
    np.testing.assert_allclose(jaxvol.volatility_swap(model, **given), expected, rtol=1e-9)
    assert "algebraic_simplifier" not in capfd.readouterr().err


def log_strike_by_moments(model, maturity, observations, rate):
    """The ODEs of Heston's first two joint moments of the return x and the variance v."""
    kappa, pull, sigma = model.kappa, model.kappa * model.theta, model.sigma

    def slopes(_, moments):
        v, vv, x, xv, _ = moments
        return [
            pull - kappa * v,
            (2 * pull + sigma**2) * v - 2 * kappa * vv,
            rate - v / 2,
            pull * x - kappa * xv + (rate + model.rho * sigma) * v - vv / 2,
            2 * rate * x - xv + v,
        ]

    total, state = 0.0, [model.v0, model.v0**2]
    for _ in range(observations):
        span = (0, maturity / observations)
        state = solve_ivp(slopes, span, [*state[:2], 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        total += state[-1]
    return 1e4 * total / maturity


@pytest.mark.parametrize("model", [HESTON, WILD, WILD.replace(kappa=0.0), HESTON.replace(sigma=0.0)])
@pytest.mark.parametrize(("maturity", "observations"), [(0.1, 16), (10.0, 3)])
def test_log_returns_match_the_moment_equations(model, maturity, observations):
    strike = jaxvol.variance_swap(
        model, maturity=maturity, observations=observations, rate=0.05, returns="log"
    )
    assert strike == pytest.approx(log_strike_by_moments(model, maturity, observations, 0.05), 1e-7)


def test_continuous_sampling_under_regimes_is_the_mean_expected_variance():
    def slopes(time, state):
        first, variance, _ = state
        level = 0.08 * first + 0.02 * (1 - first) + 0.03 + 0.01 * time
        return [20 - 30 * first, 10 * (level - variance), variance]

    expected = 1e4 * solve_ivp(slopes, (0, 3), [1, 0.03, 0], "DOP853", rtol=1e-12, atol=1e-14).y[2, -1] / 3
    assert jaxvol.variance_swap(HE_LIN, maturity=3.0, observations=None) == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("returns", ["simple", "log"])
def test_frequent_sampling_tends_to_continuous_with_jumps(returns):
    model = jaxvol.Bates(**vars(HESTON), jump_rate=0.3, jump_mean=-0.2, jump_vol=0.25)
    coarse, fine, limit = (
        jaxvol.variance_swap(model, maturity=0.1, observations=count, rate=0.03, returns=returns)
        for count in (128, 256, None)
    )
    assert 2 * fine - coarse == pytest.approx(float(limit), 1e-6)


def test_jit_vmap_and_grad():
    def strike(model, maturity):
        return jaxvol.variance_swap(model, maturity=maturity, observations=4, rate=0.1)

    models = jax.tree.map(lambda *leaves: np.array(leaves), HESTON, WILD, HESTON)
    values, (by_model, by_maturity) = jax.jit(jax.vmap(jax.value_and_grad(strike, (0, 1))))(
        models, np.array([1.0, 10.0, -1.0])
    )
    assert values[0] == pytest.approx(ROWS[0]["variance_strike"], 1e-6)
    assert np.isnan([values[1], by_model.v0[1], values[2]]).all()
    for name in HESTON.parameters():
        up, down = (HESTON.replace(**{name: getattr(HESTON, name) + step}) for step in (1e-5, -1e-5))
        slope = float(strike(up, 1.0) - strike(down, 1.0)) / 2e-5
        assert getattr(by_model, name)[0] == pytest.approx(slope, 1e-5)
    assert by_maturity[0] == pytest.approx(
        float(strike(HESTON, 1.00001) - strike(HESTON, 0.99999)) / 2e-5, 1e-5
    )


def test_explosions_are_where_the_riccati_equation_blows_up():
    def blows_up(model, period, start):
        def escape(_, d, *__):
            return d[0] - 1e8

        def slope(_, d, power):
            drift = model.kappa - power * model.rho * model.sigma
            return (model.sigma * d) ** 2 / 2 - drift * d + power / 2

        escape.terminal, d = True, [0.0]
        for length, power in ((period, 2), (start, 0)):
            solution = solve_ivp(slope, (0, length), d, args=(power,), events=escape, rtol=1e-6)
            if solution.status:
                return True
            d = solution.y[:, -1]
        return False

    rng, outcomes = np.random.default_rng(0), []
    explodes = jax.jit(lambda model, *times: second_moment_explodes(model.dynamics(), *times))
    for kappa, sigma, rho, period, start in rng.uniform([0, 0.2, -1, 0.1, 0], [2, 3, 1, 3, 2], (60, 5)):
        model = WILD.replace(kappa=kappa, sigma=sigma, rho=rho)
        outcomes.append(blows_up(model, period, start))
        assert explodes(model, period, start) == outcomes[-1]
    assert 15 < sum(outcomes) < 45


def test_strikes_that_do_not_exist_are_refused():
    with pytest.raises(jaxvol.InputError, match=r"at maturity 10: .* explodes"):
        jaxvol.variance_swap(WILD, maturity=10.0, observations=4)
    with pytest.raises(jaxvol.InputError, match="expected variance is negative"):
        jaxvol.variance_swap(HE_LIN.replace(theta_drift=-0.2), maturity=1.0, observations=4)
    with pytest.raises(jaxvol.InputError, match="stops being a characteristic function"):
        jaxvol.volatility_swap(HE_LIN.replace(theta_vol=0.1), maturity=1.0, observations=4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maturity": 0.0}, "maturity must be finite and above 0"),
        ({"maturity": "soon"}, "maturity must be a number"),
        ({"rate": np.inf}, "rate must be finite"),
        ({"maturity": [1, 2], "rate": [0, 0, 0]}, "do not broadcast"),
        *(({"observations": bad}, "whole number") for bad in (0, 2.5, True, "daily", np.nan, 10**9)),
        ({"returns": "logs"}, "Did you mean 'log'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.variance_swap(HESTON, **{"maturity": 1.0} | changes)


@pytest.mark.parametrize("swap", [jaxvol.variance_swap, jaxvol.volatility_swap])
def test_non_affine_models_are_sent_to_simulation(swap):
    by_regime = jaxvol.RegimeHeston(**vars(HESTON) | {"sigma": [0.3, 0.6]}, switch_rates=[1, 2])
    for model in (jaxvol.GarchDiffusion(**vars(HESTON)), by_regime):
        with pytest.raises(jaxvol.InputError, match=r"not affine.*jaxvol.simulate_swaps"):
            swap(model, maturity=1.0)


@pytest.mark.slow
def test_simulating_the_chain_agrees_with_the_exact_formula_and_not_the_published():
    value, error = semi_monte_carlo.variance_strike(HE_LIN, **terms(ROWS[2]), paths=30_100)
    assert abs(value - ROWS[2]["variance_strike"]) < 3 * error < abs(value - ROWS[3]["variance_strike"])
    value, error = semi_monte_carlo.option_price(HE_LIN, spot=100, strike=100, maturity=0.25, rate=0.05)
    assert abs(value - 5.9099) < 3 * error < abs(value - 5.8862)
    # With one observation the volatility swap shares the option's compiled code.
    given = {"maturity": 0.25, "observations": 1, "rate": 0.05}
    value, error = semi_monte_carlo.volatility_strike(HE_LIN, **given)
    assert abs(value - jaxvol.volatility_swap(HE_LIN, **given)) < 3 * error < 0.05


def test_a_chain_that_never_moves_has_no_sampling_error():
    still = HE_LIN.replace(switch_rates=[0, 0])
    value, error = semi_monte_carlo.variance_strike(still, **terms(ROWS[2]), paths=100)
    assert value == pytest.approx(float(jaxvol.variance_swap(still, **terms(ROWS[2]))), 1e-9)
    assert error < 1e-9
