"""Where a simulation's time steps fall between two dates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.models.dynamics import AnyDynamics, Clock, ExtendedDynamics

FASTEST = 1000.0  # a clock's speed beyond this adds no more steps, so that a simulation always ends


class TimeSteps(NamedTuple):
    """A `number` of steps from `start` to `end`, evenly spaced on the clock `pace` if there is one."""

    start: Array
    end: Array
    number: Array
    pace: Clock | None

    @classmethod
    def of(cls, dynamics: AnyDynamics, start: Array, end: Array, count: Array) -> "TimeSteps":
        """`count` equal steps, and more where a clock runs fast, so that none is longer in business time."""
        dynamics = ExtendedDynamics.of(dynamics)
        if (clock := dynamics.step_clock or dynamics.clock) is None:
            return cls(start, end, count, None)
        pace = Clock(clock.times, jnp.clip(clock.speeds, 1.0, FASTEST))
        stretch = (pace.business_time(end) - pace.business_time(start)) / (end - start)
        more = jnp.where(count > 0, jnp.ceil(count * stretch * (1 - 1e-5)), 0)
        return cls(start, end, more.astype(jnp.int32), pace)

    def at(self, index: Array) -> tuple[Array, Array]:
        """The calendar time at which a step begins, and its length."""
        if self.pace is None:
            length = (self.end - self.start) / self.number
            return self.start + index * length, length
        first, last = self.pace.business_time(jnp.stack([self.start, self.end]))
        ends = index + jnp.arange(2)
        times = self.pace.inverse().business_time(first + (last - first) * ends / self.number)
        # The dates themselves are kept exact, so that an event on one of them falls on the right side.
        start, end = jnp.where(ends == 0, self.start, jnp.where(ends == self.number, self.end, times))
        return start, end - start
