"""Why a price is missing, and how much error a price may carry before it is."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def error_limit(dtype: np.dtype) -> float:
    """The largest estimated error, as a fraction of the forward, at which a price is given."""
    return 1e-5 if jnp.finfo(dtype).bits == 64 else 1e-4


class Status(enum.IntEnum):
    OK = 0
    BAD_CONTRACT = 1
    BAD_PARAMETERS = 2
    NOT_A_TRANSFORM = 3
    NOT_CONVERGED = 4
    OUTSIDE_BOUNDS = 5
    FORMULA_OUTSIDE_BOUNDS = 6
    NO_TIME_VALUE = 7
    BEYOND_LEVERAGE = 8
    BAD_TERMS = 9


REASONS = {
    Status.OK: "ok",
    Status.BAD_CONTRACT: "spot and strike must be above 0, maturity at least 0, and all of them finite",
    Status.BAD_PARAMETERS: "a parameter is outside its valid range; build the model from concrete values to see which",
    Status.NOT_A_TRANSFORM: (
        "the model's formula stops being a characteristic function before it has decayed, since it lets "
        "variance go negative; use less noise in the variance or its level, or another maturity"
    ),
    Status.NOT_CONVERGED: "the estimated numerical error is too large; use less extreme parameters or strikes",
    Status.OUTSIDE_BOUNDS: (
        "the model's formula gives a price outside the no-arbitrage bounds; use the exact formula, "
        "or parameters that keep variance positive"
    ),
    Status.FORMULA_OUTSIDE_BOUNDS: (
        'the approximate formula gives this number, which is outside the no-arbitrage bounds; use formula="exact"'
    ),
    Status.NO_TIME_VALUE: (
        "the option's time value is too small beside the price's error to give a vol; use a strike nearer "
        "the forward, or a longer maturity"
    ),
    Status.BEYOND_LEVERAGE: (
        "the maturity is beyond the last time for which the leverage was calibrated; use a shorter one, or the "
        "local vol alone, which is model.surface"
    ),
    Status.BAD_TERMS: (
        "a term of the contract, the spot or a rate is missing, out of range or out of order; build the contract "
        "from concrete values to see which"
    ),
}


class PriceResult(NamedTuple):
    """Prices, their estimated absolute errors, and a status code that is 0 where all is well."""

    price: Array
    error: Array
    status: Array

    @property
    def reason(self) -> np.ndarray:
        """The status in words: "ok", or the cause and the remedy. Not available in traced code."""
        return reasons(self.status)


def reasons(codes: Array) -> np.ndarray:
    return np.array([REASONS[status] for status in Status], dtype=object)[np.asarray(codes)]
