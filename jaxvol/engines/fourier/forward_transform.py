"""The transform of a return that starts in the future, for any affine model.

Over the return itself the Riccati equations are those of an option. From its start back to today
they run on with u = 0, or with u = −i for a payoff that is in proportion to the price at the start. Both
have no source term, and the second only replaces κ by κ − ρσ in the variance's equation.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import AnyDynamics, Dynamics, ExtendedDynamics, Piecewise, Regimes, as_pieces
from jaxvol.models.parts import unwrap
from jaxvol.models.transforms import affine
from jaxvol.models.transforms.affine import log_independent_parts as log_independent_parts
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
    TimeRule,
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
    return affine.obstacle(ExtendedDynamics.of(model.dynamics())) is None


def require_affine(model: Model, contracts: str = "swaps", remedy: str = "jaxvol.simulate_swaps") -> Model:
    model.refuse_inherited("dynamics")
    if reason := affine.obstacle(ExtendedDynamics.of(model.dynamics())):
        name = getattr(model, "name", type(model).__name__)
        raise InputError(
            f"The {name} model is not affine, so its {contracts} have no formula: {reason}. Use {remedy}."
        )
    return model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ForwardReturn:
    """The `Transform` of a model's return over the `period` that ends at the maturity, from its dynamics.

    With `in_shares`, each outcome is weighted by the price, over its forward, at the return's start.
    """

    model: Model
    period: Array
    in_shares: bool = dataclasses.field(default=False, metadata={"static": True})
    has_transform: ClassVar[bool] = True

    @property
    def can_rebound(self) -> bool:
        core = ExtendedDynamics.of(self.model.dynamics()).core
        return any(factor.has_gaussian_terms for _, factor in as_pieces(core))

    def cf(self, u: ArrayLike, maturity: ArrayLike) -> Array:
        return jnp.exp(self.log_cf(jnp.asarray(u) + 0j, jnp.asarray(maturity) * 1.0))

    def is_valid(self) -> Array:
        return self.model.is_valid()

    def transform_error(self, maturity: Array) -> Array:
        return jnp.zeros_like(maturity)

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return self._log_transform(riccati, u, u, maturity)

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        w = w + 0 * maturity  # XLA's simplifier logs errors over long chains that start from a broadcast
        exponent = self._log_transform(on_lewis_line, w, w - 0.5j, maturity)
        return exponent.real, exponent.imag

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        whole = ExtendedDynamics.of(self.model.dynamics())
        return affine.revival(whole.core, w, whole.business_span(maturity - self.period, self.period))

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
        closed, integrated = affine.Split.of(core)
        exponent = log_independent_parts(closed, u, period + 0 * start, start)
        # Without a clock the returns have one length, so one pass over it serves every starting date.
        frequency, u = (jnp.expand_dims(x, range(len(shape) - x.ndim)) for x in (frequency, u))
        for part in (part for part in (Dynamics(closed.factors), integrated) if part.factors):
            factors, regimes = on_grid(part, len(shape))
            rule, is_ordered = _time_steps(self.model, part)
            source = affine.source(part, u)
            progress = over_return(factors, regimes, solve, frequency, period, rule, is_ordered, source)
            progress = jax.tree.map(
                lambda x: jnp.broadcast_to(x, x.shape[: x.ndim - len(shape)] + shape), progress
            )
            progress = _back_to_today(rule, progress, factors, regimes, start, self.in_shares)
            exponent += log_transform(progress, factors, regimes, start + period)
        return exponent


def expected_variance(model: Model, dynamics: Dynamics, time: Array) -> Array:
    """E v at each business time, summed over the factors: the slope of ln E exp(D·v) at D = 0, by a complex step.

    `dynamics` are those of the model without its parts.
    """
    step = 1e-10
    if not dynamics.factors:
        return jnp.zeros_like(time)
    dynamics = dynamics._replace(regimes=affine.Split.of(dynamics).integrated.regimes)
    (factors, regimes), (rule, is_ordered) = on_grid(dynamics, time.ndim), _time_steps(model, dynamics)
    start = beginning(factors, time.shape, is_ordered)
    end = _back_to_today(rule, start._replace(value=start.value + 1j * step), factors, regimes, time)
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


def _time_steps(model: Model, dynamics: Dynamics) -> tuple[TimeRule, bool]:
    """The rule of the time integral, and whether it keeps the regimes in time order."""
    keeps_order = unwrap(model)[0]._keeps_time_order
    return affine.time_rule(dynamics, keeps_order), keeps_order and dynamics.regimes is not None


def _back_to_today(
    rule: TimeRule,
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
    return integrate(start, factors, regimes, solve, duration, speed, rule)
