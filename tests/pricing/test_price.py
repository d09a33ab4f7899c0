import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxvol
from jaxvol.engines.status import Status

REFERENCE = Path(__file__).parents[1] / "reference"
PUBLISHED = json.loads((REFERENCE / "published_heston.json").read_text())
ROWS = [
    row
    for row in json.loads((REFERENCE / "prices.json").read_text())
    if row["model"]["model"] in ("heston", "bates", "double-heston")
]
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
STRIKES = np.array([60.0, 90, 100, 110, 160])


def market(row):
    return {name: row[name] for name in ("spot", "maturity", "rate", "dividend_yield")}


def black(strike, variance, forward=100.0):
    d1 = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    return forward * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - np.sqrt(variance))


@pytest.mark.parametrize("row", PUBLISHED, ids=lambda row: row["source"])
def test_published_heston_prices(row):
    model = jaxvol.model_from_dict(row["model"])
    value = jaxvol.price(model, **market(row), strike=row["strike"], is_call=row["type"] == "call")
    assert abs(value - row["price"]) <= row["abs_tol"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']['model']}-{row['maturity']:.3f}")
def test_prices_from_integrated_odes(row):
    values = jaxvol.price(jaxvol.model_from_dict(row["model"]), **market(row), strike=row["strikes"])
    np.testing.assert_allclose(values, row["calls"], rtol=0, atol=row["abs_tol"])


def test_black_scholes_is_blacks_formula():
    values = jaxvol.price(jaxvol.BlackScholes(sigma=0.3), spot=100, strike=STRIKES, maturity=2, rate=0.05)
    np.testing.assert_allclose(values, np.exp(-0.1) * black(STRIKES, 0.18, 100 * np.exp(0.1)), atol=1e-12)


@pytest.mark.parametrize("kappa", [0.0, 1e-9, 2.0])
@pytest.mark.parametrize("sigma", [0.0, 1e-9])
def test_no_vol_of_variance_is_black_with_the_mean_variance(kappa, sigma):
    variance = 0.06 - 0.02 * (-np.expm1(-kappa) / kappa if kappa else 1.0)
    values = jaxvol.price(HESTON.replace(kappa=kappa, sigma=sigma), spot=100, strike=STRIKES, maturity=1)
    np.testing.assert_allclose(values, black(STRIKES, variance), atol=1e-8)


def test_no_time_or_no_variance_gives_the_payoff():
    contracts = {"spot": 100, "strike": STRIKES, "is_call": STRIKES < 105}
    payoff = [40, 10, 0, 10, 60]
    np.testing.assert_allclose(jaxvol.price(HESTON, maturity=0, **contracts), payoff, atol=1e-13)
    still = HESTON.replace(v0=0, theta=0)
    np.testing.assert_allclose(jaxvol.price(still, maturity=1, **contracts), payoff, atol=1e-12)


def test_perfect_correlation_against_the_variance_s_own_law():
    # With rho = 1 and sigma = 2 kappa, the log price is linear in v_T, which is noncentral chi-squared.
    v0, kappa, theta, sigma = 0.09, 0.2, 0.5, 0.4
    scale = sigma**2 * -np.expm1(-kappa) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / sigma**2, v0 * np.exp(-kappa) / scale, scale=scale)

    def put(strike):
        kink = max(sigma * np.log(strike / 100) + v0 + kappa * theta, 0)
        payoff = lambda v: (strike - 100 * np.exp((v - v0 - kappa * theta) / sigma)) * law.pdf(v)  # noqa: E731
        return integrate.quad(payoff, 0, kink, epsabs=1e-11)[0]

    model = jaxvol.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=1)
    values = jaxvol.price(model, spot=100, strike=STRIKES, maturity=1, is_call=False)
    np.testing.assert_allclose(values, [put(strike) for strike in STRIKES], atol=1e-6)


def test_perfect_negative_correlation_caps_the_price():
    model = HESTON.replace(rho=-1)
    cap = 100 * np.exp((model.v0 + model.kappa * model.theta) / model.sigma)
    below, above = jaxvol.price(model, spot=100, strike=[0.95 * cap, 1.001 * cap], maturity=1)
    assert below > 1e-3
    assert above < 1e-6


@pytest.mark.parametrize(("rate", "mean", "vol"), [(0.5, -0.2, 0.25), (8.0, -0.3, 0.005), (3.0, 0.1, 0.0)])
def test_jumps_against_merton_s_series(rate, mean, vol):
    calm = {"v0": 1e-3, "kappa": 1, "theta": 1e-3, "sigma": 0, "rho": 0}
    model = jaxvol.Bates(**calm, jump_rate=rate, jump_mean=mean, jump_vol=vol)
    count, growth = np.arange(120)[:, None], mean + vol**2 / 2
    forward = 100 * np.exp(count * growth - 3 * rate * np.expm1(growth))
    series = (stats.poisson.pmf(count, 3 * rate) * black(STRIKES, 3e-3 + count * vol**2, forward)).sum(0)
    np.testing.assert_allclose(jaxvol.price(model, spot=100, strike=STRIKES, maturity=3), series, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_models_keep_parity_and_convexity(seed):
    rng = np.random.default_rng(seed)
    positive = dict(
        zip(("v0", "kappa", "theta", "sigma"), 10 ** rng.uniform(-3, [0, 1.5, 0, 1]), strict=True)
    )
    model, maturity = jaxvol.Heston(**positive, rho=rng.uniform(-1, 1)), 10 ** rng.uniform(-2.5, 1.3)
    strike = np.linspace(50, 200, 16)
    contracts = {"spot": 100, "strike": strike, "maturity": maturity, "rate": 0.04, "dividend_yield": 0.01}
    calls, puts = (np.asarray(jaxvol.price(model, **contracts, is_call=kind)) for kind in (True, False))
    np.testing.assert_allclose(
        calls - puts, 100 * np.exp(-0.01 * maturity) - strike * np.exp(-0.04 * maturity)
    )
    assert np.diff(calls).max() < 1e-7
    assert np.diff(calls, 2).min() > -1e-7


def test_traced_and_concrete_maturities_broadcast_alike():
    rng = np.random.default_rng(0)
    strike, maturity = rng.uniform(80, 120, (3, 1, 2)), rng.uniform(0.1, 2, (600, 1))

    def prices(maturity):
        return jaxvol.price(HESTON, spot=100.0, strike=strike, maturity=maturity)

    traced = jax.jit(prices)(maturity)
    assert traced.shape == (3, 600, 2)
    np.testing.assert_allclose(traced[:, 597:], prices(maturity[597:]), atol=1e-11)
    assert jaxvol.price(HESTON, spot=100, strike=[], maturity=1).shape == (0,)


def test_a_price_that_cannot_be_trusted_is_nan_with_a_reason():
    result = jaxvol.price_with_error(
        HESTON, spot=[100, -1, 100, 100], strike=[100, 100, np.nan, 1e20], maturity=1
    )
    assert np.isnan(result.price).tolist() == [False, True, True, True]
    assert result.status.tolist() == [0, Status.BAD_CONTRACT, Status.BAD_CONTRACT, Status.NOT_CONVERGED]
    assert result.reason[0] == "ok"
    assert "above 0" in result.reason[1]
    negated = jax.tree.map(jnp.negative, HESTON)  # as an optimiser might, without validation
    result = jaxvol.price_with_error(negated, spot=100, strike=100, maturity=1)
    assert np.isnan(result.price)
    assert result.status == Status.BAD_PARAMETERS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strike": [100, -5]}, r"strike must be above 0, but is -5.0 at index \[1\]"),
        ({"maturity": -1}, "maturity must be at least 0"),
        ({"is_call": "put"}, "is_call must be True or False"),
        ({"is_call": [1, -1]}, "is_call must be True or False"),
        ({"spot": "a lot"}, "spot must be a number"),
        ({"strike": [1, 2], "maturity": [1, 2, 3]}, "do not broadcast"),
        ({"method": "kos"}, "Did you mean 'cos'"),
    ],
)
def test_bad_contracts_are_named(change, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.price(HESTON, **{"spot": 100, "strike": 100, "maturity": 1} | change)


def test_a_population_is_priced_and_its_greeks_are_pointed_to_vmap():
    models, terms = HESTON.replace(v0=[0.01, 0.02]), {"spot": 100, "strike": [90, 100], "maturity": 1}
    alone = [jaxvol.price(HESTON.replace(v0=v0), **terms) for v0 in (0.01, 0.02)]
    np.testing.assert_allclose(jaxvol.price(models, **terms), alone, rtol=1e-10)
    with pytest.raises(jaxvol.InputError, match=r"jax\.vmap"):
        jaxvol.greeks(models, **terms)
