import datetime
from importlib.resources import files

import numpy as np
import pandas as pd

from jaxvol.market import read_days, sample_chain
from jaxvol.market.sample import DIVIDEND_YIELD, RATE, SPOT, sample_quotes


def test_both_copies_of_the_sample_are_the_generators(root):
    path = root / "data" / "sample_chain.csv"
    assert files("jaxvol.market").joinpath("sample_chain.csv").read_bytes() == path.read_bytes()
    pd.testing.assert_frame_equal(pd.read_csv(path), sample_quotes(), check_dtype=False)


def test_the_sample_gives_back_its_carry():
    quotes = sample_chain().quotes
    assert quotes.expiry.nunique() == 8
    np.testing.assert_allclose(
        quotes.forward, SPOT * np.exp((RATE - DIVIDEND_YIELD) * quotes.maturity), atol=0.1
    )
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.maturity), atol=2e-4)


def test_seeds_and_panels():
    assert sample_chain(seed=1).quotes.equals(sample_chain(seed=1).quotes)
    assert not sample_chain(seed=1).quotes.price.equals(sample_chain().quotes.price)
    spots = {datetime.date(2025, 6, 4): 5000.0, datetime.date(2025, 11, 5): 52.3}
    days = read_days(pd.concat([sample_quotes(date=date, spot=spot) for date, spot in spots.items()]))
    assert {date: chain.quotes.spot[0] for date, chain in days.items()} == spots
    assert all(len(chain) > 200 for chain in days.values())
