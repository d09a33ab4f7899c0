"""Paths of any model's dynamics, reduced as they go to the few numbers that options and swaps need.

Only the variances, regimes and jump times are drawn. Given those, each return is lognormal, and its
payoffs are taken in closed form. Paths come in antithetic pairs, which share regimes and jump times.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.base import Model
from jaxvol.pricing.black import black_price
from jaxvol.simulation.regime_paths import advance_paths, start_paths
from jaxvol.simulation.variance_paths import normals_needed, step_factor
from jaxvol.transforms.dynamics import Dynamics, Regimes

_CPU_PAIRS = 1024  # in one batch, so that its state stays in the cache
_STOP = math.log(8.0)


class Summary(NamedTuple):
    """Arrays (2, pair). The price over its forward is lognormal, with mean exp(`log_growth`) and log
    variance `spread`. The three sums are over the observed returns.

    `stopped` is `log_growth` until it first passes a bound. Its exponential has mean 1 and a finite
    variance, even where the price has neither. `surprise` is the summed variance's news, of mean 0.
    """

    log_growth: Array
    spread: Array
    stopped: Array
    surprise: Array
    is_negative: Array
    simple_squares: Array
    log_squares: Array
    absolutes: Array


class _State(NamedTuple):
    factors: tuple[tuple[Array, Array], ...]
    regimes: Any
    jumps: Any
    summary: Summary


@functools.partial(jax.jit, static_argnames="pairs")
def simulate(
    model: Model, maturity: Array, carry: Array, observations: int, substeps: int, key: Array, pairs: int
) -> Summary:
    """Each of `observations` returns takes `substeps` steps. Neither changes the memory or the compiled code."""
    width = min(pairs, _CPU_PAIRS if jax.default_backend() == "cpu" else 256 * _CPU_PAIRS)
    # Parameters out of range would give numbers, or a loop without end. Callers report NaN for them.
    is_valid = model.is_valid() & (maturity > 0) & (maturity < jnp.inf)
    count = jnp.where(is_valid, observations, 0)
    batch = functools.partial(_batch, model.dynamics(), maturity, carry, count, substeps, width)
    summaries = lax.map(batch, jax.random.split(key, -(-pairs // width)))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(2, -1)[:, :pairs], summaries)


def _batch(
    dynamics: Dynamics,
    maturity: Array,
    carry: Array,
    observations: Array,
    substeps: int,
    width: int,
    key: Array,
) -> Summary:
    period = maturity / observations
    step_key, regime_key, jump_key = jax.random.split(key, 3)

    def step(index: Array, state: _State) -> _State:
        dt = period / substeps
        return _step(dynamics, state, jax.random.fold_in(step_key, index), dt, maturity - (index + 0.5) * dt)

    def observe(index: Array, state: _State) -> _State:
        before = state.summary
        state = lax.fori_loop(index * substeps, (index + 1) * substeps, step, state)
        after = state.summary
        drift, spread = after.log_growth - before.log_growth + carry * period, after.spread - before.spread
        gain = jnp.expm1(drift)
        summary = after._replace(
            simple_squares=after.simple_squares + gain**2 + (1 + gain) ** 2 * jnp.expm1(spread),
            log_squares=after.log_squares + (drift - spread / 2) ** 2 + spread,
            absolutes=after.absolutes + 2 * black_price(1 + gain, 1.0, spread, 1.0, False) + gain,
        )
        return state._replace(summary=summary)

    zero = jnp.zeros((2, width), maturity.dtype)
    start = _State(
        tuple((zero + factor.v0, zero) for factor in dynamics.factors),
        dynamics.regimes and start_paths(regime_key, dynamics.regimes, width),
        dynamics.jumps and start_paths(jump_key, _poisson_clock(dynamics.jumps.rate), width),
        Summary(*(zero,) * len(Summary._fields)),
    )
    return lax.fori_loop(0, observations, observe, start).summary


def _step(dynamics: Dynamics, state: _State, key: Array, dt: Array, time_left: Array) -> _State:
    normal_key, regime_key, jump_key = jax.random.split(key, 3)
    _, regimes, jumps, summary = state
    log_growth, spread, share = jnp.zeros_like(summary.spread), dynamics.constant_variance * dt, None
    if dynamics.regimes is not None:
        regimes, in_first, _ = advance_paths(regime_key, dynamics.regimes, regimes, dt)
        share = jnp.clip(in_first / dt, 0.0, 1.0)
    if dynamics.jumps is not None:
        rate, mean, vol = dynamics.jumps
        jumps, _, count = advance_paths(jump_key, _poisson_clock(rate), jumps, dt)
        log_growth += count * (mean + vol**2 / 2) - rate * dt * jnp.expm1(mean + vol**2 / 2)
        spread += count * vol**2

    shape = (sum(map(normals_needed, dynamics.factors)), 1, log_growth.shape[1])
    # Single precision is ample for the draws, and costs a fraction of double.
    draws = iter(jax.random.normal(normal_key, shape, jnp.float32) * jnp.array([[1], [-1]], dt.dtype))
    factors, surprise, is_negative = [], summary.surprise, summary.is_negative
    for factor, (v, shift) in zip(dynamics.factors, state.factors, strict=True):
        moved = step_factor(factor, v, shift, share, dt, [next(draws) for _ in range(normals_needed(factor))])
        factors.append((moved.variance, moved.shift))
        log_growth, spread = log_growth + moved.log_growth, spread + moved.spread
        kappa = factor.kappa + 1e-12
        surprise -= moved.surprise * jnp.expm1(-kappa * time_left) / kappa
        is_negative = jnp.where(moved.variance < -100 * jnp.finfo(dt.dtype).eps, 1.0, is_negative)

    summary = summary._replace(
        log_growth=summary.log_growth + log_growth,
        spread=summary.spread + spread,
        stopped=summary.stopped + jnp.where(summary.stopped < _STOP, log_growth, 0.0),
        surprise=surprise,
        is_negative=is_negative,
    )
    return _State(tuple(factors), regimes, jumps, summary)


def _poisson_clock(rate: Array) -> Regimes:
    """The switches of a chain whose two rates are equal are a Poisson process."""
    return Regimes((rate, rate), 1.0)
