"""He and Chen (2021)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.heston import Heston
from jaxvol.models.moving_level import SUM_OF_LEVELS, THETA0, THETA_DRIFT, THETA_VOL, V_BAR, MovingLevelModel
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, V0, Value
from jaxvol.transforms.dynamics import Dynamics, Factor


class HeChen(MovingLevelModel):
    """Heston with a moving long-run variance: dv = κ(v̄ + θ − v)dt + σ√v dW, dθ = λ dt + η dB."""

    name = "he-chen"
    inner = Heston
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
