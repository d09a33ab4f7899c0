"""The effect of cash dividends on a contract that has a formula without them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve
from jaxvol.models.base import Model


def cash_effect(
    simulate: Callable[[Array, Array], Array],
    model: Model,
    curve: Curve | None,
    start: ArrayLike,
    end: ArrayLike,
) -> Array | float:
    """`simulate(start, end)` if a dividend falls after a `start` and no later than its `end`, and otherwise 0.

    Under jit that may be known only as the program runs. What would raise is then NaN, and only if one does fall
    there: the effect under a model that has no paths, and its derivative by the two dates.
    """
    if curve is None or curve.dividends is None:
        return 0.0
    times = [lax.stop_gradient(x) if is_traced(x) else x for x in (curve.dividends, start, end)]
    xp = namespace(times)
    dividends, first, last = map(xp.asarray, times)
    is_paid = ((dividends[:, 0] > first[..., None]) & (dividends[:, 0] <= last[..., None])).any(-1)
    if xp is np:
        return simulate(start, end) if is_paid.any() else 0.0  # type: ignore[arg-type]
    unknown = jnp.where(is_paid, jnp.nan, 0.0)
    if model.has_integrated_variance():
        return unknown
    once = jax.jit(lambda: simulate(times[1], times[2]))  # type: ignore[arg-type]
    effect = lax.cond(is_paid.any(), once, lambda: jnp.zeros_like(jax.eval_shape(once)))
    return effect + _with_slope(unknown, jnp.add(start, end))


@jax.custom_jvp
def _with_slope(slope: Array, x: Array) -> Array:
    """Zero, with this derivative by `x`."""
    return jnp.zeros_like(x)


_with_slope.defjvps(None, lambda tangent, _, slope, x: slope * tangent)
