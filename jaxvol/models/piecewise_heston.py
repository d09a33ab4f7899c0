"""Heston with parameters that change at given times: Mikhailov and Nögel (2003)."""

import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Factor, Piecewise
from jaxvol.models.heston import Heston
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Held, Value, static_value
from jaxvol.models.passing_time import is_by
from jaxvol.models.search_effort import SearchEffort
from jaxvol.models.transforms.piecewise import carry_back, lewis_exponent_for_fits, lewis_segments

# In order of preference. Round tenors let one day's fit be compared with the next, and reuse its compiled code.
_TENORS = (0.25, 1.0, 0.1, 0.5, 2.0, 0.02, 5.0, 0.05, 10.0, 0.005)
_MOST_BREAKS = 4
_STEP_COST, _BEND_COST = 2e-4, 5e-4  # in vol, for a unit of a first and of a second difference


def _pieces(model: Any) -> int:
    return len(model.breaks) + 1


class PiecewiseHeston(Model):
    """Heston, with kappa, theta, sigma and rho that change at given times.

        dS/S = (r − q)dt + √v dW
        dv = κ(t)(θ(t) − v)dt + σ(t)√v dW′,  dW dW′ = ρ(t) dt

    The first piece runs from today to the first break, and the last has no end. A fit places up to four
    breaks unless it is given them, as in `fixed={"breaks": [0.25, 1]}`.

    Args:
        v0: Variance now, per year: 0.04 is a volatility of 20%.
        breaks: Increasing times, in years from today. They are static: new ones compile new code.
        kappa: Speed of mean reversion in each piece, per year. There is one piece more than there are breaks.
        theta: Long-run variance in each piece, per year.
        sigma: Volatility of variance in each piece, per year.
        rho: Correlation of the price's noise W with the variance's W′ in each piece, from −1 to 1.

    Raises:
        InputError: If the breaks do not increase, or a parameter has the wrong shape or lies outside its domain.

    References:
        Mikhailov and Nögel (2003), "Heston's stochastic volatility model: implementation, calibration and
        some extensions", Wilmott Magazine.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.PiecewiseHeston(
        ...     v0=0.02, breaks=[0.25], kappa=[3, 1], theta=[0.03, 0.05], sigma=[0.8, 0.5], rho=[-0.6, -0.8]
        ... )
        >>> print(f"{model.cf(2.0, 0.5):.4f}")  # the characteristic function at u = 2, in half a year
        0.9738-0.0080j
    """

    name = "piecewise-heston"
    inner = Heston
    search_effort = SearchEffort(particles=20, generations=4)
    grid_nodes = 48
    v0: Value = V0.field()
    breaks: tuple[float, ...] = ()
    kappa: Value = KAPPA.field(_pieces)
    theta: Value = THETA.field(_pieces)
    sigma: Value = SIGMA.field(_pieces)
    rho: Value = RHO.field(_pieces)

    def __post_init__(self) -> None:
        breaks = static_value("breaks", self.breaks)
        is_numeric = isinstance(breaks, tuple) and all(type(time) in (int, float) for time in breaks)
        if not (is_numeric and all(a < b for a, b in itertools.pairwise([0, *breaks, math.inf]))):
            raise InputError(
                f"breaks must be a list of increasing times in years, each above 0, such as [0.25, 1], but is "
                f"{self.breaks!r:.80}."
            )
        object.__setattr__(self, "breaks", tuple(map(float, breaks)))
        super().__post_init__()

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return self.dynamics().log_transform(jnp.asarray(u), maturity)

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        pieces = self.dynamics()
        value, total = carry_back(lewis_segments(pieces, w, pieces.spans(0.0, maturity, w.ndim)))
        exponent = self.v0 * value + total
        return exponent.real, exponent.imag

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        exponent = lewis_exponent_for_fits(self.dynamics(), w, maturity)
        return exponent.real, exponent.imag

    def _slope_error(self) -> float:
        return 0.0  # the coarse transform is exact too, and only differentiates faster

    def dynamics(self) -> Piecewise:  # type: ignore[override]
        return Piecewise(self.breaks, Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho))

    def rolled(self, years: float) -> Self:
        """The model after `years` have passed, without the pieces that have ended."""
        if isinstance(years, jax.core.Tracer):
            raise InputError(
                "piecewise-heston under a clock cannot be rolled in traced code, since its breaks are static. "
                "Roll it, or take its theta, outside jit, vmap and grad."
            )
        ended = sum(bool(is_by(time, years)) for time in self.breaks)
        values = {name: getattr(self, name)[..., ended:] for name in ("kappa", "theta", "sigma", "rho")}
        return self.replace(breaks=tuple(float(time - years) for time in self.breaks[ended:]), **values)

    def regularisation(self) -> Array:
        """A small penalty on each first difference between pieces, and a larger one on each second
        difference.
        """
        logs = jnp.log(jnp.stack([self.kappa, self.theta, self.sigma]) + 1e-12)
        steps = jnp.diff(jnp.concatenate([logs, 2 * jnp.asarray(self.rho)[None]]))
        return jnp.concatenate([_STEP_COST * steps.ravel(), _BEND_COST * jnp.diff(steps).ravel()])

    @classmethod
    def static_for(cls, maturities: np.ndarray) -> dict[str, Any]:
        """Choose breaks such that every piece has an expiry well inside it."""
        breaks: list[float] = []
        for tenor in _TENORS:
            edges = np.array(sorted([0.0, *breaks, tenor, math.inf]))[:, None]
            is_inside = (maturities >= 1.2 * edges[:-1]) & (maturities <= edges[1:])
            if len(breaks) < _MOST_BREAKS and is_inside.any(1).all():
                breaks.append(tenor)
        if not breaks and maturities[-1] >= 1.2 * maturities[0]:
            breaks.append(float(maturities[0]))
        return {"breaks": tuple(sorted(breaks))}

    @classmethod
    def held(cls, **options: Any) -> Held | None:
        reason = (
            "The pieces share one kappa, since prices barely tell a change in it from one in theta and sigma."
        )
        return Held(({},), reason, tied=("kappa",)) if len(options.get("breaks", ())) else None

    @classmethod
    def from_inner(cls, model: Heston, breaks: tuple[float, ...] = ()) -> Self:
        alike = {name: [value] * (len(breaks) + 1) for name, value in vars(model).items() if name != "v0"}
        return cls(v0=model.v0, breaks=breaks, **alike)
