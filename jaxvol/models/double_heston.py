"""Christoffersen, Heston and Jacobs (2009)."""

from typing import Self

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.heston import Heston
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Value
from jaxvol.models.search_effort import SearchEffort


class DoubleHeston(Model):
    """Two independent Heston factors.

        dS/S = (r − q)dt + √v₁ dW₁ + √v₂ dW₂
        dvᵢ = κᵢ(θᵢ − vᵢ)dt + σᵢ√vᵢ dWᵢ′,  dWᵢ dWᵢ′ = ρᵢ dt

    Each argument is a pair, with one value per factor.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Christoffersen, Heston and Jacobs (2009), "The shape and term structure of the index option smirk:
        why multifactor stochastic volatility models work so well", Management Science 55.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.DoubleHeston(
        ...     v0=[0.03, 0.01], kappa=[0.5, 8.0], theta=[0.03, 0.01], sigma=[0.3, 1.0], rho=[-0.8, -0.5],
        ... )
        >>> print(f"{jaxvol.price(model, spot=100.0, strike=100.0, maturity=0.5):.4f}")
        5.3229
    """

    name = "double-heston"
    inner = Heston
    search_effort = SearchEffort(particles=16, generations=4, steps=10)
    can_rebound = False
    interchangeable = ("v0", "kappa", "theta", "sigma", "rho")
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    theta: Value = THETA.field(2)
    sigma: Value = SIGMA.field(2)
    rho: Value = RHO.field(2)

    def dynamics(self) -> Dynamics:
        factors = zip(self.v0, self.kappa, self.theta, self.sigma, self.rho, strict=True)
        return Dynamics(tuple(Factor(*factor) for factor in factors))

    @classmethod
    def from_inner(cls, model: Heston) -> Self:
        empty = {"v0": 0.0, "kappa": 10.0, "theta": 0.0, "sigma": 1.0, "rho": -0.5}
        return cls(**{name: [getattr(model, name), value] for name, value in empty.items()})
