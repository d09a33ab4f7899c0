"""Fang and Oosterlee's cosine series on a range set by the cumulants, as Huang and He use it.

The range starts at c1 ± 10·√(c2 + √c4). Fat tails outlast that, so each sum is made on the range and on
twice the range, which doubles until the two agree. Terms are added until the transform has decayed.
Puts are summed, since their payoff is bounded, and calls follow by parity.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier.cross_check import with_verdict
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.engines.fourier.truncation import find_bottom
from jaxvol.models.base import Model
from jaxvol.numerics.kernels.elementary import log, sincos

_DEVIATIONS = 10.0
_TOLERANCE = 1e-9
_CHUNK = 64  # terms per pass of the loop
_MAX_TERMS = 2**16
_MAX_DOUBLINGS = 6


class _Series(NamedTuple):
    """The best finished `put` and its `error`, and the sums under way on the narrow and the wide range."""

    put: Array
    error: Array
    sums: Array
    terms: Array
    doublings: Array
    is_done: Array


def invert(model: Model, maturity: Array, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
    """As `lewis.invert`."""
    leaves, structure = jax.tree.flatten(model)

    def puts(maturity: Array, log_strike: Array, *leaves: Array) -> tuple[Array, Array]:
        return _puts(jax.tree.unflatten(structure, leaves), maturity, log_strike)

    put, error = by_forward_mode(puts, 2)(maturity, log(strike), *leaves)
    return with_verdict(model, maturity, strike, is_call, put + jnp.where(is_call, 1 - strike, 0.0), error)


def cumulants(model: Model, maturity: Array) -> tuple[Array, Array, Array]:
    """c1, c2 and c4 of ln(S_T/F_T), by differences of `log_cf` where it has just begun to fall.

    They only place the range, and unlike derivatives at 0 they exist however fat the tails are.
    """
    ladder = 2.0 ** jnp.arange(-8, 24, dtype=maturity.dtype).reshape(-1, *(1,) * maturity.ndim)
    values = model.log_cf(ladder + 0j, maturity)
    is_flat = lax.cummin((abs(values[:-2].real) < 0.005).astype(jnp.int32), 0)
    rung = is_flat.sum(0, keepdims=True)
    near, far = (jnp.take_along_axis(values, rung + step, 0)[0] for step in (0, 1))
    u = ladder.ravel()[rung[0]]
    return (
        (8 * near.imag - far.imag) / (6 * u),
        (far.real - 16 * near.real) / (6 * u**2),
        2 * (far.real - 4 * near.real) / u**4,
    )


def _puts(model: Model, maturity: Array, log_strike: Array) -> tuple[Array, Array]:
    eps = float(jnp.finfo(maturity.dtype).eps)
    tolerance, is_padding = max(_TOLERANCE, 8 * eps), maturity == 0
    maturity = jnp.where(is_padding, 1.0, maturity)
    # The series is chosen from values alone, so derivatives are those of one fixed series.
    frozen, frozen_maturity = lax.stop_gradient((model, maturity))
    centre, c2, c4 = cumulants(frozen, frozen_maturity)
    variance = jnp.maximum(c2, eps**1.5)
    first_half = _DEVIATIONS * jnp.sqrt(variance + jnp.sqrt(abs(c4)))
    end = jnp.full_like(centre, jnp.inf)
    if model.can_rebound:
        end = find_bottom(lambda u: frozen.log_cf(u + 0j, frozen_maturity).real, lax.rsqrt(variance))
    # A last column at the centre sees what the range leaves out, even if every strike is outside it.
    log_strike = jnp.concatenate([log_strike, centre], 1)
    size = lax.stop_gradient(jnp.maximum(jnp.exp(log_strike), 1.0))

    def add_terms(state: _Series) -> _Series:
        half = first_half * 2**state.doublings
        index = state.terms + jnp.arange(_CHUNK, dtype=half.dtype)[:, None, None]
        u = index * math.pi / (4 * half)
        is_kept, u = u <= end, jnp.minimum(u, end)
        exponent = model.log_cf(u + 0j, maturity)
        weight = jnp.where(is_kept, jnp.exp(exponent.real) * jnp.where(index == 0, 0.5, 1.0), 0.0)
        sums = state.sums + jnp.stack(
            [  # the narrow range's frequencies are every other one of the wide range's
                _partial_sum(u[::2], weight[::2], exponent.imag[::2], centre, half, log_strike),
                _partial_sum(u, weight, exponent.imag, centre, 2 * half, log_strike),
            ]
        )

        rise = frozen.revival(u[-1], frozen_maturity)[0]
        last = lax.stop_gradient(
            jnp.where(is_kept[-1], exponent.real[-_CHUNK // 8 :].max(0), exponent.real[-1])
        )
        tail = jnp.exp(jnp.minimum(last + rise, 0.0)) / u[-1]
        terms = state.terms + _CHUNK
        is_summed = ~(tail > tolerance / 10) | ~is_kept[-1] | (terms >= _MAX_TERMS)
        gap = lax.stop_gradient(abs(sums[1] - sums[0]))
        # Under the slowest tails a doubling removes only some 30% of the error.
        error = gap + size * (4 * gap[:, -1:] + tail + 64 * eps)
        worst, worst_so_far = ((e / size).max(1, keepdims=True) for e in (error, state.error))
        is_better = is_summed & ~state.is_done & ((worst < worst_so_far) | (state.doublings == 0))
        is_settled = ~(worst > tolerance + 2 * (tail + 64 * eps)) | (state.doublings >= _MAX_DOUBLINGS)
        return _Series(
            put=jnp.where(is_better, sums[1], state.put),
            error=jnp.where(is_better, error, state.error),
            sums=jnp.where(is_summed, 0.0, sums),
            terms=jnp.where(is_summed, 0.0, terms),
            doublings=state.doublings + (is_summed & ~state.is_done),
            is_done=state.is_done | (is_summed & (is_settled | ~is_better)),
        )

    zero, none = jnp.zeros_like(log_strike), jnp.zeros_like(centre)
    first = _Series(zero, zero + jnp.inf, jnp.stack([zero, zero]), none, none, is_padding)
    last = lax.while_loop(lambda state: ~state.is_done.all(), add_terms, first)
    return last.put[:, :-1], lax.stop_gradient(jnp.where(c2 > -64 * eps, last.error, jnp.inf))[:, :-1]


def _partial_sum(
    u: Array, modulus: Array, phase: Array, centre: Array, half: Array, log_strike: Array
) -> Array:
    """Some terms of the series on centre ± half: the density's cosine coefficients times the put's."""
    low = centre - half
    density = modulus * sincos(phase - u * low)[1] / half
    length = jnp.clip(log_strike - low, 0.0, 2 * half)
    sin, cos = sincos(u * length)
    flat = jnp.where(u > 0, sin / jnp.where(u > 0, u, 1.0), length)
    growing = (jnp.exp(low + length) * (cos + u * sin) - jnp.exp(low)) / (1 + u * u)
    return (density * (jnp.exp(log_strike) * flat - growing)).sum(0)
