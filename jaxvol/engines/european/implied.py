"""Implied vols of quoted prices."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import real_array
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import NO_RATE, Contracts, refuse_invalid, user_contracts
from jaxvol.numerics.black import black_implied_vol
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.process import with_default_settings

_BLOCK = 4096  # quotes at a time on a CPU, so that the working arrays stay in its cache


@with_default_settings
def implied_vol(
    prices: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
) -> Array:
    """Black-Scholes vols of European prices. The arguments broadcast, and it works under jit, vmap and grad.

    For a model's own vols use `model_vol`, which knows how far each price can be trusted.

    Args:
        prices: Discounted prices, in the spot's currency.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.

    Returns:
        Vols, where 0.2 is 20%: 0 at the intrinsic value, and NaN outside the no-arbitrage bounds.

    Raises:
        InputError: If a spot, strike or maturity is out of range, is a date or is None, or shapes differ.

    Example:
        >>> import jaxvol
        >>> print(f"{jaxvol.implied_vol(7.9656, spot=100, strike=100, maturity=1):.4f}")
        0.2000
    """
    contracts = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve))
    quotes = (real_array("prices", prices), contracts)
    leaves = jax.tree.leaves(quotes)
    try:
        size = math.prod(np.broadcast_shapes(*(leaf.shape for leaf in leaves)))
    except ValueError:
        raise InputError(
            f"prices has shape {quotes[0].shape}. Give one price, or one per contract."
        ) from None
    block = _BLOCK if is_cpu() and size > _BLOCK else None
    return _in_blocks(block, *quotes)


@Program
def _in_blocks(block: int | None, *quotes: Any) -> Array:
    if block is None:
        return _solve(*quotes)
    leaves, structure = jax.tree.flatten(quotes)
    shape = np.broadcast_shapes(*(leaf.shape for leaf in leaves))
    size = math.prod(shape)
    flat = [jnp.broadcast_to(leaf, shape).ravel() if leaf.ndim else leaf for leaf in leaves]

    def solve_block(index: Array, vols: Array) -> Array:
        # Slices clamp, so the last block overlaps the one before it and needs no padding.
        parts = [lax.dynamic_slice_in_dim(leaf, index * block, block) if leaf.ndim else leaf for leaf in flat]
        solved = _solve(*jax.tree.unflatten(structure, parts))
        return lax.dynamic_update_slice_in_dim(vols, solved, index * block, 0)

    return lax.fori_loop(0, -(-size // block), solve_block, jnp.empty(size, flat[0].dtype)).reshape(shape)


def _solve(prices: Array, contracts: Contracts) -> Array:
    forward, discount = contracts.forward_and_discount()
    return black_implied_vol(
        prices / discount, forward, contracts.strike, contracts.maturity, contracts.is_call
    )
