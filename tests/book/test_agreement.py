"""A file means the same to `read_chain` and to `jaxvol price`, however it is written."""

import datetime
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.numerics.black import black_price

TODAY = datetime.date(2025, 3, 3)


def written(draw):
    """Black-Scholes prices at a vol of 20%, spelt at random, and their maturities."""
    days = np.repeat(draw.choice([(7, 15, 30), (45, 109, 291), (365, 730, 1825)]), 6)
    strike, is_call = np.tile([98.0, 100.0, 102.5], 6), np.arange(18) % 6 < 3
    years, expiries = days / 365, [TODAY + datetime.timedelta(int(day)) for day in days]
    forward, discount = 100 * np.exp(0.02 * years), np.exp(-0.03 * years)
    pattern = draw.choice(["%Y-%m-%d", "%d-%b-%Y", "%Y%m%d", "%d.%m.%Y"])
    dates = {"Quote Date": TODAY.strftime(pattern), "Expiration": [day.strftime(pattern) for day in expiries]}
    symbols = [
        f"XYZ{day:%y%m%d}{'PC'[call]}{1000 * k:08.0f}"
        for day, call, k in zip(expiries, is_call.tolist(), strike, strict=True)
    ]
    words = draw.choice([("call", "put"), ("C", "P"), ("Kauf", "Verkauf"), (0, 1), (1, -1)])
    terms = {draw.choice(["strike", "K", "Basispreis"]): strike, "cp_flag": np.where(is_call, *words)}
    timing = [
        {"maturity": years},
        {"maturity": days},
        {"DTE": days},
        {"tenor": [f"{d}d" for d in days]},
        dates,
        dates | {"DTE": years},
    ]
    table = draw.choice([*(terms | each for each in timing), {"symbol": symbols, "date": TODAY}])
    table |= draw.choice(
        [
            {"spot": 100, "rate": 0.03, "q": 0.01},
            {"Underlying Price": 100, "r": 3, "Div Yield": 1},
            {"spot": 100, "rate": "3%", "q": "1%"},
            {"spot": 100, "rate": 3, "q": 0.01},
            {"forward": forward, "discount": discount},
            {"S": 100, "fwd": forward, "rate": 0.03},
        ]
    )
    price = discount * black_price(forward, strike, years, 0.2, is_call)
    table |= draw.choice([{"price": price}, {"Bid": price - 0.01, "Ask": price + 0.01}, {"Close": price}])
    frame = pd.DataFrame(dict(draw.sample(list(table.items()), len(table))))
    separator, decimal = draw.choice([",.", ";,", "\t."])
    text = draw.choice(["", "My book\n\n"]) + frame.to_csv(index=False, sep=separator, decimal=decimal)
    if draw.random() < 0.15:
        return frame.to_parquet()
    return draw.choice([bytes, gzip.compress])(text.encode(draw.choice(["utf-8", "utf-16"])))


@pytest.mark.parametrize("seed", range(80))
def test_both_read_the_true_vols_or_both_refuse_alike(priced, seed):
    content = written(random.Random(seed))
    file = io.BytesIO(content)
    file.name = "contracts.csv"
    try:
        chain = jaxvol.read_chain(file, sides="both")
    except jaxvol.InputError as error:
        assert "unit" in str(error)
        with pytest.raises(jaxvol.InputError) as refusal:
            priced(content, jaxvol.BlackScholes(sigma=0.2))
        assert str(refusal.value) == str(error)
        return
    rows = priced(content, jaxvol.BlackScholes(sigma=0.2))
    assert len(chain) == len(rows) == 18
    np.testing.assert_allclose([chain.quotes.iv, rows.numbers("market_iv")], 0.2, rtol=1e-9)
    prices = rows.numbers("model_price" if "model_price" in rows[0] else "price")
    np.testing.assert_allclose(prices, chain.quotes.price, atol=1e-6)
