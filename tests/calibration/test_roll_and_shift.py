"""A fit on a later date, and after its spot or its vols have moved."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxvol
from jaxvol.fit.market import Market

pytestmark = pytest.mark.usefixtures("full_speed")
FITS = Path(__file__).parents[1] / "released" / "09bf249" / "fits"
HESTON = jaxvol.Fit.load(FITS / "heston.json")
EVENTS = jaxvol.Fit.load(FITS / "heston-events.json")


@pytest.fixture(scope="module")
def sample(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv", whole_market=True)


@pytest.fixture(scope="module")
def surface(sample, full_speed):
    return jaxvol.calibrate(sample, "local-vol")


def listed(fit):
    """The quotes within a standard deviation of the money."""
    quotes = fit.quotes
    distance = np.log(quotes["strike"] / quotes["forward"]) / quotes["iv"] / np.sqrt(quotes["maturity"])
    return quotes[abs(distance) < 1]


def terms_of(quotes):
    return {name: quotes[name].to_numpy() for name in ("strike", "maturity")}


def test_earnings_come_nearer():
    event = datetime.date.fromisoformat(EVENTS.settings["events"][0])
    eve, day, after = (EVENTS.roll(event + datetime.timedelta(days)) for days in (-1, 0, 1))
    assert eve.date == event - datetime.timedelta(1) and eve.curve.spot == EVENTS.curve.spot
    assert 365 * eve.model.times[0] == pytest.approx(1, abs=0.01)
    assert 0 < 365 * day.model.times[0] < 0.01  # after that day's close
    assert len(getattr(after.model, "times", ())) == len(EVENTS.model.times) - 1
    assert eve.years(event + datetime.timedelta(2)) == pytest.approx(3 / 365)
    assert 365 * EVENTS.roll(f"{event} 10:00").model.times[0] == pytest.approx(0.25, abs=0.01)


def test_a_rolled_market_counts_dates_from_its_own():
    expiry, maturity = HESTON.quotes[["expiry", "maturity"]].iloc[0]
    later = HESTON.roll("2025-06-10")
    assert later.years(expiry) == pytest.approx(maturity - 6 / 365)
    assert later.years("2025-06-09", allow_past=True) == pytest.approx(-1 / 365)
    assert later.years(["2025-06-13"] * 2, [False, True]) == pytest.approx([3 / 365, (3 - 6.5 / 24) / 365])
    assert float(HESTON.roll(expiry).price(strike=4900, expiry=expiry)) == pytest.approx(100)
    assert HESTON.roll(HESTON.date) is HESTON and HESTON.roll(6 / 365).date == later.date
    with pytest.raises(jaxvol.InputError, match="before the fit's date, 2025-06-10"):
        later.price(strike=5000, expiry="2025-06-09")


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda: HESTON.roll("2025-06-03"), "cannot be rolled back"),
        (lambda: HESTON.roll("2025-07-01").roll("2025-06-30"), "cannot be rolled back"),
        (lambda: HESTON.roll(-0.1), "later date"),
        (lambda: HESTON.roll(20250701), "later date"),
        (lambda: HESTON.roll("07/01/2025"), "2025-12-19"),
        (lambda: HESTON.roll(pd.NaT), "Cannot roll"),
        (lambda: HESTON.shift(spot=4750), "share of the spot"),
        (lambda: HESTON.shift(spot=-1), "share of the spot"),
        (lambda: HESTON.shift(vol=2), "vol points"),
        (lambda: HESTON.shift(vol=-0.5), "below 0"),
        (lambda: HESTON.shift(spot=0.01, sticky="delta"), "moneyness, local-vol, strike"),
        (lambda: Market.of(HESTON.to_dict()).shift(vol=0.01), "no quotes"),
        (lambda: HESTON.greeks(strike=5000, maturity=1, spot=[1, 2], sticky="strike"), "one plain number"),
    ],
)
def test_mistakes(move, words):
    with pytest.raises(jaxvol.InputError, match=words):
        move()


def test_without_a_surface_the_default_rule_is_that_of_local_vol():
    terms = {"strike": 5000, "maturity": 0.5}
    moved = HESTON.shift(spot=-0.05, sticky="local-vol")
    assert moved.price(**terms) == HESTON.price(**terms, spot=0.95 * HESTON.curve.spot)
    usual, held = HESTON.greeks(**terms), HESTON.greeks(**terms, sticky="local-vol")
    assert (usual.sticky, held.sticky, usual.delta) == ("moneyness", "local-vol", held.delta)


@pytest.mark.slow
def test_a_model_with_parameters_is_fitted_again():
    quotes = listed(HESTON)
    terms, before = terms_of(quotes), quotes["model_iv"].to_numpy()
    rises = HESTON.shift(vol=0.02).implied_vol(**terms) - before  # five parameters cannot follow exactly
    assert abs(rises - 0.02).max() < 0.002 and abs(rises.mean() - 0.02) < 3e-4
    by_strike, by_moneyness = (
        abs(HESTON.shift(spot=-0.02, sticky=rule).implied_vol(**terms) - before).mean()
        for rule in ("strike", "moneyness")
    )
    assert by_strike < by_moneyness / 5
    # Either order gives one market.
    one, other = HESTON.roll("2025-06-10").shift(vol=0.02), HESTON.shift(vol=0.02).roll("2025-06-10")
    assert one.model == other.model and one.date == other.date


@pytest.mark.slow
def test_under_sticky_strike_a_listed_option_has_blacks_delta_and_gamma(surface):
    quotes = listed(surface)
    terms, vols = terms_of(quotes), quotes["model_iv"].to_numpy()
    greeks = surface.greeks(**terms, sticky="strike")
    deviation = vols * np.sqrt(terms["maturity"])
    d1 = np.log(quotes["forward"] / quotes["strike"]) / deviation + deviation / 2
    scale = (quotes["forward"] * quotes["discount"] / quotes["spot"]).to_numpy()
    np.testing.assert_allclose(greeks.delta, scale * norm.cdf(d1), atol=0.004)
    np.testing.assert_allclose(greeks.gamma, scale * norm.pdf(d1) / (quotes["spot"] * deviation), rtol=0.1)
    assert greeks.sticky == "strike"
    moved = surface.shift(spot=-0.05, vol=0.02, sticky="strike")
    np.testing.assert_allclose(moved.implied_vol(**terms), vols + 0.02, atol=1e-3)


@pytest.mark.slow
def test_bumps_of_any_size_give_one_vega(surface):
    terms = {"strike": [4500, 5000, 5300], "maturity": 0.3}
    vegas = [
        (surface.shift(vol=bump).price(**terms) - surface.price(**terms)) / bump
        for bump in (1e-3, 1e-4, 1e-5)
    ]
    np.testing.assert_allclose(vegas, [vegas[1]] * 3, rtol=5e-3)


@pytest.mark.slow
def test_under_sticky_local_vol_the_vol_stays_at_each_price(surface):
    terms = {"strike": np.linspace(4000, 5600, 9), "maturity": 0.3}
    for fit in (surface, jaxvol.Fit.load(FITS / "local-vol-dividends.json").roll(0.01)):
        at = terms | {
            "strike": terms["strike"] * fit.curve.spot / 5000,
            "maturity": float(fit.model.times[2]),
        }
        moved = fit.shift(spot=-0.05, sticky="local-vol")
        np.testing.assert_allclose(moved.local_vol(**at), fit.local_vol(**at), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("mixing", "delta"), [(0.0, -0.439068), (0.7, -0.371156)])
def test_quantlibs_deltas_under_a_fixed_leverage(mixing, delta):
    """From QuantLib's test-suite/hestonslvmodel.cpp: a one-year put, on Heston's own surface."""
    heston = jaxvol.Heston(v0=0.19, kappa=2, theta=0.09, sigma=0.4, rho=-0.75)
    market = {"spot": 100.0, "rate": 0.05, "dividend_yield": 0.02}
    maturity = np.repeat([0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0], 25)
    strike = 100 * np.exp(np.tile(np.linspace(-3.5, 2.5, 25), 9) * 0.38 * np.sqrt(maturity))
    iv = np.asarray(jaxvol.model_vol(heston, **market, strike=strike, maturity=maturity))
    chain = jaxvol.read_chain(pd.DataFrame(market | {"strike": strike, "maturity": maturity, "iv": iv}))
    fit = jaxvol.calibrate(chain, "heston+local-vol", fixed={"mixing": mixing})
    found = fit.greeks(strike=100.0, maturity=1.0, is_call=False, sticky="local-vol")
    assert float(found.delta) == pytest.approx(delta, abs=0.003)
