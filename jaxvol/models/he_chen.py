"""He and Chen (2021)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.heston import Heston
from jaxvol.models.moving_level import SUM_OF_LEVELS, THETA0, THETA_DRIFT, THETA_VOL, V_BAR, MovingLevelModel
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, V0, Value
from jaxvol.models.search_effort import SearchEffort


class HeChen(MovingLevelModel):
    """Heston with a moving long-run variance: dv = κ(v̄ + θ − v)dt + σ√v dW, dθ = λ dt + η dB.

    The price follows dS/S = (r − q)dt + √v dW, and B is independent of its noise and the variance's.
    Prices depend on `v_bar` and `theta0` only through their sum.
    Variance can go below zero. Where that leaves the formula without a price, `price` gives NaN.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        v_bar: Fixed part v̄ of the long-run variance, per year.
        sigma: Volatility of variance, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        theta0: Moving part θ of the long-run variance now, per year.
        theta_drift: Drift λ of θ, in variance per year.
        theta_vol: Volatility η of θ, in variance per √year.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        He and Chen (2021), "A closed-form pricing formula for European options under a new stochastic
        volatility model with a stochastic long-term mean", Mathematics and Financial Economics 15.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.HeChen(
        ...     v0=0.04, kappa=2.0, v_bar=0.0, sigma=0.4, rho=-0.5,
        ...     theta0=0.04, theta_drift=0.01, theta_vol=0.01,
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9590-0.0164j
    """

    name = "he-chen"
    inner = Heston
    search_effort = SearchEffort(particles=20, generations=4)
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    v_bar: Value = V_BAR.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()
    theta0: Value = THETA0.field()
    theta_drift: Value = THETA_DRIFT.field()
    theta_vol: Value = THETA_VOL.field()

    def dynamics(self) -> Dynamics:
        factor = Factor(self.v0, self.kappa, self.v_bar + self.theta0, self.sigma, self.rho)
        return Dynamics((factor._replace(level_drift=self.theta_drift, level_vol=self.theta_vol),))

    @classmethod
    def held(cls, **options: str) -> Held:
        return Held(({"v_bar": 0.0},), SUM_OF_LEVELS)

    @classmethod
    def from_inner(cls, model: Heston) -> Self:
        shared = {name: value for name, value in vars(model).items() if name != "theta"}
        return cls(**shared, v_bar=0.0, theta0=model.theta, theta_drift=0.0, theta_vol=0.0)
