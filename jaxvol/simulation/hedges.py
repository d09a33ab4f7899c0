"""Control variates for any contract: the gains of hedging it, period by period, as if Black's model held.

A holding that is fixed at a period's start, times a change whose mean is 0, has mean 0 whatever the model.
So a rough hedge leaves more variance, and no bias. The payoff is regressed on several such gains.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels.elementary import fusion_barrier
from jaxvol.simulation.price_paths import Move

GAINS = 7


class Changes(NamedTuple):
    """Over a period, each with mean 0: the forward's simple return, the change in the expected variance
    ahead, and the squared return less its expectation."""

    forward: Array
    variance: Array
    square: Array

    @classmethod
    def of(cls, move: Move) -> "Changes":
        return cls(
            jnp.exp(move.log_return) - 1, move.variance_innovation, move.noise**2 - move.noise_variance
        )


def rough_normal(d: Array) -> Array:
    """The normal distribution function to 0.01, for the price of one exponential."""
    return 1 / (1 + jnp.exp(-1.7 * jnp.clip(d, -30.0, 30.0)))


def option_gains(
    value: Array, log_moneyness: Array, variance: Array, is_call: Array, changes: Changes
) -> tuple[Array, ...]:
    """The delta, vega and gamma hedges of an option on a forward worth `value`, then four that let the
    regression correct them for the smile. `log_moneyness` is ln(forward / strike)."""
    inverse = lax.rsqrt(variance)
    d = fusion_barrier(jnp.clip((log_moneyness + variance / 2) * inverse, -20.0, 20.0))
    above = rough_normal(d)
    density = value * 1.6 * above * (1 - above)
    by_variance = density * inverse / 2  # also half the gamma, in logarithms
    vega, gamma, tilt = (
        by_variance * changes.variance,
        by_variance * changes.square,
        density * changes.forward,
    )
    delta = value * jnp.where(is_call, above, above - 1) * changes.forward
    return delta, vega, gamma, tilt, d * tilt, d * vega, d * gamma


def add(
    totals: tuple[Array, ...], gains: tuple[Array, ...], weight: Array | float = 1.0
) -> tuple[Array, ...]:
    return tuple(total + weight * gain for total, gain in zip(totals, gains, strict=True))
