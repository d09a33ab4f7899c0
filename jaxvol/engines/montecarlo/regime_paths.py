"""Exact simulation of the two-state Markov chain, from its exponential holding times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.dynamics import Regimes


class RegimePaths(NamedTuple):
    """For each path, whether it is in regime 1 and how long it has left there."""

    is_first: Array
    wait: Array


def start_paths(key: Array, regimes: Regimes, *shape: int) -> RegimePaths:
    regime_key, wait_key = jax.random.split(key)
    is_first = jax.random.uniform(regime_key, shape) < regimes.p1
    return RegimePaths(is_first, _holding_time(wait_key, regimes, is_first))


def advance_paths(
    key: Array, regimes: Regimes, paths: RegimePaths, duration: Array
) -> tuple[RegimePaths, Array, Array]:
    """The paths `duration` later, the time that each spent in regime 1 meanwhile, and its number of switches."""

    def switch(state: tuple[Array, ...]) -> tuple[Array, ...]:
        key, is_first, due, in_first, count = state
        key, draw = jax.random.split(key)
        is_due = due < duration
        # Count the rest of the step as spent in the new regime. A later switch corrects that in the same way.
        in_first += jnp.where(is_due, jnp.where(is_first, due - duration, duration - due), 0.0)
        is_first ^= is_due
        due += jnp.where(is_due, _holding_time(draw, regimes, is_first), 0.0)
        return key, is_first, due, in_first, count + is_due

    start: tuple[Array, ...] = (
        key,
        paths.is_first,
        paths.wait,
        paths.is_first * duration,
        jnp.zeros_like(paths.wait),
    )
    _, is_first, due, in_first, count = lax.while_loop(
        lambda state: (state[2] < duration).any(), switch, start
    )
    return RegimePaths(is_first, due - duration), in_first, count


def _holding_time(key: Array, regimes: Regimes, is_first: Array) -> Array:
    rate = jnp.where(is_first, regimes.switch_rates[0], regimes.switch_rates[1])
    return jnp.where(rate > 0, jax.random.exponential(key, is_first.shape) / rate, jnp.inf)
