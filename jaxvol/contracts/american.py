"""Options that can be exercised early."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from jax import Array

from jaxvol.contracts.terms import IS_CALL, MATURITY, STRIKE, ends_by_maturity, up_to
from jaxvol.engines.job import Claim
from jaxvol.engines.montecarlo.longstaff_schwartz import MOST_EXERCISE_DATES
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import Contract, term


class American(Contract):
    """A call or a put that can be exercised at any time, or only on given dates if it is Bermudan.

    Args:
        strike: In the spot's currency.
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        is_call: True for a call, False for a put.
        exercise: Up to 2,048 increasing times or dates, or None for any time. The maturity always counts, and
            today only if it is among them.

    Raises:
        InputError: If a term is missing, or out of range or order.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import American
        >>> put = American(strike=40, maturity=1, is_call=False)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.4), put, spot=36, rate=0.06).price:.3f}")
        7.109
    """

    style = "american"
    strike = STRIKE
    maturity = MATURITY
    is_call = IS_CALL
    exercise = term("dates", "The times at which it can be exercised. Without them, any time.", default=None)

    def rules(self) -> Iterator[tuple[Any, str]]:
        yield from ends_by_maturity("exercise", self.exercise, self.maturity)
        count = 0 if self.exercise is None else len(self.exercise)
        message = f"exercise has {count:,} times. Give up to {MOST_EXERCISE_DATES:,}, or None for any time."
        yield count > MOST_EXERCISE_DATES, message

    def claim(self, spot: Array) -> tuple[Claim, Array, Array | None]:
        dates = self.exercise
        if dates is not None:
            dates = namespace(dates, self.maturity).append(up_to(dates, self.maturity), self.maturity)
        return Claim(spot, self.strike, self.is_call), self.maturity, dates
