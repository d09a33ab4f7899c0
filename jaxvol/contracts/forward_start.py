"""Options whose strike is set at a future date, by the transform of the return from that date on."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.contracts.cash import cash_effect
from jaxvol.engines.european.by_maturity import by_maturity, in_blocks, row_bytes
from jaxvol.engines.european.prices import price_rows
from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.forward_transform import ForwardReturn, require_affine
from jaxvol.inputs.arguments import (
    any_traced,
    common_shape,
    is_traced,
    real_array,
    refuse_where,
    years_array,
)
from jaxvol.inputs.curve import Curve, escrow
from jaxvol.inputs.vanillas import NO_RATE, Contracts, refuse_invalid, single_model, user_contracts
from jaxvol.models.base import Model
from jaxvol.models.local_vol import SurfaceModel
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

_PAIRS, _PAIRS_FOR_CASH = 100_000, 20_000


class _OnReturn(NamedTuple):
    """Options on the return from `start` to `maturity`, with the `strike` over that return's forward."""

    strike: Array
    start: Array
    maturity: Array
    is_call: Array


@with_default_settings
def forward_start_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    moneyness: ArrayLike,
    start: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
) -> Array:
    """Prices of forward-start options. The arguments broadcast, and it works under jit, vmap and grad.

    A call pays max(S(maturity) − moneyness · S(start), 0) at the maturity.

    Args:
        model: One parameter set of an affine model, or of one with a local vol.
        spot: Today's price of the underlying.
        moneyness: The strike, as a multiple of the price at the start: 1 is at the money.
        start: When the strike is set, in years from today.
        maturity: In years from today, and no earlier than the start.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.

    Returns:
        Discounted prices, good to 1e-8 of the spot under a closed-form transform. As in `price`, one that
        cannot be trusted is NaN. With a local vol they are simulated, on 200,000 paths of a fixed seed, which
        leaves about 0.1% of error at the money, and `jax.grad` by the model is refused. The effect of a cash
        dividend between the two dates is simulated too, to about 1e-5 of the spot.

    Raises:
        InputError: If an argument is out of range, the shapes differ, or the model is not affine.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> moneyness = [0.8, 0.9, 1.0, 1.1, 1.2]
        >>> prices = jaxvol.forward_start_price(model, spot=100, moneyness=moneyness, start=1, maturity=2)
        >>> print(f"{prices[2]:.4f}")
        6.4648
    """
    moneyness, start = real_array("moneyness", moneyness), years_array("start", start)
    terms = refuse_invalid(user_contracts(spot, 1.0, maturity, rate, dividend_yield, is_call, curve))
    common_shape(terms._asdict() | {"moneyness": moneyness, "start": start})
    if not is_traced(moneyness):
        refuse_where(moneyness <= 0, "moneyness", moneyness, "above 0")
    if not any_traced(start, terms.maturity):
        starts, ends = np.broadcast_arrays(start, terms.maturity)
        refuse_where((starts < 0) | (starts > ends), "start", starts, "from 0 to the maturity (in years)")
    if not isinstance(model := single_model(model), SurfaceModel):
        require_affine(model, "forward-start options", "jaxvol.simulate_paths")
    to_start = (terms.rate - terms.dividend_yield) * start if curve is None else curve.log_growth(start)
    strike, scale = _on_the_return(None, terms._replace(strike=moneyness), start, to_start)
    options = _OnReturn(strike, start, terms.maturity, terms.is_call)
    cash = np.zeros((), strike.dtype)  # the share of the forward at the start that is escrowed
    if curve is not None and curve.dividends is not None:
        cash = escrow(curve, start, terms.maturity) / curve.forward(start)
    if isinstance(model, SurfaceModel):
        return scale * _simulated(model, options, cash, _PAIRS)

    def gap(start: Array, maturity: Array) -> Array:
        """The formula lets the whole strike move with the price. This is what a fixed part of it changes."""
        dated = options._replace(start=start, maturity=maturity)
        paying, plain = (_simulated(model, dated, share, _PAIRS_FOR_CASH) for share in (cash, 0 * cash))
        return paying - plain

    prices = _forward_starts(None, model, options, scale)
    effect = cash_effect(gap, model, curve, start, terms.maturity)
    if isinstance(effect, float):  # no dividend falls between the dates
        return prices
    return jnp.maximum(prices + scale * effect, scale * intrinsic_value(1.0, strike, terms.is_call))


def _simulated(model: Model, options: _OnReturn, cash: ArrayLike, pairs: int) -> Array:
    from jaxvol.engines.montecarlo.forward_start import simulate_forward_starts

    return simulate_forward_starts(model, *options, cash, pairs)


@Program
def _on_the_return(
    _: None, terms: Contracts, start: Array, log_growth_to_start: Array
) -> tuple[Array, Array]:
    """The strike over the return's forward, and the value of that forward, which is NaN for an invalid contract."""
    forward, discount = terms.forward_and_discount()
    is_valid = terms.is_valid() & (start >= 0) & (start <= terms.maturity)
    strike = terms.strike * terms.spot * jnp.exp(log_growth_to_start) / forward
    return strike, forward * discount * jnp.where(is_valid, 1.0, jnp.nan)


@Program
def _forward_starts(_: None, model: Model, options: _OnReturn, scale: Array) -> Array:
    def price_block(rows: _OnReturn) -> Array:
        period = rows.maturity - rows.start[:, :1]
        is_live = (period > 0) & (rows.start[:, :1] >= 0)
        returns = ForwardReturn(model=model, period=jnp.where(is_live, period, 1.0)[:, 0], in_shares=True)
        one = jnp.ones_like(rows.strike)
        ends = jnp.where(is_live, rows.maturity, 0.0)
        return price_rows(
            returns, Contracts(one, rows.strike, ends, 0 * one, 0 * one, rows.is_call), lewis.invert
        ).price

    start, maturity = jnp.broadcast_arrays(options.start, options.maturity)
    options = options._replace(start=start, maturity=maturity)
    return scale * by_maturity(lambda rows: in_blocks(price_block, rows, 2 * row_bytes(model)), options)
