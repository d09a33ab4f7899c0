"""Bates (1996)."""

from typing import Self

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, Factor, Jumps
from jaxvol.models.heston import Heston
from jaxvol.models.parameters import JUMP_MEAN, JUMP_RATE, JUMP_VOL, KAPPA, RHO, SIGMA, THETA, V0, Value
from jaxvol.models.search_effort import SearchEffort


class Bates(Model):
    """Heston, and normal jumps in log price.

        dS/S = (r − q − λ E[e^J − 1])dt + √v dW + (e^J − 1)dN
        dv = κ(θ − v)dt + σ√v dW′,  dW dW′ = ρ dt

    N counts jumps at the rate λ, and each J is normal.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        theta: Long-run variance, per year.
        sigma: Volatility of variance, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        jump_rate: Expected jumps λ, per year.
        jump_mean: Mean of a jump J, in log price: −0.1 is a fall of about 10%.
        jump_vol: Standard deviation of J, in log price.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Bates (1996), "Jumps and stochastic volatility: exchange rate processes implicit in Deutsche Mark
        options", Review of Financial Studies 9.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Bates(
        ...     v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7,
        ...     jump_rate=0.5, jump_mean=-0.1, jump_vol=0.15,
        ... )
        >>> print(f"{jaxvol.price(model, spot=100.0, strike=100.0, maturity=0.5):.4f}")
        6.1395
    """

    name = "bates"
    inner = Heston
    search_effort = SearchEffort(particles=16, generations=4, steps=10)
    can_rebound = False
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()
    jump_rate: Value = JUMP_RATE.field()
    jump_mean: Value = JUMP_MEAN.field()
    jump_vol: Value = JUMP_VOL.field()

    def dynamics(self) -> Dynamics:
        factor = Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho)
        return Dynamics((factor,), jumps=Jumps(self.jump_rate, self.jump_mean, self.jump_vol))

    @classmethod
    def from_inner(cls, model: Heston) -> Self:
        return cls(**vars(model), jump_rate=0.0, jump_mean=-0.1, jump_vol=0.1)
