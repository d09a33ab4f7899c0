"""Fits of "heston+local-vol", and prices under them, against simulation, Heston's formula and QuantLib."""

import numpy as np
import pytest

import jaxvol
from jaxvol.models.local_vol import LocalVol
from jaxvol.report.local_vol import tables_of

pytestmark = pytest.mark.usefixtures("full_speed")


@pytest.fixture(scope="module")
def sample(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv")


@pytest.fixture(scope="module")
def leveraged(sample, full_speed):
    return jaxvol.calibrate(sample, "heston+local-vol", fixed={"mixing": 0.7})


def test_the_quotes_are_repriced_by_the_model_that_is_saved(sample, leveraged, tmp_path):
    assert leveraged.metrics["inside_spread"] >= 0.99
    assert len(leveraged.warnings) == 1 and "without its wings" in leveraged.warnings[0]
    assert leveraged.model.mixed.sigma == pytest.approx(0.7 * jaxvol.calibrate(sample).model.sigma)
    leveraged.save(tmp_path / "fit.json")
    loaded, quotes = jaxvol.Fit.load(tmp_path / "fit.json"), leveraged.quotes
    assert loaded.model == leveraged.model and loaded.settings["fixed"] == {"mixing": 0.7}
    vols = loaded.implied_vol(strike=quotes["strike"].to_numpy(), maturity=quotes["maturity"].to_numpy())
    np.testing.assert_allclose(vols, quotes["model_iv"], atol=1e-9)
    assert jaxvol.compare_fits([loaded])["mixing"].iloc[0] == 0.7
    assert 0.8 < np.median(tables_of(loaded.model).leverage) < 1.25


def test_a_leverage_of_1_gives_heston_s_prices(sample, leveraged):
    """The surface alone would give a flat 20%, so this shows that prices come from the dynamics."""
    model, quotes = leveraged.model, sample.quotes
    flat = LocalVol(times=model.surface.times, knots=model.surface.knots, vols=np.full((8, 16), 0.2))
    plain = model.replace(surface=flat, variances=np.full_like(model.variances, 0.04))
    terms = {
        "curve": sample.curve,
        "strike": quotes["strike"].to_numpy(),
        "maturity": quotes["maturity"].to_numpy(),
    }
    error = jaxvol.model_vol(plain, **terms) - jaxvol.model_vol(model.mixed, **terms)
    assert abs(error).max() < 5e-4 and np.sqrt(np.mean(error**2)) < 1e-4


def test_paths_reprice_the_quotes(leveraged):
    quotes = leveraged.quotes[leveraged.quotes["expiry"] == "2025-08-15"].iloc[::4][:8]
    terms = {
        "curve": leveraged.curve,
        "strike": quotes["strike"].to_numpy(),
        "is_call": (quotes["type"] == "call").to_numpy(),
    }
    result = jaxvol.simulate_price(
        leveraged.model, **terms, maturity=quotes["maturity"].iloc[0], paths=200_000, seed=7
    )
    assert (abs(result.price - quotes["model_price"].to_numpy()) < 4 * result.standard_error).all()


@pytest.mark.slow
def test_a_mixing_of_0_is_local_vol(sample):
    model = jaxvol.calibrate(sample, "heston+local-vol", fixed={"mixing": 0}).model
    time, x = np.linspace(0.01, 1.5, 20)[:, None], np.linspace(-0.5, 0.3, 9)
    variance = model.theta + (model.v0 - model.theta) * np.exp(-model.kappa * time)
    expected = model.surface.local_vol_at(time, x)
    np.testing.assert_allclose(model.leverage_at(time, x) * np.sqrt(variance), expected, rtol=1e-3)


def test_a_leverage_that_cannot_reprice_the_surface_says_where(sample):
    fit = jaxvol.calibrate(sample, "heston+local-vol", fixed={"mixing": 8})
    assert fit.metrics["inside_spread"] < 0.9
    assert all(
        text in fit.warnings[0] for text in ("does not reprice", "2025-06-20", "vol points", "lower mixing")
    )


def test_europeans_end_where_the_leverage_does(leveraged):
    result = jaxvol.price_with_error(
        leveraged.model, curve=leveraged.curve, strike=5000, maturity=[3.0, 10.0]
    )
    assert np.isfinite(result.price[0]) and np.isnan(result.price[1]) and "model.surface" in result.reason[1]


def test_a_simulation_beyond_the_leverage_warns(leveraged):
    with pytest.warns(UserWarning, match="leverage was calibrated up to .* goes on to 10"):
        jaxvol.simulate_paths(leveraged.model, curve=leveraged.curve, times=[10.0], paths=1024)


@pytest.mark.slow
def test_a_barrier_against_quantlib_given_the_same_leverage(leveraged):
    pytest.importorskip("QuantLib")
    from experiments.benchmarks import peer_local_vol as peer

    model, rate = leveraged.model, 0.03
    table = peer.table(
        lambda time, x: model.leverage_at(time, x - rate * time), model.times, model.surface.times, 4.0
    )
    expected = peer.up_and_out_call(
        peer.heston_model(model.mixed, rate), table, 365, 1.0, 1.2, (200, 200, 60)
    )
    ours = jaxvol.barrier_price(model, spot=1.0, rate=rate, strike=1.0, barrier=1.2, maturity=1.0)
    assert float(ours.price) == pytest.approx(expected, rel=5e-3)
