"""Adaptive panels out from frequency 0, each as wide as its error allows, until the transform has decayed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.fourier.truncation import find_bottom
from jaxvol.models.base import Transform
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import sincos
from jaxvol.runtime.devices import few_steps

_MAX_PANELS = 400
# With few steps: the most panels that are tried at once, for one row and for all, and the growth of their widths.
_AHEAD, _AHEAD_IN_ALL, _AHEAD_GROWTH = 16, 256, 1.6


class Panel(NamedTuple):
    """A panel's integral (..., row, column), and for each row its error and the log modulus at its end."""

    integral: Array
    error: Array
    last_modulus: Array


class _March(NamedTuple):
    integral: Array
    error: Array
    tail: Array
    start: Array
    width: Array
    is_done: Array
    panels: Array


def oscillatory_integral(coefficients: Array, slope: Array, centre: Array, half: Array, x: Array) -> Array:
    """Re ∫ exp(iwx)·integrand dw over a panel, for every x of every row. `coefficients` are the Legendre
    coefficients of the integrand less a linear phase of this `slope`."""
    slope, centre, half = slope[:, None], centre[:, None], half[:, None]
    real, imaginary = filon.oscillatory_integral(coefficients, half * (x + slope))
    sin, cos = sincos(centre * x)
    return half * (real * cos - imaginary * sin)


def exponential_panel(
    log_integrand: Callable[[Array], tuple[Array, Array]], x: Array, centre: Array, half: Array
) -> Panel:
    """The panel of Re ∫ exp(iwx + log_integrand(w)) dw, given that logarithm's real and imaginary parts."""
    offset = half * jnp.asarray(filon.NODES, half.dtype)[:, None]
    real, imaginary = log_integrand(centre + offset)
    slope = lax.stop_gradient(
        (imaginary[-1] - imaginary[0]) / jnp.where(half > 0, offset[-1] - offset[0], 1.0)
    )
    modulus, (sin, cos) = jnp.exp(real), sincos(imaginary - slope * offset)
    parts = jnp.concatenate([modulus * cos, modulus * sin], 1)
    coefficients = jnp.matmul(jnp.asarray(filon.TO_LEGENDRE, half.dtype), parts, precision="highest")
    coefficients = coefficients.reshape(filon.ORDER, 2, -1)
    # `march` takes the rest of the integral to be exp(last_modulus)/w, as for an integrand that falls as 1/w².
    last_modulus = real[-1] + 2 * jnp.log(centre + half)
    piece = oscillatory_integral(coefficients, slope, centre, half, x)
    return Panel(piece, half * abs(coefficients[-2:]).sum((0, 1)), last_modulus)


def march(
    panel: Callable[[Array, Array], Panel],
    shape: tuple[int, ...],
    model: Transform,
    maturity: Array,
    variance: Array,
    tolerance: Array | float,
    is_padding: Array,
) -> tuple[Array, Array]:
    """The sum, of this `shape`, of `panel(centre, half_width)` over each row's panels, and each row's error."""
    # The rule is chosen from values alone, so derivatives are those of one fixed rule.
    model, maturity, scale = lax.stop_gradient((model, maturity, lax.rsqrt(variance)))
    eps = float(jnp.finfo(scale.dtype).eps)
    end = jnp.full_like(scale, jnp.inf)
    if model.can_rebound:
        end = find_bottom(lambda w: model.log_lewis(w, maturity)[0], scale)

    def advance(state: _March) -> _March:
        half = jnp.minimum(state.width, end - state.start) / 2
        piece, *measures = panel(state.start + half, half)
        estimate, last_modulus = lax.stop_gradient(measures)
        is_accepted = (estimate <= tolerance) & ~state.is_done

        start = jnp.where(is_accepted, state.start + 2 * half, state.start)
        rise, widest = model.revival(start, maturity)
        tail = jnp.exp(jnp.minimum(last_modulus + rise, 0.0)) / start
        growth = jnp.clip((tolerance / (estimate + eps**2)) ** (1 / filon.ORDER), 0.3, 2.5)
        width = 2 * half * growth * jnp.where(is_accepted, 1.5, 0.65)  # the next panel lies further out
        has_arrived = (tail < tolerance / 100) | (start >= end * (1 - 8 * eps))
        is_done = state.is_done | (is_accepted & has_arrived) | ~(width > 0)
        return _March(
            integral=state.integral + jnp.where(is_accepted[:, None], piece, 0.0),
            error=state.error + jnp.where(is_accepted, estimate, 0.0),
            tail=jnp.where(is_accepted, tail, state.tail),
            start=start,
            width=jnp.where(is_done, scale, jnp.minimum(width, widest)),
            is_done=is_done,
            panels=state.panels + 1,
        )

    zero, step = jnp.zeros_like(scale), advance
    width = jnp.minimum(scale, model.revival(zero, maturity)[1])
    if few_steps.value:
        width /= 4  # a first panel that fails would waste all those tried with it
        step = functools.partial(_advance_ahead, advance, lambda w: model.revival(w, maturity)[1])
    first = _March(jnp.zeros(shape, scale.dtype), zero, zero + jnp.inf, zero, width, is_padding, jnp.int32(0))
    last = lax.while_loop(lambda state: ~state.is_done.all() & (state.panels < _MAX_PANELS), step, first)
    return last.integral, last.error + last.tail


def _advance_ahead(
    advance: Callable[[_March], _March], widest: Callable[[Array], ArrayLike], state: _March
) -> _March:
    """Try many panels of growing width at once, and keep each row's up to the first that fails or is the last."""
    index = jnp.arange(min(_AHEAD, max(2, _AHEAD_IN_ALL // len(state.start))))[:, None]
    widths = jnp.minimum(state.width * _AHEAD_GROWTH ** index.astype(state.width.dtype), widest(state.start))
    starts = state.start + jnp.cumsum(widths, 0) - widths
    blank = state._replace(integral=jnp.zeros_like(state.integral), error=jnp.zeros_like(state.error))
    each = jax.vmap(lambda start, width: advance(blank._replace(start=start, width=width)))(starts, widths)
    last = jnp.argmax((each.start <= starts) | each.is_done | (index == len(index) - 1), 0)
    is_kept = (index <= last).reshape(len(index), *(1,) * (state.integral.ndim - 2), -1, 1)
    tail, start, width, is_done = (jnp.take_along_axis(field, last[None], 0)[0] for field in each[2:-1])
    integral = state.integral + jnp.where(is_kept, each.integral, 0.0).sum(0)
    error = state.error + jnp.where(index <= last, each.error, 0.0).sum(0)
    return _March(integral, error, tail, start, width, is_done, state.panels + 1)
