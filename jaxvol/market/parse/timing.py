"""When each quote was made and when it expires, wherever the file says so."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.date_order import settle_order
from jaxvol.market.parse.rows import Table
from jaxvol.market.parse.symbols import MORNING_ROOTS, Contracts
from jaxvol.market.parse.tenors import parse_tenor, read_years
from jaxvol.market.quotes import Quotes
from jaxvol.tables.dates import (
    Dates,
    parse_date,
    parse_dates,
    parse_distinct_dates,
    to_date,
    to_days,
    weekday,
)
from jaxvol.tables.numbers import distinct, parse_number, parse_numbers
from jaxvol.tables.text import clean, listed, shown

MORNING_DAYS = 6.5 / 24  # from the 9:30 open to the 16:00 close
_A_DATE = "a date such as 2024-06-21"


def read_timing(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> None:
    """Set `maturity`, and `date`, `expiry` and `morning` where they are known."""
    table, options = cells.table, cells.options
    present = [name for name in ("maturity", "years", "days", "expiry") if table.has(name)]
    dated = [name for name in ("expiry", "maturity") if name in present and _holds_dates(table.cells(name))]
    numeric = next((name for name in present if name not in dated and _holds_tenors(table.cells(name))), None)
    columns = {"expiry": distinct(table.cells(dated[0]))} if dated else {}
    if table.has("date") and any(map(clean, table.cells("date"))):
        columns["date"] = distinct(table.cells("date"))
    days = parse_numbers(table.cells("days")).values if table.has("days") and dated else None
    order = settle_order(cells, columns, contracts.expiry if contracts else None, days)
    parsed = {name: parse_distinct_dates(*column, order or "mdy") for name, column in columns.items()}

    if dated:
        quotes["expiry"] = np.floor(parsed["expiry"].days)
        if not (numeric and quotes.tidy):
            cells.complain(np.isnan(quotes["expiry"]), dated[0], _A_DATE)
    elif contracts:
        quotes["expiry"] = contracts.expiry
        cells.complain(np.isnan(contracts.expiry), "symbol", "an option symbol")
    elif not numeric:
        quotes["expiry"] = _expiry_from_outside(cells, quotes, order, present)
    elif options.expiry:
        raise InputError(
            f"{quotes.name} gives maturities, not expiry dates, so --expiry cannot pick one. "
            "Use --min-days and --max-days."
        )

    if "date" in parsed:
        cells.complain(np.isnan(parsed["date"].days), "date", _A_DATE)
        quotes["clock"] = _filled(cells, parsed["date"].days)
        quotes["date"] = np.floor(quotes["clock"])
    elif options.date:
        quotes["date"] = to_days(options.date)
    elif "expiry" in quotes and (date := _infer_date(cells, quotes, order, days)) is not None:
        quotes["date"] = date

    if numeric and (quotes.tidy or "expiry" not in quotes or "date" not in quotes):
        quotes["maturity"] = read_years(cells, quotes, numeric)
        quotes.notes.append(
            f"Maturity is from the column {shown(table.header(numeric))}, with 365 days a year."
        )
    elif "date" not in quotes:
        raise InputError(
            f"{quotes.name} does not say when it was quoted. Give the day with --date YYYY-MM-DD."
        )
    elif len(parsed) == 2 and (exact := _exact_days(quotes, parsed["date"], parsed["expiry"])) is not None:
        quotes["maturity"] = exact / 365
        quotes.notes.append("Maturity is the time between the file's quote and expiry times, over 365 days.")
    else:
        _count_days(cells, quotes, contracts)


def _sample(column: np.ndarray) -> np.ndarray:
    return column[:: len(column) // 8 + 1]


def _holds_dates(column: np.ndarray) -> bool:
    found = (parse_date(cell, order) for cell in _sample(column) for order in ("mdy", "dmy"))
    return any(pair and pair[0] == pair[0] for pair in found)


def _holds_tenors(column: np.ndarray) -> bool:
    found = ((parse_number(c), parse_number(c, "comma"), parse_tenor(c)) for c in _sample(column))
    return any(value is not None and value < 1e5 for values in found for value in values)


def _filled(cells: Cells, dates: np.ndarray) -> np.ndarray:
    """A row without a date is charged to the day of the row before."""
    known = ~np.isnan(dates)
    if not known.any():
        raise InputError(cells.describe(int(cells.faults[0])) + " --columns 'date=' ignores the column.")
    return dates[np.maximum.accumulate(np.where(known, np.arange(len(dates)), np.argmax(known)))]


def _one_date(quotes: Quotes, text: str, order: str | None, remedy: str) -> float | None:
    found = titles.dates_in(text, order) or titles.dates_in(text, None)
    if len(found) > 1:
        raise InputError(
            f"{quotes.name}: the date in {shown(text)} may have the day or the month first. "
            f"Say which with --date-order dmy or --date-order mdy, or give {remedy}."
        )
    return found.pop() if found else None


def _expiry_from_outside(
    cells: Cells, quotes: Quotes, order: str | None, present: list[str]
) -> np.ndarray | float:
    table, given = cells.table, cells.options.expiry
    sections = titles.by_section(
        table, cells.rows, lambda text: _one_date(quotes, titles.expiry_text(text), order, "ISO dates")
    )
    if sections is not None and (not given or np.ptp(sections) > 0):
        quotes.notes.append("Expiries are from the headings above the quotes.")
        return sections
    if present and (not given or len(distinct(table.cells(present[0]))[1]) > 1):
        cells.complain(np.ones(len(quotes), bool), present[0], f"a number or {_A_DATE}")
        raise InputError(cells.describe(int(cells.faults[0])))
    if given:
        return to_days(given)
    if not table.has("date") and (named := _one_date(quotes, table.name, order, "--expiry")) is not None:
        quotes.notes.append(f"The expiry {to_date(named)} is from the file's name; --expiry overrides it.")
        return named
    raise InputError(
        f"{quotes.name} has no maturity, days or expiry column. Add one, name yours with "
        "--columns 'expiry=HEADER', or give a single expiry with --expiry YYYY-MM-DD."
    )


def _infer_date(cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None) -> float | None:
    table, expiry = cells.table, quotes["expiry"]

    def report(date: float, origin: str) -> float:
        if weekday(date) >= 5 and not quotes.coin:
            date, origin = date - weekday(date) + 4, f"the Friday before {origin}"
        quotes.notes.append(f"The quote date {to_date(date)} is {origin}; --date overrides it.")
        return float(date)

    if days is not None:
        implied = np.round(expiry - days)
        if np.mean(implied == np.nanmedian(implied)) > 0.9:
            return report(np.nanmedian(implied), "the expiry less the days to expiry")
        return None
    traded, trades = (
        _latest_trades(table.cells("last_trade"), order) if table.has("last_trade") else (np.nan, 0)
    )
    # A title may date the export rather than the quotes, so a busy day of trades outranks it.
    titled = _titled_date(table, quotes, order) if trades < 5 else None
    if titled is not None and not titled < traded:
        return report(titled, "the date in the file's title or footer")
    if trades:
        return report(traded, "the day of the latest trade")
    named = titles.dates_in(table.name, order)
    if (table.has("expiry") or table.has("symbol")) and len(named) == 1:
        date = named.pop()
        if date <= np.nanmin(expiry) and date < np.nanmax(expiry):
            return report(date, "the date in the file's name")
    return None


def _titled_date(table: Table, quotes: Quotes, order: str | None) -> float | None:
    texts = titles.quote_date_texts(table, labelled=not table.has("symbol"))
    dates = sorted({date for text in texts if (date := _one_date(quotes, text, order, "--date")) is not None})
    dates = [date for date in dates if date not in quotes["expiry"]] or dates[:1]  # not a section's heading
    if len(dates) > 1:
        raise InputError(
            f"The titles and footers of {quotes.name} have several dates: "
            f"{listed([str(to_date(date)) for date in dates])}. Give the day of the quotes with --date."
        )
    return dates[0] if dates else None


def _latest_trades(column: np.ndarray, order: str | None) -> tuple[float, int]:
    """The last day with trades, and how many contracts traded then: none if the dates are ambiguous."""
    hours = np.array([str(cell).partition(":")[0] for cell in column], object)  # many times, few hours
    readings = [parse_dates(hours, each).days for each in ([order] if order else ["mdy", "dmy"])]
    blanks = [np.isnan(days).sum() for days in readings]
    if blanks[0] == blanks[-1] and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        return np.nan, 0
    days = np.floor(readings[np.argmin(blanks)])
    latest = np.fmax.reduce(days)
    return float(latest), int(np.sum(days == latest))


def _exact_days(quotes: Quotes, date: Dates, expiry: Dates) -> np.ndarray | None:
    """Days between timestamps, if both columns have times of day on comparable clocks."""
    if (date.days % 1 == 0).any() or (expiry.days % 1 == 0).any():
        return None
    if np.isnan(date.offset).all() != np.isnan(expiry.offset).all():
        return None
    dates, day = np.unique(quotes["date"], return_inverse=True)
    latest = np.full(len(dates), -np.inf)
    np.fmax.at(latest, day, date.days - np.nan_to_num(date.offset))
    return expiry.days - np.nan_to_num(expiry.offset) - latest[day]


def _count_days(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> None:
    expiry = quotes["expiry"]
    saturday = (weekday(expiry) == 5) & (expiry < to_days("2016-01-01"))
    if saturday.any() and not quotes.tidy:
        quotes["expiry"] = expiry = expiry - saturday
        quotes.notes.append(
            "Saturday expiries, as listed until 2015, are moved to the Friday when they settled."
        )
    quotes["morning"] = morning = _morning(cells, contracts)
    quotes["maturity"] = (expiry - quotes["date"] - MORNING_DAYS * morning) / 365
    less = ", less 6.5 hours for morning settlement (AM)" if morning.any() else ""
    quotes.notes.append(f"Maturity is calendar days over 365 (Actual/365 Fixed){less}.")


def _morning(cells: Cells, contracts: Contracts | None) -> np.ndarray:
    table = cells.table
    if table.has("settlement"):
        codes, values = distinct(table.cells("settlement"))
        words = [clean(value).lower().replace(".", "") for value in values]
        yes = ("1", "10", "true") if "am" in table.header("settlement").lower() else ()
        if yes or not {"am", "pm"}.isdisjoint(words):
            return np.array([word in ("am", *yes) for word in words])[codes]
    roots = table.cells("root") if table.has("root") else contracts.root if contracts else None
    if roots is None:
        return np.zeros(len(cells.rows), bool)
    codes, values = distinct(roots)
    return np.array([clean(root).upper() in MORNING_ROOTS for root in values])[codes]
