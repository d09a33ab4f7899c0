"""Prices, implied vols and Greeks of a book of contracts under one model."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxvol.book.reader import NO_CONTRACT, Book
from jaxvol.book.results import Labels
from jaxvol.engines.european.prices import price_with_error
from jaxvol.engines.status import REASONS, Status
from jaxvol.inputs.curve import moved_curve
from jaxvol.inputs.vanillas import Contracts
from jaxvol.models.base import Model
from jaxvol.models.parameters import element_names
from jaxvol.numerics.black import black_implied_vol, intrinsic_value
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
    model: Model, book: Book, status: Labels, method: str, *, with_greeks: bool, with_vols: bool = True
) -> dict[str, np.ndarray]:
    """`price`, `iv` and the Greeks by name. Rows without a price get their reason in `status`."""
    contracts = book.contracts
    result = price_with_error(model, **_padded(book), method=method)
    price, error, codes = (np.asarray(part)[: len(book.contracts.strike)] for part in result)
    status.flag_each(codes != 0, codes, lambda code: REASONS[Status(code)])
    status.flag(~np.isfinite(price), "the contract's numbers overflow")
    price = np.where(np.isfinite(price), price, np.nan).astype(float, copy=False)
    values = {"price": price}
    if with_vols:
        forward, discount = contracts.forward_and_discount()
        time_value = price - discount * intrinsic_value(forward, contracts.strike, contracts.is_call)
        vol = _implied_vols(price / discount, forward, contracts)
        values["iv"] = np.where(time_value < _TIME_VALUE_OVER_ERROR * error, np.nan, vol)
    if with_greeks:
        values |= _greeks(model, book, method)
    if not np.any(book.is_american):
        return values
    from jaxvol.book.americans import price_americans  # which is slow to import

    american = {name: x for name, x in values.items() if name == "iv"} | price_americans(model, book, status)
    return {name: np.where(book.is_american, american.get(name, np.nan), x) for name, x in values.items()}


@np.errstate(all="ignore")
def market_vols(contracts: Contracts, prices: np.ndarray, status: Labels) -> np.ndarray:
    """Implied vols of the market's prices. Those that have none get in `status` the bound that they break."""
    forward, discount = contracts.forward_and_discount()
    price = prices / discount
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
    return vol


def _padded(book: Book) -> dict[str, np.ndarray]:
    """A file's short last chunk takes the others' length, since a new shape would be compiled for it."""
    fields = book.contracts._asdict()
    if (spare := book.usual_rows - len(book.contracts.strike)) <= 0:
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


def _greeks(model: Model, book: Book, method: str) -> dict[str, np.ndarray]:
    from jaxvol.engines.european.sensitivities import greeks

    arguments: dict[str, Any] = _padded(book)
    # `greeks` refuses a contract out of range, but passes over one that is NaN.
    for name, least in (("spot", np.finfo(float).tiny), ("strike", np.finfo(float).tiny), ("maturity", 0.0)):
        arguments[name] = np.where(arguments[name] >= least, arguments[name], np.nan)
    if book.curve is not None:  # whose slope is part of theta
        del arguments["rate"], arguments["dividend_yield"]
        arguments["curve"] = moved_curve(book.curve, arguments.pop("spot"))
    result = greeks(model, **arguments, method=method)
    result = jax.tree.map(lambda part: np.asarray(part, float)[: len(book.contracts.strike)], result)
    values = {name: getattr(result, name) for name in GREEKS}
    # With only a forward to go by, it stays where it is as the rate moves.
    discounting = -book.contracts.maturity * result.price
    values["rho"] = np.where(book.is_on_forward, discounting, values["rho"])
    for name, derivative in result.parameters.items():
        by_element = np.moveaxis(derivative, 0, -1)
        for element, index in element_names(name, by_element.shape[:-1]).items():
            values[f"d_{element}"] = by_element[index]
    return values
