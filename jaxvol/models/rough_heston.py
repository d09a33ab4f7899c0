"""El Euch and Rosenbaum (2019)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics
from jaxvol.models.heston import Heston
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Domain, Parameter, Value
from jaxvol.models.search_effort import SearchEffort
from jaxvol.models.transforms.fractional_riccati import fractional_integrals
from jaxvol.models.transforms.solver_error import price_gap

_HURST = Parameter("Hurst index; 0.5 is Heston", Domain(1e-30, 0.5, "above 0 and at most 0.5"), (0.01, 0.5))
_STEPS, _CHECKING_STEPS, _COARSE_STEPS = 96, 64, 16


class RoughHeston(Model):
    """Heston with a variance whose paths are rougher than Brownian motion's.

        dS/S = (r − q)dt + √v dW,  dW dW′ = ρ dt
        v(t) = v0 + ∫ (t − s)^(H − 1/2) [κ(θ − v)ds + σ√v dW′] / Γ(H + 1/2)

    The variance depends on its whole past, so the model has European prices and continuously sampled
    variance swaps, but no simulation, forward starts or other swaps.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year to the power H + 1/2.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per year to the power H + 1/2. Some papers write it as κν.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        hurst: Hurst index H, above 0 and at most 0.5, where the model is Heston.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        El Euch and Rosenbaum (2019), "The characteristic function of rough Heston models", Mathematical
        Finance 29.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.RoughHeston(v0=0.02, kappa=0.5, theta=0.05, sigma=0.35, rho=-0.7, hurst=0.08)
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9734-0.0074j
    """

    name = "rough-heston"
    inner = Heston
    search_effort = SearchEffort(particles=6, generations=2, steps=8, expiries=4)
    grid_nodes = 48
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()
    hurst: Value = _HURST.field()

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return self._solve(u, maturity, _STEPS)

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        exponent = self._solve(w - 0.5j, maturity, _COARSE_STEPS)
        return exponent.real, exponent.imag

    def _slope_error(self) -> float:
        return 1e-5

    def transform_error(self, maturity: Array) -> Array:
        """A bound on the price's error, from the gap to a solution with fewer steps.

        That solution has about seven times the error of the one that is used.
        """
        return price_gap(
            lambda u: [self._solve(u, maturity, steps) for steps in (_STEPS, _CHECKING_STEPS)],
            maturity * (self.v0 + self.theta) / 2,
        )

    def integrated_variance(self, maturity: Array) -> Array:
        return self._exponent_over_source(jnp.zeros_like(maturity) + 0j, maturity, _STEPS).real

    def dynamics(self) -> Dynamics:
        raise InputError(
            "rough-heston's variance depends on its whole past, so it has no simulation, no forward starts, and "
            "of the swaps only the continuously sampled variance swap (observations=None). For the others, fit "
            "a model such as heston or double-heston."
        )

    def feller_sides(self) -> None:
        return None  # with H below 1/2 the variance can reach 0 whatever the parameters

    @classmethod
    def from_inner(cls, model: Heston) -> Self:
        return cls(**vars(model), hurst=0.5)

    def _solve(self, u: Array, maturity: Array, steps: int) -> Array:
        return -u * (u + 1j) / 2 * self._exponent_over_source(u, maturity, steps)

    def _exponent_over_source(self, u: Array, maturity: Array, steps: int) -> Array:
        """ln φ over −(u² + iu)/2, which at u = 0 is the expected integral of the variance."""
        order = jnp.asarray(self.hurst + 0.5)
        scale = jnp.where(maturity > 0, jnp.where(maturity > 0, maturity, 1.0) ** order, 0.0)
        linear = scale * (1j * u * self.rho * self.sigma - self.kappa)
        quadratic = -((scale * self.sigma) ** 2) * u * (u + 1j) / 4
        whole, fractional = fractional_integrals(linear, quadratic, order, steps)
        return maturity * (self.kappa * self.theta * scale * whole + self.v0 * fractional)
