"""He and Zhu (2016)."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxvol.errors import InputError
from jaxvol.models.base import Held
from jaxvol.models.dynamics import Dynamics, Factor, Regimes
from jaxvol.models.heston import Heston
from jaxvol.models.parameters import KAPPA, P1, RHO, SIGMA, SWITCH_RATES, THETA, V0, Value, formula_field
from jaxvol.models.search_effort import SearchEffort
from jaxvol.models.solved import SolvedModel
from jaxvol.models.transforms import pde
from jaxvol.models.transforms.square_root import log_factor


class RegimeHeston(SolvedModel):
    """Heston, with a volatility of variance that switches between two regimes.

        dS/S = (r − q)dt + √v dW
        dv = κ(θ − v)dt + σ[X]√v dW′,  dW dW′ = ρ dt

    The regime X is a Markov chain with two states.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance in each regime, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        switch_rates: Rates of leaving regime 1 and regime 2, per year.
        p1: Probability of being in regime 1 now.
        formula: "exact" solves a PDE for the transform. "published" is the paper's short-maturity price
            formula (2.11) as printed, and "asymptotic" is that formula with its skew term corrected.
            Neither of those has a characteristic function.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        He and Zhu (2016), "An analytical approximation formula for European option pricing under a new
        stochastic volatility model with regime-switching", Journal of Economic Dynamics and Control 71,
        (2.1).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.RegimeHeston(
        ...     v0=0.04, kappa=2.0, theta=0.04, sigma=[0.3, 0.9], rho=-0.7, switch_rates=[1.0, 3.0],
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9594-0.0152j
    """

    name = "regime-heston"
    inner = Heston
    search_effort = SearchEffort(particles=12, generations=4, steps=8, expiries=4)
    coarse_grid = (8, 4.0)
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field(2)
    rho: Value = dataclasses.replace(RHO, bounds=(-0.99, 0.99)).field()
    switch_rates: Value = SWITCH_RATES.field(2)
    p1: Value = P1.field(default=1.0)
    formula: str = formula_field("exact", "published", "asymptotic")

    def solve(self, u: Array, maturity: Array, scheme: pde.Scheme) -> Array:
        regimes = Regimes(self.switch_rates, self.p1)
        sigma = pde.time_average(self.sigma, regimes, maturity)
        heston = log_factor(u, maturity, self.v0, self.kappa, self.theta, sigma, self.rho)
        return pde.log_transform(self.dynamics().factors[0], regimes, u, maturity, scheme, heston)

    def published_log_cf(self, u: Array, maturity: Array) -> Array:
        raise InputError(
            f'regime-heston with formula="{self.formula}" gives prices directly, and has no characteristic '
            'function. Use formula="exact".'
        )

    @property
    def has_transform(self) -> bool:
        return self.formula == "exact"

    def formula_call(
        self, spot: Array, strike: Array, maturity: Array, forward: Array, discount: Array
    ) -> Array:
        variance = self.v0 + 1e-16
        deviation = jnp.sqrt(variance * maturity)
        z = (spot - strike) / (strike * deviation)
        leverage = self.rho * (self.p1 * self.sigma[0] + (1 - self.p1) * self.sigma[1])
        skew = leverage if self.formula == "published" else leverage / (2 * variance)
        density = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        carry = jnp.log(forward / spot)  # the paper's rτ, less any dividends
        put = deviation * (spot + strike - skew * (spot - strike)) * density / 2
        put -= (spot + (carry - 1) * strike) * ndtr(-z)
        return put + discount * (forward - strike)

    def dynamics(self) -> Dynamics:
        factor = Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho)
        return Dynamics((factor,), regimes=Regimes(self.switch_rates, self.p1))

    @classmethod
    def held(cls, **options: str) -> Held:
        formula = options.get("formula", "exact")
        if formula == "exact":
            return Held(({"p1": 1.0},), "Today's regime is taken to be regime 1.")
        # Large enough that rho spans every market's skew. The printed skew term is 2·v0 times too small.
        sigma = 50.0 if formula == "published" else 5.0
        return Held(
            ({"kappa": 2.0, "theta": 0.04, "sigma": [sigma, sigma], "switch_rates": [1.0, 1.0], "p1": 1.0},),
            "The short-maturity formula depends only on v0 and the product of rho and sigma.",
        )

    @classmethod
    def from_inner(cls, model: Heston) -> Self:
        return cls(**{**vars(model), "sigma": [model.sigma, model.sigma]}, switch_rates=[2.0, 2.0])
