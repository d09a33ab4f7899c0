"""Greeks by automatic differentiation of the price."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.models.base import Model
from jaxvol.pricing.by_maturity import RowPricer, by_maturity
from jaxvol.pricing.contracts import (
    Contracts,
    as_contracts,
    refuse_invalid,
    single_model,
)
from jaxvol.pricing.european import checked_method, price_by_method


class Greeks(NamedTuple):
    """The price and its derivatives, each per unit change.

    delta and gamma are by the spot, rho by the rate, and theta is minus the derivative by maturity,
    per year. vega is by today's instantaneous volatility, moved by scaling `v0`: for Heston it is
    ∂/∂√v0, and for Black-Scholes the usual vega. `parameters` has the derivative by each
    parameter, with that parameter's axes last.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    vega: Array
    parameters: dict[str, Array]


def greeks(
    model: Model,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    method: str = "lewis",
) -> Greeks:
    """Prices and their derivatives, for the arguments of `price`. All are NaN where the price is."""
    contracts = refuse_invalid(as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call))
    model, method = single_model(model), checked_method(method)
    return by_maturity(lambda rows: _pricer(model, rows, method), contracts)


def _greek_rows(model: Model, rows: Contracts, method: str) -> Greeks:
    zero = jnp.zeros((), rows.spot.dtype)

    def with_spot(shift: Array) -> Array:
        return price_by_method(model, rows._replace(spot=rows.spot + shift), method).price

    def with_model_and_time(model: Model, shift: Array) -> Array:
        return price_by_method(model, rows._replace(maturity=rows.maturity + shift), method).price

    def value_and_slope(function: Any, at: Array) -> Any:
        return jax.jvp(function, (at,), (zero + 1,))

    (value, delta), (_, gamma) = value_and_slope(functools.partial(value_and_slope, with_spot), zero)
    by_parameter, by_time = jax.jacfwd(with_model_and_time, (0, 1))(model, zero)
    if model.has_transform:  # the rate then acts through the forward and the discount factor alone
        rho = rows.maturity * (rows.spot * delta - value)
    else:
        rho = jax.jacfwd(
            lambda shift: price_by_method(model, rows._replace(rate=rows.rate + shift), method).price
        )(zero)
    parameters = {name: getattr(by_parameter, name) for name in model.parameters()}
    results = Greeks(
        value, delta, gamma, -by_time, rho, _vega(model, parameters, value * jnp.nan), parameters
    )
    missing = jnp.where(jnp.isnan(value), jnp.nan, zero)
    return jax.tree.map(lambda x: x + missing.reshape(missing.shape + (1,) * (x.ndim - 2)), results)


def _vega(model: Any, parameters: dict[str, Array], missing: Array) -> Array:
    if "v0" not in parameters:
        return parameters.get("sigma", missing)
    dynamics = model.dynamics()
    stochastic = sum(factor.v0 for factor in dynamics.factors)
    by_log_v0 = jnp.tensordot(parameters["v0"], model.v0, model.v0.ndim)
    return (
        2
        * jnp.sqrt(stochastic + dynamics.constant_variance)
        * by_log_v0
        / jnp.where(stochastic > 0, stochastic, 1)
    )


_pricer = RowPricer(_greek_rows)
