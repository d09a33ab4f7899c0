import io

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from jaxvol import InputError, read_chain
from jaxvol.market.parse.deltas import parse_delta
from jaxvol.numerics.black import black_price

CARRY = {"spot": 4000, "rate": 0.05, "dividend_yield": 0.02}
DAYS, RATIOS = np.array([36, 99, 281]), np.array([0.9, 0.95, 1, 1.05, 1.1])
TIMES = {
    "years": DAYS / 365,
    "days": DAYS,
    "tenors": [f"{day}D" for day in DAYS],
    "dates": ["2024-04-19", "2024-06-21", "2024-12-20"],
}
STRIKES = {
    "strikes": 4000 * RATIOS,
    "ratios": RATIOS,
    "hundreds": np.round(100 * RATIOS),
    "percent": ["90%", "95%", "ATM", "105%", "110%"],
}


def vols(known):
    return known.vol(4000 * RATIOS, DAYS[:, None] / 365)


def check(known, chain):
    known.check(chain, quotes=15, tolerance=1e-9)
    np.testing.assert_allclose(np.unique(chain.quotes.strike), 4000 * RATIOS)


@pytest.mark.parametrize("strikes", STRIKES)
@pytest.mark.parametrize("times", TIMES)
def test_any_axes_either_way_round(known, read, times, strikes):
    matrix = pd.DataFrame(vols(known), TIMES[times], STRIKES[strikes])
    for frame in (matrix, 100 * matrix.T):
        check(known, read_chain(frame, date=known.date, **CARRY))
        check(known, read("My surface\n" + frame.to_csv() + "Source: us\n", date=known.date, **CARRY))


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel", "to_json"])
def test_other_formats(known, tmp_path, writer):
    matrix = pd.DataFrame(vols(known), TIMES["tenors"], [str(k) for k in STRIKES["strikes"]])
    getattr(matrix, writer)(tmp_path / "matrix.xlsx")
    check(known, read_chain(tmp_path / "matrix.xlsx", date=known.date, **CARRY))


def test_carry_in_rows_and_moneyness_of_the_forward(known, read):
    forwards = known.forward(DAYS / 365)
    matrix = pd.DataFrame(known.vol(RATIOS[:, None] * forwards, DAYS / 365), RATIOS, TIMES["dates"])
    matrix.loc["Forward"], matrix.loc["Rate"] = forwards, 0.05
    text = "As of 2024-03-14, spot: 4000\n" + matrix.to_csv(index_label="K/F")
    chain = read(text)
    known.check(chain, quotes=15)
    np.testing.assert_allclose(np.unique(np.round(chain.quotes.strike / chain.quotes.forward, 9)), RATIOS)


@pytest.mark.parametrize(
    ("maturities", "strikes", "vol"),
    [
        ([0.25, 1], [90, 100, 110], 0.2),
        ([7, 10], [101, 99, 100], 0.6),
        ([1], [100], 3),
        ([3, 6, 12], [1, 2], 0.2),
    ],
)
def test_our_own_layout_needs_no_options(read, maturities, strikes, vol):
    rows = [f"{t},100,{100 + t},1,{','.join([str(vol)] * len(strikes))}\n" for t in maturities]
    text = f"maturity,spot,forward,discount,{','.join(map(str, strikes))}\n" + "".join(rows)
    q = read(text + f"20,100,120,1{',' * len(strikes)}\n").quotes
    assert list(zip(q.maturity, q.strike, q.forward - 100, q.iv, strict=True)) == [
        (t, k, t, vol) for t in maturities for k in strikes
    ]


def test_blank_cells_are_skipped_and_bad_ones_reported(read):
    assert len(read("T,90,100,110\n0.5,,0.2,N/A\n1,0.22,0.2,0.19\n", spot=100, rate=0)) == 4
    with pytest.raises(InputError, match="row 3: 'iv' is 'oops'"):
        read("T,90,100,110\n0.5,,0.2,N/A\n1,oops,0.2,0.19\n", spot=100, rate=0)
    with pytest.raises(InputError, match="top left cell"):
        read(",1,2\n1,0.2,0.2\n2,0.2,0.2\n", spot=1.5, rate=0)


def test_a_matrix_of_prices_is_not_taken_for_vols(known, read):
    t = DAYS[:, None] / 365
    prices = np.exp(-0.05 * t) * black_price(known.forward(t), 4000 * RATIOS, t, vols(known), True)
    check(
        known,
        read(pd.DataFrame(prices, TIMES["tenors"], STRIKES["strikes"]).to_csv(), date=known.date, **CARRY),
    )


FX = {"spot": 1.1, "rate": 0.04, "dividend_yield": 0.02}
SMILE = "Tenor,10D Put,25D Put,ATM,25D Call,10D Call\n3M,9.5,8.5,8,7.9,8.3\n5Y,19.5,18.5,18,17.9,18.3\n"


@pytest.mark.parametrize(
    ("convention", "theirs"),
    [("spot", "Spot"), ("forward", "Fwd"), ("spot-premium", "PaSpot"), ("forward-premium", "PaFwd")],
)
@pytest.mark.parametrize(
    ("atm", "their_atm"), [("delta-neutral", "AtmDeltaNeutral"), ("forward", "AtmFwd"), ("spot", "AtmSpot")]
)
def test_strikes_from_deltas_match_quantlib(read, convention, theirs, atm, their_atm):
    chain = read(SMILE, delta_convention=convention, atm_convention=atm, **FX)
    q = chain.quotes
    for delta, t, vol, strike in zip(
        [-0.1, -0.25, 0, 0.25, 0.1] * 2, q.maturity, q.iv, q.strike, strict=True
    ):
        calculator = ql.BlackDeltaCalculator(
            ql.Option.Put if delta < 0 else ql.Option.Call,
            getattr(ql.DeltaVolQuote, theirs),
            *(1.1, np.exp(-0.04 * t), np.exp(-0.02 * t), vol * np.sqrt(t)),
        )
        at_the_money = calculator.atmStrike(getattr(ql.DeltaVolQuote, their_atm))
        assert strike == pytest.approx(calculator.strikeFromDelta(delta) if delta else at_the_money, rel=1e-8)
    assert any(f"{convention.partition('-')[0]} deltas" in note for note in chain.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,ATM,25RR,25BF,10RR,10BF\n3M,8,-0.6,0.2,-1.2,0.9\n5Y,18,-0.6,0.2,-1.2,0.9\n",
        ",3M,5Y\nATM,8%,18%\nRR 25D,-0.6%,-0.6%\nFly 25D,0.2%,0.2%\nRR 10D,-1.2%,-1.2%\nFly 10D,0.9%,0.9%\n",
        "Delta,3M,5Y\n-10,9.5,19.5\n-25,8.5,18.5\nATM,8,18\n25,7.9,17.9\n10,8.3,18.3\n",
        ",10P,,25P,,ATM,,25C,,10C,\n,Bid,Ask,Bid,Ask,Bid,Ask,Bid,Ask,Bid,Ask\n"
        "3M,9,10,8,9,7.5,8.5,7.8,8,8,8.6\n5Y,19,20,18,19,17.5,18.5,17.8,18,18,18.6\n",
        pd.read_csv(io.StringIO(SMILE)).melt("Tenor", var_name="delta", value_name="iv"),
    ],
    ids=range(5),
)
def test_one_smile_in_the_market_s_other_forms(read, text):
    got, expected = (read(each, **FX).quotes.sort_values(["maturity", "strike"]) for each in (text, SMILE))
    np.testing.assert_allclose(got[["maturity", "strike", "iv"]], expected[["maturity", "strike", "iv"]])


def test_mids_beside_spreads(root):
    q = read_chain(root / "tests/market/cases/fx_delta_matrix.csv", **FX).quotes
    assert len(q) == 9
    assert list(q[:3].sort_values("strike").iv) == pytest.approx([0.085, 0.08, 0.079])


def test_labels_of_deltas():
    for label in ("25C", "C25", "25D Call EUR", "25 delta call", "25ΔC", "0.25 Call", "Call_25d"):
        assert parse_delta(label) == ("call", 0.25)
    for label in ("Call", "250C", "Spot", "3M", "2025-01-01"):
        assert parse_delta(label) is None


def test_what_spreadsheets_add(known, read):
    matrix = pd.DataFrame(100 * vols(known), TIMES["tenors"], STRIKES["percent"]).astype(str)
    matrix.iloc[:, 0] += "%"
    header, _, body = matrix.to_csv().partition("\n")
    for second in (",,,,,", ",3600,3800,4000,4200,4400"):
        check(known, read(f"{header}\n{second}\n{body}Average,1,2,3,4,5\n", date=known.date, **CARRY))


@pytest.mark.parametrize(
    "text",
    [
        "T,K=90,K=100,K=110\n0.25,22,20,19\n0.5,23,21,20\n",
        "Vol,T=0.25,T=0.5\n90,22,23\n100,20,21\n110,19,20\n",
        "Months,90,100,110\n3,22,20,19\n6,23,21,20\n",
        "Strike\\Months,3,6\n90,22,23\n100,20,21\n110,19,20\n",
        "2025-03-03,90,100,110\n3M,22,20,19\n6M,23,21,20\n",
        "0,90,100,110\n0.25,22,20,19\n0.5,23,21,20\n",
        "tenor,iv_90,iv_100,iv_110\n3M,22,20,19\n6M,23,21,20\n",
    ],
)
def test_corners_and_named_labels(read, text):
    q = read(text, spot=100, rate=0).quotes.sort_values(["maturity", "strike"])
    assert list(q.iv * 100) == pytest.approx([22, 20, 19, 23, 21, 20])
    assert (list(q.maturity), list(q.strike)) == ([0.25] * 3 + [0.5] * 3, [90, 100, 110] * 2)


def test_numbers_that_may_be_deltas(read):
    text, market = "Tenor,10,25,50,75,90\n1Y,18,19,20,22,25\n", {"spot": 100, "rate": 0}
    with pytest.raises(InputError, match="delta_convention"):
        read(text, **market)
    calls = read(text, delta_convention="forward", **market).quotes.strike
    puts = read("By put delta\nTenor,90,75,50,25,10\n1Y,18,19,20,22,25\n", **market).quotes.strike
    assert calls.is_monotonic_decreasing and list(calls) == pytest.approx(list(puts))
    assert read(text.replace("Tenor", "Maturity/Strike"), spot=50, rate=0).quotes.strike[1] == 25
