"""A model whose price also jumps at known times, such as a stock's earnings."""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Events, ExtendedDynamics
from jaxvol.models.parameters import NON_NEGATIVE, Parameter, Value, numeric_array
from jaxvol.models.parts.part import Part
from jaxvol.models.passing_time import is_by, rolled, squeezed
from jaxvol.runtime.process import with_default_settings

MOVE = Parameter("standard deviation of an event's jump in log price", NON_NEGATIVE, (0.001, 1.0))


@final
class WithEvents(Part):
    """A model whose log price also takes an independent normal jump at each given time.

    A jump has the mean −move²/2, so forwards do not change. The inner model's parameters keep their names,
    as in `model.kappa` and `model.replace(kappa=3.0)`.

    Args:
        model: Any model with a characteristic function, with or without a clock, or one with a local vol.
        times: Increasing calendar times, in years from today. An event at exactly a contract's date comes
            after it. Other times of the same count compile nothing new.
        move: Standard deviation of a jump in log price: 0.08 is about 8%. One number for all the events, or
            a list with one for each.

    Raises:
        InputError: If the times do not increase, the moves do not match them, or the model has no
            characteristic function or already has events.

    Example:
        >>> import jaxvol
        >>> heston = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
        >>> model = jaxvol.WithEvents(model=heston, times=[0.04, 0.29], move=0.08)
        >>> print(model.name, f"{model.event_variance(0.5):.4f}")
        heston+events 0.0128
    """

    suffix = "events"
    times_key = "event_times"
    move: Value = MOVE.field()

    @property
    def moves(self) -> Array:
        """The standard deviation of each event's jump, whether or not they share one."""
        move = jnp.asarray(self.move)
        return jnp.broadcast_to(move[..., None] if self._is_shared else move, np.shape(self.times))

    @with_default_settings
    def event_variance(self, maturity: ArrayLike) -> Array:
        events = Events(self.times, self.moves**2)
        return events.total(events.variances, maturity)

    def dynamics(self) -> ExtendedDynamics:  # type: ignore[override]
        return self._dynamics_with(events=Events(self.times, self.moves**2))

    def rolled(self, years: float, business_years: float | None = None) -> Model:
        """The model after `years`. If a clock wraps this part, the model inside ages by `business_years`."""
        inner = rolled(self.model, years if business_years is None else business_years)
        times, is_ahead = self.times - years, is_by(years, self.times)  # one on the new date is still to come
        if isinstance(times, jax.core.Tracer):  # the shapes must stay, so those that have passed get no move
            return WithEvents(model=inner, times=squeezed(times), move=self.moves * is_ahead)
        if not is_ahead.any():
            return inner
        move = self.move if self._is_shared else self.move[is_ahead]
        return WithEvents(model=inner, times=np.maximum(times[is_ahead], 0.0), move=move)

    def padded(self) -> "WithEvents":
        """As `SurfaceModel.padded`, for events over a local vol."""
        return self.replace(model=self.model.padded())  # type: ignore[attr-defined]

    @property
    def _is_shared(self) -> bool:
        """Whether all the events share one `move`.

        In a population, `times` has the leading axes too, so a shared move has one axis fewer than `times`.
        """
        return np.ndim(self.move) < np.ndim(self.times)

    def _own_parameters(self) -> dict[str, Parameter]:
        shape = () if self._is_shared else np.shape(self.times)[-1:]
        return {"move": dataclasses.replace(MOVE, shape=shape, varies=True)}

    def _check_sizes(self) -> None:
        self._set("move", numeric_array("move", self.move))
        if not self._is_shared and self.move.shape[-1] != self.times.shape[-1]:
            raise InputError(
                f"move has {self.move.shape[-1]} values for {self.times.shape[-1]} events. Give one number for "
                "all of them, or a list with one for each."
            )
