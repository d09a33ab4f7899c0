"""The expiry and the quote date of a table that has no column for them: from titles, trades or the file's name."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.hours import NEW_YORK, on_clock
from jaxvol.market.parse.symbols import is_listed_in_the_us
from jaxvol.market.quotes import Quotes
from jaxvol.tables.columns import Column
from jaxvol.tables.dates import depends_on_order, parse_dates, to_date, to_days, weekday
from jaxvol.tables.text import listed, shown

A_DATE = "a date such as 2024-06-21"


def _one_date(quotes: Quotes, text: str, order: str | None, remedy: str) -> float | None:
    found = titles.dates_in(text, order) or titles.dates_in(text, None)
    if len(found) > 1:
        raise InputError(
            f"{quotes.name}: the date in {shown(text)} may have the day or the month first. "
            f"Say which with --date-order dmy or --date-order mdy, or give {remedy}."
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
    present = [name for name in ("maturity", "years", "days", "expiry") if name in cells]
    if present and (not given or len(cells[present[0]].distinct[1]) > 1):
        cells.complain(np.ones(len(quotes), bool), present[0], f"a number or {A_DATE}")
        raise InputError(cells.describe(0))
    if given:
        return to_days(given)
    if not ("date" in cells or cells.are_priced) and (
        named := _one_date(quotes, quotes.name, order, "--expiry")
    ):
        quotes.notes.append(f"The expiry {to_date(named)} is from the file's name; --expiry overrides it.")
        return named
    date = "" if "date" in cells or cells.options.date else ",date=HEADER"
    raise InputError(
        f"{quotes.name} has no maturity, days or expiry column{date and ', and no quote date'}. "
        "Add one, name yours with "
        f"--columns 'expiry=HEADER{date}', or give a single expiry with --expiry YYYY-MM-DD."
    )


def infer_date(cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None) -> float | None:
    expiry = quotes["expiry"]

    def report(date: float, origin: str) -> float:
        if weekday(date) >= 5 and not quotes.coin:
            date, origin = date - weekday(date) + 4, f"the Friday before {origin}"
        quotes.notes.append(f"The quote date {to_date(date)} is {origin}; --date overrides it.")
        return float(date)

    if days is not None:
        if (
            np.fmax.reduce(days) < 5
            and (days % 1).all()
            and not np.fmax.reduce(expiry) > np.fmin.reduce(expiry)
        ):
            return None  # they may be years, which the vols will show
        implied = np.round(expiry - days)
        if np.mean(implied == np.nanmedian(implied)) > 0.9:
            return report(np.nanmedian(implied), "the expiry less the days to expiry")
        return None
    if (headed := titles.section_date(cells, order)) is not None:
        return report(headed, "the expiry less the days left, in the headings")
    traded, trades = _latest_trades(cells, order) if "last_trade" in cells else (np.nan, 0)
    # A title may date the export rather than the quotes, so a busy day of trades outranks it.
    titled = _titled_date(cells, quotes, order) if trades < 5 else None
    if titled is not None and not titled < traded:
        return report(titled, "the date in the file's title or footer")
    if trades:
        return report(traded, "the day of the latest trade")
    named = titles.dates_in(quotes.name, order)
    if ("expiry" in cells or "symbol" in cells) and len(named) == 1:
        date = named.pop()
        if date <= np.nanmin(expiry) and date < np.nanmax(expiry):
            return report(date, "the date in the file's name")
    return None


def _titled_date(cells: Cells, quotes: Quotes, order: str | None) -> float | None:
    texts = titles.quote_date_texts(cells, labelled="symbol" not in cells)
    dates = sorted({date for text in texts if (date := _one_date(quotes, text, order, "--date")) is not None})
    dates = [date for date in dates if date not in quotes["expiry"]] or dates[:1]  # not a section's heading
    if len(dates) > 1:
        raise InputError(
            f"The titles and footers of {quotes.name} have several dates: "
            f"{listed([str(to_date(date)) for date in dates])}. Give the day of the quotes with --date."
        )
    return dates[0] if dates else None


def _hour(cell: object) -> str:
    """A timestamp without its minutes, since there are many times and few hours."""
    day, colon, rest = str(cell).partition(":")
    return (
        f"{day}:{'00' if rest.startswith('00:00') else '30'}{rest.lstrip('0123456789:.')}" if colon else day
    )


def _latest_trades(cells: Cells, order: str | None) -> tuple[float, int]:
    """The last day with trades, and how many contracts traded then: none if the dates are ambiguous."""
    column = cells["last_trade"]
    hours = column if column.is_typed() else Column(column.map(_hour, object))
    orders = [order] if order else ["mdy", "dmy"] if any(map(depends_on_order, hours.sample())) else ["mdy"]
    zone = cells.options.timezone or (
        NEW_YORK if is_listed_in_the_us(cells.roots, cells.get("symbol")) else None
    )
    readings = [on_clock(parse_dates(hours, each), zone).days for each in orders]
    blanks = [np.isnan(days).sum() for days in readings]
    if blanks[0] == blanks[-1] and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        return np.nan, 0
    days = np.floor(readings[np.argmin(blanks)])
    latest = np.fmax.reduce(days)
    return float(latest), int(np.sum(days == latest))
