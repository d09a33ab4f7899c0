import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol
from jaxvol.engines.montecarlo import monte_carlo
from jaxvol.engines.montecarlo.regime_paths import advance_paths, start_paths
from jaxvol.models import BUILT_IN
from jaxvol.models.dynamics import Regimes

SWAPS = json.loads((Path(__file__).parents[1] / "reference" / "swaps.json").read_text())
PATHS = 20_480
STRIKES = np.array([75.0, 90.0, 100.0, 110.0, 125.0])
ONE = {"v0": 0.04, "kappa": 3.0, "sigma": 0.9, "rho": -0.7}
TWO = {"v0": [0.04, 0.02], "kappa": [3.0, 1.0], "sigma": [0.9, 0.3], "rho": [-0.7, 0.3]}
CALM = TWO | {"v0": [0.3, 0.25], "sigma": [0.3, 0.2], "v_bar": [0.1, 0.1], "theta0": [0.2, 0.15]}
LEVEL = {"theta0": 0.05, "theta_drift": 0.1, "theta_vol": 0.02}
PARAMETERS = {
    "black-scholes": {"sigma": 0.2},
    "heston": ONE | {"theta": 0.05},
    "bates": ONE | {"theta": 0.05, "jump_rate": 3.0, "jump_mean": -0.08, "jump_vol": 0.1},
    "double-heston": TWO | {"theta": [0.05, 0.03]},
    "he-chen": ONE | LEVEL | {"v_bar": 0.02},
    "regime-he-chen": ONE | LEVEL | {"v_bar": [0.15, 0.01], "switch_rates": [4, 9], "p1": 0.7},
    "ndh": CALM | {"theta_drift": [0.1, -0.05], "theta_vol": [0.08, 0.05], "v_noise": [0.1, 0.05]},
    "mrsndh": CALM
    | {"theta_drift": [[0.3, -0.2], [0.0, 0.2]], "theta_vol": [[0.08, 0.02], [0.01, 0.05]]}
    | {"v_noise": [[0.1, 0.02], [0.02, 0.05]], "switch_rates": [4, 9], "p1": 0.7},
    "regime-heston": ONE | {"theta": 0.05, "sigma": [0.3, 3.0], "switch_rates": [10, 30], "p1": 0.7},
    "fractional-double-heston": TWO
    | {"theta": [0.05, 0.03], "rho": -0.5, "xi": -0.8, "sigma_s": 0.1, "epsilon": 0.1, "hurst": 0.6},
    "piecewise-heston": {"v0": 0.04, "breaks": [0.1, 0.31], "kappa": [6, 1, 3], "theta": [0.02, 0.2, 0.05]}
    | {"sigma": [0.4, 1.5, 0.8], "rho": [0.3, -0.9, -0.4]},
    "garch-diffusion": ONE | {"theta": 0.05, "sigma": 7.0},
    "non-affine": TWO | {"theta": [0.05, 0.03], "sigma": [5.0, 1.5]},
}
MODELS = {name: jaxvol.model_from_dict({"model": name, **values}) for name, values in PARAMETERS.items()}
HESTON = MODELS["heston"]


def transform_calls(model, maturity, top):
    """Lewis's integral on a fixed rule, which compiles far sooner than the pricer."""
    nodes, weights = np.polynomial.legendre.leggauss(256)
    half = np.arcsinh(top) / 2
    w = np.sinh(half * (nodes + 1))
    cf = (
        model.cf
        if model.is_costly()
        else jax.jit(model.cf, compiler_options={"xla_backend_optimization_level": 0})
    )
    terms = np.asarray(cf(w - 0.5j, maturity)) * half * weights * np.hypot(1, w) / (w * w + 0.25)
    return (
        100 - np.sqrt(100 * STRIKES) / np.pi * (terms @ np.exp(-1j * np.outer(w, np.log(STRIKES / 100)))).real
    )


def simulated(model=HESTON, **changes):
    return jaxvol.simulate_price(
        model, **{"spot": 100, "strike": STRIKES, "maturity": 0.5, "paths": PATHS} | changes
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "rough-heston"])  # which has no paths
def test_each_transform_is_that_of_its_dynamics(name):
    result, expected = (
        simulated(MODELS[name]),
        transform_calls(MODELS[name], 0.5, 15 if "ndh" in name else 250),
    )
    assert (abs(result.price - expected) < 4 * result.standard_error + 1e-9).all(), result
    assert (result.standard_error < 0.04).all()
    assert (result.negative_share < 1e-3).all()


@pytest.mark.slow
def test_standard_errors_describe_the_scatter_where_feller_fails_badly():
    model = jaxvol.Heston(v0=0.04, kappa=0.5, theta=0.04, sigma=2.0, rho=-0.8)
    results = [simulated(model, seed=seed, steps=50) for seed in range(30)]
    prices, errors = (np.array([result[field] for result in results]) for field in (0, 1))
    np.testing.assert_allclose(prices.std(0, ddof=1), errors.mean(0), rtol=0.4)
    assert (abs(prices.mean(0) - transform_calls(model, 0.5, 3000)) < errors.mean(0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("row", [row for row in SWAPS if row["model"].get("formula") != "published"])
def test_swaps_meet_the_formula(row):
    terms = {name: row[name] for name in ("maturity", "observations", "rate")}
    result = jaxvol.simulate_swaps(jaxvol.model_from_dict(row["model"]), **terms, paths=PATHS)
    assert abs(result.variance_strike - row["variance_strike"]) < 4 * result.variance_standard_error < 7
    assert (
        abs(result.volatility_strike - row["volatility_strike"]) < 4 * result.volatility_standard_error < 0.12
    )


def test_log_swap_with_jumps_meets_the_formula():
    terms = {"maturity": 1.0, "observations": 52, "rate": 0.05, "dividend_yield": 0.02, "returns": "log"}
    result = jaxvol.simulate_swaps(MODELS["bates"], **terms, paths=PATHS)
    assert (
        abs(result.variance_strike - jaxvol.variance_swap(MODELS["bates"], **terms))
        < 4 * result.variance_standard_error
    )


def test_regime_paths_have_the_chains_law():
    regimes, key = Regimes((4.0, 9.0), 0.3), jax.random.key(0)
    paths, total = start_paths(key, regimes, 40_000), 0.0
    for step in range(2):
        paths, in_first, _ = jax.jit(advance_paths)(jax.random.fold_in(key, step + 5), regimes, paths, 0.15)
        total += in_first
    settled, decay = 9 / 13, np.exp(-13 * 0.3)
    assert paths.is_first.mean() == pytest.approx(settled + (0.3 - settled) * decay, abs=0.01)
    assert total.mean() == pytest.approx(settled * 0.3 + (0.3 - settled) * (1 - decay) / 13, abs=0.002)


def test_negative_variance_is_reported_and_adds_no_volatility():
    model = MODELS["he-chen"].replace(v0=0.0, v_bar=0.0, theta0=0.0, theta_drift=-1.0, theta_vol=0.0)
    result = simulated(model)
    np.testing.assert_allclose(result.price, np.maximum(100 - STRIKES, 0), atol=1e-12)
    assert (result.negative_share == 1).all()


def test_contracts_broadcast_and_obey_parity():
    maturity = np.array([[0.0], [0.5], [np.nan]])
    calls, puts = (
        simulated(maturity=maturity, rate=0.05, is_call=is_call).price for is_call in (True, False)
    )
    np.testing.assert_allclose(calls - puts, 100 - STRIKES * np.exp(-0.05 * maturity), atol=1e-10)
    np.testing.assert_allclose(calls[0], np.maximum(100 - STRIKES, 0), atol=1e-12)
    np.testing.assert_array_equal(calls[1], simulated(rate=0.05).price)


def test_traced_code_gives_the_same_prices_and_nan_for_bad_parameters():
    def run(v0, maturity):
        return simulated(HESTON.replace(v0=v0), maturity=maturity).price

    good, bad = jax.jit(jax.vmap(run, (0, None)))(jnp.array([0.04, -1.0]), 0.5)
    np.testing.assert_allclose(good, simulated().price, rtol=1e-9)
    assert np.isnan(bad).all()


def test_steps_and_paths_change_neither_the_program_nor_its_memory(compiled_count):
    simulated()
    before = compiled_count(monte_carlo._option_prices)
    simulated(steps=200, paths=102)
    assert compiled_count(monte_carlo._option_prices) == before > 0


@pytest.mark.slow
def test_default_steps_follow_a_fast_variance_and_too_few_warn():
    model = jaxvol.Heston(v0=6.252, kappa=547.1, theta=0.1674, sigma=28.84, rho=-0.211)
    result = simulated(model, maturity=0.1, paths=40_000)
    assert (abs(result.price - transform_calls(model, 0.1, 3000)) < 4 * result.standard_error).all()
    with pytest.warns(UserWarning, match="steps=438"):
        simulated(model, maturity=0.1, steps=64)


def test_many_contracts_share_one_set_of_paths():
    many = simulated(strike=np.resize(STRIKES, 200), paths=1000)
    np.testing.assert_allclose(many.price, np.resize(simulated(paths=1000).price, 200), rtol=1e-9)


@pytest.mark.slow
def test_the_root_of_realised_variance_meets_the_formula_and_is_lower_when_sampled_seldom():
    terms = {"maturity": 0.5, "payoff": "root-variance"}
    continuous = jaxvol.volatility_swap(MODELS["bates"], **terms, observations=None)
    often, seldom = (
        jaxvol.simulate_swaps(MODELS["bates"], **terms, observations=count, paths=PATHS) for count in (500, 6)
    )
    assert abs(often.volatility_strike - continuous) < 4 * often.volatility_standard_error + 0.02
    assert seldom.volatility_strike < continuous - 0.3


@pytest.mark.parametrize(
    "bad", [{"paths": 1}, {"paths": 1e3 + 0.5}, {"steps": 0}, {"seed": "x"}, {"strike": -1}]
)
def test_bad_input_names_the_argument(bad):
    with pytest.raises(jaxvol.InputError, match=next(iter(bad))):
        simulated(**bad)


@pytest.mark.parametrize(
    "bad", [{"returns": "logs"}, {"observations": 0}, {"maturity": 0}, {"maturity": [1, 2]}]
)
def test_bad_swap_names_the_argument(bad):
    with pytest.raises(jaxvol.InputError, match=next(iter(bad))):
        jaxvol.simulate_swaps(HESTON, **{"maturity": 1.0} | bad)
