import bz2
import datetime
import gzip
import io
import math
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol import InputError

HEADER = "spot,strike,maturity,rate,dividend_yield,type"
TIDY = f"{HEADER}\n1000.5,1050,0.2,0.03,0.01,call\n1000.5,950,0.2,0.03,0.01,put\n"
FORWARD, DISCOUNT = 1000.5 * math.exp(0.02 * 0.2), math.exp(-0.03 * 0.2)
MARKET = {"spot": 1000.5, "rate": 0.03, "dividend_yield": 0.01}


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("inside.csv", text)
    return buffer.getvalue()


def saved(writer, **columns):
    buffer = io.BytesIO()
    getattr(pd.DataFrame({"strike": [1050, 950], "type": ["call", "put"], **MARKET, **columns}), writer)(
        buffer
    )
    return buffer.getvalue()


def sides(header, call, put=None):
    return f"strike,type,{header}\n1050,call,{call}\n950,put,{put or call}\n"


DATES = {"date": datetime.date(2025, 1, 1), "expiry": datetime.date(2025, 3, 15)}
SAME_CONTRACTS = {
    "tidy": (TIDY, {}),
    "utf-16": (TIDY.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
    "semicolons": ("sep=;\n" + TIDY.replace(",", ";").replace(".", ",").replace("1000,5", "1.000,5"), {}),
    "title and gaps": ("Strike list, March\n\n" + TIDY.replace("\n", "\n,,,,,\n"), {}),
    "grouped": (TIDY.replace("1000.5", ' "$1,000.50"').replace("0.03", "3%").replace("\n ", "\n"), {}),
    "percent rates": (TIDY.replace("0.03,0.01", "3,1"), {}),
    "gzip": (gzip.compress(TIDY.encode()), {}),
    "bz2": (bz2.compress(TIDY.encode()), {}),
    "zip": (zipped(TIDY), {}),
    "workbook": (saved("to_excel", **DATES), {}),
    "parquet dates": (saved("to_parquet", **DATES), {}),
    "parquet zones": (
        saved("to_parquet", **{k: pd.Timestamp(d, tz="Asia/Tokyo") for k, d in DATES.items()}),
        {},
    ),
    "synonyms": ("S,K,DTE,r,q,Put/Call\n1000.5,1050,73,0.03,0.01,C\n1000.5,950,73,0.03,0.01,P\n", {}),
    "side is not the type": ("side,strike,T,what\nbuy,1050,0.2,Call\nsell,950,0.2,Put\n", MARKET),
    "is_call": ("strike,maturity,is_call\n1050,0.2,TRUE\n950,0.2,FALSE\n", MARKET),
    "codes": ("strike,maturity,type\n1050,0.2,0\n950,0.2,1\n", MARKET | {"call_code": "0"}),
    "symbols": ("symbol\nXYZ250315C01050000\nXYZ250315P00950000\n", MARKET | {"date": "2025-01-01"}),
    "tenors": (sides("tenor", "73d"), MARKET),
    "day first": (sides("date,expiry", "01/01/2025,15/03/2025"), MARKET),
    "times": (sides("date,expiry", "2025-01-01T16:00+01:00,2025-03-15T15:00Z"), MARKET),
    "another day": (sides("date,expiry,days", "2024-06-03,2025-03-15,285"), MARKET | {"date": "2025-01-01"}),
    "options only": ("strike,type\n1050,call\n950,put\n", MARKET | DATES),
    "own headers": (sides("Frist", 0.2), MARKET | {"columns": "maturity=Frist"}),
    "forward and rate": (sides("maturity,forward,rate", f"0.2,{FORWARD},0.03"), {}),
    "forward and discount": (sides("maturity,spot,forward,discount", f"0.2,1000.5,{FORWARD},{DISCOUNT}"), {}),
    "forward and yield": (sides("maturity,spot,forward,q", f"0.2,1000.5,{FORWARD},0.01"), {}),
    "forward or spot": (
        sides("maturity,r,spot,q,forward", f"0.2,0.03,,,{FORWARD}", "0.2,0.03,1000.5,0.01,"),
        {},
    ),
    "option outranks column": (TIDY.replace("1000.5", "900"), {"spot": 1000.5}),
}


@pytest.mark.parametrize("name", SAME_CONTRACTS)
def test_the_same_contracts_however_written(priced, heston, name):
    content, options = SAME_CONTRACTS[name]
    expected = jaxvol.price(heston, strike=[1050, 950], maturity=0.2, is_call=[True, False], **MARKET)
    rows = priced(content, **options)
    assert [row["status"] for row in rows] == ["ok", "ok"]
    np.testing.assert_allclose(rows.numbers("price"), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("content", "options", "remedy"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no contracts"),
        ('{"model": "heston"}', {}, "no strike column"),
        ("a,b\n1,2", {}, "no strike column"),
        (TIDY, {"columns": "spot=Kurs"}, "no column 'Kurs'"),
        (sides("maturity", 1), {}, "spot"),
        (sides("spot", 1000), {}, "expiry"),
        (sides("spot,expiry", "1000,2025-03-15"), {}, "date"),
        (sides("spot,date,expiry", "1000,01/04/2025,07/08/2025"), {}, "date_order"),
        (sides("spot,maturity", "1000,30", "1000,60"), {}, "maturity_unit"),
        (sides("spot,maturity,rate", "1000,1,0.5"), {}, "rate_unit"),
        (sides("spot,maturity,rate,q", "1000,1,0.03,10"), {}, "rate_unit"),
        ("spot,maturity,strike,price\n100,1,90,3\n100,1,100,8\n", {}, "option_type"),
        ("strike;spot;maturity\n1,050;1,000;1\n", {}, "decimal"),
        (sides("spot,maturity,strike", "1000,1,7"), {}, "more than one column"),
        ("call bid,call ask,strike,put bid,put ask\n1,2,100,1,2\n", {}, "jaxvol chain"),
        (sides("maturity", 1, 2), {"forward": 1000}, "several expiries"),
        ("spot,strike,maturity\n" + "100,100000,1\n" * 3, {}, "strike_divisor"),
        (gzip.compress(TIDY.encode() * 50)[:-12], {}, "cut short"),
        (saved("to_parquet", maturity=1)[:-20], {}, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_file_that_is_unusable_or_ambiguous_is_refused(priced, tmp_path, content, options, remedy):
    with pytest.raises(InputError, match=remedy):
        priced(content, **options)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("100,abc,1,0.03,0,call", "strike is 'abc'"),
        ("100,-5,1,0.03,0,call", "strike is '-5'"),
        ("100,95%,1,0.03,0,call", "strike is '95%'"),
        ("100,inf,1,0.03,0,call", "strike is 'inf'"),
        (",100,1,0.03,0,call", "spot is empty"),
        ("100,100,-1,0.03,0,call", "maturity is '-1'"),
        ("100,100,1e9,0.03,0,call", "at most 100 years"),
        ("100,100,1,3,0,call", "rate is '3'"),
        ("100,100,1,0.03,,call", "dividend_yield is empty"),
        ("100,100,1,0.03,0,straddle", "type is 'straddle'"),
        ("100,100,1,0.03", "does not line up"),
        ("100,1,050,1,0.03,0,call", "does not line up"),
        ('100,100,1,0.03,0,"call', "type is"),
    ],
)
def test_a_bad_row_gets_its_reason_and_the_rest_are_priced(priced, row, reason):
    good = '100,100,1,0.03,0,"call"\n'
    rows = priced(f"{HEADER}\n{good}{row}\n{good}{good}")
    assert reason in rows[1]["status"] and rows[1]["price"] == ""
    assert [rows[i]["status"] for i in (0, 2, 3)] == ["ok"] * 3 and rows[0]["price"] == rows[3]["price"] != ""
    assert (rows.summary.unpriced, rows.summary.first_fault[:6]) == (1, "row 3:")


def test_a_blank_column_of_types_does_not_mean_calls(priced):
    text = "spot,strike,maturity,type\n100,100,1,\n"
    assert "type is empty" in priced(text)[0]["status"]
    assert priced(text, option_type="put")[0]["status"] == "ok"


def test_expired_and_bermudan_contracts_get_no_price(priced):
    text = "strike,expiry,style\n90,2025-01-01,E\n90,2024-12-31,E\n90,2025-06-20,Bermudan\n"
    rows = priced(text, spot=100, date="2025-01-01")
    assert rows.numbers("price")[0] == pytest.approx(10)
    assert "expired" in rows[1]["status"] and "European" in rows[2]["status"]
    assert sum("taken as 0" in note or "as calls" in note for note in rows.summary.notes) == 3


def test_later_chunks_are_read_as_the_first_was(priced, small_chunks):
    text = "strike,expiry,note\n" + f"100,2025-06-20,{'x' * 2000}\n" * 40 + "100,07/08/2025,Zürich\n"
    rows = priced(text.encode("cp1252"), spot=100, date="2025-01-01")
    assert "--date-order" in rows[-1]["status"] and rows[-1]["note"] == "Zürich"


def test_a_chain_is_priced_on_the_forwards_that_a_fit_uses(priced, heston, root):
    path = root / "data" / "sample_chain.csv"
    chain, rows = jaxvol.read_chain(path), priced(path.read_bytes())
    kept = chain.quotes["row"] - 2
    np.testing.assert_allclose(np.array(rows.numbers("market_iv"))[kept], chain.quotes["iv"], rtol=1e-9)
    assert any("parity" in note for note in rows.summary.notes)


def test_index_options_settle_in_the_morning_as_in_a_chain(priced, heston):
    rows = priced("symbol\nSPX250321C05000000\nSPXW250321C05000000\n", spot=5000, date="2025-03-11")
    expected = jaxvol.price(heston, spot=5000, strike=5000, maturity=np.array([10 - 6.5 / 24, 10]) / 365)
    np.testing.assert_allclose(rows.numbers("price"), expected, rtol=1e-9)


def test_only_a_style_that_is_priced_as_such_gets_a_price(priced):
    plain = ["European", "E", "", "vanilla", "European-style call", "europäisch"]
    others = ["Asian", "Barrier", "down-and-out", "Bermudan", "European barrier", "Binary", "lookback", "7"]
    rows = priced(
        "strike,maturity,style\n" + "".join(f"90,1,{style}\n" for style in plain + others), spot=100
    )
    assert [row["status"] for row in rows[: len(plain)]] == ["ok"] * len(plain)
    for row in rows[len(plain) :]:
        assert row["price"] == "" and row["style"].lower() in row["status"].lower()


def test_maturities_that_look_like_days_are_never_priced_in_silence(priced):
    rows = priced("strike,years\n90,0.5\n90,0.25\n90,180\n", spot=100)
    assert any("180 years" in note for note in rows.summary.notes) or rows[2]["status"] != "ok"
