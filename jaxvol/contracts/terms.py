"""Terms that several contracts have, and the rules between their dates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import term

STRIKE = term("level", "In the spot's currency.")
MATURITY = term("time", "In years.")
IS_CALL = term("flag", "True for a call, False for a put.", default=True)
FIXINGS = term("dates", "The increasing times at which the price is observed.")
PAST = term("past", "The prices at the fixings that have happened.")


def up_to(dates: Array, maturity: Array) -> Array:
    """The dates, with one that misses the maturity by a rounding moved onto it, as in np.arange(1, 4) * 0.1."""
    is_rounded = abs(dates - maturity) <= 8 * np.finfo(dates.dtype).eps * maturity
    return namespace(dates, maturity).where(is_rounded, maturity, dates)


def ends_by_maturity(name: str, dates: Array | None, maturity: Array) -> Iterator[tuple[Any, str]]:
    if dates is not None and len(dates):
        message = f"{name} must be no later than the maturity. Leave out the later dates."
        yield up_to(dates[-1], maturity) > maturity, message


def has_a_return(fixings: Array, past: Array | None) -> Iterator[tuple[Any, str]]:
    message = (
        "A return needs two prices. Add today's fixing, 0, to the fixings, or the last price fixed as past."
    )
    yield len(fixings) == 1 and past is None, message
