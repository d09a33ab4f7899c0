"""How far full-accuracy model prices are from a chain's quotes."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.calibration.objective.layout import Layout
from jaxvol.market.chain import Chain
from jaxvol.numerics.black import black_implied_vol

_MONEYNESS_EDGES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)
_MONEYNESS_LABELS = (
    "< 0.8",
    "0.8 to 0.9",
    "0.9 to 0.97",
    "0.97 to 1.03",
    "1.03 to 1.1",
    "1.1 to 1.2",
    "> 1.2",
)
_MODEL_COLUMNS = pd.Index(["model_price", "model_iv", "price_error", "iv_error"])
_RESOLUTION = 1e-12  # time values, over the forward, that the quadrature cannot tell from 0


class Measured(NamedTuple):
    """The fields of a `Fit` that its prices decide. The metrics are unweighted."""

    quotes: pd.DataFrame
    metrics: dict[str, Any]
    errors: dict[str, list[dict[str, Any]]]
    warnings: list[str]
    data: dict[str, Any]


def model_vols(layout: Layout, time_value: np.ndarray, resolution: float = _RESOLUTION) -> np.ndarray:
    """Implied vols of model time values on a forward of 1. A time value below `_RESOLUTION` is raised to it
    first.
    """
    floor = resolution * np.minimum(layout.strike, 1.0)
    return black_implied_vol(
        np.maximum(time_value, floor), 1.0, layout.strike, layout.maturity, layout.strike >= 1
    )


def measure(
    chain: Chain,
    layout: Layout,
    time_value: np.ndarray,
    vol: np.ndarray,
    weights: np.ndarray | None,
    resolution: float = _RESOLUTION,
) -> Measured:
    """Measure a model's errors on the quotes.

    `vol` is as `Layout` has vols, without any escrowed cash, and `weights` are those that replaced the
    chain's own, if any did.
    """
    source, data = chain.quotes, chain.to_dict()
    quoted, bid, ask = (source[name].to_numpy(float) for name in ("price", "bid", "ask"))
    price = layout.scale * (time_value + layout.intrinsic)
    vol = layout.market_vols(vol)
    price_error, vol_error = price - quoted, vol - source["iv"].to_numpy(float)
    block = pd.DataFrame(
        np.array([price, vol, price_error, vol_error]).T, source.index, _MODEL_COLUMNS, copy=False
    )
    quotes = pd.concat([source, block], axis=1)
    if weights is not None:
        quotes["weight"] = weights

    warnings = list(data.get("warnings", ()))
    is_tiny = ~(time_value > resolution * np.minimum(layout.strike, 1.0))
    is_known = np.isfinite(vol_error) & ~(is_tiny & (vol_error > 0))
    if is_tiny.any():
        warnings.append(
            f"The model gives {is_tiny.sum()} quotes no time value that can be measured, so their model vols are "
            "upper bounds. Narrow the moneyness window, or choose a model with fatter tails."
        )
    vol_error = np.where(is_known, vol_error, 0.0)

    terms = is_known, vol_error**2, vol_error, price_error**2

    def by_group(group: np.ndarray) -> list[tuple[float, ...]]:
        return list(zip(*(np.bincount(group, term).tolist() for term in (None, *terms)), strict=True))

    by_expiry, by_moneyness = (
        by_group(layout.group),
        by_group(np.searchsorted(_MONEYNESS_EDGES, (layout.strike + layout.cash) / (1 + layout.cash))),
    )
    metrics = _metrics(*map(sum, zip(*by_expiry, strict=True))) | {
        "iv_max_error": float(abs(vol_error).max())
    }
    if (has_spread := np.isfinite(bid + ask)).any():
        metrics["inside_spread"] = float(((price >= bid) & (price <= ask))[has_spread].mean())
    errors = {
        "expiry": [
            {"expiry": expiry["expiry"], "maturity": expiry["maturity"], **_metrics(*sums)}
            for expiry, sums in zip(data["expiries"], by_expiry, strict=True)
        ],
        "moneyness": [
            {"moneyness": label, **_metrics(*sums)}
            for label, sums in zip(_MONEYNESS_LABELS, by_moneyness, strict=False)
            if sums[0]
        ],
    }
    return Measured(quotes, metrics, errors, warnings, data)


def _metrics(*sums: float) -> dict[str, Any]:
    quotes, known, vol_squares, vol_errors, price_squares = sums
    return {
        "quotes": quotes,
        "iv_rmse": math.sqrt(vol_squares / max(known, 1)),
        "iv_bias": vol_errors / max(known, 1),
        "price_mse": price_squares / quotes,
    }
