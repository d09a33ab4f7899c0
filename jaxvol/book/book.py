"""`Book`: rows of contracts from a file or a request, and the one place that fills in a fit's curve and date."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxvol.book.results import Labels
from jaxvol.book.styles import Terms
from jaxvol.errors import InputError
from jaxvol.inputs.curve import Curve, changed_curve, escrow, moved_curve
from jaxvol.inputs.vanillas import Contracts
from jaxvol.market.parse.symbols import family
from jaxvol.models.base import Model
from jaxvol.tables.dates import to_date, to_days
from jaxvol.tables.text import shown

#: Costs nothing to price, and gives NaN.
NO_CONTRACT = Contracts(spot=1.0, strike=np.nan, maturity=0.0, rate=0.0, dividend_yield=0.0, is_call=True)
_UNDATED = "its dates have no day to count from; give a pricing date or a dated fit, or give years"


class Fitted(Protocol):
    """What a book needs of a fit."""

    @property
    def model(self) -> Model: ...

    @property
    def curve(self) -> Curve: ...

    @property
    def date(self) -> datetime.date | None: ...

    @property
    def underlying(self) -> str | None: ...

    def years(self, dates: Any, is_morning: Any = None, allow_past: bool = False) -> np.ndarray: ...

    def roll(self, date: Any) -> Fitted: ...

    def shift(self, *, spot: float = 0.0, vol: float = 0.0, sticky: str = "moneyness") -> Fitted: ...

    def around_spot(self, sticky: str, for_europeans: bool = False) -> tuple[Fitted, Fitted, Fitted]: ...


class Book(NamedTuple):
    """Rows as they were given. Each array has an element for each row, and NaN stands for what was left out.

    A row that has a `status` is not priced. European rows never leave these columns, so a long file stays fast.
    """

    #: The spot, the rate and the yield of every row, and the strike, maturity and type of those that have them.
    options: Contracts
    status: Labels
    #: Where the fit gives whichever of the spot, the rate and the yield are left out. Elsewhere those rates are 0.
    is_on_fit: np.ndarray | bool = False
    #: The style and the other terms, or None if every row is European.
    terms: Terms | None = None
    #: In days since 1970: the pricing date, and an expiry from which the fit counts the maturity.
    date: np.ndarray | None = None
    expiry: np.ndarray | None = None
    is_morning: np.ndarray | None = None
    underlying: np.ndarray | None = None
    is_on_forward: np.ndarray | bool = False  # where there is a forward and no spot
    usual_rows: int = 0  # a shorter book is padded to this length, so that it compiles nothing new

    @property
    def size(self) -> int:
        return len(self.options.strike)

    @property
    def is_european(self) -> np.ndarray:
        return np.ones(self.size, bool) if self.terms is None else self.terms.style == "european"


class Part(NamedTuple):
    """Rows that share a pricing date, and either a `curve` or none."""

    rows: np.ndarray
    #: The fit on that date, and the years since its own.
    fitted: Fitted | None
    elapsed: float
    curve: Curve | None
    today: datetime.date | None

    def years_to(self, dates: np.ndarray) -> np.ndarray:
        if self.fitted is not None and self.fitted.date is not None:
            return self.fitted.years(dates)
        if self.today is None:
            raise InputError(_UNDATED)
        return (np.vectorize(to_days)(dates) - to_days(self.today)) / 365


class Placed(NamedTuple):
    """A book with nothing left out, and its rows by the market that they are priced in."""

    book: Book
    parts: list[Part]

    def only(self, rows: np.ndarray) -> Self:
        parts = (
            part._replace(rows=np.intersect1d(part.rows, rows, assume_unique=True)) for part in self.parts
        )
        return self._replace(parts=[part for part in parts if len(part.rows)])


def shift_note(spot: float, vol: float, sticky: str) -> str:
    moves = [f"its spot by {spot:+.2%} (sticky-{sticky})"] * bool(spot)
    moves += [f"its quotes' vols by {100 * vol:+g} points"] * bool(vol)
    return f"The fit is shifted on its own date: {', and '.join(moves)}."


def flag_own_spots(book: Book) -> None:
    """Under a fit whose spot was shifted, a row with a spot of its own would be priced as if it had not moved."""
    book.status.flag(
        ~np.isnan(book.options.spot),
        "it has its own spot or forward, which a shift of the fit's spot would not move; leave that to the fit",
    )


@np.errstate(all="ignore")
def place(book: Book, fitted: Fitted | None) -> Placed:
    """Fill in what the rows leave to the fit, which is rolled to each later date. Rows that cannot be get a status."""
    status, options = book.status.copy(), Contracts._make(np.array(column) for column in book.options)
    book = book._replace(options=options, status=status, is_on_fit=np.broadcast_to(book.is_on_fit, book.size))
    if fitted is not None and book.underlying is not None:
        _flag_other_underlyings(book, fitted.underlying)
    parts: list[Part] = []
    for day, rows in _alike(np.arange(book.size), book.date):
        today = (fitted.date if fitted else None) if np.isnan(day) else to_date(day)
        part, flag = Part(rows, fitted, 0.0, None, today), status.flagger(rows)
        if fitted is not None and fitted.date is not None and today is not None and today != fitted.date:
            try:
                part = part._replace(fitted=fitted.roll(today), elapsed=(today - fitted.date).days / 365)
            except InputError as error:
                flag(True, str(error))
                continue
        if book.expiry is not None and len(dated := rows[np.isfinite(book.expiry[rows])]):
            _count_to_expiries(book, part._replace(rows=dated))
        flag(options.maturity[rows] < 0, "the contract expired before the pricing date")
        is_on_fit = book.is_on_fit[rows]  # type: ignore[index]
        parts.append(part._replace(rows=rows[~is_on_fit]))
        if is_on_fit.any():
            parts += _on_the_fit(book, part._replace(rows=rows[is_on_fit]))
    for rates in (options.rate, options.dividend_yield):
        rates[np.isnan(rates) & ~np.asarray(book.is_on_fit)] = 0.0
    if (is_bad := status.codes > 0).any():
        for column, harmless in zip(options, NO_CONTRACT, strict=True):
            column[is_bad] = harmless
    return Placed(book, [part for part in parts if len(part.rows)])


def _alike(rows: np.ndarray, values: np.ndarray | None) -> Iterator[tuple[Any, np.ndarray]]:
    """Each distinct element or row of `values`, with those of the `rows` that have it."""
    if values is None or (values.ndim == 1 and len(rows) and (values == values[0]).all()):
        yield np.nan if values is None else values[0], rows
        return
    # NaN is one value here, which `unique` does not grant for the rows of a table.
    distinct, index = np.unique(np.where(np.isnan(values), np.inf, values), axis=0, return_inverse=True)
    for number, value in enumerate(np.where(distinct == np.inf, np.nan, distinct)):
        yield value, rows[index.ravel() == number]


def _flag_other_underlyings(book: Book, own: str | None) -> None:
    assert book.underlying is not None
    names = book.underlying
    if own is not None:
        wording: Callable[[Any], str] = lambda name: (  # noqa: E731
            f"its underlying is {shown(name)}, and the fit is of {shown(own)}; use that underlying's own fit"
        )
        book.status.flag_each((names != "") & (names != family(own)), names, wording)
    elif len(set(names[book.is_on_fit]) - {""}) > 1:
        book.status.flag(
            (names != "") & book.is_on_fit,
            "the rows name several underlyings, and the fit does not say which it is of; price each with its own fit",
        )


def _count_to_expiries(book: Book, part: Part) -> None:
    assert book.expiry is not None
    days, is_morning = book.expiry[part.rows], None if book.is_morning is None else book.is_morning[part.rows]
    if part.fitted is not None and part.fitted.date is not None:
        years = part.fitted.years(days.astype(np.int64).astype("M8[D]"), is_morning, allow_past=True)
    elif part.today is not None:
        years = (days - to_days(part.today)) / 365
    else:
        book.status.flagger(part.rows)(True, _UNDATED)
        return
    book.options.maturity[part.rows] = years


def _on_the_fit(book: Book, part: Part) -> Iterator[Part]:
    """Fill in these rows' spot and rates, and give each the curve that it is priced on.

    A row's own rate only discounts, and leaves the fit's forwards. Its own yield replaces the fit's dividends.
    """
    assert part.fitted is not None
    curve, rows, options = part.fitted.curve, part.rows, book.options
    spot, _, maturity, rate, paid, _ = (column[rows] for column in options)
    options.spot[rows] = spot = np.where(np.isnan(spot), curve.spot, spot)
    on_curve = curve.rate(maturity)
    options.rate[rows] = np.where(np.isnan(rate), on_curve, rate)
    implied = moved_curve(curve, spot).dividend_yield(maturity) + (options.rate[rows] - on_curve)
    options.dividend_yield[rows] = np.where(np.isnan(paid), implied, paid)

    has_none = np.isnan(rate) & np.isnan(paid)
    yield part._replace(rows=rows[has_none], curve=curve)
    # A European option needs only its own forward and discount, unless cash is still escrowed at its maturity.
    is_flat = ~has_none & book.is_european[rows] & ~(escrow(curve, maturity, maturity) > 0)
    yield part._replace(rows=rows[is_flat])
    rest = ~has_none & ~is_flat
    if curve.dividends is not None:
        book.status.flagger(rows)(
            rest & ~np.isnan(paid) & ~(escrow(curve, 0.0, maturity) == 0)
            | rest & np.isnan(maturity) & ~np.isnan(paid),
            "this contract needs the fit's cash dividends, so leave its dividend yield to the fit",
        )
    for (own_rate, own_yield), some in _alike(rows[rest], np.stack([rate, paid], 1)[rest]):
        rates = curve.rates if np.isnan(own_rate) else np.full_like(curve.rates, own_rate)
        yields = curve.dividend_yields + rates - curve.rates if np.isnan(own_yield) else 0 * rates + own_yield
        yield part._replace(rows=some, curve=changed_curve(curve, rates=rates, dividend_yields=yields))
