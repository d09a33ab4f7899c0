"""He and Lin's check on the regime models: simulate the Markov chain, and nothing else.

Given the chain's path the model is affine, so each path has a price in closed form. Their mean
tests the regime expectation without using it, and has far less noise than a full simulation.
A path enters through the time it spends in regime 1 within each of many short cells.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.fourier.forward_transform import (
    before_return,
    require_affine,
    second_moment_explodes,
)
from jaxvol.engines.fourier.truncation import before_rebound
from jaxvol.engines.montecarlo.regime_paths import RegimePaths, advance_paths, start_paths
from jaxvol.engines.status import error_limit
from jaxvol.errors import InputError
from jaxvol.inputs.swap_terms import checked_observations, checked_terms
from jaxvol.inputs.vanillas import as_contracts, refuse_invalid, single_model
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Factor, Regimes
from jaxvol.models.transforms import affine
from jaxvol.models.transforms.square_root import riccati
from jaxvol.models.transforms.time_integral import Factors
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import complex_math
from jaxvol.pricing.swaps import Refusal, refusal
from jaxvol.runtime.process import with_default_settings

_CELLS = 256
_FREQUENCIES = 128
_BATCH = 500
_MAX_OBSERVATIONS = 256  # the tables grow with its square
_GAUSS = np.polynomial.legendre.leggauss(3)


class Estimate(NamedTuple):
    value: Array
    standard_error: Array


@with_default_settings
def option_price(
    model: Model,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: float,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    is_call: ArrayLike = True,
    paths: int = 20_000,
    seed: int = 0,
) -> Estimate:
    """European prices at one maturity. They are NaN where the formula is not a characteristic function."""
    dynamics, *_ = _checked(model, maturity, rate, dividend_yield, 1, paths)
    contracts = refuse_invalid(as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call))
    forward, discount = contracts.forward_and_discount()
    strikes, calls = jnp.broadcast_arrays(contracts.strike / forward, contracts.is_call)
    puts = _puts(dynamics, contracts.maturity, strikes.ravel(), 1, paths, seed)
    value, error = (forward * discount * part.reshape(strikes.shape) for part in puts)
    return Estimate(value + jnp.where(calls, forward * discount * (1 - strikes), 0.0), error)


@with_default_settings
def variance_strike(
    model: Model,
    *,
    maturity: float,
    observations: int,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    paths: int = 20_000,
    seed: int = 0,
) -> Estimate:
    """The strike of `jaxvol.variance_swap` on simple returns."""
    dynamics, period, carry = _checked(model, maturity, rate, dividend_yield, observations, paths)
    if second_moment_explodes(dynamics, period, maturity - period):
        raise refusal("variance", model, maturity, Refusal.EXPLODES)
    excess, error = _excess_squares(dynamics, period, int(observations), paths, seed)
    growth, scale = math.exp(carry * period), 1e4 / maturity
    return Estimate(
        scale * (observations * (growth - 1) ** 2 + growth**2 * excess), scale * growth**2 * error
    )


@with_default_settings
def volatility_strike(
    model: Model,
    *,
    maturity: float,
    observations: int,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    paths: int = 20_000,
    seed: int = 0,
) -> Estimate:
    """The strike of `jaxvol.volatility_swap`."""
    dynamics, period, carry = _checked(model, maturity, rate, dividend_yield, observations, paths)
    strike = np.exp([-carry * period])
    puts, error = _puts(dynamics, period, strike, int(observations), paths, seed)
    if not jnp.isfinite(puts[0]):
        raise refusal("volatility", model, maturity, Refusal.NOT_A_TRANSFORM)
    scale = 100 * math.sqrt(math.pi / (2 * observations * maturity)) / strike[0]
    return Estimate(scale * (2 * puts[0] + observations * (1 - strike[0])), 2 * scale * error[0])


def _checked(
    model: Model, maturity: float, rate: float, dividend_yield: float, observations: int, paths: int
) -> tuple[Dynamics, Array, float]:
    """The dynamics, the length of one return, and the rate less the dividend yield."""
    dynamics = require_affine(single_model(model)).dynamics()
    if dynamics.regimes is None:
        name = getattr(model, "name", type(model).__name__)
        raise InputError(f"The {name} model has no regimes to simulate. Use regime-he-chen or mrsndh.")
    core: Any = ExtendedDynamics.of(dynamics).core
    dynamics = core._replace(
        factors=core.factors or (Factor(0.0, 1.0, 0.0, 0.0, 0.0),)
    )  # one that stays at 0
    years, carry = checked_terms(maturity, rate, dividend_yield)
    if years.ndim:
        raise InputError("The semi-Monte Carlo check takes one maturity, rate and dividend yield at a time.")
    if checked_observations(observations) > _MAX_OBSERVATIONS:
        raise InputError(f"The semi-Monte Carlo check takes up to {_MAX_OBSERVATIONS} observations.")
    if not isinstance(paths, int | np.integer) or paths < 2:
        raise InputError(f"paths must be a whole number of at least 2, not {paths!r:.80}.")
    return dynamics, years / observations, float(carry)


@functools.partial(jax.jit, static_argnames="observations")
def _excess_squares(dynamics: Dynamics, period: Array, observations: int, paths: int, seed: int) -> Estimate:
    """The sum over the returns of E (S/F)² − 1."""
    base, gap = (table[..., 0].real for table in _tables(dynamics, period, observations, jnp.asarray([-2j])))

    def per_path(shares: Array) -> Array:
        return jnp.expm1(base + shares @ gap).sum(1)

    return _average(per_path, dynamics, period * observations, len(gap), paths, seed)


@functools.partial(jax.jit, static_argnames="observations")
def _puts(
    dynamics: Dynamics, period: Array, strikes: Array, observations: int, paths: int, seed: int
) -> Estimate:
    """The sum over the returns of puts on a forward of 1, by Lewis's integral on one fixed rule."""
    w, weights, variance, tail = _frequency_rule(dynamics, period, observations)
    base, gap = _tables(dynamics, period, observations, w - 0.5j)
    source = w * w + 0.25
    kernel = (weights / source)[:, None] * jnp.exp(-1j * w[:, None] * jnp.log(strikes)) * jnp.sqrt(strikes)
    black = black_price(1.0, strikes, variance, 1.0, False)

    def per_path(shares: Array) -> Array:
        path_part = lax.complex(jnp.tensordot(shares, gap.real, 1), jnp.tensordot(shares, gap.imag, 1))
        excess = (complex_math.exp(base + path_part) - jnp.exp(-variance * source / 2)).sum(1)
        return observations * black - (excess @ kernel).real / math.pi

    value, error = _average(per_path, dynamics, period * observations, len(gap), paths, seed)
    return Estimate(jnp.where(tail <= error_limit(value.dtype), value, jnp.nan), error)


def _frequency_rule(dynamics: Dynamics, period: Array, observations: int) -> tuple[Array, ...]:
    """Nodes and weights up to where the average path's transform has decayed or bottomed out, a variance
    for Black's control, and the error that stopping there leaves."""
    scan = jnp.concatenate([jnp.zeros(1), jnp.geomspace(0.5, 1e4, 63) / jnp.sqrt(period)])
    base, gap = _tables(dynamics, period, observations, scan - 0.5j)
    times = (jnp.arange(len(gap)) + 0.5) * period * observations / len(gap)
    shares = dynamics.regimes.share_at(times)  # type: ignore[union-attr]
    by_return = (base + jnp.tensordot(shares, gap, 1)).real
    modulus = by_return.max(0)
    last = (before_rebound(modulus, 0) & (jnp.roll(modulus, 1) > -25).at[0].set(True)).sum() - 1
    variance = -8 * by_return[:, 0].mean()
    nodes, weights = np.polynomial.legendre.leggauss(_FREQUENCIES)
    half = jnp.arcsinh(scan[last] * jnp.sqrt(variance)) / 2
    x = half * (nodes + 1)
    tail = jnp.exp(modulus[last]) / (math.pi * scan[last])
    return (
        jnp.sinh(x) * lax.rsqrt(variance),
        half * weights * jnp.cosh(x) * lax.rsqrt(variance),
        variance,
        tail,
    )


def _tables(dynamics: Dynamics, period: Array, observations: int, u: Array) -> tuple[Array, Array]:
    """Each return's log transform on a path that stays in regime 2, (return, u), and what each cell
    spent in regime 1 adds to it, (cell, return, u)."""
    per_return = -(-_CELLS // observations)
    cells, length = per_return * observations, period / per_return
    factors = Factors.of(dynamics, 2)
    shape = (factors.kappa, factors.sigma, factors.rho)

    # Cells are counted backwards from the end of a return here, which makes them the same for every return.
    lag = length * (jnp.arange(cells)[:, None] + (_GAUSS[0][:, None, None] + 1) / 2)
    value, integral = riccati(u, jnp.minimum(lag, period), *shape)
    rates = factors.exponent_rate(*before_return(factors, value, integral, jnp.maximum(lag - period, 0.0)))
    areas = jnp.tensordot(length * _GAUSS[1] / 2, rates, (0, 1))
    if (source := affine.source(dynamics, u)) is not None:  # jumps count only during the return itself
        areas += length * source[:, None] * (jnp.arange(cells) < per_return)[:, None]

    counts = per_return * jnp.arange(1, observations + 1)
    starts = period * jnp.arange(observations)[:, None]
    today, _ = before_return(factors, *riccati(u, period, *shape), starts)
    base = (factors.v0 * today).sum((0, 1)) + jnp.cumsum(areas[1], 0)[counts - 1]
    back = counts - 1 - jnp.arange(cells)[:, None]
    gap = jnp.where(back[..., None] >= 0, (areas[0] - areas[1])[back], 0.0)
    return base + (affine.log_independent_parts(dynamics, u, period) if source is None else 0.0), gap


def _average(
    per_path: Callable[[Array], Array], dynamics: Dynamics, horizon: Array, cells: int, paths: int, seed: int
) -> Estimate:
    """The mean over paths, a batch at a time. Sums are about the first path's value, lest they cancel."""

    def sample(index: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), index)
        return per_path(_shares_in_regime_one(key, dynamics.regimes, horizon, cells))  # type: ignore[arg-type]

    def add_batch(index: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values = sample(index)
        origin = jnp.where(index == 0, values[0], sums[0])
        moves = (values - origin).T * (index * _BATCH + jnp.arange(_BATCH) < paths)
        return origin, sums[1] + moves.sum(-1), sums[2] + (moves * moves).sum(-1)

    zero = jnp.zeros(jax.eval_shape(sample, 0).shape[1:])
    origin, total, squares = lax.fori_loop(0, -(-paths // _BATCH), add_batch, (zero, zero, zero))
    variance = jnp.maximum(squares - total * total / paths, 0.0) / (paths - 1)
    return Estimate(origin + total / paths, jnp.sqrt(variance / paths))


def _shares_in_regime_one(key: Array, regimes: Regimes, horizon: Array, cells: int) -> Array:
    """The share of each cell that each of a batch of exact paths spends in regime 1."""
    keys, length = jax.random.split(key, cells + 1), horizon / cells

    def cross_cell(paths: RegimePaths, key: Array) -> tuple[RegimePaths, Array]:
        paths, time_in_first, _ = advance_paths(key, regimes, paths, length)
        return paths, time_in_first / length

    return lax.scan(cross_cell, start_paths(keys[0], regimes, _BATCH), keys[1:])[1].T
