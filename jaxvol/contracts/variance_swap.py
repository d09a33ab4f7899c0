"""A swap of realised variance on given dates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvol.contracts.terms import FIXINGS, PAST, has_a_return
from jaxvol.inputs.contract import Contract, term


class VarianceSwap(Contract):
    """At its last fixing, pays `per_year` times the mean squared log return between fixings, less the strike squared.

    The drop at a dividend counts as a return.

    Args:
        strike: A vol: 0.2 is 20%.
        fixings: Increasing times or dates. The first return starts at the first, so include today if it does now.
        per_year: How many returns count as a year.
        past: The prices at the fixings that have happened.

    Raises:
        InputError: If a term is missing, or out of range or order.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import VarianceSwap
        >>> swap = VarianceSwap(strike=0.15, fixings=[0, 0.25, 0.5, 0.75, 1], per_year=4)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), swap, spot=100).price:.3f}")
        0.018
    """

    style = "variance-swap"
    strike = term("number", "A variance swap's is a vol: 0.2 is 20%.", least=0.0)
    fixings = FIXINGS
    per_year = term("level", "How many returns count as a year.", default=252.0)
    past = PAST

    def rules(self) -> Iterator[tuple[Any, str]]:
        yield (
            self.strike > 5,
            "A variance swap's strike is a vol, such as 0.2 for 20%, and this one is over 500%.",
        )
        yield from has_a_return(self.fixings, self.past)

    def payoff(self, prices: Array) -> Array:
        return self.per_year * jnp.mean(jnp.diff(jnp.log(prices)) ** 2) - self.strike**2
