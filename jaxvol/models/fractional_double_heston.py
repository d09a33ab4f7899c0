"""Chang, Wang and Zhang (2021)."""

import math

import jax.numpy as jnp

from jaxvol.models.base import Held, Model
from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.parameters import (
    KAPPA,
    NON_NEGATIVE,
    PROBABILITY,
    REAL,
    RHO,
    SIGMA,
    THETA,
    V0,
    Domain,
    Parameter,
    Value,
)
from jaxvol.models.search_effort import SearchEffort

_POSITIVE = Domain(1e-30, math.inf, "finite and above 0")


class FractionalDoubleHeston(Model):
    """Chang's model without its memory term: constant variance, a Heston factor, and a perfectly correlated one.

        dS/S = (r − q)dt + σ_s dW + ξ√v₁ dB + √v₂ dW₂
        dv₁ = κ₁(θ₁ − v₁)dt + σ₁√v₁ dB
        dv₂ = κ₂(θ₂ − v₂)dt + σ₂√v₂ dW₂′,  dW₂ dW₂′ = ρ dt

    The paper's approximative fractional noise is ψ dt + dB, where ψ depends on the whole past. It sets ψ to 0
    before it prices, and so does this class, which therefore has no long memory and is not rough.
    What is left, B, is a Brownian motion with variance e = ε^(2H−1) per year. It moves the price too, so the
    first factor is a Heston factor with correlation sign(ξ), in the variance ξ²e·v₁. The first four arguments
    have one value per factor.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year. The paper's θ is kappa·theta.
        sigma: Volatility of variance, per year.
        rho: Correlation of the second factor with the price, from −1 to 1.
        xi: Loading ξ of the price on B, a pure number.
        sigma_s: Constant part of the volatility, per √year.
        epsilon: Approximation factor ε of the fractional noise, in years, above 0.
        hurst: Hurst index H, from 0 to 1.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Chang, Wang and Zhang (2021), "Option pricing under double Heston model with approximative
        fractional stochastic volatility", (1).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.FractionalDoubleHeston(
        ...     v0=[0.02, 0.02], kappa=[2.0, 5.0], theta=[0.02, 0.02], sigma=[0.2, 0.5], rho=-0.5,
        ...     xi=-1.0, sigma_s=0.05, epsilon=0.01, hurst=0.6,
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9693-0.0132j
    """

    name = "fractional-double-heston"
    search_effort = SearchEffort(particles=20, generations=4)
    can_rebound = False
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    theta: Value = THETA.field(2)
    sigma: Value = SIGMA.field(2)
    rho: Value = RHO.field()
    xi: Value = Parameter("loading of the price on the fractional noise", REAL, (-2.0, 2.0)).field()
    sigma_s: Value = Parameter(
        "constant part of the volatility", NON_NEGATIVE, (0.001, 1.0), powers=(0.5, 0)
    ).field()
    epsilon: Value = Parameter("approximation factor of the fractional noise", _POSITIVE, (1e-8, 1.0)).field()
    hurst: Value = Parameter("Hurst index", PROBABILITY, (0.5, 0.99)).field()

    def dynamics(self) -> Dynamics:
        noise_variance = self.epsilon ** (2 * self.hurst - 1)
        scale, sign = self.xi**2 * noise_variance, jnp.where(self.xi < 0, -1.0, 1.0)
        sigma = self.sigma[0] * self.xi * sign * noise_variance
        fractional = Factor(scale * self.v0[0], self.kappa[0], scale * self.theta[0], sigma, sign)
        plain = Factor(self.v0[1], self.kappa[1], self.theta[1], self.sigma[1], self.rho)
        return Dynamics((fractional, plain), constant_variance=self.sigma_s**2)

    @classmethod
    def held(cls, **options: str) -> Held:
        # At these values the scale is 1, so the first factor's parameters read like Heston's.
        return Held(
            tuple({"xi": sign, "epsilon": 1e-5, "hurst": 0.5} for sign in (-1.0, 1.0)),
            "Apart from the sign of xi, they only rescale the first factor's v0, theta and sigma.",
        )
