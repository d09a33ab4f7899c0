"""Heston (1993)."""

from jax import Array

from jaxvol.kernels.riccati import lewis_factor
from jaxvol.models.base import Model
from jaxvol.models.parameters import KAPPA, RHO, SIGMA, THETA, V0, Value
from jaxvol.transforms.dynamics import Dynamics, Factor
from jaxvol.transforms.square_root import log_factor


class Heston(Model):
    """Square-root variance: dv = κ(θ − v)dt + σ√v dW."""

    name = "heston"
    grid_nodes = 48
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return log_factor(u, maturity, self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return lewis_factor(w, maturity, self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def dynamics(self) -> Dynamics:
        return Dynamics((Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho),))
