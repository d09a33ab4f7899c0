"""One description of every model's stochastic dynamics, which the engines read in place of its class."""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.parameters import numeric_array

__all__ = ["Dynamics", "Factor", "Jumps", "Piecewise", "Regimes"]

_HAS_PARTS = "This needs a model without a clock, events or local vol, such as heston."


class Factor(NamedTuple):
    """One variance factor. It adds √v dW to the price's return, and is independent of the other factors.

        dv = kappa (level − v) dt + sigma v^power dW′ + noise dZ,  dW dW′ = rho dt
        d level = level_drift dt + level_vol dB,  from theta

    With `Regimes`, each of theta, sigma, noise, level_drift and level_vol may be a pair, with one value per
    regime. The factor is affine, and so has a transform, if its power is 0.5 and its sigma is one number.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance now, per year.
        sigma: Volatility of variance.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        power: A plain number, not a parameter: 0.5 for Heston's square root, or 1 for the GARCH diffusion.
        noise: Additive noise in the variance, in variance per √year.
        level_drift: Drift of the long-run variance, in variance per year.
        level_vol: Volatility of the long-run variance, in variance per √year.

    Example:
        >>> from jaxvol.models.dynamics import Dynamics, Factor
        >>> heston = Dynamics((Factor(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7),))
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

    @property
    def has_gaussian_terms(self) -> bool:
        """Whether it has additive noise or a moving level, either of which lets the variance go below zero."""
        return any(term is not None for term in (self.noise, self.level_drift, self.level_vol))


class Jumps(NamedTuple):
    """Poisson jumps, normal in the log price. The drift makes up for them, so they leave the forward as it is.

    With `Regimes`, each argument may be a pair, with one value per regime.

    Args:
        rate: Expected jumps per year.
        mean: Mean of a jump, in log price: −0.1 is a fall of about 10%.
        vol: Standard deviation of a jump, in log price.

    Example:
        >>> from jaxvol.models.dynamics import Dynamics, Jumps
        >>> merton = Dynamics(constant_variance=0.04, jumps=Jumps(rate=0.5, mean=-0.1, vol=0.15))
    """

    rate: Any
    mean: Any
    vol: Any


class Regimes(NamedTuple):
    """A Markov chain with two states, independent of every other noise. A pair of values follows its state.

    Args:
        switch_rates: The rates of leaving regime 1 and of leaving regime 2, per year.
        p1: The probability of being in regime 1 now.

    Example:
        >>> from jaxvol.models.dynamics import Dynamics, Regimes
        >>> calm_or_wild = Dynamics(constant_variance=[0.02, 0.16], regimes=Regimes([1.0, 4.0], p1=1.0))
    """

    switch_rates: Any
    p1: Any

    def share_at(self, time: ArrayLike) -> Array:
        """The probability of being in regime 1 at each time."""
        settled, speed = self._settling()
        return settled + (self.p1 - settled) * jnp.exp(-speed * time)

    def average(self, values: Any, time: ArrayLike) -> Array:
        """The regimes' two values, weighted by the time that the chain expects to spend in each up to `time`."""
        settled, speed = self._settling()
        elapsed = speed * time + 1e-12
        share = settled + (self.p1 - settled) * -jnp.expm1(-elapsed) / elapsed
        return share * values[0] + (1 - share) * values[1]

    def _settling(self) -> tuple[Array, Array]:
        """The long-run probability of regime 1, and the rate at which today's tends to it."""
        leave, enter = self.switch_rates[0], self.switch_rates[1] + 1e-12
        return enter / (leave + enter), leave + enter


class Dynamics(NamedTuple):
    """The equations of a model, as its `dynamics` method returns them. The log price is the sum of these parts.

    Args:
        factors: Any number of `Factor`s.
        constant_variance: A variance per year that does not diffuse. With `regimes`, it may be a pair.
        jumps: `Jumps`, if the price has them.
        regimes: `Regimes`, if any value is a pair. Given the regimes' path, the parts are independent.

    Example:
        >>> from jaxvol.models.dynamics import Dynamics, Factor, Jumps
        >>> bates = Dynamics((Factor(0.04, 2.0, 0.04, 0.5, -0.7),), jumps=Jumps(0.5, -0.1, 0.15))
    """

    factors: tuple[Factor, ...] = ()
    constant_variance: Any = 0.0
    jumps: Jumps | None = None
    regimes: Regimes | None = None


def is_by_regime(core: Dynamics | Piecewise, values: Any) -> bool:
    """Whether any of these values of the dynamics, such as `core.jumps`, differs between the regimes."""
    return core.regimes is not None and any(jnp.ndim(leaf) for leaf in jax.tree.leaves(values))


def regime_average(core: Dynamics | Piecewise, value: Any, time: ArrayLike) -> Any:
    """The expected average, from today to `time`, of a value that may differ between the regimes."""
    return core.regimes.average(value, time) if core.regimes and jnp.ndim(value) else value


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
        """Raises, so that code written for constant parameters cannot mistake the pieces for regimes."""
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
    #: A simulation's derivative bumps the speeds of `clock`. These copies, if set, are not bumped. The
    #: simulation takes its time steps and its Poisson jumps from them, so that those do not move.
    step_clock: Clock | None = None
    jump_clock: Clock | None = None

    @classmethod
    def of(cls, dynamics: AnyDynamics) -> ExtendedDynamics:
        """The dynamics of one parameter set in this form, or an error that names a field no engine can honour."""
        return dynamics if isinstance(dynamics, ExtendedDynamics) else cls(_checked(dynamics))

    @property
    def factors(self) -> NoReturn:
        """Raises, so that code which knows nothing of the parts cannot silently leave them out of a price."""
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

#: The fields that may have one value per regime.
_BY_REGIME = {
    Factor: ("theta", "sigma", "noise", "level_drift", "level_vol"),
    Jumps: Jumps._fields,
}


def _checked(core: object) -> Dynamics | Piecewise:
    """The same dynamics with arrays for lists, once every field has a type and a shape that the engines take."""
    if isinstance(core, Piecewise):
        return _checked_pieces(core)
    if not isinstance(core, Dynamics):
        raise InputError(f"`dynamics` must return a jaxvol.models.dynamics.Dynamics, not {core!r:.80}.")
    factors, jumps, regimes = core.factors, core.jumps, core.regimes
    if not isinstance(factors, list | tuple) or isinstance(factors, Factor):
        factors = (factors,)

    def one_or_pair(label: str, value: Any, may_switch: bool) -> Any:
        value = _numbers(label, value)
        if not jnp.ndim(value) or (may_switch and regimes is not None and value.shape == (2,)):
            return value
        if not may_switch:
            remedy = "It cannot differ by regime, and each factor needs a Factor of its own"
        elif regimes is None:
            remedy = "For one value per regime, give the Dynamics `regimes`"
        else:
            remedy = "There are two regimes, so it may also be a pair"
        raise InputError(f"{label} must be one number, but has shape {value.shape}. {remedy}.")

    def part(label: str, value: Any, kind: Any) -> Any:
        _require_type(label, value, kind)
        return value._replace(
            **{
                name: one_or_pair(f"{label}.{name}", field, name in _BY_REGIME[kind])
                for name, field in value._asdict().items()
                if name != "power" and not (field is None and name in kind._field_defaults)
            }
        )

    factors = tuple(part(f"factors[{index}]", factor, Factor) for index, factor in enumerate(factors))
    for index, factor in enumerate(factors):
        if not (isinstance(factor.power, int | float) and factor.power in (0.5, 1)):
            raise InputError(
                f"factors[{index}].power must be the plain number 0.5 or 1, but is {factor.power!r:.80}. For "
                "another power, write `log_cf` and leave out `dynamics`."
            )
    if regimes is not None:
        _require_type("regimes", regimes, Regimes)
        rates = _numbers("regimes.switch_rates", regimes.switch_rates)
        if jnp.shape(rates) != (2,):
            raise InputError(
                f"regimes.switch_rates must be a pair, but has shape {jnp.shape(rates)}. There are two regimes, "
                "and it holds the rate of leaving each."
            )
        regimes = Regimes(rates, one_or_pair("regimes.p1", regimes.p1, False))
    constant = one_or_pair("constant_variance", core.constant_variance, True)
    return Dynamics(factors, constant, None if jumps is None else part("jumps", jumps, Jumps), regimes)


def _checked_pieces(core: Piecewise) -> Piecewise:
    _require_type("factor", factor := core.factor, Factor)
    unsupported = [
        name for name in ("noise", "level_drift", "level_vol") if getattr(factor, name) is not None
    ]
    if unsupported or not (isinstance(factor.power, float) and factor.power == 0.5):
        raise InputError(
            f"A Piecewise factor is Heston's, so it takes no {', '.join(unsupported) or 'power'}. Leave that out."
        )
    breaks = _numbers("breaks", core.breaks) if np.size(core.breaks) else ()
    if isinstance(breaks, jax.core.Tracer) or not (np.diff(np.append(0.0, breaks)) > 0).all():
        raise InputError(f"breaks must be plain, increasing times above 0, but is {core.breaks!r:.80}.")
    count, values = np.size(breaks) + 1, {}
    for name in Factor._fields[:5]:
        value, shape = _numbers(f"factor.{name}", getattr(factor, name)), () if name == "v0" else (count,)
        if jnp.shape(value) not in ((), shape):
            allowed = f" or {count}, one for each piece" if shape else ""
            raise InputError(f"factor.{name} must be one number{allowed}, but has shape {value.shape}.")
        values[name] = value + np.zeros(shape, np.int8) if jnp.shape(value) != shape else value
    return Piecewise(tuple(np.ravel(breaks).tolist()), Factor(**values))


def _numbers(label: str, value: Any) -> Any:
    """A float, or an array of them. An array of one value becomes that value."""
    if not (
        isinstance(value, float) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating))
    ):
        value = numeric_array(label, value)
        value = float(value) if isinstance(value, np.ndarray) and not value.ndim else value
    return value.reshape(()) if jnp.ndim(value) and value.size == 1 else value


def _require_type(label: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{label} must be a jaxvol.models.dynamics.{kind.__name__}, not {value!r:.80}.")
