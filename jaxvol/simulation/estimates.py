"""Means and standard errors with control variates, gathered a batch of paths at a time.

Only sums of products are kept, so memory grows with neither the paths nor the steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.pricing.by_maturity import next_power
from jaxvol.runtime.devices import is_cpu

_CPU_PAIRS = 512  # in one batch, so that its state stays in the cache
_GPU_VALUES = 2**21  # pairs times contracts in one batch
_CONTRACTS = 128  # on one pass over the paths

#: Takes a key to values, controls of mean 0, and values that take no controls, each (..., 2, pair).
Sampler = Callable[[Array], tuple[Sequence[Array], Sequence[Array], Sequence[Array]]]


def batch_width(pairs: int, contracts: int = 1) -> int:
    """Pairs of paths in a batch. On a CPU it is fixed, so that any number of paths shares compiled code."""
    if is_cpu():
        return _CPU_PAIRS
    return min(next_power(pairs), _GPU_VALUES // next_power(min(max(contracts, 8), _CONTRACTS)))


def estimate(sample: Sampler, key: Array, pairs: Array, width: int) -> tuple[list[Array], list[Array]]:
    """The mean and the standard error of each value. Each antithetic pair counts as one observation."""
    sample = jax.jit(sample)  # traced once, for its shapes and for the loop
    values, controls, plain = jax.eval_shape(sample, key)
    shape = np.broadcast_shapes(*(x.shape[:-2] for x in (*values, *controls)))
    count, size = len(controls), len(controls) + len(values)

    def add_batch(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, products, largest, plain_mean = sums
        values, controls, plain = sample(jax.random.fold_in(key, index))
        is_wanted = index * width + jnp.arange(width) < pairs
        before, added = (index * width).astype(mean.dtype), is_wanted.sum().astype(mean.dtype)
        columns = [
            jnp.broadcast_to(x[..., 0, :] + x[..., 1, :], (*shape, width)) for x in (*controls, *values)
        ]
        rows = jnp.where(is_wanted, jnp.stack(columns, -2) / 2, 0.0)
        batch_mean = rows.sum(-1) / added
        centred = jnp.where(is_wanted, rows - batch_mean[..., None], 0.0)
        # Chan, Golub and LeVeque's merging of two samples, which does not cancel.
        shift, share = batch_mean - mean, added / (before + added)
        products += jnp.einsum("...ip,...jp->...ij", centred, centred, precision="highest")
        products += shift[..., None] * shift[..., None, :] * before * share
        plain_mean += share * (
            jnp.where(is_wanted, jnp.stack(plain), 0.0).sum((1, 2)) / (2 * added) - plain_mean
        )
        return mean + shift * share, products, jnp.maximum(largest, (centred * centred).max(-1)), plain_mean

    zero = jnp.zeros((*shape, size))
    first = (zero, jnp.zeros((*shape, size, size)), zero, jnp.zeros(len(plain)))
    mean, products, largest, plain_mean = lax.fori_loop(0, -(-pairs // width), add_batch, first)

    # A control that is only rounding error, or that a handful of pairs dominate, would fit noise.
    squares, total = jnp.diagonal(products, axis1=-2, axis2=-1), pairs.astype(mean.dtype)
    is_useful = (squares > 1e4 * jnp.finfo(mean.dtype).eps ** 2 * total) & (largest < squares / 2)
    slopes, residual = regress(products, count, is_useful)
    means = mean[..., count:] - (slopes * mean[..., :count, None]).sum(-2)
    errors = jnp.sqrt(jnp.maximum(residual, 0.0) / (total * (total - 1 - count)))
    return [*jnp.moveaxis(means, -1, 0), *plain_mean], list(jnp.moveaxis(errors, -1, 0))


def regress(products: Array, count: int, is_useful: Any = True) -> tuple[Array, Array]:
    """Least squares of the later columns on the first `count`, from their sums of products (..., n, n).

    Returns the slopes (..., count, n − count) and the residual sums of squares. Gauss-Jordan elimination
    skips a regressor that the earlier ones already explain, where a solver would fail.
    """
    squares = jnp.diagonal(products, axis1=-2, axis2=-1)
    least = jnp.where(is_useful, jnp.finfo(products.dtype).eps ** 0.7 * squares, jnp.inf)

    def eliminate(index: Array, table: Array) -> Array:
        pivot = table[..., index, index]
        row = table[..., index, :] * jnp.where(pivot > least[..., index], 1 / pivot, 0.0)[..., None]
        return (table - table[..., index, None] * row[..., None, :]).at[..., index, :].set(row)

    table = lax.fori_loop(0, count, eliminate, products)
    return table[..., :count, count:], jnp.diagonal(table, axis1=-2, axis2=-1)[..., count:]


def over_contracts(price: Callable[[Any], Any], contracts: Any) -> Any:
    """Apply `price` to contracts that broadcast, a group at a time. It must draw the same paths for each group.

    It takes fields (contract, 1, 1), of length 1 where all contracts agree, and gives arrays (contract,).
    """
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    total = math.prod(shape)
    groups = max(-(-total // _CONTRACTS), 1)
    size = max(-(-total // groups), 1)

    def grouped(field: Array) -> Array:
        if field.size == 1 or not total:
            return jnp.broadcast_to(
                field.reshape(1) if field.size == 1 else jnp.ones(1, field.dtype), (groups, 1)
            )
        return jnp.pad(jnp.broadcast_to(field, shape).ravel(), (0, groups * size - total), "edge").reshape(
            groups, size
        )

    def price_group(group: Any) -> Any:
        results = price(jax.tree.map(lambda field: field[:, None, None], group))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), results)

    return jax.tree.map(
        lambda x: x.ravel()[:total].reshape(shape), lax.map(price_group, jax.tree.map(grouped, contracts))
    )
