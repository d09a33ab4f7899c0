"""European options under local vol, with or without leverage: every strike at once, period by period.

Under leverage, the price has the same law at each date as under the local variance L² · E[v | x] (Gyöngy). That
mean is solved for afresh from the model's own dynamics, on a finer grid than the one that calibrated L, so these
prices show whatever error the leverage has. Everything is solved twice, and the difference estimates the error.
"""

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.fourier.lewis_derivatives import Derivatives
from jaxvol.engines.grid.dupire import CELLS, Strikes
from jaxvol.engines.grid.fokker_planck import Plane
from jaxvol.engines.status import Status, error_limit
from jaxvol.inputs.arguments import any_traced
from jaxvol.models.base import Model
from jaxvol.models.local_vol import LocalVol, SurfaceModel
from jaxvol.models.parameters import data_field
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu

_PLANE = (192, 48)  # cells in price and in variance of the coarser solution
#: The coarser solution scales the variance by this where E[v | x] is not trusted, so the error reflects the doubt.
_DOUBT = 1.2
_ERROR_LIMIT = 0.01  # as a fraction of the price at the money
_GPU_ROWS = 128
_KEPT = 16  # results in memory, of up to 30 MB each


class Slices(NamedTuple):
    """For each period: its start, the time values then at each node, and its local variance at each node."""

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
            period = jnp.searchsorted(self.starts, time) - 1
            return mesh.advance(
                self.time_values[period], (time - self.starts[period]) * self.variances[period]
            )

        def row(time: Array) -> Array:
            return lax.cond(time > 0, advance, lambda _: jnp.zeros_like(mesh.nodes), time)

        return lax.map(row, maturity[:, 0], batch_size=None if is_cpu() else _GPU_ROWS)

    def prices(self, time_values: Array, strike: Array, is_call: Array) -> Array:
        """Options (row, column) on a forward of 1, from what `at` gave."""
        return jax.vmap(self.mesh.prices)(time_values, strike, is_call)

    def density(self, time_values: Array, strike: Array) -> Array:
        """The second derivative of the prices by the strike."""

        def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]

        return jnp.maximum(slope(slope(lambda at: self.prices(time_values, at, strike >= 1)))(strike), 0.0)


class Marginals(Model):
    """What the European pricers take in place of a model with a surface.

    `slopes` holds derivatives of `coarse`, by "vega" and by each parameter, if Greeks are wanted.
    """

    fine: Slices = data_field()
    coarse: Slices = data_field()
    slopes: dict[str, Slices] = data_field()
    horizon: Array | np.ndarray = data_field()
    has_valid_model: Array = data_field()

    def invert(self, maturity: Array, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
        """As `lewis.invert`: the prices, their errors, and the status of any whose error is over the usual limit."""
        # A last column at the money sets the scale of the error that is allowed.
        strike, is_call = (jnp.pad(each, ((0, 0), (0, 1)), constant_values=1) for each in (strike, is_call))
        value, other = (each.prices(each.at(maturity), strike, is_call) for each in (self.fine, self.coarse))
        # The floors cover a difference that passes through 0, and the error of the exponential.
        error = jnp.maximum(abs(value - other) / 3, 4e-5 * (value - intrinsic_value(1.0, strike, is_call)))
        error += 1e-11 * value[:, -1:]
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
        """As `lewis_derivatives.invert`, but `by_model` is a dict like `slopes`."""
        fine, is_above = self.fine, strike >= 1
        values, growth = jax.jvp(fine.at, (maturity,), (jnp.ones_like(maturity),))
        price, slope = jax.jvp(lambda at: fine.prices(values, at, is_above), (strike,), (strike,))
        by_maturity = jax.jvp(lambda values: fine.prices(values, strike, is_above), (values,), (growth,))[1]

        def along(direction: Slices) -> Array:
            return jax.jvp(
                lambda at: at.prices(at.at(maturity), strike, is_above), (self.coarse,), (direction,)
            )[1]

        directions = jax.tree.map(lambda *each: jnp.stack(each), *self.slopes.values())
        by_model = dict(zip(self.slopes, lax.map(along, directions), strict=True))
        delta, gamma = price - slope + ~is_above, strike**2 * fine.density(values, strike)
        return self.invert(maturity, strike, is_call), Derivatives(delta, gamma, by_maturity, by_model)

    def is_valid(self) -> Array:
        return self.has_valid_model

    def is_costly(self) -> bool:
        return True


def marginals_of(model: SurfaceModel, with_slopes: bool = False) -> Marginals:
    return Marginals(
        fine=slices_of(model),
        coarse=_remembered(_solve, 1, model),
        slopes=_remembered(_slopes, None, model) if with_slopes else {},
        horizon=model.times[-1] if isinstance(model, Leveraged) else np.array(np.inf),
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
        *(leaf.shape for leaf in leaves),
        active_devices(),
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
    def moved(shifts: dict[str, Array]) -> Slices:
        surface = model.surface.replace(vols=model.surface.vols + shifts["vega"])
        if isinstance(model, LocalVol):
            return _slices(1, surface)
        values = {name: getattr(model, name) + shifts[name] for name in model.parameters()}
        return _slices(1, model.replace(surface=surface, **values))

    names = "vega", *model.parameters()
    zero, directions = dict.fromkeys(names, 0.0), dict(zip(names, jnp.eye(len(names)), strict=True))
    slopes = lax.map(
        lambda direction: jax.jvp(moved, (zero,), (direction,))[1],
        directions,
        batch_size=None if is_cpu() else len(names),
    )
    return {
        name: jax.tree.map(functools.partial(jnp.take, indices=i, axis=0), slopes)
        for i, name in enumerate(names)
    }


def _slices(split: int, model: SurfaceModel) -> Slices:
    """`split` is 1 for the coarser solution, and 2 for the finer."""
    mesh, starts = Strikes.for_pricing(CELLS * split // 2), jnp.append(0.0, model.times[:-1])
    variances = lax.map(
        lambda span: model.surface.mean_square(span[0], span[1], mesh.x), (starts, model.times)
    )
    if isinstance(model, Leveraged):
        x, ratios = _variance_ratios(model, starts, split)
        variances *= jax.vmap(jnp.interp, (None, None, 0))(mesh.x, x, ratios)

    def advance(time_values: Array, variance: Array) -> tuple[Array, Array]:
        return mesh.advance(time_values, variance), time_values

    totals = variances * (model.times - starts)[:, None]
    return Slices(starts, lax.scan(advance, jnp.zeros_like(mesh.nodes), totals)[1], variances)


_solve = Program(_slices, runs_briefly=True)


def _variance_ratios(model: Leveraged, starts: Array, split: int) -> tuple[Array, Array]:
    """Nodes in x, and for each period the E[v | x] that the dynamics give, over the one in the model's table."""
    plane = Plane.of(model.mixed, model.surface, model.times[-1], (_PLANE[0] * split, _PLANE[1] * split))
    index = np.arange(len(plane.x))

    @jax.checkpoint  # or a gradient would keep every stage of every step
    def advance(mass: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        start, dt = span
        local = model.surface.mean_square(start, start + dt, plane.x)
        assumed = model.mean_variance(start + dt / 2, plane.x)
        moved = plane.step(mass, local / assumed, dt)
        actual, first, last = plane.mean_variance((mass + moved) / 2, local * dt)
        trusted = jnp.clip(index, first, last)
        return moved, (actual / assumed)[trusted] * jnp.where((trusted == index) | (split > 1), 1.0, _DOUBT)

    dt = jnp.repeat((model.times - starts) / split, split)
    steps = jnp.repeat(starts, split) + dt * np.tile(np.arange(split), len(starts)), dt
    return plane.x, lax.scan(advance, plane.start(), steps)[1].reshape(len(starts), split, -1).mean(1)
