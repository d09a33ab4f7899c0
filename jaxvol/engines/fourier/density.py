"""The density of X = ln(S_T/F_T), from the transform on Lewis's line:

p(k) = exp(−k/2)/π ∫ Re[exp(−iwk) φ(w − i/2)] dw.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier.adaptive_panels import exponential_panel, march
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.models.base import Model

# As fractions of the height of a normal density of the same variance.
_TOLERANCE = 1e-9
_SOLVER_TOLERANCE = 1e-6  # for a transform that is solved numerically, and no smoother than its error
_ERROR_LIMIT = 1e-2


def invert(model: Model, maturity: Array, log_strike: Array) -> Array:
    """Densities (rows, columns) for maturities (rows, 1), or NaN. Rows of maturity 0 are padding."""
    leaves, structure = jax.tree.flatten(model)

    def integrate(maturity: Array, log_strike: Array, *leaves: Array) -> tuple[Array, ...]:
        return _integrate(jax.tree.unflatten(structure, leaves), maturity[:, 0], log_strike)

    value, error, height = by_forward_mode(integrate, 2)(maturity, log_strike, *leaves)
    is_trusted = (error <= _ERROR_LIMIT) & (value >= -error - _ERROR_LIMIT / 100)
    return jnp.maximum(value, 0.0) * height * jnp.exp(-log_strike / 2) * jnp.where(is_trusted, 1.0, jnp.nan)


def _integrate(model: Model, maturity: Array, log_strike: Array) -> tuple[Array, ...]:
    eps = float(jnp.finfo(maturity.dtype).eps)
    is_padding = maturity == 0
    maturity = jnp.where(is_padding, 1.0, maturity)
    variance = lax.stop_gradient(-8 * model.log_lewis(jnp.zeros_like(maturity), maturity)[0])
    has_density, variance = variance > 64 * eps, jnp.maximum(variance, 64 * eps)
    height = lax.rsqrt(2 * math.pi * variance)

    def log_integrand(w: Array) -> tuple[Array, Array]:
        real, imaginary = model.log_lewis(w, maturity)
        return real - jnp.log(math.pi * height), imaginary

    tolerance = max(_SOLVER_TOLERANCE if model.is_costly() else _TOLERANCE, 64 * eps)
    panel = functools.partial(exponential_panel, log_integrand, -log_strike)
    value, error = march(panel, log_strike.shape, model, maturity, variance, tolerance, is_padding)
    error = jnp.where(has_density, error, jnp.inf)
    return tuple(jnp.broadcast_arrays(value, error[:, None], height[:, None]))
