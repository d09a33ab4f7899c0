"""The derivative of a simulation by its local vol or leverage, taken along each path.

Other derivatives are differences, but a surface has hundreds of numbers, and each would take two more simulations.
Along a path, one sweep back gives them all. That is sound here, since the surface does not move the variance, whose
visits to 0 are what spoil such derivatives. A payoff's triggers still have no slope, so its own derivative by each
fixing is a difference.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvol.engines.equations import Equations
from jaxvol.engines.job import Job
from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.estimates import batch_width, batches_at_once, over_contracts
from jaxvol.engines.montecarlo.payoffs import worth_on_paths
from jaxvol.engines.montecarlo.schedule import Draws, Schedule
from jaxvol.engines.slopes import Slopes, pull_back
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced
from jaxvol.inputs.contract import Contract, all_times, terms_of
from jaxvol.inputs.curve import escrow, log_carry
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings
from jaxvol.runtime.shapes import next_power

_BUMP = 0.2  # of a fixing, in standard deviations of the return up to it


class _Steps(NamedTuple):
    """Each time step's start and length, padded with steps of length 0; and how many are taken by each date."""

    start: Any
    span: Any
    taken: Any

    @classmethod
    def of(cls, dates: Array, counts: Array) -> _Steps:
        if any_traced(dates, counts):
            raise InputError(
                "A simulation's derivative by a local vol or a leverage needs its dates and its steps as plain "
                "numbers. Take it outside jit, or give steps=."
            )
        ends, steps = np.append(0, dates).astype(dates.dtype), np.asarray(counts)
        edges = np.concatenate(
            [*map(functools.partial(np.linspace, endpoint=False), ends, ends[1:], steps), ends[-1:]]
        )
        spare = (0, max(next_power(steps.sum()), 16) - steps.sum())
        start, span = (np.pad(x, spare).astype(dates.dtype) for x in (edges[:-1], np.diff(edges)))
        return cls(start, span, np.cumsum(steps))


def _log_growth(equations: Equations, steps: _Steps, key: Array, shape: tuple[int, int]) -> Array:
    """ln(price / forward) at each date, (date, side, path). These are the paths of `walk`, by a loop of fixed length,
    which JAX can differentiate backwards."""
    dynamics, (start_key, step_key) = equations.dynamics(), jax.random.split(key)

    @jax.checkpoint
    def step(state: price_paths.State, each: tuple[Array, ...]) -> tuple[price_paths.State, Array]:
        index, start, span = each
        draw = jax.random.fold_in(step_key, index)
        state = lax.cond(
            span > 0, lambda: price_paths.step(dynamics, state, draw, start, span, span)[0], lambda: state
        )
        return state, state.log_moneyness  # type: ignore[return-value]

    each = jnp.arange(len(steps.span), dtype=jnp.int32), steps.start, steps.span
    visited = lax.scan(step, price_paths.start(dynamics, start_key, shape), each)[1]
    return jnp.pad(visited, ((1, 0), (0, 0), (0, 0)))[steps.taken]


def _slope_of(
    function: Callable[..., Array], shape: tuple[int, ...], equations: Equations, *others: Any
) -> Array:
    """Zeros, with the derivative that `function(equations, *others)` has by the leverage alone."""

    @jax.custom_jvp
    def zeros(leverage: Any, *_: Any) -> Array:
        return jnp.zeros(shape)

    @functools.partial(zeros.defjvp, symbolic_zeros=True)
    @with_default_settings
    def with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (leaves, structure), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            return jnp.zeros(shape), jnp.zeros(shape)

        def of_moving(*values: Array) -> Array:
            whole = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
            coefficients = primals[1].coefficients._replace(
                leverage=jax.tree.unflatten(structure, whole.values())
            )
            return function(primals[1].replace(coefficients=coefficients), *primals[2:])

        slope = jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
        return jnp.zeros(shape), slope.reshape(shape)

    return zeros(equations.coefficients.leverage, *lax.stop_gradient((equations, *others)))


def slope_of_paths(
    equations: Equations, dates: Array, counts: Array, sizes: tuple[int, int], seed: Array
) -> tuple[Array, Array]:
    """Zeros (path, date), with the derivative of the log of `relative_paths` by the leverage. Also a zero whose
    derivative by it is NaN."""

    def paths(equations: Equations, seed: Array) -> Array:
        return _paths(sizes, equations, _Steps.of(dates, counts), seed)

    def unknown(equations: Equations) -> Array:
        return jnp.nan * jnp.stack([x.sum() for x in jax.tree.leaves(equations.coefficients.leverage)]).sum()

    return _slope_of(paths, (sizes[0], len(dates)), equations, seed), _slope_of(unknown, (), equations)


@Program
def _paths(sizes: tuple[int, int], equations: Equations, steps: _Steps, seed: Array) -> Array:
    (count, width), key = sizes, jax.random.key(seed)
    batch = jax.checkpoint(
        lambda index: _log_growth(equations, steps, jax.random.fold_in(key, index), (1, width))
    )
    batches = lax.map(batch, jnp.arange(-(-count // width), dtype=jnp.int32))[:, :, 0].transpose(0, 2, 1)
    # The last batch overlaps the one before, as it does in the simulation itself.
    return jnp.concatenate([batches[:-1].reshape(-1, batches.shape[-1])[: count - width], batches[-1]])


def slope_of_price(job: Job, schedule: Schedule, draws: Draws) -> Array:
    """Zeros, one for each contract, with the derivative of its price by the leverage."""
    static, market, steps = _laid_out(job, schedule, draws)

    def prices(equations: Equations, contract: Contract, market: Any, seed: Array) -> Array:
        return _prices(static, equations, contract, *market, steps, seed)  # type: ignore[no-any-return]

    return _slope_of(prices, job.shape, Equations.of(job.model), job.contract, market, draws.seed)


def surface_slopes(job: Job, schedule: Schedule, draws: Draws, weights: np.ndarray) -> Slopes:
    """The derivative of a group's weighted sum of prices, by the padded surface."""
    static, market, steps = _laid_out(job, schedule, draws)
    return _pulled_back(static, Equations.of(job.model), weights, job.contract, *market, steps, draws.seed)  # type: ignore[no-any-return]


def _laid_out(job: Job, schedule: Schedule, draws: Draws) -> tuple[tuple[int, int], tuple[Any, Any], _Steps]:
    """The sizes, the market and the steps, as `_prices` takes them."""
    steps, times, last = (
        _Steps.of(schedule.dates, schedule.steps),
        all_times(job.contract),
        schedule.dates[-1],
    )
    places = np.searchsorted(schedule.dates, np.asarray(times) * (1 - 1e-12))
    market = job.curve.discount(times), escrow(job.curve, times, last), log_carry(job.curve, times)
    width = batch_width(int(draws.pairs), 8 * next_power(len(schedule.dates)))
    return (
        (width, -(-int(draws.pairs) // width)),
        (job.spot - escrow(job.curve, 0.0, last), market),
        steps._replace(taken=steps.taken[places]),
    )


@Program
def _pulled_back(static: tuple[int, int], equations: Equations, weights: Array, *others: Any) -> Slopes:
    def prices(leverage: Any) -> Array:
        coefficients = equations.coefficients._replace(leverage=leverage)
        return _prices(static, equations.replace(coefficients=coefficients), *others)  # type: ignore[no-any-return]

    return pull_back(prices, equations.coefficients.leverage)[1](weights)  # type: ignore[arg-type]


@Program
def _prices(
    static: tuple[int, int],
    equations: Equations,
    contract: Contract,
    driven: Array,
    market: tuple[Array, Array, Array],
    steps: _Steps,
    seed: Array,
) -> Array:
    """Not the prices, but something with their derivative: the mean of each fixing times the payoff's slope by it."""
    (width, batches), (discount, cash, growth), key = static, market, jax.random.key(seed)
    held, times = lax.stop_gradient(equations.dynamics()), all_times(contract)
    today = price_paths.start(held, key, (1, 1))
    variances = jax.vmap(lambda time: price_paths.expected_variance(held, today, time)[0, 0])(times)
    bumps = _BUMP * jnp.sqrt(jnp.maximum(jnp.diff(variances, prepend=0.0), variances / len(times) ** 2))
    terms, worth = terms_of(contract, "level", "number", "flag"), worth_on_paths(contract, discount)

    def price(group: tuple[Array, dict[str, Array]]) -> Array:
        @jax.checkpoint
        def batch(index: Array) -> Array:
            logs = _log_growth(equations, steps, jax.random.fold_in(key, index), (2, width))
            risky = group[0][..., None] * jnp.exp(jnp.moveaxis(lax.stop_gradient(logs), 0, -1) + growth)

            def slope(move: Array) -> Array:
                # Five points, since a plain central difference over so wide a bump leaves a vega 0.7% low.
                def paid(count: float) -> Array:
                    return worth(risky * jnp.exp(count * move) + cash, *(group[1][name] for name in terms))

                return (8 * (paid(1) - paid(-1)) - (paid(2) - paid(-2))) / (12 * move.sum())

            return (lax.map(slope, jnp.diag(bumps)) * logs[:, None]).sum(0).mean((1, 2))

        together = min(batches_at_once(equations), batches)
        indices = jnp.arange(batches + -batches % together, dtype=jnp.int32).reshape(-1, together)
        return lax.map(jax.vmap(batch), indices).mean((0, 1))

    return over_contracts(price, (driven, terms), width * len(times))
