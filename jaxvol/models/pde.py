"""The exact transform of a variance factor that has no closed form.

For each frequency u, f(v, T) = E exp(iu ln(S_T/F_T)) starts from 1 and solves

    f_T = σ²v^2p f_vv / 2 + (κ(θ − v) + iuρσ v^(p + 1/2)) f_v − (u² + iu) v f / 2,

or two such equations coupled by the switching rates. Central differences on a few grids are
extrapolated to a step of 0. There are no time steps: exp(TA) is a rational function of the
tridiagonal matrix A, and each of its poles costs one sweep.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels.elementary import sincos
from jaxvol.kernels.pairs import Pair
from jaxvol.kernels.rational_exp import rational_exp
from jaxvol.kernels.tridiagonal import Rows, coupled_resolvent, resolvent
from jaxvol.models import variance_grid
from jaxvol.models.dynamics import Factor, Regimes
from jaxvol.models.square_root import log_factor, riccati

_CPU_LANES = 2048  # poles times frequencies in one sweep, so that its state stays in the cache


class Scheme(NamedTuple):
    """Nodes of each grid, points that interpolate at v0, −ln of the weight of the paths that leave
    the grids, and the degree and sector of the rational exponential."""

    sizes: tuple[int, ...]
    points: int
    reach: float
    degree: int
    half_angle: float


def log_transform(
    factor: Factor, regimes: Regimes | None, u: Array, maturity: Array, scheme: Scheme
) -> Array:
    """ln f(v0, T) for complex `u` and real `maturity` that broadcast."""
    u, maturity = jnp.broadcast_arrays(u, maturity)
    lanes = _CPU_LANES if jax.default_backend() == "cpu" else 256 * _CPU_LANES
    blocks = max(1, -(-u.size * scheme.degree // lanes))
    solve = functools.partial(_solve, factor, regimes, scheme)
    if blocks == 1:
        return solve(u.ravel(), maturity.ravel()).reshape(u.shape)
    padded = [jnp.pad(x.ravel(), (0, -u.size % blocks)).reshape(blocks, -1) for x in (u, maturity)]
    # The checkpoint keeps reverse mode from storing every row of every block.
    solved = lax.map(jax.checkpoint(lambda block: solve(*block), prevent_cse=False), padded)
    return solved.ravel()[: u.size].reshape(u.shape)


def price_error(difference: Callable[[Array, Array], Array], variance: Array, maturity: Array) -> Array:
    """The most that an error `difference(u, maturity)` in the transform moves Lewis's integral.

    `variance` is roughly the total variance, which says at what frequencies to look.
    """
    count = 24
    step = jnp.arcsinh(600 * lax.rsqrt(variance + 1e-12)) / count
    x = step * jnp.arange(0.5, count, dtype=step.dtype).reshape(-1, *(1,) * step.ndim)
    # With w = sinh(x)/2, dw/(w² + 1/4) = 2 dx/cosh(x).
    integral = step * (abs(difference(jnp.sinh(x) / 2 - 0.5j, maturity)) * 2 / jnp.cosh(x)).sum(0)
    return 2 * integral / math.pi  # doubled, for the error of the scheme that it is compared with


def _solve(factor: Factor, regimes: Regimes | None, scheme: Scheme, u: Array, maturity: Array) -> Array:
    # The scheme is chosen from values alone, so derivatives are those of one fixed scheme.
    leaves, frozen_regimes, *point = lax.stop_gradient((factor[:5], regimes, u, maturity))
    frozen = Factor(*leaves, power=factor.power)
    slope, wave, phase = _affine_guide(frozen, frozen_regimes, *point)
    extent = variance_grid.fit_extent(frozen, *point, slope, scheme.reach)
    grid = variance_grid.nodes(extent, scheme.sizes)
    probe = variance_grid.probe(extent, scheme.sizes, factor.v0, scheme.points)
    sin, cos = sincos(wave.along(grid[0])[0])
    start = Pair(cos, -sin)

    def rows(sigma: Array, share: Array | float) -> Rows:
        return _discretise(factor._replace(sigma=sigma), u, maturity, wave, grid, start, share * probe)

    poles, weights = (
        Pair(jnp.asarray(z.real[:, None], maturity.dtype), jnp.asarray(z.imag[:, None], maturity.dtype))
        for z in rational_exp(scheme.degree, scheme.half_angle)
    )
    angle = wave.along(factor.v0)[0] + wave.turn
    if regimes is None:
        change = _total(resolvent(rows(factor.sigma, 1.0), poles) * weights) + _total((start - 1) * probe)
    else:
        rates = regimes.switch_rates[0] * maturity, regimes.switch_rates[1] * maturity
        first, second = rows(factor.sigma[0], regimes.p1), rows(factor.sigma[1], 1 - regimes.p1)
        # Only the difference from a Heston factor is solved for, so equal sigmas give Heston's prices.
        sigma = _time_average(factor.sigma, frozen_regimes, point[1])
        terms = coupled_resolvent(first, second, rates, poles) - resolvent(rows(sigma, 1.0), poles)
        heston = log_factor(u, maturity, factor.v0, factor.kappa, factor.theta, sigma, factor.rho)
        change = _total(terms * weights) + jnp.expm1(heston - 1j * angle)
    return 1j * angle + _log_near(change, phase - angle)


def _total(terms: Pair) -> Array:
    return lax.complex(terms.re.sum(0), terms.im.sum(0))


def _log_near(change: Array, phase: Array) -> Array:
    """ln(1 + change) on the branch whose imaginary part is nearest `phase`, and finite at change = −1."""
    value = jnp.log1p(jnp.where(abs(1 + change) < 1e-15, -1 + 4 * jnp.finfo(change.dtype).eps, change))
    return value + 2j * math.pi * jnp.round(lax.stop_gradient(phase - value.imag) / (2 * math.pi))


def _time_average(values: Array, regimes: Regimes, maturity: Array) -> Array:
    """The regimes' values, weighted by the time that the chain expects to spend in each."""
    leave, enter = regimes.switch_rates
    total = leave + enter + 1e-8
    elapsed = total * maturity + 1e-8
    share = jnp.clip(enter / total + (regimes.p1 - enter / total) * -jnp.expm1(-elapsed) / elapsed, 0.0, 1.0)
    return share * values[0] + (1 - share) * values[1]


class _Wave(NamedTuple):
    """The oscillation exp(i·angle(v) + i·turn·t/T) that is divided out of f. Near ρ = ±1 it is most of f."""

    number: Array
    level: Array
    turn: Array
    power: float

    def along(self, v: Array) -> tuple[Array, Array, Array | float]:
        """The angle and its two derivatives."""
        if self.power == 0.5:
            return self.number * v, self.number, 0.0
        root = jnp.sqrt((v / self.level + 1) / 2)
        slope = self.number / root
        return 2 * self.number * v / (root + math.sqrt(0.5)), slope, -slope / (2 * (v + self.level))


def _affine_guide(
    factor: Factor, regimes: Regimes | None, u: Array, maturity: Array
) -> tuple[Array, _Wave, Array]:
    """From a Heston factor like this one: |∂ ln f/∂v|, the oscillation of f, and its phase at v0."""
    v0, kappa, theta, sigma, rho = factor[:5]
    if regimes is not None:
        sigma = _time_average(sigma**4, regimes, maturity) ** 0.25  # the wilder regime sets the wavelength
    level = variance_grid.typical_variance(factor, maturity)
    sigma = sigma * level ** (factor.power - 0.5)
    value, integral = riccati(u, maturity, kappa, sigma, rho)
    rate = sigma**2 * value**2 / 2 - (kappa - 1j * rho * sigma * u) * value - u * (u + 1j) / 2
    turn = maturity * (v0 * rate + kappa * theta * value).imag
    # The wave number grows from 0 with time, so a part of its final value serves best.
    wave = _Wave(0.7 * value.imag, level, turn, factor.power)
    return abs(value), wave, (v0 * value + kappa * theta * integral).imag


def _discretise(
    factor: Factor, u: Array, maturity: Array, wave: _Wave, grid: tuple[Array, ...], start: Pair, probe: Array
) -> Rows:
    """T times the operator on f over the wave, and its product with the initial values."""
    v, gap_below, gap_above = grid
    _, kappa, theta, sigma, rho = factor[:5]
    shock = sigma * (v if factor.power == 1 else jnp.sqrt(v))
    leverage = rho * shock * jnp.sqrt(v)
    diffusion = shock**2 / 2
    drift = Pair(kappa * (theta - v) - u.imag * leverage, u.real * leverage)
    decay = -u * (u + 1j) / 2
    _, slope, bend = wave.along(v)
    growth = Pair(
        decay.real * v - slope * (drift.im + diffusion * slope),
        decay.imag * v + slope * drift.re + diffusion * bend,
    )
    span = gap_below + gap_above
    drift = Pair(drift.re, drift.im + 2 * diffusion * slope) * (maturity / span)
    # Scaling the diffusion by 4·gap_below·gap_above/span² = 1 − O(h²) removes it at both ends, so
    # neither needs a boundary condition, and the error stays a series in h² when Feller's fails.
    diffusion *= 8 * maturity / span**3
    down = (drift * -1.0 + diffusion * gap_above) * (gap_below > 0)
    up = (drift + diffusion * gap_below) * (gap_above > 0)
    growth = Pair(growth.re * maturity, growth.im * maturity - wave.turn)
    source = down * (_shifted(start, 1) - start) + up * (_shifted(start, -1) - start) + growth * start
    return Rows(down, _shifted(up, 1), growth - down - up, source, probe)


def _shifted(values: Pair, rows: int) -> Pair:
    return jax.tree.map(lambda part: jnp.roll(part, rows, 0), values)
