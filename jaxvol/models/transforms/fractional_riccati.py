"""Rough Heston's Riccati equation, whose derivative in time is of fractional order α = H + 1/2.

In units of the maturity, with D^α Caputo's derivative and I^p the fractional integral,

    D^α g = 1 + linear·g + quadratic·g²,  g(0) = 0,

and the transform needs I¹g(1) and I^(1−α)g(1): see El Euch and Rosenbaum (2019), "The characteristic
function of rough Heston models", Mathematical Finance 29.

g is analytic in t^α, so it is smooth in x on the mesh t^α = x³, which also resolves its fast start at a high
frequency. At evenly spaced x, D^α g(tₙ) = ∫ (tₙ − t)^−α dg / Γ(1 − α) is taken from polynomials through the
values so far: of degree 7, falling to 5 next to tₙ. At α = 1 that is the fifth-order backward differentiation
formula, which damps any stiffness within 51° of the negative axis; the equation's own lies within 45°. Each
step is a quadratic in the new value, so there is no iteration.

The weights depend on α alone. They are tabulated once, and interpolated for a traced α.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.numerics.kernels import complex_math
from jaxvol.numerics.kernels.partials import with_forward_partials
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.process import with_default_settings

_GRADING = 3
_NEAR_DEGREE, _FAR_DEGREE = 5, 7
_ORDERS = 0.75 + 0.25 * np.cos(np.linspace(0, np.pi, 12))  # Chebyshev points of α
_BLOCK = 8  # steps whose earlier history is one matrix product
_CPU_POINTS = 768  # solved at once: within a processor's cache, or else a bound on memory
_MOST_POINTS = 2**17
_Parts = list[Any]  # real and imaginary, each (step, point)


@functools.partial(jax.jit, static_argnums=3)
def fractional_integrals(linear: Array, quadratic: Array, order: Array, steps: int) -> tuple[Array, Array]:
    """I¹g(1) and I^(1−α)g(1), for complex coefficients of one shape and one `order` α in [1/2, 1].

    `steps` is a multiple of 8. The error falls as its fifth power.
    """

    def solve(linear: Array, quadratic: Array, order: Array) -> Array:
        weights = _interpolated(_tables(steps), order)
        count = linear.size
        blocks = -(-count // (_CPU_POINTS if is_cpu() else _MOST_POINTS))
        if blocks <= 1:
            return _march(weights, linear.ravel(), quadratic.ravel()).reshape(2, *linear.shape)
        points = [jnp.pad(x.ravel(), (0, -count % blocks)).reshape(blocks, -1) for x in (linear, quadratic)]
        solved = lax.map(lambda block: _march(weights, *block), points)
        return solved.swapaxes(0, 1).reshape(2, -1)[:, :count].reshape(2, *linear.shape)

    whole, fractional = with_forward_partials(solve)(linear, quadratic, order.astype(linear.real.dtype))
    return whole, fractional


def _march(weights: Array, linear: Array, quadratic: Array) -> Array:
    """`weights` is a table of `_tables`. Real and imaginary parts are kept apart, which XLA vectorises."""
    steps = weights.shape[1]

    def product(weights: Array, parts: _Parts) -> _Parts:
        return [jnp.matmul(weights, part, precision="highest") for part in parts]

    def take_block(values: _Parts, block: tuple[Array, ...]) -> tuple[_Parts, None]:
        start, derivative, source = block

        def step(latest: _Parts, row: tuple[Any, ...]) -> tuple[_Parts, None]:
            index, weights, source, earlier = row
            real, imaginary = map(jnp.add, earlier, product(weights, latest))
            value = _small_root(quadratic, weights[index] - linear, lax.complex(source - real, -imaginary))
            return [latest[0].at[index].set(value.real), latest[1].at[index].set(value.imag)], None

        own = lax.dynamic_slice_in_dim(derivative, start, _BLOCK, 1)
        rows = (jnp.arange(_BLOCK), own, source, product(derivative, values))
        latest, _ = lax.scan(step, [jnp.zeros_like(part[:_BLOCK]) for part in values], rows)
        return [
            lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(values, latest, strict=True)
        ], None

    blocks = (
        jnp.arange(0, steps, _BLOCK),
        weights[:steps].reshape(-1, _BLOCK, steps),
        weights[steps].reshape(-1, _BLOCK),
    )
    values, _ = lax.scan(take_block, [jnp.zeros((steps, len(linear)), weights.dtype)] * 2, blocks)
    return lax.complex(*product(weights[steps + 1 :], values))


@jax.custom_jvp
def _small_root(a: Array, b: Array, c: Array) -> Array:
    """The root of a·g² − b·g + c that tends to c/b as a does to 0."""
    return 2 * c * complex_math.reciprocal(b + complex_math.sqrt(b * b - 4 * a * c))


@_small_root.defjvp
@with_default_settings
def _small_root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, _), (da, db, dc), root = primals, tangents, _small_root(*primals)
    return root, (dc + root * (da * root - db)) * complex_math.reciprocal(b - 2 * a * root)


def _interpolated(tables: np.ndarray, order: Array) -> Array:
    others = ~np.eye(len(_ORDERS), dtype=bool)
    nodes = np.broadcast_to(_ORDERS, others.shape)[others].reshape(len(_ORDERS), -1)
    gaps = order - jnp.asarray(nodes, order.dtype)
    lagrange = math.prod(gaps.T) / jnp.asarray((_ORDERS[:, None] - nodes).prod(1), order.dtype)
    return jnp.tensordot(lagrange, jnp.asarray(tables, order.dtype), 1, precision="highest")


@functools.cache
def _tables(steps: int) -> np.ndarray:
    """For each of `_ORDERS`, rows that act on g at the mesh's nodes after 0: D^α at each node, then the
    equation's constant term at each node, then I¹ and I^(1−α) at the last."""
    ends, power = np.arange(1, steps + 1), (np.arange(1, steps + 1) / steps) ** _GRADING
    derivative = _against_kernel(-_ORDERS, ends) / power[:, None]
    # The first steps have too few values for their degree. A constant term that makes t^α/Γ(1 + α), the
    # solution's first term, exact removes most of their error; from the fifth step on it is 1.
    source = derivative @ power / _gamma(1 + _ORDERS)[:, None]
    integrals = [_against_kernel(exponent, ends[-1:]) for exponent in (np.ones_like(_ORDERS), 1 - _ORDERS)]
    return np.concatenate([derivative, source[:, None], *integrals], 1)


def _against_kernel(exponent: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Weights (order, end, node) of ∫ (1 − t/t_end)^p dg / Γ(1 + p) from 0 to each end, with p by order."""
    nodes, gauss = np.polynomial.legendre.leggauss(8)
    nodes, terms, p = (nodes + 1) / 2, np.arange(len(nodes)), exponent[:, None, None]
    row, step = np.nonzero(np.arange(ends[-1]) < ends[:, None])
    end = ends[row]

    # In the last step the kernel is singular, so (1 − x)^p times each power is integrated exactly.
    moments = np.concatenate([np.ones_like(p), (1 + p) / (1 + p + terms[1:])], -1)
    singular = moments @ np.linalg.inv(np.vander(1 - nodes, increasing=True)) / (1 - nodes) ** p
    rule = np.where((step == end - 1)[:, None], singular, (1 + p) * gauss / 2) / _gamma(2 + p)
    kernel = (1 - ((step[:, None] + nodes) / end[:, None]) ** (_GRADING / _ORDERS[:, None, None])) ** p

    degree = np.minimum(end, np.clip(2 * (end - step) - 1, _NEAR_DEGREE, _FAR_DEGREE))
    first = np.clip(step - degree // 2, 0, end - degree)
    slopes = np.zeros(
        (_FAR_DEGREE + 1, _FAR_DEGREE, len(nodes), _FAR_DEGREE + 1)
    )  # of Lagrange's polynomials
    for size, offset in set(zip(degree + 1, step - first, strict=True)):
        coefficients = np.linalg.inv(np.vander(np.arange(size) - float(offset), increasing=True))
        slopes[size - 1, offset, :, :size] = (terms * nodes[:, None] ** (terms - 1.0))[
            :, :size
        ] @ coefficients

    weights = np.zeros((len(_ORDERS), len(ends), ends[-1] + _FAR_DEGREE + 1))
    shares = np.einsum("osq,sqn->osn", rule * kernel, slopes[degree, step - first])
    columns = first[:, None] + np.arange(_FAR_DEGREE + 1)
    np.add.at(weights, (np.arange(len(_ORDERS))[:, None, None], row[:, None], columns), shares)
    return weights[..., 1 : ends[-1] + 1]


def _gamma(x: np.ndarray) -> Any:
    return np.vectorize(math.gamma)(x)
