"""Filon's rule on one panel: interpolate with Legendre polynomials, integrate the oscillation exactly.

The integral of P_n(x) exp(iωx) over [−1, 1] is 2iⁿ j_n(ω), with j_n a spherical Bessel function.
Beyond |ω| = 4 that is computed from sin ω and cos ω, which costs the highest orders up to six
digits. They multiply the smallest coefficients, so the loss does not reach the integral.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.numerics.kernels.elementary import fusion_barrier, horner, sincos

ORDER = 16
NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
#: Takes values at the nodes to Legendre coefficients.
TO_LEGENDRE = (
    (np.arange(ORDER)[:, None] + 0.5) * np.polynomial.legendre.legvander(NODES, ORDER - 1).T * _WEIGHTS
)
#: 2iⁿ, less the factor i of odd n.
MOMENT_SIGNS = 2.0 * np.array([1, 1, -1, -1] * (ORDER // 4))

_SERIES_BELOW = 4.0


@functools.cache
def _series(order: int, terms: int) -> list[float]:
    """j_n(ω)/ωⁿ as a polynomial in ω², lowest power first."""
    return [
        (-0.5) ** k / math.factorial(k) / math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(terms)
    ]


def _polynomial_table() -> np.ndarray:
    """[branch, polynomial, power, n]: what P_n adds to the four polynomials of `oscillatory_integral`."""
    table = np.zeros((2, 4, ORDER // 2, ORDER))
    for n in range(ORDER):
        pair = slice(2 * (n % 2), 2 * (n % 2) + 2)
        table[0, pair, :, n] = np.reshape([0.0] * (n // 2) + _series(n, ORDER - n // 2), (2, -1))
        for k in range(n + 1):  # Rayleigh's finite expansion in 1/ω
            size = math.factorial(n + k) / (2**k * math.factorial(k) * math.factorial(n - k))
            table[1, pair.start + k % 2, k // 2, n] = size * (-1) ** (n // 2 + k // 2 + (n % 2 > k % 2))
    return table * MOMENT_SIGNS


_TABLE = _polynomial_table().reshape(-1, ORDER)


def oscillatory_integral(coefficients: Array, omega: Array) -> tuple[Array, Array]:
    """Real and imaginary ∫ p(x) exp(iωx) dx over [−1, 1].

    `coefficients` (n, real or imaginary, row) are p's Legendre coefficients, and `omega` is (row, column).
    Summing over n first leaves four short polynomials, in ω² for small ω and in 1/ω² for large.
    """
    table = jnp.matmul(jnp.asarray(_TABLE, omega.dtype), coefficients.reshape(ORDER, -1), precision="highest")
    table = table.reshape(2, 4, ORDER // 2, 2, -1, 1)
    is_small, square, factors = _expansion(omega)
    by_power = [jnp.where(is_small, table[0, :, power], table[1, :, power]) for power in range(ORDER // 2)]
    polynomials = fusion_barrier(horner(by_power[::-1], square))
    terms = [polynomials[i] * factor for i, factor in enumerate(factors)]
    even, odd = terms[0] + terms[1], terms[2] + terms[3]
    return even[0] - odd[1], even[1] + odd[0]


def moments(omega: Array) -> Array:
    """∫ P_n(x) exp(iωx) dx over [−1, 1], less the factor i of odd n, as (row, n, column) for `omega` (row, column).

    This is dearer than `oscillatory_integral` for one polynomial, but serves any number of them.
    """
    is_small, square, factors = jax.tree.map(lambda x: x[:, None], _expansion(omega))
    square, factors = fusion_barrier(square), [fusion_barrier(factor) for factor in factors]
    table = _TABLE.reshape(2, 2, 2, ORDER // 2, ORDER, 1).sum(1).astype(omega.dtype)  # each n has one parity
    is_even, total = np.arange(ORDER)[:, None] % 2 == 0, jnp.zeros((), omega.dtype)
    for half in range(2):
        by_power = [
            jnp.where(is_small, table[0, half, power], table[1, half, power]) for power in range(ORDER // 2)
        ]
        total += horner(by_power[::-1], square) * jnp.where(is_even, factors[half], factors[2 + half])
    return total


def _expansion(omega: Array) -> tuple[Array, Array, list[Array]]:
    """Where ω is small, the variable of the four polynomials, and the factor of each."""
    is_small = abs(omega) < _SERIES_BELOW
    small, inverse = jnp.where(is_small, omega, 0.0), 1 / jnp.where(is_small, 1.0, omega)
    square = jnp.where(is_small, small * small, inverse * inverse)
    (sin, cos), high = sincos(omega), square ** (ORDER // 2)
    factors: Any = (
        (1.0, sin * inverse),
        (high, cos * square),
        (small, cos * inverse),
        (small * high, sin * square),
    )
    return is_small, square, [jnp.where(is_small, near, far) for near, far in factors]


def spherical_bessel(omega: np.ndarray) -> np.ndarray:
    """j_0(ω) to j_15(ω) along a new first axis, by the recurrence downwards for small ω and upwards for large."""
    values = np.empty((ORDER, omega.size))
    is_small = abs(omega.ravel()) < _SERIES_BELOW
    small, large = omega.ravel()[is_small], omega.ravel()[~is_small]

    square, scaled = small * small, np.empty((ORDER, small.size))
    scaled[-1], scaled[-2] = (horner(_series(order, 11)[::-1], square) for order in (ORDER - 1, ORDER - 2))
    for order in range(ORDER - 2, 0, -1):
        scaled[order - 1] = (2 * order + 1) * scaled[order] - square * scaled[order + 1]
    power = small
    for order in range(1, ORDER):
        scaled[order] *= power
        power = power * small

    inverse, upward = 1 / large, np.empty((ORDER, large.size))
    upward[0] = np.sin(large) * inverse
    upward[1] = (upward[0] - np.cos(large)) * inverse
    for order in range(1, ORDER - 1):
        upward[order + 1] = (2 * order + 1) * inverse * upward[order] - upward[order - 1]

    values[:, np.flatnonzero(is_small)], values[:, np.flatnonzero(~is_small)] = scaled, upward
    return values.reshape(ORDER, *omega.shape)
