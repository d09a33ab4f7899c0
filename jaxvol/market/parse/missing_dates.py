"""The expiry and the quote date of a table that has no column for them: from titles, trades or the file's name."""

import re

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import Question
from jaxvol.market.parse import months, titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.hours import NEW_YORK, on_clock
from jaxvol.market.parse.symbols import is_listed_in_the_us
from jaxvol.market.quotes import Quotes
from jaxvol.tables.columns import Column, texts_of
from jaxvol.tables.dates import (
    complete_dates,
    depends_on_order,
    parse_date,
    parse_dates,
    to_date,
    to_days,
    weekday,
)
from jaxvol.tables.text import listed, shown

A_DATE = "a date such as 2024-06-21"


def _one_date(quotes: Quotes, text: str, order: str | None, remedy: str) -> float | None:
    found = titles.dates_in(text, order) or titles.dates_in(text, None)
    if len(found) > 1:
        raise Question(
            f"{quotes.name}: the date in {shown(text)} may have the day or the month first. "
            f"Say which with --date-order dmy or --date-order mdy, or give {remedy}.",
            date_order="mdy",
        )
    return found.pop() if found else None


def expiry_from_outside(cells: Cells, quotes: Quotes, order: str | None) -> np.ndarray | float:
    given = cells.options.expiry
    sections = titles.by_section(
        cells, lambda text: _one_date(quotes, titles.expiry_text(text), order, "ISO dates")
    )
    if sections is not None and (not given or np.ptp(sections) > 0):
        quotes.notes.append("Expiries are from the headings above the quotes.")
        return sections
    if "expiry" in cells and any(map(months.parse_month, cells["expiry"].sample(8))):
        return _from_months(cells, quotes)
    present = [name for name in ("maturity", "years", "days", "expiry") if name in cells]
    if present and (not given or len(cells[present[0]].distinct[1]) > 1):
        cells.complain(np.ones(len(quotes), bool), present[0], f"a number or {A_DATE}")
        raise InputError(cells.describe(0))
    if given:
        return to_days(given)
    named = complete_dates(quotes.name, order)
    if not cells.are_priced and (expiry := _named_expiry(cells, named)) is not None:
        quotes.notes.append(f"The expiry {to_date(expiry)} is from the file's name; --expiry overrides it.")
        return expiry
    dated = cells.options.date or (cells["date"].sample(1)[0] if "date" in cells else "")
    start = np.nan_to_num((parse_date(dated, order or "mdy") or (np.nan,))[0], nan=to_days("2040-01-01"))
    offers = (cells.columns.offer(*pair) for pair in (("dates", "expiry"), ("days",) * 2, ("maturity",) * 2))
    in_name = " The date in its name may be the expiry or the day of the quotes." * bool(named)
    raise Question(
        f"{quotes.name} has no maturity, days or expiry column.{in_name} Add a column, or give a single expiry with "
        f"--expiry YYYY-MM-DD.{''.join(offers)}",
        expiry=str(to_date(start + 60)),
    )


def _named_expiry(cells: Cells, named: dict[float, int]) -> float | None:
    """The date that the file's name calls its expiry, or its only date if the user gave an earlier day of quotes."""
    name, given = cells.table.name.lower(), cells.options.date
    labelled = [day for day, at in named.items() if re.search(r"(?<![a-z])exp(ir[a-z]+)?[\W_]*$", name[:at])]
    if len(labelled) == 1:
        return labelled[0]
    is_dated = any(field in cells for field in ("date", "last_trade", "stamp"))
    return min(named) if len(named) == 1 and given and to_days(given) < min(named) and not is_dated else None


def _from_months(cells: Cells, quotes: Quotes) -> np.ndarray | float:
    column, given = cells["expiry"], cells.options.expiry
    if given and len(column.distinct[1]) == 1:
        return to_days(given)
    about = [quotes.name, *(text for _, texts in cells.table.titles for text in texts)]
    about += texts_of(cells.columns.first.rows(np.array([len(cells.columns.first) // 2]))[0])
    if not (day := cells.options.expiry_day or cells.decide("expiry day", lambda: months.usual_day(about))):
        raise Question(
            f"{quotes.name}: {cells.header('expiry')} gives only the month of expiry, such as "
            f"{shown(column.sample(1)[0])}. Say on which day with --expiry-day, such as third-friday.",
            expiry_day="third-friday",
        )
    expiry = column.map(lambda cell: months.expiry_in(cell, day), float)
    is_far = expiry > np.fmin.reduce(expiry) + 6 * 365  # "Apr 17" and "Apr 25" are days without their year
    cells.complain(np.isnan(expiry) | is_far.any(), "expiry", f"a month such as 202506, or {A_DATE}")
    quotes.notes.append(f"Expiries are on each month's {day}, holidays aside; --expiry-day changes that.")
    return expiry


def infer_date(cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None) -> float | None:
    """The date that the file states, under any header or in JSON's envelope, or else the one that it implies."""
    found = _stamped(cells, quotes, order, days) if "stamp" in cells else None
    # What is saved at a weekend or in the small hours is the last session's, which other evidence may name.
    if found is None or (not quotes.coin and (weekday(found[0]) >= 5 or 0 < found[0] % 1 < 6 / 24)):
        implied = _implied(cells, quotes, order, days)
        found = implied if found is None or (implied and 0 < found[0] - implied[0] < 5) else found
    if found is None:
        return None
    date, origin = np.floor(found[0]), found[1]
    if weekday(date) >= 5 and not quotes.coin:
        date, origin = date - weekday(date) + 4, f"the Friday before {origin}"
    quotes.notes.append(f"The quote date {to_date(date)} is {origin}; --date overrides it.")
    return float(date)


def _stamped(
    cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None
) -> tuple[float, str] | None:
    """The latest time in the column, unless the expiries or later trades show that it is of something else."""
    expiry = quotes["expiry"]
    traded = trade_days(cells, "last_trade", order) if "last_trade" in cells else np.zeros(1)
    possible = {
        latest
        for each in ([order] if order else ["mdy", "dmy"])
        if np.fmin.reduce(expiry) - (latest := np.fmax.reduce(trade_days(cells, "stamp", each))) < 1100
        and np.mean(expiry < latest - 1) < 0.2
        and np.sum(traded > latest + 1) < 5
    }
    if len(possible) > 1:
        if implied := _implied(cells, quotes, order, days):
            return implied
        raise Question(
            f"{quotes.name}: the date {shown(cells['stamp'].sample(1)[0])} may have the day or the month first. "
            "Say which with --date-order dmy or --date-order mdy.",
            date_order="mdy",
        )
    return (possible.pop(), f"that under {cells.header('stamp')}") if possible else None


def _implied(
    cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None
) -> tuple[float, str] | None:
    expiry = quotes["expiry"]
    if days is not None:
        is_one = not np.fmax.reduce(expiry) > np.fmin.reduce(expiry)
        if np.fmax.reduce(days) < 5 and (days % 1).all() and is_one:
            return None  # they may be years, which the vols will show
        implied = np.round(expiry - days)
        usual = np.sort(implied)[len(implied) // 2]
        if np.mean(implied == usual) > 0.9 and 0 < usual < 80_000:
            return usual, "the expiry less the days to expiry"
        return None
    if (headed := titles.section_date(cells, order)) is not None:
        return headed, "the expiry less the days left, in the headings"
    traded = np.floor(trade_days(cells, "last_trade", order)) if "last_trade" in cells else np.full(1, np.nan)
    latest = np.fmax.reduce(traded)
    trades = np.sum(traded == latest)
    # A title may date the export rather than the quotes, so a busy day of trades outranks it.
    titled = _titled_date(cells, quotes, order) if trades < 5 else None
    if titled is not None and not titled < latest:
        return titled, "the date in the file's title or footer"
    if trades:
        return latest, "the day of the latest trade"
    named = [
        day for day in complete_dates(quotes.name, order) if day not in expiry or day < np.nanmax(expiry)
    ]
    named = [day for day in named if day not in expiry] or named
    if len(named) == 1 and named[0] <= np.nanmin(expiry):
        return named[0], "the date in the file's name"
    return None


def _titled_date(cells: Cells, quotes: Quotes, order: str | None) -> float | None:
    texts, expiry = titles.quote_date_texts(cells, labelled="symbol" not in cells), quotes["expiry"]
    found = [(date, text) for text in texts if (date := _one_date(quotes, text, order, "--date")) is not None]
    # An expiry's date is a section's heading, unless it is labelled as the day of the quotes.
    dates = {date for date, _ in found if date not in expiry}
    has_own_expiries = "expiry" in cells or "symbol" in cells
    by_time = has_own_expiries and not titles.has_dated_headings(
        cells
    )  # a heading may give the hour of expiry
    dates = dates or set(sorted(date for date, text in found if titles.is_labelled(text, by_time))[:1])
    if len(dates) > 1:
        raise Question(
            f"The titles and footers of {quotes.name} have several dates: "
            f"{listed([str(to_date(date)) for date in sorted(dates)])}. Give the day of the quotes with --date.",
            date=str(to_date(min(dates))),
        )
    if dates:
        return dates.pop()
    # A title needs no label if its date is the only one, and cannot be an expiry's heading.
    date, first = titles.only_date(cells, order), np.fmin.reduce(expiry)
    is_early = date is not None and (date < first or (has_own_expiries and date == first < np.nanmax(expiry)))
    return date if is_early and first - (date or 0) < 1100 else None


def date_beside_tenors(cells: Cells, quotes: Quotes) -> float | None:
    """The labelled date of a table whose maturities need none, unless it is in doubt."""
    texts = titles.quote_date_texts(cells, labelled=True)
    dates = {date for text in texts for date in titles.dates_in(text, cells.options.date_order)}
    if len(dates) > 1:
        quotes.notes.append("The titles leave the quote date in doubt, so there is none; --date gives it.")
    if len(dates) != 1:
        return None
    quotes.notes.append(f"The quote date {to_date(min(dates))} is in the file's title; --date overrides it.")
    return min(dates)


def _hour(cell: object) -> str:
    """A timestamp without its minutes, since there are many times and few hours."""
    day, colon, rest = str(cell).partition(":")
    return (
        f"{day}:{'00' if rest.startswith('00:00') else '30'}{rest.lstrip('0123456789:.')}" if colon else day
    )


def trade_days(cells: Cells, name: str, order: str | None) -> np.ndarray:
    """A column's times, to the hour, on the exchange's clock; all NaN if day and month cannot be told apart."""
    column = cells[name]
    hours = column if column.is_typed() else Column(column.map(_hour, object))
    orders = [order] if order else ["mdy", "dmy"] if any(map(depends_on_order, hours.sample())) else ["mdy"]
    zone = cells.options.timezone or cells.decisions.get("zone")
    zone = zone or (NEW_YORK if is_listed_in_the_us(cells.roots, cells.get("symbol")) else None)
    readings = [on_clock(parse_dates(hours, each), zone).days for each in orders]
    blanks = [np.isnan(days).sum() for days in readings]
    if blanks[0] == blanks[-1] and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        return np.full(len(column), np.nan)
    return readings[np.argmin(blanks)]
