"""`jaxvol price` with the curve and the date of a fit."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol


@pytest.fixture(scope="module")
def fit(sample):
    return jaxvol.calibrate(jaxvol.read_chain(sample), "heston")


@pytest.fixture
def priced(cli, fit):
    def run(text, *flags, fit=fit):
        fit.save("fit.json")
        Path("book.csv").write_text(text)
        status, out, err = cli("price", "book.csv", "--params", "fit.json", *flags)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)), err

    return run


@pytest.mark.parametrize("time", ["maturity", "expiry"])
def test_contracts_with_no_spot_get_the_fit_s_own_prices(priced, fit, time):
    rows, err = priced(fit.quotes[["strike", time, "type"]].to_csv(index=False))
    np.testing.assert_allclose(rows["price"], fit.quotes["model_price"], atol=1e-5)
    assert "are the fit's" in err and "taken as 0" not in err
    assert (fit.data["date"] in err) == (time == "expiry")


def test_a_quoted_expiry_keeps_its_hours_and_a_past_one_gets_a_status(priced, fit):
    first, *others = fit.data["expiries"]
    morning = first | {"expiry": first["expiry"] + " AM", "maturity": first["maturity"] - 6.5 / 24 / 365}
    early = dataclasses.replace(fit, data=fit.data | {"expiries": [morning, *others]})
    expiries = [first["expiry"], "2025-11-11"]
    rows, _ = priced("strike,expiry\n" + "".join(f"5000,{e}\n" for e in [*expiries, "2020-01-17"]), fit=early)
    np.testing.assert_allclose(rows["price"][:2], early.price(strike=5000, expiry=expiries), atol=1e-7)
    assert "expired" in rows["status"][2]


def test_a_spot_keeps_rates_of_0_until_the_curve_is_asked_for(priced, fit):
    book = "spot,strike,maturity\n5100,5000,0.6\n"
    rows, err = priced(book)
    assert rows["price"][0] == pytest.approx(jaxvol.price(fit.model, spot=5100, strike=5000, maturity=0.6))
    assert "taken as 0" in err and "--use-curve" in err
    rows, err = priced("spot,strike,maturity,rate\n5100,5000,0.6,0.2\n,5000,1,0\n", "--use-curve", "--greeks")
    expected = fit.greeks(strike=5000, maturity=0.6, spot=5100)
    for name in ("price", "delta", "theta", "rho"):
        assert rows[name][0] == pytest.approx(float(getattr(expected, name)))
    assert "in place of the columns 'rate'" in err and "spot" in rows["status"][1]


def test_a_rate_without_a_spot_discounts_the_fit_s_forward(priced, fit):
    rows, _ = priced("strike,maturity\n5000,0.6\n", "--rate", "0.1")
    undiscounted = fit.price(strike=5000, maturity=0.6) / fit.curve.discount(0.6)
    assert rows["price"][0] == pytest.approx(undiscounted * np.exp(-0.06))


def test_a_later_date_rolls_the_fit(priced, fit):
    rows, err = priced("strike,expiry\n5000,2025-12-19\n", "--date", "2025-11-19")
    assert rows["price"][0] == pytest.approx(fit.roll("2025-11-19").price(strike=5000, maturity=30 / 365))
    assert "is rolled" in err


def test_refusals(refusal, fit, root):
    fit.save("fit.json")
    Path("book.csv").write_text("spot,strike,expiry\n5000,5000,2025-12-19\n")
    command, bare = ("price", "book.csv", "--params"), root / "data" / "heston.json"
    assert "--use-curve takes the fit's own date" in refusal(*command, "fit.json")
    assert "Leave it out" in refusal(*command, "fit.json", "--use-curve", "--rate", "0")
    assert "bare model" in refusal(*command, bare, "--use-curve")
