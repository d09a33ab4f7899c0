"""The leverage under which Heston reprices a local vol surface.

It does so if L² · E[v | x] is the local variance. The joint law is stepped forward, and gives E[v | x] as it goes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.local_vol.notes import lower_mixing
from jaxvol.engines.grid.dupire import Periods
from jaxvol.engines.grid.fokker_planck import MeanVariance, Plane
from jaxvol.engines.slopes import unpadded
from jaxvol.errors import InputError
from jaxvol.models.dynamics import Events
from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import LocalVol, is_table
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.side_by_side import run

#: In price and in variance. No grid that prices the model has these, so none hides their error.
_CELLS = (256, 56)
_KNOTS = 64
_INSTANT = 1e-7  # in years
_LEAST_VARIANCE = 0.005  # of E[v | x], as a fraction of E[v]; this caps the leverage
_STEPS, _LATER_STEPS = 256, 32


def with_leverage(
    heston: Heston, mixing: float, surface: LocalVol, events: Events | None = None
) -> Leveraged:
    """Heston at this mixing, with the leverage that reprices the surface, when both have these events."""
    times = _steps(surface, events).end
    (table,) = run(leverage_job(heston.replace(sigma=mixing * heston.sigma), surface, events))
    knots, variances = (_rounded(part[0]) for part in table)
    if mixing * heston.sigma == 0:  # the variance is then known, and needs no grid's error
        known = heston.theta + (heston.v0 - heston.theta) * np.exp(-heston.kappa * times)
        variances = np.broadcast_to(_rounded(known)[:, None], knots.shape)
    if not is_table(times, knots, variances):
        raise InputError(f"No leverage was found at a mixing of {mixing:g}. {lower_mixing(mixing)}")
    return Leveraged(
        model=heston, surface=surface, mixing=mixing, times=times, knots=knots, variances=variances
    )


def leverage_job(mixed: Heston, surface: LocalVol, events: Events | None = None) -> Job:
    item = mixed, surface.padded().replace(far_wings=False), _steps(surface, events)
    return Job(_conditional_variances, None, (), jax.tree.map(lambda leaf: np.asarray(leaf)[None], item))


def _rounded(values: np.ndarray) -> np.ndarray:
    """To six digits, which halves a saved fit."""
    return np.array([float(f"{value:.6g}") for value in values.ravel().tolist()]).reshape(values.shape)


def _steps(surface: LocalVol, events: Events | None) -> Periods:
    """E[v | x] changes at once at an event, so each has a very short step of its own."""
    ends, jumps = _step_times(surface), None
    if events is not None:
        is_reached = events.times < ends[-1] - 2 * _INSTANT
        times, variances = np.asarray(events.times)[is_reached], np.asarray(events.variances)[is_reached]
        is_new = abs(times[:, None] - np.append(0.0, ends)).min(1) > 1e-3 * _INSTANT
        ends = np.unique([*ends, *times[is_new], *(times + _INSTANT)])
        jumps = np.bincount(np.searchsorted(ends, times + _INSTANT), variances, len(ends))
    return Periods(np.append(0.0, ends[:-1]), ends, jumps)  # type: ignore[arg-type]


def _step_times(surface: LocalVol) -> np.ndarray:
    """The ends of the steps. They include every expiry, and are about even in the root of time and of variance.

    They go on to twice the last expiry, and for at least two years after it.
    """
    times = np.append(0.0, surface.times)
    at_the_money = [np.interp(0.0, *row) for row in zip(surface.knots, surface.vols, strict=True)]
    variance = np.append(0.0, np.cumsum(np.square(at_the_money) * np.diff(times)))
    share = (np.sqrt(times / times[-1]) + np.sqrt(variance / variance[-1])) / 2
    count = _STEPS * (1 + 2 * len(times) // _STEPS) - _LATER_STEPS
    ends = np.arange(len(times)) + np.round(share * (count + 1 - len(times))).astype(int)
    quoted = np.interp(np.arange(count + 1), ends, np.sqrt(times)) ** 2
    quoted[ends] = times
    later = np.geomspace(times[-1], max(2 * times[-1], times[-1] + 2), _LATER_STEPS + 1)
    return np.append(quoted[1:], later[1:])


def by_surface(model: Leveraged, events: Events | None, by_variances: Array) -> np.ndarray:
    """From a value's derivatives by the table of E[v | x], those by the local vols from which it was made."""
    surface = model.surface.padded().replace(far_wings=False)
    by_vols = _pulled_back(None, model.mixed, surface, _steps(model.surface, events), by_variances)
    return unpadded({"vols": by_vols}, len(model.surface.times))["vols"]  # type: ignore[no-any-return]


@functools.partial(Program, runs_briefly=True)
def _pulled_back(_: None, heston: Heston, surface: LocalVol, steps: Periods, by_variances: Array) -> Array:
    def table(vols: Array) -> Array:
        return _table(None, (), (heston, surface.replace(vols=vols), steps))[1]

    return jax.vjp(table, surface.vols)[1](by_variances)[0]


def _table(_: None, __: tuple[()], item: tuple[Heston, LocalVol, Periods]) -> tuple[Array, Array]:
    """Knots in x, and E[v | x] on them, at each of the times."""
    heston, surface, steps = item
    plane = Plane.of(heston, surface, steps.end[-1], _CELLS, steps.jump)

    @jax.checkpoint  # or a gradient would keep every stage of every step
    def advance(
        carry: tuple[Array, MeanVariance], step: Periods
    ) -> tuple[tuple[Array, MeanVariance], tuple[Array, Array]]:
        (mass, before), (start, end, _) = carry, step
        mass = step.after_event(mass, plane.after_jump)
        local = surface.mean_square(start, end, plane.x)

        def attempt(_: int, guess: tuple[Array, MeanVariance]) -> tuple[Array, MeanVariance]:
            moved = plane.step(mass, local / jnp.sqrt(before.values * guess[1].values), end - start)
            return moved, plane.mean_variance(moved, local * (end - start), _LEAST_VARIANCE)

        # The first attempt predicts the mean at the step's end, and the second corrects it.
        moved, after = lax.fori_loop(0, 2, attempt, carry)
        low, high = plane.x[after.first - 1], plane.x[jnp.maximum(after.first, after.last + 1)]
        width = (high - low) / 16
        knots = width * jnp.sinh(jnp.linspace(jnp.arcsinh(low / width), jnp.arcsinh(high / width), _KNOTS))
        return (moved, after), (knots, jnp.exp(jnp.interp(knots, plane.x, jnp.log(after.values))))

    today = MeanVariance(jnp.full_like(plane.x, jnp.maximum(heston.v0, 1e-12)), jnp.array(0), jnp.array(0))
    return lax.scan(advance, (plane.start(), today), steps)[1]


_conditional_variances = BatchProgram(_table, capacity=1, runs_briefly=True)
