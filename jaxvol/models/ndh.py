"""The nonlinear double Heston model of Yuan, Zhang and Hong (2026)."""

from typing import Any, Self

from jaxvol.models.base import Held
from jaxvol.models.double_heston import DoubleHeston
from jaxvol.models.dynamics import Dynamics, Factor
from jaxvol.models.moving_level import (
    SUM_OF_LEVELS,
    THETA0,
    THETA_DRIFT,
    THETA_VOL,
    V_BAR,
    V_NOISE,
    MovingLevelModel,
)
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, V0, Value
from jaxvol.models.search_effort import SearchEffort


def noisy_factors(model: Any) -> tuple[Factor, ...]:
    """The two factors of an NDH or MRSNDH model."""
    return tuple(
        Factor(
            v0=model.v0[index],
            kappa=model.kappa[index],
            theta=model.v_bar[index] + model.theta0[index],
            sigma=model.sigma[index],
            rho=model.rho[index],
            noise=model.v_noise[index],
            level_drift=model.theta_drift[index],
            level_vol=model.theta_vol[index],
        )
        for index in range(2)
    )


class NDH(MovingLevelModel):
    """Two He-Chen factors, each with additive noise ε dZ in its variance.

        dS/S = (r − q)dt + √v₁ dW₁ + √v₂ dW₂
        dvᵢ = κᵢ(v̄ᵢ + θᵢ − vᵢ)dt + σᵢ√vᵢ dWᵢ′ + εᵢ dZᵢ,  dWᵢ dWᵢ′ = ρᵢ dt
        dθᵢ = λᵢ dt + ηᵢ dBᵢ

    Each argument is a pair, with one value per factor.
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

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Yuan, Zhang and Hong (2026), "A closed-form pricing formula for European options under a new
        nonlinear double Heston model with regime-switching", American Journal of Industrial and Business
        Management 16, (3).

    Example:
        >>> import jaxvol
        >>> model = jaxvol.NDH(
        ...     v0=[0.03, 0.01], kappa=[1.0, 6.0], v_bar=[0.0, 0.0], sigma=[0.3, 0.4], rho=[-0.6, -0.4],
        ...     theta0=[0.03, 0.02], theta_drift=[0.01, 0.0], theta_vol=[0.01, 0.01], v_noise=[0.01, 0.01],
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9526-0.0195j
    """

    name = "ndh"
    inner = DoubleHeston
    search_effort = SearchEffort(particles=16, generations=4, expiries=8, has_rare_optima=True)
    interchangeable = (
        "v0",
        "kappa",
        "v_bar",
        "sigma",
        "rho",
        "theta0",
        "theta_drift",
        "theta_vol",
        "v_noise",
    )
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    v_bar: Value = V_BAR.field(2)
    sigma: Value = SIGMA.field(2)
    rho: Value = RHO.field(2)
    theta0: Value = THETA0.field(2)
    theta_drift: Value = THETA_DRIFT.field(2)
    theta_vol: Value = THETA_VOL.field(2)
    v_noise: Value = V_NOISE.field(2)

    def dynamics(self) -> Dynamics:
        return Dynamics(noisy_factors(self))

    @classmethod
    def held(cls, **options: str) -> Held:
        return Held(({"v_bar": [0.0, 0.0]},), SUM_OF_LEVELS)

    @classmethod
    def from_inner(cls, model: DoubleHeston) -> Self:
        shared = {name: value for name, value in vars(model).items() if name != "theta"}
        absent = {name: [0.0, 0.0] for name in ("v_bar", "theta_drift", "theta_vol", "v_noise")}
        return cls(**shared, **absent, theta0=model.theta)
