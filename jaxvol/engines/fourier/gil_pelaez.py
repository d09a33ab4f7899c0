"""Heston's form of the price, P1 − K·P2 on a forward of 1, with Gil-Pelaez's integral for each probability:

    P = 1/2 + 1/π ∫ Im[exp(iux) φ(u)] / u du,  x = ln(F/K),

where φ is the transform for P2, and the transform at u − i for P1. Black's transform is subtracted from
each, which removes the pole at 0, and Filon panels march out from there until both have decayed.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier.adaptive_panels import Panel, march
from jaxvol.engines.fourier.cross_check import with_verdict
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.models.base import Model
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import log, sincos

_TOLERANCE = 1e-9
_SOLVER_TOLERANCE = 3e-8  # for a transform that is solved numerically, and no smoother than its error


def invert(model: Model, maturity: Array, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
    """As `lewis.invert`."""
    leaves, structure = jax.tree.flatten(model)

    def integrate(maturity: Array, log_moneyness: Array, *leaves: Array) -> tuple[Array, ...]:
        return _integrate(jax.tree.unflatten(structure, leaves), maturity[:, 0], log_moneyness)

    excess, error, variance = by_forward_mode(integrate, 2)(maturity, -log(strike), *leaves)
    value = black_price(1.0, strike, variance[0], 1.0, is_call) + excess[0] - strike * excess[1]
    return with_verdict(model, maturity, strike, is_call, value, error[0] + strike * error[1])


def _integrate(model: Model, maturity: Array, log_moneyness: Array) -> tuple[Array, ...]:
    """P1 and P2 less Black's, their errors and Black's variance, each (2, row, column)."""
    eps = float(jnp.finfo(maturity.dtype).eps)
    tolerance = max(_SOLVER_TOLERANCE if model.is_costly() else _TOLERANCE, 16 * eps)
    is_padding = maturity == 0
    maturity = jnp.where(is_padding, 1.0, maturity)
    frozen, frozen_maturity = lax.stop_gradient((model, maturity))
    raw_variance = -8 * frozen.log_cf(jnp.zeros_like(maturity) - 0.5j, frozen_maturity).real
    variance = jnp.maximum(raw_variance, eps**1.5)
    shift, x = jnp.array([[1.0], [0.0]], maturity.dtype), jnp.concatenate([log_moneyness, log_moneyness])
    shape = (2, *log_moneyness.shape)

    def panel(centre: Array, half: Array) -> Panel:
        coefficients, slope, last_modulus = _fit_panel(model, maturity, variance, shift, centre, half)
        halves, centres = (jnp.tile(part, 2)[:, None] for part in (half, centre))
        omega = halves * (x + slope.reshape(-1, 1))
        real, imaginary = filon.oscillatory_integral(coefficients.reshape(filon.ORDER, 2, -1), omega)
        sin, cos = sincos(centres * x)
        piece = (halves * (real * sin + imaginary * cos) / math.pi).reshape(shape)
        return Panel(piece, half * abs(coefficients[-2:]).sum((0, 1)).max(0), last_modulus)

    # Each integral leaves out about |φ|, but as they stop together, all but |φ|/u cancels in the price.
    integral, error = march(panel, shape, model, maturity, variance, tolerance, is_padding)
    error = jnp.where(raw_variance > -64 * eps, error / math.pi + 16 * eps, jnp.inf)
    return tuple(jnp.broadcast_arrays(integral, error[:, None], variance[:, None]))


def _fit_panel(
    model: Model, maturity: Array, variance: Array, shift: Array, centre: Array, half: Array
) -> tuple[Array, ...]:
    """Legendre coefficients (order, real or imaginary, P1 or P2, row) of (φ − φ_Black)/u less its linear
    phase, that phase's slope, and the larger log modulus at the last node."""
    offset = half * jnp.asarray(filon.NODES, half.dtype)[:, None, None]
    u = jnp.maximum(centre + offset, jnp.finfo(half.dtype).tiny)
    z = u - 1j * shift
    exponent, log_black = model.log_cf(z, maturity), -variance * z * (z + 1j) / 2
    turn = (exponent[-1] - exponent[0]).imag / jnp.where(half > 0, offset[-1] - offset[0], 1.0)
    slope = lax.stop_gradient(jnp.where(log_black[0].real < -40, turn, 0.0))
    values = (jnp.exp(exponent - 1j * slope * offset) - jnp.exp(log_black)) * (1 / u)
    parts = jnp.stack([values.real, values.imag], 1)
    coefficients = jnp.tensordot(jnp.asarray(filon.TO_LEGENDRE, half.dtype), parts, 1, precision="highest")
    return coefficients, slope, lax.stop_gradient(jnp.maximum(exponent[-1].real, log_black[-1].real).max(0))
