"""The COS and Gil-Pelaez methods. Every call has one maturity and five strikes, so that they share compiled code."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.engines.fourier.cos import cumulants
from jaxvol.engines.status import Status

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "prices.json").read_text())
UNOPTIMISED = {"xla_backend_optimization_level": 0}
METHODS = ("cos", "gil-pelaez")


@functools.partial(jax.jit, static_argnames="method", compiler_options=UNOPTIMISED)
def unoptimised(model, method, **terms):
    """`price_with_error` for a model that takes far longer to compile than to run."""
    return jaxvol.price_with_error(model, method=method, **terms)


def check_rows(name, method, tolerance, price=unoptimised):
    rows = [
        row
        for row in REFERENCE
        if row["model"]["model"] == name and row["model"].get("formula") != "published"
    ]
    assert rows
    for row in rows:
        terms = {key: np.float64(row[key]) for key in ("spot", "maturity", "rate", "dividend_yield")}
        model = jaxvol.model_from_dict(row["model"])
        prices = price(model, strike=np.array(row["strikes"]), method=method, **terms).price
        np.testing.assert_allclose(prices, row["calls"], atol=tolerance, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_reference_prices(method):
    check_rows("bates", method, 1e-6, jaxvol.price_with_error)


@pytest.mark.slow
def test_a_transform_that_is_solved_numerically():
    check_rows("garch-diffusion", "gil-pelaez", 1e-5)


def test_the_methods_agree_within_their_estimates():
    """They share no frequency and no rule. The sets include fat tails, exploding moments and near-lattices."""
    rng = np.random.default_rng(0)
    ranges = {"v0": (1e-3, 1), "kappa": (0.02, 20), "theta": (1e-3, 1), "sigma": (0.01, 4)}
    ranges |= {"jump_rate": (1e-3, 10), "jump_vol": (0.01, 0.5), "maturity": (0.003, 15)}
    priced = 0
    for _ in range(100):
        values = {name: np.exp(rng.uniform(*np.log(bounds))) for name, bounds in ranges.items()}
        maturity = values.pop("maturity")
        model = jaxvol.Bates(**values, rho=rng.uniform(-1, 1), jump_mean=rng.uniform(-0.4, 0.2))
        strikes = np.exp(np.sqrt(maturity * model.v0) * np.array([-30, -2, 0, 1, 4])).clip(1e-4, 50)
        terms = {"spot": 1, "strike": strikes, "maturity": maturity, "is_call": rng.random(5) < 0.5}
        one, other = (jaxvol.price_with_error(model, **terms, method=method) for method in METHODS)
        assert not (abs(one.price - other.price) > one.error + other.error).any(), (model, maturity)
        priced += np.isfinite(one.price + other.price).all()
    assert priced >= 95


def test_cos_refuses_a_series_too_long_to_sum():
    model = jaxvol.Bates(
        v0=1e-4, kappa=0.01, theta=1e-4, sigma=3, rho=-0.95, jump_rate=0, jump_mean=0, jump_vol=0
    )
    result = jaxvol.price_with_error(
        model, spot=1, strike=np.linspace(0.9, 1.1, 5), maturity=30, method="cos"
    )
    assert np.isnan(result.price).all()
    assert (result.status == Status.NOT_CONVERGED).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_rebounding_formula_is_priced_to_its_bottom_or_refused(method):
    level = {"v_bar": 0, "theta0": 0.04, "theta_drift": 0, "theta_vol": 0.03}
    model = jaxvol.HeChen(v0=0.04, kappa=2, sigma=0.4, rho=-0.5, **level)
    check_rows("he-chen", method, 1e-3)
    terms = dict(zip(("spot", "maturity", "rate", "dividend_yield"), np.array([100.0, 2, 0, 0]), strict=True))
    result = unoptimised(model, strike=np.linspace(80, 120, 5), method=method, **terms)
    assert np.isnan(result.price).all()
    assert (result.status == Status.NOT_A_TRANSFORM).all()


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_under_jit_and_vmap_are_blacks(method):
    def call(sigma, spot):
        return jaxvol.price(
            jaxvol.BlackScholes(sigma=sigma), spot=spot, strike=110.0, maturity=1.0, method=method
        )

    sigma = np.array([0.1, 0.4])
    vega, delta = jax.jit(jax.vmap(jax.grad(call, (0, 1)), (0, None)), compiler_options=UNOPTIMISED)(
        sigma, 100.0
    )
    d1 = np.log(100 / 110) / sigma + sigma / 2
    np.testing.assert_allclose(vega, 100 * np.exp(-d1 * d1 / 2) / np.sqrt(2 * np.pi), rtol=1e-7)
    np.testing.assert_allclose(delta, jax.scipy.special.ndtr(d1), rtol=1e-7)


def test_cumulants_of_a_jump_diffusion():
    model = jaxvol.Bates(
        v0=0.04, kappa=1, theta=0.04, sigma=0, rho=0, jump_rate=2, jump_mean=-0.1, jump_vol=0
    )
    expected = (-0.02 + 2 * (-0.1 - np.expm1(-0.1)), 0.04 + 2 * 0.1**2, 2 * 0.1**4)
    np.testing.assert_allclose(np.ravel(jax.jit(cumulants)(model, np.ones(1))), expected, rtol=0.01)
