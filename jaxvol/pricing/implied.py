"""Implied vols of quoted prices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.pricing.black import black_implied_vol
from jaxvol.pricing.contracts import Contracts, as_contracts, is_traced, real_array, refuse_invalid
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu

_BLOCK = 4096  # quotes at a time on a CPU, so that the working arrays stay in its cache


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
    quotes = (real_array("prices", prices), contracts)
    leaves = jax.tree.leaves(quotes)
    try:
        size = math.prod(np.broadcast_shapes(*(leaf.shape for leaf in leaves)))
    except ValueError:
        raise InputError(
            f"prices has shape {quotes[0].shape}. Give one price, or one per contract."
        ) from None
    block = _BLOCK if is_cpu() and size > _BLOCK else None
    # A program of its own is twice as fast, but cannot be traced.
    return (_program if block and not any(map(is_traced, leaves)) else _traceable)(block, *quotes)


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


_traceable, _program = jax.jit(_in_blocks, static_argnums=0), Program(_in_blocks)
