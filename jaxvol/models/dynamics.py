"""One description of every model's stochastic dynamics, which the engines read in place of its class."""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError

__all__ = ["Dynamics", "Factor", "Jumps", "Piecewise", "Regimes"]

_HAS_PARTS = "This needs a model without a clock, events or local vol, such as heston."


class Factor(NamedTuple):
    """An independent variance factor, which adds √v dW to the return, with dW·dW' = rho dt:

        dv = kappa (level − v) dt + sigma v^power dW' + noise dZ
        level = theta + a shift that starts at 0 and moves by level_drift dt + level_vol dB

    theta, sigma, noise, level_drift and level_vol are scalars, or one value per regime.
    `power` is a Python float: 0.5 for the square-root factor, 1 for the GARCH diffusion.
    """

    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    power: float = 0.5
    noise: Any = None
    level_drift: Any = None
    level_vol: Any = None


class Jumps(NamedTuple):
    """Compensated Poisson jumps, normal in log price."""

    rate: Any
    mean: Any
    vol: Any


class Regimes(NamedTuple):
    """A two-state Markov chain with rates [λ12, λ21] that starts in regime 1 with probability p1."""

    switch_rates: Any
    p1: Any


class Dynamics(NamedTuple):
    """The log price's parts, which are independent given the regimes' path."""

    factors: tuple[Factor, ...] = ()
    constant_variance: Any = 0.0
    jumps: Jumps | None = None
    regimes: Regimes | None = None


class Piecewise(NamedTuple):
    """The dynamics of one square-root factor whose parameters change at given times, in place of `Dynamics`.

    Args:
        breaks: Increasing times in years.
        factor: Its kappa, theta, sigma and rho each have one value more than there are breaks.
    """

    breaks: tuple[float, ...]
    factor: Factor

    @property
    def constant_variance(self) -> float:
        return 0.0

    @property
    def jumps(self) -> None:
        return None

    @property
    def regimes(self) -> None:
        return None

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Refused, so that code for constant parameters cannot take the pieces for regimes."""
        raise InputError("This needs a model whose parameters do not change with time, such as heston.")

    def spans(self, start: Array | float, end: Array, axes: int = 0) -> Array:
        """The years that each piece has between two times, on a new first axis before at least `axes` more."""
        end = jnp.asarray(end)
        edges = jnp.pad(jnp.asarray(self.breaks, end.dtype), 1, constant_values=(0.0, np.inf))
        edges = edges.reshape(-1, *(1,) * max(jnp.ndim(start), end.ndim, axes))
        return jnp.diff(jnp.minimum(edges, end) - jnp.minimum(edges, start), axis=0)

    def log_transform(self, u: Array, maturity: Array) -> Array:
        """ln E exp(iu ln(S_T/F_T)) of the factor."""
        from jaxvol.models.transforms.piecewise import carry_back, segments  # which imports this file

        value, total = carry_back(segments(self, u, self.spans(0.0, maturity, u.ndim)))
        return self.factor.v0 * value + total


def as_pieces(dynamics: Dynamics | Piecewise) -> list[Piecewise]:
    """Each factor, with no breaks if its parameters are constant."""
    return [dynamics] if isinstance(dynamics, Piecewise) else [Piecewise((), f) for f in dynamics.factors]


class Clock(NamedTuple):
    """Business time, which passes at `speeds[i]` up to `times[i]`, and at the last speed ever after."""

    times: Array
    speeds: Array

    def speed(self, time: ArrayLike) -> Array:
        """The speed just before each calendar time."""
        return jnp.asarray(self.speeds)[self._interval(time)]

    def business_time(self, time: ArrayLike) -> Array:
        starts, business_starts = self._starts()
        interval = self._interval(time)
        return business_starts[interval] + self.speed(time) * (time - starts[interval])

    def inverse(self) -> Clock:
        """The clock that takes business time back to calendar time. Every speed must be above 0."""
        return Clock(self.business_time(self.times), 1 / self.speeds)

    def _interval(self, time: ArrayLike) -> Array:
        return (lax.stop_gradient(self.times[:-1]) < jnp.asarray(time)[..., None]).sum(-1)

    def _starts(self) -> tuple[Array, Array]:
        """When each interval begins, in calendar time and in business time."""
        starts = jnp.pad(lax.stop_gradient(self.times[:-1]), (1, 0))
        return starts, jnp.pad(jnp.cumsum(jnp.diff(starts) * self.speeds[:-1]), (1, 0))


class Events(NamedTuple):
    """At each calendar time, a normal jump in log price with the given variance, which keeps the forward."""

    times: Array
    variances: Array

    def total(self, values: Array, time: ArrayLike) -> Array:
        """The sum of `values`, one for each event, over the events before each time.

        An event at exactly that time is not counted. Nor is one within rounding of it, so that an event on
        a contract's date falls in the same period however that date was computed.
        """
        time = jnp.asarray(time)[..., None]
        times, values = (jnp.expand_dims(x, range(time.ndim - 1)) for x in (self.times, values))
        rounding = 16 * jnp.finfo(times.dtype).eps * jnp.maximum(times, 1.0)
        return jnp.where(times + rounding < time, values, 0.0).sum(-1)


class Leverage(Protocol):
    """A pytree that multiplies the price's volatility by a function of time and of ln(price / forward)."""

    def mean_square(self, start: Array, end: Array, x: Array) -> Array:
        """The average of the function's square between two times, which may be equal."""

    def extent(self, time: Array) -> Array:
        """The |x| beyond which the function has been flat, up to this time."""


class ExtendedDynamics(NamedTuple):
    """The dynamics of a model with parts: the `core` runs in business time, and the events in calendar time."""

    core: Dynamics | Piecewise
    clock: Clock | None = None
    events: Events | None = None
    leverage: Leverage | None = None
    #: A simulation's derivative bumps the speeds of `clock`. These copies, if set, stay as they were, and keep
    #: its time steps and its Poisson jumps in place.
    step_clock: Clock | None = None
    jump_clock: Clock | None = None

    @classmethod
    def of(cls, dynamics: AnyDynamics) -> ExtendedDynamics:
        """Any model's dynamics in this form."""
        return dynamics if isinstance(dynamics, ExtendedDynamics) else cls(dynamics)

    @property
    def factors(self) -> NoReturn:
        """Refused, so that code which knows nothing of the parts cannot leave them out of a price."""
        raise InputError(_HAS_PARTS)

    @property
    def regimes(self) -> NoReturn:
        raise InputError(_HAS_PARTS)

    def business_time(self, time: Array) -> Array:
        return time if self.clock is None else self.clock.business_time(time)

    def business_span(self, start: Array, span: Array) -> Array:
        """The business time that passes in `span` years from `start`."""
        return span if self.clock is None else self.business_time(start + span) - self.business_time(start)

    def event_variance(self, time: Array) -> Array:
        """The variance of the log price's jumps at the events before each time."""
        return jnp.zeros_like(time) if self.events is None else self.events.total(self.events.variances, time)


AnyDynamics = Dynamics | Piecewise | ExtendedDynamics
