"""A sum of capped and floored returns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvol.contracts.terms import FIXINGS, PAST, has_a_return
from jaxvol.inputs.contract import Contract, term


class Cliquet(Contract):
    """At its last fixing, pays the sum of the returns from each fixing to the next, each within a floor and a cap.

    Args:
        fixings: Increasing times or dates. The first return starts at the first, so include today if it does now.
        floor: The least that one return counts: −0.02 is −2%. Give `-math.inf` for none.
        cap: The most that one return counts. Give `math.inf` for none.
        global_floor: The least that is paid.
        past: The prices at the fixings that have happened.

    Raises:
        InputError: If a term is missing or out of order, or the floor is above the cap.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Cliquet
        >>> cliquet = Cliquet(fixings=[0, 0.25, 0.5, 0.75, 1], floor=0, cap=0.05)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), cliquet, spot=100).price:.2f}")
        0.08
    """

    style = "cliquet"
    fixings = FIXINGS
    floor = term("number", "The least that one return counts: -0.02 is -2%.")
    cap = term("number", "The most that one return counts.")
    global_floor = term("number", "The least that is paid.", default=0.0)
    past = PAST

    def rules(self) -> Iterator[tuple[Any, str]]:
        yield self.floor > self.cap, "The floor is above the cap. Give each as a return: 0.05 is 5%."
        yield from has_a_return(self.fixings, self.past)

    def payoff(self, prices: Array) -> Array:
        returns = prices[1:] / prices[:-1] - 1
        return jnp.maximum(jnp.clip(returns, self.floor, self.cap).sum(), self.global_floor)
