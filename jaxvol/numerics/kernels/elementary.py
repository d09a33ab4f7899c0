"""Logarithm, sine and arctangent as polynomials.

XLA's CPU backend vectorises float64 `exp` and `sqrt` but calls libm one element at a time for
these, which also stops it vectorising the loop around them. Coefficients are Chebyshev fits,
highest power first, good to the last bit or two. Other dtypes use JAX's own functions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.shapes import Tree

# fmt: off
_TWO_ATANH = (0.14809710360655276, 0.1531252814836419, 0.18183631680229329, 0.22222197056726048,
              0.2857142876064168, 0.3999999999930234, 0.6666666666666765, 2.0)
_ATAN = (0.021135373157693246, -0.04348052215716462, 0.056883492268090106, -0.06640233930429408,
         0.07689953496306857, -0.09090773074808414, 0.11111106180455946, -0.14285714180976467,
         0.1999999999885511, -0.3333333333332844, 1.0)
# fmt: on
# The [11/10] convergent of Lambert's continued fraction for tan x
_TAN_ABOVE = (-1.0, 2145.0, -675675.0, 64324260.0, -1964187225.0, 13749310575.0)
_TAN_BELOW = (-66.0, 45045.0, -7567560.0, 413513100.0, -6547290750.0, 13749310575.0)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """A polynomial, highest power first, of a NumPy or JAX array."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total *= x  # in place for NumPy
        total += coefficient
    return total


@jax.custom_jvp
def fusion_barrier(x: Array) -> Array:
    """An identity, for finite x, that stops XLA from recomputing x.

    XLA's CPU backend repeats any chain of cheap operations inside each loop that uses its result,
    and drops optimisation barriers before it does so. It never repeats a division.
    """
    return x / (1 + 0 * x)


fusion_barrier.defjvps(lambda tangent, *_: tangent)


def stored(arrays: Tree) -> Tree:
    """The same arrays, real or complex, which a CPU computes once and keeps, as it does their cotangents.

    This holds only in a `Program`, which tells XLA to keep its barriers. A GPU is better off without them.
    """
    return lax.optimization_barrier(arrays) if is_cpu() else arrays


def _split(x: Array) -> tuple[Array, Array]:
    """x = mantissa · 2^exponent, with the mantissa in [√½, √2)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return mantissa, exponent.astype(jnp.int32).astype(x.dtype)


def _log_from_parts(mantissa_less_one: Array, exponent: Array) -> Array:
    ratio = mantissa_less_one / (2 + mantissa_less_one)
    return ratio * horner(_TWO_ATANH, ratio * ratio) + exponent * math.log(2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x for finite x > 0, and NaN otherwise."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    mantissa, exponent = _split(x)
    return jnp.where((x > 0) & (x < jnp.inf), _log_from_parts(mantissa - 1, exponent), jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)  # a bit cast has zero gradient


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x) for finite x > −1, with full relative accuracy near 0."""
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    mantissa, exponent = _split(1 + x)
    return _log_from_parts(jnp.where(exponent == 0, x, mantissa - 1), exponent)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def half_tangent(x: Array) -> Array:
    """tan(x/2), from which the sine, cosine and versine of x follow without cancellation."""
    if x.dtype != jnp.float64:
        return jnp.tan(x / 2)
    turns = lax.round(x * (0.5 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    reduced = x / 2 - turns * math.pi
    square = reduced * reduced
    return reduced * horner(_TAN_ABOVE, square) / horner(_TAN_BELOW, square)


half_tangent.defjvps(lambda tangent, value, _: tangent * (1 + value * value) / 2)


@jax.custom_jvp
def sincos(x: Array) -> tuple[Array, Array]:
    """Sine and cosine, with an absolute error of a few roundings of x. Both come from one tan(x/2)."""
    if x.dtype != jnp.float64:
        return jnp.sin(x), jnp.cos(x)
    half = half_tangent(x)
    scale = 2 / (1 + half * half)
    return half * scale, scale - 1


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    sin, cos = sincos(primals[0])
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """The angle of x + iy, away from the origin."""
    if x.dtype != jnp.float64:
        return jnp.arctan2(y, x)
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    rotate = low > (math.sqrt(2) - 1) * high
    ratio = jnp.where(rotate, low - high, low) / jnp.where(rotate, low + high, high)
    angle = ratio * horner(_ATAN, ratio * ratio) + jnp.where(rotate, math.pi / 4, 0.0)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


arctan2.defjvps(
    lambda tangent, _, y, x: tangent * x / (x * x + y * y),
    lambda tangent, _, y, x: -tangent * y / (x * x + y * y),
)
