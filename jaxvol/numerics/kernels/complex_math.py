"""Complex functions from real parts. XLA's own versions guard against overflow, and so do not vectorise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.numerics.kernels import elementary


def squared_modulus(z: Array) -> Array:
    return z.real * z.real + z.imag * z.imag


@jax.custom_jvp
def reciprocal(z: Array) -> Array:
    modulus = squared_modulus(z)
    return lax.complex(z.real / modulus, -z.imag / modulus)


reciprocal.defjvps(lambda tangent, value, _: -tangent * (value * value))


def sqrt(z: Array) -> Array:
    """The principal root, away from 0."""
    large = jnp.sqrt((jnp.sqrt(squared_modulus(z)) + jnp.where(z.real < 0, -z.real, z.real)) / 2)
    small, sign = z.imag / (2 * large), jnp.where(z.imag < 0, -1.0, 1.0)
    return lax.complex(jnp.where(z.real < 0, sign * small, large), jnp.where(z.real < 0, sign * large, small))


def exp(z: Array) -> Array:
    modulus, (sin, cos) = jnp.exp(z.real), elementary.sincos(z.imag)
    return lax.complex(modulus * cos, modulus * sin)


@jax.custom_jvp
def log(z: Array) -> Array:
    """The principal logarithm, which stays finite where z has underflowed."""
    z = _above_underflow(z)
    return lax.complex(elementary.log(squared_modulus(z)) / 2, elementary.arctan2(z.imag, z.real))


log.defjvps(lambda tangent, _, z: tangent * reciprocal(_above_underflow(z)))


def _above_underflow(z: Array) -> Array:
    floor = float(jnp.finfo(z.dtype).tiny) ** 0.25
    return jnp.where(squared_modulus(z) < floor**2, floor, z)
