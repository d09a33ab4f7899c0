"""Greeks: under Lewis's integral for the default method, and by differentiating the price for any other."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.european.by_maturity import RowPricer, by_maturity
from jaxvol.engines.european.one_contract import Layout, pack, unpack
from jaxvol.engines.european.prices import checked_method, price_by_method, price_rows
from jaxvol.engines.fourier import lewis_derivatives
from jaxvol.engines.grid.marginals import Marginals
from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve, Moves, moves_with_rates, moves_with_time
from jaxvol.inputs.vanillas import (
    NO_RATE,
    Europeans,
    on_driven_price,
    refuse_invalid,
    single_model,
    user_contracts,
)
from jaxvol.models.base import Model
from jaxvol.models.parts.ageing import Ageing, ageing
from jaxvol.models.vega import vega_weights
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings


class Greeks(NamedTuple):
    """The price and its derivatives, each per unit change.

    delta and gamma are by the spot, and rho by the rate. theta is by the time that passes from today, per year,
    with the same spot and state. vega is by today's instantaneous volatility, moved by scaling `v0`: for Heston
    it is ∂/∂√v0, and for Black-Scholes the usual vega. With a local vol, it is by a parallel shift of that.
    It is NaN for a user's model whose dynamics and units do not say which parameters make that volatility.
    `parameters` has the derivative by each parameter, with that parameter's axes last.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    vega: Array
    parameters: dict[str, Array]

    @property
    def sticky(self) -> str:
        """What stays as the spot moves, in delta and gamma: "moneyness", "local-vol" or "strike"."""
        return next(rule for rule, kind in GREEKS_BY_RULE.items() if type(self) is kind)


# The rule is in the class, since a further field would break code that unpacks the tuple.
class GreeksAtFixedLocalVol(Greeks):
    __slots__ = ()


class GreeksAtFixedStrikeVols(Greeks):
    __slots__ = ()


GREEKS_BY_RULE = {"moneyness": Greeks, "local-vol": GreeksAtFixedLocalVol, "strike": GreeksAtFixedStrikeVols}


@with_default_settings
def greeks(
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
) -> Greeks:
    """European prices and their derivatives. The contracts' arguments broadcast.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        method: The Fourier inversion, as in `price`.

    Returns:
        A named tuple of `price`, `delta`, `gamma`, `theta` (per year), `rho`, `vega` and `parameters`, a dict
        of the derivative by each parameter. Each is per unit change, and NaN where the price is. With a
        curve, its forwards move with the spot, rho is by a parallel shift, and theta keeps the forward rates.

    Raises:
        InputError: If a spot, strike or maturity is out of range, is a date or is None, or shapes differ.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> greeks = jaxvol.greeks(model, spot=100, strike=100, maturity=1, rate=0.03)
        >>> print(f"{greeks.delta:.4f} {greeks.parameters['sigma']:.4f}")
        0.7024 -2.1740
    """
    numbers = spot, strike, maturity, rate, dividend_yield
    if curve is None and method == "lewis" and (packed := pack(model, numbers, is_call)):
        return _one_contract(*packed)
    contracts = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve))
    model, method = single_model(model), checked_method(method)
    if curve is None:
        return by_maturity(lambda rows: _pricer(model, rows, method), contracts)[0]
    # Cash dividends do not move with the spot, so the Greeks are those of an option on the rest of it.
    options = contracts if curve.dividends is None else on_driven_price(contracts, curve)
    flat, by_yield = by_maturity(lambda rows: _pricer(model, rows, method), options)
    return _along_curve(flat, by_yield, options, curve)


def _along_curve(flat: Greeks, by_yield: Array, options: Europeans, curve: Curve) -> Greeks:
    """The Greeks with a theta and a rho in which the curve moves, from those at each option's own rate and yield."""
    xp, driven = namespace(flat), options.driven()
    value, delta, theta, rho, by_yield = map(
        xp.asarray, (flat.price, flat.delta, flat.theta, flat.rho, by_yield)
    )
    maturity, by_log_spot = driven.maturity, driven.spot * delta
    years = xp.where(maturity > 0, maturity, 1.0)
    # By the logs of the discount factor and of the forward, with the spot held. At expiry no rate matters.
    by_discount = xp.where(maturity > 0, -(rho + by_yield) / years, value)
    by_forward = xp.where(maturity > 0, -by_yield / years, by_log_spot)
    # A price is homogeneous in the spot and the strike, and more cash in escrow is a lower strike.
    by_escrow = (by_log_spot - value) / xp.where(driven.strike == 0, 1.0, driven.strike)

    def change(moves: Moves) -> Any:
        through_spot = (by_log_spot - by_forward) * moves.log_driven_spot  # 0 but for a formula in the spot
        return (
            by_discount * moves.log_discount
            + by_forward * moves.log_driven_forward
            + by_escrow * moves.escrow
            + through_spot
        )

    at_own_rates = by_discount * driven.rate - by_forward * (driven.rate - driven.dividend_yield)
    moved = {
        "theta": theta - at_own_rates + change(moves_with_time(curve, maturity)),
        "rho": change(moves_with_rates(curve, maturity)),
    }
    return flat._replace(**{name: x if is_traced(x) else jax.device_put(x) for name, x in moved.items()})


def _greek_rows(model: Model | Marginals, rows: Europeans, method: str) -> tuple[Greeks, Array]:
    """The Greeks at a constant rate and yield, and the derivative by the yield."""
    aged = None if isinstance(model, Marginals) else ageing(model)
    if isinstance(model, Marginals):
        slopes = _with_the_price(model, rows, Marginals.invert_with_derivatives)
    elif method == "lewis" and model.has_transform:
        slopes = _with_the_price(aged or model, rows, lewis_derivatives.invert)
    else:
        slopes = _by_differentiation(aged or model, rows, method)
    value, delta, gamma, by_time, by_model, by_rates = slopes
    # With a transform, the rates act through the forward and the discount factor alone.
    by_log_forward = rows.maturity * rows.spot * delta
    rho, by_yield = by_rates or (by_log_forward - rows.maturity * value, -by_log_forward)
    if isinstance(model, Marginals):
        parameters = dict(by_model)
        vega = parameters.pop("vega")
    else:
        if aged is None:
            by_time *= jnp.nan
        elif isinstance(by_model, Ageing):
            by_time, by_model = by_time - by_model.passed, by_model.model
        parameters = {name: getattr(by_model, name) for name in model.parameters()}
        vega = _vega(model, parameters, value)
    results = Greeks(value, delta, gamma, -by_time, rho, vega, parameters)
    missing = jnp.where(jnp.isnan(value), jnp.nan, jnp.zeros_like(value))
    return jax.tree.map(
        lambda x: x + missing.reshape(missing.shape + (1,) * (x.ndim - 2)), (results, by_yield)
    )


def _with_the_price(
    model: Model | Marginals, rows: Europeans, inversion: Callable[..., Any]
) -> tuple[Any, ...]:
    """The price, delta, gamma, and the derivatives by the maturity, the model and, if needed, the two rates."""
    found = []

    def invert(*arguments: Any) -> tuple[Array, Array, Array]:
        results, derivatives = inversion(*arguments)
        found.append(derivatives)
        return results

    value = price_rows(model, rows, invert).price
    (call,), rows = found, rows.driven()
    is_live = (rows.maturity > 0) & (rows.strike > 0)
    forward, discount = rows.forward_and_discount()
    scale = forward * discount

    def live(slope: Array) -> Array:
        axes = (..., *(None,) * (slope.ndim - 2))
        return jnp.where(is_live[axes], scale[axes] * slope, 0.0)

    in_the_money = jnp.where(is_live, call.delta, (1 + jnp.sign(forward - rows.strike)) / 2)
    exposure = scale * jnp.where(rows.is_call, in_the_money, in_the_money - 1)
    by_time = live(call.by_maturity) + (rows.rate - rows.dividend_yield) * exposure - rows.rate * value
    return (
        value,
        exposure / rows.spot,
        live(call.gamma) / rows.spot**2,
        by_time,
        jax.tree.map(live, call.by_model),
        None,
    )


def _by_differentiation(model: Model, rows: Europeans, method: str) -> tuple[Any, ...]:
    """As `_with_the_price`."""
    zero = jnp.zeros((), rows.spot.dtype)

    def with_spot(shift: Array) -> Array:
        return price_by_method(model, rows._replace(spot=rows.spot + shift), method).price

    def with_model_and_time(model: Model, shift: Array) -> Array:
        return price_by_method(model, rows._replace(maturity=rows.maturity + shift), method).price

    def with_rates(shift: Array, yield_shift: Array) -> Array:
        moved = rows._replace(rate=rows.rate + shift, dividend_yield=rows.dividend_yield + yield_shift)
        return price_by_method(model, moved, method).price

    def value_and_slope(function: Any, at: Array) -> Any:
        return jax.jvp(function, (at,), (zero + 1,))

    (value, delta), (_, gamma) = value_and_slope(functools.partial(value_and_slope, with_spot), zero)
    by_model, by_time = jax.jacfwd(with_model_and_time, (0, 1))(model, zero)
    by_rates = None if model.has_transform else jax.jacfwd(with_rates, (0, 1))(zero, zero)
    return value, delta, gamma, by_time, by_model, by_rates


def _vega(model: Model, parameters: dict[str, Array], value: Array) -> Array:
    if (weights := vega_weights(model)) is None:
        return value * jnp.nan
    return sum(jnp.tensordot(parameters[name], x, x.ndim) for name, x in weights.items())  # type: ignore[return-value]


_pricer = RowPricer(_greek_rows, has_derivatives=True)


@functools.partial(Program, runs_briefly=True)
def _one_contract(layout: Layout, values: Array) -> Greeks:
    return jax.tree.map(lambda result: result[0, 0], _greek_rows(*unpack(layout, values), "lewis")[0])
