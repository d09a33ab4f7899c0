"""Control variates for any contract: the gains from hedging it in each period, with Black's Greeks.

Each gain is a position chosen at the start of a period, times a change whose mean is 0. So its mean is 0 under
any model, and a poor hedge only removes less variance, without adding bias. The payoff is regressed on the gains.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.montecarlo.price_paths import Move
from jaxvol.numerics.kernels.elementary import fusion_barrier

GAINS = 7  # how many `option_gains` returns


class Changes(NamedTuple):
    """Three changes over a period, each with mean 0: the forward's simple return, the change in the variance
    expected over the contract's remaining life, and the squared return less its expectation."""

    forward: Array
    variance: Array
    square: Array

    @classmethod
    def of(cls, move: Move) -> "Changes":
        return cls(
            jnp.exp(move.log_return) - 1, move.variance_innovation, move.noise**2 - move.noise_variance
        )


def rough_normal(d: Array) -> Array:
    """A logistic approximation of the normal distribution function, within 0.01 and cheap to compute."""
    return 1 / (1 + jnp.exp(-1.7 * jnp.clip(d, -30.0, 30.0)))


def option_gains(
    value: Array, log_moneyness: Array, variance: Array, is_call: Array, changes: Changes
) -> tuple[Array, ...]:
    """The gains of the delta, vega and gamma hedges of an option on a forward worth `value`.

    Four more follow, weighted by moneyness, with which the regression corrects the first three for the smile.
    `log_moneyness` is ln(forward / strike), and `variance` is that of the log price up to the maturity.
    """
    inverse = lax.rsqrt(variance)
    d = fusion_barrier(jnp.clip((log_moneyness + variance / 2) * inverse, -20.0, 20.0))
    above = rough_normal(d)
    density = value * 1.6 * above * (1 - above)
    by_variance = density * inverse / 2  # also half the gamma, per squared log return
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
