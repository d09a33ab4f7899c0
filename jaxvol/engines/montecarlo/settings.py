"""How many paths and time steps a simulation takes, and its seed."""

from types import ModuleType

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.inputs.arguments import any_traced, is_traced, namespace, warn, whole_number
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Piecewise, as_pieces

_MOST_STEPS = 10**7
_MOST_STEPS_FOR_SPEED = 20_000  # caps the default for a fast variance, which could otherwise run for minutes
# With these, a kappa of 547 and a sigma of 29 leave 0.02% of error in a European price, and a quarter of them 0.2%.
_STEPS_PER_REVERSION = 8  # steps in 1/kappa years
_STEPS_PER_SWING = 1  # steps in the time that a variance's noise takes to move it by its own size


def checked_paths(paths: object, least: int = 100) -> int:
    return whole_number("paths", paths, least, 10**8)


def checked_seed(seed: ArrayLike) -> ArrayLike:
    return seed if is_traced(seed) else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))


def step_count(
    model: Model, maturity: Array, steps: int | None, per_year: int = 250, least: int = 64
) -> Array:
    """The caller's `steps`, or enough for the model's fastest factor. Too few for that draw a warning.

    The count is for a clock at speed 1. `TimeSteps` adds to it where a model's clock runs faster.
    """
    model.refuse_inherited("dynamics")
    whole = ExtendedDynamics.of(model.dynamics())
    dynamics = whole.core
    if whole.leverage is not None:  # a fitted surface bends sharply at short maturities
        per_year = max(2 * per_year, 250)
    xp = namespace(dynamics, maturity)
    years = xp.nan_to_num(maturity, posinf=0.0)
    needed = xp.ceil(xp.nan_to_num(_steps_per_year(xp, dynamics) * years, posinf=0.0))
    if steps is None:
        usual = xp.clip(xp.ceil(per_year * years), least, _MOST_STEPS)
        steps = xp.maximum(usual, xp.minimum(needed, _MOST_STEPS_FOR_SPEED))
    else:
        steps = whole_number("steps", steps, 1, _MOST_STEPS)
    if not any_traced(needed, steps) and 2 * steps < needed:
        warn(
            f"{int(steps):,} steps are too few for a variance that moves this fast, so the result may be biased "
            f"by more than its standard error. Pass steps={int(min(needed, _MOST_STEPS))}."
        )
    return xp.asarray(steps, np.int32)


def _steps_per_year(xp: ModuleType, dynamics: Dynamics | Piecewise) -> Array | float:
    dynamics = jax.device_get(dynamics) if xp is np else dynamics
    needed, factors = 0.0, [factor for _, factor in as_pieces(dynamics)]
    levels = [xp.maximum(xp.maximum(factor.v0, xp.max(factor.theta)), 1e-12) for factor in factors]
    for factor, level in zip(factors, levels, strict=True):
        # A square-root factor's noise is compared with the total variance, so a tiny factor needs few steps.
        swings = xp.max(factor.sigma) ** 2 / (
            sum(levels) + xp.min(dynamics.constant_variance) if factor.power == 0.5 else 0.25
        )
        speed = xp.maximum(_STEPS_PER_REVERSION * xp.max(factor.kappa), _STEPS_PER_SWING * swings)
        needed = xp.maximum(needed, xp.where(level > 1e-12, speed, 0.0))
    return needed
