import datetime

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError, read_chain
from jaxvol.market.parse.symbols import parse_symbol


def in_utc(days, time, zone="America/New_York"):
    return pd.to_datetime([f"{day} {time}" for day in days]).tz_localize(zone).tz_convert("UTC")


def symbols(q, root):
    return [f"{root}{r.expiry:%y%m%d}{r.type[0].upper()}{r.strike * 1000:08.0f}" for r in q.itertuples()]


def days_of(chain):
    return list(np.unique(chain.quotes.maturity) * 365)


@pytest.mark.parametrize(
    ("quoted", "expires", "zone", "is_named"),
    [
        ("00:00", "00:00", "America/New_York", False),
        ("16:00", "00:00", "America/New_York", False),
        ("21:30", "00:00", "America/New_York", False),
        ("21:30", "23:59:59", "America/New_York", False),
        ("00:00", None, "America/New_York", False),
        ("21:30", None, "America/New_York", True),
        (None, "20:00", "America/New_York", True),
        (None, "21:00", "America/New_York", True),
        ("00:00", "00:00", "Europe/Berlin", False),
        ("00:00", "00:00", "Asia/Kolkata", False),
    ],
)
def test_local_days_stored_in_utc(known, read, quoted, expires, zone, is_named):
    q = known.quotes()
    table = q.assign(symbol=symbols(q, "XYZ")) if is_named else q.copy()
    for name, time in (("date", quoted), ("expiry", expires)):
        table[name] = in_utc(q[name], time, zone) if time else q[name]
    for chain in (read(table), read_chain(table), read(table.to_parquet())):
        known.check(chain)
        assert set(chain.quotes.expiry) == {"2024-04-19", "2024-06-21", "2024-12-20"}


@pytest.mark.parametrize(("time", "zone"), [("21:30", "America/New_York"), ("00:00", "Asia/Tokyo")])
def test_a_zone_that_nothing_shows_is_asked_for(known, read, time, zone):
    table = known.quotes().assign(date=lambda q: in_utc(q.date, time, zone))
    assert any("timezone=" in note for note in read(table).notes)
    known.check(read(table, timezone=zone))
    with pytest.raises(InputError, match="'Mars' is unknown"):
        read(table, timezone="Mars")


@pytest.mark.parametrize("stamp", ["2024-03-14T00:00:00Z", 1710374400000, "2024-03-14 00:00:00"])
def test_midnight_is_a_time_on_a_coin_exchange(known, read, stamp):
    q = known.quotes(days=[36])
    names = [f"ETH-19APR24-{r.strike:g}-{r.type[0].upper()}" for r in q.itertuples()]
    table = q[["bid", "ask"]].assign(instrument_name=names, timestamp=stamp)
    for frame in (table, table.assign(expiry="2024-04-19"), table.assign(expiry="2024-04-19T08:00Z")):
        assert days_of(read(frame)) == pytest.approx([36 + 8 / 24])


def test_a_strike_with_a_d_for_its_point():
    assert parse_symbol("XRP_USDC-28MAR25-0d625-C")[3] == 0.625


@pytest.mark.parametrize(
    ("root", "expiry", "label", "days"),
    [
        ("XYZ", "2014-04-19", "2014-04-17", 34),  # the day after Good Friday
        ("XYZ", "2014-05-17", "2014-05-16", 63),
        ("RUI", "2014-05-16", "2014-05-16 AM", 63 - 6.5 / 24),
    ],
)
def test_days_of_settlement(known, read, root, expiry, label, days):
    q = known.quotes(days=[36]).assign(date="2014-03-14", expiry=datetime.date.fromisoformat(expiry))
    chain = read(q.assign(symbol=symbols(q, root)))
    assert (set(chain.quotes.expiry), days_of(chain)) == ({label}, pytest.approx([days]))


def test_hours_count_when_today_s_options_are_wanted(known, read):
    q = known.quotes(days=[1, 36]).assign(date="2024-03-15 10:00")
    assert days_of(read(q)) == [35]
    assert days_of(read(q, min_days=0, keep_outliers=True)) == pytest.approx([0.25, 35.25])
    assert days_of(read(q[:26], keep_outliers=True)) == pytest.approx([0.25])
    with pytest.raises(InputError, match="date= with the time"):
        read(q[:26].assign(date="2024-03-15"))


@pytest.mark.parametrize(
    "value", [np.timedelta64(30, "ns"), pd.Timedelta(days=30), np.datetime64("2024-01-01", "ns")]
)
def test_durations_are_not_numbers(known, value):
    with pytest.raises(InputError, match=r"^max_days must be a number, not a date or a duration"):
        read_chain(known.quotes(), max_days=value)
