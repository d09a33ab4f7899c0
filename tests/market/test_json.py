"""The same market in the shapes of JSON that libraries and vendors give."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError

CLOSE = 1710446400  # 16:00 in New York on the quote date


def epoch(day):
    return int(pd.Timestamp(day).timestamp())


@pytest.mark.parametrize("orient", ["records", "lines", "split", "columns", "index", "table", "list"])
@pytest.mark.parametrize("dates", ["iso", "epoch"])
def test_as_pandas_writes_it(known, read, orient, dates):
    q = known.quotes()
    spell = str if dates == "iso" else lambda day: 1000 * epoch(day)
    q = q.assign(date=q.date.map(spell), expiry=q.expiry.map(spell))
    if orient == "list":
        known.check(read(json.dumps(q.to_dict("list"), indent=1)))
    else:
        known.check(read(q.to_json(orient=orient.replace("lines", "records"), lines=orient == "lines")))


def yahoo(q):
    def side(rows, kind):
        rows = rows[rows.type == kind]
        return [{"strike": r.strike, "bid": r.bid, "ask": r.ask, "lastPrice": 1} for r in rows.itertuples()]

    quote = {"regularMarketPrice": 4000, "regularMarketTime": CLOSE, "bid": 3999, "dividendYield": 0.44}
    options = [
        {"expirationDate": epoch(day), "calls": side(rows, "call"), "puts": side(rows, "put")}
        for day, rows in q.groupby("expiry")
    ]
    result = {"strikes": [1, 2], "quote": quote, "options": options}
    return {"optionChain": {"result": [result], "error": None}}


def yahoo_with_actions(q):
    document = yahoo(q)
    document["optionChain"]["result"][0]["quote"]["corporateActions"] = [{"header": "Dividend"}]
    return document


def polygon(q):
    results = [
        {
            "day": {"close": 1} if r.Index % 2 else {},
            "details": {"contract_type": r.type, "expiration_date": str(r.expiry), "strike_price": r.strike},
            "greeks": {"delta": 0.5},
            "last_quote": {"ask": r.ask, "bid": r.bid, "last_updated": CLOSE * 10**9},
            "underlying_asset": {"price": 4000, "ticker": "XYZ"},
        }
        for r in q.itertuples()
    ]
    return {"results": results, "status": "OK"}


def deribit(q):
    years = np.array([(day - q.date[0]).days / 365 for day in q.expiry])
    result = [
        {
            "instrument_name": f"ETH-{r.expiry:%d%b%y}-{r.strike:g}-{r.type[0]}".upper(),
            "bid_price": r.bid * np.exp(0.02 * t) / 4000,
            "ask_price": r.ask * np.exp(0.02 * t) / 4000,
            "underlying_price": 4000 * np.exp(0.03 * t),
            "last": None,
            "creation_timestamp": (CLOSE - 12 * 3600) * 1000,
        }
        for r, t in zip(q.itertuples(), years, strict=True)
    ]
    return {"jsonrpc": "2.0", "result": result}


def keyed_by_expiry(q):
    chains = {
        str(day): {
            f"{kind}s": rows[["strike", "bid", "ask"]].to_dict("records")
            for kind, rows in both.groupby("type")
        }
        for day, both in q.groupby("expiry")
    }
    return {"date": "2024-03-14", "price": 4000, "chains": chains}


def side_by_side(q):
    data = [
        {"strikePrice": c.strike, "expiryDate": f"{c.expiry:%d-%b-%Y}"}
        | {side: {"bidprice": r.bid, "askPrice": r.ask} for side, r in (("CE", c), ("PE", p))}
        for c, p in zip(q[::2].itertuples(), q[1::2].itertuples(), strict=True)
    ]
    return {"records": {"timestamp": "14-Mar-2024 15:30:00", "underlyingValue": 4000, "data": data}}


@pytest.mark.parametrize(
    "vendor", [yahoo, yahoo_with_actions, polygon, deribit, keyed_by_expiry, side_by_side]
)
def test_nested_records(known, read, vendor):
    chain = read(json.dumps(vendor(known.quotes())))
    known.check(chain)
    assert chain.rows_read == 78
    assert vendor is deribit or set(chain.quotes.spot) == {4000}


@pytest.mark.parametrize("text", ['[{"strike": 1}', '{"a":' * 5000, '{"strike": 1}\nrubbish'])
def test_broken_json(read, text):
    with pytest.raises(InputError, match="not valid JSON"):
        read(text)
