import jax
import numpy as np
import pytest
from scipy import stats

import jaxvol
from jaxvol.models.parameters import NON_NEGATIVE, Parameter

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
CONTRACTS = {
    "spot": 100.0,
    "strike": np.array([80.0, 100, 100, 125]),
    "maturity": 0.75,
    "rate": 0.03,
    "dividend_yield": 0.03,  # puts a strike exactly on the forward, where Black's formula changes branch
    "is_call": np.array([False, True, False, True]),
}


def test_black_scholes_greeks_are_the_textbook_s():
    greeks = jaxvol.greeks(jaxvol.BlackScholes(sigma=0.25), **CONTRACTS)
    strike, sign = CONTRACTS["strike"], np.where(CONTRACTS["is_call"], 1, -1)
    total, discount = 0.25 * np.sqrt(0.75), np.exp(-0.03 * 0.75)
    d1 = np.log(100 / strike) / total + total / 2
    vega = 100 * discount * stats.norm.pdf(d1) * np.sqrt(0.75)
    np.testing.assert_allclose(greeks.delta, sign * discount * stats.norm.cdf(sign * d1))
    np.testing.assert_allclose(greeks.gamma, discount * stats.norm.pdf(d1) / (100 * total))
    np.testing.assert_allclose(greeks.vega, vega)
    np.testing.assert_allclose(
        greeks.rho, sign * strike * 0.75 * discount * stats.norm.cdf(sign * (d1 - total))
    )
    np.testing.assert_allclose(greeks.theta, 0.03 * greeks.price - vega * 0.25 / 1.5)


def difference(function, step):
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)


def test_heston_greeks_are_differences_of_prices():
    greeks = jaxvol.greeks(HESTON, **CONTRACTS)

    def moved(name):
        return lambda step: jaxvol.price(HESTON, **CONTRACTS | {name: CONTRACTS[name] + step})

    def with_model(**changes):
        return jaxvol.price(HESTON.replace(**changes), **CONTRACTS)

    by_spot = moved("spot")
    expected = {
        "delta": difference(by_spot, 1e-3),
        "gamma": (by_spot(0.01) - 2 * by_spot(0) + by_spot(-0.01)) / 1e-4,
        "theta": -difference(moved("maturity"), 1e-5),
        "rho": difference(moved("rate"), 1e-5),
        "vega": difference(lambda step: with_model(v0=(0.2 + step) ** 2), 1e-5),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(greeks, name), value, rtol=1e-5, err_msg=name)
    for name in HESTON.parameters():
        value = difference(lambda step, name=name: with_model(**{name: getattr(HESTON, name) + step}), 1e-5)
        np.testing.assert_allclose(greeks.parameters[name], value, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    "changes",
    [
        {"sigma": 0},
        {"sigma": 1e-8},
        {"rho": 1},
        {"rho": -1},
        {"kappa": 0},
        {"kappa": 1e-10, "sigma": 0},
        {"v0": 0},
    ],
)
@pytest.mark.parametrize("maturity", [0, 1e-9, 0.75])
def test_greeks_are_finite_at_the_edges(changes, maturity):
    greeks = jaxvol.greeks(HESTON.replace(**changes), **CONTRACTS | {"maturity": maturity})
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks))


def test_the_slope_in_sigma_is_right_at_zero():
    def prices(sigma):
        return np.asarray(jaxvol.price(HESTON.replace(sigma=sigma), **CONTRACTS))

    one_sided = (4 * prices(1e-4) - prices(2e-4) - 3 * prices(0)) / 2e-4
    slope = jaxvol.greeks(HESTON.replace(sigma=0), **CONTRACTS).parameters["sigma"]
    np.testing.assert_allclose(slope, one_sided, rtol=1e-4)


@pytest.mark.slow
def test_reverse_mode_agrees_to_second_order():
    def total(model, spot):
        return jaxvol.price(model, **CONTRACTS | {"spot": spot}).sum()

    greeks = jaxvol.greeks(HESTON, **CONTRACTS)
    gradient = jax.jit(jax.grad(total))(HESTON, 100.0)
    for name in HESTON.parameters():
        np.testing.assert_allclose(getattr(gradient, name), greeks.parameters[name].sum())
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(total, 1), 1))(HESTON, 100.0), greeks.gamma.sum())


def test_a_missing_price_has_no_greeks():
    greeks = jaxvol.greeks(HESTON, **CONTRACTS | {"strike": np.array([100, np.nan, 100, 100])})
    for leaf in jax.tree.leaves(greeks):
        assert np.isnan(leaf).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "model",
    [
        jaxvol.RegimeHeston(
            **vars(HESTON) | {"sigma": [0.1, 0.2]}, switch_rates=[1, 2], formula="asymptotic"
        ),
        jaxvol.HeChen.from_inner(HESTON).replace(theta_drift=0.01, theta_vol=0.02, rho=-0.8),
    ],
    ids=["a price formula", "a transform that rebounds"],
)
def test_greeks_of_other_kinds_of_model(model):
    greeks = jaxvol.greeks(model, **CONTRACTS)
    for name, value in {"spot": greeks.delta, "maturity": -greeks.theta, "rate": greeks.rho}.items():

        def moved(step, name=name):
            return jaxvol.price(model, **CONTRACTS | {name: CONTRACTS[name] + step})

        np.testing.assert_allclose(value, difference(moved, 1e-4), rtol=1e-5, err_msg=name)


def test_greeks_need_no_dynamics():
    class Plain(jaxvol.Model):
        v0: float = Parameter("variance", NON_NEGATIVE, (0.001, 1.0)).field()

        def log_cf(self, u, maturity):
            return -self.v0 * maturity * u * (u + 1j) / 2

    expected = jaxvol.greeks(jaxvol.BlackScholes(sigma=0.25), **CONTRACTS)
    np.testing.assert_allclose(jaxvol.greeks(Plain(v0=0.0625), **CONTRACTS)[:6], expected[:6])
