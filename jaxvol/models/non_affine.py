"""Huang and He (2023)."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.garch_diffusion import GARCH_RHO, GARCH_SIGMA, GarchDiffusion, linearised_factor
from jaxvol.models.parameters import KAPPA, THETA, V0, Value, formula_field
from jaxvol.models.search_effort import SearchEffort
from jaxvol.models.solved import SolvedModel
from jaxvol.models.transforms import pde
from jaxvol.numerics.kernels.partials import with_forward_partials


class NonAffine(SolvedModel):
    """Two independent GARCH diffusion factors. "published" linearises each about its θ.

        dS/S = (r − q)dt + √v₁ dW₁ + √v₂ dW₂
        dvᵢ = κᵢ(θᵢ − vᵢ)dt + σᵢvᵢ dWᵢ′,  dWᵢ dWᵢ′ = ρᵢ dt

    Each parameter is a pair, with one value per factor.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per √year: about Heston's divided by the volatility.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        formula: "exact" solves a PDE for the transform. "published" is the paper's (3.1), which replaces v²
            and v^1.5 by their tangents at θ.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Huang and He (2023), "Analytical approximation of European option prices under a new two-factor non-
        affine stochastic volatility model", AIMS Press, (2.1).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.NonAffine(
        ...     v0=[0.03, 0.01], kappa=[0.5, 8.0], theta=[0.03, 0.01], sigma=[1.0, 2.0], rho=[-0.8, -0.5],
        ...     formula="published",
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9598-0.0171j
    """

    name = "non-affine"
    inner = GarchDiffusion
    search_effort = SearchEffort(particles=16, generations=5, steps=8, expiries=8)
    interchangeable = ("v0", "kappa", "theta", "sigma", "rho")
    coarse_grid = GarchDiffusion.coarse_grid
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    theta: Value = THETA.field(2)
    sigma: Value = GARCH_SIGMA.field(2)
    rho: Value = GARCH_RHO.field(2)
    formula: str = formula_field("exact", "published")

    def solve(self, u: Array, maturity: Array, scheme: pde.Scheme) -> Array:
        @with_forward_partials  # a factor moves with five parameters, however many directions a fit asks for
        def log_factor(u: Array, maturity: Array, scheme: Any, *factor: Any) -> Array:
            return pde.log_transform(Factor(*factor)._replace(power=1.0), None, u, maturity, scheme)

        return self._sum(lambda factor: log_factor(u, maturity, scheme, *factor))

    def published_log_cf(self, u: Array, maturity: Array) -> Array:
        return self._sum(lambda factor: linearised_factor(u, maturity, *factor))

    @property
    def can_rebound(self) -> bool:
        return self.formula == "published"

    def dynamics(self) -> Dynamics:
        return Dynamics(
            tuple(Factor(*factor)._replace(power=1.0) for factor in zip(*self._leaves, strict=True))
        )

    @classmethod
    def from_inner(cls, model: GarchDiffusion) -> Self:
        # Unlike square-root factors, two of these do not add up to a third, so the second starts empty.
        empty = {"v0": 0.0, "kappa": 1.0, "theta": 0.0, "sigma": 1.0, "rho": -0.5}
        return cls(**{name: [getattr(model, name), empty[name]] for name in empty}, formula=model.formula)

    @property
    def _leaves(self) -> tuple[Value, ...]:
        return self.v0, self.kappa, self.theta, self.sigma, self.rho

    def _sum(self, log_factor: Callable[[Value], Array]) -> Array:
        """A loop over the factors, so that one is compiled."""
        return lax.map(log_factor, tuple(map(jnp.asarray, self._leaves))).sum(0)
