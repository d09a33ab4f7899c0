import numpy as np
import pandas as pd
import pytest

from jaxvol.errors import InputError
from jaxvol.market import Chain, read_chain, read_days

# Options for what the file lacks; then its date, its quotes, and roughly its nearest forward and vol.
FILES = {
    "barchart.csv": ({}, "2021-05-21", 598, 4147, 0.18),
    "cboe_2019.dat": ({}, "2019-05-13", 13944, 2852, 0.17),
    "cboe_2022.csv": ({}, "2022-06-10", 19670, 3905, 0.29),
    "deribit_btc.csv": ({"date": "2026-03-02"}, "2026-03-02", 166, 66342, 0.54),
    "excel_semicolons.csv": ({"spot": 4521}, "None", 642, 4521, 0.19),
    "ivolatility_2011.csv": ({"date": "2011-01-03"}, "2011-01-03", 9832, 1271, 0.14),
    "option-chain-ED-NIFTY-28-Oct-2025.csv": ({"date": "2025-08-14"}, "2025-08-14", 158, 24930, 0.11),
    "optionsdx_spy.csv": ({"american": True}, "2022-09-01", 8592, 396.5, 0.24),
    "workbook.xlsx": ({}, "2024-04-12", 96, 5166, 0.15),
    "yfinance.csv": ({}, "2026-01-30", 17107, 6940, 0.14),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(market, name):
    options, date, rows, forward, vol = FILES[name]
    chain = read_chain(market / "formats" / name, **options)
    assert (str(chain.date), chain.rows_read) == (date, rows)
    q = chain.quotes
    nearest = q[q.maturity == q.maturity.min()]
    at_the_money = nearest.loc[abs(nearest.strike - nearest.forward).idxmin()]
    assert at_the_money.forward == pytest.approx(forward, rel=2e-3)
    assert at_the_money.iv == pytest.approx(vol, abs=0.035)
    assert (np.log(q.discount) / -q.maturity).between(0, 0.07).all()


@pytest.mark.parametrize(
    "name", ["deribit_btc.csv", "option-chain-ED-NIFTY-28-Oct-2025.csv", "ivolatility_2011.csv"]
)
def test_files_that_need_a_date_say_so(market, name):
    with pytest.raises(InputError, match="date"):
        read_chain(market / "formats" / name)


@pytest.mark.parametrize("name", ["spx_2019-06-05.csv", "dax_2002-07-05.csv", "dia_2012-05-10.csv"])
def test_benchmarks_keep_every_row(market, name):
    path = market / "benchmarks" / name
    columns = ["strike", "type", "spot", "iv"]
    pd.testing.assert_frame_equal(
        read_chain(path).quotes[columns], pd.read_csv(path)[columns], check_dtype=False
    )


def test_raw_spx_agrees_with_the_benchmark_prepared_from_it(market):
    raw = read_chain(market / "spx-2019/SPX_20190605.csv.gz").quotes
    prepared = read_chain(market / "benchmarks/spx_2019-06-05.csv").quotes
    raw = raw[raw.expiry.str.endswith("AM")].assign(days=lambda q: np.ceil(q.maturity * 365))
    both = raw.merge(prepared.assign(days=np.round(prepared.maturity * 365)), on=["days", "strike", "type"])
    assert len(both) > 900
    np.testing.assert_allclose(both.forward_x, both.forward_y, rtol=4e-4)
    np.testing.assert_allclose(both.iv_x * np.sqrt(both.maturity_x / both.maturity_y), both.iv_y, atol=1e-3)


def test_every_day_of_the_panels(market):
    chains = [read_chain(path) for path in sorted((market / "spx-2019").glob("*.gz"))]
    assert len(chains) == 12
    for chain in chains:
        assert len(chain) > 3000
        assert (np.log(chain.quotes.discount) / -chain.quotes.maturity).between(0.01, 0.04).all()
    path = market / "sse50etf/2019-12_to_2020-06.csv"
    days = read_days(path).values()
    assert all(isinstance(chain, Chain) and len(chain) > 30 for chain in days)
    assert sum(chain.rows_read for chain in days) == len(pd.read_csv(path))


@pytest.mark.parametrize("name", ["optionsdx_spy.csv", "cboe_2022.csv", "cboe_2019.dat", "yfinance.csv"])
def test_only_american_quotes_look_american(market, name):
    notes = read_chain(market / "formats" / name).notes
    assert any("american=True" in note for note in notes) == ("spy" in name)
