"""The derivative of simulated paths by the rate of Poisson jumps.

A bump in the rate adds or removes whole jumps, and a payoff's slope at the unbumped path says little about those.
Instead each return moves so as to keep its quantile. Given the variance's path, a period's return y is a normal
plus a Poisson number of normal jumps, with mean count Λ. If F is its distribution function and f its density,

    dy/dΛ = −(∂F/∂Λ) / f,    ∂F/∂Λ = Σ P(n jumps) · (Fₙ₊₁ − Fₙ),

where Fₙ is the normal distribution function given n jumps. That is unbiased for any smooth payoff.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm, poisson

from jaxvol.engines.montecarlo.price_paths import Move
from jaxvol.models.dynamics import Jumps

_WIDEST_GAP = 3.0  # standard deviations from the returns without a jump, and from those with one


def slope_by_count(jumps: Jumps, expected: Array, move: Move) -> Array:
    """The derivative of a period's log returns by the `expected` number of jumps in it.

    It is NaN if jumps are so alike that almost no return lies between those with a jump and those without.
    The few returns in that gap would carry the whole derivative, and a sample would miss them.
    """
    _, mean, vol = jumps
    diffusion = jnp.maximum(move.conditional_variance - move.jump_count * vol**2, 0.0)
    y = move.log_return - move.log_growth + move.conditional_variance / 2 + move.jump_count * mean

    def given(count: Array) -> tuple[Array, Array]:
        """The standardised return and its deviation, given a number of jumps."""
        deviation = jnp.sqrt(diffusion + count * vol**2 + 1e-20)
        return (y - count * mean) / deviation, deviation

    def add(count: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (z, deviation), (next_z, _), weight = given(count), given(count + 1), poisson.pmf(count, expected)
        side = jnp.where(z > 0, -1.0, 1.0)  # the nearer tail, which does not round to 1
        gap = side * (norm.cdf(side * z) - norm.cdf(side * next_z))
        return sums[0] + weight * gap, sums[1] + weight * norm.pdf(z) / deviation

    terms = jnp.nan_to_num(expected + 6 * jnp.sqrt(expected) + 8, posinf=0.0).astype(int)
    gap, density = lax.fori_loop(0, terms, add, (jnp.zeros_like(y), jnp.zeros_like(y)))
    typical = diffusion.mean()
    is_bridged = abs(mean) <= _WIDEST_GAP * (jnp.sqrt(typical) + jnp.sqrt(typical + vol**2))
    slope = jnp.where(is_bridged & (typical > 0), gap / density, jnp.nan)
    # The drift that keeps the forward also grows with the count. A period of no length has no derivative.
    return jnp.where(move.noise_variance > 0, slope - jnp.expm1(mean + vol**2 / 2), 0.0)
