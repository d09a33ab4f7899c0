"""Prices to relative accuracy, however far out of the money, by an integral through the saddle point.

With M(z) = E exp(zX) for X = ln(S_T/F_T), k = ln(K/F) and z = a + iw,

    1/π ∫ Re[M(z) exp(k(1 − z)) / (z(z − 1))] dw,  over w > 0,

is the call for a > 1, the put for a < 0, and either less its upper bound for 0 < a < 1. On Lewis's line,
a = 1/2, a tiny price is what is left when large terms cancel. Where the integrand's value at w = 0 is least,
it is a single hump of the size of the price, and nothing cancels. That a must lie in the strip where the
moment M(a) exists, whose edge is found from the transform itself: inside it, ln M is real, rising and convex.

Each contract has a line of its own, so no transform is shared.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.adaptive_panels import Panel, exponential_panel, march
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.engines.status import Status
from jaxvol.inputs.vanillas import dynamics_if_any
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics
from jaxvol.numerics.kernels import complex_math

_TOLERANCE = 1e-9  # on each panel, as a fraction of the hump's area
_POINTS = 128  # lines tried on each side of each maturity
_NEAREST, _FARTHEST = 1e-2, 1e8  # from the poles at 0 and 1
_LARGEST_LOG_MOMENT = 5000.0  # a saddle further out belongs to a price that underflows


class _Line(NamedTuple):
    """Each contract's `a`, ln M(a), and the curvature of the log integrand, which sets the hump's width."""

    a: Array
    log_moment: Array
    curvature: Array


def has_own_lines(model: Model) -> bool:
    """A transform that is solved numerically, or that diverges, is trusted only on Lewis's line."""
    return not (model.is_costly() or model.can_rebound)


def invert(model: Model, maturity: Array, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
    """As `lewis.invert`, which it uses for a model with regimes, or unless it `has_own_lines`."""
    dynamics = ExtendedDynamics.of(dynamics_if_any(model) or Dynamics())
    if dynamics.core.regimes or not has_own_lines(model):
        return lewis.invert(model, maturity, strike, is_call)
    leaves, structure = jax.tree.flatten(model)

    def integrate(maturity: Array, log_strike: Array, *leaves: Array) -> tuple[Array, ...]:
        return _integrate(jax.tree.unflatten(structure, leaves), maturity, log_strike)

    value, error, a = by_forward_mode(integrate, 2)(maturity, jnp.log(strike), *leaves)
    # Parity turns what the line gives into what was asked for.
    to_call = jnp.where(a > 1, 0.0, jnp.where(a < 0, 1 - strike, 1.0))
    to_put = jnp.where(a < 0, 0.0, jnp.where(a > 1, strike - 1, strike))
    value += jnp.where(is_call, to_call, to_put)
    error += 4 * jnp.finfo(value.dtype).eps * jnp.where(abs(a - 0.5) < 0.5, 1.0, 0.0) * (1 + strike)
    return value, error, jnp.full(value.shape, Status.NOT_CONVERGED.value, jnp.int32)


def _integrate(model: Model, maturity: Array, log_strike: Array) -> tuple[Array, ...]:
    shape, eps = log_strike.shape, float(jnp.finfo(maturity.dtype).eps)
    is_padding = jnp.broadcast_to(maturity == 0, shape).ravel()
    maturity = jnp.where(maturity == 0, 1.0, maturity)
    a, log_moment, curvature = map(jnp.ravel, _best_line(*lax.stop_gradient((model, maturity, log_strike))))
    maturity, k = jnp.broadcast_to(maturity, shape).ravel(), log_strike.ravel()
    log_area = log_moment - jnp.log(abs(a * (a - 1)) * jnp.sqrt(curvature))
    dynamics = ExtendedDynamics.of(dynamics_if_any(model) or Dynamics())
    jumps, business_time = dynamics.core.jumps, dynamics.business_time(maturity)

    def log_integrand(w: Array) -> tuple[Array, Array]:
        exponent = model.log_cf(w - 1j * a, maturity)
        poles = complex_math.log(lax.complex(a * (a - 1) - w * w, w * (2 * a - 1)))
        return exponent.real - poles.real - log_area, exponent.imag - poles.imag

    def panel(centre: Array, half: Array) -> Panel:
        result = exponential_panel(log_integrand, -k[:, None], centre, half)
        if not jumps:
            return result
        # The jumps' modulus dips and recovers, and by more on this line than `revival` allows for on Lewis's.
        size = jnp.exp(a * jumps.mean + (a * a - (centre + half) ** 2) * jumps.vol**2 / 2)
        return result._replace(last_modulus=result.last_modulus + 2 * jumps.rate * business_time * size)

    tolerance = jnp.maximum(_TOLERANCE, 64 * eps * (1 + abs(log_moment)))
    integral, error = march(panel, (k.size, 1), model, maturity, curvature, tolerance, is_padding)
    scale = jnp.exp(log_area + k * (1 - a)) / math.pi
    return tuple(x.reshape(shape) for x in (scale * integral[:, 0], scale * (error + tolerance), a))


def _best_line(model: Model, maturity: Array, log_strike: Array) -> _Line:
    """For each contract, the best of a table of lines on its out-of-the-money side, or else Lewis's."""
    eps = float(jnp.finfo(maturity.dtype).eps)
    side = jnp.array([-1.0, 1.0], maturity.dtype)  # the tables are (point, row, side)
    if log_strike.shape[1] == 1:  # a row of one contract needs only that contract's side
        side = jnp.where(log_strike >= 0, side[1], side[0])
    points = jnp.linspace(0.0, 1.0, _POINTS, dtype=maturity.dtype)[:, None, None]

    def scan(edge: Array, spacing: Array) -> tuple[Array, tuple[_Line, Array, Array]]:
        """Tabulate up to `edge`, and move it in to the first distance at which there is no moment."""
        distance = _NEAREST * (edge / _NEAREST) ** spacing
        a = 0.5 + side * (0.5 + distance)
        exponents = model.log_cf(-1j * jnp.concatenate([a, jnp.full_like(a[:1], 0.5)]), maturity)
        exponent, at_half = exponents[:-1], exponents[-1].real
        noise = 2**19 * eps * (1 + abs(exponent.real))
        gap = jnp.diff(distance, axis=0, prepend=0.0)
        slope = jnp.diff(exponent.real, axis=0, prepend=0.0) / gap
        bend = jnp.diff(slope, axis=0, prepend=0.0)
        exists = (
            (abs(exponent.imag) <= noise) & (bend * gap >= -noise) & (exponent.real < _LARGEST_LOG_MOMENT)
        )
        count = jnp.where(exists, _POINTS, jnp.arange(_POINTS)[:, None, None]).min(0)
        edge = jnp.take_along_axis(distance, jnp.minimum(count, _POINTS - 1)[None], 0)[0]
        curvature = jnp.maximum(bend / gap, 0.0) + distance**-2
        # The last line before the edge may be arbitrarily near it.
        is_inside = jnp.arange(_POINTS)[:, None, None] < count - 1
        return jnp.maximum(edge, 2 * _NEAREST), (_Line(a, exponent.real, curvature), is_inside, at_half)

    # The first scans close in on the edge. The last crowds towards it, where the far strikes' saddles lie.
    spacings = jnp.stack([points, 1 - 0.98 * (1 - points) ** 3 - 0.02 * (1 - points)])
    farthest = jnp.full((len(maturity), side.shape[-1]), _FARTHEST, maturity.dtype)
    _, tables = lax.scan(scan, farthest, spacings[jnp.array([0, 1, 1])])
    pick = functools.partial(_own_side, log_strike >= 0)
    table, is_inside, at_half = jax.tree.map(lambda x: pick(x[-1]), tables)

    def log_height(line: _Line) -> Array:
        return line.log_moment + log_strike * (1 - line.a) - jnp.log(abs(line.a * (line.a - 1)))

    heights = jnp.where(is_inside, log_height(table), jnp.inf)
    best = jax.tree.map(lambda x: jnp.take_along_axis(x, heights.argmin(0)[None], 0)[0], table)
    middle = _Line(jnp.full_like(at_half, 0.5), at_half, 8 - 8 * at_half)
    is_better = heights.min(0) < log_height(middle)
    return jax.tree.map(lambda x, y: jnp.where(is_better, x, y), best, middle)


def _own_side(is_above: Array, table: Array) -> Array:
    """A table (point, row, side) as (point, row, column)."""
    return jnp.where(is_above, table[..., -1:], table[..., :1])
