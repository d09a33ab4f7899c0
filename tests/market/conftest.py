"""A small chain whose forwards, discount factors and vols are known, and ways to read it back."""

import datetime
import io
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from jaxvol.market import read_chain


class KnownMarket:
    date = datetime.date(2024, 3, 14)
    spot, rate, dividend_yield = 4000.0, 0.05, 0.02

    def forward(self, maturity):
        return self.spot * np.exp((self.rate - self.dividend_yield) * maturity)

    def vol(self, strike, maturity):
        x = np.log(strike / self.forward(maturity))
        return 0.2 - 0.15 * x + 0.2 * x * x

    def quotes(self, days=(36, 99, 281), strikes=range(3700, 4301, 50), half_spread=0.25):
        """Calls and puts priced with the textbook formula, which shares no code with jaxvol's."""
        rows, cdf = [], NormalDist().cdf
        for day in days:
            t, expiry = day / 365, self.date + datetime.timedelta(day)
            for strike in strikes:
                s = self.vol(strike, t) * np.sqrt(t)
                d1 = np.log(self.forward(t) / strike) / s + s / 2
                for kind, w in (("call", 1), ("put", -1)):
                    value = w * (self.forward(t) * cdf(w * d1) - strike * cdf(w * (d1 - s)))
                    mid = round(value * np.exp(-self.rate * t), 4)
                    bid, ask = round(max(mid - half_spread, 0), 4), round(mid + half_spread, 4)
                    rows.append((self.date, expiry, float(strike), kind, bid, ask))
        return pd.DataFrame(rows, columns=["date", "expiry", "strike", "type", "bid", "ask"])

    def vols(self, days=(36, 99, 281), strikes=range(3700, 4301, 50)):
        rows = [(day, strike, self.vol(strike, day / 365)) for day in days for strike in strikes]
        carry = {"spot": self.spot, "rate": self.rate, "dividend_yield": self.dividend_yield}
        return pd.DataFrame(rows, columns=["days", "strike", "iv"]).assign(type="call", **carry)

    def check(self, chain, quotes=39, tolerance=1e-5):
        """The chain has this market's dates, forwards and vols."""
        q = chain.quotes
        assert len(q) == quotes
        assert chain.date == self.date
        assert set(np.round(q.maturity * 365, 9)) <= {36, 99, 281}
        np.testing.assert_allclose(q.forward, self.forward(q.maturity), rtol=tolerance)
        np.testing.assert_allclose(q.iv, self.vol(q.strike, q.maturity), atol=tolerance)


@pytest.fixture(scope="session")
def known():
    return KnownMarket()


@pytest.fixture(scope="session")
def read():
    """Read text, bytes or a DataFrame as the content of a CSV file."""

    def read(content, name="chain.csv", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        file = io.BytesIO(content.encode() if isinstance(content, str) else content)
        file.name = name
        return read_chain(file, **options)

    return read
