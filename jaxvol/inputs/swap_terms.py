"""Checks of a swap's terms, for the formulas and the simulation alike."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import unknown_name
from jaxvol.inputs.arguments import (
    common_shape,
    is_traced,
    rate_array,
    refuse_where,
    whole_number,
    years_array,
)
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import check_curve

RETURNS = ("simple", "log")
PAYOFFS = ("absolute-returns", "root-variance")
MAX_OBSERVATIONS = 100_000


def check_returns(returns: object) -> None:
    if not isinstance(returns, str) or returns not in RETURNS:
        raise unknown_name("kind of returns", returns, RETURNS)


def check_payoff(payoff: object) -> None:
    if not isinstance(payoff, str) or payoff not in PAYOFFS:
        raise unknown_name("payoff", payoff, PAYOFFS)


def checked_observations(observations: object) -> int:
    return whole_number("observations", observations, 1, MAX_OBSERVATIONS)


def checked_terms(
    maturity: ArrayLike, rate: ArrayLike, dividend_yield: ArrayLike, curve: Curve | None = None
) -> tuple[Array, Array]:
    """The maturity, and the rate less the dividend yield, broadcast. NaN, which means missing, passes."""
    if curve is not None:
        check_curve(curve, None, rate, dividend_yield)
    years = years_array("maturity", maturity)
    rates = {"rate": rate_array("rate", rate), "dividend_yield": rate_array("dividend_yield", dividend_yield)}
    if not is_traced(years):
        refuse_where(np.isinf(years) | (years <= 0), "maturity", years, "finite and above 0 (in years)")
    for name, value in rates.items():
        if not is_traced(value):
            refuse_where(np.isinf(value), name, value, "finite")
    shape = common_shape({"maturity": years, **rates}, "swap")
    return years + np.zeros(shape, years.dtype), rates["rate"] - rates["dividend_yield"]
