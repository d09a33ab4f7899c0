"""probe · (pole − A)⁻¹ source for a tridiagonal A, alone or as two copies coupled by a Markov chain.

With pole − A = LU this is (U⁻ᵀ probe) · (L⁻¹ source). Both factors come from forward substitution,
so one sweep gives the answer, and nothing is stored for a sweep back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels.complex_math import reciprocal


class Rows(NamedTuple):
    """Arrays (row, system) of A[j, j − 1], A[j − 1, j], A[j, j] and the two vectors."""

    below: Array
    above: Array
    diagonal: Array
    source: Array
    probe: Array


def resolvent(rows: Rows, poles: Array) -> Array:
    """One value for each pole and system. `poles` is a column."""

    def eliminate(state: Any, row: Rows) -> tuple[Any, None]:
        inverse, solved, probe, total = state
        inverse = reciprocal(poles - row.diagonal - row.below * row.above * inverse)
        solved = inverse * (row.source + row.below * solved)
        probe = row.above * probe + row.probe
        return (inverse, solved, probe * inverse, total + probe * solved), None

    return lax.scan(eliminate, (jnp.zeros_like(poles + rows.diagonal[0]),) * 4, rows)[0][-1]


def coupled_resolvent(first: Rows, second: Rows, rates: tuple[Array, Array], poles: Array) -> Array:
    """The same for two systems, each of which jumps to the other's same row at its rate."""

    def eliminate(state: Any, rows: tuple[Rows, Rows]) -> tuple[Any, None]:
        (a, b, c, d), solved, probe, total = state
        one, two = rows
        # The pivot block is [[a, −b], [−c, d]], and its inverse [[d, b], [c, a]] over the determinant.
        a = poles - (one.diagonal - rates[0]) - one.below * one.above * a
        b = one.below * two.above * b + rates[0]
        c = two.below * one.above * c + rates[1]
        d = poles - (two.diagonal - rates[1]) - two.below * two.above * d
        scale = reciprocal(a * d - b * c)
        a, b, c, d = d * scale, b * scale, c * scale, a * scale
        x, y = (row.source + row.below * part for row, part in zip(rows, solved, strict=True))
        p, q = (row.above * part + row.probe for row, part in zip(rows, probe, strict=True))
        solved, probe = (a * x + b * y, c * x + d * y), (p * a + q * c, p * b + q * d)
        return ((a, b, c, d), solved, probe, total + p * solved[0] + q * solved[1]), None

    zero = jnp.zeros_like(poles + first.diagonal[0])
    return lax.scan(eliminate, ((zero,) * 4, (zero,) * 2, (zero,) * 2, zero), (first, second))[0][-1]
