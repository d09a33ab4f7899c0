"""The residuals of each loss, as functions of a model's time values on a forward of 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.calibration.objective.layout import Layout
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.numerics.black import black_implied_vol, black_price, black_vega
from jaxvol.numerics.optimize.least_squares import Numbers

#: Below this time value, quadrature noise would decide an implied vol, so the vol continues along its tangent.
LEAST_TIME_VALUE = 3e-8
#: Each loss's error is the error in vol, multiplied by the quote's vega and its price raised to these powers.
LOSS_POWERS = {"iv": (0, 0), "vega": (0, 0), "price": (1, 0), "spread": (1, 0), "relative": (1, -1)}


class Quotes(NamedTuple):
    """Contracts on a forward of 1, with the market's time values, vols and vegas.

    A residual is `weight` times the error in vol under the loss "iv", and otherwise in time value over `vega`.
    Compiled code takes arrays (row, column), with one maturity to a row.
    """

    maturity: Numbers
    strike: Numbers
    spot: Numbers
    discount: Numbers
    time_value: Numbers
    vol: Numbers
    vega: Numbers
    weight: Numbers

    def residuals(self, time_value: Array, is_iv: Array) -> tuple[Array, Array, Array]:
        """The residuals of a model's time values, their derivatives by those time values, and the model's
        vols.
        """
        vol, vega = extended_vol(time_value, self.strike, self.maturity)
        error = jnp.where(is_iv, vol - self.vol, (time_value - self.time_value) / self.vega)
        slope = 1 / jnp.where(is_iv, vega, self.vega)
        return (
            jnp.where(self.weight > 0, self.weight * error, 0.0),
            jnp.where(self.weight > 0, self.weight * slope, 0.0),
            vol,
        )

    def by_formula(self, model: Model) -> Array:
        """The time values under a model that has no transform."""
        call = model.formula_call(
            self.spot, self.strike, self.maturity, jnp.ones_like(self.spot), self.discount
        )
        return call / self.discount - jnp.maximum(1 - self.strike, 0.0)


class Loss(NamedTuple):
    """A loss, with weights scaled so that its size is like that of a mean squared error in vol.

    The factor `unit` converts it back to the loss's own unit.
    """

    quotes: Quotes
    is_iv: bool
    unit: float


def build_loss(name: str, chain: Chain, layout: Layout, weights: np.ndarray) -> Loss:
    time_value, vol, vega = market_values(layout.strike, layout.maturity, layout.iv)
    currency = (
        layout.scale if name == "price" else layout.scale / _spreads(chain) if name == "spread" else 1.0
    )
    by_vega, by_price = LOSS_POWERS[name]
    if not by_vega:  # an error in vol counts as one in the market's vol
        currency = layout.vol_slope
    price = np.maximum(time_value + layout.intrinsic, LEAST_TIME_VALUE)
    per_vol, share = currency * vega**by_vega * price**by_price, weights / weights.sum()
    unit = float(share @ per_vol**2)
    contracts = layout.maturity, layout.strike, layout.spot, layout.discount
    return Loss(
        Quotes(*contracts, time_value, vol, vega, np.sqrt(share / unit) * per_vol), name == "iv", unit
    )


def with_other_vols(quotes: Quotes, vols: Array, intrinsic: Array, powers: Array) -> Quotes:
    """The same contracts, quoted at these vols, under the loss that has these `LOSS_POWERS`."""
    time_value, vol, vega = market_values(quotes.strike, quotes.maturity, vols)
    now, then = (jnp.maximum(x + intrinsic, LEAST_TIME_VALUE) for x in (time_value, quotes.time_value))
    weight = quotes.weight * (vega / quotes.vega) ** powers[0] * (now / then) ** powers[1]
    return quotes._replace(time_value=time_value, vol=vol, vega=vega, weight=weight)


def market_values(strike: np.ndarray, maturity: np.ndarray, vol: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Quotes' time values, and their vols and vegas as `extended_vol` has them."""
    time_value = black_price(1.0, strike, maturity, vol, strike >= 1)
    if isinstance(vol, Array) or (time_value < LEAST_TIME_VALUE).any():
        return time_value, *extended_vol(time_value, strike, maturity)
    return time_value, vol, black_vega(1.0, strike, maturity, vol)


def extended_vol(
    time_value: Numbers, strike: Numbers, maturity: Numbers, least: float = LEAST_TIME_VALUE
) -> tuple[Numbers, Numbers]:
    """The implied vol, continued along its tangent below the `least` time value, and the vega there."""
    xp = jnp if isinstance(time_value, Array) else np
    floored = xp.maximum(time_value, least * xp.minimum(strike, 1.0))
    vol = black_implied_vol(floored, 1.0, strike, maturity, strike >= 1)
    vega = black_vega(1.0, strike, maturity, vol)
    return vol + (time_value - floored) / vega, vega


def quote_weights(chain: Chain, weights: ArrayLike | None) -> np.ndarray:
    """The given weights, or the chain's own."""
    try:
        values = np.array(chain.quotes["weight"].to_numpy() if weights is None else weights, float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each row of chain.quotes.") from None
    if values.shape != (len(chain),):
        raise InputError(
            f"weights has shape {values.shape}. Give one for each of the {len(chain)} rows of chain.quotes."
        )
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise InputError("weights must be finite and at least 0, and one must be above 0.")
    return values


def _spreads(chain: Chain) -> np.ndarray:
    spread = chain.quotes["ask"].to_numpy(float) - chain.quotes["bid"].to_numpy(float)
    if np.isnan(spread).any() or not (spread > 0).any():
        raise InputError(
            f'The loss "spread" needs a bid and a higher ask, which {(~(spread > 0)).sum()} quotes of '
            f"{chain.source} lack. Add those columns, or choose another loss."
        )
    return np.maximum(spread, spread[spread > 0].min())  # a locked market would get infinite weight
