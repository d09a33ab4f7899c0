"""A square-root factor whose parameters change at given times.

Going back from the maturity, each piece continues the Riccati equation D' = aD² + bD + c from the value D₀
that the later pieces left (Mikhailov and Nögel, 2003). With c·q(τ) the solution that starts from 0,

    D = c·q + D₀·(1 + q(b + acq)) / (1 − a·q·D₀),    ∫D = ∫c·q − ln(1 − a·q·D₀)/a.

So every piece's closed form is evaluated at once, and only that fraction runs in sequence. Where the
transform exists, q and 1/q − aD₀ have positive real parts, so the principal logarithm is the right one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.kernels import complex_math
from jaxvol.kernels.elementary import fusion_barrier, horner
from jaxvol.kernels.riccati import lewis_riccati
from jaxvol.transforms.dynamics import Factor
from jaxvol.transforms.square_root import riccati

_SERIES_RADIUS = 0.05
_LOG_RATIO = tuple((-1) ** n / (n + 1) for n in reversed(range(12)))
_X_COTH_X = (2 / 93555, -1 / 4725, 2 / 945, -1 / 45, 1 / 3, 1.0)  # in x²


class Piecewise(NamedTuple):
    """A square-root `factor` whose kappa, theta, sigma and rho have one value more than there are `breaks`."""

    breaks: tuple[float, ...]
    factor: Factor

    def spans(self, start: Array | float, end: Array) -> Array:
        """The years that each piece has between two times, on a new first axis."""
        end = jnp.asarray(end)
        times = np.reshape([0.0, *self.breaks, np.inf], (-1, *(1,) * max(jnp.ndim(start), end.ndim)))
        edges = jnp.asarray(times, end.dtype)
        return jnp.diff(jnp.minimum(edges, end) - jnp.minimum(edges, start), axis=0)


class Segments(NamedTuple):
    """Stretches of time in order, on the first axis: a, b, c, q and ∫c·q of each, and its κθ."""

    a: Array
    b: Array
    c: Array
    q: Array
    integral: Array
    level: Array


def segments(pieces: Piecewise, u: Array, span: Array) -> Segments:
    """The pieces at complex frequencies `u`, with the lengths `span` (piece, *grid)."""
    kappa, theta, sigma, rho = _by_piece(pieces.factor, max(u.ndim, span.ndim - 1))
    span = jnp.expand_dims(span, range(1, 1 + kappa.ndim - span.ndim))
    a, b, c = sigma**2 / 2, 1j * u * rho * sigma - kappa, -u * (u + 1j) / 2
    # Not the solution over c, which is 0 at u = 0 and at u = −i.
    square = (b * b - 4 * a * c) * span**2 / 4
    is_small = complex_math.squared_modulus(square) < _SERIES_RADIUS**4
    x = jnp.sqrt(jnp.where(is_small, 1.0, square))
    decay = jnp.exp(-2 * x)
    x_coth_x = jnp.where(
        is_small, horner(_X_COTH_X, jnp.where(is_small, square, 0.0)), x * (1 + decay) / (1 - decay)
    )
    return Segments(
        a, b, c, span / (x_coth_x - b * span / 2), riccati(u, span, kappa, sigma, rho)[1], kappa * theta
    )


def lewis_segments(pieces: Piecewise, w: Array, span: Array) -> Segments:
    """`segments` at u = w − i/2, by the fast kernel."""
    kappa, theta, sigma, rho = _by_piece(pieces.factor, max(w.ndim, span.ndim - 1))
    span = jnp.expand_dims(span, range(1, 1 + kappa.ndim - span.ndim))
    re, im, *integral = map(fusion_barrier, lewis_riccati(w, span, kappa, sigma, rho))
    b, c = (1j * w + 0.5) * rho * sigma - kappa, -(w * w + 0.25) / 2
    return Segments(sigma**2 / 2, b, c, lax.complex(re / c, im / c), lax.complex(*integral), kappa * theta)


def carry_back(parts: Segments, value: Array | complex = 0j) -> tuple[Array, Array]:
    """D at the start of the segments, given its `value` at their end, and the sum over them of κθ∫D."""
    a, b, c, q, integral, level = parts
    shape = jnp.broadcast_shapes(q.shape[1:], jnp.shape(value))

    def back(later: Array, piece: tuple[Array, ...]) -> tuple[Array, Array]:
        from_zero, slope, pole = piece
        return from_zero + later * slope * complex_math.reciprocal(1 - pole * later), later

    last = jnp.broadcast_to(value, shape).astype(q.dtype)
    first, later = lax.scan(back, last, (c * q, 1 + q * (b + a * c * q), a * q), reverse=True)
    return first, (level * (integral + q * later * log_ratio(-a * q * later))).sum(0)


def log_ratio(z: Array) -> Array:
    """ln(1 + z)/z."""
    is_near = complex_math.squared_modulus(z) < _SERIES_RADIUS**2
    far = jnp.where(is_near, 1.0, z)
    series = horner(_LOG_RATIO, jnp.where(is_near, z, 0.0))
    return jnp.where(is_near, series, complex_math.log(1 + far) * complex_math.reciprocal(far))


def _by_piece(factor: Factor, grid_axes: int) -> list[Array]:
    return [jnp.reshape(values, (-1, *(1,) * grid_axes)) for values in factor[1:5]]
