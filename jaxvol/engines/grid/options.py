"""Batches of American, Bermudan and barrier options by finite differences, with an estimate of the error.

Each option is solved on two grids, one twice as fine as the other, and extrapolated. The European option is solved
on the same nodes, and its known error is taken off in proportion to how alike the two options are. So an option
that is never exercised early, or whose barrier is out of reach, gets exactly the European price.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.european.prices import price
from jaxvol.engines.grid.backward import BLOCK, Contract, Solution, solve_twice
from jaxvol.engines.grid.coefficients import coefficients_of
from jaxvol.engines.grid.timeline import LEAST_STEPS, Timeline, model_dates, timelines
from jaxvol.inputs.arguments import any_traced, is_traced, namespace
from jaxvol.inputs.curve import Curve, moved_curve
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.shapes import next_power

# The coarse grid at a resolution of 1.
_CELLS, _CELLS_WITHOUT_VARIANCE, _STEPS = (96, 20), (256, 0), 48
_STEPS_PER_JUMP = 3  # expected up to the maturity; the jumps are explicit, and unstable in longer steps
_MOST_JUMP_STEPS = 1024
# Concrete calls are padded to these sizes, so that they share compiled code. Padding is skipped at run time.
_STEP_SLOTS, _OPTION_SLOTS = 256, 64
_SOLVES_AT_ONCE = 32  # side by side on a GPU, and held for a gradient
# An estimated error above this share of the price, plus the share of the spot, asks for a finer grid.
_REFINE_ABOVE = 1e-3, 5e-6
_NAN_ABOVE = 0.05, 2e-4  # likewise, for a price that cannot be trusted
_NO_TIME_VALUE = 1e-7  # as a share of the strike


class Barrier(NamedTuple):
    """`level` broadcasts with the strikes. The two flags hold for all the options."""

    level: Array
    is_up: bool
    is_out: bool


class GridPrices(NamedTuple):
    price: Array
    error: Array
    delta: Array
    delta_error: Array
    gamma: Array


class _Batch(NamedTuple):
    """Arrays (option,). An option that is not `is_wanted` is padding, or invalid, and is not solved."""

    spot: Array
    strike: Array
    sign: Array
    barrier: Array | None
    european: Array
    is_wanted: Array


class _Flags(NamedTuple):
    is_continuous: Array
    counts_today: Array
    side: Array
    is_out: Array


def grid_prices(
    model: Model,
    curve: Curve,
    spot: Array,
    strike: Array,
    is_call: Array,
    maturity: Array,
    dates: Array | None,
    barrier: Barrier | None,
    resolution: int | None,
) -> GridPrices:
    """Price checked options that broadcast, and share one maturity. Without a `barrier` they can be exercised early.

    Exercise or the barrier applies on `dates`, or at any time if that is None. With no `resolution`, a concrete
    option whose error is large at 1 is solved again at 2.
    """
    level = np.ones((), spot.dtype) if barrier is None else barrier.level
    shape = np.broadcast_shapes(spot.shape, strike.shape, is_call.shape, level.shape)
    count = math.prod(shape)
    european = price(model, curve=moved_curve(curve, spot), strike=strike, maturity=maturity, is_call=is_call)
    xp = namespace(european, model, curve, spot, strike, is_call, maturity, dates, barrier)
    curve = moved_curve(curve, np.ones((), spot.dtype))
    slots = max(count, 1) if xp is jnp else max(next_power(count), _OPTION_SLOTS if is_cpu() else 1)

    def flat(values: ArrayLike, padding: float | bool = 1.0) -> Array:
        return xp.pad(xp.broadcast_to(values, shape).ravel(), (0, slots - count), constant_values=padding)

    sign = xp.where(is_call, 1, -1).astype(spot.dtype)
    levels = None if barrier is None else flat(level)
    batch = _Batch(flat(spot), flat(strike), flat(sign), levels, flat(european), flat(np.True_, False))
    facts = (
        np.bool_(dates is None),
        np.True_ if dates is None else dates[0] == 0,
        np.array(1 if barrier and barrier.is_up else -1, spot.dtype),
        np.bool_(not barrier or barrier.is_out),
    )
    flags = _Flags._make(facts)
    observed: Array = namespace(dates).zeros(0, spot.dtype) if dates is None else dates
    if barrier is None:  # the payoff itself is the exercise at the maturity
        observed = namespace(observed, maturity).where(observed == maturity, 0, observed)
    core = unwrap(model)[0]
    coefficients = coefficients_of(core)
    # Without cash amounts or a surface, a price depends on the spot and the strike through their ratio alone.
    is_shared = barrier is None and curve.dividends is None and coefficients.knots is None

    def at_resolution(factor: int, batch: _Batch) -> GridPrices:
        steps = factor * _step_count(model, curve, maturity, observed, barrier is not None)
        step_slots = steps if xp is jnp or not is_cpu() else max(next_power(steps), _STEP_SLOTS)
        times, is_valid = _timelines(step_slots, model, curve, maturity, observed, np.int32(steps))
        cells = tuple(
            factor * n for n in (_CELLS_WITHOUT_VARIANCE if coefficients.factor is None else _CELLS)
        )
        return _prices((cells, is_shared, is_cpu()), core, times, batch, flags, is_valid)

    result = at_resolution(resolution or 1, batch)
    if any_traced(result):
        return jax.tree.map(lambda x: x[:count].reshape(shape), result)
    result = jax.device_get(result)
    is_rough = result.error > _REFINE_ABOVE[0] * np.nan_to_num(result.price) + _REFINE_ABOVE[1] * batch.spot
    if resolution is None and is_rough.any():
        finer = jax.device_get(at_resolution(2, batch._replace(is_wanted=is_rough)))
        result = jax.tree.map(lambda new, old: np.where(is_rough, new, old), finer, result)
    return jax.device_put(jax.tree.map(lambda x: x[:count].reshape(shape), result))


def _step_count(model: Model, curve: Curve, maturity: Array, observed: Array, is_barrier: bool) -> int:
    """Steps of the coarse grid. A traced date may lie before the maturity, so it counts."""

    def inside(dates: Array) -> int:
        if any_traced(dates, maturity):
            return len(dates)
        return int(((np.asarray(dates) > 0) & (np.asarray(dates) < maturity)).sum())

    # Each look at a barrier leaves a jump in the value, which takes more steps to smooth than a kink.
    per_date = 2 * LEAST_STEPS if is_barrier else LEAST_STEPS
    steps = _STEPS + per_date * inside(observed) + LEAST_STEPS * sum(map(inside, model_dates(model, curve)))
    core, clock, _ = unwrap(model)
    jumps = coefficients_of(core).jumps
    if jumps is not None and not any_traced(jumps.rate, clock, maturity):
        expected = jumps.rate * (maturity if clock is None else clock.business_time(maturity))
        if not is_traced(expected):
            steps = max(steps, min(_STEPS_PER_JUMP * np.nan_to_num(float(expected)), _MOST_JUMP_STEPS))
    return BLOCK * math.ceil(steps / BLOCK)


def _checked_timelines(
    slots: int, model: Model, curve: Curve, maturity: Array, observed: Array, steps: Array
) -> tuple[list[Timeline], Array]:
    """The timelines, and whether the inputs are valid, since traced code cannot raise."""
    times = timelines(slots, model, curve, maturity, observed, steps)
    is_valid = model.is_valid() & (maturity >= 0) & ((observed >= 0) & (observed <= maturity)).all()
    is_valid &= jnp.isfinite(times[0].log_carry + times[0].discount + times[0].escrow).all()
    if (jumps := coefficients_of(unwrap(model)[0]).jumps) is not None:
        is_valid &= jumps.rate * jnp.diff(times[0].business_time).max() < 1.5
    return times, is_valid


_timelines = Program(_checked_timelines, runs_briefly=True)


def _solved_prices(
    static: tuple[tuple[int, int], bool, bool],
    core: Model,
    times: list[Timeline],
    batch: _Batch,
    flags: _Flags,
    is_valid: Array,
) -> GridPrices:
    cells, is_shared, is_sequential = static
    cash = times[0].escrow[0]
    amounts = batch.spot - cash, batch.strike, 1.0 if batch.barrier is None else batch.barrier
    is_valid &= (
        batch.is_wanted & jnp.isfinite(sum(amounts)) & (amounts[0] > 0) & (amounts[1] > 0) & (amounts[2] > 0)
    )
    # Harmless values keep an invalid option out of the others' grid and gradients.
    spot, strike, barrier = jax.tree.map(
        lambda x: jnp.where(is_valid, x, 1 + cash), (batch.spot, batch.strike, batch.barrier)
    )

    def solve(job: tuple[Array, Array, Array, Array | None, Array]) -> list[Solution]:
        spots, strike, sign, barrier, is_needed = job
        contract = Contract(spots, strike, sign, flags.is_continuous, barrier, flags.side)
        skipped = [Solution(*jnp.ones((2, 3, len(spots))))] * 2
        return lax.cond(
            is_needed,
            lambda: solve_twice(coefficients_of(core), times, cells, contract, is_shared),
            lambda: skipped,
        )

    side_by_side = None if is_sequential else _SOLVES_AT_ONCE
    if is_shared:  # one solve for all the calls, and one for all the puts
        signs = jnp.array([1.0, -1.0])
        is_member = is_valid & (batch.sign == signs[:, None])
        jobs = jnp.where(is_member, spot / strike, 1.0), jnp.ones(2), signs, None, is_member.any(1)
        units = strike ** jnp.array([[1], [0], [-1]])
        solved = lax.map(solve, jobs, batch_size=side_by_side)
        coarse, fine = jax.tree.map(lambda x: jnp.where(batch.sign > 0, x[0], x[1]) * units, solved)
    else:
        solved = lax.map(
            jax.checkpoint(solve) if len(spot) > _SOLVES_AT_ONCE else solve,
            (spot[:, None], strike, batch.sign, barrier, is_valid),
            batch_size=side_by_side,
        )
        coarse, fine = jax.tree.map(lambda x: x[..., 0].T, solved)

    result = _combined(coarse, fine, batch._replace(spot=spot, strike=strike, barrier=barrier), flags)
    is_trusted = result.error <= _NAN_ABOVE[0] * result.price + _NAN_ABOVE[1] * spot
    # Multiplying by NaN, where selecting it would not, makes the derivatives of a missing price NaN too.
    missing = jnp.where(is_valid & is_trusted | ~batch.is_wanted, 1.0, jnp.nan)
    errors = {name: jnp.where(is_valid, getattr(result, name), jnp.nan) for name in ("error", "delta_error")}
    return jax.tree.map(lambda x: x * missing, result)._replace(**lax.stop_gradient(errors))


_prices = Program(_solved_prices, runs_briefly=True)


def _combined(coarse: Solution, fine: Solution, batch: _Batch, flags: _Flags) -> GridPrices:
    """Extrapolate, correct by the European option, and apply what happens today."""
    option, twin = jax.tree.map(lambda rough, better: (4 * better - rough) / 3, coarse, fine)
    option_change, twin_change = jax.tree.map(lambda rough, better: (better - rough) / 3, coarse, fine)
    european = jnp.where(jnp.isnan(batch.european), jnp.maximum(twin[0], 0.0), batch.european)
    smaller, larger = jnp.minimum(option[0], twin[0]), jnp.maximum(option[0], twin[0])
    likeness = lax.stop_gradient(jnp.where(larger > 0, jnp.clip(smaller / larger, 0.0, 1.0), 1.0))
    value, delta, gamma = option[0] + likeness * (european - twin[0]), option[1], option[2]

    # A third of the change between the grids estimates the finer one's error. That may pass through 0 at one
    # spot, so its slope counts too, over a distance of about a quarter of a standard deviation.
    change = option_change - likeness * twin_change
    distance = jnp.minimum(jnp.sqrt(abs(twin[0]) / (abs(twin[2]) + 1e-30)), batch.spot) / 4
    error = jnp.hypot(change[0], distance * change[1]) + (1 - likeness) * abs(european - twin[0])
    delta_error = jnp.hypot(option_change[1], distance * option_change[2])
    error += 16 * jnp.finfo(value.dtype).eps * batch.spot

    if batch.barrier is None:
        held = GridPrices(jnp.where(value > european, value, european), error, delta, delta_error, gamma)
        now = batch.sign * (batch.spot - batch.strike)
        is_exercised = flags.counts_today & (now > 0) & (held.price < now + _NO_TIME_VALUE * batch.strike)
        is_exercised &= european < now
        do_grids_agree = abs(option_change[0]) < _NO_TIME_VALUE * batch.strike
        doubt = jnp.where(do_grids_agree, 0.0, 1.0)
        exercised = GridPrices(now, doubt * error, batch.sign, doubt * delta_error, jnp.zeros_like(now))
        return jax.tree.map(lambda x, y: jnp.where(is_exercised, x, y), exercised, held)

    is_knocked = flags.counts_today & (flags.side * (batch.spot - batch.barrier) >= 0)
    value = jnp.where(value < 0, 0.0, jnp.where(value < european, value, european))
    out = jax.tree.map(
        lambda x: jnp.where(is_knocked, 0.0, x), GridPrices(value, error, delta, delta_error, gamma)
    )
    into = GridPrices(
        european - out.price,
        out.error,
        twin[1] - out.delta,
        out.delta_error + abs(twin_change[1]),
        twin[2] - out.gamma,
    )
    return jax.tree.map(lambda x, y: jnp.where(flags.is_out, x, y), out, into)
