"""Non-uniform nodes, difference stencils on them, and time steps that land on given dates.

Nodes and steps are smooth maps of an even grid, and `split` cuts each cell of that grid into equal parts. So
halving the cells quarters a second-order scheme's error, which Richardson extrapolation relies on.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_BISECTIONS = 56


def price_nodes(
    low: ArrayLike, high: ArrayLike, centres: Array, widths: Array, cells: int, split: int = 1
) -> Array:
    """`cells * split + 1` log prices from about `low` to `high`, with a node on `centres[0]`.

    They are evenly spaced in the sum of asinh((x − centre) / width), so they are densest within a width of each
    centre. To put a node on the first centre, both ends move by up to half a cell.
    """

    def stretched(x: ArrayLike) -> Array:
        return jnp.arcsinh((jnp.asarray(x)[..., None] - centres) / widths).sum(-1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_below = stretched(middle) < targets
        return jnp.where(is_below, middle, bracket[0]), jnp.where(is_below, bracket[1], middle)

    start, end, anchor = stretched(jnp.stack([low, high, centres[0]]))
    step = (end - start) / cells
    targets = anchor + step * (jnp.arange(cells * split + 1) / split - jnp.round((anchor - start) / step))
    span = jnp.zeros_like(targets) + high - low
    return lax.fori_loop(0, _BISECTIONS, halve, (low - span, high + span))[1]


def with_node_on(nodes: Array, level: Array) -> tuple[Array, Array]:
    """The nodes with the nearest one moved onto `level`, and that node's index.

    A level beyond the last two nodes moves none, and gets the index past the end.
    """
    index = jnp.where(level < nodes[-2], abs(nodes - level).argmin(), len(nodes))
    return jnp.where(jnp.arange(len(nodes)) == index, level, nodes), index


def variance_nodes(top: Array, width: Array, cells: int) -> Array:
    """`cells + 1` variances from 0 to `top`: evenly spaced below `width`, and geometrically above it."""
    return width * jnp.sinh(jnp.arcsinh(top / width) * jnp.arange(cells + 1) / cells)


def stencils(nodes: Array) -> tuple[Array, Array]:
    """Weights (3, node) of the node below, the node itself and the node above, for the first and second derivative.

    At both ends the function is taken as linear: the first derivative is one-sided, and the second is 0.
    """
    gaps = jnp.diff(nodes)
    down, up = gaps[:-1], gaps[1:]
    below, above = 1 / (down * (down + up)), 1 / (up * (down + up))

    def rows(below: Array, above: Array) -> Array:
        return jnp.stack([below, -below - above, above])

    zero = jnp.zeros(1, gaps.dtype)
    first = rows(
        jnp.concatenate([zero, -up * below, -1 / gaps[-1:]]),
        jnp.concatenate([1 / gaps[:1], down * above, zero]),
    )
    return first, rows(jnp.pad(2 * below, 1), jnp.pad(2 * above, 1))


def apply_stencil(weights: Array | Sequence[Array], values: Array) -> Array:
    """The product of a tridiagonal matrix, given as in `stencils`, with `values` along their first axis."""
    padded = jnp.pad(values, [(1, 1)] + [(0, 0)] * (values.ndim - 1))
    return weights[0] * padded[:-2] + weights[1] * values + weights[2] * padded[2:]


def interpolation(
    nodes: Array, at: Array, points: int = 4, first: ArrayLike = 0, last: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Indices (..., point) of the nodes nearest to `at`, and weights (3, ..., point) that give the value, slope and
    curvature there of the polynomial through them. Only the nodes from index `first` to `last` are used."""
    above = (nodes <= at[..., None]).sum(-1)
    start = jnp.clip(
        above - (points + 1) // 2, first, (len(nodes) - 1 if last is None else last) + 1 - points
    )
    indices = jnp.clip(start, 0, len(nodes) - points)[..., None] + jnp.arange(points)
    near = nodes[indices]
    value, slope, curvature = jnp.ones_like(near), jnp.zeros_like(near), jnp.zeros_like(near)
    for shift in range(1, points):  # the product rule, over the factors of Lagrange's polynomials
        other = jnp.roll(near, shift, -1)
        rise = 1 / (near - other)
        factor = (at[..., None] - other) * rise
        value, slope, curvature = (
            value * factor,
            slope * factor + value * rise,
            curvature * factor + 2 * slope * rise,
        )
    return indices, jnp.stack([value, slope, curvature])


def time_steps(
    dates: Array, effort: Array, steps: ArrayLike, slots: int, least: int = 1, split: int = 1
) -> Array:
    """`steps * split + 1` times from `dates[0]` to `dates[-1]`, which include every date exactly. The last is
    repeated to fill `slots * split + 1` places, so that one compiled program serves any count up to `slots`.

    `dates` are sorted, and may repeat. Each period between two distinct dates gets `least` steps, and the rest are
    shared in proportion to `effort`, which has a value for each period. Steps shorten towards both ends of a
    period: a solver starts from a kink at one, and must have damped its oscillations by the other.
    """
    is_period = jnp.diff(dates) > 0
    shares = jnp.cumsum(jnp.where(is_period, effort, 0.0))
    shares = jnp.where(shares[-1] > 0, shares / jnp.where(shares[-1] > 0, shares[-1], 1.0), 1.0)
    # The offset keeps equal periods off a tie, which rounding would settle at random.
    ends = split * (
        least * jnp.cumsum(is_period) + jnp.floor(shares * (steps - least * is_period.sum()) + 0.499)
    )
    index = jnp.arange(1, slots * split + 1)
    period = jnp.minimum(jnp.searchsorted(ends, index), len(ends) - 1)
    left = jnp.maximum(ends[period] - index, 0) / jnp.maximum(jnp.diff(ends, prepend=0)[period], 1)
    times = dates[period + 1] - jnp.diff(dates)[period] * left**2 * (3 - 2 * left)
    return jnp.concatenate([dates[:1], times.astype(dates.dtype)])


def half_differences(values: Array) -> Array:
    """Along the first axis, half the change between each node's neighbours. Of the nodes, it is their cells' widths."""
    return jnp.asarray(jnp.gradient(values, axis=0))
