"""Every contract in every entry point, and rows that must not be priced as something else."""

import asyncio
import io
import json

import httpx
import numpy as np
import pandas as pd
import pytest
from fastapi import FastAPI
from fastapi.responses import PlainTextResponse

import jaxvol
from jaxvol import InputError
from jaxvol.cli import invoke
from jaxvol.contracts import (
    American,
    Asian,
    Autocallable,
    Barrier,
    Cliquet,
    Digital,
    European,
    ForwardStart,
    Touch,
    VarianceSwap,
)
from jaxvol.service.lanes import Lanes
from jaxvol.service.pricing import router

EXPIRY, DATES = "2025-12-19", ["2025-05-02", "2025-09-19", "2025-12-19"]
CONTRACTS = [
    European(strike=5000, expiry=EXPIRY, is_call=False),
    American(strike=5100, expiry=EXPIRY, is_call=False),
    Digital(strike=5100, expiry=EXPIRY, pays="asset"),
    Barrier(strike=5000, expiry=EXPIRY, upper=5700, rebate=10, monitoring=DATES),
    Touch(expiry=EXPIRY, lower=4500, pays="at-expiry", monitoring=DATES),
    ForwardStart(moneyness=1.02, start=DATES[1], expiry=EXPIRY),
    Asian(strike=5000, fixings=DATES, past=[4900]),
    Cliquet(fixings=DATES, floor=-0.02, cap=0.05, past=[4900]),
    Autocallable(fixings=DATES, reference=5050, coupon=0.02, protection=0.8, past=[4900]),
    VarianceSwap(strike=0.15, fixings=DATES, per_year=4, past=[4900]),
]


def as_row(contract):
    terms = {
        name: x if isinstance(x, str) else x.tolist() for name, x in vars(contract).items() if x is not None
    }
    if "maturity" in terms:
        terms["expiry"] = terms.pop("maturity")
    if "is_call" in terms:
        terms["type"] = "call" if terms.pop("is_call") else "put"
    return {"style": contract.style, **terms, "quantity": -2, "multiplier": 100, "underlying": "SYNTHETIC"}


def as_csv(contracts):
    spaced = [
        {k: " ".join(map(str, x)) if isinstance(x, list) else x for k, x in as_row(c).items()}
        for c in contracts
    ]
    return pd.DataFrame(spaced).to_csv(index=False)


@pytest.fixture(scope="module")
def fit(root):
    return jaxvol.calibrate(jaxvol.read_chain(root / "data" / "sample_chain.csv"), "black-scholes")


@pytest.fixture
def command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.json")

    def run(name, text, *flags):
        (tmp_path / "book.csv").write_text(text)
        files = ["book.csv", "--params", "fit.json"] if name == "price" else ["fit.json", "book.csv"]
        status = invoke([name, *files, *flags])
        out, err = capsys.readouterr()
        return status, pd.read_csv(io.StringIO(out)) if name == "price" and not status else out, err

    return run


def post(body):
    app = FastAPI(exception_handlers={InputError: lambda _, error: PlainTextResponse(str(error), 422)})
    app.include_router(router)
    app.state.lanes = Lanes()
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")
    return asyncio.run(client.post("/v1/price", json=body))


def table_of(fit, text, **settings):
    return fit.value(jaxvol.read_book(io.StringIO(text)), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("date", [None, "2025-07-07"])
def test_every_entry_point_prices_every_contract_alike(fit, command, date, full_speed_once):
    market = fit.roll(date) if date else fit
    expected = [market.value(contract) for contract in CONTRACTS]
    prices, deltas = (np.array([getattr(each, name) for each in expected]) for name in ("price", "delta"))
    table = table_of(market, as_csv(CONTRACTS))
    assert (table.status == "ok").all() and table[["gamma", "theta", "error"]].notna().all(axis=None)
    np.testing.assert_allclose(
        [table.price, table.delta, table.value], [prices, deltas, -200 * prices], rtol=1e-9
    )
    _, printed, _ = command("price", as_csv(CONTRACTS), *["--date", date] * bool(date))
    np.testing.assert_allclose([printed.price, printed.value], [prices, -200 * prices], rtol=1e-9)
    answer = post({"model": fit.to_dict(), "contracts": list(map(as_row, CONTRACTS)), "date": date}).json()
    np.testing.assert_allclose([answer["prices"], answer["values"]], [prices, -200 * prices], rtol=1e-9)


@pytest.mark.slow
def test_a_book_s_theta_and_gamma_meet_rolling_and_shifting(fit, full_speed_once):
    table = table_of(fit, as_csv(CONTRACTS))
    later = np.array([fit.roll("2025-06-06").value(contract).price for contract in CONTRACTS])
    down, up = (np.array([fit.shift(spot=x).value(each).delta for each in CONTRACTS]) for x in (-0.01, 0.01))
    # Rolled by whole days, a simulation takes other steps, so its noise does not cancel.
    noise = np.where(
        table["style"].isin(["asian", "cliquet", "autocallable", "variance-swap"]), 4 * table.error, 0
    )
    assert (abs(later - table.price - 2 * table.theta / 365) <= 0.02 * abs(later - table.price) + noise).all()
    np.testing.assert_allclose(table.gamma, (up - down) / 100, rtol=0.15, atol=2e-8)


@pytest.mark.slow
def test_the_risk_of_a_mixed_book_meets_shifting_the_vols(fit, command, full_speed_once):
    mixed = [CONTRACTS[i] for i in (0, 3, 8)]
    status, out, err = command("risk", as_csv(mixed), "--json", "--report", "risk.html")
    assert status == 0, err
    result = json.loads(out)
    down, up = (
        sum(-200 * float(fit.shift(vol=x).value(each).price) for each in mixed) for x in (-0.005, 0.005)
    )
    assert result["vega_per_vol_point"] == pytest.approx(up - down, rel=0.01)
    assert result["value"] == pytest.approx(sum(row["value"] for row in result["positions"]))
    assert [row["style"] for row in result["positions"]] == ["european", "barrier", "autocallable"]


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("barrier,kind", "5200,up-and-out", "'barrier' is a term of some other product"),
        ("Knock-out level", "5200", "some other product"),
        ("upper", "5200", "the style european takes no upper"),
        ("style,fixings", "American,0.1 0.2", "the style american takes no fixings"),
        ("product,payoff", "digital,cash-or-nothing", "'product' is 'digital'"),
        ("what", "One-Touch", "not this row's style"),
        ("underlying", "OTHER", "its underlying is 'OTHER'"),
        ("style,lower,upper", "barrier,5200,4800", "crossed"),
        ("style,upper", "barrier,110%", "must be a number"),
        ("style,upper,knock", "barrier,5200,sideways", "Unknown value of knock"),
        ("style,upper,monitoring", "barrier,5200,0.3 0.2", "increasing order"),
        ("style,upper,monitoring", "barrier,5200,01/08/2025", "must be years, or dates"),
        ("style,upper", "touch,5200", "the style touch takes no strike"),
        ("style", "barrier", "needs lower, upper or both"),
        ("date", "2025-06-03", "before"),
    ],
)
def test_a_row_is_never_priced_as_something_else(command, header, cells, words):
    blank = "," * cells.count(",")
    text = f"strike,maturity,type,quantity,{header}\n5000,0.5,call,1,{blank}\n5000,0.5,call,1,{cells}\n"
    _, table, _ = command("price", text)
    assert table.status[0] == "ok" and np.isnan(table.price[1]) and words in table.status[1]
    status, _, err = command("risk", text)
    assert status == 2 and "line 3, cannot be priced" in " ".join(err.split())


def test_labels_are_not_products_and_unused_columns_are_named(command):
    text = "id,desk,strike,maturity,moneyness,reference,rebate\nbarrier hedge,Asian,5000,0.5,1.0,A-17,0\n"
    _, table, err = command("price", text)
    assert table.status[0] == "ok" and "'id', 'desk', 'moneyness', 'reference'" in " ".join(err.split())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"fixings": DATES}, "1 of the fixings are before the pricing date, 2025-06-04, and past has 0"),
        ({"fixings": DATES, "past": [1, 2]}, "past has 2"),
        ({"fixings": DATES[:1], "past": [1]}, "The last of the fixings"),
    ],
)
def test_past_fixings_need_their_prices(fit, terms, words):
    with pytest.raises(InputError, match=words):
        fit.value(Asian(strike=5000, **terms))


def test_a_book_needs_no_column_that_its_styles_lack_and_may_mix_years_and_dates(fit):
    touch = table_of(
        fit, "Style;Expiry;Maturity;Lower;Pays\nTouch;19.12.2025;;4500,5;At expiry\ntouch;;0,5;4500,5;\n"
    )
    contracts = Touch(expiry=EXPIRY, lower=4500.5, pays="at-expiry"), Touch(maturity=0.5, lower=4500.5)
    np.testing.assert_allclose(touch.price, [fit.value(each).price for each in contracts])
    frame = pd.DataFrame({"style": ["Variance swap"], "strike": [0.0], "fixings": [[0, 0.5]], "price": [1.0]})
    swap = fit.value(jaxvol.read_book(frame), paths=1000, steps=1)
    assert swap.price[0] == fit.value(VarianceSwap(strike=0, fixings=[0, 0.5]), paths=1000, steps=1).price
    assert swap.file_price[0] == 1


def test_a_no_break_space_stays_in_its_number_and_a_bad_quantity_is_named(fit, command):
    _, placed, _ = jaxvol.read_book(
        io.StringIO("style;strike;fixings;past\nasian;5000;0,5;4\u00a0900,5 4\u00a0950\n")
    ).on(fit)
    assert placed.book.terms.columns["past"][0] == (4900.5, 4950)
    _, table, _ = command("price", "strike,maturity,quantity\n5000,0.5,many\n")
    assert table.price[0] > 0 and np.isnan(table.value[0]) and "quantity is 'many'" in table.status[0]


def test_an_earlier_date_is_refused_and_a_later_one_meets_the_events(fit, command):
    status, _, err = command("price", "strike,maturity\n5000,0.5\n", "--date", "2025-06-03")
    assert status == 2 and "before" in err
    model = jaxvol.WithEvents(model=jaxvol.BlackScholes(sigma=0.2), times=[13.5 / 365], move=0.08)
    row = {"spot": 100, "strike": 100, "expiry": "2025-06-19"}
    body = {"model": fit.to_dict() | {"model": model.to_dict()}, "contracts": [row], "date": "2025-06-16"}
    eve = jaxvol.price(model.replace(times=[1.5 / 365]), spot=100, strike=100, maturity=3 / 365)
    assert post(body).json()["prices"] == pytest.approx([float(eve)])
    assert post(body | {"date": "2025-06-03"}).status_code == 422


@pytest.mark.slow
def test_every_output_names_its_sticky_rule_and_they_agree(root, command):
    fit = jaxvol.calibrate(jaxvol.read_chain(root / "data" / "sample_chain.csv"), "heston")
    fit.save("fit.json")
    expected = fit.greeks(strike=5200, maturity=0.5, sticky="strike")
    text, row = "strike,maturity\n5200,0.5\n", {"strike": 5200, "maturity": 0.5}
    result, table = fit.value(European(**row), sticky="strike"), table_of(fit, text, sticky="strike")
    _, printed, _ = command("price", text, "--greeks", "--sticky", "strike")
    answer = post(
        {"model": fit.to_dict(quotes=True), "contracts": [row], "greeks": True, "sticky": "strike"}
    ).json()
    assert {result.sticky, table.sticky[0], printed.sticky[0], answer["sticky"]} == {"strike"}
    deltas = result.delta, table.delta[0], printed.delta[0], answer["greeks"]["delta"][0]
    np.testing.assert_allclose(deltas, float(expected.delta), rtol=1e-4)
    assert abs(expected.delta - fit.greeks(strike=5200, maturity=0.5).delta) > 0.01
    assert "sticky-moneyness" in command("price", text, "--greeks")[2]


def test_the_service_gives_a_foreign_term_s_row_a_reason_and_refuses_a_long_simulation():
    heston = jaxvol.Heston(v0=0.04, kappa=40, theta=0.04, sigma=0.5, rho=-0.7)
    put = {"spot": 100, "strike": 100, "maturity": 2, "type": "put"}
    answer = post(
        {"model": {"model": "black-scholes", "sigma": 0.2}, "contracts": [put, put | {"upper": 120}]}
    ).json()
    assert (
        answer["prices"][0] > 0 and answer["prices"][1] is None and "takes no upper" in answer["reasons"][1]
    )
    model = jaxvol.Clocked(model=jaxvol.DoubleHeston.from_inner(heston), times=[0.1, 2], speeds=[1, 100])
    refused = post({"model": model.to_dict(), "contracts": [put | {"style": "american"}]})
    assert refused.status_code == 422 and "over the limit of work" in refused.text


@pytest.mark.parametrize(
    ("name", "sticky", "vol"),
    [
        ("local-vol-dividends", "local-vol", 0.0),
        pytest.param("heston", "strike", 0.02, marks=pytest.mark.slow),
    ],
)
def test_a_file_and_a_request_shift_the_fit_as_python_does(root, command, name, sticky, vol):
    (fit := jaxvol.Fit.load(root / f"tests/released/09bf249/fits/{name}.json")).save("fit.json")
    row, date = {"strike": round(float(fit.curve.spot)), "maturity": 0.5}, str(np.datetime64(fit.date) + 5)
    expected = float(fit.shift(spot=-0.05, vol=vol, sticky=sticky).roll(date).price(**row))
    assert abs(expected / fit.shift(spot=-0.05).roll(date).price(**row) - 1) > 0.01
    flags = "--shift-spot", "-0.05", "--shift-vol", str(vol), "--sticky", sticky, "--date", date
    _, printed, notes = command("price", pd.DataFrame([row]).to_csv(index=False), *flags)
    body = {"model": fit.to_dict(quotes=True), "shift": {"spot": -0.05, "vol": vol}, "sticky": sticky}
    answer = post(body | {"date": date, "contracts": [row, own := row | {"spot": row["strike"]}]}).json()
    assert [printed.price[0], answer["prices"][0]] == pytest.approx([expected] * 2, rel=1e-8)
    assert printed.sticky[0] == answer["sticky"] == sticky
    assert "-5.00%" in notes and "-5.00%" in answer["notes"][0]

    printed = command("price", pd.DataFrame([own]).to_csv(index=False), *flags)[1]
    assert np.isnan(printed.price[0]) and answer["prices"][1] is None
    assert "its own spot" in printed.status[0] and "its own spot" in answer["reasons"][1]
    assert "whole fit" in post(body | {"model": fit.model.to_dict(), "contracts": [own]}).text
