"""Contracts that depend on whether the price touches a barrier: options that it knocks out or in, and bets on it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array, lax

from jaxvol.contracts.terms import IS_CALL, MATURITY, STRIKE, ends_by_maturity, up_to
from jaxvol.engines.job import Claim, Payments
from jaxvol.inputs.arguments import is_traced
from jaxvol.inputs.contract import Contract, term

_LOWER = term("level", "A barrier below the spot.", default=None)
_UPPER = term("level", "A barrier above the spot.", default=None)
_MONITORING = term(
    "dates", "The times at which barriers are watched. Without them, all the time.", default=None
)


class _WithBarriers(Contract):
    def rules(self) -> Iterator[tuple[Any, str]]:
        yield self.lower is None and self.upper is None, f"{type(self).__name__} needs lower, upper or both."
        if self.lower is not None and self.upper is not None:
            yield self.lower >= self.upper, "The barriers are crossed: lower must be below upper."
        yield from ends_by_maturity("monitoring", self.monitoring, self.maturity)

    def _claim(self, claim: Claim) -> tuple[Claim, Array, Array | None]:
        first, second = (self.upper, None) if self.lower is None else (self.lower, self.upper)
        side = np.array(1 if self.lower is None else -1, claim.spot.dtype)
        dates = None if self.monitoring is None else up_to(self.monitoring, self.maturity)
        return claim._replace(barrier=first, side=side, far_barrier=second), self.maturity, dates


class Barrier(_WithBarriers):
    """A call or a put that is knocked out, or in, when the price touches a barrier.

    If the spot is already at or past one, and today is monitored, it has been touched.

    Args:
        strike: In the spot's currency.
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        is_call: True for a call, False for a put.
        lower: A barrier below the spot.
        upper: A barrier above the spot. Give either or both.
        knock: "out" or "in".
        rebate: Cash that a knock-out pays at the hit, and that a knock-in pays at expiry if there was none.
        monitoring: Increasing times or dates, up to the maturity, or None to watch all the time. Today and the
            maturity count only if they are among them.

    Raises:
        InputError: If a term is missing, or out of range or order, or the barriers are crossed.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Barrier
        >>> call = Barrier(strike=100, maturity=0.25, lower=50, upper=150)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.25), call, spot=100, rate=0.1).price:.3f}")
        6.164
    """

    style = "barrier"
    strike = STRIKE
    maturity = MATURITY
    is_call = IS_CALL
    lower = _LOWER
    upper = _UPPER
    knock = term(("out", "in"), "What touching a barrier does to the option.", default="out")
    rebate = term(
        "number", "Paid at the hit by a knock-out, or at expiry by a knock-in.", default=0.0, least=0.0
    )
    monitoring = _MONITORING

    def claim(self, spot: Array) -> tuple[Claim, Array, Array | None]:
        is_out, payments = self.knock == "out", None
        if is_traced(self.rebate) or self.rebate.any():
            payments = Payments(self.rebate * is_out, 0 * self.rebate, self.rebate * (not is_out))
        flags = {"is_out": np.bool_(is_out), "is_in": np.bool_(not is_out)}
        return self._claim(Claim(spot, self.strike, self.is_call, payments=payments, **flags))


class Touch(_WithBarriers):
    """Pays 1 if the price touches a barrier, or if it never does.

    Args:
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        lower: A barrier below the spot.
        upper: A barrier above the spot. Give either or both.
        pays: "at-hit" or "at-expiry" for a touch, or at expiry "if-never" touched.
        monitoring: As for `Barrier`.

    Raises:
        InputError: If a term is missing, or out of range or order, or the barriers are crossed.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Touch
        >>> no_touch = Touch(maturity=0.5, upper=100, pays="if-never")
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), no_touch, spot=95, rate=0.1).price:.4f}")
        0.2031
    """

    style = "touch"
    maturity = MATURITY
    lower = _LOWER
    upper = _UPPER
    pays = term(("at-hit", "at-expiry", "if-never"), "When a touch pays.", default="at-hit")
    monitoring = _MONITORING

    def claim(self, spot: Array) -> tuple[Claim, Array, Array | None]:
        payments = Payments(*(np.array(self.pays == x, spot.dtype) for x in self.terms["pays"].choices))
        # No option is paid. The one at the money only gives the engines a scale, and something to hedge with.
        strike = lax.stop_gradient(spot) if is_traced(spot) else spot
        return self._claim(
            Claim(spot, strike, np.True_, is_out=np.False_, is_in=np.False_, payments=payments)
        )
