"""A time step of a price whose volatility is scaled by a local vol or a leverage L(t, x).

Holding L at its value at the start of a step would flatten the skew by about one part in the number of steps. So
this is Platen's second-order scheme, which looks up L a standard deviation to each side, and needs no derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.dynamics import Leverage
from jaxvol.numerics.kernels.elementary import fusion_barrier

_CELLS = 128  # on each side of the forward


class Scaled(NamedTuple):
    """The step's log return. `factor` is L at its start, and `slope` is that of ln L by x."""

    log_return: Array
    factor: Array
    slope: Array


def over_step(leverage: Leverage, start: Array, end: Array) -> Callable[[Array], Array]:
    """The root mean square of L over a step, as a function of x.

    It is tabulated once, at even steps in √|x|, so that each path finds its place without a search.
    """
    extent, place = leverage.extent(end), np.linspace(-1.0, 1.0, 2 * _CELLS + 1)
    table = fusion_barrier(jnp.sqrt(leverage.mean_square(start, end, extent * place * abs(place))))

    def look_up(x: Array) -> Array:
        position = _CELLS * (1 + jnp.sign(x) * jnp.sqrt(jnp.minimum(abs(x) / extent, 1.0)))
        cell = jnp.clip(position.astype(jnp.int32), 0, 2 * _CELLS - 1)
        below, above = (table.at[index].get(mode="promise_in_bounds") for index in (cell, cell + 1))
        return fusion_barrier(below + (position - cell) * (above - below))

    return look_up


def scaled_step(
    at: Callable[[Array], Array], x: Array, noise: Array, variance: Array, expected: Array
) -> Scaled:
    """Before scaling, the step has `noise`, ∫√v dW, and `variance`, ∫v dt, whose mean is `expected`."""
    here, deviation = at(x), jnp.sqrt(expected) + 1e-30
    centre = x - here**2 * expected / 2
    up, down, landed = (at(centre + here * shift) for shift in (deviation, -deviation, noise))
    tilt = (up - down) / (2 * deviation)
    log_return = (
        (up + down + 2 * here) / 4 * noise
        + tilt * (noise**2 - variance) / 2
        - (here**2 + landed**2) * variance / 4
    )
    return Scaled(log_return, here, tilt / here**2)
