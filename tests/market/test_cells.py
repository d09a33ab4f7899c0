import datetime
import math

import numpy as np
import pandas as pd
import pytest

from jaxvol.market.parse.headers import SYNONYMS, recognise
from jaxvol.market.parse.symbols import parse_symbol, parse_symbols
from jaxvol.tables.dates import parse_date, to_date, to_days
from jaxvol.tables.numbers import parse_number


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1,234.5", "point", 1234.5),
        ("12,34,567.5", "point", 1234567.5),
        ("1.234,5", "comma", 1234.5),
        ("1\u202f234,5", "comma", 1234.5),
        ("1'234.5", "point", 1234.5),
        ("$ 12.50", "point", 12.5),
        ("12,5 €", "comma", 12.5),
        ("−1.5E-2", "point", -0.015),
        ("１２．５", "point", 12.5),
        ("25%", "point", 0.25),
        ("($1,234.5)", "point", -1234.5),
        ("20,5-", "comma", -20.5),
        ("(-20)", "point", None),
        ("(46d)", "point", None),
        ('="12"', "point", 12),
        ("12,5", "point", None),
        ("0,125", "point", None),
        ("1.2.3", "comma", None),
        ("about 5", "point", None),
        ("#DIV/0!", "point", None),
        ("1e999", "point", None),
    ],
)
def test_numbers(text, decimal, value):
    assert parse_number(text, decimal) == value


@pytest.mark.parametrize("cell", ["", " - ", "N/A", "#N/A", None, math.nan])
def test_missing_numbers(cell):
    assert math.isnan(parse_number(cell))


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-06-21", "2024/6/21", "20240621", "06/21/24", "21-Jun-2024", "21JUN24", "Fri Jun 21 2024"),
        *("June 21st, 2024", "21. Juni 2024", "2024年6月21日", "Jun 21 '24", "2024-06-21T23:30:00-05:00"),
        *("45464", 45464.0, 20240621, 1718956800, "1718956800000", 1718956800 * 10**9),
        *(datetime.date(2024, 6, 21), pd.Timestamp("2024-06-21 16:00"), np.datetime64("2024-06-21", "ns")),
    ],
)
def test_date_spellings(cell):
    assert to_date(parse_date(cell)[0]) == datetime.date(2024, 6, 21)


@pytest.mark.parametrize("cell", ["2024-02-30", "Jun 21", "Jun 21 16:00", "30", "202406", "Jun 2024", "soon"])
def test_not_dates(cell):
    assert parse_date(cell) is None


def test_times_and_zones():
    days, offset = parse_date("6/21/2024 3:00 PM -0400")
    assert (days - to_days("2024-06-21"), offset) == pytest.approx((15 / 24, -4 / 24))


SYMBOLS = {
    "SPXW  240621P04512500": ("SPXW", 0, 4512.5),
    "O:SPY240621C00500000": ("SPY", 1, 500),
    "AAPL1240621C00050000": ("AAPL1", 1, 50),
    ".SPY240621C500.5": ("SPY", 1, 500.5),
    "BTC-21JUN24-61000-C": ("BTC", 1, 61000),
    "ETH-USD-240621-3000-P": ("ETH", 0, 3000),
    "$SPX|20240621|100.00WC": ("SPXW", 1, 100),
    "SPY 06/21/2024 500.00 P": ("SPY", 0, 500),
    "SPY 21JUN24 500 C": ("SPY", 1, 500),
    "SPX US 06/21/24 C5000 Index": ("SPX", 1, 5000),
    "24 Jun 1050.00 (SPX2421R1050-E)": ("SPX", 0, 1050),
}


def test_symbols_one_at_a_time_and_in_bulk():
    expected = [(root, to_days("2024-06-21"), kind, strike) for root, kind, strike in SYMBOLS.values()]
    assert [parse_symbol(text) for text in SYMBOLS] == expected
    bulk = list(zip(*parse_symbols(np.array([*SYMBOLS, "SPX", None], object)), strict=True))
    assert bulk[:-2] == expected
    assert [root for root, *_ in bulk[-2:]] == ["", ""]


def test_headers():
    assert recognise(" [C_BID] ")[::2] == ("bid", "call")
    assert recognise("pAskPx")[::2] == ("ask", "put")
    assert recognise("Implied Vol (%)")[::3] == ("iv", "percent")
    assert recognise("Ausübungspreis").field == "strike"
    for other in ("Bid Size", "BID QTY", "Price %", "Price Change", "STRIKE_DISTANCE", "bid_iv", "Open Int"):
        assert recognise(other) is None


def test_no_synonym_has_two_meanings():
    words = " ".join(SYNONYMS.values()).split()
    assert len(words) == len(set(words))
