"""What is ambiguous is settled by evidence and reported, or refused with the option that settles it."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

from jaxvol.errors import InputError
from jaxvol.market import Chain, read_days


def noted(chain, words):
    return any(words in note for note in chain.notes)


@pytest.mark.parametrize(("pattern", "words"), [("%m/%d/%Y", "month first"), ("%d/%m/%y", "day first")])
def test_date_order_from_days_above_twelve(known, read, pattern, words):
    table = known.quotes()
    chain = read(table.assign(**{n: [day.strftime(pattern) for day in table[n]] for n in ("date", "expiry")}))
    known.check(chain)
    assert noted(chain, words)


def test_date_order_without_evidence(known, read):
    table = known.vols(days=[36]).drop(columns="days").assign(date="01/02/2024", expiry="04/06/2024")
    with pytest.raises(InputError, match=r"row 2.*date_order"):
        read(table)
    assert read(table, date_order="dmy").quotes.maturity[0] == 124 / 365
    assert read(table, date_order="mdy").quotes.maturity[0] == 95 / 365
    assert read(table.assign(dte=124)).date == datetime.date(2024, 2, 1)
    assert read(table.assign(date="05/03/2024")).date == datetime.date(2024, 3, 5)  # else it has expired


def test_vols_in_percent(known, read):
    table = known.vols()
    for iv in (table.iv * 100, (table.iv * 100).map("{}%".format)):
        np.testing.assert_allclose(read(table.assign(iv=iv)).quotes.iv, table.iv)
    assert noted(read(table.assign(iv=table.iv * 100)), "percent")
    with pytest.raises(InputError, match="vol_unit"):
        read(table.assign(iv=3.0))
    assert read(table.assign(iv=3.0), vol_unit="decimal").quotes.iv[0] == 3


def test_a_vol_that_disagrees_with_the_price_is_never_used(known, read):
    known.check(read(known.quotes().assign(iv=55)))


def test_rates_in_percent(known, read):
    table = known.vols()
    chain = read(table.assign(rate=0.2, dividend_yield=2))
    np.testing.assert_allclose(chain.quotes.forward, 4000 * np.exp(-0.018 * table.days / 365))
    with pytest.raises(InputError, match="rate_unit"):
        read(table.assign(rate=0.5, dividend_yield=0))
    with pytest.raises(InputError, match="is 5%"):
        read(table, rate=5)


def test_days_or_years(known, read):
    def maturities(table, **options):
        return sorted(set(read(table.rename(columns={"days": "maturity"}), **options).quotes.maturity))

    assert maturities(known.vols(days=[36, 99])) == [36 / 365, 99 / 365]
    assert maturities(known.vols(days=[1, 2, 30])) == [1, 2, 30]
    assert maturities(known.vols(days=[36]).assign(days="6M")) == [0.5]
    for days in ([7, 14, 30], [1, 3, 6, 12]):
        with pytest.raises(InputError, match="maturity_unit"):
            maturities(known.vols(days=days))
    assert maturities(known.vols(days=[7, 30]), maturity_unit="days") == [7 / 365, 30 / 365]
    priced = known.quotes(days=[20]).drop(columns="expiry").assign(days=20, spot=4000)
    assert maturities(priced) == [20 / 365]


@pytest.mark.parametrize("codes", [(0, 1), (1, 0), (1, -1), ("Kauf", "Verkauf"), ("A", "B"), (True, False)])
def test_type_codes_from_prices(known, read, codes):
    table = known.quotes()
    known.check(read(table.assign(type=np.where(table.type == "call", *codes))))


def test_type_codes_without_prices(known, read):
    table = known.vols().assign(type=lambda t: (t.strike > 4000).astype(int))
    with pytest.raises(InputError, match="call_code"):
        read(table)
    assert list(read(table, call_code=1).quotes.type == "call") == list(table.strike > 4000)
    assert list(read(table.rename(columns={"type": "is_call"})).quotes.type == "call") == list(
        table.strike > 4000
    )


@pytest.mark.parametrize("kind", ["call", "put"])
def test_no_type_column(known, read, kind):
    table = known.quotes()
    chain = read(table[table.type == kind].drop(columns="type"), spot=4000, rate=0.05, dividend_yield=0.02)
    known.check(chain)
    assert set(chain.quotes.type) == {kind}
    with pytest.raises(InputError, match="no type column"):
        read(table.drop(columns="type"))


def test_a_lone_comma_may_group_thousands(read):
    text = "strike;type;days;iv;forward\n4,100;call;30;20;4,000\n"
    with pytest.raises(InputError, match=r"row 2.*decimal"):
        read(text)
    assert read(text, decimal="point").quotes.strike[0] == 4100
    assert read(text, decimal="comma").quotes.strike[0] == 4.1


def test_several_underlyings(known, read):
    table = pd.concat([known.quotes().assign(ticker=name) for name in ("AAA", "BBB")])
    with pytest.raises(InputError, match=r"'AAA', 'BBB'.*underlying"):
        read(table)
    chain = read(table, underlying="bbb")
    known.check(chain)
    assert chain.dropped["another underlying"] == 78


def test_unmarked_days_are_not_taken_for_duplicates(known, read):
    table = known.quotes()
    with pytest.raises(InputError, match="twice at different prices"):
        read(pd.concat([table, table.assign(bid=table.bid * 1.1, ask=table.ask * 1.1)]))


def test_several_dates(known, read):
    good = known.quotes()
    later, bad = good.assign(date="2024-03-15"), good.assign(date="2024-03-18", bid="oops")
    table = pd.concat([later, bad, good])
    with pytest.raises(InputError, match=r"2024-03-14, 2024-03-15, 2024-03-18.*date"):
        read(table)
    with pytest.raises(InputError, match="no quotes dated 2024-03-19"):
        read(table, date="2024-03-19")
    chain = read(table, date=known.date)
    known.check(chain)
    assert chain.rows_read == len(table)

    days = read_days(io.StringIO(table.to_csv(index=False)))
    assert [day.day for day in days] == [14, 15, 18]
    first, second, third = days.values()
    known.check(first)
    assert isinstance(second, Chain)
    assert second.rows_read == 78
    assert "row 80: 'bid' is 'oops'" in str(third)


def test_units_that_parity_contradicts(known, read):
    table = known.quotes()
    with pytest.raises(InputError, match="parity says"):
        read(table.assign(bid=table.bid * 100, ask=table.ask * 100))
    with pytest.raises(InputError, match="parity says"):
        read(table.assign(type=table.type.map({"call": "put", "put": "call"})))
    with pytest.raises(InputError, match="far from the underlying"):
        read(table, spot=400)
