"""Synthetic index chains that look like an exchange's: both sides, quotes on ticks, noise and zero bids.

`python -m jaxvol.market.sample PATH...` writes the built-in sample, which ships as sample_chain.csv so that
using it compiles nothing.
"""

import datetime
import sys
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.files import write_text
from jaxvol.market.chain import Chain
from jaxvol.market.read import read_chain
from jaxvol.numerics.black import black_implied_vol, black_vega

if TYPE_CHECKING:
    from jaxvol.models.base import Model

DATE = datetime.date(2025, 6, 4)
SPOT = 5000.0
RATE = 0.04
DIVIDEND_YIELD = 0.015
PARAMETERS = {
    "model": "double-heston",
    "v0": [0.012, 0.014],
    "kappa": [6.0, 0.6],
    "theta": [0.012, 0.04],
    "sigma": [1.1, 0.35],
    "rho": [-0.65, -0.8],
}
_STRIKES = 45  # per expiry, whatever the date, so that a panel compiles once
_VOL_NOISE = 0.0005


def sample_chain(*, seed: int | None = None, **options: Any) -> Chain:
    """The built-in synthetic chain, or with a `seed` another draw of it. `options` are `read_chain`'s."""
    if seed is not None:
        return read_chain(sample_quotes(seed=seed), **options)
    with files("jaxvol.market").joinpath("sample_chain.csv").open("rb") as file:
        return read_chain(file, **options)


def sample_quotes(
    model: "Model | None" = None, *, date: datetime.date = DATE, spot: float = SPOT, seed: int = 0
) -> pd.DataFrame:
    """One day's raw quotes in eight expiries. Those of several dates, concatenated, are a panel."""
    from jaxvol.engines.european.prices import price
    from jaxvol.models import model_from_dict

    expiries = _expiries(date)
    years = np.array([(expiry - date).days / 365 for expiry in expiries])
    maturity = np.repeat(years, 2 * _STRIKES)
    strike = np.concatenate([np.repeat(_strikes(spot, each), 2) for each in years])
    is_call = np.arange(len(strike)) % 2 == 0
    contracts: dict[str, Any] = {"strike": strike, "maturity": maturity, "is_call": is_call}
    model = model_from_dict(PARAMETERS) if model is None else model
    value = np.asarray(price(model, spot=spot, rate=RATE, dividend_yield=DIVIDEND_YIELD, **contracts))

    forward, discount = spot * np.exp((RATE - DIVIDEND_YIELD) * maturity), np.exp(-RATE * maturity)
    vol = np.fmax(black_implied_vol(value / discount, forward, strike, maturity, is_call), 0.01)
    vega = discount * black_vega(forward, strike, maturity, vol)
    random = np.random.default_rng([seed, date.toordinal()])
    tick = 10 ** np.round(np.log10(spot / 5000)) * 0.05
    half_spread = tick + 0.001 * vega + 0.002 * value
    shared = np.repeat(random.standard_normal(len(strike) // 2), 2)  # a strike's call and put move together
    mid = value + _VOL_NOISE * vega * shared + 0.1 * half_spread * random.standard_normal(len(strike))
    return pd.DataFrame(
        {
            "underlying": "SYNTHETIC",
            "date": date.isoformat(),
            "spot": spot,
            "expiry": np.repeat([expiry.isoformat() for expiry in expiries], 2 * _STRIKES),
            "strike": strike,
            "type": np.where(is_call, "call", "put"),
            "bid": np.round(np.maximum(np.floor((mid - half_spread) / tick), 0) * tick, 10),
            "ask": np.round(np.ceil((mid + half_spread) / tick) * tick, 10),
        }
    )


def _expiries(date: datetime.date) -> list[datetime.date]:
    """Third Fridays: the next three months', then three quarterly and two half-yearly ones."""
    expiries: list[datetime.date] = []
    month = date.year * 12 + date.month - 1
    while len(expiries) < 8:
        fifteenth = datetime.date(month // 12, month % 12 + 1, 15)
        friday = fifteenth + datetime.timedelta((4 - fifteenth.weekday()) % 7)
        cycle = 1 if len(expiries) < 3 else 3 if len(expiries) < 6 else 6
        if (friday - date).days >= 8 and friday.month % cycle == 0:
            expiries.append(friday)
        month += 1
    return expiries


def _strikes(spot: float, maturity: float) -> np.ndarray:
    """Round strikes that reach further below the spot than above it."""
    below = spot * (1 - np.exp(-0.75 * np.sqrt(maturity)))
    unit = 10 ** np.round(np.log10(spot / 5000)) * 5
    step = unit * max(np.round(below / 28 / unit), 1)
    return np.round((np.round(spot / step) + np.arange(_STRIKES) - 28) * step, 10)


def sample_text() -> str:
    return sample_quotes().to_csv(index=False, lineterminator="\n", float_format="%.10g")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        write_text(path, sample_text())
