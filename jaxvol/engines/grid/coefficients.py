"""Which dynamics the backward solver takes, and what it needs to know of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.models.dynamics import ExtendedDynamics, Factor, Jumps, Leverage, Piecewise


class Coefficients(NamedTuple):
    """Dynamics without their clock and events, in business time.

    The price's variance is `constant_variance` plus the `factor`'s, times the square of any leverage.
    """

    factor: Factor | None
    constant_variance: Array | float
    jumps: Jumps | None
    surface: Leverage | None

    @classmethod
    def of(cls, dynamics: ExtendedDynamics) -> "Coefficients":
        core = dynamics.core
        return cls(next(iter(core.factors), None), core.constant_variance, core.jumps, dynamics.leverage)

    def leverage(self, time: Array, x: Array) -> Array:
        """At a calendar time, and at each x = ln(price / forward)."""
        return jnp.ones_like(x) if self.surface is None else jnp.sqrt(self.surface.mean_square(time, time, x))


def beyond_the_grid(dynamics: ExtendedDynamics) -> str | None:
    """What the dynamics have that the solver cannot honour, or None."""
    core = dynamics.core
    if isinstance(core, Piecewise):
        return "parameters that change with time"
    if core.regimes is not None:
        return "regimes"
    if len(core.factors) > 1:
        return "more than one variance factor"
    for factor in core.factors:
        if factor.power != 0.5:
            return "a variance that is no square-root process"
        if any(term is not None for term in (factor.noise, factor.level_drift, factor.level_vol)):
            return "a moving level, or added noise, in its variance"
    return None
