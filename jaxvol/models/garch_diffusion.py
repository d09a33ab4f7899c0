"""The GARCH diffusion, Huang and He's (2023) single-factor baseline."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Value, formula_field
from jaxvol.models.search_effort import SearchEffort
from jaxvol.models.solved import SolvedModel
from jaxvol.models.transforms import pde
from jaxvol.models.transforms.square_root import riccati

#: This sigma multiplies v and not √v, so it is some five times Heston's for the same smile.
GARCH_SIGMA = dataclasses.replace(SIGMA, bounds=(0.05, 20.0), powers=(0, -0.5))
GARCH_RHO = dataclasses.replace(RHO, bounds=(-0.99, 0.99))


def linearised_factor(u: Array, maturity: Array, *factor: Array) -> Array:
    """Huang and He's (3.1): the log transform of (v0, kappa, theta, sigma, rho), with v² and v^1.5
    replaced by their tangents at theta. The coefficient of v0 then solves Heston's equation."""
    v0, kappa, theta, sigma, rho = factor
    shock = sigma * jnp.sqrt(theta + 1e-20)
    value, integral = riccati(u, maturity, kappa, math.sqrt(2) * shock, 1.5 / math.sqrt(2) * rho)
    drift = theta * (kappa / 2 + 0.25j * u * rho * shock)
    return (v0 - theta / 2) * value + drift * integral - u * (u + 1j) * theta * maturity / 4


class GarchDiffusion(SolvedModel):
    """Variance with proportional noise: dv = κ(θ − v)dt + σv dW. "published" linearises it about θ.

    The price follows dS/S = (r − q)dt + √v dW. With a positive `rho` it is a strict local martingale:
    a put is then its expected payoff, and a call follows by parity.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per √year: about Heston's divided by the volatility.
        rho: Correlation of the price's noise with the variance's, from −1 to 1.
        formula: "exact" solves a PDE for the transform. "published" is the paper's (3.1), which replaces v²
            and v^1.5 by their tangents at θ.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Huang and He (2023), "Analytical approximation of European option prices under a new two-factor non-
        affine stochastic volatility model", AIMS Press, where it is the baseline.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.GarchDiffusion(v0=0.04, kappa=2.0, theta=0.04, sigma=2.5, rho=-0.7)
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9600-0.0122j
    """

    name = "garch-diffusion"
    search_effort = SearchEffort(particles=6, generations=2, steps=8, expiries=4)
    coarse_grid = (12, 6.0)
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = GARCH_SIGMA.field()
    rho: Value = GARCH_RHO.field()
    formula: str = formula_field("exact", "published")

    def solve(self, u: Array, maturity: Array, scheme: pde.Scheme) -> Array:
        return pde.log_transform(self.dynamics().factors[0], None, u, maturity, scheme)

    def published_log_cf(self, u: Array, maturity: Array) -> Array:
        return linearised_factor(u, maturity, self.v0, self.kappa, self.theta, self.sigma, self.rho)

    @property
    def can_rebound(self) -> bool:
        return self.formula == "published"  # the tangent of v² is negative below θ/2

    def dynamics(self) -> Dynamics:
        return Dynamics((Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho, power=1.0),))
