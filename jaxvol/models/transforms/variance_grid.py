"""Where the PDE solver puts its nodes: grids v = scale·sinh²x, fitted to each frequency and maturity.

Equal steps in x are equal steps in √v near 0, where a square-root factor's noise is then uniform, and in
ln v far out. The top is a variance that paths pass only with weight exp(−cutoff), counting the damping
exp(−(1 − ρ²)u²∫v dt/2) that a high frequency puts on a path of high variance. `scale` shrinks as the
solution steepens in v. For sinh-spaced grids in v, see in 't Hout and Foulon (2010), "ADI finite
difference schemes for option pricing in the Heston model with correlation", arXiv:0811.3427.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.dynamics import Factor


class Grids(NamedTuple):
    """Grids of several sizes over one range, laid end to end as the rows of one system.

    Nodes sit at the cells' centres. `places` holds each row's node and its two neighbours, as
    fractions of the range; a missing neighbour repeats the node.
    """

    sizes: Any
    richardson: Any
    grid: Any
    index: Any
    places: Any
    window: Any

    @classmethod
    def of(cls, sizes: tuple[int, ...], points: int, rows: int | None = None) -> "Grids":
        """`points` nodes interpolate at v0. Rows beyond the sum of the sizes are padding, and have no weight."""
        weights = [math.prod(n**2 / (n**2 - other**2) for other in sizes if other != n) for n in sizes]
        counts = (*sizes, (rows or sum(sizes)) - sum(sizes))
        grid, size = np.repeat(np.arange(len(counts)), counts), np.repeat(counts, counts)
        index = np.concatenate([np.arange(count) for count in counts])
        places = (np.clip(index + np.array([[-1], [0], [1]]), 0, size - 1) + 0.5) / size
        columns = (np.array(sizes), np.array(weights), grid, index, places, np.arange(points))
        return cls(*(column[..., None].astype(float) for column in columns))


class Extent(NamedTuple):
    """The grids cover x from 0 to `length`. They are even in √v below `scale`, and in ln v above."""

    scale: Array
    length: Array

    def variance(self, fraction: Array) -> Array:
        growth = jnp.exp(2 * self.length * fraction)
        return self.scale * (growth - 1) ** 2 / (4 * growth)


def fit_extent(factor: Factor, u: Array, maturity: Array, slope: Array, cutoff: Array) -> Extent:
    """Reach as high as a path goes with weight exp(−cutoff), and resolve a solution like exp(−slope·v)."""
    kappa, sigma, rho = factor.kappa, jnp.max(factor.sigma) + 1e-8, factor.rho
    level = typical_variance(factor, maturity)
    damping = (1.02 - rho**2) * u.real**2 + 0.25
    if factor.power == 0.5:
        rate = jnp.sqrt((kappa + rho * sigma * u.imag) ** 2 + sigma**2 * damping)
        top = (jnp.sqrt(level) + sigma * jnp.sqrt(cutoff * _memory(rate, maturity) / 2)) ** 2
    else:
        # Three bounds on ln(top/level), of which the least applies.
        by_time = sigma * jnp.sqrt(2 * cutoff * maturity) + 1e-8
        spread = cutoff / (1 + 2 * kappa / sigma**2)
        by_reversion = spread + jnp.sqrt(2 * spread) + 1e-8
        by_damping = 2 * jnp.log1p(cutoff * sigma / (4 * jnp.sqrt(damping * level))) + 1e-8
        top = level * jnp.exp((by_time**-4 + by_reversion**-4 + by_damping**-4) ** -0.25)
        slope = slope + sigma**2 * _memory(kappa, maturity) / level  # most lognormal paths sink
    top *= 1.5
    scale = level / 60 + 2.5 / (slope + 1 / top)
    return Extent(scale, _arcsinh_of_root(top / scale))


def typical_variance(factor: Factor, maturity: Array) -> Array:
    """A smooth maximum of the variance now and its mean at maturity, which is never 0."""
    mean = factor.v0 + (factor.theta - factor.v0) * factor.kappa * _memory(factor.kappa, maturity)
    return jnp.sqrt(factor.v0**2 + mean**2 + 1e-16)


def probe(grids: Grids, extent: Extent, v0: Array) -> Array:
    """Weights on the rows that interpolate each grid at `v0`, and extrapolate the grids to a step of 0."""
    points = len(grids.window)
    position = _arcsinh_of_root(lax.stop_gradient(v0) / extent.scale) / extent.length * grids.sizes - 0.5
    first = jnp.clip(jnp.floor(position) - (points // 2 - 1), 0, grids.sizes - points)
    window = extent.variance((first + grids.window[..., None] + 0.5) / grids.sizes)
    above, below = grids.richardson, jnp.ones_like(window)
    for other in range(points):
        is_same = grids.window[..., None] == other
        above *= jnp.where(is_same, 1.0, 1 - v0 / window[other])
        below *= jnp.where(is_same, 1.0, 1 - window / window[other])
    grid = jnp.minimum(grids.grid, len(grids.sizes) - 1).astype(int)
    offset = (grids.index - first[grid[:, 0]]).astype(int)
    weights = (above / below)[jnp.clip(offset, 0, points - 1), grid, jnp.arange(offset.shape[1])]
    return jnp.where((offset >= 0) & (offset < points) & (grid == grids.grid), weights, 0.0)


def _arcsinh_of_root(x: Array) -> Array:
    return jnp.log(jnp.sqrt(x) + jnp.sqrt(1 + x))


def _memory(rate: Array, maturity: Array) -> Array:
    rate = rate + 1e-8
    return -jnp.expm1(-rate * maturity) / rate
