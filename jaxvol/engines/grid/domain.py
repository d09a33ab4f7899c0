"""How far the nodes must reach in log price and in variance, and where they should be dense."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.grid.coefficients import Coefficients
from jaxvol.engines.grid.timeline import Timeline

_DEVIATIONS = 5.5  # of the log price, to the edge of the domain
_TAIL = 7.0  # the variance passes the top with a chance of about exp(−7)
_WIDTH = 0.3  # in standard deviations of the log price
_VARIANCE_WIDTH = 0.2  # as a share of the mean variance
_MOST_REACH = 20.0


class Domain(NamedTuple):
    """In log price, nodes extend `reach` to either side of the spot, and are dense within `width` of a point of
    interest. In variance they extend to `top`, and are dense below `variance_width`."""

    reach: Array
    width: Array
    top: Array
    variance_width: Array


def domain_for(model: Coefficients, timeline: Timeline) -> Domain:
    """Derivatives are taken on fixed nodes, so none pass through the result."""
    factor, jumps, times = model.factor, model.jumps, timeline.business_time
    years, middles = times[-1] + 1e-12, (times[1:] + times[:-1]) / 2
    level, tail, top, mean_level = jnp.array([0.0, 0.0, 1.0, 1.0])
    if factor is not None:
        level = factor.theta + (factor.v0 - factor.theta) * jnp.exp(-factor.kappa * middles)
        mean_level = (level * jnp.diff(times)).sum() / years + 1e-10
        # The tails of the variance and of the log price are exponential, with scales set by this time.
        memory = -jnp.expm1(-(factor.kappa + 1e-8) * years) / (factor.kappa + 1e-8)
        highest = jnp.maximum(factor.v0, level.max()) + 1e-10
        top = 2 * highest + (jnp.sqrt(highest) + factor.sigma * jnp.sqrt(_TAIL * memory / 2)) ** 2
        tail = 2.5 * factor.sigma * memory

    def variance_at(x: Array) -> Array:
        leverage = jax.vmap(model.leverage, (0, None))((timeline.time[1:] + timeline.time[:-1]) / 2, x)
        return (leverage**2 * ((level + model.constant_variance) * jnp.diff(times))[:, None]).sum(
            0
        ).max() + 1e-12

    central = variance_at(jnp.zeros(1))
    variance = variance_at(jnp.sqrt(central) * jnp.array([-3.0, 0.0, 3.0]))
    if timeline.event_variance is not None:
        variance += timeline.event_variance.sum()
        central += timeline.event_variance.sum() / 4
    drift = abs(timeline.log_carry).max()
    if jumps is not None:
        variance += jumps.rate * years * (jumps.mean**2 + jumps.vol**2)
        tail += jnp.where(jumps.rate > 0, abs(jumps.mean) + 4 * jumps.vol, 0.0)
    reach = jnp.minimum(_DEVIATIONS * jnp.sqrt(variance) + variance / 2 + tail + drift, _MOST_REACH)
    # A strong drift presses the exercise boundary, or the effect of a barrier, into a thinner layer.
    width = _WIDTH * jnp.minimum(jnp.sqrt(central), 1.0) / (1 + drift / (2 * jnp.sqrt(central)))
    return lax.stop_gradient(
        Domain(reach, jnp.maximum(width, reach / 1000), top, _VARIANCE_WIDTH * mean_level)
    )
