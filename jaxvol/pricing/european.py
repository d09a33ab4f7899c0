"""European prices under any model, with an error estimate that decides whether to give them."""

import importlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import unknown_name
from jaxvol.models.base import Model
from jaxvol.pricing.black import intrinsic_value
from jaxvol.pricing.by_maturity import RowPricer, by_maturity
from jaxvol.pricing.contracts import (
    Contracts,
    as_contracts,
    refuse_invalid,
    single_model,
)
from jaxvol.pricing.status import PriceResult, Status, error_limit

#: Each is the module of that name in `fourier`, with a function `invert` like `lewis.invert`.
METHODS = ("lewis", "cos", "gil-pelaez")
Inversion = Callable[[Model, Array, Array, Array], tuple[Array, Array, Array]]


def price(
    model: Model,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    method: str = "lewis",
) -> Array:
    """Prices of European options. Maturity is in years, and rates are continuously compounded.

    The contracts' arguments broadcast, and the call works under jit, vmap and grad. A price that
    cannot be trusted is NaN, and `price_with_error` says why. `method` is "lewis", "cos" or "gil-pelaez".
    """
    contracts = refuse_invalid(as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call))
    model, method = single_model(model), checked_method(method)
    return by_maturity(lambda rows: _pricer(model, rows, method).price, contracts)


def price_with_error(
    model: Model,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    method: str = "lewis",
) -> PriceResult:
    """`price`, with each price's estimated error, status and reason. An invalid contract gets a status."""
    contracts = as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call)
    model, method = single_model(model), checked_method(method)
    return by_maturity(lambda rows: _pricer(model, rows, method), contracts)


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return method


def price_by_method(model: Model, rows: Contracts, method: str) -> PriceResult:
    return price_rows(
        model, rows, importlib.import_module(f"jaxvol.pricing.fourier.{method.replace('-', '_')}").invert
    )


_pricer = RowPricer(price_by_method)


def price_rows(model: Model, rows: Contracts, invert: Inversion) -> PriceResult:
    """Price contracts laid out with one maturity to a row."""
    is_valid, has_valid_model = rows.is_valid(), model.is_valid()
    # Harmless stand-ins keep an invalid contract out of the loops, and out of the others' gradients.
    maturity = jnp.where(
        (rows.maturity > 0) & (rows.maturity < jnp.inf) & has_valid_model, rows.maturity, 0.0
    )
    rows = jax.tree.map(lambda field: jnp.where(is_valid, field, jnp.ones_like(field)), rows)
    forward, discount = rows.forward_and_discount()
    strike, scale = rows.strike / forward, forward * discount
    floor, ceiling = intrinsic_value(1.0, strike, rows.is_call), jnp.where(rows.is_call, 1.0, strike)
    rounding = 4 * jnp.finfo(strike.dtype).eps * ceiling

    if model.has_transform:
        value, error, failure = invert(model, maturity, strike, rows.is_call)
        error += rounding
        is_inside = (value >= floor - error) & (value <= ceiling + error)
        status = jnp.where(is_inside, Status.OK.value, Status.OUTSIDE_BOUNDS.value)
        status = jnp.where(error - rounding <= error_limit(value.dtype), status, failure)
        value = jnp.where(value < floor, floor, jnp.where(value > ceiling, ceiling, value))
    else:
        call = model.formula_call(
            rows.spot, rows.strike, jnp.where(maturity > 0, maturity, 1.0), forward, discount
        )
        value, error = call / scale - jnp.where(rows.is_call, 0.0, 1 - strike), jnp.full_like(strike, jnp.nan)
        is_inside = (value >= floor - rounding) & (value <= ceiling + rounding)
        status = jnp.where(is_inside, Status.OK.value, Status.FORMULA_OUTSIDE_BOUNDS.value)
        status = jnp.where(jnp.isfinite(value), status, Status.NOT_CONVERGED.value)

    is_live = maturity > 0
    status = jnp.where(is_live, status, Status.OK.value)
    status = jnp.where(has_valid_model, status, Status.BAD_PARAMETERS.value)
    status = jnp.where(is_valid, status, Status.BAD_CONTRACT.value).astype(jnp.int32)
    is_given = (status == Status.OK.value) | (status == Status.FORMULA_OUTSIDE_BOUNDS.value)
    # Multiplying by NaN, where selecting it would not, makes the derivatives of a missing price NaN too.
    value = jnp.where(is_live, value, floor) * jnp.where(is_given, 1.0, jnp.nan)
    error = jnp.where(is_valid & has_valid_model, jnp.where(is_live, error, 0.0), jnp.nan)
    return PriceResult(scale * value, jax.lax.stop_gradient(scale * error), status)
