"""European prices under any model, with an error estimate that decides whether to give them."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.european.by_maturity import RowPricer, by_maturity
from jaxvol.engines.european.missing import or_nan, standing_in
from jaxvol.engines.european.one_contract import Layout, pack, unpack
from jaxvol.engines.european.populations import Task, for_population, takes_blocks
from jaxvol.engines.fourier import lewis
from jaxvol.engines.grid.marginals import Marginals
from jaxvol.engines.status import PriceResult, Status, error_limit
from jaxvol.errors import unknown_name
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import (
    NO_RATE,
    Europeans,
    refuse_invalid,
    single_model,
    user_contracts,
    with_escrow,
)
from jaxvol.models.base import Model, Transform
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

#: Each is the module of that name in `fourier`, with a function `invert` like `lewis.invert`.
METHODS = ("lewis", "cos", "gil-pelaez", "saddle-point")
#: Lewis's integral to nearly the last digit, at twice the cost. A population's vols come from it.
FINE_LEWIS = "fine-lewis"
#: It takes a model with a transform, or the `Marginals` of one with a local vol.
Inversion = Callable[[Any, Array, Array, Array], tuple[Array, Array, Array]]


@with_default_settings
def price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    method: str = "lewis",
    missing: ArrayLike | None = None,
) -> Array:
    """Prices of European options. The contracts' arguments broadcast, and it works under jit, vmap and grad.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`. Or a population, whose parameters
            have leading axes: those then come first in the result, before the contracts'.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        method: The Fourier inversion: "lewis", "cos" or "gil-pelaez", each good to a small fraction of the
            forward, or the slower "saddle-point", which keeps the digits of the tiniest prices. A model
            with a local vol is priced on a grid, whatever the method.
        missing: Stands for each price that would be NaN, and has a derivative of 0, so that a gradient survives it.
            A number, or an array that broadcasts to the result.

    Returns:
        Discounted prices. One that cannot be trusted is NaN, and `price_with_error` says why.

    Raises:
        InputError: If a spot, strike or maturity is out of range, is a date or is None, or shapes differ.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(f"{jaxvol.price(model, spot=100, strike=100, maturity=1, rate=0.03):.4f}")
        8.8027
        >>> jaxvol.price(model.replace(v0=[0.02, 0.04, 0.09]), spot=100, strike=[90, 110], maturity=1).shape
        (3, 2)
    """
    numbers = spot, strike, maturity, rate, dividend_yield
    if curve is None and method in METHODS and (packed := pack(model, numbers, is_call)):
        return standing_in(missing, _one_price((method, packed[0]), packed[1]))
    given = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve))
    contracts, method = with_escrow(given, curve), checked_method(method)
    if takes_blocks(model, contracts, missing):
        return for_population(Task(unchecked_prices, method, 1), model, contracts, missing)[0]
    model = single_model(model)
    return standing_in(missing, by_maturity(lambda rows: _pricer(model, rows, method).price, contracts))


@with_default_settings
def price_with_error(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | Any = None,
    is_call: ArrayLike = True,
    method: str = "lewis",
) -> PriceResult:
    """`price`, with each price's estimated error, and the reason for any that is missing.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`. Or a population, whose parameters
            have leading axes: those then come first in the result, before the contracts'.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        method: The Fourier inversion, as in `price`.

    Returns:
        A named tuple of `price`, `error` (absolute, in the price's currency) and `status` (0 where all is
        well), whose `reason` gives each status in words. A contract out of range gets a status.

    Raises:
        InputError: If an argument is not numeric, or the shapes do not broadcast.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> result = jaxvol.price_with_error(model, spot=100, strike=[100, -1], maturity=1)
        >>> print(result.status, result.reason[0])
        [0 1] ok
    """
    given = user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve)
    contracts, method = with_escrow(given, curve), checked_method(method)
    if takes_blocks(model, contracts):
        return PriceResult(*for_population(Task(unchecked_prices, method, 3), model, contracts))
    model = single_model(model)
    return by_maturity(lambda rows: _pricer(model, rows, method), contracts)


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return method


def price_by_method(model: Model | Marginals, rows: Europeans, method: str) -> PriceResult:
    value, error, status = unchecked_prices(model, rows, method)
    return PriceResult(or_nan(value, status), error, status)


def unchecked_prices(model: Model | Marginals, rows: Europeans, method: str) -> PriceResult:
    """`price_by_method`, before the prices that their status refuses are made NaN."""
    if isinstance(model, Marginals):
        return _unchecked_rows(model, rows, Marginals.invert, is_relative=True)
    if method == FINE_LEWIS:
        return _unchecked_rows(
            model, rows, functools.partial(lewis.invert, tolerance=1e-12), is_relative=False
        )
    invert = importlib.import_module(f"jaxvol.engines.fourier.{method.replace('-', '_')}").invert
    return _unchecked_rows(model, rows, invert, is_relative=method == "saddle-point")


_pricer = RowPricer(price_by_method)


@Program
def _one_price(static: tuple[str, Layout], values: Array) -> Array:
    method, layout = static
    return price_by_method(*unpack(layout, values), method).price[0, 0]


def price_rows(
    model: Transform | Marginals, rows: Europeans, invert: Inversion, is_relative: bool = False
) -> PriceResult:
    """Price contracts laid out with one maturity to a row. `is_relative` says that `invert` rounds a price
    in proportion to its size, and not to the forward."""
    value, error, status = _unchecked_rows(model, rows, invert, is_relative)
    return PriceResult(or_nan(value, status), error, status)


def _unchecked_rows(
    model: Transform | Marginals, rows: Europeans, invert: Inversion, is_relative: bool
) -> PriceResult:
    is_valid, has_valid_model = rows.is_valid(), model.is_valid()
    # Harmless stand-ins keep an invalid contract out of the loops, and out of the others' gradients.
    maturity = jnp.where(
        (rows.maturity > 0) & (rows.maturity < jnp.inf) & has_valid_model, rows.maturity, 0.0
    )
    rows = jax.tree.map(lambda field: jnp.where(is_valid, field, jnp.ones_like(field)), rows).driven()
    forward, discount = rows.forward_and_discount()
    strike, scale = rows.strike / forward, forward * discount
    floor, ceiling = intrinsic_value(1.0, strike, rows.is_call), jnp.where(rows.is_call, 1.0, strike)
    # An option whose strike the escrowed cash covers is sure of its exercise, like one that has expired.
    is_live = (maturity > 0) & (strike > 0)
    strike = jnp.where(strike > 0, strike, 1.0)
    rounding = 4 * jnp.finfo(strike.dtype).eps * ceiling

    if isinstance(model, Marginals) or model.has_transform:
        value, error, failure = invert(model, maturity, strike, rows.is_call)
        if is_relative:
            rounding *= abs(value) / ceiling
        error += rounding
        is_inside = (value >= floor - error) & (value <= ceiling + error)
        status = jnp.where(is_inside, Status.OK.value, Status.OUTSIDE_BOUNDS.value)
        status = jnp.where(error - rounding <= error_limit(value.dtype), status, failure)
        value = jnp.where(value < floor, floor, jnp.where(value > ceiling, ceiling, value))
    else:
        assert isinstance(model, Model)
        call = model.formula_call(
            rows.spot,
            jnp.where(is_live, rows.strike, forward),
            jnp.where(maturity > 0, maturity, 1.0),
            forward,
            discount,
        )
        value, error = call / scale - jnp.where(rows.is_call, 0.0, 1 - strike), jnp.full_like(strike, jnp.nan)
        is_inside = (value >= floor - rounding) & (value <= ceiling + rounding)
        status = jnp.where(is_inside, Status.OK.value, Status.FORMULA_OUTSIDE_BOUNDS.value)
        status = jnp.where(jnp.isfinite(value), status, Status.NOT_CONVERGED.value)

    status = jnp.where(is_live, status, Status.OK.value)
    status = jnp.where(has_valid_model, status, Status.BAD_PARAMETERS.value)
    status = jnp.where(is_valid, status, Status.BAD_CONTRACT.value).astype(jnp.int32)
    value = jnp.where(is_live, value, floor)
    error = jnp.where(is_valid & has_valid_model, jnp.where(is_live, error, 0.0), jnp.nan)
    return PriceResult(scale * value, jax.lax.stop_gradient(scale * error), status)
