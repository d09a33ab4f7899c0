"""How many paths and time steps a simulation takes, and its seed."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.pricing.arguments import any_traced, is_traced, namespace, warn, whole_number
from jaxvol.transforms.piecewise import as_pieces

_MOST_STEPS = 10**7
_MOST_STEPS_FOR_SPEED = 20_000  # a default that takes minutes would look like a hang
_STEPS_PER_REVERSION = 8  # in the time 1/kappa
_STEPS_PER_SWING = 1  # in the time that a variance takes to move by its own size


def checked_paths(paths: Any, least: int = 100) -> int:
    return whole_number("paths", paths, least, 10**8)


def checked_seed(seed: Any) -> Any:
    return seed if is_traced(seed) else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))


def step_count(model: Model, maturity: Any, steps: Any, per_year: int = 250, least: int = 64) -> Any:
    """The caller's `steps`, or enough for the model's fastest factor. Too few for that draw a warning."""
    xp = namespace(model, maturity)
    years = xp.nan_to_num(maturity, posinf=0.0)
    needed = xp.ceil(xp.nan_to_num(_steps_per_year(xp, model) * years, posinf=0.0))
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


def _steps_per_year(xp: Any, model: Model) -> Any:
    needed, dynamics = 0.0, model.dynamics()
    factors = [factor for _, factor in as_pieces(dynamics)]
    factors = jax.device_get(factors) if xp is np else factors
    levels = [xp.maximum(xp.maximum(factor.v0, xp.max(factor.theta)), 1e-12) for factor in factors]
    for factor, level in zip(factors, levels, strict=True):
        # A square-root factor's swings are set against the whole variance, so a tiny factor asks for little.
        swings = xp.max(factor.sigma) ** 2 / (
            sum(levels) + dynamics.constant_variance if factor.power == 0.5 else 0.25
        )
        speed = xp.maximum(_STEPS_PER_REVERSION * xp.max(factor.kappa), _STEPS_PER_SWING * swings)
        needed = xp.maximum(needed, xp.where(level > 1e-12, speed, 0.0))
    return needed


def without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _refuse_derivative(leaf) if is_traced(leaf) else leaf, tree)


@jax.custom_jvp
def _refuse_derivative(value: Array) -> Array:
    return value


@_refuse_derivative.defjvp
def _no_derivative(primals: Any, tangents: Any) -> Any:
    # Pathwise derivatives would miss the jumps, the switches and the atom at zero variance.
    raise InputError(
        "A simulation has no derivatives. Use jaxvol.greeks, a contract's own delta, or differences with a fixed seed."
    )
