"""Vegas under local vol and leverage, against moving the quotes and fitting again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol
from jaxvol.contracts import Asian, Autocallable, Barrier, European

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("full_speed")]


@pytest.fixture(scope="module")
def chain(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv")


@pytest.fixture(scope="module")
def fit(chain):
    return jaxvol.calibrate(chain, "local-vol")


def by_refitting(fit, contract, is_moved, size=1e-3, **settings):
    up, down = (fit.recalibrate(fit.quotes["iv"] + sign * size * is_moved) for sign in (1, -1))
    up, down = (jaxvol.value(model, contract, curve=fit.curve, **settings).price for model in (up, down))
    return float(up - down) / (2 * size)


def test_a_listed_option_has_black_s_vega_on_its_own_expiry(fit):
    quote = fit.quotes.query("0.4 < maturity < 0.6 and strike >= 5000").iloc[0]
    option = {"strike": quote["strike"], "maturity": quote["maturity"]}
    risk = fit.quote_risk(European(**option))
    black = jaxvol.greeks(jaxvol.BlackScholes(sigma=quote["model_iv"]), curve=fit.curve, **option).vega
    assert risk["vega"].sum() == pytest.approx(float(black), rel=0.01)
    assert (
        risk["vega"][risk["expiry"] == quote["expiry"]].sum()
        > 0.97 * abs(risk.groupby("expiry")["vega"].sum()).sum()
    )


def test_the_buckets_of_an_up_and_out_call_on_a_real_day(market):
    # From bumping each range of maturities and fitting to convergence, by a separate prototype.
    fit = jaxvol.calibrate(jaxvol.read_chain(market / "spx-2019" / "SPX_20190605.csv.gz"), "local-vol")
    risk = fit.quote_risk(Barrier(strike=2825, expiry="2019-12-20 AM", upper=3100))
    buckets = np.bincount(np.searchsorted([0.1, 0.25, 0.5, 0.6], risk["maturity"]), 0.01 * risk["vega"])
    np.testing.assert_allclose(buckets, [0.004, 0.060, 0.864, -6.001, 0], atol=0.06)


@pytest.mark.parametrize(
    "contract",
    [
        Autocallable(fixings=[0.25, 0.5], reference=5000, coupon=0.02, protection=0.85),
        Asian(strike=5000, fixings=[0.25, 0.5], past=[4900]),
    ],
    ids=lambda contract: contract.style,
)
def test_a_simulated_contract_meets_refitting(fit, contract):
    vega = fit.quote_risk(contract)["vega"].sum()
    assert vega == pytest.approx(by_refitting(fit, contract, 1, size=0.01), rel=0.05)


def test_a_payoff_on_paths_has_the_derivative_of_those_very_paths(fit):
    def put(shift):
        model = fit.model.replace(vols=fit.model.vols + shift)
        spot = jaxvol.simulate_paths(model, curve=fit.curve, times=[0, 0.05, 0.1], paths=1500, steps=20).spot
        return jnp.maximum(spot[:, 1] - spot[:, 2], 0).mean()

    assert jax.grad(put)(0.0) == pytest.approx(float(put(1e-6) - put(-1e-6)) / 2e-6, rel=1e-3)


def test_under_leverage_a_barrier_meets_refitting(chain):
    fit, barrier = jaxvol.calibrate(chain, "heston+local-vol"), Barrier(strike=5000, maturity=0.5, upper=5700)
    risk, is_later = fit.quote_risk(barrier), (fit.quotes["maturity"] > 0.4).to_numpy()
    expected = by_refitting(fit, barrier, is_later, resolution=1)
    assert risk["vega"][is_later].sum() == pytest.approx(expected, rel=0.03)


def test_a_surface_is_not_fitted_again_in_traced_code(fit):
    with pytest.raises(jaxvol.InputError, match="quote_risk"):
        jax.jit(fit.recalibrate)(fit.quotes["iv"].to_numpy())
