"""Laying out a group of American, Bermudan or barrier options for the solver: for their prices, for their derivatives
by the model, or for an estimate of the cost."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.equations import Equations
from jaxvol.engines.european.prices import price
from jaxvol.engines.grid.backward import BLOCK
from jaxvol.engines.grid.extrapolation import SOLVES_AT_ONCE, Flags, size_of, solved_prices
from jaxvol.engines.grid.timeline import LEAST_STEPS, Timeline, model_dates, timelines
from jaxvol.engines.groups import pieces
from jaxvol.engines.job import Claim, Estimate, Job
from jaxvol.engines.slopes import Slopes, fitted_values, pull_back, total, with_fitted
from jaxvol.inputs.arguments import any_traced, is_traced, namespace
from jaxvol.inputs.curve import Curve, moved_curve
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.local_vol import has_surface
from jaxvol.models.passing_time import is_by
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.jobs import on_cores
from jaxvol.runtime.shapes import next_power

# The coarse grid at a resolution of 1.
_CELLS, _CELLS_WITHOUT_VARIANCE, _STEPS = (96, 20), (256, 0), 48
_STEPS_PER_JUMP = 3  # expected up to the maturity; the jumps are explicit, and unstable in longer steps
_MOST_JUMP_STEPS = 1024
# Concrete calls are padded to these sizes, so that they share compiled code. Padding is skipped at run time.
_STEP_SLOTS, _OPTION_SLOTS = 256, 64
# An estimated error above this share of the price, plus the share of the spot, asks for a finer grid.
_REFINE_ABOVE = 1e-3, 5e-6
# The estimate is of the error before extrapolation. Under leverage a finer grid takes fifteen times as long, and the
# extrapolated price is within a fifth of the estimate, so the same accuracy allows a higher limit.
_REFINE_LEVERAGE_ABOVE = 5e-3, 5e-6
# In milliseconds, for a node and a step of the coarse grid, with the fine grid's work too.
_NODE_STEP_COST = 7e-4


class _Solve(NamedTuple):
    """A group of claims with one maturity, laid out for the solver. The batch is flat, and padded."""

    equations: Equations
    curve: Curve
    maturity: Array
    observed: Array
    steps: int
    cells: tuple[int, int]
    is_shared: bool
    flags: Flags
    batch: Claim
    european: Array
    is_given: Array

    @classmethod
    def of(cls, job: Job, least_slots: int, law: Model) -> "_Solve":
        """`law` prices the European options."""
        claim, maturity, dates = job.contract.claim(job.spot)
        terms = {"strike": claim.strike, "maturity": maturity, "is_call": claim.is_call}
        european = price(law, curve=moved_curve(job.curve, claim.spot), **terms)
        xp = namespace(european, job.model, job.curve, claim, maturity, dates)
        curve, count = moved_curve(job.curve, np.ones((), claim.spot.dtype)), job.size
        slots = max(count, 1) if xp is jnp else max(next_power(count), least_slots)

        def flat(values: ArrayLike, padding: bool = True) -> Array:
            whole = xp.broadcast_to(values, job.shape).ravel()
            return xp.pad(whole, (0, slots - count), constant_values=padding)

        counts_today = np.True_ if dates is None else (dates == 0).any()
        dynamics, observed = ExtendedDynamics.of(job.model.dynamics()), _observed(claim, maturity, dates)
        steps = _step_count(dynamics, curve, maturity, observed, claim)
        if xp is np and len(observed):  # the timelines ignore a date of 0, and then share compiled code
            observed = xp.pad(observed, (max(next_power(len(observed), 4), 16) - len(observed), 0))
        return cls(
            Equations.of(job.model),
            curve,
            maturity,
            observed,
            steps,
            _cells(dynamics),
            _share_solves(dynamics, curve, claim),
            Flags(np.bool_(dates is None), counts_today, np.bool_(job.needs_delta)),
            jax.tree.map(flat, claim),
            flat(european),
            flat(np.True_, False),
        )

    def timing(self, resolution: int) -> tuple[Any, ...]:
        """The arguments of `_timelines`."""
        steps = resolution * self.steps
        slots = steps if any_traced(self) else max(next_power(steps), _STEP_SLOTS if is_cpu() else 1)
        return slots, self.equations, self.curve, self.maturity, self.observed, np.int32(steps)

    def arguments(self, resolution: int, is_wanted: Array) -> tuple[Any, ...]:
        """Those of `_prices`."""
        times, is_valid = _timelines(*self.timing(resolution))
        static = tuple(resolution * n for n in self.cells), self.is_shared, is_cpu()
        return (
            static,
            _core(self.equations),
            times,
            self.batch,
            self.european,
            self.flags,
            is_wanted,
            is_valid,
        )


def _core(equations: Equations) -> Equations:
    """The timelines hold the clock and the events, so models with and without them share the solver's code."""
    return equations.replace(
        coefficients=equations.coefficients._replace(clock=None, events=None, step_clock=None)
    )


def grid_prices(job: Job) -> Estimate:
    """Price a group of claims. With no resolution, a concrete one whose error is large at 1 is solved again at 2."""
    solve, resolution = _Solve.of(job, _OPTION_SLOTS if is_cpu() else 1, job.model), job.settings.resolution
    result = _prices(*solve.arguments(resolution or 1, solve.is_given))
    if any_traced(result):
        return jax.tree.map(lambda x: x[: job.size].reshape(job.shape), result)
    result = jax.device_get(result)
    share, floor = _REFINE_LEVERAGE_ABOVE if _has_leverage(solve.equations.dynamics()) else _REFINE_ABOVE
    is_rough = result.error > share * np.nan_to_num(result.price) + floor * size_of(solve.batch)
    if resolution is None and is_rough.any():
        finer = jax.device_get(_prices(*solve.arguments(2, is_rough)))
        result = jax.tree.map(lambda new, old: np.where(is_rough, new, old), finer, result)
    return jax.device_put(jax.tree.map(lambda x: x[: job.size].reshape(job.shape), result))


def grid_slopes(job: Job, weights: np.ndarray, law: Model) -> tuple[Slopes, np.ndarray]:
    """The derivatives of a group's weighted sum of prices: by the model with the European options held, and by the
    price of each of those, which `law` gives. The model is padded, if it has a surface."""
    is_shared = _Solve.of(job, 1, law).is_shared
    size = _OPTION_SLOTS if is_shared else 1 if is_cpu() else SOLVES_AT_ONCE
    solves = [
        (_Solve.of(each.replace(needs_delta=False), size, law), own)
        for each, own in pieces(job, weights, size)
    ]

    def at(resolution: int) -> tuple[Slopes, np.ndarray]:
        found = list(
            on_cores(
                functools.partial(_pulled_back, *solve.arguments(resolution, own != 0), own)
                for solve, own in solves
            )
        )
        by_inputs, by_european = [x[0] for x in found], np.concatenate([x[1] for x in found])[: job.size]
        if has_surface(job.model):
            return total(by_inputs), by_european
        slots, _, *timing = solves[0][0].timing(resolution)
        return total(
            [_by_parameters(slots, job.model, jax.tree.map(lambda *x: sum(x), *by_inputs), *timing)]
        ), (by_european)

    result = at(job.settings.resolution or 1)
    is_found = all(np.isfinite(x).all() for x in jax.tree.leaves(result))
    return result if is_found or job.settings.resolution else at(2)


def _moving(core: Equations, times: list[Timeline]) -> tuple[Any, ...]:
    """What the parameters decide among the solver's inputs."""
    return core.coefficients, [(each.business_time, each.event_variance) for each in times]


@functools.partial(Program, runs_briefly=True)
def _pulled_back(
    static: Any, core: Equations, times: list[Timeline], batch: Claim, european: Array, *others: Any
) -> tuple[Any, Array]:
    """The derivatives by the `fitted_values` of any surface, or else by `_moving`; and by the European options."""
    (*settings, weights), whole = others, core.coefficients

    def worth(moving: Any, european: Array) -> Array:
        if whole.leverage is None:
            coefficients, clocks = moving
            pairs = zip(times, clocks, strict=True)
            own = [each._replace(business_time=x, event_variance=y) for each, (x, y) in pairs]
        else:
            coefficients, own = whole._replace(leverage=with_fitted(whole.leverage, moving)), times  # type: ignore[arg-type]
        prices = solved_prices(
            static, core.replace(coefficients=coefficients), own, batch, european, *settings
        )
        return weights @ jnp.where(weights == 0, 0.0, prices.price)

    start = _moving(core, times) if whole.leverage is None else fitted_values(whole.leverage)  # type: ignore[arg-type]
    return jax.grad(worth, (0, 1))(start, european)  # type: ignore[no-any-return]


@functools.partial(Program, runs_briefly=True)
def _by_parameters(slots: int, model: Model, by_moving: Any, *timing: Any) -> Slopes:
    def moving(model: Model) -> tuple[Any, ...]:
        equations = Equations.of(model)
        return _moving(_core(equations), timelines(slots, equations.dynamics(), *timing))

    return pull_back(moving, model)[1](by_moving)


def grid_cost(job: Job) -> float:
    """The milliseconds that `grid_prices` takes. By default, a third of the solves are taken to be refined."""
    claim, maturity, dates = job.contract.claim(job.spot)
    dynamics, curve, resolution = (
        ExtendedDynamics.of(job.model.dynamics()),
        job.curve,
        job.settings.resolution,
    )
    solves = len(np.unique(claim.is_call)) if _share_solves(dynamics, curve, claim) else job.size
    price_cells, variance_cells = _cells(dynamics)
    steps = _step_count(dynamics, curve, maturity, _observed(claim, maturity, dates), claim)
    power = 3 if variance_cells else 2
    growth = resolution**power if resolution else 1 + 2**power / 3
    # A surface takes three solves for its Greeks, and jumps a product with a dense matrix.
    extras = (1 if dynamics.leverage is None else 3) * (1 if dynamics.core.jumps is None else 2)
    return solves * growth * extras * steps * price_cells * max(variance_cells, 3) * _NODE_STEP_COST


def _has_leverage(dynamics: ExtendedDynamics) -> bool:
    return dynamics.leverage is not None and bool(dynamics.core.factors)


def _observed(claim: Claim, maturity: Array, dates: Array | None) -> Array:
    """The dates in order. Early exercise leaves out the maturity, where the payoff itself is the exercise."""
    observed: Array = np.zeros(0, claim.spot.dtype) if dates is None else dates  # type: ignore[assignment]
    xp = namespace(observed, maturity)
    return observed if claim.barrier is not None else xp.sort(xp.where(observed == maturity, 0, observed))


def _share_solves(dynamics: ExtendedDynamics, curve: Curve, claim: Claim) -> bool:
    """Without cash amounts or a surface, a price depends on the spot and the strike through their ratio alone."""
    return claim.barrier is None and curve.dividends is None and dynamics.leverage is None


def _cells(dynamics: ExtendedDynamics) -> tuple[int, int]:
    return _CELLS if dynamics.core.factors else _CELLS_WITHOUT_VARIANCE


def _step_count(
    dynamics: ExtendedDynamics, curve: Curve, maturity: Array, observed: Array, claim: Claim
) -> int:
    """Steps of the coarse grid. A traced date may lie before the maturity, so it counts."""

    def inside(dates: Array) -> int:
        if any_traced(dates, maturity):
            return len(dates)
        return int(((np.asarray(dates) > 0) & ~is_by(maturity, np.asarray(dates))).sum())

    # Each look at a barrier leaves a jump in the value, which takes more steps to smooth than a kink.
    per_date = LEAST_STEPS if claim.barrier is None else 2 * LEAST_STEPS
    steps = (
        _STEPS
        + per_date * inside(observed)
        + LEAST_STEPS * sum(map(inside, model_dates(dynamics, curve).values()))
    )
    jumps, clock = dynamics.core.jumps, dynamics.clock
    if jumps is not None and not any_traced(jumps.rate, clock, maturity):
        expected = jumps.rate * dynamics.business_time(maturity)
        if not is_traced(expected):
            steps = max(steps, min(_STEPS_PER_JUMP * np.nan_to_num(float(expected)), _MOST_JUMP_STEPS))
    return BLOCK * math.ceil(steps / BLOCK)


def _checked_timelines(
    slots: int, equations: Equations, curve: Curve, maturity: Array, observed: Array, steps: Array
) -> tuple[list[Timeline], Array]:
    """The timelines, and whether the inputs are valid, since traced code cannot raise."""
    times = timelines(slots, equations.dynamics(), curve, maturity, observed, steps)
    is_valid = equations.is_valid & (maturity >= 0) & ((observed >= 0) & (observed <= maturity)).all()
    is_valid &= jnp.isfinite(times[0].log_carry + times[0].discount + times[0].escrow).all()
    if (jumps := equations.coefficients.core.jumps) is not None:
        is_valid &= jumps.rate * jnp.diff(times[0].business_time).max() < 1.5
    return times, is_valid


_timelines = Program(_checked_timelines, runs_briefly=True)
_prices = Program(solved_prices, runs_briefly=True)
