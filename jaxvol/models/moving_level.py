"""What the models with a moving long-run level share: parameters, and a transform read off their dynamics."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics, Regimes
from jaxvol.models.parameters import NON_NEGATIVE, REAL, THETA, Parameter
from jaxvol.models.transforms.square_root import on_lewis_line, riccati
from jaxvol.models.transforms.time_integral import (
    Factors,
    Solver,
    TimeRule,
    log_transform,
    on_grid,
    over_return,
)
from jaxvol.numerics.kernels.partials import with_reverse_partials
from jaxvol.numerics.kernels.riccati import analytic_riccati

V_BAR = Parameter("fixed part of the long-run variance", NON_NEGATIVE, THETA.bounds, powers=(1, 0))
THETA0 = Parameter(
    "moving part of the long-run variance, now", NON_NEGATIVE, THETA.bounds, powers=(1, 0), is_state=True
)
THETA_DRIFT = Parameter("drift of the long-run variance, per year", REAL, (-0.5, 0.5), powers=(1, -1))
THETA_VOL = Parameter("volatility of the long-run variance", NON_NEGATIVE, (1e-4, 1.0), powers=(1, -0.5))
V_NOISE = Parameter("additive noise in the variance", NON_NEGATIVE, (1e-4, 1.0), powers=(1, -0.5))

SUM_OF_LEVELS = "Prices depend on v_bar and theta0 only through their sum."
KNOWN_REGIME = "Today's regime is taken to be regime 1."

QUADRATURE = TimeRule(steps=6, nodes=6, grading=0.5)
TIME_ORDERED = TimeRule(steps=24, nodes=4, grading=0.5, bend=0.7)


def is_time_ordered(model: Model) -> bool:
    """Whether the model has regimes, and takes their expectation exactly."""
    regimes = ExtendedDynamics.of(model.dynamics()).core.regimes
    return regimes is not None and getattr(model, "formula", "exact") != "published"


def exact_rule(model: Model) -> TimeRule:
    return TIME_ORDERED if is_time_ordered(model) else QUADRATURE


class MovingLevelModel(Model):
    """Square-root factors with a Gaussian level. A subclass writes only `dynamics`."""

    _limits_humps = True
    coarse_rule: ClassVar[TimeRule] = TimeRule(steps=2, nodes=3, grading=0.2)

    @property
    def can_rebound(self) -> bool:
        return True

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return self._evaluate(riccati, jnp.asarray(u) + 0j, maturity, exact_rule(self))

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        exponent = self._evaluate(on_lewis_line, w, maturity, exact_rule(self))
        return exponent.real, exponent.imag

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return self._for_a_fit(w, maturity, self.coarse_rule)

    def _finer_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """For the derivatives in a fit's last stage. Without regimes it is exact."""
        return self._for_a_fit(w, maturity, exact_rule(self)._replace(steps=QUADRATURE.steps, moments=3))

    def _slope_error(self) -> float:
        return 1e-5 if is_time_ordered(self) else 0.0

    def _for_a_fit(self, w: Array, maturity: Array, rule: TimeRule) -> tuple[Array, Array]:
        """A fit wants the derivatives by every parameter at once."""
        exponent = self._evaluate(analytic_riccati, w, maturity, rule)
        return exponent.real, exponent.imag

    def _evaluate(self, solve: Solver, frequency: Array, maturity: Array, rule: TimeRule) -> Array:
        frequency, maturity = jnp.broadcast_arrays(jnp.asarray(frequency) * 1.0, jnp.asarray(maturity) * 1.0)
        is_ordered, is_for_a_fit = is_time_ordered(self), solve is analytic_riccati

        def transform(parameters: tuple[Factors, Regimes | None], frequency: Array, maturity: Array) -> Array:
            factors, regimes = parameters
            end = over_return(factors, regimes, solve, frequency, maturity, rule, is_ordered, is_for_a_fit)
            return log_transform(end, factors, regimes, maturity)

        # On one axis, since XLA vectorises only the last, which may be short.
        method = with_reverse_partials(transform) if is_for_a_fit else transform
        exponent = method(on_grid(self.dynamics(), 1), frequency.ravel(), maturity.ravel())
        return exponent.reshape(frequency.shape)
