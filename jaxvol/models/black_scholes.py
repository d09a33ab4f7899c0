"""Constant volatility."""

from jax import Array

from jaxvol.models.base import Model
from jaxvol.models.parameters import NON_NEGATIVE, Parameter, Value
from jaxvol.transforms.dynamics import Dynamics


class BlackScholes(Model):
    """Constant volatility."""

    name = "black-scholes"
    sigma: Value = Parameter("volatility", NON_NEGATIVE, (0.005, 5.0), powers=(0.5, 0)).field()

    def log_cf(self, u: Array, maturity: Array) -> Array:
        return -(self.sigma**2) * maturity * u * (u + 1j) / 2

    def dynamics(self) -> Dynamics:
        return Dynamics(constant_variance=self.sigma**2)
