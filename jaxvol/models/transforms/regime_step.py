"""One step of y' = (Q + diag p(τ)) y, whose solution is E exp ∫ p over the path of a two-state chain.

The step is the exponential of the mean matrix, corrected to second order for the variation of p
within it. The corrections are integrated exactly against that exponential, which leaves modified
spherical Bessel functions of its eigenvalue, so unlike Magnus's they hold however stiff or oscillatory
the step is. This is the constant perturbation method of Ixaru (1984), "Numerical methods for
differential equations and applications".
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.numerics.kernels import complex_math
from jaxvol.numerics.kernels.elementary import horner, stored
from jaxvol.runtime.process import with_default_settings
from jaxvol.runtime.shapes import taken

#: How many Legendre coefficients of p a step can use.
MOMENTS = 5
_SERIES_RADIUS = 0.25


def _series(order: int) -> list[float]:
    odd_product = [math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(6)]
    return [0.5**k / math.factorial(k) / odd_product[k] for k in reversed(range(6))]


class Expectation(NamedTuple):
    """The expectation from each starting regime is exp(log_scale) times `first` or `second`."""

    log_scale: Array
    first: Array
    second: Array

    def log_mixture(self, p1: Array) -> Array:
        return self.log_scale + complex_math.log(p1 * self.first + (1 - p1) * self.second)


class Step(NamedTuple):
    """The matrix of a step: exp(log_scale) times [[a, b], [c, d]]."""

    log_scale: Array
    a: Array
    b: Array
    c: Array
    d: Array

    def applied(self, state: Expectation) -> Expectation:
        first = self.a * state.first + self.b * state.second
        second = self.c * state.first + self.d * state.second
        return Expectation(state.log_scale + self.log_scale, first, second)


def after_all(state: Expectation, steps: Step) -> Expectation:
    """The state after these steps, which lie along a first axis. Many are first multiplied in pairs."""
    while (count := len(steps.a)) > 0:
        if count % 2 or count <= 3:
            state, steps = stored(taken(steps, 0).applied(state)), taken(steps, slice(1, None))
            continue
        early, late = taken(steps, slice(0, None, 2)), taken(steps, slice(1, None, 2))
        columns = (early.a, early.c), (early.b, early.d)
        left, right = (late.applied(Expectation(early.log_scale, *column)) for column in columns)
        steps = stored(Step(left.log_scale, left.first, right.first, left.second, right.second))
    return state


def advance(
    state: Expectation, rates: Array, length: Array, mean: Array, gap: Sequence[Array]
) -> Expectation:
    """The state after one `step`. `mean` is the integral of (p₁ + p₂)/2 over it."""
    return step(rates, length, gap).applied(state._replace(log_scale=state.log_scale + mean))


def step(rates: Array, length: Array, gap: Sequence[Array]) -> Step:
    """A step of `length` years, less the mean of p₁ and p₂. `gap` holds the Legendre coefficients of
    length·(p₁ − p₂)/4: all `MOMENTS`, three for only the largest corrections, or one for a constant p."""
    # On the step mapped to [−1, 1], the mean matrix less its trace is B = [[d, a], [b, −d]], and r² = 4B².
    a, b = rates[0] * (length / 2), rates[1] * (length / 2)
    d, ab = gap[0] - (a - b) / 2, a * b
    excess = 4 * gap[0] * (gap[0] - (a - b))
    square = excess + (a + b) ** 2
    orders = {1: 1, 3: 4, MOMENTS: 5}[len(gap)]
    root, (cosh, *eta) = stored(_scaled_bessel(stored(square), orders))
    # root − (a + b), in a form that does not cancel. Like the scaling that it undoes, root is a constant.
    shift = jnp.where(root == 0, -(a + b), excess * complex_math.reciprocal(root + a + b))
    shift = lax.stop_gradient(shift) - (a + b - lax.stop_gradient(a + b))

    # The step is even·I + diagonal·[[1, 0], [0, −1]] + across·[[0, a], [b, 0]] + skew·[[0, a], [−b, 0]].
    even, along = cosh, 2 * eta[0]
    diagonal = across = skew = jnp.zeros_like(cosh)
    if len(gap) > 1:
        c1, c2 = gap[1:3]
        c11, bend, skew = c1 * c1, 8 * c2 * eta[2], 4 * c1 * eta[1]
        even += 8 / 3 * ab * c11 * eta[2]
        along += 16 / 3 * ab * c11 * eta[3]
        across = 8 * c11 * eta[2]
        if len(gap) == MOMENTS:
            c3, c4, c22 = gap[3], gap[4], c2 * c2
            bend += 8 * c4 * square * eta[4]
            skew += 4 * (c3 * square - 8 * d * c1 * c2) * eta[3]
            even += 8 / 5 * ab * c22 * (eta[2] + 3 * eta[3])
            along += 16 / 5 * ab * c22 * (eta[3] - 9 * eta[4])
            across += 8 * c22 * (eta[2] - 6 * eta[3])
        diagonal, across = ab * bend, across - d * bend
    diagonal, across = diagonal + d * along, across + along
    return stored(Step(shift, even + diagonal, a * (across + skew), b * (across - skew), even - diagonal))


@jax.custom_jvp
def log_whole_period(
    real: Array, imaginary: Array, leave: Array, enter: Array, p1: Array
) -> tuple[Array, Array]:
    """ln E exp ∫ p over a period in which p is +g in regime 1 and −g in regime 2, so that one step is exact.

    Time is in units of the period. g and the result are each a real and an imaginary part.
    """
    value = _whole_period(lax.complex(real, imaginary), leave, enter, p1)[0]
    return value.real, value.imag


@log_whole_period.defjvp
@with_default_settings
def _log_whole_period_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """Four partial derivatives serve any number of parameters, each of which then costs a few real products."""
    value, by_gap, *others = _whole_period(lax.complex(*primals[:2]), *primals[2:])
    partials = stored([(each.real, each.imag) for each in (by_gap, 1j * by_gap, *others)])
    changes = (sum(map(jnp.multiply, part, tangents)) for part in zip(*partials, strict=True))
    return stored((value.real, value.imag)), tuple(changes)


def _whole_period(gap: Array, leave: Array, enter: Array, p1: Array) -> tuple[Array, ...]:
    """`log_whole_period`, and its derivatives by these four. It is ln(cosh r + c·sinh(r)/r) − speed."""
    speed, tilt = (leave + enter) / 2, leave - enter
    root, (cosh, sinhc, eta) = stored(_scaled_bessel(stored(gap * (gap - tilt) + speed**2), 2))
    c = (2 * p1 - 1) * gap + speed
    scaled = cosh + c * sinhc
    inverse = complex_math.reciprocal(jnp.where(complex_math.squared_modulus(scaled) > 0, scaled, 1.0))
    by_square, by_c = stored(((sinhc + c * eta) * inverse * 0.5, sinhc * inverse))
    by_rates = (by_square * (speed + sign * gap) + (by_c - 1) * 0.5 for sign in (-1, 1))
    by_gap = by_square * (2 * gap - tilt) + by_c * (2 * p1 - 1)
    return root - speed + complex_math.log(scaled), by_gap, *by_rates, 2 * gap * by_c


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _scaled_bessel(square: Array, count: int) -> tuple[Array, list[Array]]:
    """From r², a root that is r, or 0 if r is small; then cosh r and the first `count` of i_n(r)/rⁿ, over
    exp(root). Derivatives hold the root constant."""
    is_small = complex_math.squared_modulus(square) < _SERIES_RADIUS**2
    small, large = jnp.where(is_small, square, 0.0), jnp.where(is_small, 1.0, square)

    top = max(count - 1, 3)
    downward = [horner(_series(order), small) for order in (top, top - 1)]
    for order in reversed(range(top)):
        downward.append(small * downward[-2] + (2 * order + 1) * downward[-1])

    root = complex_math.sqrt(large)
    inverse, decay = complex_math.reciprocal(large), complex_math.exp(-2 * root)
    upward = [(1 + decay) * 0.5, (1 - decay) * 0.5 * root * inverse]
    for order in range(count - 1):
        upward.append((upward[-2] - (2 * order + 1) * upward[-1]) * inverse)

    values = [jnp.where(is_small, *pair) for pair in zip(reversed(downward), upward, strict=False)]
    return jnp.where(is_small, 0.0, root), values


@_scaled_bessel.defjvp
@with_default_settings
def _scaled_bessel_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    root, values = _scaled_bessel(primals[0], count + 1)
    half = tangents[0] * 0.5
    return (root, values[:-1]), (jnp.zeros_like(root), [value * half for value in values[1:]])
