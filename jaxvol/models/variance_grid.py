"""Where the PDE solver puts its nodes: grids v = scale·sinh²x, fitted to each frequency and maturity."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.dynamics import Factor


class Extent(NamedTuple):
    """The grids cover x from 0 to `length`. They are even in √v below `scale`, and in ln v above."""

    scale: Array
    length: Array

    def variance(self, fraction: Array) -> Array:
        growth = jnp.exp(self.length * fraction)
        return self.scale * (growth - 1 / growth) ** 2 / 4


def fit_extent(factor: Factor, u: Array, maturity: Array, slope: Array, reach: float) -> Extent:
    """Reach as high as a path goes with weight exp(−reach), and resolve a solution like exp(−slope·v)."""
    v0, kappa, _, sigma, rho = factor[:5]
    sigma = jnp.max(sigma) + 1e-8
    level = typical_variance(factor, maturity)
    damping = (1.02 - rho**2) * u.real**2 + 0.25
    if factor.power == 0.5:
        rate = jnp.sqrt((kappa + rho * sigma * u.imag) ** 2 + sigma**2 * damping)
        top = (jnp.sqrt(level) + sigma * jnp.sqrt(reach * _memory(rate, maturity) / 2)) ** 2
    else:
        # Three bounds on ln(top/level), of which the least applies.
        by_time = sigma * jnp.sqrt(2 * reach * maturity) + 1e-8
        spread = reach / (1 + 2 * kappa / sigma**2)
        by_reversion = spread + jnp.sqrt(2 * spread)
        by_damping = 2 * jnp.log1p(reach * sigma / (4 * jnp.sqrt(damping * level)))
        top = level * jnp.exp((by_time**-4 + by_reversion**-4 + by_damping**-4) ** -0.25)
        slope = slope + sigma**2 * _memory(kappa, maturity) / level  # most lognormal paths sink
    top *= 1.5
    scale = level / 60 + 2.5 / (slope + 1 / top)
    return Extent(scale, jnp.arcsinh(jnp.sqrt(top / scale)))


def typical_variance(factor: Factor, maturity: Array) -> Array:
    """A smooth maximum of the variance now and its mean at maturity, which is never 0."""
    mean = factor.v0 + (factor.theta - factor.v0) * factor.kappa * _memory(factor.kappa, maturity)
    return jnp.hypot(factor.v0, mean) + 1e-12


def nodes(extent: Extent, sizes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The variance at the nodes of all grids end to end, and the gaps to the nodes below and above.

    Nodes sit at the cells' centres. The solution is even in x, so the node below the first is its mirror image.
    """
    index, size = _numbering(sizes)
    below, here, above = (
        extent.variance(jnp.asarray(abs(index + 0.5 + step) / size, extent.scale.dtype))
        for step in (-1, 0, 1)
    )
    return here, jnp.where(index == 0, 0.0, here - below), jnp.where(index == size - 1, 0.0, above - here)


def probe(extent: Extent, sizes: tuple[int, ...], v0: Array, points: int) -> Array:
    """Weights on the nodes that interpolate each grid at `v0`, and extrapolate the grids to a step of 0."""
    dtype = extent.scale.dtype
    size = jnp.asarray(sizes, dtype)[:, None]
    position = jnp.arcsinh(jnp.sqrt(lax.stop_gradient(v0) / extent.scale)) / extent.length * size - 0.5
    first = jnp.clip(jnp.floor(position) - (points // 2 - 1), 0, size - points)
    window = extent.variance((first + jnp.arange(0.5, points, dtype=dtype)[:, None, None]) / size)
    is_same = np.eye(points, dtype=bool)[:, :, None, None]
    ratios = (v0 - window) / jnp.where(is_same, 1.0, window[:, None] - window)
    lagrange = jnp.ones_like(window)
    for other in range(points):
        lagrange *= jnp.where(is_same[:, other], 1.0, ratios[:, other])

    parts = []
    for grid, count in enumerate(sizes):
        richardson = float(np.prod([count**2 / (count**2 - other**2) for other in sizes if other != count]))
        offset = jnp.arange(count, dtype=dtype)[:, None] - first[grid]
        parts.append(richardson * sum(jnp.where(offset == k, lagrange[k, grid], 0.0) for k in range(points)))
    return jnp.concatenate(parts)


def _numbering(sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([np.arange(size) for size in sizes])[:, None], np.repeat(sizes, sizes)[:, None]


def _memory(rate: Array, maturity: Array) -> Array:
    rate = rate + 1e-8
    return -jnp.expm1(-rate * maturity) / rate
