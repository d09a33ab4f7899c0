"""Read a tidy table of quotes into a Chain."""

import datetime
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.options import ReadOptions
from jaxvol.pricing.black import black_implied_vol, black_price


def read_chain(source: Any, **options: Any) -> Chain:
    given = ReadOptions.from_dict(options)
    name = Path(source).name if isinstance(source, str | Path) else "DataFrame"
    if not isinstance(source, pd.DataFrame):
        source = pd.read_csv(sys.stdin.buffer if source == "-" else source)
    c = {k: source[k].to_numpy() for k in source}
    n = len(source)
    c.update({k: np.full(n, v) for k, v in given.to_dict().items()})
    if "strike" not in c or not n:
        raise InputError(f"{name} has no strikes. Add a strike column.")
    date = pd.Timestamp(c["date"][0]).date() if "date" in c else None
    if "maturity" not in c and "days" not in c:
        c["days"] = (pd.to_datetime(c["expiry"]) - pd.to_datetime(c["date"])).days.to_numpy()
    t = c["maturity"] * 1.0 if "maturity" in c else c["days"] / 365
    d = c.get("discount", np.exp(-c.get("rate", 0.0) * t))
    f = c["forward"] * 1.0 if "forward" in c else c["spot"] * np.exp(-c.get("dividend_yield", 0.0) * t) / d
    k, call = c["strike"] * 1.0, c["type"] == "call"
    bid, ask = c.get("bid", np.full(n, np.nan)), c.get("ask", np.full(n, np.nan))
    if "price" in c or "bid" in c:
        price = c.get("price", (bid + ask) / 2)
        iv = black_implied_vol(price / d, f, k, t, call)
    else:
        iv = c["iv"]
        price = d * black_price(f, k, t, iv, call)
    columns = {"row": np.arange(n) + 2, "expiry": [f"{x * 365:.6g}d" for x in t], "maturity": t, "strike": k}
    columns |= {"type": c["type"], "spot": c.get("spot", f * d) * 1.0, "forward": f, "discount": d}
    columns |= {"price": price, "bid": bid, "ask": ask, "iv": iv, "weight": c.get("weight", np.ones(n))}
    return Chain(pd.DataFrame(columns), name, date, ("Maturity is days / 365.",)).select(np.asarray(iv) > 0)


def read_days(source: Any, **options: Any) -> dict[datetime.date, Chain | InputError]:
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    return {pd.Timestamp(str(day)).date(): read_chain(rows, **options) for day, rows in table.groupby("date")}
