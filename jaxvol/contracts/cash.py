"""The effect of cash dividends on a contract that has a formula without them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve
from jaxvol.models.base import Model
from jaxvol.models.passing_time import is_by


def cash_effect(
    simulate: Callable[[Array, Array], Array],
    model: Model,
    curve: Curve | None,
    start: ArrayLike,
    end: ArrayLike,
) -> Array | float:
    """`simulate(start, end)` if the price holds escrowed cash at a `start`, and otherwise 0.

    Under jit, whether there is such cash may be known only as the program runs. Two things that would
    otherwise raise are then NaN, but only if there is: the effect under a model that cannot be simulated, and
    the effect's derivative by the two dates.
    """
    if curve is None or curve.dividends is None:
        return 0.0
    times = [lax.stop_gradient(x) if is_traced(x) else x for x in (start, end)]
    is_paid = may_have_effect(curve, *times)
    xp = namespace(is_paid)
    if xp is np:
        return simulate(start, end) if is_paid.any() else 0.0  # type: ignore[arg-type]
    unknown = jnp.where(is_paid, jnp.nan, 0.0)
    if model.has_integrated_variance():
        return unknown
    once = jax.jit(lambda: simulate(*times))  # type: ignore[arg-type]
    effect = lax.cond(is_paid.any(), once, lambda: jnp.zeros_like(jax.eval_shape(once)))
    return effect + _with_slope(unknown, jnp.add(start, end))


def may_have_effect(curve: Curve | None, start: ArrayLike, end: ArrayLike) -> Any:
    """Whether a cash dividend falls after `start`, and by `cash_until`, or by `end` on a curve without that."""
    if curve is None or curve.dividends is None:
        return np.False_
    times = curve.dividends[:, 0], start, end if curve.cash_until is None else curve.cash_until
    dates, first, last = map(namespace(times).asarray, times)
    return (~is_by(dates, first[..., None]) & is_by(dates, last[..., None])).any(-1)


@jax.custom_jvp
def _with_slope(slope: Array, x: Array) -> Array:
    """Zero, with this derivative by `x`."""
    return jnp.zeros_like(x)


_with_slope.defjvps(None, lambda tangent, _, slope, x: slope * tangent)
