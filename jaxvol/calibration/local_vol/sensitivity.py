"""The derivative of a fitted local vol by the quotes, for every quote in one sweep back through the expiries.

Each period's vols are a root of their gradient g. So they move by −H⁻¹ times any change in g, where H is the
derivative of g by those vols. Besides its own quotes, g depends on the earlier periods through the prices at its
start, and through the prior, which has the shape of the period before.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.local_vol.bootstrap import (
    Period,
    forward_variances,
    padded_events,
    pricing_mesh,
    prior_for,
)
from jaxvol.calibration.local_vol.smiles import Smiles
from jaxvol.models.dynamics import Events
from jaxvol.models.local_vol import LocalVol
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.shapes import padded, taken


def pulled_back(
    smiles: Smiles, events: Events | None, surface: LocalVol, by_log_vol: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From a value's derivatives by the surface's ln vols, those by the `vol` and by the `level` of its smiles."""
    rows = len(smiles.maturity)
    arguments = padded(np.log(surface.vols), rows), padded(by_log_vol, rows, 0.0)
    return jax.device_get(_sweep(surface.far_wings, smiles, padded_events(events), *arguments))


@functools.partial(Program, runs_briefly=True)
def _sweep(
    far_wings: bool, smiles: Smiles, events: Events | None, log_vols: Array, by_log_vol: Array
) -> tuple[Array, Array]:
    mesh, starts = pricing_mesh(far_wings), jnp.append(0.0, smiles.maturity[:-1])

    def period_of(row: Array, before: Array, vol: Array, level: Array, earlier: Array) -> Period:
        smile = taken(smiles._replace(expiries=None), row)._replace(vol=vol)
        variance = forward_variances(smiles._replace(level=level), events)[row]
        prior = prior_for(smile, smiles.knots[jnp.maximum(row - 1, 0)], earlier * (row > 0), variance)
        return Period(mesh, before, smile, starts[row], events, prior)

    def inputs(row: Array, before: Array) -> tuple[Array, ...]:
        return before, smiles.vol[row], smiles.level, log_vols[jnp.maximum(row - 1, 0)]

    def forward(row: Array, starting: Array) -> Array:
        after = period_of(row, *inputs(row, starting[row])).at_expiry(log_vols[row])
        return starting.at[row + 1].set(after)

    starting = lax.fori_loop(0, smiles.expiries, forward, jnp.zeros((len(starts) + 1, len(mesh.nodes))))

    def backward(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (by_after, by_prior, by_vol, by_level), row = carry, smiles.expiries - 1 - count
        given = inputs(row, starting[row])

        def solved(own: Array, *others: Array) -> tuple[Array, Array]:
            return period_of(row, *others).gradient_and_prices(own)

        hessian = jax.jacfwd(lambda own: solved(own, *given)[0])(log_vols[row])
        pull, none = jax.vjp(solved, log_vols[row], *given)[1], jnp.zeros_like(by_prior)
        slope = pull((none, by_after))[0] + by_log_vol[row] + by_prior
        is_free = period_of(row, *given).is_free(log_vols[row])  # a vol on its bound stays there
        weights = -jnp.linalg.solve(
            jnp.where(is_free & is_free[:, None], hessian.T, jnp.eye(len(slope))), is_free * slope
        )
        _, by_before, by_own_vol, by_levels, by_earlier = pull((weights, by_after))
        return by_before, by_earlier, by_vol.at[row].set(by_own_vol), by_level + by_levels

    zeros = (jnp.zeros_like(x) for x in (mesh.nodes, log_vols[0], smiles.vol, smiles.level))
    return lax.fori_loop(0, smiles.expiries, backward, tuple(zeros))[2:]  # type: ignore[return-value]
