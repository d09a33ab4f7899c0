"""Conditional Monte Carlo for European options and swaps.

Only the variances, regimes and jump times are drawn. Given those, each return is lognormal, so its expected
payoffs have closed forms. Each path keeps a few running sums, and nothing else is stored.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.price_paths import State
from jaxvol.engines.montecarlo.time_steps import TimeSteps
from jaxvol.models.dynamics import AnyDynamics
from jaxvol.numerics.black import black_price

_STOP = math.log(8.0)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)


class PathSummary(NamedTuple):
    """The running sums of each path, as arrays (2, pair)."""

    #: Given the path, the price over its forward is lognormal: the log of its mean, and the variance of its log.
    log_growth: Array
    conditional_variance: Array
    #: `log_growth`, frozen once it passes `_STOP`. Its exponential has mean 1 and a finite variance even where
    #: the price has heavy tails, so it makes a safe control variate.
    stopped: Array
    #: ∫v dt less its expectation, another control variate.
    variance_innovation: Array
    is_negative: Array
    #: Over the observed returns, the sums of three conditional means: of the squared simple return, the squared
    #: log return and the absolute simple return.
    simple_squares: Array
    log_squares: Array
    absolutes: Array
    #: The sum of squares of log returns that are actually drawn, for a payoff that is not linear in it.
    drawn_squares: Array
    #: The log of the price over its forward, by those draws.
    drawn_growth: Array

    def controls(self) -> list[Array]:
        return [jnp.expm1(self.stopped), self.variance_innovation]


def summarise(
    dynamics: AnyDynamics,
    maturity: Array,
    log_growth: Callable[[Array], Array],
    observations: Array,
    substeps: Array,
    width: int,
    key: Array,
    cash: Callable[[Array, Array], tuple[Array, Array]] | None = None,
) -> PathSummary:
    """Simulate `width` pairs over equal returns of `substeps` steps.

    `log_growth(t)` is the log of the mean of the part of the price that the model drives. `cash(start, end)` is the
    rest of the price, which is escrowed dividends, at each end of a return.
    """
    period = maturity / observations
    start_key, step_key, return_key = jax.random.split(key, 3)

    def observe(index: Array, carry: tuple[State, PathSummary, Array]) -> tuple[State, PathSummary, Array]:
        state, before, taken = carry
        steps = TimeSteps.of(dynamics, index * period, (index + 1) * period, substeps)

        def step(count: Array, carry: tuple[State, PathSummary]) -> tuple[State, PathSummary]:
            (state, summary), (time, dt) = carry, steps.at(count)
            draw, horizon = jax.random.fold_in(step_key, taken + count), maturity - time - dt / 2
            state, move = price_paths.step(dynamics, state, draw, time, dt, horizon, is_drawn=False)
            return state, summary._replace(
                log_growth=summary.log_growth + move.log_growth,
                conditional_variance=summary.conditional_variance + move.conditional_variance,
                stopped=summary.stopped + jnp.where(summary.stopped < _STOP, move.log_growth, 0.0),
                variance_innovation=summary.variance_innovation + move.variance_innovation,
            )

        state, after = lax.fori_loop(0, steps.number, step, (state, before))
        start, end, growth = index * period, (index + 1) * period, after.log_growth - before.log_growth
        drift = growth + log_growth(end) - log_growth(start)
        variance = after.conditional_variance - before.conditional_variance
        normal = price_paths.normals(jax.random.fold_in(return_key, index), 1, drift.shape)[0]
        noise = jnp.sqrt(variance) * normal - variance / 2

        # The price's simple return is `share` times that of the driven part, plus `shift`.
        share, shift = jnp.ones_like(drift), jnp.zeros_like(drift)
        log_square, drawn = (drift - variance / 2) ** 2 + variance, drift + noise
        if cash is not None:
            driven, (early, late) = jnp.exp(before.drawn_growth + log_growth(start)), cash(start, end)
            share, shift = driven / (driven + early), (late - early) / (driven + early)
            nodes = drift[..., None] - variance[..., None] / 2 + jnp.sqrt(variance)[..., None] * _NODES
            at_nodes = jnp.log1p(share[..., None] * jnp.expm1(nodes) + shift[..., None])
            log_square = (at_nodes**2 * _WEIGHTS / _WEIGHTS.sum()).sum(-1)
            drawn = jnp.log1p(share * jnp.expm1(drawn) + shift)
        forward, gain = share * jnp.exp(drift), share * jnp.expm1(drift) + shift
        fall = black_price(forward, jnp.maximum(share - shift, 1e-30), variance, 1.0, False)
        after = after._replace(
            simple_squares=after.simple_squares + gain**2 + forward**2 * jnp.expm1(variance),
            log_squares=after.log_squares + log_square,
            absolutes=after.absolutes + 2 * fall + gain,
            drawn_squares=after.drawn_squares + drawn**2,
            drawn_growth=after.drawn_growth + growth + noise,
        )
        return state, after, taken + steps.number

    state = price_paths.start(dynamics, start_key, (2, width))
    first = PathSummary(*(state.is_negative,) * len(PathSummary._fields))
    state, summary, _ = lax.fori_loop(0, observations, observe, (state, first, jnp.int32(0)))
    return summary._replace(is_negative=state.is_negative)
