"""The transform of a return that starts in the future, for any affine model.

Over the return itself the Riccati equations are those of an option. From its start back to today
they run on with u = 0, or with u = −i for a payoff that is in proportion to the price at the start. Both
have no source term, and the second only replaces κ by κ − ρσ in the variance's equation.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.bates import log_jumps
from jaxvol.models.dynamics import AnyDynamics, Dynamics, ExtendedDynamics, Piecewise, Regimes
from jaxvol.models.moving_level import exact_rule, is_time_ordered
from jaxvol.models.parameters import Value, data_field
from jaxvol.models.parts import unwrap
from jaxvol.models.transforms.piecewise import (
    lewis_segments,
    log_forward_transform,
    log_ratio,
    moment_explodes,
    segments,
)
from jaxvol.models.transforms.square_root import on_lewis_line, riccati
from jaxvol.models.transforms.time_integral import (
    Factors,
    Progress,
    Solver,
    beginning,
    integrate,
    log_transform,
    on_grid,
    over_return,
)
from jaxvol.numerics.kernels import complex_math
from jaxvol.numerics.kernels.elementary import horner

_SERIES_RADIUS = 0.05
_MEAN_DECAY = tuple((-1) ** n / math.factorial(n + 1) for n in reversed(range(9)))


def is_affine(model: Model) -> bool:
    whole = ExtendedDynamics.of(model.dynamics())
    if whole.leverage is not None:
        return False
    if isinstance(whole.core, Piecewise):
        return True
    return not any(factor.power != 0.5 or jnp.ndim(factor.sigma) for factor in whole.core.factors)


def require_affine(model: Model, contracts: str = "swaps", remedy: str = "jaxvol.simulate_swaps") -> Model:
    model.refuse_inherited("dynamics")
    if not is_affine(model):
        name = getattr(model, "name", type(model).__name__)
        raise InputError(f"The {name} model is not affine, so its {contracts} have no formula. Use {remedy}.")
    return model


class ForwardReturn(Model):
    """The return of `model` over the `period` that ends at the maturity, as a model that pricers take.

    With `in_shares`, each outcome is weighted by the price, over its forward, at the return's start.
    """

    model: Model
    period: Value = data_field()
    in_shares: bool = False

    def __post_init__(self) -> None:
        """Nothing is checked, since the model and the period are leaves and may be traced."""

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return self._log_transform(riccati, u, u, maturity)

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        w = w + 0 * maturity  # XLA's simplifier logs errors over long chains that start from a broadcast
        exponent = self._log_transform(on_lewis_line, w, w - 0.5j, maturity)
        return exponent.real, exponent.imag

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        period = ExtendedDynamics.of(self.model.dynamics()).business_span(maturity - self.period, self.period)
        return unwrap(self.model)[0].revival(w, period)

    def _log_transform(self, solve: Solver, frequency: Array, u: Array, end: Array) -> Array:
        whole, start = ExtendedDynamics.of(self.model.dynamics()), jnp.maximum(end - self.period, 0.0)
        times = whole.business_time(start), whole.business_span(start, self.period)
        exponent = self._of_core(whole.core, solve, frequency, u, *times)
        if whole.events is None:
            return exponent
        return exponent - (whole.event_variance(end) - whole.event_variance(start)) * u * (u + 1j) / 2

    def _of_core(
        self,
        core: Dynamics | Piecewise,
        solve: Solver,
        frequency: Array,
        u: Array,
        start: Array,
        period: Array,
    ) -> Array:
        """The log transform without events, for a `start` and a `period` in business time."""
        shape = jnp.broadcast_shapes(frequency.shape, start.shape)
        if isinstance(core, Piecewise):
            cut = segments if solve is riccati else lewis_segments
            during = cut(core, frequency, core.spans(start, start + period, len(shape)))
            return log_forward_transform(core, during, start, self.in_shares)
        exponent = log_independent_parts(core, u, period + 0 * start)
        if not core.factors:
            return exponent
        factors, regimes = on_grid(core, len(shape))
        # Without a clock the returns have one length, so one pass over it serves every starting date.
        frequency = jnp.expand_dims(frequency, range(len(shape) - frequency.ndim))
        rule, is_ordered = exact_rule(self.model), is_time_ordered(self.model)
        progress = over_return(factors, regimes, solve, frequency, period, rule, is_ordered)
        progress = jax.tree.map(
            lambda x: jnp.broadcast_to(x, x.shape[: x.ndim - len(shape)] + shape), progress
        )
        progress = _back_to_today(self.model, progress, factors, regimes, start, self.in_shares)
        return exponent + log_transform(progress, factors, regimes, start + period)


def log_independent_parts(dynamics: Dynamics, u: Array, period: Array) -> Array:
    """Log transform of the constant variance and the jumps, which do not depend on when a return starts."""
    exponent = -dynamics.constant_variance * period * u * (u + 1j) / 2
    return exponent + log_jumps(u, period, dynamics.jumps) if dynamics.jumps else exponent


def expected_variance(model: Model, dynamics: Dynamics, time: Array) -> Array:
    """E v at each business time, summed over the factors: the slope of ln E exp(D·v) at D = 0, by a complex step.

    `dynamics` are those of the model without its parts.
    """
    step = 1e-10
    if not dynamics.factors:
        return jnp.zeros_like(time)
    factors, regimes = on_grid(dynamics, time.ndim)
    start = beginning(factors, time.shape, is_time_ordered(model))
    end = _back_to_today(model, start._replace(value=start.value + 1j * step), factors, regimes, time)
    return log_transform(end, factors, regimes, time).imag / step


def second_moment_explodes(dynamics: AnyDynamics, period: Array, start: Array) -> Array:
    """Whether the squared simple return over `period`, beginning at any `start`, has an infinite mean."""
    whole, start = ExtendedDynamics.of(dynamics), jnp.atleast_1d(start)
    dynamics, period, start = whole.core, whole.business_span(start, period), whole.business_time(start)
    if isinstance(dynamics, Piecewise):
        return moment_explodes(dynamics, 2.0, start, period).any()
    if not dynamics.factors:
        return jnp.asarray(False)
    factors, period, start = lax.stop_gradient((Factors.of(dynamics, 0), period, start))
    kappa, sigma = factors.kappa, factors.sigma
    # Over the return, D' = σ²D²/2 − drift·D + 1 has a pole where this solution's denominator vanishes.
    drift = kappa - 2 * factors.rho * sigma
    square = drift**2 - 2 * sigma**2
    root = jnp.sqrt(abs(square))
    reach = jnp.where(root > 0, jnp.tanh(root * period / 2) / root, period / 2)
    during = jnp.where(square < 0, root * period / 2 >= jnp.arctan2(root, -drift), -drift * reach >= 1)
    value = riccati(jnp.asarray(-2j), period, kappa, sigma, factors.rho)[0].real
    before = value * sigma**2 * memory(kappa, start) >= 2
    sources = (abs(term) for term in (factors.v0, *factors[-4:]) if term is not None)
    return ((during | before) & (sum(sources) > 0)).any()  # a factor that stays at 0 cannot explode


def memory(kappa: Array, time: Array) -> Array:
    """(1 − exp(−κt))/κ."""
    x = kappa * time
    is_short = abs(x) < _SERIES_RADIUS
    series = horner(_MEAN_DECAY, jnp.where(is_short, x, 0.0))
    return time * jnp.where(is_short, series, (1 - jnp.exp(-x)) / jnp.where(is_short, 1.0, x))


def before_return(factors: Factors, value: Array, integral: Array, time: Array) -> tuple[Array, Array]:
    """D and ∫D, `time` before the start of a return at which they are `value` and `integral`."""
    linear = value * memory(factors.kappa, time)
    z = -(factors.sigma**2) / 2 * linear
    decayed = value * jnp.exp(-factors.kappa * time)
    return decayed * complex_math.reciprocal(1 + z), integral + linear * log_ratio(z)


def _back_to_today(
    model: Model,
    start: Progress,
    factors: Factors,
    regimes: Regimes | None,
    duration: Array,
    in_shares: bool = False,
) -> Progress:
    reverting = factors._replace(kappa=factors.kappa - factors.rho * factors.sigma) if in_shares else factors

    def solve(time: Array) -> tuple[Array, Array]:
        return before_return(reverting, start.value, start.integral, time)

    speed = lax.stop_gradient(abs(reverting.kappa) + factors.sigma**2 * abs(start.value) / 2).max(0)[0]
    return integrate(start, factors, regimes, solve, duration, speed, exact_rule(model))
