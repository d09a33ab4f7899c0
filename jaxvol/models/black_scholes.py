"""Constant volatility."""

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics
from jaxvol.models.parameters import NON_NEGATIVE, Parameter, Value
from jaxvol.models.search_effort import SearchEffort


class BlackScholes(Model):
    """Constant volatility.

        dS/S = (r − q)dt + σ dW

    Args:
        sigma: Volatility, per √year: 0.2 is 20%.

    Raises:
        InputError: If a parameter has the wrong shape or lies outside its domain.

    References:
        Black and Scholes (1973), "The pricing of options and corporate liabilities", Journal of Political
        Economy 81.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.BlackScholes(sigma=0.2)
        >>> print(f"{jaxvol.price(model, spot=100.0, strike=100.0, maturity=0.5):.4f}")
        5.6372
    """

    name = "black-scholes"
    search_effort = SearchEffort(particles=4, generations=2, steps=6)
    can_rebound = False
    sigma: Value = Parameter("volatility", NON_NEGATIVE, (0.005, 5.0), powers=(0.5, 0)).field()

    def dynamics(self) -> Dynamics:
        return Dynamics(constant_variance=self.sigma**2)
