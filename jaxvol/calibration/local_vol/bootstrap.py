"""The local vol of each period in turn, fitted to the expiry that ends it (Andreasen and Huge, 2011).

Levenberg-Marquardt runs on a small mesh around the expiry's quotes. Its errors in vol are corrected to those of
the pricing mesh, on which the prices are also carried from one expiry to the next.

Both the search and the correction run to convergence. Each period's vols are then a root of `Period.linearise`'s
gradient, at the offset that they themselves give, and so are a smooth function of the quotes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.local_vol.smiles import KNOTS, Smiles, least_time_value
from jaxvol.calibration.objective.losses import extended_vol
from jaxvol.engines.grid.dupire import CELLS, DEGREE, FAR_STEPS, FINER, Strikes
from jaxvol.models.dynamics import Events
from jaxvol.models.local_vol import LocalVol, local_variance
from jaxvol.models.passing_time import is_by
from jaxvol.numerics.optimize.least_squares import Limits, Linearised, levenberg_marquardt
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.shapes import taken
from jaxvol.runtime.side_by_side import run

_SEARCH_CELLS, _SEARCH_DEGREE = 96, 6
_ROUNDS, _ITERATIONS = 10, 100
_FIRST_TOLERANCE, _TOLERANCE = 0.01, 1e-10  # the first round has no correction yet, so it need not be exact
_SETTLED = 1e-3  # the most by which the last round's correction may change, in half spreads
#: The penalties, against errors in half spreads: on the curvature of ln vol, and on its change from the period before.
_ROUGHNESS, _CHANGE = 0.5, 0.3
_MILD, _KNEE = 0.3, 4.0  # the loss grows like _MILD·e² + e⁴ until that nears _KNEE, and then like |e|
_UNIT = 3.0  # of the search's coordinates in ln vol, so that one step can double a vol
_LEAST_VOL, _MOST_VOL = 0.02, 30.0  # as multiples of the expiry's vol at the money
_EVENT_SLOTS = 16  # events are padded to a multiple of this, so that most chains share compiled code


class Surface(NamedTuple):
    """For each row of `Smiles`: ln vol at its knots, its quotes' time values, and whether its search settled."""

    log_vols: Array
    time_values: Array
    converged: Array


class _Round(NamedTuple):
    """`offset` is each quote's vol on the pricing mesh less that on the small one. `left` counts rounds down."""

    left: Array
    offset: Array
    after: Array
    fitted: Surface


def fit_surface(
    smiles: Smiles, events: Events | None = None, far_wings: bool = False
) -> tuple[LocalVol, np.ndarray, bool]:
    """The local vol, its time values in the layout of the smiles, and whether every expiry's search settled.

    The `events` have their jumps on top of the local vol, which is fitted to what they leave.
    """
    (batch,) = run(surface_job(smiles, events, far_wings))
    found, count = taken(batch, 0), int(smiles.expiries)
    vols = np.exp(found.log_vols[:count])
    model = LocalVol(
        times=smiles.maturity[:count], knots=smiles.knots[:count], vols=vols, far_wings=far_wings
    )
    return model, found.time_values, bool(found.converged.all())


def surface_job(smiles: Smiles, events: Events | None = None, far_wings: bool = False) -> Job:
    batch = jax.tree.map(lambda field: field[None], (smiles, padded_events(events)))
    return Job(_bootstrap, (not is_cpu(), far_wings), (), batch)


def padded_events(events: Events | None) -> Events | None:
    if events is None:
        return None
    spare = (0, _EVENT_SLOTS - len(events.times) % _EVENT_SLOTS)
    return Events(np.pad(events.times, spare, constant_values=1e9), np.pad(events.variances, spare))  # type: ignore[arg-type]


def pricing_mesh(far_wings: bool) -> Strikes:
    return Strikes.for_pricing(CELLS * FINER if far_wings else CELLS)


def forward_variances(smiles: Smiles, events: Events | None) -> Array:
    """For each period, the rate of variance at the money that its events leave."""
    total = smiles.level**2 * smiles.maturity
    if events is not None:
        total = jnp.maximum(total - events.total(events.variances, smiles.maturity), total / 100)
    spans = jnp.diff(smiles.maturity, prepend=0.0)  # which are 0 in spare rows
    return jnp.maximum(
        jnp.diff(total, prepend=0.0) / jnp.where(spans > 0, spans, 1.0), total / smiles.maturity / 4
    )


def prior_for(smile: Smiles, earlier_knots: Array, earlier_log_vols: Array, forward_variance: Array) -> Array:
    """In ln vol: the shape of the period before, at this period's level."""
    shape = jnp.interp(smile.knots, earlier_knots, earlier_log_vols)
    return shape - jnp.interp(0.0, smile.knots, shape) + jnp.log(forward_variance) / 2


@functools.partial(BatchProgram, capacity=1)
def _bootstrap(static: tuple[bool, bool], _: tuple[()], item: tuple[Smiles, Events | None]) -> Surface:
    (is_gpu, far_wings), (smiles, events) = static, item
    mesh, forward_variance = pricing_mesh(far_wings), forward_variances(smiles, events)
    starts = jnp.append(0.0, smiles.maturity[:-1])

    def add_expiry(row: Array, carry: tuple[Array, Surface]) -> tuple[Array, Surface]:
        before, surface = carry
        smile = taken(smiles._replace(expiries=None), row)
        earlier = jnp.maximum(row - 1, 0)
        prior = prior_for(smile, smiles.knots[earlier], surface.log_vols[earlier], forward_variance[row])
        after, fitted = _fit_period(Period(mesh, before, smile, starts[row], events, prior), is_gpu)
        return after, jax.tree.map(lambda whole, part: whole.at[row].set(part), surface, fitted)

    blank = Surface(jnp.zeros_like(smiles.knots), jnp.zeros_like(smiles.vol), jnp.ones(len(starts), bool))
    return lax.fori_loop(0, smiles.expiries, add_expiry, (jnp.zeros_like(mesh.nodes), blank))[1]


class Period:
    """One expiry's problem. `before` has the time values on the `mesh` at the `start`, and `prior` is in ln vol."""

    def __init__(
        self, mesh: Strikes, before: Array, smile: Smiles, start: Array, events: Events | None, prior: Array
    ) -> None:
        self.mesh, self.before, self.smile, self.prior = mesh, before, smile, prior
        self.start, self.span, self.events = start, smile.maturity - start, events
        deviation = smile.level * jnp.sqrt(smile.maturity)
        self.small = _search_mesh(
            smile.knots, deviation, _SEARCH_CELLS * (FINER if mesh.has_far_wings else 1)
        )
        self.small_before = mesh.prices(before, self.small.nodes, self.small.nodes >= 1)
        self.spline = self.small.spline(smile.strike, smile.strike >= 1)
        ramps = jnp.clip((self.small.x[:, None] - smile.knots[:-1]) / jnp.diff(smile.knots), 0.0, 1.0)
        self.hats = -jnp.diff(ramps, axis=1, prepend=1.0, append=0.0)
        self.roughness = _penalty(smile.knots / deviation)

    def vols(self, time_values: Array) -> tuple[Array, Array]:
        """The quotes' vols and vegas at these time values."""
        least = least_time_value(self.mesh.has_far_wings)
        return extended_vol(time_values, self.smile.strike, self.smile.maturity, least)

    def at_expiry(self, log_vols: Array) -> Array:
        """The time values on the pricing mesh."""
        variance = local_variance(self.smile.knots, log_vols, self.mesh.x)
        values, time = self.before, self.start
        if (events := self.events) is not None:

            def through_event(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                date = jnp.maximum(events.times[index], state[1])
                values = self.mesh.advance(state[0], (date - state[1]) * variance)
                return self.mesh.advance(values, events.variances[index]), date

            # A loop over every slot, since one whose length is traced cannot be differentiated backwards.
            is_inside = is_by(self.start, events.times) & ~is_by(self.smile.maturity, events.times)
            values, time = lax.fori_loop(
                0,
                len(events.times),
                lambda index, state: lax.cond(
                    is_inside[index], through_event, lambda _, same: same, index, state
                ),
                (values, time),
            )
        return self.mesh.advance(values, (self.smile.maturity - time) * variance)

    def linearise(self, position: Array, offset: Array) -> Linearised:
        """The cost on the small mesh, whose vols are raised by `offset`. Those vols come back as the extra."""
        return self._linearise(position, lambda vol: vol + offset)

    def _linearise(self, position: Array, corrected: Callable[[Array], Array]) -> Linearised:
        smile, log_vols, (indices, weights, constant) = self.smile, _UNIT * position, self.spline
        after, slopes = self._on_small_mesh(log_vols)
        vol, vega = self.vols((weights * after[indices]).sum(-1) + constant)
        error = corrected(vol) - smile.vol
        tolerance = jnp.where(error > 0, smile.above, smile.below)
        jacobian = _UNIT * (weights[..., None] * slopes[indices]).sum(1) / (vega * tolerance)[:, None]
        loss, slope, curvature = (smile.weight * part for part in _loss(error / tolerance))
        bend, change = self.roughness @ log_vols, log_vols - self.prior
        return Linearised(
            loss.sum() + log_vols @ bend + _CHANGE * change @ change + 1.0,  # so an exact fit ends too
            slope @ jacobian + _UNIT * (bend + _CHANGE * change),
            (jacobian.T * curvature) @ jacobian + _UNIT**2 * (self.roughness + _CHANGE * np.eye(KNOTS)),
            vol,
        )

    def gradient_and_prices(self, log_vols: Array) -> tuple[Array, Array]:
        """The gradient whose root the search finds, at the offset that these vols give, and `at_expiry`."""
        after, position = self.at_expiry(log_vols), log_vols / _UNIT
        vols = self.vols(self.mesh.prices(after, self.smile.strike, self.smile.strike >= 1))[0]
        return self._linearise(position, lambda _: vols).gradient, after

    def is_free(self, log_vols: Array) -> Array:
        """Which vols are clear of their bounds."""
        multiple = jnp.exp(log_vols) / self.smile.level
        return (multiple > _LEAST_VOL * (1 + 1e-9)) & (multiple < _MOST_VOL * (1 - 1e-9))

    def _on_small_mesh(self, log_vols: Array) -> tuple[Array, Array]:
        """The time values at the expiry, and their derivatives (node, knot) by ln vol."""
        if self.events is None and not self.mesh.has_far_wings:
            variance = self.span * jnp.exp(2 * self.hats @ log_vols)
            return self.small.advance_with_slopes(self.small_before, variance, 2 * self.hats, _SEARCH_DEGREE)
        # Three stages, with the period's events merged into one. The offset corrects for that too.
        spans, jumps = self.span[None], jnp.zeros(1)
        if (events := self.events) is not None:
            weighted = jnp.stack([events.variances, events.variances * (events.times - self.start)])
            jump, moment = (
                events.total(x, self.smile.maturity) - events.total(x, self.start) for x in weighted
            )
            wait = jnp.clip(moment / jnp.maximum(jump, 1e-30), 0.0, self.span)
            spans, jumps = jnp.stack([wait, 0 * wait, self.span - wait]), jump * np.array([0, 1, 0])
        degree, steps = (DEGREE, FAR_STEPS) if self.mesh.has_far_wings else (_SEARCH_DEGREE, 1)

        def advanced(log_vols: Array) -> tuple[Array, Array]:
            def stage(values: Array, variance: Array) -> tuple[Array, None]:
                return self.small.advance(values, variance, degree, steps), None

            variances = spans[:, None] * jnp.exp(2 * self.hats @ log_vols) + jumps[:, None]
            values = lax.scan(stage, self.small_before, variances)[0]
            return values, values

        return jax.jacfwd(advanced, has_aux=True)(log_vols)[::-1]


def _fit_period(period: Period, is_gpu: bool) -> tuple[Array, Surface]:
    """The time values on the mesh at the period's end, and its row of the surface."""
    smile = period.smile
    lower, upper = (
        jnp.full(KNOTS, jnp.log(smile.level * bound) / _UNIT) for bound in (_LEAST_VOL, _MOST_VOL)
    )

    def refine(last: _Round) -> _Round:
        is_first = last.left == _ROUNDS
        start = jnp.clip(last.fitted.log_vols / _UNIT, lower, upper)
        limits = Limits(lower, upper, _ITERATIONS, jnp.where(is_first, _FIRST_TOLERANCE, _TOLERANCE))
        linearise = functools.partial(period.linearise, offset=last.offset)
        found = levenberg_marquardt(linearise, start, jnp.where(is_first, 0.1, 1e-3), limits, is_gpu)
        log_vols = _UNIT * found.position
        after = period.at_expiry(log_vols)
        time_values = period.mesh.prices(after, smile.strike, smile.strike >= 1)
        offset = period.vols(time_values)[0] - found.at.extra
        has_moved = (smile.weight > 0) & (
            abs(offset - last.offset) > _SETTLED * (smile.below + smile.above) / 2
        )
        left = jnp.where(found.converged & ~has_moved.any() & ~is_first, 0, last.left - 1)
        return _Round(left, offset, after, Surface(log_vols, time_values, found.converged))

    zero = jnp.zeros_like(smile.vol)
    first = _Round(jnp.array(_ROUNDS), zero, period.before, Surface(period.prior, zero, jnp.array(False)))
    last = lax.while_loop(lambda state: state.left > 0, refine, first)
    return last.after, last.fitted


def _search_mesh(knots: Array, deviation: Array, cells: int) -> Strikes:
    """Densest at the money, with a knot there, and wide enough that its ends do not reach the quotes."""
    low, high = jnp.arcsinh(jnp.stack([2 * knots[0] / deviation - 4, 2 * knots[-1] / deviation + 4]))
    step = (high - low) / cells
    return Strikes.around(deviation * jnp.sinh(step * (jnp.round(low / step) + np.arange(-2, cells + 3))))


def _penalty(z: Array) -> Array:
    """The matrix of ∫(∂² ln vol / ∂z²)² dz, for knots at z standard deviations."""
    slopes = jnp.diff(jnp.eye(KNOTS), axis=0) / jnp.diff(z)[:, None]
    bends = jnp.diff(slopes, axis=0)
    return _ROUGHNESS * (bends.T * 2 / (z[2:] - z[:-2])) @ bends


def _loss(error: Array) -> tuple[Array, Array, Array]:
    """For errors in half spreads: the loss, half its slope, and the curvature that a Newton step should use.

    It is mild inside the spread, steep at the bid and the ask, and linear far outside, so that one bad quote
    does not drag the whole smile along.
    """
    a, c = _MILD, _KNEE  # the loss is 4c·((1 + (a·e² + e⁴) / c)^¼ − 1)
    square = error**2
    inner = 1 + (a + square) * square / c
    damping = inner**-0.75
    secant = damping * (a + 2 * square)
    tangent = damping * (a + 6 * square) - 1.5 * secant * square * (a + 2 * square) / (c * inner)
    return 4 * c * (inner * damping - 1), secant * error, jnp.maximum(secant, tangent)
