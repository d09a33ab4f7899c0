"""A model that runs in business time."""

import dataclasses
from typing import final

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.dynamics import Clock, ExtendedDynamics
from jaxvol.models.parameters import NON_NEGATIVE, Parameter, Value, numeric_array
from jaxvol.models.parts.events import WithEvents
from jaxvol.models.parts.part import Part
from jaxvol.models.passing_time import business_years, periods_left, rolled
from jaxvol.runtime.process import with_default_settings

SPEED = Parameter("speed of business time up to each time", NON_NEGATIVE, (0.01, 100.0), is_state=True)


@final
class Clocked(Part):
    """A model that runs in business time, whose speed changes at given times.

    At speed 2 a calendar day brings two days of the model's variance, mean reversion and jumps. Rates,
    dividends, events and contracts' dates stay in calendar time. The inner model's parameters keep their
    names, as in `clocked.kappa` and `clocked.replace(kappa=3.0)`.

    Args:
        model: Any model with a characteristic function, with or without events.
        times: Increasing calendar times, in years from today. Other times of the same count compile nothing
            new. They are not parameters: derivatives by them are 0, so that an optimiser leaves them alone.
        speeds: Years of business time per calendar year, at least 0. `speeds[i]` holds up to `times[i]`, and
            the last goes on after it.

    Raises:
        InputError: If the times do not increase, the speeds do not match them, or the model has no
            characteristic function or already has a clock.

    Example:
        >>> import jaxvol
        >>> heston = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
        >>> model = jaxvol.Clocked(model=heston, times=[0.1, 0.5], speeds=[2.0, 0.75])
        >>> print(model.name, f"{model.business_time(0.5):.2f}")
        heston+clock 0.50
    """

    suffix = "clock"
    times_key = "clock_times"
    speeds: Value = SPEED.field(lambda model: max(len(model.times), 1))

    @with_default_settings
    def business_time(self, maturity: ArrayLike) -> Array:
        return Clock(self.times, self.speeds).business_time(maturity)

    def dynamics(self) -> ExtendedDynamics:  # type: ignore[override]
        return self._dynamics_with(clock=Clock(self.times, self.speeds))

    def rolled(self, years: float) -> "Clocked":
        kept, times = periods_left(self.times, years)
        # The core ages in business time, but events under this clock keep calendar time.
        passed = business_years(self.times, self.speeds, years)
        inner = self.model
        inner = inner.rolled(years, passed) if isinstance(inner, WithEvents) else rolled(inner, passed)
        return Clocked(model=inner, times=times, speeds=self.speeds[kept])

    def _own_parameters(self) -> dict[str, Parameter]:
        return {"speeds": dataclasses.replace(SPEED, shape=np.shape(self.times)[-1:], varies=True)}

    def _check_sizes(self) -> None:
        speeds, count = numeric_array("speeds", self.speeds), self.times.shape[-1]
        self._set("speeds", speeds.reshape(1) if speeds.ndim == 0 else speeds)
        if not count or self.speeds.shape[-1] != count:
            raise InputError(
                f"A clock needs one speed for each of one or more times, but has {self.speeds.shape[-1]} for "
                f"{count}. speeds[i] holds up to times[i], and the last goes on after it."
            )
