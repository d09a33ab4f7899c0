"""The Markov regime-switching nonlinear double Heston model of Yuan, Zhang and Hong (2026)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.moving_level import (
    KNOWN_REGIME,
    SUM_OF_LEVELS,
    THETA0,
    THETA_DRIFT,
    THETA_VOL,
    V_BAR,
    V_NOISE,
    MovingLevelModel,
)
from jaxvol.models.ndh import NDH, noisy_factors
from jaxvol.models.parameters import KAPPA, P1, RHO, SIGMA, SWITCH_RATES, V0, Value, formula_field
from jaxvol.transforms.dynamics import Dynamics, Regimes
from jaxvol.transforms.time_integral import Rule


class MRSNDH(MovingLevelModel):
    """NDH with theta_drift, theta_vol and v_noise by regime, each given as [factor][regime]."""

    name = "mrsndh"
    inner = NDH
    interchangeable = NDH.interchangeable
    coarse_rule = Rule(steps=2, nodes=4, grading=0.25)
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    v_bar: Value = V_BAR.field(2)
    sigma: Value = SIGMA.field(2)
    rho: Value = RHO.field(2)
    theta0: Value = THETA0.field(2)
    theta_drift: Value = THETA_DRIFT.field(2, 2)
    theta_vol: Value = THETA_VOL.field(2, 2)
    v_noise: Value = V_NOISE.field(2, 2)
    switch_rates: Value = SWITCH_RATES.field(2)
    p1: Value = P1.field(default=1.0)
    formula: str = formula_field("exact", "published")

    def dynamics(self) -> Dynamics:
        return Dynamics(noisy_factors(self), regimes=Regimes(self.switch_rates, self.p1))

    @classmethod
    def held(cls, **options: str) -> Held:
        return Held(({"v_bar": [0.0, 0.0], "p1": 1.0},), f"{SUM_OF_LEVELS} {KNOWN_REGIME}")

    @classmethod
    def from_inner(cls, model: NDH) -> Self:
        alike = {
            name: [[value, value] for value in getattr(model, name)]
            for name in ("theta_drift", "theta_vol", "v_noise")
        }
        levels = {"v_bar": [0.0, 0.0], "theta0": model.v_bar + model.theta0}
        values: dict[str, Value] = vars(model) | alike | levels
        return cls(**values, switch_rates=[2.0, 2.0])
