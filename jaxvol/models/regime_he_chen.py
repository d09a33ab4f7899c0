"""He and Lin (2024)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.dynamics import Dynamics, Factor, Regimes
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
from jaxvol.models.search_effort import SearchEffort


class RegimeHeChen(MovingLevelModel):
    """He-Chen, with the fixed part of the long-run variance switching between two regimes.

        dS/S = (r − q)dt + √v dW
        dv = κ(v̄[X] + θ − v)dt + σ√v dW′,  dW dW′ = ρ dt
        dθ = λ dt + η dB

    The regime X is a Markov chain with two states.
    Variance can go below zero. Where that leaves the formula without a price, `price` gives NaN.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        kappa: Speed of mean reversion, per year.
        v_bar: Fixed part v̄ of the long-run variance in each regime, per year.
        sigma: Volatility of variance, per year.
        rho: Correlation of the price's noise W with the variance's W′, from −1 to 1.
        theta0: Moving part θ of the long-run variance now, per year.
        theta_drift: Drift λ of θ, in variance per year.
        theta_vol: Volatility η of θ, in variance per √year.
        switch_rates: Rates of leaving regime 1 and regime 2, per year.
        p1: Probability of being in regime 1 now.
        formula: "exact" solves for the expectation over the regimes' path. "published" is the paper's
            exponential of an integrated matrix, which approximates it.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        He and Lin (2024), "Analytical formulae for variance and volatility swaps with stochastic
        volatility, stochastic equilibrium level and regime switching", AIMS Press, (2.3).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.RegimeHeChen(
        ...     v0=0.04, kappa=2.0, v_bar=[0.02, 0.08], sigma=0.4, rho=-0.5,
        ...     theta0=0.0, theta_drift=0.01, theta_vol=0.01, switch_rates=[1.0, 3.0],
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9638-0.0144j
    """

    name = "regime-he-chen"
    inner = HeChen
    search_effort = SearchEffort(particles=24, generations=9, expiries=8, has_rare_optima=True)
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
