"""The time that has passed as one more parameter of a model, so that theta is found like any other
derivative.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.parameters import REAL, Parameter, Value
from jaxvol.models.parts import unwrap
from jaxvol.models.passing_time import depends_on_date, rolled
from jaxvol.models.piecewise_heston import PiecewiseHeston
from jaxvol.models.transforms.piecewise import carry_back, segments

_PASSED = Parameter("time that has passed, in years", REAL, (0.0, 1.0))


class Ageing(Model):
    """`rolled(model, passed)`, to first order in `passed`. It is used only at 0, for the derivative there."""

    model: Model
    passed: Value = _PASSED.field()

    def log_cf(self, u: Array, maturity: Array) -> Array:
        core, start, end, events = self._core_and_times(maturity)
        if type(core) is PiecewiseHeston:
            pieces = core.dynamics()
            value, total = carry_back(segments(pieces, u, pieces.spans(0.0, end, u.ndim).at[0].add(-start)))
            exponent = core.v0 * value + total
        elif depends_on_date(core):  # a user's model, which says how it changes only through `rolled`
            step = 0.01 * float(jnp.finfo(end.dtype).eps) ** (1 / 3)
            exponent = core.log_cf(u, end)
            change = rolled(core, step).log_cf(u, jnp.maximum(end - step, 0.0)) - exponent
            exponent += start * lax.stop_gradient(change) / step
        else:
            exponent = core.log_cf(u, end - start)
        return exponent - events * u * (u + 1j) / 2

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        core, start, end, events = self._core_and_times(maturity)
        if depends_on_date(core):
            return super().log_lewis(w, maturity)
        real, imaginary = core.log_lewis(w, end - start)
        return real - events * (w * w + 0.25) / 2, imaginary

    def _core_and_times(self, maturity: Array) -> tuple[Model, Any, Array, Any]:
        """The model under the parts, its business time now and at the maturity, and the events' variance."""
        core, clock, events = unwrap(self.model)
        start, end = self.passed, jnp.asarray(maturity) + self.passed
        if clock is not None:
            speed_now = jnp.asarray(clock.speeds)[(clock.times[:-1] <= 0).sum()]
            start, end = start * speed_now, clock.business_time(end)
        return core, start, end, 0.0 if events is None else events.event_variance(maturity)


def ageing(model: Model) -> Model | None:
    """What to differentiate for a theta: the model itself if it is the same on every date, or None if it changes
    with the date and does not say how."""
    core, clock, _ = unwrap(model)
    if clock is None and not depends_on_date(core):
        return model
    try:
        rolled(core, 0.0)
    except InputError:
        return None
    return Ageing(model=model, passed=jnp.zeros(())) if model.has_transform else None
