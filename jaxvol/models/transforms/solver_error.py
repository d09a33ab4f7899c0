"""The error of a transform that is solved numerically, from a second solution."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_POINTS = 16


def price_gap(two_log_transforms: Callable[[Array], Any], variance: Array) -> Array:
    """The most that the gap between two solutions can move Lewis's integral, as a fraction of the forward.

    The function takes frequencies with one more leading axis than the total `variance`.
    """
    step = jnp.log(1000 * lax.rsqrt(variance + 1e-12) + 2) / _POINTS
    x = step * jnp.arange(0.5, _POINTS, dtype=step.dtype).reshape(-1, *(1,) * step.ndim)
    one, other = map(
        jnp.exp, two_log_transforms(jnp.sinh(x) / 2 - 0.5j)
    )  # dw/(w² + 1/4) is then 2 dx/cosh(x)
    return 2 / math.pi * step * (abs(one - other) / jnp.cosh(x)).sum(0)
