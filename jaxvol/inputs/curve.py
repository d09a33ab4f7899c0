"""Forwards and discount factors at any maturity, from those at a few."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import (
    increasing_times,
    is_traced,
    namespace,
    rate_array,
    real_array,
    refuse_where,
)
from jaxvol.inputs.dividends import checked_dividends, growth_to_meet, refuse_above_spot
from jaxvol.runtime.process import with_default_settings

_LEAVES = ("spot", "maturities", "rates", "dividend_yields", "dividends")


class Curve:
    """A spot, with forwards and discount factors by maturity. Every pricer takes one as `curve=`.

    The curve is exact at its maturities. Between them, and from today to the first, the logarithms of the
    forward and of the discount factor are linear in time. Beyond the last, its zero rate and yield stay.

    Cash dividends are escrowed: those up to a contract's maturity are riskless, and the model drives the rest of
    the price. They are discounted at the rate less the yield, and the forward drops by each on its date.

    It is an immutable pytree of `spot`, `maturities`, `rates`, `dividend_yields` and `dividends`, so the gradient
    of a price by a curve holds delta, and the sensitivity to each rate, yield and dividend's amount.

    Args:
        spot: Today's price of the underlying.
        maturities: Increasing times above 0, in years.
        forwards: The forward at each maturity. Give these or `dividend_yields`.
        discounts: The discount factor at each maturity. Give these or `rates`.
        rates: Continuously compounded zero rates, one or one per maturity: 0.05 is 5%. 0 by default.
        dividend_yields: Continuously compounded yields, likewise, paid on top of any `dividends`.
        dividends: Pairs of an ex-dividend time in years and a cash amount. Any at or before time 0 are
            already paid, and are ignored with a warning. Given `forwards` are net of the dividends.

    Raises:
        InputError: If a value is out of range, the maturities are out of order, the lengths differ, or a
            dividend is negative, has no time, or is not below the spot.

    Example:
        >>> import jaxvol
        >>> curve = jaxvol.Curve(spot=100, maturities=[0.5, 1], forwards=[101, 103], discounts=[0.98, 0.95])
        >>> print(f"{curve.forward(0.75):.3f} {curve.discount(1):.3f}")
        101.995 0.950
        >>> paying = jaxvol.Curve(spot=100, maturities=[1], dividends=[(0.25, 1.5), (0.75, 1.5)])
        >>> print(paying.forward([0.2, 0.5, 1]))
        [100.   98.5  97. ]
    """

    spot: Any
    maturities: Any
    rates: Any
    dividend_yields: Any
    #: Rows of time and amount, or None if there are no cash dividends.
    dividends: Any = None

    @with_default_settings
    def __init__(
        self,
        *,
        spot: ArrayLike,
        maturities: ArrayLike,
        forwards: ArrayLike | None = None,
        discounts: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        dividend_yields: ArrayLike | None = None,
        dividends: ArrayLike | Sequence[tuple[float, float]] | None = None,
    ) -> None:
        if discounts is not None and rates is not None:
            raise InputError("A curve takes discounts or rates. Leave one of them out.")
        if forwards is not None and dividend_yields is not None:
            raise InputError("A curve takes forwards or dividend_yields. Leave one of them out.")
        today, times = _positive("spot", spot), _positive("maturities", maturities)
        times = increasing_times("maturities", times)
        if today.ndim:
            raise InputError(f"A curve has one spot, not {today.shape}. For several, use curve.with_spot.")

        def logarithm(name: str, given: Any) -> Any:
            values = _positive(name, given)
            return _one_each(name, namespace(values).log(values).reshape(-1), times)

        def zero_rates(name: str, given: Any) -> Any:
            values = rate_array(name, 0.0 if given is None else given)
            if not is_traced(values):
                refuse_where(~np.isfinite(values), name, values, "finite")
            return _one_each(name, values, times) + 0 * times

        rate = (
            zero_rates("rates", rates) if discounts is None else 0 - logarithm("discounts", discounts) / times
        )
        cash = checked_dividends(dividends, today)
        if forwards is None:
            paid = zero_rates("dividend_yields", dividend_yields)
        else:
            growth = logarithm("forwards", forwards) - namespace(today).log(today)
            paid = rate - (growth if cash is None else growth_to_meet(growth, times, cash, today)) / times
        vars(self).update(zip(_LEAVES, (today, times, rate, paid, cash), strict=True))
        if cash is not None:
            refuse_above_spot(escrow(self, 0.0, np.inf), today)

    @with_default_settings
    def forward(self, maturity: ArrayLike) -> Any:
        """The forward price.

        Args:
            maturity: In years, one or an array.

        Returns:
            One for each maturity, in the spot's currency.
        """
        growth = self.log_growth(maturity)
        return self.spot * namespace(growth).exp(growth)

    @with_default_settings
    def discount(self, maturity: ArrayLike) -> Any:
        """The discount factor.

        Args:
            maturity: In years, one or an array.

        Returns:
            Today's value of 1 paid at each maturity.
        """
        years = real_array("maturity", maturity)
        exponent = -self.rate(years) * years
        return namespace(exponent).exp(exponent)

    @with_default_settings
    def rate(self, maturity: ArrayLike) -> Any:
        """The zero rate.

        Args:
            maturity: In years, one or an array.

        Returns:
            The continuously compounded rate up to each maturity: 0.05 is 5%.
        """
        return self._interpolate(self.rates, maturity)[0]

    @with_default_settings
    def dividend_yield(self, maturity: ArrayLike) -> Any:
        """The yield that, with `rate`, gives the forward.

        Args:
            maturity: In years, one or an array.

        Returns:
            The continuously compounded yield up to each maturity. It counts cash dividends too.
        """
        paid = self._interpolate(self.dividend_yields, maturity)[0]
        if self.dividends is None:
            return paid
        years = real_array("maturity", maturity)
        return paid - self._log_share_left(years) / namespace(years).where(years > 0, years, 1.0)

    @with_default_settings
    def log_growth(self, maturity: ArrayLike) -> Any:
        """The drift of the underlying from today.

        Args:
            maturity: In years, one or an array.

        Returns:
            ln(forward / spot) at each maturity.
        """
        years = real_array("maturity", maturity)
        growth = log_carry(self, years)
        return growth if self.dividends is None else growth + self._log_share_left(years)

    def with_spot(self, spot: ArrayLike) -> Curve:
        """The curve at another spot.

        Args:
            spot: The new price of the underlying. An array broadcasts with a pricer's other arguments.

        Returns:
            A curve with the same rates, yields and cash dividends. Without cash dividends, every forward
            moves in proportion. A forward is NaN if the dividends before it are worth more than the spot.
        """
        return moved_curve(self, _positive("spot", spot))

    def _log_share_left(self, maturity: ArrayLike) -> Any:
        """The log of the share of the spot that is left after the dividends up to the maturity."""
        paid = escrow(self, 0.0, maturity) / self.spot
        xp = namespace(paid)
        return xp.log1p(-xp.where(paid < 1, paid, np.nan))

    def _interpolate(self, zero_rates: Any, maturity: ArrayLike) -> tuple[Any, Any]:
        """The zero rate, and its slope in the maturity: at a knot, that on the earlier side."""
        years = real_array("maturity", maturity)
        xp = namespace(self.maturities, zero_rates, years)
        if np.ndim(self.maturities) != 1:
            raise InputError("This curve holds several curves. Map the call over them with jax.vmap.")
        knots, zero_rates = xp.asarray(self.maturities), xp.asarray(zero_rates)
        later = xp.searchsorted(knots, years)
        is_between = (later > 0) & (later < len(knots))
        earlier, later = xp.maximum(later - 1, 0), xp.minimum(later, len(knots) - 1)
        # With rate·T linear in T, the rate is linear in 1/T.
        span = xp.where(is_between, 1 / knots[earlier] - 1 / knots[later], 1.0)
        gradient = (zero_rates[later] - zero_rates[earlier]) / span
        inverse = 1 / xp.where(is_between, years, knots[later])
        return zero_rates[later] - gradient * (inverse - 1 / knots[later]), gradient * inverse**2

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Curve cannot be changed. Build another, or use curve.with_spot.")

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name in _LEAVES if (value := getattr(self, name)) is not None)
        return f"Curve({', '.join(shown)})"


def unchecked_curve(*leaves: Any) -> Curve:
    """The curve of a spot, maturities, rates, yields and any dividends. JAX also puts gradients in one."""
    curve = object.__new__(Curve)
    vars(curve).update(zip(_LEAVES, leaves, strict=False))
    return curve


jax.tree_util.register_pytree_with_keys(
    Curve,
    lambda curve: ([(jax.tree_util.GetAttrKey(name), getattr(curve, name)) for name in _LEAVES], None),
    lambda _, leaves: unchecked_curve(*leaves),
)


def log_carry(curve: Curve, time: ArrayLike) -> Any:
    """The integral of the rate less the yield up to each time: `log_growth` without the cash dividends."""
    years = real_array("maturity", time)
    return curve._interpolate(curve.rates - curve.dividend_yields, years)[0] * years


def escrow(curve: Curve, time: ArrayLike, maturity: ArrayLike) -> Any:
    """The value at `time` of the cash dividends after it, up to and including `maturity`. The two broadcast.

    The price at `time` is this plus the part that the model drives, which starts at spot − escrow(0, maturity)
    and grows by `log_carry` on average.
    """
    time, maturity = real_array("maturity", time), real_array("maturity", maturity)
    xp = namespace(curve, time, maturity)
    if curve.dividends is None:
        return xp.zeros(np.broadcast_shapes(time.shape, maturity.shape), time.dtype)
    dates, amounts = curve.dividends[..., 0], curve.dividends[..., 1]
    today = amounts * xp.exp(-log_carry(curve, dates))
    is_due = (dates > time[..., None]) & (dates <= maturity[..., None])
    return xp.where(is_due, today, 0.0).sum(-1) * xp.exp(log_carry(curve, time))


def escrow_by_rate(curve: Curve, maturity: ArrayLike) -> Any:
    """The derivative of `escrow(curve, 0, maturity)` by a parallel shift of the rates."""
    if curve.dividends is None:
        return 0.0
    dates, amounts = curve.dividends.T
    weighted = namespace(curve).stack([dates, dates * amounts], -1)
    return -escrow(unchecked_curve(*jax.tree.leaves(without_dividends(curve)), weighted), 0.0, maturity)


def moved_curve(curve: Curve, spot: ArrayLike) -> Curve:
    """`curve.with_spot`, for a spot that is already checked, and may be NaN."""
    return unchecked_curve(spot, *(getattr(curve, name) for name in _LEAVES[1:]))


def without_dividends(curve: Curve) -> Curve:
    """The curve with its spot, rates and yields, and no cash dividends."""
    return unchecked_curve(curve.spot, curve.maturities, curve.rates, curve.dividend_yields)


def rate_slopes(curve: Curve, maturity: ArrayLike) -> tuple[Any, Any]:
    """The derivatives of the zero rate and of the yield by the maturity."""
    return curve._interpolate(curve.rates, maturity)[1], curve._interpolate(curve.dividend_yields, maturity)[
        1
    ]


def summary_curve(summary: Mapping[str, Any]) -> Curve:
    """The curve in a chain's `to_dict`, which every stored fit holds."""
    try:
        spot, rows = summary["spot"], summary["expiries"]
        maturities, forwards, discounts = (
            np.array([row[name] for row in rows]) for name in ("maturity", "forward", "discount")
        )
        dividends = [(row["maturity"], row["amount"]) for row in summary.get("dividends") or ()]
    except (KeyError, TypeError):
        raise InputError(
            "This fit does not hold its chain's spot, forwards and discount factors. "
            "Pass what `jaxvol calibrate --out` wrote, or give a spot and rates."
        ) from None
    return Curve(
        spot=spot, maturities=maturities, forwards=forwards, discounts=discounts, dividends=dividends
    )


def _positive(name: str, value: Any) -> Any:
    array = real_array(name, value)
    if not is_traced(array):
        refuse_where(~(np.isfinite(array) & (array > 0)), name, array, "finite and above 0")
    return array


def _one_each(name: str, values: Any, maturities: Any) -> Any:
    if values.shape not in ((), maturities.shape):
        raise InputError(
            f"{name} has shape {values.shape}, and there are {len(maturities)} maturities. Give one for each."
        )
    return values
