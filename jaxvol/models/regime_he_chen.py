"""He and Lin (2024)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.he_chen import HeChen
from jaxvol.models.moving_level import (
    KNOWN_REGIME,
    SUM_OF_LEVELS,
    THETA0,
    THETA_DRIFT,
    THETA_VOL,
    V_BAR,
    MovingLevelModel,
)
from jaxvol.models.parameters import KAPPA, P1, RHO, SIGMA, SWITCH_RATES, V0, Value, formula_field
from jaxvol.transforms.dynamics import Dynamics, Factor, Regimes
from jaxvol.transforms.time_integral import Rule


class RegimeHeChen(MovingLevelModel):
    """He-Chen, with the fixed part of the long-run variance switching between two regimes."""

    name = "regime-he-chen"
    inner = HeChen
    coarse_rule = Rule(steps=3, nodes=4, grading=0.3)
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    v_bar: Value = V_BAR.field(2)
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()
    theta0: Value = THETA0.field()
    theta_drift: Value = THETA_DRIFT.field()
    theta_vol: Value = THETA_VOL.field()
    switch_rates: Value = SWITCH_RATES.field(2)
    p1: Value = P1.field(default=1.0)
    formula: str = formula_field("exact", "published")

    def dynamics(self) -> Dynamics:
        factor = Factor(self.v0, self.kappa, self.v_bar + self.theta0, self.sigma, self.rho)
        factor = factor._replace(level_drift=self.theta_drift, level_vol=self.theta_vol)
        return Dynamics((factor,), regimes=Regimes(self.switch_rates, self.p1))

    @classmethod
    def held(cls, **options: str) -> Held:
        return Held(({"theta0": 0.0, "p1": 1.0},), f"{SUM_OF_LEVELS} {KNOWN_REGIME}")

    @classmethod
    def from_inner(cls, model: HeChen) -> Self:
        level = model.v_bar + model.theta0
        values: dict[str, Value] = vars(model) | {"v_bar": [level, level], "theta0": 0.0}
        return cls(**values, switch_rates=[2.0, 2.0])
