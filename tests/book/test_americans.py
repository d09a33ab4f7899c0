import csv

import numpy as np
import pytest

import jaxvol
from jaxvol.book.run import price_file
from jaxvol.fit.market import Market

BLACK = jaxvol.BlackScholes(sigma=0.4)


def test_american_rows_are_priced_among_european_ones(priced):
    rows = priced(
        "spot,strike,maturity,rate,type,style,price\n36,40,1,0.06,put,American,7\n36,40,1,0.06,put,European,7\n"
        "44,40,2,0.06,put,A,5\n44,40,1,0.06,put,amer,4\n44,-1,1,0.06,put,A,4\n44,40,365,0.06,put,A,4\n",
        BLACK,
        greeks=True,
        maturity_unit="years",
    )
    # QuantLib's QdFpAmericanEngine, and Black's formula.
    np.testing.assert_allclose(rows.numbers("model_price")[:4], [7.1090, 6.7114, 5.6467, 3.9528], atol=1e-4)
    assert [row["status"] == "ok" for row in rows] == [True] * 4 + [False] * 2
    assert rows.numbers("delta")[0] < rows.numbers("delta")[1] < 0 < rows.numbers("gamma")[0]
    assert [bool(rows[0][name]) for name in ("model_iv", "vega", "market_iv")] == [True, False, False]
    assert all(rows[1][name] for name in ("model_iv", "vega", "market_iv"))


def test_a_fit_s_cash_dividends_stay_cash_at_another_spot(tmp_path):
    summary = {
        "spot": 100.0,
        "expiries": [{"expiry": "1y", "maturity": 1.0, "forward": 95.0, "discount": 1.0}],
        "dividends": [{"date": None, "maturity": 0.99, "amount": 5.0}],
    }

    def run(text, is_chosen):
        (tmp_path / "in.csv").write_text(text)
        fitted = Market.of({"format": 1, "model": BLACK.to_dict(), "data": summary})
        price_file(tmp_path / "in.csv", BLACK, tmp_path / "out.csv", fitted=fitted, uses_curve=is_chosen)
        return list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))

    european, american = run("spot,strike,maturity,style\n110,100,1,E\n110,100,1,A\n", True)
    assert float(european["price"]) == pytest.approx(
        float(jaxvol.price(BLACK, spot=105, strike=100, maturity=1))
    )
    just_before = float(jaxvol.price(BLACK, spot=105, strike=95, maturity=0.99))
    assert just_before < float(american["price"]) < just_before + 0.02
    # A rate of the row's own only discounts, so the dividend is still there to be caught. A yield would replace it.
    own_rate, on_curve = (
        run(text, False)[0]
        for text in ("strike,maturity,rate,style\n100,1,0,A\n", "strike,maturity,style\n100,1,A\n")
    )
    assert float(own_rate["price"]) == pytest.approx(float(on_curve["price"]))
    assert "cash dividends" in run("strike,maturity,q,style\n100,1,0.03,A\n", False)[0]["status"]
