"""`Market`: a model and a curve on a date. A fit is one, and so is what rolling or shifting it gives."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxvol
from jaxvol.calibration.record import FitRecord, model_in, summary_in
from jaxvol.calibration.results.expiries import date_after, maturities_of, years_to_roll
from jaxvol.checks import finite_number
from jaxvol.errors import InputError, unknown_name
from jaxvol.fit.shifts import at_spot, held_in_price, refitted
from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve, rolled_curve, summary_curve
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface, without_leverage
from jaxvol.models.passing_time import rolled
from jaxvol.runtime.process import with_default_settings

if TYPE_CHECKING:
    from jaxvol.engines.european.sensitivities import Greeks

#: What may stay as the spot moves. The first is the default.
STICKY = ("moneyness", "local-vol", "strike")
#: Of the spot, for the differences that give a delta and a gamma under another rule than the default.
SPOT_STEP = 0.002
_KEPT_REFITS = 8


def checked_sticky(sticky: object) -> str:
    if not isinstance(sticky, str) or sticky not in STICKY:
        raise unknown_name("sticky rule", sticky, STICKY)
    return sticky


class _Step(NamedTuple):
    """A move that needs no new fit: years that pass, or a factor on the spot."""

    years: float = 0.0
    factor: float = 1.0
    holds_local_vol: bool = False

    def taken(self, model: Model, curve: Curve) -> tuple[Model, Curve]:
        if self.years:
            return rolled(model, self.years), rolled_curve(curve, self.years)
        moved = at_spot(curve, self.factor)
        return held_in_price(model, curve, moved) if self.holds_local_vol else model, moved


class History(NamedTuple):
    """How a market comes from a fit.

    The quotes belong to the fit's date. So the model is first fitted again there, with a `factor` on the spot and
    `vol` added to each quote's, and the `steps` follow. `refits` keeps the latest such fits for all the fit's markets.
    """

    fit: FitRecord | None
    summary: Mapping[str, Any]
    refits: dict[tuple[float, float, bool], tuple[Model, Curve]]
    factor: float = 1.0
    vol: float = 0.0
    steps: tuple[_Step, ...] = ()

    def replayed(self, for_europeans: bool = False) -> Market:
        skips_leverage = for_europeans and not self.steps
        key = self.factor, self.vol, skips_leverage
        if (found := self.refits.get(key)) is None:
            start = without_leverage(self.fit.model) if skips_leverage and self.fit else None
            found = self.refits[key] = refitted(self.fit, self.factor, self.vol, start)
            for old in list(self.refits)[:-_KEPT_REFITS]:
                self.refits.pop(old, None)
        for step in self.steps:
            found = step.taken(*found)
        return _Moved(*found, self)


class Market:
    """A fitted model and its curve on one date, ready to price. A `Fit` is one, and `roll` and `shift` give others.

    Attributes:
        model: The model, with its times counted from `date`.
        curve: The spot, the rates and the dividends, likewise.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> later = fit.roll("2025-07-04").shift(spot=-0.05)
        >>> print(later.date, f"{later.curve.spot:.0f}")
        2025-07-04 4750
    """

    if TYPE_CHECKING:

        @property
        def model(self) -> Model: ...

        @property
        def curve(self) -> Curve: ...

        @property
        def _history(self) -> History: ...

    @staticmethod
    def of(stored: Mapping[str, Any]) -> Market | None:
        """The market in a fit's JSON form, which may lack its quotes and its metrics.

        Args:
            stored: As from `fit.to_dict()`.

        Returns:
            The market on the fit's date, or None for a bare model, which has no curve.
        """
        model, summary = model_in(stored), summary_in(stored)
        if summary is None:
            return None
        fit = FitRecord.from_dict(stored) if stored.get("quotes") else None
        return _Moved(model, summary_curve(summary), History(fit, summary, {}))

    @property
    def date(self) -> datetime.date | None:
        """The date of the quotes, or that rolled to. None if the chain had no date."""
        return date_after(self.years_passed, self._history.summary)

    @property
    def years_passed(self) -> float:
        """The years by which the fit has been rolled."""
        return float(sum(step.years for step in self._history.steps))

    @property
    def underlying(self) -> str | None:
        """The underlying's symbol, if the chain named one."""
        return self._history.summary.get("underlying")

    def years(self, dates: Any, is_morning: ArrayLike | None = None, allow_past: bool = False) -> np.ndarray:
        """The time from this market's date to other dates.

        Args:
            dates: Dates or ISO text. An expiry that was quoted keeps the hours that its quotes counted, and any
                other date is calendar days over 365.
            is_morning: Whether each settles at the open. By default, the close unless only the open was quoted.
            allow_past: Give a negative time for an earlier date, in place of refusing it.

        Returns:
            Years, in the shape of `dates`. A missing date gives NaN.
        """
        return maturities_of(dates, self._history.summary, self.years_passed, is_morning, allow_past)

    @with_default_settings
    def roll(self, date: Any) -> Market:
        """The market on a later date, with the same spot and the same state, such as `v0`.

        Rates, dividends, events, a clock's speeds, a local vol, a leverage and a piecewise model's breaks all keep
        their dates, and so come nearer. Theta is the derivative of this.

        Args:
            date: A date or ISO text, which means the quotes' time of day unless it has its own. Or years.

        Returns:
            A market that prices as a fit does. A dividend on that date is already paid, and an event after that
            day's close is still to come.

        Raises:
            InputError: If the date is earlier than this market's, or the chain had no date to count from.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.roll('2025-09-04').price(strike=5000, expiry='2025-12-19'):.0f}")
            186
        """
        years = years_to_roll(date, self._history.summary, self.years_passed)
        return self._after(_Step(years=years)) if years else self

    @with_default_settings
    def shift(self, *, spot: float = 0.0, vol: float = 0.0, sticky: str = "moneyness") -> Market:
        """The market after a move of the spot, or of every quote's vol.

        Args:
            spot: A share of the spot: -0.05 is a fall of 5%.
            vol: Added to every quote's vol, with the model fitted again: 0.02 is two vol points.
            sticky: What stays as the spot moves. "moneyness" keeps the parameters, and so the smile by strike over
                forward. "local-vol" keeps the local vol or the leverage at each price, and is "moneyness" for a
                model with neither. "strike" keeps each quote's vol, with the model fitted again.

        Returns:
            A market that prices as a fit does.

        Raises:
            InputError: If a move is out of range. Where the model is fitted again, also if the fit lacks its
                quotes, or no optimum is found near it.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.shift(spot=-0.05).price(strike=5000, maturity=0.5):.0f}")
            110
        """
        sticky, market = checked_sticky(sticky), self
        remedy = "Give a share of the spot: -0.05 is a fall of 5%."
        factor = 1 + finite_number("spot", spot, -0.999, 10.0, remedy=remedy)
        vol = finite_number("vol", vol, -0.999, 0.999, remedy="Give it as a decimal: 0.02 is two vol points.")
        by_strike = factor if sticky == "strike" else 1.0
        if vol or by_strike != 1:
            market = self._with_quotes(by_strike, vol)
        if factor == by_strike:
            return market
        return market._after(_Step(factor=factor, holds_local_vol=sticky == "local-vol"))

    def around_spot(self, sticky: str, for_europeans: bool = False) -> tuple[Market, Market, Market]:
        """The markets from which a delta and a gamma under a rule are taken by differences.

        Args:
            sticky: As in `shift`.
            for_europeans: Whether only European options will be priced, which can save calibrating a leverage.

        Returns:
            Those with the spot 0.2% lower, as it is, and 0.2% higher. Under "strike" all three are fitted
            again, so that they share the search's tolerance.
        """
        steps = -SPOT_STEP, 0.0, SPOT_STEP
        if checked_sticky(sticky) == "strike":
            down, middle, up = (self._with_quotes(1 + step, 0.0, for_europeans) for step in steps)
        else:
            down, middle, up = (self.shift(spot=step, sticky=sticky) for step in steps)
        return down, middle, up

    def price(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        is_call: ArrayLike = True,
        spot: ArrayLike | None = None,
    ) -> Array:
        """European prices under the fitted model, on this market's curve.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from this market's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from this market's date over 365.
            is_call: True for a call, False for a put.
            spot: Another spot than this market's. The forwards move in proportion.

        Returns:
            Discounted prices, as from `jaxvol.price`.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from this market's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.price(strike=4800, maturity=0.5, is_call=False):.0f}")
            131
        """
        return jaxvol.price(self.model, **self._terms(strike, maturity, expiry, spot), is_call=is_call)

    @with_default_settings
    def greeks(
        self,
        contract: Any = None,
        *,
        strike: ArrayLike | None = None,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        is_call: ArrayLike = True,
        spot: ArrayLike | None = None,
        sticky: str = "moneyness",
    ) -> Any:
        """The Greeks of any contract or book, or of European options given by their terms.

        Args:
            contract: One from `jaxvol.contracts`, or a book from `jaxvol.read_book`. Only `sticky` goes with it.
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from this market's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from this market's date over 365.
            is_call: True for a call, False for a put.
            spot: Another spot than this market's. The forwards move in proportion.
            sticky: What stays as the spot moves, for delta and gamma and for `spot`: as in `shift`.

        Returns:
            For European terms, the named tuple of `jaxvol.greeks`, whose attribute `sticky` names the rule. For a
            contract, a named tuple of `price`, `error`, `delta`, `gamma`, `theta` (per year), `market_vega`,
            `status` and `sticky`. For a book, the table of `value` with a column `market_vega`. That vega is per
            unit of vol added to every quote, with the model fitted again.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from this market's own on. For a
                contract or a book, also if `shift` cannot move the vols.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.greeks(strike=5000, maturity=0.5).delta:.2f}")
            0.67
        """
        if contract is not None:
            from jaxvol.book.risk import greeks_in

            if any(x is not None for x in (strike, maturity, expiry, spot)) or is_call is not True:
                raise InputError("A contract has its own terms. For another spot, use fit.shift(spot=...).")
            return greeks_in(self, contract, checked_sticky(sticky))
        if strike is None:
            raise InputError("Give a contract, or strike= with maturity= or expiry=.")
        terms: dict[str, Any] = self._terms(strike, maturity, expiry, spot) | {"is_call": is_call}
        if checked_sticky(sticky) == STICKY[0]:
            return jaxvol.greeks(self.model, **terms)
        if np.ndim(new_spot := terms.pop("curve").spot) or is_traced(new_spot):
            raise InputError(
                f'With sticky="{sticky}", spot must be one plain number. Call greeks once for each spot.'
            )
        return self.shift(spot=float(new_spot / self.curve.spot) - 1, sticky=sticky)._sticky_greeks(
            sticky, terms
        )

    @with_default_settings
    def value(
        self,
        contract: Any,
        *,
        sticky: str = "moneyness",
        method: str = "auto",
        resolution: int | None = None,
        paths: int | None = None,
        steps: int | None = None,
        seed: int | None = None,
    ) -> Any:
        """The price of any contract, or of each position in a book, on this market's curve and date.

        Args:
            contract: One from `jaxvol.contracts`, whose times may be dates. Or a book from `jaxvol.read_book`.
            sticky: What delta and gamma hold as the spot moves: "moneyness", "local-vol" or "strike".
            method: As in `jaxvol.value`.
            resolution: As in `jaxvol.value`. In a book, it applies to the rows that are solved on a grid.
            paths: As in `jaxvol.value`. In a book, this and the next two apply to the rows that are simulated.
            steps: As in `jaxvol.value`.
            seed: As in `jaxvol.value`.

        Returns:
            For a contract, the named tuple of `jaxvol.value`, whose `sticky` names the rule. For a book, a DataFrame
            with a row for each position: the file's columns; `price` and `error` for one unit; `value` for the
            position; `delta`, `gamma` and `theta` for one unit, with `rho` and `vega` in European rows; `sticky`;
            and `status`, which is "ok" or says why the row has no price.
            Its `attrs["notes"]` say how the file was read.

        Raises:
            InputError: If a contract has expired, lacks a past fixing's price, or has no engine under this model.

        Example:
            >>> import jaxvol
            >>> from jaxvol.contracts import Digital
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.value(Digital(strike=5000, expiry='2025-12-19')).price:.1f}")
            0.6
        """
        from jaxvol.book.positions import value_in

        settings = {"method": method, "resolution": resolution, "paths": paths, "steps": steps, "seed": seed}
        return value_in(self, contract, sticky=checked_sticky(sticky), **settings)

    def implied_vol(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        spot: ArrayLike | None = None,
    ) -> Array:
        """The fitted model's Black-Scholes vols, on this market's curve.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from this market's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from this market's date over 365.
            spot: Another spot than this market's. The forwards move in proportion.

        Returns:
            Vols, where 0.2 is 20%. Where one is NaN, `jaxvol.model_vol_with_error` says why.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from this market's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.implied_vol(strike=4000, maturity=0.5):.2f}")
            0.23
        """
        return jaxvol.model_vol(self.model, **self._terms(strike, maturity, expiry, spot))

    def density(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        spot: ArrayLike | None = None,
    ) -> Array:
        """The risk-neutral density of the underlying's price at a maturity.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from this market's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from this market's date over 365.
            spot: Another spot than this market's. The forwards move in proportion.

        Returns:
            Probability per unit of price at each strike, so that it integrates to 1. It is NaN at a maturity
            of 0, and where its estimated error passes about 1% of its peak.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from this market's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.density(strike=5000, maturity=0.5):.4f}")
            0.0007
        """
        from jaxvol.engines.european.surface import density

        return density(self.model, **self._terms(strike, maturity, expiry, spot))

    @with_default_settings
    def local_vol(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        spot: ArrayLike | None = None,
    ) -> Array:
        """The local vol of a "local-vol" or "heston+local-vol" fit, where the price is at a strike at a time.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from this market's date. At a quoted expiry, the vol is that just before it.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from this market's date over 365.
            spot: Another spot than this market's. The forwards and the surface move in proportion.

        Returns:
            Vols, where 0.2 is 20%.

        Raises:
            InputError: If the model has no local vol, or an argument is out of range.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "local-vol")
            >>> print(f"{fit.local_vol(strike=4500, maturity=0.5):.2f}")
            0.24
        """
        from jaxvol.engines.european.surface import local_vol

        return local_vol(self.model, **self._terms(strike, maturity, expiry, spot))

    def _terms(self, strike: Any, maturity: Any, expiry: Any, spot: Any) -> dict[str, Any]:
        if (maturity is None) == (expiry is None):
            raise InputError("Give either maturity= in years, or expiry= as dates.")
        return {
            "curve": self.curve if spot is None else self.curve.with_spot(spot),
            "strike": strike,
            "maturity": maturity if expiry is None else self.years(expiry),
        }

    def _after(self, step: _Step) -> Market:
        history = self._history
        if (
            step.years
            and history.steps
            and history.steps[-1].years
            and isinstance(self, _Moved)
            and self.before
        ):
            # From where the last roll began, so that a leverage's table is resampled only once.
            return self.before._after(_Step(years=history.steps[-1].years + step.years))
        return _Moved(
            *step.taken(self.model, self.curve), history._replace(steps=(*history.steps, step)), self
        )

    def _with_quotes(self, factor: float, vol: float, for_europeans: bool = False) -> Market:
        history = self._history
        return history._replace(factor=history.factor * factor, vol=history.vol + vol).replayed(for_europeans)

    def _sticky_greeks(self, sticky: str, terms: dict[str, Any]) -> Greeks:
        """The default rule's Greeks, plus differences of what the other rule adds to a price. That part is smooth
        even where the price is not, as on the last day."""
        from jaxvol.engines.european.sensitivities import GREEKS_BY_RULE

        greeks = GREEKS_BY_RULE[sticky](*jaxvol.greeks(self.model, curve=self.curve, **terms))
        if sticky == "local-vol" and not has_surface(self.model):
            return greeks
        down, middle, up = self.around_spot(sticky, for_europeans=True)
        xp, step = namespace(greeks), SPOT_STEP * self.curve.spot
        below, above = (
            xp.subtract(
                *(
                    xp.asarray(jaxvol.price(model, curve=side.curve, **terms))
                    for model in (side.model, middle.model)
                )
            )
            for side in (down, up)
        )
        delta = xp.asarray(greeks.delta) + (above - below) / (2 * step)
        gamma = xp.asarray(greeks.gamma) + (above + below) / step**2
        return greeks._replace(
            **{
                name: x if is_traced(x) else jax.device_put(x)
                for name, x in (("delta", delta), ("gamma", gamma))
            }
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Moved(Market):
    model: Model  # type: ignore[misc]
    curve: Curve  # type: ignore[misc]
    _history: History  # type: ignore[misc]
    before: Market | None = None

    def __repr__(self) -> str:
        return f"<Market {self.model!r}{f' on {self.date}' if self.date else ''}, spot {float(self.curve.spot):g}>"
