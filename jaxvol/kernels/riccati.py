"""The square-root factor on the line Im u = −1/2, in real arithmetic that XLA vectorises."""

import math

import jax.numpy as jnp
from jax import Array

from jaxvol.kernels.elementary import arctan2, half_tangent, horner, log1p, stored

_MEAN_DECAY = tuple((-1) ** n / math.factorial(n + 1) for n in reversed(range(9)))


def lewis_riccati(w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array) -> tuple[Array, ...]:
    """`models.square_root.riccati` at u = w − i/2, as (Re D, Im D, Re ∫D, Im ∫D)."""
    # At this floor on sigma, prices move by about 1e-12 and gradients keep five digits.
    floor = float(jnp.finfo(w.dtype).eps) ** (2 / 3)
    sigma = jnp.where(sigma < floor, sigma + floor, sigma)
    variance = sigma * sigma
    source = w * w + 0.25
    drift_re, drift_im = kappa - rho * sigma / 2, -rho * sigma * w

    # On this line the root's square has a positive real part, so the root needs no case analysis.
    square_re = drift_re * drift_re + variance * ((1 - rho) * (1 + rho) * w * w + 0.25)
    half_square_im = drift_re * drift_im
    modulus = jnp.sqrt(square_re * square_re + 4 * half_square_im * half_square_im)
    root_re = jnp.sqrt((modulus + square_re) / 2)
    root_im = half_square_im / root_re

    sum_re, sum_im = drift_re + root_re, drift_im + root_im
    scale = -source / (sum_re * sum_re + sum_im * sum_im)
    limit_re, limit_im = scale * sum_re, -scale * sum_im

    # rise = 1 − exp(−root·T), by half angles so that it does not cancel
    x = root_re * maturity
    decay = jnp.exp(-x)
    tangent = half_tangent(root_im * maturity)
    rise_im = 2 * decay * tangent / (1 + tangent * tangent)
    short = jnp.where(x < 0.05, x, 0.0)
    rise_re = jnp.where(x < 0.05, short * horner(_MEAN_DECAY, short), 1 - decay) + rise_im * tangent
    half_re = (rise_re * root_re + rise_im * root_im) / (2 * modulus)
    half_im = (rise_im * root_re - rise_re * root_im) / (2 * modulus)

    z_re = variance * (limit_re * half_re - limit_im * half_im)
    z_im = variance * (limit_re * half_im + limit_im * half_re)
    growth = z_re * (2 + z_re) + z_im * z_im  # |1 + z|² − 1
    scale = -source / (1 + growth)
    return (
        scale * (half_re * (1 + z_re) + half_im * z_im),
        scale * (half_im * (1 + z_re) - half_re * z_im),
        limit_re * maturity - log1p(growth) * (1 / variance),
        limit_im * maturity - arctan2(z_im, 1 + z_re) * (2 / variance),
    )


def lewis_factor(w: Array, maturity: Array, *factor: Array) -> tuple[Array, Array]:
    """Real and imaginary log transform of the Heston factor (v0, kappa, theta, sigma, rho) at w − i/2."""
    v0, kappa, theta, sigma, rho = factor
    value_re, value_im, integral_re, integral_im = lewis_riccati(w, maturity, kappa, sigma, rho)
    return v0 * value_re + kappa * theta * integral_re, v0 * value_im + kappa * theta * integral_im
