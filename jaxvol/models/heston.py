"""Heston (1993)."""

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Value
from jaxvol.models.search_effort import SearchEffort


class Heston(Model):
    """Square-root variance: dv = κ(θ − v)dt + σ√v dW.

        dS/S = (r − q)dt + √v dW
        dv = κ(θ − v)dt + σ√v dW′,  dW dW′ = ρ dt

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Heston (1993), "A closed-form solution for options with stochastic volatility with applications to
        bond and currency options", Review of Financial Studies 6.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(f"{jaxvol.price(model, spot=100.0, strike=100.0, maturity=0.5):.4f}")
        5.1808
    """

    name = "heston"
    search_effort = SearchEffort(particles=6, generations=2, steps=6)
    grid_nodes = 48
    can_rebound = False  # set here, to save each price from working it out from the dynamics
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()

    def dynamics(self) -> Dynamics:
        return Dynamics((Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho),))
