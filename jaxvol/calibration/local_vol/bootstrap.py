"""The local vol of each period in turn, fitted to the expiry that ends it (Andreasen and Huge, 2011).

Levenberg-Marquardt runs on a small mesh around the expiry's quotes. Its errors in vol are corrected to those of
the pricing mesh, on which the prices are also carried from one expiry to the next.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.local_vol.smiles import KNOTS, Smiles
from jaxvol.calibration.objective.losses import extended_vol
from jaxvol.engines.grid.dupire import Strikes
from jaxvol.models.local_vol import LocalVol, local_variance
from jaxvol.numerics.optimize.least_squares import Limits, Linearised, levenberg_marquardt
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.shapes import taken
from jaxvol.runtime.side_by_side import run

_SEARCH_CELLS, _SEARCH_DEGREE = 96, 6
_ROUNDS, _ITERATIONS, _TOLERANCE = 4, 40, 0.01
_SETTLED = 0.1  # the most by which a round's correction may change, in half spreads
#: The penalties, against errors in half spreads: on the curvature of ln vol, and on its change from the period before.
_ROUGHNESS, _CHANGE = 0.5, 0.3
_MILD, _KNEE = 0.3, 4.0  # the loss grows like _MILD·e² + e⁴ until that nears _KNEE, and then like |e|
_UNIT = 3.0  # of the search's coordinates in ln vol, so that one step can double a vol
_LEAST_VOL, _MOST_VOL = 0.02, 30.0  # as multiples of the expiry's vol at the money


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


def fit_surface(smiles: Smiles) -> tuple[LocalVol, np.ndarray, bool]:
    """The local vol, its time values in the layout of the smiles, and whether every expiry's search settled."""
    (batch,) = run(surface_job(smiles))
    found, count = taken(batch, 0), int(smiles.expiries)
    model = LocalVol(
        times=smiles.maturity[:count], knots=smiles.knots[:count], vols=np.exp(found.log_vols[:count])
    )
    return model, found.time_values, bool(found.converged.all())


def surface_job(smiles: Smiles) -> Job:
    return Job(_bootstrap, not is_cpu(), (), jax.tree.map(lambda field: field[None], smiles))


@functools.partial(BatchProgram, capacity=1)
def _bootstrap(is_gpu: bool, _: tuple[()], smiles: Smiles) -> Surface:
    mesh = Strikes.for_pricing()
    spans = jnp.diff(smiles.maturity, prepend=0.0)
    total = smiles.level**2 * smiles.maturity
    forward_variance = jnp.maximum(jnp.diff(total, prepend=0.0) / spans, smiles.level**2 / 4)

    def add_expiry(row: Array, carry: tuple[Array, Surface]) -> tuple[Array, Surface]:
        before, surface = carry
        smile = taken(smiles._replace(expiries=None), row)
        earlier = jnp.maximum(row - 1, 0)
        shape = jnp.interp(smile.knots, smiles.knots[earlier], surface.log_vols[earlier])
        shape -= jnp.interp(0.0, smile.knots, shape)
        prior = shape + jnp.log(forward_variance[row]) / 2
        after, fitted = _fit_period(mesh, before, smile, spans[row], prior, is_gpu)
        return after, jax.tree.map(lambda whole, part: whole.at[row].set(part), surface, fitted)

    blank = Surface(jnp.zeros_like(smiles.knots), jnp.zeros_like(smiles.vol), jnp.ones(len(spans), bool))
    return lax.fori_loop(0, smiles.expiries, add_expiry, (jnp.zeros_like(mesh.nodes), blank))[1]


def _fit_period(
    mesh: Strikes, before: Array, smile: Smiles, span: Array, prior: Array, is_gpu: bool
) -> tuple[Array, Surface]:
    """The time values on the mesh at the period's end, and its row of the surface."""
    deviation, is_call = smile.level * jnp.sqrt(smile.maturity), smile.strike >= 1
    small = _search_mesh(smile.knots, deviation)
    small_before = mesh.prices(before, small.nodes, small.nodes >= 1)
    indices, weights, constant = small.spline(smile.strike, is_call)
    ramps = jnp.clip((small.x[:, None] - smile.knots[:-1]) / jnp.diff(smile.knots), 0.0, 1.0)
    hats = -jnp.diff(ramps, axis=1, prepend=1.0, append=0.0)
    roughness = _penalty(smile.knots / deviation)

    def linearise(position: Array, offset: Array) -> Linearised:
        log_vols = _UNIT * position
        variance = span * jnp.exp(2 * hats @ log_vols)
        after, slopes = small.advance_with_slopes(small_before, variance, 2 * _UNIT * hats, _SEARCH_DEGREE)
        vol, vega = extended_vol((weights * after[indices]).sum(-1) + constant, smile.strike, smile.maturity)
        error = vol + offset - smile.vol
        tolerance = jnp.where(error > 0, smile.above, smile.below)
        jacobian = (weights[..., None] * slopes[indices]).sum(1) / (vega * tolerance)[:, None]
        loss, slope, curvature = (smile.weight * part for part in _loss(error / tolerance))
        bend = roughness @ log_vols
        change = log_vols - prior
        return Linearised(
            loss.sum() + log_vols @ bend + _CHANGE * change @ change + 1.0,  # so an exact fit ends too
            slope @ jacobian + _UNIT * (bend + _CHANGE * change),
            (jacobian.T * curvature) @ jacobian + _UNIT**2 * (roughness + _CHANGE * np.eye(KNOTS)),
            vol,
        )

    lower, upper = (
        jnp.full(KNOTS, jnp.log(smile.level * bound) / _UNIT) for bound in (_LEAST_VOL, _MOST_VOL)
    )

    def refine(last: _Round) -> _Round:
        start = jnp.clip(last.fitted.log_vols / _UNIT, lower, upper)
        limits = Limits(lower, upper, _ITERATIONS, _TOLERANCE)
        found = levenberg_marquardt(
            lambda at: linearise(at, last.offset), start, jnp.array(0.1), limits, is_gpu
        )
        log_vols = _UNIT * found.position
        after = mesh.advance(before, span * local_variance(smile.knots, log_vols, mesh.x))
        time_values = mesh.prices(after, smile.strike, is_call)
        offset = extended_vol(time_values, smile.strike, smile.maturity)[0] - found.at.extra
        has_moved = (smile.weight > 0) & (
            abs(offset - last.offset) > _SETTLED * (smile.below + smile.above) / 2
        )
        left = jnp.where(found.converged & ~has_moved.any(), 0, last.left - 1)
        return _Round(left, offset, after, Surface(log_vols, time_values, found.converged))

    zero = jnp.zeros_like(smile.vol)
    first = _Round(jnp.array(_ROUNDS), zero, before, Surface(prior, zero, jnp.array(False)))
    last = lax.while_loop(lambda state: state.left > 0, refine, first)
    return last.after, last.fitted


def _search_mesh(knots: Array, deviation: Array) -> Strikes:
    """Densest at the money, with a knot there, and wide enough that its ends do not reach the quotes."""
    low, high = jnp.arcsinh(jnp.stack([2 * knots[0] / deviation - 4, 2 * knots[-1] / deviation + 4]))
    step = (high - low) / _SEARCH_CELLS
    return Strikes.around(
        deviation * jnp.sinh(step * (jnp.round(low / step) + np.arange(-2, _SEARCH_CELLS + 3)))
    )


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
