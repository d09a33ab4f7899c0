"""What the models with a moving long-run level share: parameters, and a transform read off their dynamics."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.kernels.riccati import lewis_riccati
from jaxvol.models.base import Model
from jaxvol.models.parameters import NON_NEGATIVE, REAL, THETA, Parameter
from jaxvol.models.square_root import riccati
from jaxvol.models.time_integral import Factors, Rule, beginning, integrate, log_transform

V_BAR = Parameter("fixed part of the long-run variance", NON_NEGATIVE, THETA.bounds)
THETA0 = Parameter("moving part of the long-run variance, now", NON_NEGATIVE, THETA.bounds)
THETA_DRIFT = Parameter("drift of the long-run variance, per year", REAL, (-0.5, 0.5))
THETA_VOL = Parameter("volatility of the long-run variance", NON_NEGATIVE, (1e-4, 1.0))
V_NOISE = Parameter("additive noise in the variance", NON_NEGATIVE, (1e-4, 1.0))

SUM_OF_LEVELS = "prices depend on v_bar and theta0 only through their sum"
KNOWN_REGIME = "today's regime is called regime 1"

QUADRATURE = Rule(steps=6, nodes=6, grading=1.0)
TIME_ORDERED = Rule(steps=16, nodes=4, grading=0.5)


def is_time_ordered(model: Model) -> bool:
    """Whether the model has regimes, and takes their expectation exactly."""
    return model.dynamics().regimes is not None and getattr(model, "formula", "exact") != "published"


class MovingLevelModel(Model):
    """Square-root factors with a Gaussian level. A subclass writes only `dynamics`."""

    rough_rule: ClassVar[Rule] = Rule(steps=2, nodes=3, grading=0.5)

    @property
    def can_rebound(self) -> bool:
        return True

    def log_cf(self, u: Array, maturity: Array) -> Array:
        def solve(factors: Factors, time: Array) -> tuple[Array, Array]:
            return riccati(u, time, factors.kappa, factors.sigma, factors.rho)

        return self._log_transform(solve, abs(lax.stop_gradient(u)), maturity, self._rule)

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return self._on_lewis_line(w, maturity, self._rule)

    def rough_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return self._on_lewis_line(w, maturity, self.rough_rule)

    @property
    def _rule(self) -> Rule:
        return TIME_ORDERED if is_time_ordered(self) else QUADRATURE

    def _on_lewis_line(self, w: Array, maturity: Array, rule: Rule) -> tuple[Array, Array]:
        def solve(factors: Factors, time: Array) -> tuple[Array, Array]:
            parts = lewis_riccati(jnp.asarray(w), time, factors.kappa, factors.sigma, factors.rho)
            return lax.complex(*parts[:2]), lax.complex(*parts[2:])

        exponent = self._log_transform(solve, w, maturity, rule)
        return exponent.real, exponent.imag

    def _log_transform(
        self, solve: Callable[[Factors, Array], tuple[Array, Array]], size: Array, maturity: Array, rule: Rule
    ) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(size), jnp.shape(maturity))
        dynamics = self.dynamics()
        factors = Factors.of(dynamics, len(shape))
        maturity = jnp.asarray(maturity, factors.kappa.dtype)
        start, speed = beginning(factors, shape, is_time_ordered(self)), factors.settling_speed(size)
        end = integrate(start, factors, dynamics.regimes, lambda t: solve(factors, t), maturity, speed, rule)
        return log_transform(end, factors, dynamics.regimes, maturity)
