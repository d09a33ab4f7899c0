"""Chains with cash dividends, and their fits."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxvol

pytestmark = pytest.mark.usefixtures("full_speed")
TODAY = np.datetime64("2025-03-03")
PAID = {str(TODAY + 26 + 91 * i): 1.1 for i in range(12)}
HESTON = jaxvol.Heston(v0=0.07, kappa=1.5, theta=0.09, sigma=0.5, rho=-0.6)


def quotes_of(cash_until=2.0):
    days = np.repeat([30, 91, 182, 365, 730, 1000], 15)
    paid = [((26 + 91 * i) / 365, 1.1) for i in range(12)]
    curve = jaxvol.Curve(spot=66.0, maturities=[3.0], rates=0.04, dividends=paid, cash_until=cash_until)
    forward = curve.forward(days / 365)
    strike = forward * np.exp(np.tile(np.linspace(-2, 1.5, 15), 6) * 0.25 * np.sqrt(days / 365))
    iv = np.asarray(jaxvol.model_vol(HESTON, curve=curve, strike=strike, maturity=days / 365))
    columns = {"expiry": TODAY + days, "forward": forward, "strike": strike, "iv": iv}
    return pd.DataFrame({"date": TODAY, "spot": 66.0, "rate": 0.04, **columns})


@pytest.fixture(scope="module")
def chain():
    return jaxvol.read_chain(quotes_of(), dividends=PAID)


def contracts(quotes):
    return {name: quotes[name].to_numpy() for name in ("strike", "maturity")}


def test_a_chain_gets_two_years_and_keeps_blacks_vols(chain, tmp_path):
    assert chain.cash_until == chain.curve.cash_until == 2
    np.testing.assert_array_equal(chain.quotes["iv"], quotes_of()["iv"])
    jaxvol.read_chain(quotes_of(), dividends=PAID, cash_until=0.5).to_csv(tmp_path / "tidy.csv")
    assert jaxvol.read_chain(tmp_path / "tidy.csv").curve.cash_until == 0.5
    assert "has no effect" in jaxvol.read_chain(quotes_of(), cash_until=1).notes[-1]


def test_a_put_that_the_cash_covers_is_dropped():
    quotes = quotes_of()
    quotes.loc[30, ["strike", "iv"]] = 5.0, 1.2
    chain = jaxvol.read_chain(quotes, dividends=PAID, keep_outliers=True)
    assert chain.dropped_rows["covered by the cash dividends"] == (30,)


@pytest.mark.parametrize("cash_until", [0.0, 2.0])
def test_known_parameters_come_back(cash_until):
    fit = jaxvol.calibrate(jaxvol.read_chain(quotes_of(cash_until), dividends=PAID, cash_until=cash_until))
    for name in HESTON.parameters():
        assert getattr(fit.model, name) == pytest.approx(getattr(HESTON, name), rel=1e-4)


@pytest.mark.parametrize("model", ["heston", pytest.param("local-vol", marks=pytest.mark.slow)])
def test_a_fit_reports_the_market_s_vols_of_its_own_prices(model, tmp_path):
    noisy = quotes_of().eval("iv = iv + 0.004 * sin(strike / 5)")
    chain = jaxvol.read_chain(noisy, dividends=PAID)
    jaxvol.calibrate(chain, model).save(tmp_path / "fit.json")
    fit = jaxvol.Fit.load(tmp_path / "fit.json")
    quotes = fit.quotes
    np.testing.assert_allclose(fit.implied_vol(**contracts(quotes)), quotes["model_iv"], atol=1e-7)
    np.testing.assert_allclose(quotes["model_iv"] - noisy["iv"], quotes["iv_error"], atol=1e-12)
    np.testing.assert_allclose(jaxvol.ChainPricer(chain)(fit.model), quotes["model_price"], atol=1e-5)
    assert fit.metrics["loss"] == pytest.approx(fit.metrics["iv_rmse"] ** 2, rel=0.01)
    assert fit.metrics["iv_rmse"] < (0.004 if model == "heston" else 0.001)


@pytest.mark.slow
def test_quote_risk_is_by_the_market_s_vols(chain):
    fit, terms = jaxvol.calibrate(chain), {"strike": 60.0, "maturity": 0.4}
    vega = fit.quote_risk(lambda model: jaxvol.price(model, curve=fit.curve, **terms))["vega"].sum()
    up, down = (
        jaxvol.calibrate(dataclasses.replace(chain, quotes=chain.quotes.assign(iv=chain.quotes["iv"] + h)))
        for h in (0.002, -0.002)
    )
    assert vega == pytest.approx(float(up.price(**terms) - down.price(**terms)) / 0.004, rel=2e-3)


def test_an_edited_iv_beside_prices_is_said_to_be_ignored(chain):
    assert not jaxvol.read_chain(chain.quotes).warnings
    (warning,) = jaxvol.read_chain(chain.quotes.assign(iv=chain.quotes["iv"] + 0.01)).warnings
    assert "iv is ignored" in warning and "+1.00 points" in warning and "fit.shift" in warning
