"""The square-root factor on the line Im u = −1/2, in real arithmetic that XLA vectorises."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvol.numerics.kernels.elementary import arctan2, fusion_barrier, half_tangent, horner, log1p
from jaxvol.runtime.process import with_default_settings

_MEAN_DECAY = tuple((-1) ** n / math.factorial(n + 1) for n in reversed(range(9)))


class _Pair(NamedTuple):
    """A complex number as two real arrays."""

    re: Any
    im: Any

    def plus(self, other: "_Pair") -> "_Pair":
        return _Pair(self.re + other.re, self.im + other.im)

    def minus(self, other: "_Pair") -> "_Pair":
        return _Pair(self.re - other.re, self.im - other.im)

    def times(self, other: "_Pair") -> "_Pair":
        return _Pair(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def scaled(self, factor: Any) -> "_Pair":
        return _Pair(self.re * factor, self.im * factor)

    def over(self, other: "_Pair", norm: Any) -> "_Pair":
        """The quotient, given |other|². Ending on a division keeps XLA from repeating the work."""
        return _Pair(
            (self.re * other.re + self.im * other.im) / norm, (self.im * other.re - self.re * other.im) / norm
        )

    def joined(self) -> Array:
        """As a complex array, whose parts XLA does not compute again for each use."""
        return lax.complex(fusion_barrier(self.re), fusion_barrier(self.im))


class _Solution(NamedTuple):
    """With A = w² + 1/4, b the drift and d = √(b² + σ²A): `limit` is (b − d)/σ², `decay` exp(−dT),
    `half` (1 − decay)/2d, and `denominator` 1 + (b − d)·half."""

    value: _Pair
    integral: _Pair
    drift: _Pair
    root: _Pair
    root_norm: Array
    limit: _Pair
    decay: _Pair
    half: _Pair
    denominator: _Pair
    denominator_norm: Array


def lewis_riccati(w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array) -> tuple[Array, ...]:
    """`transforms.square_root.riccati` at u = w − i/2, as (Re D, Im D, Re ∫D, Im ∫D)."""
    return _riccati(*_arguments(w, maturity, kappa, sigma, rho))


def _arguments(w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array) -> tuple[Array, ...]:
    # At this floor on sigma, prices move by about 1e-12 and gradients keep five digits.
    floor = float(jnp.finfo(w.dtype).eps) ** (2 / 3)
    numbers = (maturity, kappa, jnp.where(sigma < floor, sigma + floor, sigma), rho)
    return w, *(jnp.asarray(number, w.dtype) for number in numbers)


def lewis_factor(w: Array, maturity: Array, *factor: Array) -> tuple[Array, Array]:
    """Real and imaginary log transform of the Heston factor (v0, kappa, theta, sigma, rho) at w − i/2."""
    v0, kappa, theta, sigma, rho = factor
    value_re, value_im, integral_re, integral_im = lewis_riccati(w, maturity, kappa, sigma, rho)
    return v0 * value_re + kappa * theta * integral_re, v0 * value_im + kappa * theta * integral_im


def _solve(w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array) -> _Solution:
    variance, source = sigma * sigma, w * w + 0.25
    drift = _Pair(kappa - rho * sigma / 2, -rho * sigma * w)

    # On this line the root's square has a positive real part, so the root needs no case analysis.
    square_re = drift.re * drift.re + variance * ((1 - rho) * (1 + rho) * w * w + 0.25)
    half_square_im = drift.re * drift.im
    root_norm = jnp.sqrt(square_re * square_re + 4 * half_square_im * half_square_im)
    root_re = jnp.sqrt((root_norm + square_re) / 2)
    root = _Pair(root_re, half_square_im / root_re)
    total = drift.plus(root)
    limit = _Pair(total.re, -total.im).scaled(-source / (total.re * total.re + total.im * total.im))

    # rise = 1 − exp(−root·T), by half angles so that it does not cancel
    x, tangent = root.re * maturity, half_tangent(root.im * maturity)
    modulus, short = jnp.exp(-x), jnp.where(x < 0.05, x, 0.0)
    rise_im = 2 * modulus * tangent / (1 + tangent * tangent)
    rise_re = jnp.where(x < 0.05, short * horner(_MEAN_DECAY, short), 1 - modulus) + rise_im * tangent
    half = _Pair(rise_re, rise_im).over(root, 2 * root_norm)

    z = limit.times(half).scaled(variance)
    growth = z.re * (2 + z.re) + z.im * z.im  # |1 + z|² − 1
    denominator = _Pair(1 + z.re, z.im)
    value = half.times(_Pair(denominator.re, -z.im)).scaled(-source / (1 + growth))
    logarithm = _Pair(log1p(growth), 2 * arctan2(z.im, denominator.re))
    integral = limit.scaled(maturity).minus(logarithm.scaled(1 / variance))
    decay = _Pair(modulus - rise_im * tangent, -rise_im)
    return _Solution(value, integral, drift, root, root_norm, limit, decay, half, denominator, 1 + growth)


@jax.custom_jvp
def _riccati(*arguments: Array) -> tuple[Array, ...]:
    solution = _solve(*arguments)
    return *solution.value, *solution.integral


def _partials(
    w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array
) -> tuple[tuple[_Pair, _Pair], ...]:
    """D and ∫D, then their derivatives by the drift b, by σ² and by time.

    They are analytic in b and σ², so these few complex partials serve any number of parameters.
    """
    s, variance, source = _solve(w, maturity, kappa, sigma, rho), sigma * sigma, w * w + 0.25
    value, integral = _Pair(*map(fusion_barrier, s.value)), _Pair(*map(fusion_barrier, s.integral))

    def by_root(pair: _Pair) -> _Pair:
        return pair.over(s.root, s.root_norm)

    gap, inverse = s.limit.scaled(variance), _Pair(1.0, 0.0).over(s.denominator, s.denominator_norm)
    slope = by_root(s.decay.scaled(maturity / 2).minus(s.half))  # of `half`, by the root
    front, half_squared = inverse.times(inverse).scaled(-source), s.half.times(s.half)

    def shortfall(weight: _Pair) -> _Pair:
        return inverse.times(s.half.minus(weight.times(slope))).minus(_Pair(maturity / 2, 0.0))

    by_drift = (
        by_root(front.times(gap.times(half_squared).plus(s.drift.times(slope)))),
        by_root(s.limit.times(shortfall(s.drift)).scaled(2.0)),
    )
    by_variance = (
        by_root(front.times(half_squared.plus(slope)).scaled(source / 2)),
        by_root(shortfall(gap).scaled(source)).minus(integral).scaled(1 / variance),
    )
    return (value, integral), by_drift, by_variance, (front.times(s.decay).scaled(0.5), value)


@with_default_settings
def _riccati_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    w, _, _, sigma, rho = primals
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    d_w, d_maturity, d_kappa, d_sigma, d_rho = (
        t if moved else jnp.zeros(t.shape, t.dtype) for t, moved in zip(tangents, moves, strict=True)
    )
    partials, variance, source = _partials(*primals), sigma * sigma, w * w + 0.25
    d_skew = sigma * d_rho + rho * d_sigma
    d_drift = _Pair(d_kappa - d_skew / 2, -d_skew * w)
    changes: list[Array] = []
    for result, drift_part, variance_part, time_part in zip(*partials, strict=True):
        change = drift_part.times(d_drift).plus(variance_part.scaled(2 * sigma * d_sigma))
        if moves[1]:
            change = change.plus(time_part.scaled(d_maturity))
        if moves[0]:  # σ²D depends on σ² and A only through their product
            by_w = result.plus(variance_part.scaled(variance)).scaled(2 * w / source)
            change = change.plus(by_w.plus(drift_part.times(_Pair(0.0, -rho * sigma))).scaled(d_w))
        changes += change
    return (*partials[0][0], *partials[0][1]), tuple(changes)


_riccati.defjvp(_riccati_jvp, symbolic_zeros=True)


@jax.custom_jvp
def analytic_riccati(
    w: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array
) -> tuple[Array, Array]:
    """`lewis_riccati` as complex D and ∫D, for `with_reverse_partials`: the last three may be complex copies of
    real numbers, and have complex derivatives."""
    solution = _solve(*_arguments(w, maturity, kappa.real, sigma.real, rho.real))
    return solution.value.joined(), solution.integral.joined()


@with_default_settings
def _analytic_riccati_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    arguments = w, _, _, sigma, rho = _arguments(*(x.real for x in primals))
    d_kappa, d_sigma, d_rho = (0.0 if isinstance(t, SymbolicZero) else t for t in tangents[2:])
    values, *slopes = (tuple(pair.joined() for pair in both) for both in _partials(*arguments))
    moves = [d_kappa - (sigma * d_rho + rho * d_sigma) * (0.5 + 1j * w), 2 * sigma * d_sigma, tangents[1]]
    if not isinstance(d_w := tangents[0], SymbolicZero):
        by_source = 2 * w / (w * w + 0.25) * d_w  # σ²D depends on σ² and A only through their product
        moves = [moves[0] - 1j * rho * sigma * d_w, moves[1] + sigma * sigma * by_source, moves[2], by_source]
    used = [
        (both, move)
        for both, move in zip([*slopes, values], moves, strict=False)
        if not isinstance(move, SymbolicZero)
    ]
    return values, tuple(sum(both[which] * move for both, move in used) for which in range(2))


analytic_riccati.defjvp(_analytic_riccati_jvp, symbolic_zeros=True)
