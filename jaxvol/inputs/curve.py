"""Forwards and discount factors at any maturity, from those at a few."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from jaxvol.inputs.dividends import checked_cash_until, checked_dividends, growth_to_meet, refuse_above_spot
from jaxvol.models.passing_time import is_by
from jaxvol.runtime.process import with_default_settings

_ARGUMENTS = ("spot", "maturities", "rates", "dividend_yields", "dividends", "cash_until")
_LEAVES = (*_ARGUMENTS, "dividend_spot")
_FAR = 200.0  # years, beyond any contract


class Curve:
    """A spot, with forwards and discount factors by maturity. Every pricer takes one as `curve=`.

    The curve is exact at its maturities. Between them, and from today to the first, the logarithms of the
    forward and of the discount factor are linear in time. Beyond the last, its zero rate and yield stay.

    The forward drops by each dividend on its date. Those up to `cash_until` are riskless cash, discounted at the
    rate less the yield, and the model drives the rest of the price. Later ones are in proportion to the price.
    That is one process for every contract (Buehler, 2010). Without `cash_until`, each contract counts as cash
    the dividends up to its own maturity, so contracts of different maturities follow different processes.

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
        cash_until: The time in years up to which, and including which, the dividends are cash.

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
    cash_until: Any = None
    #: The spot at which the dividends after `cash_until` have their stated amounts. `with_spot` leaves it alone,
    #: so that they stay the same share of the price.
    dividend_spot: Any = None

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
        cash_until: ArrayLike | None = None,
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
        until = checked_cash_until(cash_until)
        stated_at = None if cash is None or until is None else today
        vars(self).update(zip(_LEAVES, (today, times, rate, paid, cash, until, stated_at), strict=True))
        if cash is not None:
            refuse_above_spot(_worth_today(self, 0.0, np.inf), today)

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
        growth = _steady_growth(self, years)
        return growth if self.dividends is None else growth + self._log_share_left(years)

    def with_spot(self, spot: ArrayLike) -> Curve:
        """The curve at another spot.

        Args:
            spot: The new price of the underlying. An array broadcasts with a pricer's other arguments.

        Returns:
            A curve with the same rates, yields and cash dividends. Without cash dividends, every forward
            moves in proportion, as do the dividends after `cash_until`. A forward is NaN if the cash dividends
            before it are worth more than the spot.
        """
        return moved_curve(self, _positive("spot", spot))

    def _log_share_left(self, maturity: ArrayLike) -> Any:
        """The log of the share of the spot that is left after the dividends up to the maturity."""
        if self.cash_until is None:
            return _log_rest(_worth_today(self, 0.0, maturity) / self.spot)
        last_cash = namespace(self, maturity).minimum(maturity, self.cash_until)
        return _log_rest(_worth_today(self, 0.0, last_cash) / self.spot) + _log_drops(self, maturity)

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
        shown = (f"{name}={value}" for name in _ARGUMENTS if (value := getattr(self, name)) is not None)
        return f"Curve({', '.join(shown)})"


def unchecked_curve(*leaves: Any) -> Curve:
    """Build a curve from its leaves with no checks, since JAX also uses curves to hold gradients."""
    curve = object.__new__(Curve)
    vars(curve).update(zip(_LEAVES, leaves, strict=False))
    return curve


jax.tree_util.register_pytree_with_keys(
    Curve,
    lambda curve: ([(jax.tree_util.GetAttrKey(name), getattr(curve, name)) for name in _LEAVES], None),
    lambda _, leaves: unchecked_curve(*leaves),
)


def changed_curve(curve: Curve, **leaves: Any) -> Curve:
    """The curve with these leaves replaced, unchecked."""
    return unchecked_curve(*(leaves.get(name, getattr(curve, name)) for name in _LEAVES))


def moved_curve(curve: Curve, spot: ArrayLike) -> Curve:
    """`curve.with_spot`, for a spot that is already checked, and may be NaN."""
    return changed_curve(curve, spot=spot)


def without_dividends(curve: Curve) -> Curve:
    """The curve with its spot, rates and yields, and no dividends at dates."""
    return unchecked_curve(curve.spot, curve.maturities, curve.rates, curve.dividend_yields)


def without_cash(curve: Curve) -> Curve:
    """The curve with the same spot and the same `log_carry`, and nothing in escrow."""
    if curve.dividend_spot is None:
        return without_dividends(curve)
    dates, amounts = curve.dividends.T
    dividends = namespace(curve).stack([dates, amounts - cash_amounts(curve)], -1)
    return changed_curve(
        curve, dividends=dividends, dividend_spot=curve.dividend_spot - escrow(curve, 0.0, 0.0)
    )


def rolled_curve(curve: Curve, years: float) -> Curve:
    """The curve after `years` have passed, with the same spot and the same forward rates at each date.

    A dividend on the new date is already paid. If the curve is traced, its shapes cannot depend on its values, so
    the maturities and dividends that have passed are moved to the far future instead of dropped.
    """
    xp, maturities = namespace(curve), curve.maturities
    # Beyond the last maturity the zero rate is flat from today, but not as seen from a later date. A far
    # maturity is added to keep the same forward rates there.
    if xp is not np or maturities[-1] < _FAR / 2:
        maturities = xp.append(maturities, xp.maximum(_FAR, 2 * maturities[-1]))
    has_passed = is_by(maturities, years)
    if xp is np:
        maturities = maturities[~has_passed]
    else:
        maturities = xp.sort(
            xp.where(has_passed, maturities[-1] * (2 + np.arange(len(maturities))), maturities)
        )

    def from_then(zero_rates: Any) -> Any:
        ahead, behind = (curve._interpolate(zero_rates, time)[0] for time in (maturities, years))
        return ahead + (ahead - behind) * years / (maturities - years)

    dividends = curve.dividends
    if dividends is not None:
        is_paid = is_by(dividends[:, :1], years)
        dividends = xp.where(
            is_paid, np.array([_FAR, 0], dividends.dtype), dividends - np.array([years, 0], dividends.dtype)
        )
        if xp is np:
            dividends = None if is_paid.all() else dividends[~is_paid[:, 0]]
    return unchecked_curve(
        curve.spot,
        maturities - years,
        from_then(curve.rates),
        from_then(curve.dividend_yields),
        dividends,
        None if curve.cash_until is None else xp.maximum(curve.cash_until - years, 0.0),
        None if dividends is None else curve.dividend_spot,
    )


def log_carry(curve: Curve, time: ArrayLike) -> Any:
    """The log of the mean growth, up to each time, of the part of the price that the model drives.

    It is the integral of the rate less the yield, and drops at each dividend after `cash_until`, its date included.
    """
    growth = _steady_growth(curve, time)
    return growth if curve.dividend_spot is None else growth + _log_drops(curve, time)


def escrow(curve: Curve, time: ArrayLike, maturity: ArrayLike) -> Any:
    """The riskless cash in the price at `time`, for a contract that ends at `maturity`. The two broadcast.

    That is the value of the dividends after `time`, up to and including `cash_until`, or else the maturity. The
    price is this plus the part that the model drives, which starts at spot − escrow(0, maturity) and grows by
    `log_carry` on average.
    """
    time, maturity = real_array("maturity", time), real_array("maturity", maturity)
    xp = namespace(curve, time, maturity)
    if curve.dividends is None:
        return xp.zeros(np.broadcast_shapes(time.shape, maturity.shape), time.dtype)
    return _worth_today(curve, time, _last_cash(curve, maturity)) * xp.exp(_steady_growth(curve, time))


def cash_amounts(curve: Curve) -> Any:
    """The amount of each of the curve's dividends, or 0 for one that is in proportion to the price."""
    dates, amounts = curve.dividends[..., 0], curve.dividends[..., 1]
    return amounts if curve.cash_until is None else amounts * is_by(dates, curve.cash_until)


class Moves(NamedTuple):
    """The derivatives of what a European option takes from a curve, as the curve moves in one way."""

    log_discount: Any
    #: Of the spot less today's escrow, and of the forward less the `escrow` at the maturity.
    log_driven_spot: Any
    log_driven_forward: Any
    escrow: Any


def moves_with_rates(curve: Curve, maturity: Any) -> Moves:
    """By a parallel shift of the rates."""
    if curve.dividends is None:
        return Moves(-maturity, 0.0, maturity, 0.0)
    dates, amounts = curve.dividends.T
    weighted = changed_curve(curve, dividends=namespace(curve).stack([dates, -dates * amounts], -1))
    by_escrow = maturity * escrow(curve, maturity, maturity) + escrow(weighted, maturity, maturity)
    spot, forward = _through_dividends(curve, weighted, maturity)
    return Moves(-maturity, spot, maturity + forward, by_escrow)


def moves_with_time(curve: Curve, maturity: Any) -> Moves:
    """By the years in `rolled_curve`, for an option whose date stays."""
    rate, carry = curve.rates[0], curve.rates[0] - curve.dividend_yields[0]
    spot, forward = (0.0, 0.0) if curve.dividends is None else _through_dividends(curve, curve, maturity)
    return Moves(rate, carry * spot, carry * (forward - 1), 0.0)


def _through_dividends(curve: Curve, change: Curve, maturity: Any) -> tuple[Any, Any]:
    """How the logs of the driven spot and forward move if the dividends gain the value of those in `change`."""
    cash, more_cash = (escrow(each, 0.0, maturity) for each in (curve, change))
    slope = -more_cash / (curve.spot - cash)
    if curve.dividend_spot is None:
        return slope, slope
    later, more_later = (_worth_today(each, curve.cash_until, maturity) for each in (curve, change))
    driven = curve.dividend_spot - cash
    return slope, slope + more_cash / driven - (more_cash + more_later) / (driven - later)


def _steady_growth(curve: Curve, time: ArrayLike) -> Any:
    """The integral of the rate less the yield up to each time."""
    years = real_array("maturity", time)
    return curve._interpolate(curve.rates - curve.dividend_yields, years)[0] * years


def _worth_today(curve: Curve, start: ArrayLike, end: ArrayLike) -> Any:
    """Today's value of the dividends after `start`, up to and including `end`."""
    start, end = real_array("maturity", start)[..., None], real_array("maturity", end)[..., None]
    xp, dates, amounts = namespace(curve, start, end), curve.dividends[..., 0], curve.dividends[..., 1]
    today = amounts * xp.exp(-_steady_growth(curve, dates))
    return xp.where(~is_by(dates, start) & is_by(dates, end), today, 0.0).sum(-1)


def _last_cash(curve: Curve, maturity: Any) -> Any:
    if curve.cash_until is None:
        return maturity
    return namespace(curve, maturity).broadcast_to(curve.cash_until, maturity.shape)


def _log_drops(curve: Curve, time: ArrayLike) -> Any:
    """The log of the share of the price that the dividends after `cash_until` leave, up to each time."""
    driven = curve.dividend_spot - _worth_today(curve, 0.0, curve.cash_until)
    return _log_rest(_worth_today(curve, curve.cash_until, time) / driven)


def _log_rest(share: Any) -> Any:
    xp = namespace(share)
    return xp.log1p(-xp.where(share < 1, share, np.nan))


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
    terms = {"forwards": forwards, "discounts": discounts, "cash_until": summary.get("cash_until")}
    return Curve(spot=spot, maturities=maturities, dividends=dividends, **terms)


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
