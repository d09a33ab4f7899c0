"""The Markov regime-switching nonlinear double Heston model of Yuan, Zhang and Hong (2026)."""

from typing import Self

from jaxvol.models.base import Held
from jaxvol.models.dynamics import Dynamics, Regimes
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
from jaxvol.models.search_effort import SearchEffort


class MRSNDH(MovingLevelModel):
    """NDH with theta_drift, theta_vol and v_noise by regime, each given as [factor][regime].

        dS/S = (r − q)dt + √v₁ dW₁ + √v₂ dW₂
        dvᵢ = κᵢ(v̄ᵢ + θᵢ − vᵢ)dt + σᵢ√vᵢ dWᵢ′ + εᵢ[X] dZᵢ,  dWᵢ dWᵢ′ = ρᵢ dt
        dθᵢ = λᵢ[X] dt + ηᵢ[X] dBᵢ

    The regime X is a Markov chain with two states. The first six arguments have one value per factor.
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
        v_noise: Additive noise ε, in variance per √year.
        switch_rates: Rates of leaving regime 1 and regime 2, per year.
        p1: Probability of being in regime 1 now.
        formula: "exact" solves for the expectation over the regimes' path. "published" is the paper's
            exponential of an integrated matrix, which approximates it.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Yuan, Zhang and Hong (2026), "A closed-form pricing formula for European options under a new
        nonlinear double Heston model with regime-switching", American Journal of Industrial and Business
        Management 16, (2).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.MRSNDH(
        ...     v0=[0.03, 0.01], kappa=[1.0, 6.0], v_bar=[0.0, 0.0], sigma=[0.3, 0.4], rho=[-0.6, -0.4],
        ...     theta0=[0.03, 0.02], theta_drift=[[0.01, 0.05], [0.0, 0.02]], switch_rates=[1.0, 3.0],
        ...     theta_vol=[[0.01, 0.02], [0.01, 0.02]], v_noise=[[0.01, 0.02], [0.01, 0.02]],
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9522-0.0197j
    """

    name = "mrsndh"
    inner = NDH
    search_effort = SearchEffort(particles=16, generations=6, expiries=8, has_rare_optima=True)
    interchangeable = NDH.interchangeable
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
