"""Resolvents of batches of tridiagonal matrices, read through one vector: in one sweep, or in a few halvings."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.numerics.kernels.complex_math import reciprocal
from jaxvol.runtime.devices import few_steps
from jaxvol.runtime.process import with_default_settings


class Rows(NamedTuple):
    """Arrays (row, system) of A[j, j − 1], A[j − 1, j], A[j, j] and the two vectors."""

    below: Array
    above: Array
    diagonal: Array
    source: Array
    probe: Array


#: Coupled systems jump to one another's same row. Entry [i][k] is the rate from i to k, and each row sums to 0.
Generator = list[list[Any]]


def resolvent_sum(systems: list[Rows], generator: Generator, poles: Array, weights: Array) -> Array:
    """Σ weight · probe · (pole − A)⁻¹ source, for one system or two coupled ones. The last two are columns.

    With pole − A = LU this is (U⁻ᵀ probe) · (L⁻¹ source). Both factors come from forward substitution,
    so one sweep gives the answer, and nothing is stored for a sweep back.
    """
    if few_steps.value:
        return (weights * _by_halving(systems, generator, poles)).sum(0)
    return (weights * _eliminate(systems, generator, poles)[0]).sum(0)


@jax.custom_jvp
def resolvent_sum_by_adjoint(
    systems: list[Rows], generator: Generator, poles: Array, weights: Array
) -> Array:
    """The same, with derivatives by the systems and the generator from one sweep back. That stores every row."""
    return resolvent_sum(systems, generator, poles, weights)


@resolvent_sum_by_adjoint.defjvp
@with_default_settings
def _adjoint(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """With x = (pole − A)⁻¹ source and y = probe (pole − A)⁻¹, the change is y dA x + y d source + d probe x."""
    if few_steps.value:
        return jax.jvp(resolvent_sum, primals, tangents)
    (systems, generator, poles, weights), (moves, jumps, *_) = primals, tangents
    total, factors = _eliminate(systems, generator, poles)

    def substitute(state: Any, inputs: Any) -> tuple[Any, Any]:
        (inverse, solved, probe), later = inputs
        x = _applied(inverse, [row.above * x for row, x in zip(later, state[0], strict=True)])
        y = _applied(_transposed(inverse), [row.below * y for row, y in zip(later, state[1], strict=True)])
        state = jax.tree.map(jnp.add, (solved, probe), (x, y))
        return state, state

    zeros, later = [jnp.zeros_like(total)] * len(systems), jax.tree.map(lambda x: jnp.roll(x, -1, 0), systems)
    xs, ys = lax.scan(substitute, (zeros, zeros), (factors, later), reverse=True)[1]

    def over_poles(terms: Array) -> Array:
        return (weights * terms).sum(1)

    change = jnp.zeros_like(total[0])
    for move, rates, x, y in zip(moves, jumps, xs, ys, strict=True):
        below, above = (
            move.below[1:] * over_poles(y[1:] * x[:-1]),
            move.above[1:] * over_poles(y[:-1] * x[1:]),
        )
        own = move.diagonal * over_poles(y * x) + move.source * over_poles(y) + move.probe * over_poles(x)
        change += (below + above).sum(0) + own.sum(0)
        if len(systems) > 1:
            change += sum(rate * over_poles(y * to).sum(0) for rate, to in zip(rates, xs, strict=True))
    return (weights * total).sum(0), change


def _eliminate(systems: list[Rows], generator: Generator, poles: Array) -> tuple[Array, Any]:
    """The result for each pole, and each row's inverse pivot and two factors. Lists run over the systems."""

    def eliminate(state: Any, rows: list[Rows]) -> tuple[Any, Any]:
        inverse, solved, probe, total = state
        pivot = [
            [
                (poles - row.diagonal if i == k else 0.0)
                - generator[i][k]
                - row.below * other.above * inverse[i][k]
                for k, other in enumerate(rows)
            ]
            for i, row in enumerate(rows)
        ]
        if len(rows) == 1:
            inverse = [[reciprocal(pivot[0][0])]]
        else:
            (a, b), (c, d) = pivot
            scale = reciprocal(a * d - b * c)
            inverse = [[d * scale, -b * scale], [-c * scale, a * scale]]
        solved = _applied(inverse, [row.source + row.below * x for row, x in zip(rows, solved, strict=True)])
        probe = [row.probe + row.above * y for row, y in zip(rows, probe, strict=True)]
        factors = inverse, solved, _applied(_transposed(inverse), probe)
        return (*factors, total + _applied([probe], solved)[0]), factors

    zeros = [jnp.zeros_like(poles + systems[0].diagonal[0])] * len(systems)
    last, factors = lax.scan(eliminate, ([zeros] * len(systems), zeros, zeros, zeros[0]), systems)
    return last[-1], factors


def _applied(matrix: list[list[Array]], vector: list[Array]) -> list[Array]:
    return [functools.reduce(jnp.add, map(jnp.multiply, row, vector)) for row in matrix]


def _transposed(matrix: list[list[Array]]) -> list[list[Array]]:
    return [list(column) for column in zip(*matrix, strict=True)]


def _by_halving(systems: list[Rows], generator: Generator, poles: Array) -> Array:
    """Cyclic reduction: each round eliminates every other row, and adds its share of the answer.

    Arrays are (row, i, j, pole, system), where i and j run over the coupled systems.
    """
    below, above, diagonal, source, probe = (
        jnp.stack(field, 1)[:, :, None, None] for field in zip(*systems, strict=True)
    )
    identity = jnp.eye(len(systems), dtype=diagonal.dtype)[:, :, None, None]
    jumps = jnp.stack([jnp.stack(jnp.broadcast_arrays(*row, diagonal[0, 0, 0])[:-1]) for row in generator])
    # Row j is −below[j]·x[j − 1] + pivot[j]·x[j] − above[j + 1]·x[j + 1].
    below, above, probe = identity * below, identity * above, probe.swapaxes(1, 2)
    pivot, shares = identity * (poles - diagonal) - jumps, []

    while True:
        inverse = _inverse(pivot[::2])
        solved = _times(inverse, source[::2])
        shares.append(_times(probe[::2], solved)[:, 0, 0])
        if not (kept := len(pivot) // 2):
            return jnp.concatenate(shares).sum(0)

        def before(eliminated: Array, kept: int = kept) -> Array:
            return eliminated[:kept]

        def after(eliminated: Array, kept: int = kept) -> Array:
            return jnp.pad(eliminated[1:], [(0, kept + 1 - len(eliminated))] + [(0, 0)] * 4)

        # How each eliminated row depends on the kept rows beside it, and how those depend on it.
        on_next, on_last = _times(before(inverse), above[1::2]), _times(inverse, below[::2])
        from_before, from_after = below[1::2], after(above[::2])
        pivot = pivot[1::2] - _times(from_before, on_next) - _times(from_after, after(on_last))
        source = source[1::2] + _times(from_before, before(solved)) + _times(from_after, after(solved))
        probe = probe[1::2] + _times(before(probe[::2]), on_next) + after(_times(probe[::2], on_last))
        below, above = _times(from_before, before(on_last)), _times(before(above[::2]), on_next)


def _times(left: Array, right: Array) -> Array:
    """The product of small blocks, written out so that it fuses with its neighbours."""
    terms = (left[:, :, k, None] * right[:, None, k] for k in range(left.shape[2]))
    return functools.reduce(jnp.add, terms)


def _inverse(blocks: Array) -> Array:
    """Of blocks of size 1 or 2."""
    if blocks.shape[1] == 1:
        return reciprocal(blocks)
    a, b, c, d = (blocks[:, i, None, j, None] for i in range(2) for j in range(2))
    return ((a + d) * jnp.eye(2, dtype=blocks.dtype)[:, :, None, None] - blocks) * reciprocal(a * d - b * c)
