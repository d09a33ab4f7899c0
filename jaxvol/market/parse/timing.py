"""When each quote was made and when it expires, wherever the file says so."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.date_order import read_dates
from jaxvol.market.parse.symbols import MORNING_ROOTS
from jaxvol.market.parse.tenors import is_tenor, read_years
from jaxvol.market.quotes import Quotes
from jaxvol.tables.columns import Column
from jaxvol.tables.dates import Dates, depends_on_order, is_date, parse_dates, to_date, to_days, weekday
from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.text import clean, listed, shown

MORNING_DAYS = 6.5 / 24  # from the 9:30 open to the 16:00 close
_A_DATE = "a date such as 2024-06-21"


def read_timing(cells: Cells, quotes: Quotes) -> None:
    """Set `maturity`, and `date`, `expiry` and `morning` where they are known.

    The options `date` and `expiry` pick among a chain's quotes. Contracts are priced on the given `date`.
    """
    options = cells.options
    numeric, columns = cells.decide("timing columns", lambda: _columns(cells))
    days = parse_numbers(cells["days"]).values if "days" in cells and "expiry" in columns else None
    parsed, order = read_dates(cells, columns, days)
    has_expiry = "expiry" in columns or "symbol" in cells
    prefers_dates = has_expiry and (not quotes.tidy or (cells.are_priced and options.date is not None))
    if options.expiry and (numeric or has_expiry) and (cells.are_priced or not has_expiry):
        raise InputError(
            f"{quotes.name} says when its options expire, and has no expiry date for --expiry to pick. Leave it out."
        )

    if "expiry" in columns:
        quotes["expiry"] = np.floor(parsed["expiry"].days)
        if prefers_dates or not numeric:
            cells.complain(np.isnan(quotes["expiry"]), columns["expiry"], _A_DATE)
    elif cells.symbols:
        quotes["expiry"] = cells.symbols.expiry
        cells.complain(np.isnan(cells.symbols.expiry), "symbol", "an option symbol")
    elif not numeric:
        quotes["expiry"] = _expiry_from_outside(cells, quotes, order)

    if "date" in parsed:
        cells.complain(np.isnan(parsed["date"].days), "date", _A_DATE)
        quotes["clock"] = _filled(cells, parsed["date"].days)
        quotes["date"] = np.floor(quotes["clock"])
    elif options.date:
        quotes["date"] = to_days(options.date)
    elif "expiry" in quotes and (
        date := cells.decide("date", lambda: _infer_date(cells, quotes, order, days))
    ):
        quotes["date"] = date

    if numeric and not (prefers_dates and "date" in quotes):
        quotes["maturity"] = read_years(cells, quotes, numeric)
        unused = "; --date changes nothing" if cells.are_priced and options.date else ""
        if unused or not cells.are_priced:
            quotes.notes.append(
                f"Maturity is from the column {cells.header(numeric)}, with 365 days a year{unused}."
            )
    elif "date" not in quotes:
        raise InputError(
            f"{quotes.name} does not say when it was quoted. Give the day with --date YYYY-MM-DD."
        )
    elif (
        len(parsed) == 2
        and (exact := _exact_days(cells, quotes, parsed["date"], parsed["expiry"])) is not None
    ):
        quotes["maturity"] = exact / 365
        quotes.notes.append("Maturity is the time between the file's quote and expiry times, over 365 days.")
    else:
        _count_days(cells, quotes)


def _columns(cells: Cells) -> tuple[str | None, dict[str, str]]:
    """The column that holds a number of days or years, and those of the `date` and the `expiry`."""
    samples = {
        name: cells[name].sample(8) for name in ("expiry", "maturity", "years", "days") if name in cells
    }
    tenors = {name: sum(map(is_tenor, sample)) for name, sample in samples.items()}
    dated = [n for n in ("expiry", "maturity") if n in samples and sum(map(is_date, samples[n])) > tenors[n]]
    numeric = next(
        (n for n in ("maturity", "years", "days", "expiry") if tenors.get(n) and n not in dated), None
    )
    if cells.are_priced and not (numeric or dated or cells.symbols):  # each of its rows will get a status
        numeric = next(iter(samples), None)
    columns: dict[str, str] = {"expiry": dated[0]} if dated else {}
    is_unused = cells.are_priced and (
        cells.options.date or (numeric and not cells.symbols and "last" not in cells)
    )
    if "date" in cells and not is_unused and any(map(clean, cells["date"].distinct[1])):
        columns["date"] = "date"
    return numeric, {} if is_unused and not cells.options.date else columns


def _filled(cells: Cells, dates: np.ndarray) -> np.ndarray:
    """A row without a date is charged to the day of the row before."""
    known = ~np.isnan(dates)
    if not known.any() and not cells.are_priced:
        raise InputError(cells.describe(0) + " --columns 'date=' ignores the column.")
    return dates[np.maximum.accumulate(np.where(known, np.arange(len(dates)), np.argmax(known)))]


def _one_date(quotes: Quotes, text: str, order: str | None, remedy: str) -> float | None:
    found = titles.dates_in(text, order) or titles.dates_in(text, None)
    if len(found) > 1:
        raise InputError(
            f"{quotes.name}: the date in {shown(text)} may have the day or the month first. "
            f"Say which with --date-order dmy or --date-order mdy, or give {remedy}."
        )
    return found.pop() if found else None


def _expiry_from_outside(cells: Cells, quotes: Quotes, order: str | None) -> np.ndarray | float:
    given = cells.options.expiry
    sections = titles.by_section(
        cells, lambda text: _one_date(quotes, titles.expiry_text(text), order, "ISO dates")
    )
    if sections is not None and (not given or np.ptp(sections) > 0):
        quotes.notes.append("Expiries are from the headings above the quotes.")
        return sections
    present = [name for name in ("maturity", "years", "days", "expiry") if name in cells]
    if present and (not given or len(cells[present[0]].distinct[1]) > 1):
        cells.complain(np.ones(len(quotes), bool), present[0], f"a number or {_A_DATE}")
        raise InputError(cells.describe(0))
    if given:
        return to_days(given)
    if not ("date" in cells or cells.are_priced) and (
        named := _one_date(quotes, quotes.name, order, "--expiry")
    ):
        quotes.notes.append(f"The expiry {to_date(named)} is from the file's name; --expiry overrides it.")
        return named
    raise InputError(
        f"{quotes.name} has no maturity, days or expiry column. Add one, name yours with "
        "--columns 'expiry=HEADER', or give a single expiry with --expiry YYYY-MM-DD."
    )


def _infer_date(cells: Cells, quotes: Quotes, order: str | None, days: np.ndarray | None) -> float | None:
    expiry = quotes["expiry"]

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
        _latest_trades(cells["last_trade"].cells(), order) if "last_trade" in cells else (np.nan, 0)
    )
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


def _latest_trades(column: np.ndarray, order: str | None) -> tuple[float, int]:
    """The last day with trades, and how many contracts traded then: none if the dates are ambiguous."""
    hours = Column(
        np.array([str(cell).partition(":")[0] for cell in column], object)
    )  # many times, few hours
    orders = [order] if order else ["mdy", "dmy"] if any(map(depends_on_order, hours.sample())) else ["mdy"]
    readings = [parse_dates(hours, each).days for each in orders]
    blanks = [np.isnan(days).sum() for days in readings]
    if blanks[0] == blanks[-1] and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        return np.nan, 0
    days = np.floor(readings[np.argmin(blanks)])
    latest = np.fmax.reduce(days)
    return float(latest), int(np.sum(days == latest))


def _exact_days(cells: Cells, quotes: Quotes, date: Dates, expiry: Dates) -> np.ndarray | None:
    """Days between timestamps, if both columns have times of day on comparable clocks."""
    if (date.days % 1 == 0).any() or (expiry.days % 1 == 0).any():
        return None
    if np.isnan(date.offset).all() != np.isnan(expiry.offset).all():
        return None
    if cells.are_priced:  # each has its own moment, where a chain's quotes are one snapshot
        return expiry.days - np.nan_to_num(expiry.offset) - (date.days - np.nan_to_num(date.offset))
    dates, day = np.unique(quotes["date"], return_inverse=True)
    latest = np.full(len(dates), -np.inf)
    np.fmax.at(latest, day, date.days - np.nan_to_num(date.offset))
    return expiry.days - np.nan_to_num(expiry.offset) - latest[day]


def _count_days(cells: Cells, quotes: Quotes) -> None:
    expiry = quotes["expiry"]
    saturday = (weekday(expiry) == 5) & (expiry < to_days("2016-01-01"))
    if saturday.any() and not quotes.tidy:
        quotes["expiry"] = expiry = expiry - saturday
        quotes.notes.append(
            "Saturday expiries, as listed until 2015, are moved to the Friday when they settled."
        )
    quotes["morning"] = morning = _morning(cells)
    quotes["maturity"] = (expiry - quotes["date"] - MORNING_DAYS * morning) / 365
    less = ", less 6.5 hours for morning settlement (AM)" if morning.any() else ""
    quotes.notes.append(f"Maturity is calendar days over 365 (Actual/365 Fixed){less}.")


def _morning(cells: Cells) -> np.ndarray:
    if "settlement" in cells:
        words = cells["settlement"].map(lambda cell: clean(cell).lower().removesuffix(".0").replace(".", ""))
        yes = ("1", "true") if "am" in cells.header("settlement").lower() else ()
        if yes or np.isin(words, ("am", "pm")).any():
            return np.isin(words, ("am", *yes))
    if cells.roots is None:
        return np.zeros(len(cells.rows), bool)
    return cells.roots.map(lambda root: clean(root).upper() in MORNING_ROOTS)
