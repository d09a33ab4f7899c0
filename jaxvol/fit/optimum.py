"""The optimum as a pure function of the quotes' vols, and its derivative.

At an optimum the gradient g(x, vols) is 0, so dx = −H⁻¹ (∂g/∂vols) d vols, where H = ∂g/∂x. H must be the full
Hessian: with JᵀJ in its place, an expiry's risk can be 30% off. It comes from central differences of the exact
gradient, since differentiating the pricer twice takes minutes to compile.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration import refine
from jaxvol.calibration.objective.losses import with_other_vols
from jaxvol.calibration.objective.prices import price_exactly, price_on_grid
from jaxvol.calibration.objective.problem import Problem, Static, linearise
from jaxvol.engines.european.by_maturity import row_bytes
from jaxvol.numerics.optimize.least_squares import (
    Limits,
    Linearised,
    Numbers,
    Solution,
    dense_step,
    levenberg_marquardt,
    promised_gain,
)
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded
from jaxvol.runtime.memory import items_that_fit
from jaxvol.runtime.process import with_default_settings

_ITERATIONS = 200
_SHARE_OF_BUMP, _SHARE_OF_COST = 1e-8, 1e-15  # the gain at which to stop, as shares of those two mean squares
_SHARE_AFTER_A_MOVE = 3e-6  # of the cost, for a move as large as the errors; a fit itself stops at 1e-5
_GRID_ERROR = 1e-8  # what the fixed grid's estimated errors may add to the cost, as a share of it
_STEP = 3e-5  # of the differences, in the box's coordinates
_BASIS_POINT = 5e-4  # as a share of a typical vol
_MOST_SCENARIOS = 256  # at a time on a GPU


class Setting(NamedTuple):
    """A fit's `problem`, with a fixed grid as its rule, and its optimum `start`.

    `intrinsic` and `powers` are for `with_other_vols`, and the rest is the `Target`'s.
    """

    problem: Problem
    intrinsic: Numbers
    powers: Numbers
    start: Numbers
    noise: Numbers
    negligible: Numbers
    variance: Numbers


class Sensitivity(NamedTuple):
    """`slopes` (coordinate, ...) is by each quote's vol, and NaN if any coordinate `is_flat`."""

    slopes: Array
    is_flat: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(static: Static, setting: Setting, vols: Array) -> Array:
    """The point in the box that fits these vols, which are laid out as the problem's quotes. NaN if it is not found."""
    return _optimum((static, active_devices(), _scenarios_at_once(static, setting)), setting, vols)


@optimum.defjvp
@with_default_settings
def _implicit_derivative(
    static: Static, primals: tuple[Setting, Array], tangents: tuple[Setting, Array]
) -> tuple[Array, Array]:
    position = optimum(static, *primals)
    slopes = sensitivity(static, *primals, position).slopes
    return position, jnp.tensordot(slopes, tangents[1], tangents[1].ndim, precision="highest")


@Program
def _optimum(
    static: tuple[Static, tuple[jax.Device, ...], int | None], setting: Setting, vols: Array
) -> Array:
    one = functools.partial(_solve, static[0])
    solve = jax.custom_batching.custom_vmap(one)

    @solve.def_vmap
    @with_default_settings
    def scenarios(_: int, is_batched: list[object], setting: Setting, vols: Array) -> tuple[Array, bool]:
        """A CPU takes scenarios in turn, so that each stays in the cache and takes only the steps that it needs."""
        assert not any(jax.tree.leaves(is_batched[0]))

        def on_one_device(setting: Setting, vols: Array) -> Array:
            return lax.map(functools.partial(one, setting), vols, batch_size=static[2])

        is_sharded_already = not jax.sharding.get_abstract_mesh().empty
        return sharded(on_one_device, static[1][:1] if is_sharded_already else static[1])(setting, vols), True

    return solve(setting, vols)


def _scenarios_at_once(static: Static, setting: Setting) -> int | None:
    """As many as the card has room for, each with a derivative by every parameter. None means one after another."""
    if is_cpu():
        return None
    strike = setting.problem.data.quotes.strike
    each = strike.size // strike.shape[-1] * row_bytes(static.family.example()) + 256 * strike.size
    return items_that_fit((1 + setting.start.shape[-1]) * each, _MOST_SCENARIOS)


def _solve(static: Static, setting: Setting, vols: Array) -> Array:
    """First on the fixed grid, which is ten times cheaper. The exact stage follows unless that grid's own error
    estimate shows that it would change nothing."""
    problem = _problem(setting, vols)
    before, quotes = setting.problem.data.quotes, problem.data.quotes
    bump = ((quotes.weight * (quotes.vol - before.vol)) ** 2).sum()
    cost = 2 * problem.weights.tail + setting.negligible
    size = jnp.minimum(bump / cost, 1.0)
    tolerance = _SHARE_OF_COST + _SHARE_OF_BUMP * size + _SHARE_AFTER_A_MOVE * size**2
    limits = Limits(problem.box.lower, problem.box.upper, _ITERATIONS, tolerance, setting.noise)

    on_grid = functools.partial(linearise, price_on_grid, static, problem)
    damping = jnp.full((), refine.FIRST_DAMPING)
    first = levenberg_marquardt(on_grid, setting.start, damping, limits, static.for_gpu)
    grid_error = ((quotes.weight * first.at.extra.error / quotes.vega) ** 2).sum()
    has_same_loss = not static.family.is_slow() and not static.family.example().can_rebound
    is_done = has_same_loss & (grid_error <= _GRID_ERROR * first.at.cost)

    # Where the grid fails, it may have led anywhere, so the exact stage begins again from the fit.
    start = jnp.where(grid_error <= first.at.cost, first.position, setting.start)
    second = refine.nearest_optimum(
        static, "log_lewis", problem, limits._replace(iterations=~is_done * _ITERATIONS), start
    )
    last: Solution = jax.tree.map(functools.partial(jnp.where, is_done), first, second.solution)
    gain = promised_gain(jnp, last, limits, dense_step)
    is_found = gain <= 1e-2 * refine.CONVERGED_GAIN * last.at.cost + setting.negligible
    return jnp.where(is_found & jnp.isfinite(last.at.cost), last.position, jnp.nan)


@functools.partial(Program, runs_briefly=True)
def sensitivity(static: Static, setting: Setting, vols: Array, position: Array) -> Sensitivity:
    """The derivative of `optimum`, given its value. A coordinate on a bound stays there."""

    def equations(position: Array, vols: Array) -> Linearised:
        return linearise(
            functools.partial(price_exactly, "log_lewis"), static, _problem(setting, vols), position
        )

    box, identity = setting.problem.box, jnp.eye(len(position))
    is_free = (position - box.lower > 2 * _STEP) & (box.upper - position > 2 * _STEP)
    steps = _STEP * jnp.concatenate([identity, -identity])

    def moved(step: Array) -> Array:
        return lax.cond(
            (is_free * step).any(), lambda: equations(position + step, vols).gradient, lambda: 0 * step
        )

    up, down = jnp.split(lax.map(moved, steps, batch_size=None if is_cpu() else len(steps)), 2)
    hessian = jnp.where(is_free & is_free[:, None], (up - down) / (2 * _STEP), identity)
    by_vols, at = jax.jacrev(lambda vols: ((at := equations(position, vols)).gradient, at), has_aux=True)(
        vols
    )

    sizes, directions = jnp.linalg.eigh((hessian + hessian.T) / 2)
    inverse = jnp.where(is_free & is_free[:, None], _product(directions / abs(sizes), directions.T), 0.0)
    # A coordinate is flat if the loss curves down along it, if the differences' noise decides its slope, if it is
    # not at the optimum, or if a basis point on the quotes could move it across all its likely range.
    is_own = np.arange(len(position)) < len(position) - len(setting.problem.periods.start)
    reach = _BASIS_POINT**2 * setting.variance * (_product(inverse, at.curvature) * inverse).sum(1)
    doubts = [
        _product(directions**2, 1.0 * (sizes <= 0)) / 0.05,
        abs(_product(inverse, hessian - hessian.T)).max(1) / 0.05,
        abs(_product(inverse, at.gradient)) / 0.01,
        reach * is_own,
    ]
    is_flat = is_free & ~(jnp.stack(doubts).max(0) < 1) | jnp.isnan(position)
    slopes = -jnp.tensordot(inverse, by_vols, 1, precision="highest")
    return Sensitivity(jnp.where(is_flat.any() | (sizes[0] <= 0), jnp.nan, slopes), is_flat)


def _problem(setting: Setting, vols: Array) -> Problem:
    data = setting.problem.data
    return setting.problem._replace(
        data=data._replace(quotes=with_other_vols(data.quotes, vols, setting.intrinsic, setting.powers))
    )


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
