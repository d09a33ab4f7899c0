"""The optimum as a pure function of the quotes' vols, and its derivative.

At an optimum the gradient g(x, vols) is 0, so dx = −H⁻¹ (∂g/∂vols) d vols, where H = ∂g/∂x. H must be the full
Hessian: with JᵀJ in its place, an expiry's risk can be 30% off. It comes from central differences of the exact
gradient, since differentiating the pricer twice takes minutes to compile.

The functions here take their `inputs` as one flat array: the vols, laid out as the problem's quotes, and then the
factor by which the prior's penalty has grown since the fit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration import refine
from jaxvol.calibration.objective.losses import Quotes, with_other_vols
from jaxvol.calibration.objective.penalties import STIFFNESSES, feller_gaps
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
from jaxvol.runtime.shapes import taken

_ITERATIONS = 200
_SHARE_OF_BUMP, _SHARE_OF_COST = 1e-8, 1e-15  # the gain at which to stop, as shares of those two mean squares
_SHARE_AFTER_A_MOVE = 3e-6  # of the cost, for a move as large as the errors; a fit itself stops at 1e-5
_GRID_ERROR = 1e-8  # what the fixed grid's estimated errors may add to the cost, as a share of it
_STEP = 3e-5  # of the differences, in the box's coordinates
_BINDING_GAP = -1e-4  # Feller's condition may be binding if its two sides are this close, in logs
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


class Solved(NamedTuple):
    """Where the steps ended, the loss there without any penalty, and whether that is an optimum."""

    position: Array
    loss: Array
    is_found: Array


class Sensitivity(NamedTuple):
    """Derivatives by the inputs. The `slopes` (coordinate, input) are NaN if any coordinate `is_flat`."""

    slopes: Array
    loss_slopes: Array
    is_flat: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(static: Static, setting: Setting, inputs: Array) -> Array:
    """The point in the box that fits these vols. NaN if it is not found."""
    solved = solve(static, setting, inputs)
    return jnp.where(solved.is_found, solved.position, jnp.nan)


@optimum.defjvp
@with_default_settings
def _implicit_derivative(
    static: Static, primals: tuple[Setting, Array], tangents: tuple[Setting, Array]
) -> tuple[Array, Array]:
    position = optimum(static, *primals)
    return position, _product(sensitivity(static, *primals, position).slopes, tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def least_loss(static: Static, setting: Setting, inputs: Array) -> Array:
    """The loss at the optimum. Unlike the optimum itself, it has a derivative even in a flat valley."""
    return solve(static, setting, inputs).loss


@least_loss.defjvp
@with_default_settings
def _loss_derivative(
    static: Static, primals: tuple[Setting, Array], tangents: tuple[Setting, Array]
) -> tuple[Array, Array]:
    solved = solve(static, *primals)
    return solved.loss, _product(sensitivity(static, *primals, solved.position).loss_slopes, tangents[1])


def solve(static: Static, setting: Setting, inputs: Array) -> Solved:
    return _optimum((static, active_devices(), _scenarios_at_once(static, setting)), setting, inputs)


@Program
def _optimum(
    static: tuple[Static, tuple[jax.Device, ...], int | None], setting: Setting, inputs: Array
) -> Solved:
    one = functools.partial(_solve, static[0])
    batched = jax.custom_batching.custom_vmap(one)

    @batched.def_vmap
    @with_default_settings
    def scenarios(_: int, is_batched: list[object], setting: Setting, inputs: Array) -> tuple[Solved, Solved]:
        """A CPU takes scenarios in turn, so that each stays in the cache and takes only the steps that it needs."""
        assert not any(jax.tree.leaves(is_batched[0]))

        def on_one_device(setting: Setting, inputs: Array) -> Solved:
            return lax.map(functools.partial(one, setting), inputs, batch_size=static[2])

        is_sharded_already = not jax.sharding.get_abstract_mesh().empty
        solved = sharded(on_one_device, static[1][:1] if is_sharded_already else static[1])(setting, inputs)
        return solved, jax.tree.map(lambda _: True, solved)

    return batched(setting, inputs)


def _scenarios_at_once(static: Static, setting: Setting) -> int | None:
    """As many as the card has room for, each with a derivative by every parameter. None means one after another."""
    if is_cpu():
        return None
    strike = setting.problem.data.quotes.strike
    each = strike.size // strike.shape[-1] * row_bytes(static.family.example()) + 256 * strike.size
    return items_that_fit((1 + setting.start.shape[-1]) * each, _MOST_SCENARIOS)


def _solve(static: Static, setting: Setting, inputs: Array) -> Solved:
    """First on the fixed grid, which is ten times cheaper. The exact stage follows unless that grid's own error
    estimate shows that it would change nothing."""
    problem = _problem(setting, inputs)
    before, quotes = setting.problem.data.quotes, problem.data.quotes
    bump = ((quotes.weight * (quotes.vol - before.vol)) ** 2).sum()
    cost = 2 * problem.weights.tail + setting.negligible
    size = jnp.minimum(bump / cost, 1.0)
    tolerance = _SHARE_OF_COST + _SHARE_OF_BUMP * size + _SHARE_AFTER_A_MOVE * size**2
    limits = Limits(problem.box.lower, problem.box.upper, _ITERATIONS, tolerance, setting.noise)

    def descend(start: Array, share: Array) -> tuple[Array, Solution]:
        softer = problem._replace(
            weights=problem.weights._replace(stiffness=share * problem.weights.stiffness)
        )
        on_grid = functools.partial(linearise, price_on_grid, static, softer)
        solution = levenberg_marquardt(
            on_grid, start, jnp.full((), refine.FIRST_DAMPING), limits, static.for_gpu
        )
        return solution.position, solution

    # Feller's condition tightens in stages, as it does in a fit.
    shares = np.array(STIFFNESSES if static.has_feller else STIFFNESSES[-1:]) / STIFFNESSES[-1]
    first = taken(lax.scan(descend, setting.start, shares)[1], -1)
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
    is_finite = jnp.isfinite(last.at.cost)
    return Solved(last.position, jnp.where(is_finite, last.at.extra.loss, jnp.nan), is_found & is_finite)


@functools.partial(Program, runs_briefly=True)
def sensitivity(static: Static, setting: Setting, inputs: Array, position: Array) -> Sensitivity:
    """The derivative of `optimum`, given its value. A bound or a constraint that binds goes on binding."""

    def equations(position: Array, inputs: Array) -> Linearised:
        # Feller's penalty is left out, since differences would step across its kink.
        price = functools.partial(price_exactly, "log_lewis")
        return linearise(price, static._replace(has_feller=False), _problem(setting, inputs), position)

    def gradient_and_loss(position: Array, inputs: Array) -> tuple[Array, Linearised]:
        at = equations(position, inputs)
        return jnp.append(at.gradient, at.extra.loss), at

    box, identity = setting.problem.box, jnp.eye(len(position))
    is_free = (position - box.lower > 2 * _STEP) & (box.upper - position > 2 * _STEP)
    steps = _STEP * jnp.concatenate([identity, -identity])

    def moved(step: Array) -> Array:
        nothing = jnp.zeros(len(step) + 1)
        return lax.cond(
            (is_free * step).any(), lambda: gradient_and_loss(position + step, inputs)[0], lambda: nothing
        )

    up, down = jnp.split(lax.map(moved, steps, batch_size=None if is_cpu() else len(steps)), 2)
    by_position = (up - down) / (2 * _STEP)
    by_inputs, at = jax.jacrev(gradient_and_loss, 1, has_aux=True)(position, inputs)
    gradient, hessian = at.gradient, by_position[:, :-1]
    if static.has_feller:
        gradient, hessian = _on_feller_s_boundary(static, setting, position, is_free, gradient, hessian)
    hessian = jnp.where(is_free & is_free[:, None], hessian, identity)

    sizes, directions = jnp.linalg.eigh((hessian + hessian.T) / 2)
    inverse = jnp.where(is_free & is_free[:, None], _product(directions / abs(sizes), directions.T), 0.0)
    # A coordinate is flat if the loss curves down along it, if the differences' noise decides its slope, if it is
    # not at the optimum, or if a basis point on the quotes could move it across all its likely range.
    is_own = np.arange(len(position)) < len(position) - len(setting.problem.periods.start)
    reach = _BASIS_POINT**2 * setting.variance * (_product(inverse, at.curvature) * inverse).sum(1)
    doubts = [
        _product(directions**2, 1.0 * (sizes <= 0)) / 0.05,
        abs(_product(inverse, hessian - hessian.T)).max(1) / 0.05,
        abs(_product(inverse, gradient)) / 0.01,
        reach * is_own,
    ]
    is_flat = is_free & ~(jnp.stack(doubts).max(0) < 1) | jnp.isnan(position)
    slopes, is_doubtful = -_product(inverse, by_inputs[:-1]), is_flat.any() | (sizes[0] <= 0)
    # The optimum's move changes the loss only by trading it against a model's own penalty.
    loss_slopes = by_inputs[-1] + jnp.where(is_doubtful, 0.0, _product(by_position[:, -1], slopes))
    return Sensitivity(jnp.where(is_doubtful, jnp.nan, slopes), loss_slopes, is_flat)


def _on_feller_s_boundary(
    static: Static, setting: Setting, position: Array, is_free: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """The Lagrangian's gradient and Hessian, with a steep wall added across each boundary that binds."""

    def gaps(position: Array) -> Array:
        values = setting.problem.box.decode(position)
        return feller_gaps(static.family.model(values[: len(static.family.labels())]))

    def multipliers(is_binding: Array) -> Array:
        return -_product(gradient, jnp.linalg.pinv(is_binding[:, None] * normals))

    normals, is_close = is_free * jax.jacfwd(gaps)(position), gaps(position) > _BINDING_GAP
    is_binding = is_close & (multipliers(is_close) > 0)
    normals, forces = is_binding[:, None] * normals, multipliers(is_binding)
    bend = jax.hessian(lambda position: _product(forces, gaps(position)))(position)
    wall = setting.problem.weights.stiffness * _product(normals.T, normals)
    return gradient + _product(forces, normals), hessian + bend + wall


def quotes_at(setting: Setting, inputs: Array) -> Quotes:
    """The problem's quotes, at these vols."""
    quotes = setting.problem.data.quotes
    return with_other_vols(quotes, inputs[:-1].reshape(quotes.vol.shape), setting.intrinsic, setting.powers)


def _problem(setting: Setting, inputs: Array) -> Problem:
    data, prior = setting.problem.data, setting.problem.prior
    return setting.problem._replace(
        data=data._replace(quotes=quotes_at(setting, inputs)),
        prior=prior._replace(weight=prior.weight * jnp.sqrt(inputs[-1])),
    )


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
