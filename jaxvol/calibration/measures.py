"""How far full-accuracy model prices are from a chain's quotes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.calibration.layout import Layout
from jaxvol.market.chain import Chain
from jaxvol.pricing.black import black_implied_vol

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


def model_vols(layout: Layout, time_value: np.ndarray) -> np.ndarray:
    """Implied vols of model time values on a forward of 1. Below the resolution, that of the resolution."""
    floor = _RESOLUTION * np.minimum(layout.strike, 1.0)
    return black_implied_vol(
        np.maximum(time_value, floor), 1.0, layout.strike, layout.maturity, layout.strike >= 1
    )


def measure(
    chain: Chain, layout: Layout, time_value: np.ndarray, vol: np.ndarray, weights: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, list[dict[str, Any]]], list[str]]:
    """The quotes with model columns, unweighted metrics, errors by expiry and by strike over forward, and warnings."""
    source = chain.quotes
    price = layout.scale * (time_value + layout.intrinsic)
    price_error, vol_error = price - source["price"].to_numpy(float), vol - layout.iv
    block = pd.DataFrame(
        np.array([price, vol, price_error, vol_error]).T, source.index, _MODEL_COLUMNS, copy=False
    )
    quotes = pd.concat([source, block], axis=1)
    if not np.array_equal(weights, source["weight"].to_numpy()):
        quotes["weight"] = weights

    warnings = []
    is_tiny = ~(time_value > _RESOLUTION * np.minimum(layout.strike, 1.0))
    is_known = np.isfinite(vol_error) & ~(is_tiny & (vol_error > 0))
    if is_tiny.any():
        warnings.append(
            f"The model gives {is_tiny.sum()} quotes no time value that can be measured, so their model vols are "
            "upper bounds. Narrow the moneyness window, or choose a model with fatter tails."
        )
    vol_error = np.where(is_known, vol_error, 0.0)

    def summary(group: np.ndarray) -> list[dict[str, Any]]:
        count = np.bincount(group)
        known = np.maximum(np.bincount(group, is_known), 1)
        columns = {
            "quotes": count,
            "iv_rmse": np.sqrt(np.bincount(group, vol_error**2) / known),
            "iv_bias": np.bincount(group, vol_error) / known,
            "price_mse": np.bincount(group, price_error**2) / np.maximum(count, 1),
        }
        return [{name: column[i].item() for name, column in columns.items()} for i in np.flatnonzero(count)]

    metrics = summary(np.zeros_like(layout.group))[0] | {"iv_max_error": float(abs(vol_error).max())}
    bid, ask = source["bid"].to_numpy(float), source["ask"].to_numpy(float)
    if (has_spread := np.isfinite(bid + ask)).any():
        metrics["inside_spread"] = float(((price >= bid) & (price <= ask))[has_spread].mean())

    labels = source["expiry"].array.take(np.unique(layout.group, return_index=True)[1]).tolist()
    bucket = np.searchsorted(_MONEYNESS_EDGES, layout.strike)
    errors = {
        "expiry": [
            {"expiry": str(label), "maturity": float(maturity), **row}
            for label, maturity, row in zip(labels, layout.maturities, summary(layout.group), strict=True)
        ],
        "moneyness": [
            {"moneyness": _MONEYNESS_LABELS[i], **row}
            for i, row in zip(np.unique(bucket), summary(bucket), strict=True)
        ],
    }
    return quotes, metrics, errors, warnings
