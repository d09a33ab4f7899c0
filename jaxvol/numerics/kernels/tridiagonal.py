"""Solving batches of tridiagonal systems."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.runtime.devices import is_cpu


def solver(below: Array, diagonal: Array, above: Array) -> Callable[[Array], Array]:
    """Factorise tridiagonal matrices, and return the function that solves them for a right-hand side.

    The arrays are (row, ...) and broadcast, with one system for each element of the later axes. Row j is
    below[j]·x[j − 1] + diagonal[j]·x[j] + above[j]·x[j + 1], so below[0] and above[-1] must be 0. There is no
    pivoting, which suits the matrices of implicit time steps.
    """
    return (_thomas if is_cpu() else _cyclic_reduction)(*jnp.broadcast_arrays(below, diagonal, above))


def lifter(below: Array, diagonal: Array, above: Array) -> Callable[[Array], Array]:
    """For the matrices of `solver`, the function that keeps a solution above a floor, as early exercise does.

    It takes the solution's shortfall below the floor, and returns what to add: the rows that end on the floor
    drop their equations, and the others keep theirs. This is Brennan and Schwartz's sweep, run from both ends.
    It is exact if the rows on the floor are adjacent, and no element off the diagonal is positive.
    """

    def both_ways(rows: Array, mirrored: Array) -> Array:
        return jnp.stack([rows, mirrored[::-1]], 1)

    below, diagonal, above = jnp.broadcast_arrays(below, diagonal, above)
    upper = _upper_factor(both_ways(below, above), both_ways(diagonal, diagonal), both_ways(above, below))
    passed_on = jnp.where(upper < 0, -upper, 0.0)  # the share of a row's rise that the row before it gets

    def join(later: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * later[0], jnp.maximum(row[0] * later[1], row[1])

    def lift(shortfall: Array) -> Array:
        rows = passed_on, both_ways(shortfall, shortfall)
        if is_cpu():
            rises = lax.scan(
                lambda rise, row: (jnp.maximum(row[0] * rise, row[1]),) * 2,
                0 * rows[1][0],
                rows,
                reverse=True,
            )[1]
        else:
            rises = lax.associative_scan(join, rows, reverse=True)[1]
        return jnp.maximum(rises[:, 0], rises[::-1, 1])

    return lift


def _upper_factor(below: Array, diagonal: Array, above: Array) -> Array:
    """The elements above the unit diagonal of U, where the matrix is LU."""
    if is_cpu():
        rows = below, diagonal, above
        return lax.scan(lambda last, row: (row[2] / (row[1] - row[0] * last),) * 2, 0 * diagonal[0], rows)[1]

    # Each row maps the last element u to (a·u + b) / (c·u + 1), and such maps compose in parallel.
    def compose(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        (a, b, c), (p, q, r) = first, second
        scale = 1 / (r * b + 1)
        return (p * a + q * c) * scale, (p * b + q) * scale, (r * a + c) * scale

    return lax.associative_scan(compose, (0 * diagonal, above / diagonal, -below / diagonal))[1]


def _thomas(below: Array, diagonal: Array, above: Array) -> Callable[[Array], Array]:
    """Row by row, which takes the least arithmetic."""

    def substitute(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        known = row[0] - row[1] * known
        return known, known

    upper = _upper_factor(below, diagonal, above)
    inverse = 1 / (diagonal - below * _shifted(upper, 1))
    lower = below * inverse

    def solve(right: Array) -> Array:
        right *= inverse
        zero = jnp.zeros_like(right[0])
        return lax.scan(
            substitute, zero, (lax.scan(substitute, zero, (right, lower))[1], upper), reverse=True
        )[1]

    return solve


def _cyclic_reduction(below: Array, diagonal: Array, above: Array) -> Callable[[Array], Array]:
    """All rows at once, in log2(rows) rounds, each of which doubles the distance to the rows still coupled."""
    rounds = []
    for distance in (2**power for power in range((len(diagonal) - 1).bit_length())):
        down, up = below * _shifted(1 / diagonal, distance), above * _shifted(1 / diagonal, -distance)
        diagonal = diagonal - down * _shifted(above, distance) - up * _shifted(below, -distance)
        below, above = -down * _shifted(below, distance), -up * _shifted(above, -distance)
        rounds.append((distance, down, up))

    def solve(right: Array) -> Array:
        for distance, down, up in rounds:
            right = right - down * _shifted(right, distance) - up * _shifted(right, -distance)
        return right / diagonal

    return solve


def _shifted(rows: Array, distance: int) -> Array:
    """Row j of the result is row j − distance, or 0 if there is none."""
    return lax.pad(
        rows, jnp.zeros((), rows.dtype), [(distance, -distance, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    )
