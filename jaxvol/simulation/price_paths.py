"""One time step of any model's dynamics, for a batch of paths.

Arrays are (side, path). With two sides the paths are antithetic pairs, which share regimes and jump times.
`step` alone reads the parameters that move the paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.kernels.elementary import fusion_barrier
from jaxvol.simulation.regime_paths import advance_paths, start_paths
from jaxvol.simulation.variance_paths import normals_needed, step_factor
from jaxvol.transforms.dynamics import Dynamics, Regimes
from jaxvol.transforms.piecewise import as_pieces, averaged


class State(NamedTuple):
    """Each factor's variance and the shift of its level, the two clocks, and 1 where a variance has been negative."""

    factors: tuple[tuple[Array, Array], ...]
    regimes: Any
    jumps: Any
    is_negative: Array


class Move(NamedTuple):
    """What a step does to the price over its forward. The moves of several steps add up.

    Given the variances, regimes and jump times, the return is lognormal, with `log_growth` the log of its mean
    and `conditional_variance` the variance of its log. `log_return` is a draw from that law, of which `jump`
    came from jumps, and `integrated_variance` is the rest's ∫v dt. `leverage` over that is how much it
    would rise, in one step, for each unit that the log price stood higher.

    For control variates, `variance_innovation` is the change in the expected ∫v dt up to a horizon, and `noise`
    is the log return without its drift. Both have mean 0 exactly, and so has noise² − `noise_variance`.
    """

    log_growth: Array
    conditional_variance: Array
    log_return: Array
    jump: Array
    integrated_variance: Array
    leverage: Array
    variance_innovation: Array
    noise: Array
    noise_variance: Array

    @classmethod
    def none(cls, state: State) -> "Move":
        return cls(*(jnp.zeros_like(state.is_negative),) * len(cls._fields))

    def then(self, other: "Move") -> "Move":
        return jax.tree.map(jnp.add, self, other)


def start(dynamics: Dynamics, key: Array, shape: tuple[int, int]) -> State:
    regime_key, jump_key = jax.random.split(key)
    zero = jnp.zeros(shape)
    return State(
        tuple((zero + factor.v0, zero) for _, factor in as_pieces(dynamics)),
        dynamics.regimes and start_paths(regime_key, dynamics.regimes, shape[1]),
        dynamics.jumps and start_paths(jump_key, _poisson_clock(dynamics.jumps.rate), shape[1]),
        zero,
    )


def step(
    dynamics: Dynamics,
    state: State,
    key: Array,
    time: Array,
    dt: Array,
    horizon: Array,
    is_drawn: bool = True,
) -> tuple[State, Move]:
    """Advance from `time` by `dt`. `horizon` is the time over which a change in variance still counts.

    Unless `is_drawn`, only the return's law is wanted, which saves drawing the price's own noise.
    """
    dynamics = averaged(dynamics, time, dt)
    _, regimes, jumps, is_negative = state
    normal_key, share = key, None
    if dynamics.regimes or dynamics.jumps:
        normal_key, regime_key, jump_key = jax.random.split(key, 3)
    if dynamics.regimes is not None:
        regimes, in_first, _ = advance_paths(regime_key, dynamics.regimes, regimes, dt)
        share = jnp.clip(in_first / dt, 0.0, 1.0)
    count = sum(map(normals_needed, dynamics.factors)) + is_drawn * (1 + (dynamics.jumps is not None))
    draws = iter(normals(normal_key, count, is_negative.shape))

    none, constant = Move.none(state), dynamics.constant_variance * dt + jnp.zeros_like(is_negative)
    move, factors = none._replace(conditional_variance=constant, integrated_variance=constant), []
    for factor, (v, shift) in zip(dynamics.factors, state.factors, strict=True):
        moved = step_factor(factor, v, shift, share, dt, [next(draws) for _ in range(normals_needed(factor))])
        factors.append((moved.variance, moved.shift))
        is_negative = jnp.where(moved.variance < -100 * jnp.finfo(dt.dtype).eps, 1.0, is_negative)
        move = move.then(
            none._replace(
                log_growth=moved.log_growth,
                conditional_variance=moved.conditional_variance,
                integrated_variance=moved.integrated_variance,
                leverage=moved.covariation * dt,
                variance_innovation=moved.innovation * _memory(factor.kappa, horizon),
                noise=moved.diffusion,
                noise_variance=moved.diffusion_variance,
            )
        )
    if is_drawn:
        own = fusion_barrier(jnp.sqrt(move.conditional_variance) * next(draws))
        move = move._replace(
            log_return=move.log_growth - move.conditional_variance / 2 + own,
            noise=move.noise + own,
            noise_variance=move.noise_variance + move.conditional_variance,
        )
    if dynamics.jumps is not None:
        rate, mean, vol = dynamics.jumps
        jumps, _, arrivals = advance_paths(jump_key, _poisson_clock(rate), jumps, dt)
        drift = -rate * dt * jnp.expm1(mean + vol**2 / 2)
        jump = arrivals * mean + (jnp.sqrt(arrivals) * vol * next(draws) if is_drawn else 0.0)
        move = move.then(
            none._replace(
                log_growth=arrivals * (mean + vol**2 / 2) + drift,
                conditional_variance=arrivals * vol**2,
                log_return=jump + drift,
                jump=jump,
                noise=jump - rate * dt * mean,
                noise_variance=rate * dt * (mean**2 + vol**2),
            )
        )
    return State(tuple(factors), regimes, jumps, is_negative), move


def normals(key: Array, count: int, shape: tuple[int, ...]) -> Array:
    """Draws (count, side, path), with opposite signs on two sides."""
    # Single precision is ample for the draws, and costs a fraction of double.
    return jax.random.normal(key, (count, 1, shape[1]), jnp.float32) * jnp.array(
        [[1.0], [-1.0]][: shape[0]], float
    )


def variance(dynamics: Dynamics, state: State) -> Array:
    """The instantaneous variance of the price's diffusion."""
    constant = dynamics.constant_variance + jnp.zeros_like(state.is_negative)
    return sum((jnp.maximum(v, 0.0) for v, _ in state.factors), constant)


def expected_variance(dynamics: Dynamics, state: State, horizon: Array, time: Array | float = 0.0) -> Array:
    """Roughly the variance of the log return over the `horizon` after `time`, with levels and regimes held."""
    dynamics = averaged(dynamics, time, horizon)
    jumps = dynamics.jumps
    steady = dynamics.constant_variance + (jumps.rate * (jumps.mean**2 + jumps.vol**2) if jumps else 0.0)
    total = steady * horizon + jnp.full_like(state.is_negative, 1e-12)
    for factor, (v, shift) in zip(dynamics.factors, state.factors, strict=True):
        theta = (
            jnp.where(state.regimes.is_first, factor.theta[0], factor.theta[1])
            if jnp.ndim(factor.theta)
            else factor.theta
        )
        total += jnp.maximum(
            (theta + shift) * horizon + (v - theta - shift) * _memory(factor.kappa, horizon), 0.0
        )
    return total


def _memory(kappa: Array, time: Array) -> Array:
    return -jnp.expm1(-(kappa + 1e-12) * time) / (kappa + 1e-12)


def _poisson_clock(rate: Array) -> Regimes:
    """The switches of a chain whose two rates are equal are a Poisson process."""
    return Regimes((rate, rate), 1.0)
