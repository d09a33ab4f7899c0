"""The residuals that a fit adds to those of the quotes.

Some formulas let the variance go below zero. Their modulus falls and then diverges (`Model.can_rebound`), so the
pricer cuts the integral off at its lowest point. Three penalties keep such a fit where it has prices: on the tail
that is cut off, on humps in the modulus before it, and if need be on time values below zero in the wings.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.calibration.objective.losses import Quotes
from jaxvol.models.base import Model
from jaxvol.numerics.optimize.least_squares import Numbers

#: The weight on a broken constraint, over the chain's mean variance. It rises through these stages, since
#: Gauss-Newton makes little progress along a wall that is steep from the start.
STIFFNESSES = (0.025, 25.0, 25e3)
# A tenth of the error at which prices are refused, which leaves room for tomorrow.
_LOG_TAIL_BUDGET = math.log(1e-6)
_RISE_BUDGET = 0.01  # the most that the modulus may rise, over all its humps
_TAIL_SHARE = 1 / 900  # of the stiffness
_WING_FLOOR, _WING_WEIGHT = 1e-6, 300.0
_FELLER_MARGIN = 1e-5


class Prior(NamedTuple):
    """A prior's residuals, one for each element: weight · (arcsinh(value / scale) − centre)."""

    weight: Numbers
    scale: Numbers
    centre: Numbers

    def residuals(self, values: Numbers) -> Numbers:
        xp = jnp if isinstance(values, Array) else np
        return self.weight * (xp.arcsinh(values / self.scale) - self.centre)

    def slopes(self, values: Array) -> Array:
        return self.weight / jnp.sqrt(self.scale**2 + values**2)


class PenaltyWeights(NamedTuple):
    """`stiffness` weighs Feller's condition and time values under `least_time_value`, and `tail` the two budgets."""

    stiffness: Numbers
    tail: Numbers
    least_time_value: Numbers

    @classmethod
    def of(cls, stiffness: float, holds_wings_up: bool) -> "PenaltyWeights":
        return cls(
            *np.array([stiffness, _TAIL_SHARE * stiffness, _WING_FLOOR if holds_wings_up else -np.inf])
        )

    def over_budget(self, model: Model, quotes: Quotes, excess: Array, slopes: Array) -> list[Array]:
        """The residuals of each row's `over_budget`, and their slopes."""
        # A paper's linearised formula may keep its humps, since it is there to repeat the paper's fits.
        excess = excess * np.array([True, model._limits_humps])
        is_over = (quotes.weight > 0).any(1, keepdims=True) & (excess > 0)
        return [jnp.where(is_over, jnp.sqrt(self.tail) * x, 0.0) for x in (excess, slopes)]

    def under_floor(self, quotes: Quotes, time_value: Array, slopes: Array) -> list[Array]:
        """The residuals of the time values that are too low, and their slopes."""
        shortfall = time_value - jnp.minimum(self.least_time_value, quotes.time_value / 2)
        is_under, weight = (quotes.weight > 0) & (shortfall < 0), self.stiffness * _WING_WEIGHT**2
        return [jnp.where(is_under, jnp.sqrt(weight) * x, 0.0) for x in (shortfall, slopes)]


def over_budget(log_tail: Array, rise: Array) -> Array:
    """How far a diverging formula's tail and its humps are over their budgets, along a new last axis."""
    return jnp.stack([log_tail - _LOG_TAIL_BUDGET, rise / _RISE_BUDGET - 1], -1)


def model_penalties(model: Model, has_feller: bool, stiffness: Array) -> Array:
    """The residuals that depend on the model alone: its regularisation, and any breach of Feller's condition."""
    if not has_feller:
        return model.regularisation()
    two_kappa_theta, sigma_squared = model.feller_sides()  # type: ignore[misc]
    gap = jnp.log(jnp.maximum(sigma_squared, 1e-30) / jnp.maximum(two_kappa_theta, 1e-30))
    excess = jnp.where(two_kappa_theta > 0, jnp.maximum(gap + _FELLER_MARGIN, 0.0), 10 - two_kappa_theta)
    return jnp.concatenate([model.regularisation(), jnp.sqrt(stiffness) * excess])
