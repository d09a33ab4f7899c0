"""European options under local vol, with or without leverage: every strike at once, period by period.

Under leverage, the price has the same law at each date as under the local variance L² · E[v | x] (Gyöngy). That
mean is solved for afresh from the model's own dynamics, on a finer grid than the one that calibrated L, so these
prices show whatever error the leverage has. Everything is solved twice, and the difference estimates the error.
"""

import functools
import hashlib
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvol.engines.fourier.lewis_derivatives import Derivatives
from jaxvol.engines.grid.dupire import CELLS, FINER, Periods, Strikes
from jaxvol.engines.grid.fokker_planck import Plane
from jaxvol.engines.status import Status, error_limit
from jaxvol.inputs.arguments import any_traced
from jaxvol.models.dynamics import Events
from jaxvol.models.local_vol import SurfaceModel
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.models.passing_time import is_by
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu
from jaxvol.runtime.shapes import taken

_PLANE = (192, 48)  # cells in price and in variance of the coarser solution
#: The coarser solution scales the variance by this where E[v | x] is not trusted, so the error reflects the doubt.
_DOUBT = 1.2
_ERROR_LIMIT = 0.01  # as a fraction of the price at the money
_GPU_ROWS = 128
_PASSED = "time passed"
_KEPT = 16  # results in memory, of up to 30 MB each


class Slices(NamedTuple):
    """For each period: its start, the time values then at each node, and its local variance at each node.

    An event begins a period, whose time values are those just after its jump.
    """

    starts: Array
    time_values: Array
    variances: Array

    @property
    def mesh(self) -> Strikes:
        return Strikes.for_pricing(self.variances.shape[-1] - 1)

    def at(self, maturity: Array) -> Array:
        """The time values (row, node) at maturities (row, 1). Rows of maturity 0 are padding, and cost nothing."""
        mesh = self.mesh

        def advance(time: Array) -> Array:
            period = (~is_by(time, self.starts[1:])).sum()  # an event on a maturity comes after it
            return mesh.advance(
                self.time_values[period], (time - self.starts[period]) * self.variances[period]
            )

        @jax.checkpoint
        def row(time: Array) -> Array:
            return lax.cond(time > 0, advance, lambda _: jnp.zeros_like(mesh.nodes), time)

        return lax.map(row, maturity[:, 0], batch_size=None if is_cpu() else _GPU_ROWS)

    def prices(self, time_values: Array, strike: Array, is_call: Array) -> Array:
        """Options (row, column) on a forward of 1, from what `at` gave."""
        return jax.vmap(self.mesh.prices)(time_values, strike, is_call)

    def log_contract(self, time_values: Array) -> Array:
        """−2 E ln(price / forward) for each row: the strip of options that replicates a variance swap."""
        nodes = self.mesh.nodes
        # The chance of each node is the jump in the prices' slope there. Summing by parts keeps the tails' digits.
        slopes = jnp.diff(jnp.log(nodes)) / jnp.diff(nodes)
        return -2 * time_values[:, 1:-1] @ jnp.diff(slopes)

    def density(self, time_values: Array, strike: Array) -> Array:
        """The second derivative of the prices by the strike."""

        def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]

        return jnp.maximum(slope(slope(lambda at: self.prices(time_values, at, strike >= 1)))(strike), 0.0)


class Marginals(NamedTuple):
    """The law of the price at every date, under a model with a surface.

    If Greeks are wanted, `slopes` holds derivatives by "vega", by each parameter, and by the time that has passed.
    They are those of `fine`, or of `coarse` under a leverage, which costs far more. `horizon` is the last date that
    the model reaches.
    """

    fine: Slices
    coarse: Slices
    slopes: dict[str, Slices]
    horizon: Array | np.ndarray
    has_valid_model: Array

    def invert(self, maturity: Array, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
        """As `lewis.invert`: the prices, their errors, and the status of any whose error is over the usual limit."""
        # A last column at the money sets the scale of the error that is allowed.
        strike, is_call = (jnp.pad(each, ((0, 0), (0, 1)), constant_values=1) for each in (strike, is_call))
        value, other = (each.prices(each.at(maturity), strike, is_call) for each in (self.fine, self.coarse))
        # The floors cover a difference that passes through 0, and the error of the exponential.
        error = jnp.maximum(abs(value - other) / 3, 4e-5 * (value - intrinsic_value(1.0, strike, is_call)))
        error += (1e-19 * jnp.sqrt(strike) if self.fine.mesh.has_far_wings else 1e-11) * value[:, -1:]
        status = jnp.where(error <= _ERROR_LIMIT * value[:, -1:], Status.OK.value, Status.NOT_CONVERGED.value)
        is_covered = maturity <= self.horizon
        error = jnp.where(is_covered, error, jnp.maximum(value[:, -1:], 2 * error_limit(value.dtype)))
        return (
            value[:, :-1],
            error[:, :-1],
            jnp.where(is_covered, status, Status.BEYOND_LEVERAGE.value)[:, :-1],
        )

    def invert_with_derivatives(
        self, maturity: Array, strike: Array, is_call: Array
    ) -> tuple[tuple[Array, Array, Array], Derivatives]:
        """As `lewis_derivatives.invert`, but `by_model` is a dict like `slopes`, with no `_PASSED`.

        `by_maturity` is what an option gains with a little more time before today, and so is minus its theta.
        """
        fine, is_above = self.fine, strike >= 1
        values, is_fine = fine.at(maturity), self.slopes["vega"].variances.shape == fine.variances.shape
        solved = fine if is_fine else self.coarse
        price, slope = jax.jvp(lambda at: fine.prices(values, at, is_above), (strike,), (strike,))

        def prices(slices: Slices, passed: Array) -> Array:
            return slices.prices(slices.at(maturity - passed), strike, is_above)

        def along(direction: tuple[Slices, Array]) -> Array:
            return jax.jvp(prices, (solved, 0 * direction[1]), direction)[1]

        # A parameter with several values, such as the events' moves, has a direction for each.
        shapes = {name: slope.starts.shape[:-1] for name, slope in self.slopes.items()}
        flat = [
            jax.tree.map(lambda x, like: x.reshape(-1, *like.shape), each, solved)
            for each in self.slopes.values()
        ]
        names = np.repeat(list(shapes), [math.prod(shape) for shape in shapes.values()])
        directions = jax.tree.map(lambda *each: jnp.concatenate(each), *flat)
        found = jnp.moveaxis(lax.map(along, (directions, (names == _PASSED).astype(maturity.dtype))), 0, -1)
        by_model = {
            name: found[..., names == name].reshape(strike.shape + shape) for name, shape in shapes.items()
        }
        by_maturity = -by_model.pop(_PASSED)
        delta, gamma = price - slope + ~is_above, strike**2 * fine.density(values, strike)
        return self.invert(maturity, strike, is_call), Derivatives(delta, gamma, by_maturity, by_model)

    def is_valid(self) -> Array:
        return self.has_valid_model


def marginals_of(model: SurfaceModel, with_slopes: bool = False) -> Marginals:
    return Marginals(
        fine=slices_of(model),
        coarse=_remembered(_solve, 1, model),
        slopes=_remembered(_slopes, None, model) if with_slopes else {},
        horizon=model.last_time,
        has_valid_model=_remembered(_is_valid, None, model),
    )


def slices_of(model: SurfaceModel) -> Slices:
    """The finer solution, which gives the prices."""
    return _remembered(_solve, 2, model)


_solved: dict[tuple[object, ...], Any] = {}
_lock = threading.Lock()


def _remembered(program: Program, static: int | None, model: SurfaceModel) -> Any:
    """The program's result for this model. The latest few are kept, since one under leverage takes seconds."""
    if any_traced(model):
        return program(static, model.padded())
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(model)]
    digest = hashlib.blake2b(b"".join(leaf.tobytes() for leaf in leaves)).digest()
    key = (
        program,
        static,
        digest,
        jax.tree.structure(model),
        *(leaf.shape for leaf in leaves),
        active_devices(),
        is_cpu(),
        jax.config.values["jax_enable_x64"],
    )
    with _lock:
        result = _solved.pop(key, None)
    result = program(static, model.padded()) if result is None else result
    with _lock:
        if not any_traced(result):
            _solved[key] = result
        while len(_solved) > _KEPT:
            del _solved[next(iter(_solved))]
    return result


@Program
def _is_valid(_: None, model: SurfaceModel) -> Array:
    return model.is_valid()


@functools.partial(Program, runs_briefly=True)
def _slopes(_: None, model: SurfaceModel) -> dict[str, Slices]:
    split = 1 if isinstance(unwrap(model)[0], Leveraged) else 2

    def moved(shifts: dict[str, Array]) -> Slices:
        # Unflattening skips the checks, under which an event today could not move to just before it.
        def move(path: tuple[Any, ...], leaf: Array) -> Array:
            name = path[-1].name
            if name == "times":
                return leaf - shifts[_PASSED]
            return leaf + shifts.get("vega" if name == "vols" else name, 0.0)

        return _slices(split, jax.tree.map_with_path(move, model))

    shapes = {"vega": (), _PASSED: ()} | {name: spec.shape for name, spec in model.parameters().items()}
    zero, unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})
    slopes = lax.map(
        lambda direction: jax.jvp(lambda shifts: moved(unravel(shifts)), (zero,), (direction,))[1],
        jnp.eye(len(zero)),
        batch_size=None if is_cpu() else len(zero),
    )
    places = unravel(jnp.arange(len(zero), dtype=zero.dtype))
    return {name: taken(slopes, place.astype(int)) for name, place in places.items()}


def _slices(split: int, model: SurfaceModel) -> Slices:
    """`split` is 1 for the coarser solution, and 2 for the finer."""
    core, _, part = unwrap(model)
    assert isinstance(core, SurfaceModel)
    mesh = Strikes.for_pricing(CELLS * split // 2 * (FINER if core.surface.far_wings else 1))
    periods = Periods.of(core.times, None if part is None else Events(part.times, part.moves**2))
    variances = lax.map(
        jax.checkpoint(lambda each: core.surface.mean_square(each.start, each.end, mesh.x)), periods
    )
    if isinstance(core, Leveraged):
        x, ratios = _variance_ratios(core, periods, split)
        variances *= jax.vmap(jnp.interp, (None, None, 0))(mesh.x, x, ratios)

    @jax.checkpoint
    def advance(time_values: Array, step: tuple[Periods, Array]) -> tuple[Array, Array]:
        period, variance = step
        time_values = period.after_event(time_values, mesh.advance)
        return mesh.advance(time_values, variance * (period.end - period.start)), time_values

    return Slices(
        periods.start, lax.scan(advance, jnp.zeros_like(mesh.nodes), (periods, variances))[1], variances
    )


_solve = Program(_slices, runs_briefly=True)


def _variance_ratios(model: Leveraged, periods: Periods, split: int) -> tuple[Array, Array]:
    """Nodes in x, and for each period the E[v | x] that the dynamics give, over the one in the model's table."""
    cells = _PLANE[0] * split, _PLANE[1] * split
    plane = Plane.of(model.mixed, model.surface, model.times[-1], cells, periods.jump)
    index = np.arange(len(plane.x))

    @jax.checkpoint  # or a gradient would keep every stage of every step
    def advance(mass: Array, step: Periods) -> tuple[Array, Array]:
        mass, dt = step.after_event(mass, plane.after_jump), step.end - step.start
        local = model.surface.mean_square(step.start, step.end, plane.x)
        assumed = model.mean_variance(step.start + dt / 2, plane.x)
        moved = plane.step(mass, local / assumed, dt)
        actual, first, last = plane.mean_variance((mass + moved) / 2, local * dt)
        trusted = jnp.clip(index, first, last)
        return moved, (actual / assumed)[trusted] * jnp.where((trusted == index) | (split > 1), 1.0, _DOUBT)

    ratios = lax.scan(advance, plane.start(), periods.split(split))[1]
    return plane.x, ratios.reshape(len(periods.start), split, -1).mean(1)
