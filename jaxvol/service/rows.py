"""A request's contracts: their schema, which is made from the contracts' own terms, and the `Book` that they form."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, with_config
from typing_extensions import TypedDict  # pydantic refuses the standard one before Python 3.12

from jaxvol.book.book import Book, Placed, flag_own_spots, place, shift_note
from jaxvol.book.results import Labels
from jaxvol.book.styles import COLUMNAR, Terms, other_terms, style_of
from jaxvol.errors import InputError
from jaxvol.fit.market import STICKY, Market
from jaxvol.inputs.arguments import days_for_years
from jaxvol.inputs.contract import MOST_DATES, STYLES, Term
from jaxvol.inputs.vanillas import Contracts
from jaxvol.market.parse.symbols import family, parse_type
from jaxvol.tables.dates import to_days

ZERO_RATES = "A rate or a yield that is left out is taken as 0. use_curve takes the fit's own forwards."


def _spelt_out(word: Any) -> Any:
    return word if word in ("call", "put") else {1.0: "call", 0.0: "put"}.get(parse_type(word), word)


def _style(word: object) -> object:
    return (style_of(word) or word) if isinstance(word, str) else word


def _as_list(given: object) -> object:
    """A list may also be text with spaces between its items, as in a file."""

    def item(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text

    return [item(text) for text in given.split()] if isinstance(given, str) else given


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Rate = Annotated[Number, Field(ge=-1, le=1, description="Continuous, as a decimal: 0.05 is 5%.")]
Date = Annotated[str, Field(max_length=40)]
_MARKET = {
    "spot": NotRequired[Annotated[Number, Field(description="Without it, a fit's spot and curve are used.")]],
    "maturity": NotRequired[Annotated[Number, Field(description="In years.")]],
    "expiry": NotRequired[
        Annotated[Date, Field(description="In place of maturity, with a fit: YYYY-MM-DD.")]
    ],
    "rate": NotRequired[Rate],
    "dividend_yield": NotRequired[Rate],
    "type": NotRequired[Annotated[Literal["call", "put"], BeforeValidator(_spelt_out)]],
}


def _field(name: str, term: Term) -> Any:
    owners = {style: kind.terms[name] for style, kind in STYLES.items() if name in kind.terms}
    lists = Field(max_length=MOST_DATES, fail_fast=True), BeforeValidator(_as_list)
    kinds: dict[str, Any] = {
        "choice": Literal[tuple(word for each in owners.values() for word in each.choices) or ("",)],
        "flag": bool,
        "time": Number | Date,
        "dates": Annotated[list[Number | Date], *lists],
        "past": Annotated[list[Number], *lists],
    }
    about = " ".join(dict.fromkeys(each.about for each in owners.values()))
    return NotRequired[
        Annotated[kinds.get(term.kind, Number), Field(description=f"{about} For: {', '.join(owners)}.")]
    ]


def _schema(name: str, fields: dict[str, Any]) -> Any:
    return with_config(ConfigDict(extra="forbid"))(TypedDict(name, _MARKET | fields))  # type: ignore[operator]


Position: Any = _schema(
    "Position",
    {
        "strike": NotRequired[Number],
        "style": NotRequired[Annotated[Literal[tuple(STYLES)], BeforeValidator(_style)]],
        **{name: _field(name, term) for name, term in other_terms().items()},
        "quantity": NotRequired[Number],
        "multiplier": NotRequired[Annotated[Number, Field(gt=0)]],
        "underlying": NotRequired[
            Annotated[str, Field(max_length=100, description="Checked against the fit's.")]
        ],
    },
)
Quote: Any = _schema(
    "Quote",
    {
        "strike": Number,
        "price": Annotated[Number, Field(description="The option's price, in the spot's currency.")],
    },
)


class Shift(BaseModel, extra="forbid"):
    spot: Annotated[Number, Field(description="A share of the fit's spot: -0.05 is a fall of 5%.")] = 0.0
    vol: Annotated[Number, Field(description="Added to every quote's vol: 0.02 is two vol points.")] = 0.0


def market_in(
    stored: Mapping[str, Any] | None, use_curve: bool, has_rates: bool, date: str | None
) -> Market | None:
    """The fit that a request holds in place of a model, if it does."""
    fitted = None if stored is None else Market.of(stored)
    if use_curve and fitted is None:
        raise InputError("model is a bare model, with no curve. Send a whole fit, or leave out use_curve.")
    if use_curve and has_rates:
        raise InputError("use_curve takes the rates from the fit. Leave it out, or rate and dividend_yield.")
    if fitted is not None and date is not None:
        fitted.roll(date)  # which refuses an earlier date
    return fitted


def placed_rows(
    rows: Sequence[Mapping[str, Any]],
    stored: Mapping[str, Any] | None,
    use_curve: bool,
    date: str | None,
    shift: Shift | None = None,
    sticky: str = STICKY[0],
) -> tuple[Placed, Market | None, list[str]]:
    """The request's book with all that its rows left out filled in, its fit after any shift, and notes on how."""
    numbers = (np.array([row.get(name, np.nan) for row in rows], float) for name in Contracts._fields[:-1])
    options = Contracts._make([*numbers, np.array([row.get("type") != "put" for row in rows], bool)])
    lacks_spot, lacks_rates = np.isnan(options.spot), np.isnan([options.rate, options.dividend_yield])
    fitted, status = market_in(stored, use_curve, not lacks_rates.all(), date), Labels(len(rows))
    keys = set().union(*rows)
    terms = _terms(rows, keys, status)
    if fitted is None and lacks_spot.any():
        raise InputError(
            f"contracts[{lacks_spot.argmax()}].spot: Field required, unless model is a whole fit."
        )
    expiry, notes = None, []
    if shift and (shift.spot or shift.vol):
        if fitted is None:
            raise InputError(
                "model is a bare model, with no spot or quotes. Send a whole fit, or leave out shift."
            )
        fitted = fitted.shift(spot=shift.spot, vol=shift.vol, sticky=sticky)
        notes.append(shift_note(shift.spot, shift.vol, sticky))
    if "expiry" in keys:
        if date is None and fitted is None:
            raise InputError(
                "An expiry counts from a date. Send a whole fit, a date, or a maturity in years."
            )
        expiry = np.array([_days(row["expiry"]) if "expiry" in row else np.nan for row in rows])
        if fitted is not None:  # which knows the labels of its own expiries, and refuses one that has passed
            is_dated, texts = (
                np.array(["expiry" in row for row in rows]),
                [row["expiry"] for row in rows if "expiry" in row],
            )
            options.maturity[is_dated], expiry = (
                (fitted.roll(date) if date else fitted).years(np.array(texts, object)),
                None,
            )
    is_on_fit = (lacks_spot | use_curve) & (fitted is not None)
    names = (
        np.array([family(row.get("underlying", "")) for row in rows], object)
        if "underlying" in keys
        else None
    )
    today = None if date is None else np.full(len(rows), _days(date))
    book = Book(options, status, is_on_fit, terms, today, expiry, underlying=names)
    if shift and shift.spot:
        flag_own_spots(book)
    placed = place(book, fitted)
    if fitted is not None and lacks_spot.any():
        notes.append(f"Contracts with no spot take the fit's, {fitted.curve.spot:.10g}, and its curve.")
    notes += [ZERO_RATES] * bool(fitted is not None and (lacks_rates & ~is_on_fit).any())
    return placed, fitted, notes + list(filter(None, [days_for_years("maturity", options.maturity)]))


def _days(text: str) -> float:
    try:
        return to_days(datetime.date.fromisoformat(text[:10]))
    except ValueError:
        return np.nan


def _terms(rows: Sequence[Mapping[str, Any]], keys: set[str], status: Labels) -> Terms | None:
    """A missing term refuses the request, as a missing field does. A term of another style refuses only its row."""
    for index, row in enumerate(rows):
        kind = STYLES[row.get("style", "european")]
        if "maturity" in kind.terms and ("maturity" in row) == ("expiry" in row):
            raise InputError(f"contracts[{index}].maturity: Give either this, in years, or an expiry.")
        for name, term in kind.terms.items():
            if term.is_required and name not in row and name != "maturity":
                raise InputError(f"contracts[{index}].{name}: Field required for the style {kind.style}.")
    names = [name for name in other_terms() if name in keys]
    if not names and "style" not in keys:
        return None
    terms = Terms(np.array([row.get("style", "european") for row in rows], object), {})
    spelt = {"maturity": ("maturity", "expiry"), "is_call": ("type",)}
    for name in (*COLUMNAR, *names):
        is_given = np.array([any(key in row for key in spelt.get(name, (name,))) for row in rows], bool)
        terms.flag_foreign(name, is_given, status)
    for name in names:
        terms.columns[name] = column = np.full(len(rows), None, object)
        for index, row in enumerate(rows):
            column[index] = tuple(cell) if isinstance(cell := row.get(name), list) else cell
    return terms
