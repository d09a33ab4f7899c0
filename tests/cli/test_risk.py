import json

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.contracts import European
from jaxvol.runtime.compiled import Program


@pytest.fixture(scope="module")
def path(root, tmp_path_factory):
    path = tmp_path_factory.mktemp("risk") / "fit.json"
    jaxvol.calibrate(jaxvol.read_chain(root / "data" / "sample_chain.csv"), "heston").save(path)
    return path


def test_a_book_s_risk_meets_bumping_and_refitting(cli, path, root, tmp_path):
    status, out, _ = cli(
        "risk", path, root / "data" / "book.csv", "--out", "v.csv", "--report", "r.html", "--json"
    )
    result, fit, book = json.loads(out), jaxvol.Fit.load(path), pd.read_csv(root / "data" / "book.csv")

    def worth(model, curve=fit.curve):
        terms = {"strike": book.strike, "maturity": book.maturity, "is_call": book.type == "call"}
        return book.quantity @ np.asarray(jaxvol.price(model, curve=curve, **terms))

    assert status == 0 and result["value"] == pytest.approx(worth(fit.model))
    up, down = (worth(fit.model, fit.curve.with_spot(fit.curve.spot + step)) for step in (0.5, -0.5))
    assert result["delta"] == pytest.approx(up - down, rel=1e-4)
    expiry = fit.quotes["expiry"].iloc[len(fit.quotes) // 2]
    bump = 0.001 * (fit.quotes["expiry"] == expiry)
    up, down = (worth(fit.recalibrate(fit.quotes["iv"] + sign * bump)) for sign in (1, -1))
    assert sum(result["buckets"][expiry].values()) == pytest.approx(5 * (up - down), rel=0.01)
    assert 0.01 * pd.read_csv("v.csv").vega.sum() == pytest.approx(result["vega_per_vol_point"])
    assert (tmp_path / "r.html").read_text().count("data:image/svg+xml") == 2

    vegas = [row["size"] * row["market_vega"] for row in result["positions"]]
    assert 0.01 * sum(vegas) == pytest.approx(result["vega_per_vol_point"], rel=0.01)
    assert len(result["ladder"]) == 15
    for cell in result["ladder"]:
        model = fit.recalibrate(fit.quotes["iv"] + cell["vol"]) if cell["vol"] else fit.model
        gain = worth(model, fit.curve.with_spot(fit.curve.spot * (1 + cell["spot"]))) - result["value"]
        assert cell["gain"] == pytest.approx(gain, abs=0.01)


def test_a_contract_s_greeks_are_those_of_its_row_and_of_its_terms(path, root):
    fit = jaxvol.Fit.load(path)
    terms = {"strike": 4500.0, "maturity": 0.25, "is_call": False}
    found, expected = fit.greeks(European(**terms)), fit.greeks(**terms)
    row = fit.greeks(jaxvol.read_book(root / "data" / "book.csv")).iloc[0]
    for name in ("price", "delta", "gamma", "theta"):
        assert [getattr(found, name), row[name]] == pytest.approx(
            [float(getattr(expected, name))] * 2, rel=1e-4
        )
    vega = fit.quote_risk(European(**terms))["vega"].sum()
    assert [found.market_vega, row["market_vega"]] == pytest.approx([vega] * 2, rel=1e-3)


@pytest.mark.slow
def test_more_rows_and_dates_compile_nothing_more(cli_json, path, tmp_path, monkeypatch, full_speed_once):
    def vega(*maturities):
        rows = "".join(f"american,{4800 + 100 * t},{t},put,1\n" for t in maturities)
        (tmp_path / "book.csv").write_text(f"style,strike,maturity,type,quantity\n{rows}")
        result = cli_json("risk", path, "book.csv", "--no-ladder")
        assert not result["ladder"]
        return result["vega_per_vol_point"], sum(row["market_vega"] for row in result["positions"]) / 100

    vega(0.25, 0.5)
    compiled, lower = [], Program._lower
    monkeypatch.setattr(
        Program, "_lower", lambda *given, **options: compiled.append(given[1]) or lower(*given, **options)
    )
    by_derivative, by_shifting = vega(0.1, 0.3, 0.6, 1.0)  # rows are padded to a power of four
    assert not compiled
    assert by_derivative == pytest.approx(by_shifting, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strike,maturity,type\n5000,1,call\n", "column named quantity"),
        ("strike,maturity,type,quantity\n5000,1,call,1\n5000,1,put,\n", "line 3, has no quantity"),
        ("strike,maturity,type,quantity,style\n5000,1,call,1,Asian\n", "cannot be priced"),
    ],
)
def test_no_position_is_left_out(refusal, path, tmp_path, text, message):
    (tmp_path / "book.csv").write_text(text)
    assert message in refusal("risk", path, "book.csv")
