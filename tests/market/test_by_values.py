"""Files whose headers we have never seen, and facts that a file states twice."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError, read_chain, read_days

WORDS = ["Päivä", "Eräpäivä", "Toteutus", "Laji", "Osto", "Myynti", "Vaihto", "Avoimet", "Kerroin", "Pörssi"]


def noted(chain, words):
    return any(words in note for note in chain.notes)


def with_distractions(table, draw):
    counts = {name: draw.integers(0, 5000, len(table)) for name in ("traded", "held")}
    return table.assign(**counts, size=100, venue="HEL")


def foreign(table):
    return table.set_axis([f"{WORDS[i % 10]}{'ä' * (i // 10)}" for i in range(table.shape[1])], axis=1)


def beside(q, columns=("bid", "ask")):
    calls, puts = (q[q.type == kind].reset_index(drop=True) for kind in ("call", "put"))
    return pd.concat([calls[list(columns)], calls[["date", "expiry", "strike"]], puts[list(columns)]], axis=1)


@pytest.mark.parametrize("seed", range(12))
def test_any_language_and_order(known, read, seed):
    draw, q = np.random.default_rng(seed), known.quotes()
    if seed % 2:
        q = q.assign(mid=(q.bid + q.ask) / 2)
    if seed % 4 == 3:
        q = q.drop(columns=["bid", "ask"])
    prices = [name for name in q if name in ("bid", "ask", "mid")]
    words = q.assign(type=np.where(q.type == "call", "Osto-optio", "Myyntioptio"))
    table = with_distractions(beside(q, prices) if seed % 3 == 0 else words, draw)
    table = foreign(table.iloc[draw.permutation(len(table)), draw.permutation(table.shape[1])])
    chain = read("Hinnat\n\n" + table.to_csv(index=False, sep=";", decimal=","))
    known.check(chain)
    assert noted(chain, "known by their values")
    assert chain.quotes.bid.notna().all() == ("bid" in prices)


def test_prices_that_cannot_be_told_apart_are_named_and_not_chosen(known, read):
    q, draw = known.quotes(), np.random.default_rng(0)
    close = (q.bid + q.ask) / 2
    day = {
        "a": close * draw.uniform(0.98, 1.02, len(q)),
        "b": close * draw.uniform(0.9, 0.97, len(q)),
        "c": close * 1.03,
        "d": close,
    }
    table = foreign(q.drop(columns=["bid", "ask"]).assign(**day))
    with pytest.raises(InputError, match="'Osto', 'Myynti', 'Vaihto', 'Avoimet' may hold prices"):
        read(table)
    known.check(read(table, columns="price=Avoimet"))


def test_a_panel_under_unknown_headers(known):
    q = known.quotes()
    days = read_days(foreign(pd.concat([q, q.assign(date=pd.Timestamp("2024-03-15").date())])))
    assert [day.day for day in days] == [14, 15]
    known.check(days[known.date])


def test_parts_of_headers(known, read):
    names = {
        "bid": "top_bid_price",
        "ask": "topAskPrice",
        "strike": "StrikeAdj",
        "expiry": "Contract Expires On",
    }
    q = known.quotes().assign(
        top_bid_size=5, top_ask_size=7, bid2Price=1.0, ask2Price=900.0, stock_px_now=4000
    )
    chain = read(q.iloc[:, ::-1].rename(columns=names | {"date": "fetched_at"}))
    known.check(chain)
    assert chain.quotes.spot[0] == 4000


@pytest.mark.parametrize("other", ["listing_date", "exDividendDate", "Earnings Date"])
def test_other_dates_do_not_date_the_quotes(known, read, other):
    with pytest.raises(InputError, match="does not say when"):
        read(known.quotes().drop(columns="date").assign(**{other: "2024-02-01"}))


def test_two_unknown_dates_are_offered(known, read):
    table = known.quotes().rename(columns={"date": "Päivä"}).assign(Alku="2024-01-02")
    with pytest.raises(InputError, match=r"'Päivä' or 'Alku'.*columns='date=Päivä'"):
        read(table)
    assert noted(read(table, columns="date=Päivä"), "'Alku' (dates?)")


@pytest.mark.parametrize(
    ("stamp", "name"), [("2024-03-14T15:00-04:00", "2024-03-11"), ("2024-03-15T01:00", "2024-03-14")]
)
def test_a_date_in_the_envelope_outranks_the_name_unless_it_is_of_the_night_after(known, read, stamp, name):
    records = json.loads(
        known.quotes().drop(columns="date").astype({"expiry": str}).to_json(orient="records")
    )
    known.check(read(json.dumps({"rows": records, "meta": {"saved": stamp}}), name=f"{name}.json"))


@pytest.mark.parametrize(
    "wrapping", ["// saved\n{}", "# a\n/* b */ {}", "Here:\n```json\n{}\n```\nBye", "cb({});"]
)
def test_json_behind_other_text(known, read, wrapping):
    known.check(read(wrapping.replace("{}", known.quotes().astype(str).to_json(orient="records"))))


def test_json_keyed_by_strike(known, read):
    strikes = {}
    for row in known.quotes(days=[99]).itertuples():
        side = {"top_bid_price": row.bid, "top_ask_price": row.ask, "greeks": {"delta": 0}}
        strikes.setdefault(f"{row.strike:f}", {})["ce" if row.type == "call" else "pe"] = side
    text = json.dumps({"data": {"last_price": 4000, "oc": strikes}})
    known.check(read(text, date="2024-03-14", expiry="2024-06-21"), quotes=13)


@pytest.mark.parametrize("form", ["%Y%m", "%y%m", "%b %Y", "%b%y", "%Y-%m"])
def test_contract_months(known, read, form):
    q = known.quotes()
    table = q.assign(expiry=[day.strftime(form) for day in q.expiry])
    with pytest.raises(InputError, match=r"only the month.*expiry_day="):
        read(table)
    known.check(read(table, expiry_day="third-friday"))
    known.check(read(table.assign(product="ODAX")))
    assert read(table, expiry_day="last thursday").quotes.expiry[0] == "2024-04-25"


def test_an_unknown_rate_is_named_and_never_denied(known, read):
    calls = known.quotes().query("type == 'call'").assign(forward=4100.0, Korko=0.05)
    chain = read(calls)
    assert noted(chain, "columns='rate=Korko'") and not noted(chain, "There is no rate")


def test_parity_shows_a_rate_in_percent(known, read):
    flat = type(known)()
    flat.rate = 0.001
    chain = read(flat.quotes().assign(rate=0.1), min_delta=0)
    flat.check(chain)
    assert noted(chain, "is in percent")
    assert noted(read(flat.quotes().assign(rate=0.06)), "parity gives 0.10%")


def test_vols_show_trading_days_or_a_wrong_date(known, read):
    q = known.quotes()
    years = np.array([(day - known.date).days / 365 for day in q.expiry])
    q = q.assign(iv=100 * known.vol(q.strike, years))
    chain = read(q.drop(columns="expiry").assign(days=years * 252))
    known.check(chain)
    assert noted(chain, "trading days")
    with pytest.raises(
        InputError, match=r"0.79 times the file's own, with the date 2024-01-15.*columns='iv='"
    ):
        read(q.assign(date="2024-01-15"))
    assert read(q.assign(date="2024-01-15"), columns="iv=").date.month == 1
    assert not noted(read(q), "file's own")


def test_days_that_count_from_another_date(known, read):
    q = known.quotes().assign(last=1.0)
    q["dte"] = [(day - known.date).days for day in q.expiry]
    assert noted(read(q.assign(date="2024-03-07")), "'dte' counts from 7 days after")


def test_old_last_trades_do_not_outvote_the_day_s(known, read):
    q = known.quotes()
    is_old = np.arange(len(q)) // 2 % 3 > 0
    table = q.drop(columns=["bid", "ask"]).assign(
        last=(q.bid + q.ask) / 2 * np.where(is_old, 1.3, 1),
        lastTradeDate=np.where(is_old, "2024-03-01", "2024-03-14"),
    )
    chain = read(table)
    known.check(chain, quotes=13)
    assert chain.dropped["untraded"] == 52


def test_a_whole_expiry_far_from_the_spot_is_dropped(known):
    q = known.quotes()
    old = known.quotes(days=[64]).pipe(lambda t: t.assign(strike=t.strike * 4, bid=t.bid * 4, ask=t.ask * 4))
    chain = read_chain(pd.concat([q, old]), spot=4000)
    known.check(chain)
    assert chain.dropped["far from the underlying"] == 26


def test_exotic_styles_are_dropped(known):
    q = known.quotes()
    known.check(
        read_chain(pd.concat([q.assign(style="Asian", bid=q.bid / 2, ask=q.bid / 2), q.assign(style="E")]))
    )


def test_untraded_prices_that_continue_the_traded_ones_are_kept(known, read):
    q = known.quotes()
    table = q.drop(columns=["bid", "ask"]).assign(
        settle=(q.bid + q.ask) / 2, volume=np.arange(len(q)) // 2 % 3
    )
    known.check(read(table))


@pytest.mark.parametrize("form", ["SR{e:%y%m}{t}{k:g}", "m{e:%y%m}-{t}-{k:g}", "NIFTY{e:%y%b}{k:g}{t}E"])
def test_strikes_and_types_in_codes_without_a_day(known, read, form):
    q = known.quotes()
    codes = [
        form.format(e=e, t=t[0].upper(), k=k) for e, t, k in zip(q.expiry, q.type, q.strike, strict=True)
    ]
    table = q[["date", "bid", "ask"]].assign(Koodi=codes)
    known.check(read(table.assign(expiry=q.expiry)))
    with pytest.raises(InputError, match=r"expiry=.*3 underlyings.*underlying="):
        read(table)
    known.check(read(table[26:52], expiry="2024-06-21"), quotes=13)


def test_headers_that_their_cells_contradict(known, read):
    q = known.quotes()
    known.check(read(q.rename(columns={"strike": "Exercise", "expiry": "Last Trade Date"})))
    known.check(read(q.assign(type=np.where(q.type == "call", "CAL", "PUT"))))
    lists = q.astype(str).to_dict("list")
    known.check(read(json.dumps({"s": "ok", **lists})))
    known.check(read(json.dumps({"board": {"columns": list(q), "data": q.astype(str).to_numpy().tolist()}})))


def test_a_snapshot_s_trade_dates_are_its_last_trades(known, read):
    q = known.quotes()
    symbols = [
        f"X{e:%y%m%d}{t[0].upper()}{k * 1000:08.0f}"
        for e, t, k in zip(q.expiry, q.type, q.strike, strict=True)
    ]
    traded = [f"2024-03-{14 - i % 3}" for i in range(len(q))]
    known.check(read(q[["bid", "ask"]].assign(symbol=symbols, trade_date=traded)))


def test_an_expiry_s_heading_does_not_date_the_quotes(known, read):
    q = known.quotes(days=[99])
    symbols = [f"X 06/21/24 {t[0].upper()}{k:g}" for t, k in zip(q.type, q.strike, strict=True)]
    body = q[["bid", "ask"]].assign(ticker=symbols).to_csv(index=False)
    known.check(read("21-Jun-24 (99d)\n" + body), quotes=13)
    with pytest.raises(InputError, match="does not say when"):
        read("21-Jun-24\n" + body)


def test_hints_that_would_mislead(known, read):
    calls = known.quotes().query("type == 'call'")
    calls = calls.drop(columns=["bid", "ask"]).assign(price=(calls.bid + calls.ask) / 2, spot=4000)
    others = {"fut_bid": 4010, "fut_ask": 4011, "repo_rate": 0.01, "r_squared": 0.9, "div_rate": 0.02}
    known.check(read(calls.assign(**others, treasury_yield=0.05)))
    assert noted(read(calls.assign(rate=0.05, dividend=0.2)), "columns='dividend_yield=dividend'")
    left = [(day - known.date).days * 252 / 365 for day in calls.expiry]
    counted = calls.rename(columns={"date": "Päivä"}).drop(columns="expiry").assign(business_days_left=left)
    known.check(read(counted, rate=0.05, dividend_yield=0.02))


def test_yesterday_s_prices_are_not_taken_for_bids(known, read):
    q = known.quotes()
    q = q.assign(today=q.ask, before=q.ask * np.where(q.type == "call", 0.95, 1.05))
    headers = ["Tänään", "Eilen", "date", "expiry", "strike", "Tänään", "Eilen"]
    table = beside(q, ("today", "before")).set_axis(headers, axis=1)
    with pytest.raises(InputError, match="may hold prices"):
        read(table)
    assert len(read(table, columns="price=Tänään")) == 39
