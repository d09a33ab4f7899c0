"""Fits of "local-vol"."""

import dataclasses

import numpy as np
import pytest

import jaxvol
from jaxvol.models.local_vol import LocalVol
from jaxvol.numerics.black import black_price
from jaxvol.report.page import render

pytestmark = pytest.mark.usefixtures("full_speed")


@pytest.fixture(scope="module")
def sample(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv")


@pytest.fixture(scope="module")
def surface(sample, full_speed):
    return jaxvol.calibrate(sample, "local-vol")


def requoted(chain, vols, half_spread=np.nan):
    quotes = chain.quotes
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    price, bid, ask = (
        quotes["discount"] * black_price(*terms, vols + shift, quotes["type"] == "call")
        for shift in (0.0, -half_spread, half_spread)
    )
    return dataclasses.replace(
        chain, quotes=quotes.assign(iv=vols, price=price, bid=bid, ask=ask), dropped_rows={}
    )


def contracts(chain):
    return {name: chain.quotes[name].to_numpy() for name in ("strike", "maturity")}


@pytest.mark.parametrize("seed", range(4))
def test_a_known_surface_comes_back(sample, seed):
    rng, times = np.random.default_rng(seed), np.unique(sample.quotes["maturity"])
    z = np.linspace(-4.0, 4.0, 16)
    log_vols = rng.uniform(-1.9, -1.1, (8, 1)) + rng.uniform(-0.25, 0.05) * z + rng.uniform(0.0, 0.03) * z**2
    true = LocalVol(times=times, knots=0.2 * np.sqrt(times)[:, None] * z, vols=np.exp(log_vols))
    chain = requoted(sample, np.asarray(jaxvol.model_vol(true, curve=sample.curve, **contracts(sample))))
    fit = jaxvol.calibrate(chain, "local-vol")
    assert fit.status == "converged" and fit.metrics["iv_max_error"] < 3e-4
    x = 0.2 * np.sqrt(times)[:, None] * np.linspace(-1.0, 1.0, 5)
    found = fit.local_vol(strike=sample.curve.forward(times)[:, None] * np.exp(x), maturity=times[:, None])
    np.testing.assert_allclose(found, true.local_vol_at(times[:, None], x), rtol=0.02)


def test_the_fit_reports_its_model_s_own_prices_and_keeps_them(sample, surface, tmp_path):
    assert surface.metrics["inside_spread"] == 1
    (warning,) = surface.warnings
    assert "without its wings" in warning and "91 quotes" in warning and "whole_market=True" in warning
    surface.save(tmp_path / "fit.json")
    loaded = jaxvol.Fit.load(tmp_path / "fit.json")
    prices = loaded.price(**contracts(sample), is_call=(sample.quotes["type"] == "call").to_numpy())
    np.testing.assert_allclose(prices, surface.quotes["model_price"], rtol=1e-8)
    assert jaxvol.calibrate(sample, "local-vol", **loaded.settings).model == surface.model
    assert loaded.update(sample).model == surface.model


def test_the_density_has_mass_1_and_the_forward_as_its_mean(surface):
    strike = np.geomspace(300.0, 15000.0, 1024)
    density = np.asarray(surface.density(strike=strike, maturity=0.6))
    assert density.min() >= 0
    assert np.trapezoid(density, strike) == pytest.approx(1, abs=1e-4)
    assert np.trapezoid(density * strike, strike) == pytest.approx(
        float(surface.curve.forward(0.6)), rel=1e-4
    )


def test_small_chains_alone_and_in_a_batch(sample):
    by_expiry = sample.quotes.groupby("maturity")
    place, size = by_expiry.cumcount(), by_expiry["strike"].transform("size")
    chains = [
        sample.select(by_expiry.ngroup() == 3),
        sample.select((place == 2) | (place == size // 2) | (place == size - 3)),
        sample.select(sample.quotes.index == 100),
    ]
    for chain, fit in zip(chains, jaxvol.calibrate_many(chains, "local-vol"), strict=True):
        assert fit.metrics["inside_spread"] == 1
        assert fit.model == jaxvol.calibrate(chain, "local-vol").model


def test_noise_within_the_spreads_is_not_chased(sample):
    noise = np.random.default_rng(0).uniform(-0.002, 0.002, len(sample))
    fit = jaxvol.calibrate(requoted(sample, 0.2 + noise, half_spread=0.003), "local-vol")
    assert fit.metrics["inside_spread"] == 1
    assert abs(fit.quotes["model_iv"] - 0.2).mean() < abs(noise).mean() / 2
    assert abs(fit.model.vols / 0.2 - 1).mean() < 0.04


def test_a_butterfly_is_named_and_spoils_no_more_than_its_neighbours(sample):
    vols = np.where(sample.quotes.index == 140, 0.23, 0.2)
    chain = requoted(sample, vols, half_spread=0.001)
    fit, quote = jaxvol.calibrate(chain, "local-vol"), sample.quotes.iloc[140]
    assert f"the {quote['strike']:g} {quote['type']} of {quote['expiry']} is too dear" in fit.warnings[0]
    assert set(np.flatnonzero(abs(fit.quotes["iv_error"]) > 0.001)) <= {139, 140, 141}
    assert not jaxvol.calibrate(chain, "local-vol", weights=1.0 * (vols == 0.2)).warnings


def test_a_calendar_arbitrage_is_named(sample):
    expiry = sample.quotes.groupby("maturity").ngroup()
    fit = jaxvol.calibrate(requoted(sample, np.where(expiry == 7, 0.14, 0.2), half_spread=0.001), "local-vol")
    earlier, later = (sample.quotes["expiry"][expiry == i].iloc[0] for i in (6, 7))
    assert f"of {earlier} is too dear beside" in fit.warnings[0] and later in fit.warnings[0]
    assert (abs(fit.quotes["iv_error"][expiry < 7]) < 0.001).all()


def test_the_report_draws_the_surface_in_place_of_its_knots(surface):
    page = render(surface)
    assert all(text in page for text in ("local-vol: local vol", "against bid and ask", "8 by 16 knots"))
    assert "Convergence" not in page
    assert "Local vol" in [axes.get_title("left") for axes in surface.plot().axes]


@pytest.mark.parametrize(
    ("model", "arguments", "reason"),
    [
        ("local-vol", {"fixed": {"mixing": 0.5}}, "no parameters"),
        ("local-vol", {"events": [0.1]}, "takes no events"),
        ("heston+local-vol", {"fixed": {"mixing": -0.1}}, "mixing must be"),
        ("heston+local-vol", {"fixed": {"mixing": "high"}}, "mixing must be"),
        ("heston+local-vol", {"fixed": {"mixng": 0.5}}, "mixing"),
        ("heston+local-vol", {"bounds": {"mixing": (0, 1)}}, "cannot be fitted"),
        ("bates+local-vol", {}, "only to Heston"),
    ],
)
def test_mistaken_arguments(sample, model, arguments, reason):
    with pytest.raises(jaxvol.InputError, match=reason):
        jaxvol.calibrate(sample, model, **arguments)


def test_a_surface_is_not_shared(sample):
    with pytest.raises(jaxvol.InputError, match="cannot be shared"):
        jaxvol.calibrate_many([sample, sample], "local-vol", shared=True)


def test_real_quotes_are_inside_their_spreads(market):
    meta = jaxvol.read_chain(market / "stocks" / "META_2026-07-16.json.gz", american=True)
    assert jaxvol.calibrate(meta, "local-vol").metrics["inside_spread"] >= 0.98
    for path in sorted(market.glob("spx-2019*/*.csv.gz"))[::6]:
        chain = jaxvol.read_chain(path)
        assert jaxvol.calibrate(chain, "local-vol").metrics["inside_spread"] >= 0.99
        is_fitted = chain.quotes.groupby("maturity")["strike"].rank().to_numpy() % 2 == 1
        others = jaxvol.calibrate(chain, "local-vol", weights=1.0 * is_fitted).quotes[~is_fitted]
        assert others["model_price"].between(others["bid"], others["ask"]).mean() >= 0.98
