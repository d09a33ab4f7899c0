"""Implied vols of quoted prices."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxvol.pricing.black import black_implied_vol
from jaxvol.pricing.contracts import Contracts, as_contracts, real_array, refuse_invalid


def implied_vol(
    prices: ArrayLike,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
) -> Array:
    """Black-Scholes vols of European prices: 0 at the intrinsic value, NaN outside the no-arbitrage bounds.

    The arguments broadcast, and the call works under jit, vmap and grad.
    """
    contracts = refuse_invalid(as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call))
    return _implied_vol(real_array("prices", prices), contracts)


@jax.jit
def _implied_vol(prices: Array, contracts: Contracts) -> Array:
    forward, discount = contracts.forward_and_discount()
    return black_implied_vol(
        prices / discount, forward, contracts.strike, contracts.maturity, contracts.is_call
    )
