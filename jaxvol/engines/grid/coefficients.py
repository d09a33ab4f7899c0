"""Which models the backward solver takes, and what it needs to know of each."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model
from jaxvol.models.bates import Bates
from jaxvol.models.black_scholes import BlackScholes
from jaxvol.models.dynamics import Factor, Jumps
from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import LocalVol
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged


class Coefficients(NamedTuple):
    """A model without its clock and events, in business time.

    The price's volatility is `leverage(t, x)` times the square root of the `factor`'s variance, or the leverage
    alone if there is no factor. x is ln(price / forward), and the leverage may jump at the times in `knots`.
    """

    leverage: Callable[[Array, Array], Array]
    factor: Factor | None = None
    jumps: Jumps | None = None
    knots: Array | None = None


def has_grid(model: Model) -> bool:
    """Whether the solver takes this model. It takes no subclass, which may have changed the dynamics."""
    return type(unwrap(model)[0]) in (BlackScholes, Heston, Bates, LocalVol, Leveraged)


def coefficients_of(core: Model) -> Coefficients:
    """The coefficients of a model that `has_grid`, once `unwrap` has removed its clock and events."""
    if isinstance(core, BlackScholes):
        return Coefficients(lambda _, x: core.sigma + jnp.zeros_like(x))
    if isinstance(core, LocalVol):
        return Coefficients(core.local_vol_at, knots=core.times)
    if isinstance(core, Leveraged):
        heston = core.model
        factor = Factor(heston.v0, heston.kappa, heston.theta, core.mixing * heston.sigma, heston.rho)
        return Coefficients(core.leverage_at, factor, knots=core.surface.times)
    dynamics = core.dynamics()
    return Coefficients(lambda _, x: jnp.ones_like(x), dynamics.factors[0], dynamics.jumps)
