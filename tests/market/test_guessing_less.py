"""What a file states is used, what it leaves in doubt is asked for, and every reading shows its columns."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError, read_chain, read_days
from jaxvol.errors import naming_flags
from jaxvol.market.parse.dividends import read_dividends
from jaxvol.tables.dates import parse_date, to_days

CASES = Path(__file__).parent / "cases"
ROOT = Path(__file__).parents[2]
DAY = {"date": "2025-03-03"}
FX = {"spot": 1.1, "rate": 0.04, "dividend_yield": 0.02}
COIN = DAY | {"expiry": "2025-06-27"}


def check(chain, date, days, vol):
    q = chain.quotes
    assert str(chain.date) == date
    np.testing.assert_allclose(np.unique(q.maturity) * 365, days, atol=0.01)
    nearest = abs(np.log(q.strike / q.spot)).groupby(q.maturity).idxmin()
    np.testing.assert_allclose(q.iv[nearest], vol, atol=0.001)


def columns_line(text):
    return re.search(r"Columns read: columns='([^']*)'", text)[1]


@pytest.mark.parametrize(
    ("name", "options", "date", "days", "vol"),
    [
        ("opcoes_xyzw11_03_03.csv", {"columns": "last_trade=Data/Hora"}, "2025-03-03", [46, 74], 0.25),
        ("options_DEC-25_2025-03-03.csv", DAY | {"expiry": "2025-12-30"}, "2025-03-03", [302], 0.25),
        ("percent_rate_short_expiry.json", {}, "2025-03-03", [11, 74, 200], 0.25),
        ("prefixed_bid_beside_iv.csv", {}, "2025-03-03", [74], 0.25),
        ("short_utc_offset.csv", {}, "2025-06-12", [8], 0.2),
        ("morning_settlement_with_times.csv", {}, "2025-06-12", [8 - 6.5 / 24, 8], 0.2),
        ("title_date_is_an_expiry.csv", {}, "2025-03-03", [46], 0.25),
        ("facts_in_labelled_cells.csv", {}, "2025-03-03", [365 / 12, 365 / 4, 365], 0.25),
        ("days_headed_period.csv", {"rate": 0, "columns": "days=period"}, "2025-03-03", [30, 60, 90], 0.25),
        ("spot_headed_price.csv", {"underlying": "AAAA3"}, "2025-03-03", [74], 0.25),
        ("options_25_03_03.csv", {"expiry": "2025-04-18"}, "2025-02-28", [49], 0.25),
        ("coin_and_wrong_dollar_bids.csv", COIN | {"columns": "bid=Bid,ask=Ask"}, "2025-03-03", [116], 0.5),
        ("sheet_per_expiry.xlsx", {}, "2025-03-03", [46, 74, 109], 0.25),
    ],
)
def test_look_alikes_that_read(name, options, date, days, vol):
    chain = read_chain(CASES / name, **options)
    check(chain, date, days, vol)
    assert not chain.warnings
    again = read_chain(CASES / name, **options | {"columns": columns_line(chain.notes[-1])})
    pd.testing.assert_frame_equal(again.quotes, chain.quotes)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("opcoes_xyzw11_03_03.csv", {}, "date='YYYY-MM-DD'.*columns='last_trade=Data/Hora'"),
        ("options_DEC-25_2025-03-03.csv", {"expiry": "2025-12-30"}, "more than one day.*date="),
        ("options_DEC-25_2025-03-03.csv", {"expiry": "2025-12-30", "date": "2025-12-25"}, "7.59 times"),
        ("days_headed_period.csv", {"rate": 0}, "columns='days=period'"),
        ("options_25_03_03.csv", {}, "expiry='YYYY-MM-DD'"),
        ("coin_and_wrong_dollar_bids.csv", COIN, "crossed.*bid=Bid_USD.*look like prices: 'Bid', 'Ask'"),
    ],
)
def test_look_alikes_that_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        read_chain(CASES / name, **options)


RECIPES = {
    "Several columns for each delta": ("strike_vol_price_by_delta.csv", "None", [91.25, 182.5, 365], 0.1, 15),
    "A number in the corner": ("number_in_the_corner.txt", "None", [91.25, 182.5, 273.75, 365], 0.25, 20),
    "A row for each day": ("history_a_row_a_day.csv", "2025-03-03", [365 / 12, 91.25, 365], 0.25, 15),
    "A sheet for each tenor": (
        "history_a_sheet_a_tenor.xlsx",
        "2025-03-03",
        [365 / 12, 91.25, 365],
        0.25,
        15,
    ),
    "A block for each day": ("history_in_blocks.csv", "2025-03-03", [28, 92, 365], 0.25, 15),
}


@pytest.mark.parametrize("title", RECIPES)
def test_a_refused_layout_points_to_a_recipe_that_reads_it(title, monkeypatch):
    name, date, days, vol, count = RECIPES[title]
    monkeypatch.chdir(ROOT)
    with pytest.raises(InputError, match=f'"{title}" in the manual\'s docs/reshaping.md'):
        read_chain(f"data/layouts/{name}", rate=0, **DAY)
    page = (ROOT / "docs" / "reshaping.md").read_text("utf-8")
    names = {}
    for part in (page, page.partition(f"## {title}\n")[2]):
        exec(re.search(r"```python\n(.*?)```", part, re.DOTALL)[1], names)
    q = names["chain"].quotes
    assert len(q) == count and str(names["chain"].date) == date
    np.testing.assert_allclose(np.unique(q.maturity) * 365, days)
    np.testing.assert_allclose(q.groupby("maturity").apply(lambda e: e.sort_values("strike").iv.iloc[2]), vol)


def test_days_down_a_matrix_are_not_taken_for_expiries(read):
    text = ",90%,100%,110%\n" + "".join(f"2025-03-{day:02},27,25,23\n" for day in (4, 5, 6, 7, 10))
    with pytest.raises(InputError, match="a row for each day"):
        read(text, spot=100, rate=0, **DAY)
    assert len(read("Expiry" + text, spot=100, rate=0, **DAY)) == 15


@pytest.mark.parametrize(
    ("name", "is_read"),
    [
        *((f"{n}.csv", True) for n in ("spx_2024-03-14", "SPX20240314", "q 14-Mar-2024", "q_03-14-2024")),
        ("spx_2024-03-14_exp_2024-06-21.csv", True),
        *((f"{n}.csv", False) for n in ("q_24_03_14", "xyzw14_03_24", "petr4_mar_2024", "q_03-04-2024")),
        *((f"{n}.csv", False) for n in ("q_14MAR24", "q_JUN-20_2024-03-14", "2024-03-13_to_2024-03-14")),
    ],
)
def test_a_name_gives_the_date_only_if_complete_and_unambiguous(known, read, name, is_read):
    table = known.quotes(days=[99]).drop(columns="date")
    if is_read:
        known.check(read(table, name), quotes=13)
    else:
        with pytest.raises(InputError, match="does not say when it was quoted"):
            read(table, name)


def test_a_name_gives_the_expiry_only_if_it_can_be_nothing_else(known, read):
    table = known.quotes(days=[99]).drop(columns=["date", "expiry"])
    traded = table.assign(Time="03/14/24")
    known.check(read(table, "q_2024-06-21.csv", date="2024-03-14"), quotes=13)
    known.check(read(traded, "q-exp-2024-06-21-saved-03-18-2024.csv"), quotes=13)
    with pytest.raises(InputError, match="may be the expiry or the day of the quotes"):
        read(traded, "q_2024-03-18.csv")


def test_a_doubtful_rate_is_asked_for_unless_the_prices_or_our_own_header_settle_it(known, read):
    dear = type(known)()
    dear.rate = 0.1
    q = dear.quotes().assign(spot=4000, dividend_yield=0.02, interestRate=0.1)
    calls = q[q.type == "call"]
    with pytest.raises(InputError, match=r"'interestRate', about 0\.1, may be a percentage.*rate_unit="):
        read(calls)
    years = np.array([(day - known.date).days / 365 for day in calls.expiry])
    for table in (
        q,
        calls.assign(iv=dear.vol(calls.strike, years)),
        calls.rename(columns={"interestRate": "rate"}),
    ):
        dear.check(read(table))
    dear.check(read(calls, rate_unit="decimal"))


def test_small_fx_vols_are_asked_about(read):
    text = "Tenor,ATM,25RR,25BF\n3M,0.9,-0.2,0.1\n"
    with pytest.raises(InputError, match="vol_unit="):
        read(text, **FX)
    assert read(text, vol_unit="percent", **FX).quotes.iv[0] == pytest.approx(0.009)


def test_a_short_expiry_may_differ_from_its_vendor_s_vols_by_the_hours(known, read):
    q = known.quotes(days=[1], strikes=range(3960, 4041, 10), half_spread=0.01)
    chain = read(q.assign(iv=known.vol(q.strike, 1 / 365) / 1.15))
    assert "1.15 times the file's own" in chain.warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"spot": 3600}, "but the file's 'spot' is 4000"), ({"rate": 0.0}, "but put-call parity gives 5.00%")],
)
def test_an_option_that_the_file_contradicts_is_a_warning(known, read, options, words):
    table = known.quotes().assign(spot=4000)
    chain = read(table, **options)
    assert any(words in warning for warning in chain.warnings) and set(chain.warnings) <= set(chain.notes)
    assert chain.to_dict()["options"] == options
    assert not read(table, spot=4001, rate=0.051).warnings


@pytest.mark.parametrize("offset", ["+00", "+0000", "+00:00", "Z", " UTC"])
@pytest.mark.parametrize("day", ["2025-06-13 ", "2025-06-13T", "06/13/2025 "])
def test_offsets_from_utc(day, offset):
    assert parse_date(f"{day}06:00:00{offset}") == (to_days("2025-06-13") + 0.25, 0)
    assert parse_date(f"{day}06:00:00.5-03")[1] == -1 / 8


@pytest.mark.parametrize("stamp", ["T20:00:00Z", "T13:30:00Z", " 16:15:00-04"])
@pytest.mark.parametrize("evidence", ["settlement", "root"])
def test_morning_series_expire_at_the_open_whatever_their_stamp(stamp, evidence):
    table = pd.read_csv(CASES / "morning_settlement_with_times.csv")
    table.loc[table.settlement == "AM", "expiration"] = "2025-06-20" + stamp
    chain = read_chain(table if evidence == "settlement" else table.drop(columns="settlement"))
    check(chain, "2025-06-12", [8 - 6.5 / 24, 8], 0.2)
    assert set(chain.quotes.expiry) == {"2025-06-20 AM", "2025-06-20"}


def test_atmf_is_struck_at_the_forward(read):
    q = read_chain(CASES / "at_the_money_forward.csv", **FX).quotes.query("abs(iv - 0.12) < 1e-9")
    np.testing.assert_allclose(q.strike, 1.1 * np.exp(0.02 * np.array([0.25, 1, 5])))
    q = read("Tenor,90%,ATMF,110%\n1Y,13,12,11\n", **FX).quotes
    np.testing.assert_allclose(q.strike, 1.1 * np.exp(0.02) * np.array([0.9, 1, 1.1]))


@pytest.mark.parametrize(
    "title",
    [
        "Date :,2024-03-14,,Interest rate (continuous):,0.05\nSpot Price:,4000,,Dividend rate:,0.02",
        "Date,2024-03-14\nS0,4000\nr,5%\nq,2%",
        "SPX options 14 March 2024\nIndex spot: 4000,Risk-free rate (%) = 5,Dividend yield (%): 2",
        "Mar 14 2024 at 11:23 AM EST\nSpot,Rate,Div yield\n4000,0.05,0.02",
    ],
)
def test_facts_in_titles_and_labelled_cells(known, read, title):
    calls = known.quotes().query("type == 'call'").drop(columns="date")
    text = f"{title}\n\n{calls.to_csv(index=False)}"
    known.check(read(text))
    assert read(text, rate=0.049).quotes.discount[0] == pytest.approx(np.exp(-0.049 * 36 / 365))


@pytest.mark.parametrize("title", ["Earnings 2024-03-01", "SPX 2024-06-21", "Expiring 2024-03-15"])
def test_other_dates_in_a_title_do_not_date_the_quotes(known, read, title):
    with pytest.raises(InputError, match="does not say when it was quoted"):
        read(f"{title}\n{known.quotes().drop(columns='date').to_csv(index=False)}")


def workbook(sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        for number, (name, table) in enumerate(sheets.items()):
            table.to_excel(book, sheet_name=name, index=False, startcol=number)
    return file.getvalue()


def test_a_sheet_for_each_expiry(known, read):
    sheets = {str(expiry): table for expiry, table in known.quotes().groupby("expiry")}
    sheets["2024-04-19"] = sheets["2024-04-19"].assign(remark="only here").iloc[:, ::-1]
    known.check(read(workbook(sheets | {"Notes": pd.DataFrame({"about": ["us"]})})))
    named = workbook({name: table.drop(columns="expiry") for name, table in sheets.items()})
    known.check(chain := read(named))
    assert list(chain.quotes.row // 1000) == list(np.repeat([0, 1, 2], 13))
    known.check(read(named, sheet="2024-06-21"), quotes=13)


@pytest.mark.parametrize("change", [{"date": "2024-03-15"}, {"ticker": "B"}, {"expiry": "2024-04-19"}])
def test_sheets_of_other_days_or_stocks_are_not_mixed_in(known, read, change):
    first, second = (known.quotes(days=[days]).assign(ticker="A") for days in (36, 99))
    chain = read(workbook({"one": first, "two": second.assign(**change)}))
    known.check(chain, quotes=13)
    assert any("not read as one chain" in note for note in chain.notes)


def awkward_tables(known):
    q = known.quotes()
    calls, puts = (q[q.type == kind].reset_index(drop=True) for kind in ("call", "put"))
    beside = pd.concat([calls.drop(columns="type"), puts[["bid", "ask"]]], axis=1)
    yield q.rename(columns={"strike": "Prix d'exercice", "bid": "Bid\nPrice", "ask": "Ask (a=b, net)"})
    yield q.rename(columns={"type": "", "expiry": "Päättyy"})
    yield q.assign(bid=(q.bid + q.ask) / 2, ask=4000).rename(columns={"bid": "Price", "ask": "Price"})
    yield beside
    yield beside.set_axis([*beside.columns[:5], "bid.1", "ask.1"], axis=1)
    yield beside.set_axis([*beside.columns[:3], "C_BID", "C_ASK", "P_BID", "P_ASK"], axis=1)
    yield "date,expiry,,Calls,,Puts,\n,," + beside.to_csv(index=False).removeprefix("date,expiry,")


@pytest.mark.parametrize("case", range(7))
def test_the_line_of_columns_can_be_pasted_into_a_shell(known, read, case):
    table = list(awkward_tables(known))[case]
    with naming_flags(True):
        known.check(chain := read(table))
    flag, line = shlex.split(re.match(r"Columns read: (--columns '[^']*')\.", chain.notes[-1])[1])
    assert flag == "--columns"
    for pasted in (line, line + ",forward="):  # the second is no longer our own line, so each name must hold
        known.check(read(table, columns=pasted))


def test_every_reading_and_refusal_of_the_samples_is_the_same_with_its_line_pasted_back():
    def outcome(path, **options):
        try:
            chain = read_chain(path, **options)
        except InputError as error:
            return str(error), str(error)
        return chain.notes[-1], (chain.date, chain.quotes.to_json())

    for path in sorted(CASES.glob("*.*")):
        text, first = outcome(path)
        if not path.name.startswith(("fx_", "matrix_", "dividends_")):  # in which no column has a name
            assert outcome(path, columns=columns_line(text))[1] == first, path.name


def test_a_day_s_refusal_shows_the_columns_too(known):
    (error,) = read_days(known.quotes().rename(columns={"bid": "ask", "ask": "bid"})).values()
    assert "crossed" in str(error) and "ask=ask" in columns_line(str(error))


@pytest.mark.parametrize("header", ["ticker,", "Symbol,", "company,", "Ativo,", None])
def test_dividends_of_several_stocks(header):
    rows = "AAA,2025-09-15,20\nBBB,2025-09-15,7\nAAA,2025-12-15,20\n"
    text = f"{header}ex_date,amount\n{rows}" if header else rows
    for underlying in (None, "CCC"):
        with pytest.raises(InputError, match=r"several stocks: 'AAA', 'BBB'.*underlying="):
            read_dividends(io.StringIO(text), underlying=underlying)
    assert list(read_dividends(io.StringIO(text), underlying="aaa").values()) == [20, 20]


def test_dividends_of_one_stock_with_other_words_or_none(known, read):
    assert list(read_dividends(CASES / "dividends_line_break.csv").values()) == [20, 20]
    kinds = "type,ex_date,amount\nCD,2025-09-15,20\nSC,2025-09-15,7\n"
    assert list(read_dividends(io.StringIO(kinds)).values()) == [27]
    assert list(read_dividends(io.StringIO(kinds + "Total,,27\nSource: the company\n")).values()) == [27]
    chain = read(known.quotes(), dividends=CASES / "dividends_of_two_stocks.csv", underlying="BBB")
    assert [each.amount for each in chain.dividends] == [7, 7] and chain.underlying == "BBB"
    assert "has no rows" in read(known.quotes(), dividends=io.StringIO("ex_date,amount\n")).warnings[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (next(ROOT.glob("tests/released/*/fits/*.json")).read_bytes(), "is a saved fit"),
        (b'{\n "format": 1,\n "fits": []}', "is a saved fit"),
        ((ROOT / "docs" / "images" / "report.png").read_bytes(), "is a picture"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "is a picture"),
    ],
    ids=range(4),
)
def test_what_is_no_chain_is_called_what_it_is(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_accents_anywhere(known, read, monkeypatch, encoding):
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", 2**12)
    q = known.quotes()
    known.check(read(q.rename(columns={"expiry": "Échéance"}).to_csv(index=False).encode(encoding)))
    late = q.assign(remark="x" * 1000, bid=[*q.bid[:-3], *(f"€{bid}" for bid in q.bid[-3:])])
    known.check(read(late.to_csv(index=False).encode(encoding)))


def test_a_stray_byte_does_not_spoil_utf_8(known, read):
    q = known.quotes()
    known.check(read(q.to_csv(index=False).encode("utf-8-sig") + b"Z\xfcrich\n"))
    known.check(read(q.rename(columns={"strike": "行权价"}).to_csv(index=False).encode() + b"\xff\n"))
    for spot in ("€4000", "4\u00a0000"):
        known.check(read(q.assign(spot=spot).to_csv(index=False).encode() + b"Z\xfcrich\n"))


def test_a_heading_with_an_hour_of_expiry_does_not_date_the_quotes(known, read):
    sections = known.quotes().drop(columns="date").groupby("expiry")
    text = "".join(f"{day} 16:00\n{rows.to_csv(index=False)}" for day, rows in sections)
    with pytest.raises(InputError, match="does not say when it was quoted"):
        read(text)


def test_a_matrix_may_repeat_its_header_but_not_under_another_day(read):
    header, short, long = "Tenor,90%,100%,110%\n", "1M,27,25,23\n", "1Y,27,25,23\n"
    assert len(read(header + short + header + long, spot=100, rate=0)) == 6
    for between in ("2025-03-04\n" + header, header.replace("Tenor", "2025-03-04")):
        with pytest.raises(InputError, match="A block for each day"):
            read(header + short + between + short, spot=100, rate=0)
