"""Paths reduced as they go to the few numbers that European options and swaps need.

Only the variances, regimes and jump times are drawn. Given those, each return is lognormal, and its
payoffs are taken in closed form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.pricing.black import black_price
from jaxvol.simulation import price_paths
from jaxvol.simulation.price_paths import State
from jaxvol.transforms.dynamics import Dynamics

_STOP = math.log(8.0)


class PathSummary(NamedTuple):
    """Arrays (2, pair). The price over its forward is lognormal, with mean exp(`log_growth`) and log
    variance `conditional_variance`.

    `stopped` is `log_growth` until it first passes a bound. Its exponential has mean 1 and a finite
    variance, even where the price has neither. `variance_innovation` is the unexpected part of ∫v dt.

    The last four are sums over the observed returns: three conditional means, and the squares of log
    returns that are drawn.
    """

    log_growth: Array
    conditional_variance: Array
    stopped: Array
    variance_innovation: Array
    is_negative: Array
    simple_squares: Array
    log_squares: Array
    absolutes: Array
    drawn_squares: Array

    def controls(self) -> list[Array]:
        return [jnp.expm1(self.stopped), self.variance_innovation]


def summarise(
    dynamics: Dynamics,
    maturity: Array,
    log_growth: Callable[[Array], Array],
    observations: Array,
    substeps: Array,
    width: int,
    key: Array,
) -> PathSummary:
    """Each of `observations` returns takes `substeps` steps. `log_growth(t)` is ln(forward / spot)."""
    period = maturity / observations
    dt = period / substeps
    start_key, step_key, return_key = jax.random.split(key, 3)

    def step(index: Array, carry: tuple[State, PathSummary]) -> tuple[State, PathSummary]:
        state, summary = carry
        draw, horizon = jax.random.fold_in(step_key, index), maturity - (index + 0.5) * dt
        state, move = price_paths.step(dynamics, state, draw, index * dt, dt, horizon, is_drawn=False)
        return state, summary._replace(
            log_growth=summary.log_growth + move.log_growth,
            conditional_variance=summary.conditional_variance + move.conditional_variance,
            stopped=summary.stopped + jnp.where(summary.stopped < _STOP, move.log_growth, 0.0),
            variance_innovation=summary.variance_innovation + move.variance_innovation,
        )

    def observe(index: Array, carry: tuple[State, PathSummary]) -> tuple[State, PathSummary]:
        before = carry[1]
        state, after = lax.fori_loop(index * substeps, (index + 1) * substeps, step, carry)
        drift = (
            after.log_growth
            - before.log_growth
            + log_growth((index + 1) * period)
            - log_growth(index * period)
        )
        variance, gain = after.conditional_variance - before.conditional_variance, jnp.expm1(drift)
        noise = (
            jnp.sqrt(variance) * price_paths.normals(jax.random.fold_in(return_key, index), 1, drift.shape)[0]
        )
        return state, after._replace(
            simple_squares=after.simple_squares + gain**2 + (1 + gain) ** 2 * jnp.expm1(variance),
            log_squares=after.log_squares + (drift - variance / 2) ** 2 + variance,
            absolutes=after.absolutes + 2 * black_price(1 + gain, 1.0, variance, 1.0, False) + gain,
            drawn_squares=after.drawn_squares + (drift - variance / 2 + noise) ** 2,
        )

    state = price_paths.start(dynamics, start_key, (2, width))
    first = PathSummary(*(state.is_negative,) * len(PathSummary._fields))
    state, summary = lax.fori_loop(0, observations, observe, (state, first))
    return summary._replace(is_negative=state.is_negative)
