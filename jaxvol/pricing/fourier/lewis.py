"""Lewis's integral by adaptive Filon panels: the default, full-accuracy inversion.

With x = ln(F/K), a price over the forward is Black's, less

    √(K/F)/π ∫ Re[exp(iwx) (φ − φ_Black)(w − i/2)] / (w² + 1/4) dw.

Black's variance is chosen so that the two transforms agree at w = 0. Panels march out from 0, each
as wide as its Legendre coefficients allow, until the transform has decayed: there is no fixed cut-off.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels import filon
from jaxvol.kernels.elementary import fusion_barrier, log, sincos
from jaxvol.models.base import Model
from jaxvol.pricing.black import black_price
from jaxvol.pricing.fourier.adaptive_panels import Panel, march, oscillatory_integral
from jaxvol.pricing.fourier.forward_mode import by_forward_mode
from jaxvol.pricing.status import Status

TOLERANCE = 2e-9  # on each panel's estimate, which is upwards of twenty times its true error


def invert(
    model: Model, maturity: Array, strike: Array, is_call: Array, tolerance: float = TOLERANCE
) -> tuple[Array, Array, Array]:
    """Undiscounted prices on a forward of 1, their errors, and the status to give where an error is too large.

    `maturity` has shape (rows, 1), and `strike` and `is_call` (rows, columns). Rows of maturity 0
    are padding, whose results are not used.
    """
    leaves, structure = jax.tree.flatten(model)

    def integrate(maturity: Array, log_moneyness: Array, *leaves: Array) -> tuple[Array, ...]:
        return _integrate(jax.tree.unflatten(structure, leaves), maturity[:, 0], log_moneyness, tolerance)

    integral, variance, error = by_forward_mode(integrate, 2)(maturity, -log(strike), *leaves)
    scale = jnp.sqrt(strike) / math.pi
    value = fusion_barrier(black_price(1.0, strike, variance, 1.0, is_call) - scale * integral)
    failure = Status.NOT_A_TRANSFORM if model.can_rebound else Status.NOT_CONVERGED
    return value, scale * error, jnp.full(value.shape, failure.value, jnp.int32)


def _integrate(model: Model, maturity: Array, log_moneyness: Array, tolerance: float) -> tuple[Array, ...]:
    eps = float(jnp.finfo(maturity.dtype).eps)
    is_padding = maturity == 0
    maturity = jnp.where(is_padding, 1.0, maturity)
    raw_variance = -8 * model.log_lewis(jnp.zeros_like(maturity), maturity)[0]
    variance = jnp.maximum(raw_variance, eps**2)

    frozen, frozen_maturity = lax.stop_gradient((model, maturity))
    solver_error = frozen.transform_error(frozen_maturity)

    def panel(centre: Array, half: Array) -> Panel:
        coefficients, slope, last_modulus = _fit_panel(model, maturity, variance, centre, half)
        piece = oscillatory_integral(coefficients, slope, centre, half, log_moneyness)
        return Panel(piece, half * abs(coefficients[-2:]).sum((0, 1)), last_modulus)

    allowed = jnp.maximum(max(tolerance, 8 * eps), solver_error / 100)
    integral, error = march(panel, log_moneyness.shape, model, maturity, variance, allowed, is_padding)
    error = jnp.where(raw_variance > -64 * eps, error + math.pi * (solver_error + 16 * eps), jnp.inf)
    return tuple(jnp.broadcast_arrays(integral, variance[:, None], error[:, None]))


def _fit_panel(
    model: Model, maturity: Array, variance: Array, centre: Array, half: Array
) -> tuple[Array, ...]:
    """Legendre coefficients (order, real or imaginary, row) of the integrand less its linear phase,
    that phase's slope, and the log modulus at the last node."""
    offset = half * jnp.asarray(filon.NODES, half.dtype)[:, None]
    w = centre + offset
    real, imaginary = model.log_lewis(w, maturity)
    source = w * w + 0.25
    log_black = -variance * source / 2
    # Near ρ = ±1 the transform turns far faster than it decays. Once Black's transform, which does
    # not turn, has gone, that turning joins the strike's oscillation and is integrated exactly.
    turn = (imaginary[-1] - imaginary[0]) / jnp.where(half > 0, offset[-1] - offset[0], 1.0)
    slope = lax.stop_gradient(jnp.where(log_black[0] < -40, turn, 0.0))
    modulus, (sin, cos) = jnp.exp(real), sincos(imaginary - slope * offset)
    parts = jnp.concatenate([(modulus * cos - jnp.exp(log_black)) / source, modulus * sin / source], 1)
    coefficients = jnp.matmul(jnp.asarray(filon.TO_LEGENDRE, half.dtype), parts, precision="highest")
    last_modulus = jnp.maximum(real[-1], log_black[-1])
    return coefficients.reshape(filon.ORDER, 2, -1), slope, last_modulus
