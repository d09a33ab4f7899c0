"""Means and standard errors with control variates, gathered a batch of paths at a time.

Only sums of products are kept, so memory grows with neither the paths nor the steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.equations import Equations
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.shapes import next_power

_CPU_PAIRS = 512  # antithetic pairs in a batch; few enough to stay in the processor's cache
_GPU_PAIRS = 2**16
_CPU_VALUES, _GPU_VALUES = 2**16, 2**21  # pairs times contracts in one batch
_GPU_RECORDS = 2**25  # pairs times dates, where a batch keeps its paths
_CONTRACTS = 128  # the most that are priced together in one simulation

#: One batch of paths: the values to estimate, control variates of mean 0, and values whose plain mean is
#: wanted. Each array has the shape (..., 2, pair).
Sample = tuple[Sequence[Array], Sequence[Array], Sequence[Array]]
_Contracts = TypeVar("_Contracts", bound=tuple)
_Prices = TypeVar("_Prices")


def batch_width(pairs: int, dates: int = 1) -> int:
    """Pairs of paths in a batch, which keeps their prices on so many `dates`.

    The width decides which random numbers a path gets, so it must not depend on the count of contracts. On a CPU
    it is fixed, so that any number of paths shares compiled code.
    """
    return _CPU_PAIRS if is_cpu() else min(next_power(pairs), _GPU_PAIRS, _GPU_RECORDS // next_power(dates))


def batches_at_once(equations: Equations) -> int:
    """Each time step under a local vol or a leverage makes a table, which costs as much as a CPU's batch of paths.
    So several batches share one. Each keeps its own random numbers."""
    return 8 if is_cpu() and equations.coefficients.leverage is not None else 1


def spread(mean: Array, mean_square: Array) -> Array:
    """A standard deviation, from two means."""
    return jnp.sqrt(jnp.maximum(mean_square - mean**2, 0.0))


def estimate(
    sample: Callable[[Array], Sample], key: Array, pairs: Array, width: int
) -> tuple[list[Array], list[Array]]:
    """The mean of each value, then of each plain value; and the standard error of each value.

    `sample(key)` draws `width` antithetic pairs, each of which counts as one observation. The means are
    corrected by a regression on the control variates.
    """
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
        # Chan, Golub and LeVeque's update of centred sums, which avoids the cancellation in raw ones.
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

    # Leave out a control that is only rounding error, or that one pair dominates: it would fit noise.
    squares, total = jnp.diagonal(products, axis1=-2, axis2=-1), pairs.astype(mean.dtype)
    is_useful = (squares > 1e4 * jnp.finfo(mean.dtype).eps ** 2 * total) & (largest < squares / 2)
    slopes, residual = regress(products, count, is_useful)
    means = mean[..., count:] - (slopes * mean[..., :count, None]).sum(-2)
    errors = jnp.sqrt(jnp.maximum(residual, 0.0) / (total * (total - 1 - count)))
    return [*jnp.moveaxis(means, -1, 0), *plain_mean], list(jnp.moveaxis(errors, -1, 0))


def regress(products: Array, count: int, is_useful: Array | bool = True) -> tuple[Array, Array]:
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


def over_contracts(price: Callable[[_Contracts], _Prices], contracts: _Contracts, width: int) -> _Prices:
    """Apply `price` to contracts whose fields broadcast, in groups small enough to bound the memory
    of a batch in which each contract holds `width` values.

    `price` must draw the same paths for each group. It takes fields of shape (contract, 1, 1), or (1, 1, 1) where
    all contracts agree, and returns arrays of shape (contract,).
    """
    shape = np.broadcast_shapes(*(field.shape for field in jax.tree.leaves(contracts)))
    total = math.prod(shape)
    most = min(max((_CPU_VALUES if is_cpu() else _GPU_VALUES) // width, 1), _CONTRACTS)
    groups = max(-(-total // most), 1)
    size = max(-(-total // groups), 1)

    def grouped(field: Array) -> Array:
        if field.size == 1 or not total:
            return jnp.broadcast_to(
                field.reshape(1) if field.size == 1 else jnp.ones(1, field.dtype), (groups, 1)
            )
        return jnp.pad(jnp.broadcast_to(field, shape).ravel(), (0, groups * size - total), "edge").reshape(
            groups, size
        )

    def price_group(group: _Contracts) -> _Prices:
        results = price(jax.tree.map(lambda field: field[:, None, None], group))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), results)

    return jax.tree.map(
        lambda x: x.ravel()[:total].reshape(shape), lax.map(price_group, jax.tree.map(grouped, contracts))
    )
