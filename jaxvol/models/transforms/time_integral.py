"""The log transform of square-root factors whose level moves, with or without regimes.

With D(τ) the Riccati solution of a factor and E = κ∫D, the transform is exp(v0·D(T)) times the
expectation, over the regimes' path, of exp ∫ p dτ. Summed over the factors,

    p = theta·κD + level_drift·E + level_vol²·E²/2 + noise²·D²/2.

Jumps and a constant variance that depend on the regime add a term to p that is constant in τ, their `source`.
This is the affine solution of He and Lin (2024) and of Yuan, Zhang and Hong (2026). Only the first term
has an elementary integral. D settles within about 1/√(κ² + σ²|u|²) years of τ = 0 and is smooth after
that, so time is cut into steps that grow geometrically, with edges

    τ(x) = T·(exp(s·y) − 1)/(exp(s) − 1),  y = x + bend·x(1 − x),  s = ln(1.1 + grading·T·√(κ² + σ²|u|²))

at evenly spaced x. Each step uses Gauss-Lobatto nodes, whose ends it shares with its neighbours. With
regimes, the same samples give the Legendre coefficients of p from which `regime_step` advances the
expectation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.dynamics import Dynamics, Regimes
from jaxvol.models.transforms import regime_step
from jaxvol.models.transforms.regime_step import Expectation
from jaxvol.numerics.kernels.complex_math import squared_modulus
from jaxvol.numerics.kernels.elementary import log1p, stored
from jaxvol.runtime.devices import few_steps

#: Takes times (node, *grid) to D and ∫D, each (factor, node, *grid).
Riccati = Callable[[Array], tuple[Array, Array]]
#: Takes (frequency, time, kappa, sigma, rho) to D and ∫D, like `square_root.riccati`.
Solver = Callable[..., tuple[Array, Array]]


class TimeRule(NamedTuple):
    """`nodes` counts the new ones in each step. A larger `grading` crowds the steps nearer τ = 0,
    and a `bend` from 0 to 1 evens out the later ones. A step of the regimes uses so many Legendre `moments`."""

    steps: int
    nodes: int
    grading: float
    bend: float = 0.0
    moments: int = regime_step.MOMENTS

    def edges(self, duration: Array, speed: Array) -> Callable[[Array], Array]:
        """The function from a count of steps to the time at which they end."""
        # The mesh is chosen from values alone, so derivatives are those of one fixed rule.
        stretch = lax.stop_gradient(log1p(0.1 + self.grading * speed * duration))
        unit = duration / (jnp.exp(stretch) - 1)

        def edge(count: Array) -> Array:
            x = count / self.steps
            return unit * (jnp.exp(stretch * (x + self.bend * x * (1 - x))) - 1)

        return edge


class Factors(NamedTuple):
    """All factors' parameters, shaped (factor, 1, *ones) to broadcast against (node, *grid).

    The last four multiply the terms of p, and have a leading axis for the regime if there are regimes.
    Those that the model lacks are None.
    """

    v0: Array
    kappa: Array
    sigma: Array
    rho: Array
    theta: Array
    level_drift: Array | None
    level_vol: Array | None
    noise: Array | None

    @classmethod
    def of(cls, dynamics: Dynamics, grid_axes: int) -> "Factors":
        def stacked(name: str) -> Any:
            values = [getattr(factor, name) for factor in dynamics.factors]
            if all(value is None for value in values):
                return None
            regimes = (2,) if dynamics.regimes and name in cls._fields[4:] else ()
            columns = [jnp.broadcast_to(0.0 if value is None else value, regimes) for value in values]
            return jnp.stack(columns, -1).reshape(*regimes, -1, *(1,) * (grid_axes + 1))

        return cls(*map(stacked, cls._fields))

    @property
    def has_regimes(self) -> bool:
        return self.theta.ndim > self.kappa.ndim

    def exponent_rate(self, value: Array, integral: Array) -> Array:
        """p at each node, and in each regime if there are regimes, from D and ∫D."""
        level = self.kappa * integral
        terms = self.theta * self.kappa * value
        if self.level_drift is not None:
            terms += self.level_drift * level
        if self.level_vol is not None:
            terms += self.level_vol**2 / 2 * (level * level)
        if self.noise is not None:
            terms += self.noise**2 / 2 * (value * value)
        return sum(jnp.moveaxis(terms, -value.ndim, 0))  # type: ignore[return-value]

    def settling_speed(self, frequency: Array) -> Array:
        """About the inverse of the shortest time in which any factor's D changes."""
        kappa, sigma, frequency = lax.stop_gradient((self.kappa.real, self.sigma.real, frequency))
        return jnp.sqrt(sum(kappa**2 + sigma**2 * (squared_modulus(frequency) + 0.25))[0])  # type: ignore[index]


class Progress(NamedTuple):
    """The integration so far: D and ∫D at its end, (factor, 1, *grid), and the part that is not closed form.

    That part is an `Expectation` if regimes are kept in time order, and otherwise ∫ p in each regime.
    """

    value: Array
    integral: Array
    total: Any


def on_grid(dynamics: Dynamics, grid_axes: int) -> tuple[Factors, Regimes | None]:
    """The parameters, with trailing axes that broadcast against a grid of frequencies and maturities."""
    regimes = jax.tree.map(lambda x: jnp.reshape(x, jnp.shape(x) + (1,) * grid_axes), dynamics.regimes)
    return Factors.of(dynamics, grid_axes), regimes


def beginning(factors: Factors, shape: tuple[int, ...], is_ordered: bool) -> Progress:
    zero = jnp.zeros(shape, jnp.result_type(factors.kappa, 1j))
    each_factor = jnp.broadcast_to(zero, (len(factors.kappa), 1, *shape))
    unordered = jnp.broadcast_to(zero, (2, *shape)) if factors.has_regimes else zero
    total = Expectation(zero, zero + 1, zero + 1) if is_ordered else unordered
    return Progress(each_factor, each_factor, total)


def over_return(
    factors: Factors,
    regimes: Regimes | None,
    solve: Solver,
    frequency: Array,
    duration: Array,
    rule: TimeRule,
    is_ordered: bool,
    source: Array | None = None,
    at_once: bool = False,
) -> Progress:
    """Integrate from the end of a return back to its start.

    `source` is (regime, *grid).
    Sampling every node `at_once` takes more memory, but fewer steps, and halves the cost of reverse mode.
    """

    def riccati(time: Array) -> tuple[Array, Array]:
        return solve(frequency, time, factors.kappa, factors.sigma, factors.rho)

    start = beginning(factors, jnp.broadcast_shapes(frequency.shape, duration.shape), is_ordered)
    method = _integrate_at_once if at_once or few_steps.value else integrate
    return method(start, factors, regimes, riccati, duration, factors.settling_speed(frequency), rule, source)


def integrate(
    start: Progress,
    factors: Factors,
    regimes: Regimes | None,
    riccati: Riccati,
    duration: Array,
    speed: Array,
    rule: TimeRule,
    source: Array | None = None,
) -> Progress:
    """Go on from `start` for `duration`, over which D changes at up to `speed` per year."""
    shape = start.value.shape[2:]
    if regimes is None and all(term is None for term in factors[-3:]):  # Heston's closed form
        return Progress(*riccati(jnp.broadcast_to(duration, (1, *shape))), start.total)
    nodes, to_legendre = _lobatto(rule.nodes)
    fractions = jnp.asarray(nodes[1:], duration.dtype).reshape(-1, *(1,) * len(shape))
    edge = rule.edges(duration, jnp.broadcast_to(speed, shape))
    varying = _less_mean_level(factors)

    def step(carry: tuple[Progress, Array], index: Array) -> tuple[tuple[Progress, Array], None]:
        ((_, _, total), left), length = carry, edge(index + 1) - edge(index)
        value, integral = riccati(edge(index) + length * fractions)
        samples = [left, *jnp.moveaxis(varying.exponent_rate(value, integral), -1 - len(shape), 0)]
        area = length * _weighted(to_legendre[0], samples)
        if source is not None:
            area += length * source
        if regimes and isinstance(total, Expectation):
            gaps = [(sample[0] - sample[1]) * (length / 4) for sample in samples]
            gap = [_weighted(row, gaps) for row in to_legendre[: rule.moments]]
            if source is not None:
                gap[0] += (source[0] - source[1]) * (length / 4)
            total = regime_step.advance(total, regimes.switch_rates, length, (area[0] + area[1]) * 0.5, gap)
        else:
            total += area
        return (Progress(value[:, -1:], integral[:, -1:], total), samples[-1]), None

    first = varying.exponent_rate(start.value, start.integral).squeeze(-1 - len(shape))
    return lax.scan(step, (start, first), jnp.arange(rule.steps, dtype=duration.dtype))[0][0]


def _integrate_at_once(
    start: Progress,
    factors: Factors,
    regimes: Regimes | None,
    riccati: Riccati,
    duration: Array,
    speed: Array,
    rule: TimeRule,
    source: Array | None = None,
) -> Progress:
    """`integrate` from the `beginning`, where p is 0, with the nodes of all the steps along one axis."""
    shape, (nodes, to_legendre) = start.value.shape[2:], _lobatto(rule.nodes)
    edge, steps = rule.edges(duration, jnp.broadcast_to(speed, shape)), np.arange(rule.steps)
    # From p at every node to each step's Legendre coefficients. A step begins on the last node of the one before.
    weights = np.zeros((rule.moments, rule.steps, rule.steps * rule.nodes + 1))
    for step in steps:
        weights[:, step, step * rule.nodes :][:, : len(nodes)] = to_legendre[: rule.moments]

    def column(values: np.ndarray) -> Array:
        return jnp.asarray(values, duration.dtype).reshape(-1, *(1,) * len(shape))

    def spans(counts: np.ndarray) -> tuple[Array, Array]:
        early = edge(column(counts))
        return early, edge(column(counts + 1)) - early

    (early, own_length), length = spans(steps.repeat(rule.nodes)), spans(steps)[1]
    value, integral = stored(riccati(early + own_length * column(np.tile(nodes[1:], rule.steps))))
    rates = _less_mean_level(factors).exponent_rate(value, integral)
    per_node = jnp.tensordot(jnp.asarray(weights[0, :, 1:].T, length.dtype), length, 1, precision="highest")
    total: Any = stored((rates * per_node).sum(-1 - len(shape)))
    if source is not None:
        total += duration * source
    if regimes and isinstance(start.total, Expectation):
        # As a matrix product, since reverse mode through slices of the nodes is several times slower.
        matrix = jnp.asarray(weights[..., 1:] / 4, rates.dtype)
        gaps = [*(length * jnp.tensordot(matrix, rates[0] - rates[1], 1, precision="highest"))]
        if source is not None:
            gaps[0] += (source[0] - source[1]) * (length / 4)
        first = start.total._replace(log_scale=(total[0] + total[1]) * 0.5)
        total = regime_step.after_all(first, regime_step.step(regimes.switch_rates, length, gaps))
    return Progress(value[:, -1:], integral[:, -1:], total)


def log_transform(end: Progress, factors: Factors, regimes: Regimes | None, elapsed: Array) -> Array:
    """The log transform, once the integration has come back `elapsed` years to the present."""
    closed = sum(factors.v0 * end.value + factors.kappa * _mean_level(factors) * end.integral)[0]  # type: ignore[index]
    if regimes is None:
        return closed + end.total
    total = end.total
    if not isinstance(total, Expectation):  # the papers' shortcut: one exponential of the integrated matrix
        one = jnp.ones_like(closed)
        mean, gap = (total[0] + total[1]) * 0.5, (total[0] - total[1]) * 0.25
        total = regime_step.advance(
            Expectation(0 * one, one, one), regimes.switch_rates, elapsed, mean, [gap]
        )
    return closed + total.log_mixture(regimes.p1)


def _mean_level(factors: Factors) -> Array:
    """The part of theta that is integrated in closed form."""
    return (factors.theta[0] + factors.theta[1]) / 2 if factors.has_regimes else factors.theta


def _less_mean_level(factors: Factors) -> Factors:
    return factors._replace(theta=factors.theta - _mean_level(factors))


def _weighted(weights: np.ndarray, samples: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, weights.tolist(), samples))


@functools.cache
def _lobatto(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto's nodes on [0, 1], and the matrix from values there to the first Legendre coefficients."""
    legendre = np.polynomial.legendre
    nodes = np.concatenate([[-1.0], legendre.Legendre.basis(intervals).deriv().roots().real, [1.0]])
    inverse = np.linalg.inv(legendre.legvander(nodes, intervals))
    return (nodes + 1) / 2, np.pad(inverse, ((0, regime_step.MOMENTS), (0, 0)))[: regime_step.MOMENTS]
