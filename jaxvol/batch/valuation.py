"""Prices, implied vols and Greeks of one chunk's contracts under one model."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxvol.batch.reader import NO_CONTRACT, ContractChunk
from jaxvol.batch.results import Labels
from jaxvol.models.base import Model
from jaxvol.models.parameters import element_names
from jaxvol.pricing.black import black_implied_vol, intrinsic_value
from jaxvol.pricing.contracts import Contracts
from jaxvol.pricing.european import price_with_error
from jaxvol.pricing.status import REASONS, Status
from jaxvol.runtime.compiled import Program

GREEKS = ("delta", "gamma", "theta", "rho", "vega")
_COMPILED_BLOCK = 2**15  # from here on compiled implied vols repay their compilation, at one shape
_TIME_VALUE_OVER_ERROR = 10  # below this, a price says too little about its vol


def greek_names(models: Iterable[Model]) -> list[str]:
    by_parameter = (
        f"d_{element}"
        for model in models
        for name, parameter in model.parameters().items()
        for element in element_names(name, parameter.shape)
    )
    return [*GREEKS, *dict.fromkeys(by_parameter)]


@np.errstate(all="ignore")
def value(
    model: Model, terms: ContractChunk, status: Labels, method: str, with_greeks: bool
) -> dict[str, np.ndarray]:
    """`price`, `iv` and the Greeks by name. Rows without a price get their reason in `status`."""
    contracts = terms.contracts
    result = price_with_error(model, **_padded(terms), method=method)
    price, error, codes = (np.asarray(part)[: len(terms.chunk)] for part in result)
    status.flag_each(codes != 0, codes, lambda code: REASONS[Status(code)])
    status.flag(~np.isfinite(price), "the contract's numbers overflow")
    price = np.where(np.isfinite(price), price, np.nan).astype(float, copy=False)
    forward, discount = contracts.forward_and_discount()
    time_value = price - discount * intrinsic_value(forward, contracts.strike, contracts.is_call)
    vol = _implied_vols(price / discount, forward, contracts)
    values = {"price": price, "iv": np.where(time_value < _TIME_VALUE_OVER_ERROR * error, np.nan, vol)}
    return values | _greeks(model, terms, method) if with_greeks else values


@np.errstate(all="ignore")
def market_vols(terms: ContractChunk) -> tuple[np.ndarray, Labels]:
    """Implied vols of the market's prices, and for those that have none, which bound they break."""
    assert terms.market_price is not None
    contracts, status = terms.contracts, terms.market_status.copy()
    forward, discount = contracts.forward_and_discount()
    price = terms.market_price / discount
    vol = _implied_vols(price, forward, contracts)
    has_none = np.isnan(vol) & (contracts.maturity > 0)
    status.flag(
        has_none & (price < intrinsic_value(forward, contracts.strike, contracts.is_call)),
        "the market price is below the lower no-arbitrage bound (the discounted intrinsic value)",
    )
    for is_side, ceiling, name in ((True, forward, "forward"), (False, contracts.strike, "strike")):
        status.flag(
            has_none & (contracts.is_call == is_side) & (price >= ceiling),
            f"the market price is at or above the upper no-arbitrage bound (the discounted {name})",
        )
    return vol, status


def _padded(terms: ContractChunk) -> dict[str, np.ndarray]:
    """A file's short last chunk takes the others' length, since a new shape would be compiled for it."""
    fields = terms.contracts._asdict()
    if (spare := terms.usual_rows - len(terms.chunk)) <= 0:
        return fields
    return {
        name: np.append(fields[name], np.full(spare, fill)) for name, fill in NO_CONTRACT._asdict().items()
    }


def _implied_vols(price: np.ndarray, forward: np.ndarray, contracts: Contracts) -> np.ndarray:
    quotes = (price, forward, contracts.strike, contracts.maturity, contracts.is_call)
    count = len(price)
    if count < _COMPILED_BLOCK or jax.dtypes.canonicalize_dtype(float) != np.float64:
        return black_implied_vol(*quotes)
    vols = np.empty(count)
    for start in range(0, count, _COMPILED_BLOCK):
        part = slice(first := min(start, count - _COMPILED_BLOCK), first + _COMPILED_BLOCK)
        vols[part] = _compiled_vols(None, *(column[part] for column in quotes))
    return vols


@Program
def _compiled_vols(_: None, *quotes: jax.Array) -> jax.Array:
    return black_implied_vol(*quotes)


def _greeks(model: Model, terms: ContractChunk, method: str) -> dict[str, np.ndarray]:
    from jaxvol.pricing.sensitivities import greeks

    arguments: dict[str, Any] = _padded(terms)
    if terms.curve is not None:  # whose slope is part of theta
        del arguments["rate"], arguments["dividend_yield"]
        arguments["curve"] = terms.curve.with_spot(arguments.pop("spot"))
    result = greeks(model, **arguments, method=method)
    result = jax.tree.map(lambda part: np.asarray(part, float)[: len(terms.chunk)], result)
    values = {name: getattr(result, name) for name in GREEKS}
    # With only a forward to go by, it stays where it is as the rate moves.
    discounting = -terms.contracts.maturity * result.price
    values["rho"] = np.where(terms.is_on_forward, discounting, values["rho"])
    for name, derivative in result.parameters.items():
        by_element = np.moveaxis(derivative, 0, -1)
        for element, index in element_names(name, by_element.shape[:-1]).items():
            values[f"d_{element}"] = by_element[index]
    return values
