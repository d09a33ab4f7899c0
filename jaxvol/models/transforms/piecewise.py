"""A square-root factor whose parameters change at given times.

Going back from the maturity, each piece continues the Riccati equation D' = aD² + bD + c from the value D₀
that the later pieces left (Mikhailov and Nögel, 2003). With c·q(τ) the solution that starts from 0,

    D = c·q + D₀·(1 + q(b + acq)) / (1 − a·q·D₀),    ∫D = ∫c·q − ln(1 − a·q·D₀)/a.

So every piece's closed form is evaluated at once, and only that fraction runs in sequence. Where the
transform exists, q and 1/q − aD₀ have positive real parts, so the principal logarithm is the right one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.dynamics import Dynamics, Factor, Piecewise
from jaxvol.models.transforms.square_root import on_lewis_line, riccati
from jaxvol.numerics.kernels import complex_math
from jaxvol.numerics.kernels.elementary import horner
from jaxvol.numerics.kernels.partials import with_reverse_partials
from jaxvol.numerics.kernels.riccati import analytic_riccati

_SERIES_RADIUS = 0.05
_LOG_RATIO = tuple((-1) ** n / (n + 1) for n in reversed(range(12)))
_X_COTH_X = (2 / 93555, -1 / 4725, 2 / 945, -1 / 45, 1 / 3, 1.0)  # in x²


def averaged(dynamics: Dynamics | Piecewise, start: Array | float, span: Array) -> Dynamics:
    """Constant dynamics with the same mean drift, variance and covariance over `span` years from `start`."""
    if not isinstance(dynamics, Piecewise):
        return dynamics
    spans = dynamics.spans(start, start + span) + 1e-15
    kappa, theta, sigma, rho = _by_piece(dynamics.factor, spans.ndim - 1)
    kappa, sigma = kappa + 1e-12, sigma + 1e-12
    speed, level, variance, covariance = (
        (spans * x).sum(0) / spans.sum(0) for x in (kappa, kappa * theta, sigma**2, rho * sigma)
    )
    correlation = jnp.clip(covariance * lax.rsqrt(variance), -1.0, 1.0)
    factor = Factor(dynamics.factor.v0, speed, level / speed, jnp.sqrt(variance), correlation)
    return Dynamics((factor,))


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
    """`segments` at u = w − i/2, by the fast kernel. `span` has an axis for each of `w`'s."""
    return _on_line(on_lewis_line, w, span, *_by_piece(pieces.factor, span.ndim - 1))


def lewis_exponent_for_fits(pieces: Piecewise, w: Array, maturity: Array) -> Array:
    """The log transform at w − i/2, with a Jacobian whose cost hardly grows with the number of parameters."""
    axes = max(w.ndim, maturity.ndim)

    def exponent(parameters: list[Array], w: Array, maturity: Array) -> Array:
        span = pieces.spans(0.0, maturity, axes)
        value, total = carry_back(_on_line(analytic_riccati, w, span, *parameters[1:]))
        return parameters[0] * value + total

    parameters = [jnp.reshape(pieces.factor.v0, (1,) * axes), *_by_piece(pieces.factor, axes)]
    return with_reverse_partials(exponent)(parameters, w, maturity)


def _on_line(
    solve: Callable[..., tuple[Array, Array]], w: Array, span: Array, *parameters: Array
) -> Segments:
    kappa, theta, sigma, rho = parameters
    value, integral = solve(w, span, kappa, sigma, rho)
    b, c = (1j * w + 0.5) * rho * sigma - kappa, -(w * w + 0.25) / 2
    return Segments(sigma**2 / 2, b, c, value * (1 / c), integral, kappa * theta)


def carry_back(parts: Segments, value: Array | complex = 0j) -> tuple[Array, Array]:
    """D at the start of the segments, given its `value` at their end, and the sum over them of κθ∫D."""
    first, later = _at_ends(parts, value)
    carried = parts.q * later
    return first, (parts.level * (parts.integral + carried * log_ratio(-parts.a * carried))).sum(0)


def log_forward_transform(pieces: Piecewise, during: Segments, start: Array, in_shares: bool) -> Array:
    """The log transform of a return that begins at `start`, from the segments `during` it.

    With `in_shares`, each outcome is weighted by the price, over its forward, at the start.
    """
    value, total = carry_back(during)
    u = jnp.asarray(-1j if in_shares else 0j, value.dtype)
    value, earlier = carry_back(segments(pieces, u, pieces.spans(0.0, start, value.ndim)), value)
    return pieces.factor.v0 * value + total + earlier


def moment_explodes(pieces: Piecewise, power: float, start: Array, period: Array) -> Array:
    """For each `start`, whether the gross return over the `period` from there has an infinite mean `power`."""
    value, explodes = jnp.zeros(start.shape, complex), jnp.zeros(start.shape, bool)
    for u, span in ((-1j * power, pieces.spans(start, start + period)), (0j, pieces.spans(0.0, start))):
        parts = segments(pieces, jnp.asarray(u), span)
        value, later = _at_ends(parts, value)
        # q turns negative at its first pole, and may be positive again after half a turn.
        has_turned = ((parts.b**2 - 4 * parts.a * parts.c) * span**2).real <= -4 * np.pi**2
        explodes |= (has_turned | (parts.q.real < 0) | ((parts.a * parts.q * later).real >= 1)).any(0)
    return explodes


def _at_ends(parts: Segments, value: Array | complex) -> tuple[Array, Array]:
    """D at the start of the first segment, and at the end of each."""
    a, b, c, q = parts[:4]

    def back(later: Array, piece: tuple[Array, ...]) -> tuple[Array, Array]:
        from_zero, slope, pole = piece
        return from_zero + later * slope * complex_math.reciprocal(1 - pole * later), later

    last = jnp.broadcast_to(value, jnp.broadcast_shapes(q.shape[1:], jnp.shape(value))).astype(q.dtype)
    return lax.scan(back, last, (c * q, 1 + q * (b + a * c * q), a * q), reverse=True)


def log_ratio(z: Array) -> Array:
    """ln(1 + z)/z."""
    is_near = complex_math.squared_modulus(z) < _SERIES_RADIUS**2
    far = jnp.where(is_near, 1.0, z)
    series = horner(_LOG_RATIO, jnp.where(is_near, z, 0.0))
    return jnp.where(is_near, series, complex_math.log(1 + far) * complex_math.reciprocal(far))


def _by_piece(factor: Factor, grid_axes: int) -> list[Array]:
    return [jnp.reshape(values, (-1, *(1,) * grid_axes)) for values in factor[1:5]]
