"""Where to cut off a transform that falls and then diverges.

A Gaussian level or additive noise lets the variance go negative, and the affine formula is then not a
characteristic function. To leading order it is that of a normal total variance V, of mean m and variance s²:

    ln |φ(w)| ≈ ln E exp(−w²V/2) = −m w²/2 + s² w⁴/8,

which falls to −m²/2s² at w² = 2m/s² and then grows without bound. As with an asymptotic series, the best
that can be done is to stop at the smallest term: integrate up to the minimum w* of |φ|, and count
|φ(w*)|/w*, the size of Lewis's integral beyond it had φ stayed there, as error. `find_bottom` locates w*
by scanning ln w twice, the second time around the first scan's lowest point.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.numerics.kernels import filon

# In log modulus. A mixture of regimes is a true transform that can dip and recover, where the regimes'
# phases are opposed. So a rebound is a large rise from two low points in a row, or any rise above 1.
_RISE = 2.0
_CEILING = 0.01
_SCAN_POINTS = filon.ORDER + 2  # as many as a fit has on each panel, so that the two share compiled code


def before_rebound(log_modulus: Array, axis: int) -> Array:
    """Along rising frequencies, which points lie at or before the bottom of the modulus."""
    axis %= log_modulus.ndim
    position = lax.broadcasted_iota(jnp.int32, log_modulus.shape, axis)
    previous = jnp.where(position > 0, jnp.roll(log_modulus, 1, axis), 0.0)
    limit = jnp.minimum(lax.cummin(jnp.maximum(log_modulus, previous), axis) + _RISE, _CEILING)
    has_risen = lax.cummax((~(log_modulus <= limit)).astype(jnp.int32), axis) > 0
    falling = jnp.where(has_risen, jnp.inf, log_modulus)
    return (position <= jnp.argmin(falling, axis, keepdims=True)) & ~has_risen


def total_rise(log_modulus: Array, axis: int) -> Array:
    """By how much the modulus rises in all, along rising frequencies.

    A hump that is too low to count as a rebound still puts waves in the density, and large ones make it negative.
    """
    return jnp.maximum(jnp.diff(jnp.exp(log_modulus), axis=axis), 0.0).sum(axis)


def find_bottom(log_modulus: Callable[[Array], Array], scale: Array) -> Array:
    """The frequency up to which to integrate, or infinity if the modulus just decays.

    `log_modulus` takes frequencies with one more leading axis than `scale`, which is 1/√variance.
    """
    points = jnp.linspace(0.0, 1.0, _SCAN_POINTS, dtype=scale.dtype).reshape(-1, *(1,) * scale.ndim)

    def scan(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        low, high = bracket
        values = log_modulus(jnp.exp(low + (high - low) * points))
        kept = before_rebound(values, 0)
        last, step = jnp.maximum(kept.sum(0) - 1, 0).astype(scale.dtype), (high - low) / (_SCAN_POINTS - 1)
        bottom = low + last * step
        return (bottom - step, bottom + step), (jnp.exp(bottom), kept[-1])

    start = jnp.log(scale)
    _, (bottoms, decays) = lax.scan(scan, (start - math.log(2), start + math.log(5e3)), length=2)
    return jnp.where(decays[0], jnp.inf, bottoms[1])
