"""The exact transform of any affine `Dynamics`, as a sum of independent terms.

A Heston factor, jumps and a constant variance each have a closed form. Jumps or a constant variance that depend
on the regime take one exponential of a 2×2 matrix. Only factors with additive noise, a moving level or a level
that depends on the regime need `time_integral`, which costs tens of times more.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Jumps, Piecewise, Regimes, is_by_regime
from jaxvol.models.transforms import piecewise, regime_step, time_integral
from jaxvol.models.transforms.square_root import log_factor, on_lewis_line, riccati
from jaxvol.models.transforms.time_integral import Solver, TimeRule
from jaxvol.numerics.kernels.elementary import sincos
from jaxvol.numerics.kernels.partials import with_reverse_partials
from jaxvol.numerics.kernels.riccati import analytic_riccati, lewis_factor

#: "coarse" is for a fit's search, "finer" for the derivatives in its last stage, and "guard" for its `Guard`.
Accuracy = Literal["exact", "finer", "coarse", "guard"]
#: The real and the imaginary part.
Pair = tuple[Array, Array]


class Split(NamedTuple):
    """Dynamics as two independent parts: one with a `closed` form, and one that is `integrated` over time.

    At most one of them has regimes.
    """

    closed: Dynamics
    integrated: Dynamics

    @classmethod
    def of(cls, core: Dynamics) -> Split:
        is_closed = [not (f.has_gaussian_terms or is_by_regime(core, f)) for f in core.factors]
        closed, integrated = (
            tuple(f for f, flag in zip(core.factors, is_closed, strict=True) if flag == wanted)
            for wanted in (True, False)
        )
        if not is_by_regime(core, integrated):
            regimes = core.regimes if _is_switching(core) else None
            return cls(core._replace(factors=closed, regimes=regimes), Dynamics(integrated))
        if _is_switching(core):  # one path of the regimes then drives the factors and the jumps together
            return cls(Dynamics(closed), core._replace(factors=integrated))
        return cls(core._replace(factors=closed, regimes=None), Dynamics(integrated, regimes=core.regimes))


def obstacle(whole: ExtendedDynamics) -> str | None:
    """What keeps these dynamics from being affine, in words, or None if they are."""
    if whole.leverage is not None:
        return "its volatility depends on the price"
    for index, factor in enumerate(() if isinstance(whole.core, Piecewise) else whole.core.factors):
        if factor.power != 0.5:
            return f"factors[{index}].power is {factor.power:g}"
        if is_by_regime(whole.core, factor.sigma):
            return f"factors[{index}].sigma differs by regime"
    return None


def log_cf(core: Dynamics | Piecewise, u: Array, maturity: Array, keeps_order: bool) -> Array:
    """ln E exp(iu ln(S_T/F_T)). Without `keeps_order`, the regimes' expectation is the papers' approximation."""
    if isinstance(core, Piecewise):
        return core.log_transform(jnp.asarray(u), maturity)
    closed, integrated = Split.of(core)
    terms = [log_factor(u, maturity, *factor[:5]) for factor in closed.factors]
    if integrated.factors:
        terms.append(_by_time_integral(integrated, riccati, jnp.asarray(u) + 0j, maturity, keeps_order))
    if _has_independent_parts(closed) or not terms:
        terms.append(log_independent_parts(closed, u, maturity))
    return _total(terms)


def log_lewis(
    core: Dynamics | Piecewise, w: Array, maturity: Array, keeps_order: bool, accuracy: Accuracy = "exact"
) -> tuple[Array, Array]:
    """The real and imaginary parts of `log_cf` at u = w − i/2, by kernels that are faster on that line."""
    if isinstance(core, Piecewise):
        return _parts(_of_pieces(core, w, maturity, accuracy))
    closed, integrated = Split.of(core)
    terms = [lewis_factor(w, maturity, *factor[:5]) for factor in closed.factors]
    if integrated.factors:
        solve = on_lewis_line if accuracy == "exact" else analytic_riccati
        terms.append(_parts(_by_time_integral(integrated, solve, w, maturity, keeps_order, accuracy)))
    if closed.regimes:
        terms.append(
            _switching([_lewis_rate(*each, w) for each in by_regime(closed)], closed.regimes, maturity)
        )
    elif _has_independent_parts(closed) or not terms:
        real, imaginary = _lewis_rate(closed.constant_variance, closed.jumps, w)
        terms.append((maturity * real, maturity * imaginary))
    return _total([term[0] for term in terms]), _total([term[1] for term in terms])


def log_independent_parts(core: Dynamics, u: Array, period: Array, start: Array | None = None) -> Array:
    """The log transform of the constant variance and the jumps, over a `period` that begins today or at `start`."""
    if not (core.regimes and _is_switching(core)):
        return period * _rate(core.constant_variance, core.jumps, u)
    regimes = core.regimes if start is None else core.regimes._replace(p1=core.regimes.share_at(start))
    return lax.complex(*_switching([_parts(_rate(*each, u)) for each in by_regime(core)], regimes, period))


def by_regime(core: Dynamics) -> list[tuple[Any, Jumps | None]]:
    """The constant variance and the jumps in each regime."""
    both = core.constant_variance, core.jumps
    return [jax.tree.map(lambda x, i=index: x[i] if jnp.ndim(x) else x, both) for index in range(2)]


def source(core: Dynamics, u: Array) -> Array | None:
    """The log transform per year of the constant variance and the jumps, (regime, *u.shape), if they switch."""
    return jnp.stack([_rate(*each, u) for each in by_regime(core)]) if _is_switching(core) else None


def revival(core: Dynamics | Piecewise, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
    """As `Model.revival`. Many jumps of nearly one size make the law almost a lattice, whose transform is periodic."""
    if isinstance(core, Piecewise) or core.jumps is None:
        return 0.0, jnp.inf
    each = (
        [jumps for _, jumps in by_regime(core) if jumps] if is_by_regime(core, core.jumps) else [core.jumps]
    )
    depths = [2 * jumps.rate * maturity * _jump_modulus(jumps, w) for jumps in each]
    steps = [
        jnp.where(depth > 2, 3 / jnp.abs(_log_mean_jump(jumps)), jnp.inf)
        for jumps, depth in zip(each, depths, strict=True)
    ]
    return functools.reduce(jnp.maximum, depths), functools.reduce(jnp.minimum, steps)


def time_rule(integrated: Dynamics, keeps_order: bool, accuracy: Accuracy = "exact") -> TimeRule:
    """The steps of the time integral. Regimes in time order need many more, since each step is a matrix."""
    if accuracy == "coarse":
        if integrated.regimes is None:
            return TimeRule(steps=2, nodes=3, grading=0.2)
        if len(integrated.factors) == 1:  # the best fits of one factor have extreme regimes
            return TimeRule(steps=3, nodes=3, grading=0.3, moments=3)
        return TimeRule(steps=2, nodes=3, grading=0.03, bend=0.6, moments=3)
    if accuracy == "guard":  # a spike in the modulus builds up at the end, so the last steps are the shortest
        return TimeRule(steps=4, nodes=3, grading=0.02, bend=1.0, moments=3)
    is_ordered = keeps_order and integrated.regimes is not None
    rule = TimeRule(steps=24, nodes=4, grading=0.5, bend=0.7) if is_ordered else TimeRule(6, 6, grading=0.5)
    return rule if accuracy == "exact" else rule._replace(steps=6, moments=3)


def _by_time_integral(
    core: Dynamics,
    solve: Solver,
    frequency: Array,
    maturity: Array,
    keeps_order: bool,
    accuracy: Accuracy = "exact",
) -> Array:
    frequency, maturity = jnp.broadcast_arrays(jnp.asarray(frequency) * 1.0, jnp.asarray(maturity) * 1.0)
    rule, is_for_a_fit = time_rule(core, keeps_order, accuracy), accuracy != "exact"
    is_ordered = keeps_order and core.regimes is not None

    def transform(parameters: tuple[Any, ...], frequency: Array, maturity: Array) -> Array:
        factors, regimes, switching = parameters
        u = frequency if solve is riccati else frequency - 0.5j
        rates = jnp.stack([_rate(variance, jumps, u) for variance, jumps in switching]) if switching else None
        end = time_integral.over_return(
            factors, regimes, solve, frequency, maturity, rule, is_ordered, rates, is_for_a_fit
        )
        return time_integral.log_transform(end, factors, regimes, maturity)

    switching = jax.tree.map(lambda x: jnp.reshape(x, 1), by_regime(core) if _is_switching(core) else [])
    # A fit wants the derivatives by every parameter at once.
    method = with_reverse_partials(transform) if is_for_a_fit else transform
    # On one axis, since XLA vectorises only the last, which may be short.
    exponent = method((*time_integral.on_grid(core, 1), switching), frequency.ravel(), maturity.ravel())
    return exponent.reshape(frequency.shape)


def _of_pieces(core: Piecewise, w: Array, maturity: Array, accuracy: Accuracy) -> Array:
    if accuracy != "exact":  # exact too, and faster to differentiate by many parameters
        return piecewise.lewis_exponent_for_fits(core, w, maturity)
    value, total = piecewise.carry_back(piecewise.lewis_segments(core, w, core.spans(0.0, maturity, w.ndim)))
    return core.factor.v0 * value + total


def _switching(rates: list[Pair], regimes: Regimes, period: Array) -> Pair:
    """ln E exp ∫ p dt over the period, where p is one of two constant `rates`, according to the regime."""
    gap, mean = ([(a + sign * b) * (period / 2) for a, b in zip(*rates, strict=True)] for sign in (-1, 1))
    chain = (*(rate * period for rate in regimes.switch_rates), regimes.p1)
    real, imaginary = regime_step.log_whole_period(*gap, *(jnp.asarray(x, gap[0].dtype) for x in chain))
    return mean[0] + real, mean[1] + imaginary


def _rate(variance: Any, jumps: Jumps | None, u: Array) -> Array:
    """The log transform per year of a constant variance, and of jumps with the drift that makes up for them."""
    rate = -variance * u * (u + 1j) / 2
    if jumps is None:
        return rate
    one_jump = jnp.expm1(1j * u * jumps.mean - (u * jumps.vol) ** 2 / 2)
    return rate + jumps.rate * (one_jump - 1j * u * jnp.expm1(_log_mean_jump(jumps)))


def _lewis_rate(variance: Any, jumps: Jumps | None, w: Array) -> tuple[Array, Array]:
    """`_rate` at u = w − i/2."""
    real = -variance * (w * w + 0.25) / 2
    if jumps is None:
        return real, jnp.zeros_like(real)
    size, (sin, cos) = _jump_modulus(jumps, w), sincos(w * _log_mean_jump(jumps))
    drift = jnp.expm1(_log_mean_jump(jumps))
    from_jumps = jumps.rate * (size * cos - 1 - drift / 2)
    return from_jumps if _is_zero(variance) else real + from_jumps, jumps.rate * (size * sin - w * drift)


def _log_mean_jump(jumps: Jumps) -> Array:
    """ln E exp(J). It is also the frequency at which one jump's transform turns on Lewis's line."""
    return jnp.asarray(jumps.mean + jumps.vol**2 / 2)


def _jump_modulus(jumps: Jumps, w: Array) -> Array:
    return jnp.exp(jumps.mean / 2 + jumps.vol**2 * (0.25 - w * w) / 2)


def _is_switching(core: Dynamics) -> bool:
    return is_by_regime(core, (core.constant_variance, core.jumps))


def _has_independent_parts(core: Dynamics) -> bool:
    return core.jumps is not None or not _is_zero(core.constant_variance)


def _is_zero(value: object) -> bool:
    """Whether a value is the plain 0 of a part that the model lacks, which then costs no arithmetic."""
    return isinstance(value, float) and value == 0


def _parts(exponent: Array) -> tuple[Array, Array]:
    return exponent.real, exponent.imag


def _total(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)
