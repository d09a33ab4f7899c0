"""Lewis's integral by adaptive Filon panels: the default, full-accuracy inversion.

With x = ln(F/K), a price over the forward is Black's, less

    √(K/F)/π ∫ Re[exp(iwx) (φ − φ_Black)(w − i/2)] / (w² + 1/4) dw.

Black's variance is chosen so that the two transforms agree at w = 0. Panels march out from 0, each
as wide as its Legendre coefficients allow, until the transform has decayed: there is no fixed cut-off.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier.adaptive_panels import Panel, march, oscillatory_integral
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.engines.status import Status
from jaxvol.models.base import Transform
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import fusion_barrier, log, sincos

TOLERANCE = 2e-9  # on each panel's estimate, which is upwards of twenty times its true error


def invert(
    model: Transform, maturity: Array, strike: Array, is_call: Array, tolerance: float = TOLERANCE
) -> tuple[Array, Array, Array]:
    """Undiscounted prices on a forward of 1, their errors, and the status to give where an error is too large.

    `maturity` has shape (rows, 1), and `strike` and `is_call` (rows, columns). Rows of maturity 0
    are padding, whose results are not used.
    """
    leaves, structure = jax.tree.flatten(model)

    def integrate_leaves(maturity: Array, log_moneyness: Array, *leaves: Array) -> tuple[Array, ...]:
        model, panel = jax.tree.unflatten(structure, leaves), functools.partial(_panel, log_moneyness)
        return integrate(model, maturity[:, 0], panel, log_moneyness.shape, tolerance)

    return results(
        model, strike, is_call, *by_forward_mode(integrate_leaves, 2)(maturity, -log(strike), *leaves)
    )


def results(
    model: Transform, strike: Array, is_call: Array, *integrated: Array
) -> tuple[Array, Array, Array]:
    """What `invert` returns, from what `integrate` does."""
    integral, variance, error = integrated
    scale = jnp.sqrt(strike) / math.pi
    value = fusion_barrier(black_price(1.0, strike, variance, 1.0, is_call) - scale * integral)
    failure = Status.NOT_A_TRANSFORM if model.can_rebound else Status.NOT_CONVERGED
    return value, scale * error, jnp.full(value.shape, failure.value, jnp.int32)


def integrate(
    model: Transform,
    maturity: Array,
    panel: Callable[..., Panel],
    shape: tuple[int, ...],
    tolerance: float,
    variance: Array | None = None,
) -> tuple[Array, ...]:
    """The sum of `panel(model, maturity, variance, centre, half)`, Black's variance and the error, in this `shape`.

    Any `variance` near the model's own serves as Black's, and saves one evaluation of the transform.
    """
    eps = float(jnp.finfo(maturity.dtype).eps)
    is_padding = maturity == 0
    maturity = jnp.where(is_padding, 1.0, maturity)
    raw_variance = (
        -8 * model.log_lewis(jnp.zeros_like(maturity), maturity)[0] if variance is None else variance
    )
    variance = jnp.maximum(raw_variance, eps**2)

    frozen, frozen_maturity = lax.stop_gradient((model, maturity))
    solver_error = frozen.transform_error(frozen_maturity)

    allowed = jnp.maximum(max(tolerance, 8 * eps), solver_error / 100)
    panel = functools.partial(panel, model, maturity, variance)
    integral, error = march(panel, shape, model, maturity, variance, allowed, is_padding)
    error = jnp.where(raw_variance > -64 * eps, error + math.pi * (solver_error + 16 * eps), jnp.inf)
    return tuple(jnp.broadcast_arrays(integral, variance[:, None], error[:, None]))


class Terms(NamedTuple):
    """At a panel's nodes (node, row): φ less a linear phase of this `slope`, Black's transform, and w² + 1/4."""

    real: Array
    imaginary: Array
    black: Array
    source: Array
    slope: Array
    last_modulus: Array

    @classmethod
    def of(
        cls, real: Array, imaginary: Array, variance: Array, centre: Array, offset: Array, half: Array
    ) -> "Terms":
        """From ln φ at the nodes `centre + offset`."""
        source = (centre + offset) ** 2 + 0.25
        log_black = -variance * source / 2
        # Near ρ = ±1 the transform turns far faster than it decays. Once Black's transform, which does
        # not turn, has gone, that turning joins the strike's oscillation and is integrated exactly.
        turn = (imaginary[-1] - imaginary[0]) / jnp.where(half > 0, offset[-1] - offset[0], 1.0)
        slope = lax.stop_gradient(jnp.where(log_black[0] < -40, turn, 0.0))
        modulus, (sin, cos) = jnp.exp(real), sincos(imaginary - slope * offset)
        last_modulus = jnp.maximum(real[-1], log_black[-1])
        return cls(modulus * cos, modulus * sin, jnp.exp(log_black), source, slope, last_modulus)

    def integrand(self) -> tuple[Array, Array]:
        return (self.real - self.black) / self.source, self.imaginary / self.source


def _panel(x: Array, model: Transform, maturity: Array, variance: Array, centre: Array, half: Array) -> Panel:
    offset = half * jnp.asarray(filon.NODES, half.dtype)[:, None]
    terms = Terms.of(*model.log_lewis(centre + offset, maturity), variance, centre, offset, half)
    parts = jnp.concatenate(terms.integrand(), 1)
    coefficients = jnp.matmul(jnp.asarray(filon.TO_LEGENDRE, half.dtype), parts, precision="highest")
    coefficients = coefficients.reshape(filon.ORDER, 2, -1)
    piece = oscillatory_integral(coefficients, terms.slope, centre, half, x)
    return Panel(piece, half * abs(coefficients[-2:]).sum((0, 1)), terms.last_modulus)
