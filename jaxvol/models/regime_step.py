"""One step of y' = (Q + diag p(τ)) y, whose solution is E exp ∫ p over the path of a two-state chain.

The step is the exponential of the mean matrix, corrected to second order for the variation of p
within it (Ixaru's constant perturbation method). The corrections are integrated exactly against
that exponential, so unlike Magnus's they hold however stiff or oscillatory the step is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.kernels import complex_math
from jaxvol.kernels.elementary import horner

#: How many Legendre coefficients of p a step can use.
MOMENTS = 5
_SERIES_RADIUS = 0.25


def _series(order: int) -> list[float]:
    odd_product = [math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(6)]
    return [0.5**k / math.factorial(k) / odd_product[k] for k in reversed(range(6))]


_TOP_SERIES = _series(4), _series(3)


class Expectation(NamedTuple):
    """The expectation from each starting regime is exp(log_scale) times `first` or `second`."""

    log_scale: Array
    first: Array
    second: Array

    def log_mixture(self, p1: Array) -> Array:
        return self.log_scale + complex_math.log(p1 * self.first + (1 - p1) * self.second)


def advance(
    state: Expectation, rates: Array, length: Array, mean: Array, gap: Sequence[Array]
) -> Expectation:
    """Take a step of `length` years. `mean` is the integral of (p₁ + p₂)/2 over it, and `gap` holds
    the Legendre coefficients of length·(p₁ − p₂)/4: all `MOMENTS`, or just one for a constant p."""
    # On the step mapped to [−1, 1], the mean matrix less its trace is B = [[d, a], [b, −d]], and r² = 4B².
    a, b = rates[0] * length / 2, rates[1] * length / 2
    d, ab = gap[0] - (a - b) / 2, a * b
    excess = 4 * gap[0] * (gap[0] - (a - b))
    square = excess + (a + b) ** 2
    shift, cosh, eta = _scaled_bessel(square, excess, a + b)

    # The step is even·I + diagonal·[[1, 0], [0, −1]] + across·[[0, a], [b, 0]] + twist·[[0, a], [−b, 0]].
    even, along, diagonal, across, twist = cosh, 2 * eta[0], 0.0, 0.0, 0.0
    if len(gap) > 1:
        _, c1, c2, c3, c4 = gap
        c11, c22 = c1 * c1, c2 * c2
        bend = 8 * (c2 * eta[2] + c4 * square * eta[4])
        even += 8 * ab * (c11 * eta[2] * (1 / 3) + c22 * (eta[2] + 3 * eta[3]) * 0.2)
        along += 16 * ab * (c11 * eta[3] * (1 / 3) + c22 * (eta[3] - 9 * eta[4]) * 0.2)
        diagonal = ab * bend
        across = 8 * (c11 * eta[2] + c22 * (eta[2] - 6 * eta[3])) - d * bend
        twist = 4 * (c1 * eta[1] + (c3 * square - 8 * d * c1 * c2) * eta[3])
    diagonal, across = diagonal + d * along, across + along
    return Expectation(
        state.log_scale + mean + shift,
        (even + diagonal) * state.first + a * (across + twist) * state.second,
        (even - diagonal) * state.second + b * (across - twist) * state.first,
    )


def _scaled_bessel(square: Array, excess: Array, total: Array) -> tuple[Array, Array, list[Array]]:
    """A shift, then cosh r and i_n(r)/rⁿ for n = 0 to 4, all times exp(−total − shift).

    `square` is r², and `excess` is r² − total².
    """
    is_small = complex_math.squared_modulus(square) < _SERIES_RADIUS**2
    small, large = jnp.where(is_small, square, 0.0), jnp.where(is_small, 1.0, square)

    downward = [horner(series, small) for series in _TOP_SERIES]
    for order in (3, 2, 1, 0):
        downward.append(small * downward[-2] + (2 * order + 1) * downward[-1])

    root = complex_math.sqrt(large)
    inverse, decay = complex_math.reciprocal(large), complex_math.exp(-2 * root)
    upward = [(1 + decay) * 0.5, (1 - decay) * 0.5 * root * inverse]
    for order in range(4):
        upward.append((upward[-2] - (2 * order + 1) * upward[-1]) * inverse)

    cosh, *eta = (jnp.where(is_small, *pair) for pair in zip(reversed(downward), upward, strict=True))
    return jnp.where(is_small, -total, excess * complex_math.reciprocal(root + total)), cosh, eta
