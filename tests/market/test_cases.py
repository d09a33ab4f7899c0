"""Small synthetic files, each of a kind that is easy to misread.

Unless a test says otherwise they hold Black-Scholes prices of 2025-03-03, with spot 5000, rate 4%, yield 1%
and the smile 0.20 - 0.3 k + 0.5 k², where k = ln(K/F).
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError, read_chain

CASES = Path(__file__).parent / "cases"
CARRY = {"spot": 5000, "rate": 0.04, "dividend_yield": 0.01}
DAYS = (45, 109, 291)


def check(chain, count, days=DAYS, spot=5000):
    q = chain.quotes
    assert len(q) == count
    np.testing.assert_allclose(np.unique(q.maturity) * 365, days, atol=1e-3)
    np.testing.assert_allclose(q.forward, spot * np.exp(0.03 * q.maturity), rtol=3e-5)
    k = np.log(q.strike / q.forward)
    np.testing.assert_allclose(q.iv, 0.2 - 0.3 * k + 0.5 * k * k, atol=3e-4)


def noted(chain, words):
    return any(words in note for note in chain.notes)


QUARTERS = (91.25, 182.5, 365)
READ = {
    "dte_in_years.csv": ({}, 15),
    "mixed_underlyings.csv": ({"underlying": "AAA.SH"}, 10, DAYS[:2]),
    "gbk_type_words.csv": ({"underlying": "AAA.SH"}, 8, DAYS[:2]),
    "calls_only_stale_deep.csv": ({"rate": 0.04, "dividend_yield": 0.01}, 39),
    "matrix_strikes_across.csv": (CARRY, 15, QUARTERS),
    "matrix_strikes_down.csv": (CARRY, 15, QUARTERS),
    "matrix_moneyness.csv": ({}, 15, (92, 184, 365)),
    "yahoo_chain.json": ({}, 15),
    "cboe_strike_in_description.csv": ({}, 15),
    "strike_in_name.csv": ({}, 10, (38, 101), 350),
    "two_row_header.xlsx": ({}, 15, DAYS, 5),
    "days_and_years.csv": ({}, 15),
    "type_and_cp.csv": ({}, 15),
    "chinese_headers.csv": ({}, 15, DAYS, 5),
    "unknown_synonyms.csv": ({}, 15),
    "surface_impl_strike.csv": ({}, 30),
}


@pytest.mark.parametrize("name", READ)
def test_the_true_forwards_and_vols(name):
    options, *expected = READ[name]
    chain = read_chain(CASES / name, **options)
    check(chain, *expected)
    assert str(chain.date) == ("None" if name.startswith(("matrix_str", "type_")) else "2025-03-03")
    assert not noted(chain, "looks too") and not noted(chain, "contradict")


@pytest.mark.parametrize(
    ("name", "options", "count", "hours", "vols"),
    [
        ("vols_above_500_percent.csv", {}, 18, (48, 216), (5.06, 8.05)),
        ("pegged_vols_in_percent.csv", {"vol_unit": "percent"}, 54, None, (0.00484, 0.01944)),
        ("coin_expiry_at_0800.csv", {"min_days": 0}, 10, (34, 202), (0.6, 0.6)),
        ("expires_today.csv", {"date": "2021-10-06 10:30"}, 13, (5.5,), (0.2, 0.2)),
        ("expires_today.csv", {"date": "2021-10-06T14:30Z"}, 13, (5.5,), (0.2, 0.2)),
        (
            "expires_today.csv",
            {"date": "2021-10-06 09:30", "expiry": "2021-10-06 15:00"},
            13,
            (5.5,),
            (0.2, 0.2),
        ),
        ("one_live_bid.csv", {}, 11, (44 * 24,), (0.2, 0.2)),
        ("maturity_in_days.csv", {}, 15, (168, 360, 720), (0.2, 0.2)),
    ],
)
def test_units_times_and_dead_quotes(name, options, count, hours, vols):
    q = read_chain(CASES / name, **options).quotes
    assert len(q) == count
    assert (q.iv.min(), q.iv.max()) == pytest.approx(vols, rel=6e-3)
    assert hours is None or list(np.unique(q.maturity) * 365 * 24) == pytest.approx(hours)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mixed_underlyings.csv", "underlying="),
        ("gbk_type_words.csv", "underlying="),
        ("pegged_vols_in_percent.csv", "vol_unit='percent'"),
        ("rate_in_percent_yield_not.csv", "'rate' is about 3.*'dividend_yield' is about 0.01"),
    ],
)
def test_refusals_name_the_cause(name, message):
    with pytest.raises(InputError, match=message):
        read_chain(CASES / name)


def test_underlyings_are_told_apart_under_any_header_or_none():
    table = pd.read_csv(CASES / "mixed_underlyings.csv").rename(columns={"us_code": "zzz"})
    check(read_chain(table, underlying="AAA.SH"), 10, DAYS[:2])
    for names in (["AAA.SH", "BBB.SH"], ["AAA.SH", "CCC.SH"], ["BBB.SH", "CCC.SH"], set(table.zzz)):
        with pytest.raises(InputError, match="underlying="):
            read_chain(table[table.zzz.isin(names)])


def test_two_underlyings_in_one_expiry(known):
    q = known.quotes(days=[99])
    other = q.assign(**{name: q[name] * 0.7 for name in ("strike", "bid", "ask")})[6:-6]
    with pytest.raises(InputError, match="mix underlyings"):
        read_chain(pd.concat([q, other]))


@pytest.mark.parametrize(("spot", "words"), [(5130, "too high"), (4900, "too low"), (5000, "")])
def test_a_one_sided_chain_doubts_its_spot(spot, words):
    chain = read_chain(CASES / "calls_only_wrong_spot.csv", **CARRY | {"spot": spot})
    assert noted(chain, f"looks {words}") == bool(words)
    if not words:
        check(chain, len(chain))
        assert set(chain.dropped) <= {"outside the strike window"}


def test_a_wrong_unit_of_maturity_without_dates_to_show_it():
    table = pd.read_csv(CASES / "dte_in_years.csv")
    one = table[table.expirationDate == "2025-04-17"]
    undated = table.drop(columns="expirationDate").assign(type=table.contractSymbol.str[10])
    for frame in (one, undated.drop(columns="contractSymbol")):
        with pytest.raises(InputError, match="maturity_unit"):
            read_chain(frame)
    check(read_chain(one, maturity_unit="years"), 5, DAYS[:1])


def test_a_spot_that_parity_contradicts(known):
    assert noted(read_chain(known.quotes(days=[281]), spot=2800), "far from the nearest forward")
    with pytest.raises(InputError, match="spot="):
        read_chain(known.quotes(), spot=1500)


def test_a_refusal_lists_all_that_is_missing(read):
    with pytest.raises(
        InputError, match="columns='strike=HEADER,bid=HEADER,ask=HEADER,expiry=HEADER,date=HEADER'"
    ):
        read("Lösen,Köp,Sälj,Slutdag,Dag\nC,10,11,12,2025-01-01\nC,20,21,22,2025-01-01\n")


def test_columns_that_repeat_must_agree(known, read):
    q = known.quotes()
    known.check(read(pd.concat([q, q.strike.astype(int)], axis=1)))
    with pytest.raises(InputError, match="more than one column for the strike"):
        read(pd.concat([q, q.strike + 1], axis=1))


@pytest.mark.parametrize(
    ("encoding", "headers", "words"),
    [
        ("cp949", "일자 만기일 행사가 권리유형 매수호가 매도호가", "콜 풋"),
        ("gbk", "date expiry strike type bid ask", "认购 认沽"),
        ("big5", "日期 到期日 履約價 買賣權 買價 賣價", "買權 賣權"),
    ],
)
def test_east_asian_code_pages(known, read, encoding, headers, words):
    q = known.quotes()
    q = q.assign(type=np.where(q.type == "call", *words.split())).set_axis(headers.split(), axis=1)
    known.check(read(q.to_csv(index=False).encode(encoding)))


@pytest.mark.parametrize(
    "form", ["XYZ {e:%b %d %Y} ${k:,.0f} {t}", "XYZ {t} {k:g} {e:%d%b%Y}", "XYZ {e} {t:.1} {k}"]
)
def test_terms_inside_a_description(known, read, form):
    q = known.quotes()
    names = [form.format(e=e, k=k, t=t) for e, k, t in zip(q.expiry, q.strike, q.type, strict=True)]
    known.check(read(q[["date", "bid", "ask"]].assign(Whatever=names)))


def test_parquet_columns_of_lists_are_ignored(known, read):
    table = known.quotes()
    for lists in ([[1, 2]] * 78, [None, ["a"]] * 39, [{"a": ["b"]}] * 78):
        known.check(read(table.assign(tags=lists, description=lists).to_parquet()))
        known.check(read_chain(table.assign(tags=lists, description=lists)))
