"""The model at a point of the box, and the derivatives of its transform by the coordinates.

Forward mode costs a pass for each direction. A clock has a speed for every expiry, but an expiry's prices depend
only on its own business time, and on the variance of the events before it. So the parts add just those two
directions, and `Point.gram` turns them into derivatives by each speed and move.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.calibration.parameters.box import Box
from jaxvol.calibration.parameters.calendar import Periods
from jaxvol.calibration.parameters.family import Family
from jaxvol.models.base import Model

#: The real and imaginary parts of ln φ on Lewis's line.
Exponent = tuple[Array, Array]
Out = TypeVar("Out")


def along(function: Callable[..., Out], primal: Array | tuple, directions: Array | tuple) -> tuple[Out, Out]:
    """A function's value, and its derivatives along a first axis of `directions`."""
    return jax.vmap(lambda direction: jax.jvp(function, (primal,), (direction,)), out_axes=(None, 0))(
        directions
    )


class Point:
    """`model` has no parts. `slopes` (coordinate, element) is how fast each coordinate moves the `values`."""

    def __init__(self, family: Family, box: Box, periods: Periods, position: Array) -> None:
        self.values, self.slopes = box.decode(position), box.slopes(position)
        self._family, self._periods, self._slots = family, periods, len(periods.start)
        self._size, self._own = len(self.values) - self._slots, len(position) - self._slots
        self.model = family.model(self.values[: self._size])
        self.directions = self._own + 2 * bool(self._slots)

    def with_slopes(self, function: Callable[[Model], Out]) -> tuple[Out, Out]:
        """A function of the model, and its derivatives by the model's own coordinates."""
        values, slopes = self.values[: self._size], self.slopes[: self._own, : self._size]
        return along(lambda values: function(self._family.model(values)), values, slopes)

    def business_time(self, maturity: Array) -> Array:
        if not self._slots:
            return maturity
        elapsed = (self._spans(maturity) * self.values[self._size :]).sum(-1)
        return jnp.where(self._periods.length.any(), elapsed, maturity)

    def exponent(self, method: str, w: Array, maturity: Array) -> Exponent:
        """The whole model's, from the `method` "log_lewis" or "coarse_log_lewis"."""
        return self._with_events(getattr(self.model, method)(w, self.business_time(maturity)), w, maturity)

    def exponent_with_slopes(self, method: str, w: Array, maturity: Array) -> tuple[Exponent, Exponent]:
        time = self.business_time(maturity)
        exponent, slopes = self.with_slopes(lambda model: getattr(model, method)(w, time))
        if self._slots:
            by_time = jax.jvp(lambda t: getattr(self.model, method)(w, t), (time,), (jnp.ones_like(time),))[1]
            by_variance = -(w * w + 0.25) / 2, jnp.zeros_like(w)
            slopes = tuple(
                jnp.concatenate([own, jnp.stack(jnp.broadcast_arrays(*more))])
                for own, *more in zip(slopes, by_time, by_variance, strict=True)
            )
        return self._with_events(exponent, w, maturity), slopes

    def gram(self, residual: Array, slopes: Array, maturity: Array | None = None) -> Array:
        """r·r, Jᵀr and JᵀJ over all the coordinates, as one matrix.

        The `slopes` of quotes (row, column) at these maturities are by direction. Others are by coordinate.
        """
        both, size = jnp.concatenate([residual[None], slopes]), 1 + len(self.slopes)
        if maturity is None or not self._slots:
            flat = both.reshape(len(both), residual.size)
            return jnp.pad(_product("iq,jq->ij", flat, flat), (0, size - len(both)))
        by_row, own = _product("irc,jrc->rij", both, both), 1 + self._own
        by_element = (
            self._spans(maturity[:, 0]),
            2 * self._is_after(maturity[:, 0]) * self.values[self._size :],
        )
        chain = _product("rde,ce->rdc", jnp.stack(by_element, 1), self.slopes[self._own :, self._size :])
        cross = _product("rid,rdc->ic", by_row[:, :own, own:], chain)
        of_parts = _product("rdb,rdc->bc", chain, _product("rde,rec->rdc", by_row[:, own:, own:], chain))
        return jnp.block([[by_row[:, :own, :own].sum(0), cross], [cross.T, of_parts]])

    def _with_events(self, exponent: Exponent, w: Array, maturity: Array) -> Exponent:
        if not self._slots:
            return exponent
        variance = (self._is_after(maturity) * self.values[self._size :] ** 2).sum(-1)
        return exponent[0] - variance * (w * w + 0.25) / 2, exponent[1]

    def _spans(self, maturity: Array) -> Array:
        """For how long each speed acts before each maturity."""
        return jnp.clip(maturity[..., None] - self._periods.start, 0.0, self._periods.length)

    def _is_after(self, maturity: Array) -> Array:
        return maturity[..., None] > self._periods.event * (1 + 16 * jnp.finfo(maturity.dtype).eps)


def _product(subscripts: str, left: Array, right: Array) -> Array:
    return jnp.einsum(subscripts, left, right, precision="highest")  # TF32 would lose JᵀJ's small directions
