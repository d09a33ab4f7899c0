"""A note that is repaid early, with its coupons, once the price is high enough."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxvol.contracts.terms import FIXINGS, PAST
from jaxvol.inputs.contract import Contract, term


class Autocallable(Contract):
    """A note with a face value of 1, which is repaid early once the price is at or above its trigger.

    If that first happens at fixing i, counted from 1, it pays 1 + i·coupon.

    If it never happens, at the last fixing it pays 1 where the price is at or above its protection, and
    otherwise the price over the reference. A note that one of its `past` prices has triggered is repaid
    already, and worth 0.

    Args:
        fixings: Increasing times or dates.
        reference: The price against which the others are measured, usually the spot on the day of issue.
        trigger: As a multiple of the reference.
        coupon: For each fixing: 0.02 is 2%.
        protection: As a multiple of the reference.
        past: The prices at the fixings that have happened.

    Raises:
        InputError: If a term is missing, or out of range or order.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Autocallable
        >>> note = Autocallable(fixings=[0.25, 0.5, 0.75, 1], reference=100, coupon=0.02, protection=0.7)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), note, spot=100, rate=0.03).price:.2f}")
        1.00
    """

    style = "autocallable"
    fixings = FIXINGS
    reference = term("level", "The price against which the trigger and the protection are measured.")
    trigger = term("level", "As a multiple of the reference.", default=1.0)
    coupon = term("number", "For each fixing: 0.02 is 2%.", least=0.0)
    protection = term("level", "As a multiple of the reference.", least=0.0)
    past = PAST

    def trigger_level(self) -> Array:
        return self.trigger * self.reference

    def payoff(self, prices: Array) -> Array:
        count = jnp.arange(1, len(prices) + 1)
        is_above = prices >= self.trigger_level()
        end = jnp.where(is_above, count, len(prices)).min()
        unless_called = jnp.where(prices >= self.protection * self.reference, 1.0, prices / self.reference)
        return (count == end) * jnp.where(is_above, 1 + count * self.coupon, unless_called)
