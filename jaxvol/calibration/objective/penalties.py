"""The residuals that a fit adds to those of the quotes.

Some formulas let the variance go below zero. Their modulus falls and then diverges (`Model.can_rebound`), so the
pricer cuts the integral off at its lowest point. Three penalties keep such a fit where it has prices: on the tail
that is cut off, on humps in the modulus before it, and if need be on time values below zero in the wings.
With regimes the modulus can also shoot up in a narrow spike, which the `Guard` keeps out.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.objective.losses import Quotes
from jaxvol.models.base import Model
from jaxvol.numerics.optimize.least_squares import Numbers

#: The weight on a broken constraint, over the chain's mean variance. It rises through these stages, since
#: Gauss-Newton makes little progress along a wall that is steep from the start.
STIFFNESSES = (0.025, 25.0, 25e3)
# This is a tenth of the error at which prices are refused, so that the fit can still price tomorrow's chain.
_LOG_TAIL_BUDGET = math.log(1e-6)
_RISE_BUDGET = 0.01  # the most that the modulus may rise, over all its humps
# The weight on those two budgets is this share of the stiffness, up to about half a typical loss. With a
# larger weight, a descent stops just short of the constraint. The penalty has no slope there, so the descent
# cannot learn how to move along the constraint.
_TAIL_SHARE, _MOST_TAIL_WEIGHT = 1 / 900, 2e-4
_WING_FLOOR, _WING_WEIGHT = 1e-6, 300.0
_FELLER_MARGIN = 1e-5
# The guard is only a penalty, which a fit can overstep a little. To leave a margin, it looks further ahead
# than the pricer does, and has smaller budgets.
_GUARDED_MATURITY, _GUARDED_RISE, _GUARDED_LOG_RISE = 1.08, 0.8 * _RISE_BUDGET, 1.5
_GUARDED_FREQUENCIES = np.geomspace(2, 40, 40)  # times the total vol at the money
_GUARD_WEIGHT = 0.0025  # of the vols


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
    """`stiffness` weighs Feller's condition and time values under `least_time_value`, and `tail` the two budgets.

    Humps may be `hump_margin` over their budget without a penalty.
    """

    stiffness: Numbers
    tail: Numbers
    least_time_value: Numbers
    hump_margin: Numbers = np.float64(0.0)

    @classmethod
    def of(cls, stiffness: float, variance: float, holds_wings_up: bool) -> "PenaltyWeights":
        floor = _WING_FLOOR if holds_wings_up else -np.inf
        return cls(
            *np.array(
                [stiffness * variance, min(_TAIL_SHARE * stiffness, _MOST_TAIL_WEIGHT) * variance, floor]
            )
        )

    def over_budget(self, model: Model, quotes: Quotes, excess: Array, slopes: Array) -> list[Array]:
        """The residuals of each row's `over_budget`, and their slopes."""
        # A paper's linearised formula may keep its humps, since it is there to repeat the paper's fits.
        excess = (excess - np.array([0, 1]) * self.hump_margin) * np.array([True, model._limits_humps])
        is_over = (quotes.weight > 0).any(1, keepdims=True) & (excess > 0)
        return [jnp.where(is_over, jnp.sqrt(self.tail) * x, 0.0) for x in (excess, slopes)]

    def under_floor(self, quotes: Quotes, time_value: Array, slopes: Array) -> list[Array]:
        """The residuals of the time values that are too low, and their slopes."""
        shortfall = time_value - jnp.minimum(self.least_time_value, quotes.time_value / 2)
        is_under, weight = (quotes.weight > 0) & (shortfall < 0), self.stiffness * _WING_WEIGHT**2
        return [jnp.where(is_under, jnp.sqrt(weight) * x, 0.0) for x in (shortfall, slopes)]


class Guard(NamedTuple):
    """A watch on the modulus of a formula with regimes, just beyond the chain's longest expiry.

    A long stay in a noisy regime is unlikely, but its term grows so fast that it can put a spike in the modulus.
    That begins at the longest expiry, where the search's coarse transform misplaces it. The pricer stops at the foot
    of a spike, so its own error has no slope that leads away from one, and a fit would stall there. The guard has
    an accurate transform, looks past the foot, and is the same in the search and in the last stage.
    """

    maturity: Numbers
    frequency: Numbers
    weight: Numbers

    @classmethod
    def at(cls, maturity: float, total_variance: float, variance: float) -> "Guard":
        """For the longest expiry and its total variance, on a chain of this mean variance per year."""
        frequency = _GUARDED_FREQUENCIES[None] / total_variance**0.5
        return cls(
            np.array([[_GUARDED_MATURITY * maturity]]), frequency, np.float64(_GUARD_WEIGHT * variance**0.5)
        )

    @staticmethod
    def is_needed(model: Model) -> bool:
        """Of the formulas that follow from a model's dynamics, those with noisy regimes have inexact slopes."""
        return model.can_rebound and model._limits_humps and 0 < model._slope_error() < math.inf

    def residuals(self, log_modulus: Array) -> Array:
        """Penalties for cutting the integral off at the best pair of neighbouring frequencies.

        They measure the tail at both frequencies, and any hump or spike before them. One low value would not
        be enough, since the regimes' terms can cancel at a single frequency.
        """
        height = jnp.where(jnp.isfinite(log_modulus[0]), jnp.clip(log_modulus[0], -1e6, 1e6), 1e6)
        floor = lax.cummin(jnp.maximum(height, jnp.concatenate([height[:1], height[:-1]])))
        # A spike's height is about quadratic in the parameters, so its root suits Gauss-Newton.
        spike = jnp.sqrt(jnp.maximum(lax.cummax(height - floor) + 1 - _GUARDED_LOG_RISE, 1.0)) - 1
        rise = _rise_so_far(jnp.minimum(height, floor + _GUARDED_LOG_RISE))
        hump = jnp.maximum(rise / _GUARDED_RISE - 1, 0.0)
        tail = jnp.maximum(height - jnp.log(math.pi * self.frequency[0]) - _LOG_TAIL_BUDGET, 0.0)
        # A large tail costs more than a spike, so that a descent lowers the spike and does not stop at its foot.
        tail *= 0.1 + 0.15 * tail
        # The last pair stands for a transform that is still falling at the end of the grid, which needs no
        # penalty.
        is_inner = np.arange(len(height)) < len(height) - 1
        choices = jnp.stack([is_inner * jnp.roll(tail, 1), is_inner * tail, 0.15 * hump, 0.3 * spike], 1)[1:]
        return self.weight * choices[(choices**2).sum(1).argmin()][None]


def ending_at_a_hump(log_modulus: Array) -> Array:
    """The log modulus, changed so that the integral ends before any hump that is far over budget.

    Such a hump is treated as a rebound, because prices that include it are wildly wrong. A descent that
    started among parameters with a true rebound would otherwise have to pass through those prices.
    """
    return jnp.where(_rise_so_far(log_modulus) > 5 * _RISE_BUDGET, 1.0, log_modulus)


def _rise_so_far(log_modulus: Array) -> Array:
    """The sum of all the modulus's rises up to each frequency, along the last axis."""
    modulus = jnp.exp(jnp.minimum(log_modulus, 0.0))
    return jnp.cumsum(jnp.maximum(jnp.diff(modulus, prepend=modulus[..., :1]), 0.0), -1)


def over_budget(log_tail: Array, rise: Array) -> Array:
    """How far a diverging formula's tail and its humps are over their budgets, along a new last axis."""
    return jnp.stack([log_tail - _LOG_TAIL_BUDGET, rise / _RISE_BUDGET - 1], -1)


def model_penalties(model: Model, has_feller: bool, stiffness: Array) -> Array:
    """The residuals that depend on the model alone: its regularisation, and any breach of Feller's condition."""
    if not has_feller:
        return model.regularisation()
    breach = jnp.maximum(feller_gaps(model), 0.0)
    return jnp.concatenate([model.regularisation(), jnp.sqrt(stiffness) * breach])


def feller_gaps(model: Model) -> Array:
    """About ln(σ² / 2κθ) for each factor and regime, so that Feller's condition holds where this is not above 0."""
    two_kappa_theta, sigma_squared = model.feller_sides()  # type: ignore[misc]
    gap = jnp.log(jnp.maximum(sigma_squared, 1e-30) / jnp.maximum(two_kappa_theta, 1e-30))
    return jnp.where(two_kappa_theta > 0, gap + _FELLER_MARGIN, 10 - two_kappa_theta)
