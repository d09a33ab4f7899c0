"""When each quote was made and when it expires, wherever the file says so."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import Question
from jaxvol.market.parse import hours
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.date_order import read_dates
from jaxvol.market.parse.missing_dates import (
    A_DATE,
    date_beside_tenors,
    expiry_from_outside,
    infer_date,
    trade_days,
)
from jaxvol.market.parse.months import parse_month
from jaxvol.market.parse.symbols import names_only_the_month
from jaxvol.market.parse.tenors import PER_YEAR, is_tenor, read_years, stated_unit, unit_by_dates
from jaxvol.market.quotes import Quotes
from jaxvol.tables.dates import (
    Dates,
    complete_dates,
    depends_on_order,
    is_date,
    parse_date,
    parse_dates,
    to_date,
    to_days,
)
from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.text import clean


def read_timing(cells: Cells, quotes: Quotes) -> None:
    """Set `maturity`, and `date`, `time`, `expiry` and `morning` where they are known.

    The options `date` and `expiry` pick among a chain's quotes. Contracts are priced on the given `date`.
    """
    options = cells.options
    numeric, columns = cells.decide("timing columns", lambda: _columns(cells, quotes))
    has_expiry = "expiry" in columns or "symbol" in cells
    prefers_dates = has_expiry and (not quotes.tidy or (cells.are_priced and options.date is not None))
    if options.expiry and (numeric or has_expiry) and (cells.are_priced or not has_expiry):
        raise InputError(
            f"{quotes.name} says when its options expire, and has no expiry date for --expiry to pick. Leave it out."
        )
    days = parse_numbers(cells["days"]).values if "days" in cells and "expiry" in columns else None
    dates, order = read_dates(cells, columns, days)
    given = {
        role: _given(cells, text)
        for role in ("date", "expiry")
        if ":" in (text := getattr(options, role) or "")
    }
    zone = cells.decide("zone", lambda: hours.exchange_zone(cells, dates | given, quotes.coin))
    local = {role: hours.on_clock(each, zone) for role, each in dates.items()}

    if "expiry" in columns:
        quotes["expiry"] = np.floor(local["expiry"].days)
        if prefers_dates or not numeric:
            cells.complain(np.isnan(quotes["expiry"]), columns["expiry"], A_DATE)
        if cells.symbols:  # New York's evening may be stored as the next midnight in UTC
            is_late = (dates["expiry"].offset == 0) & (quotes["expiry"] == cells.symbols.expiry + 1)
            quotes["expiry"] = quotes["expiry"] - is_late
    elif cells.symbols:
        quotes["expiry"] = cells.symbols.expiry
        cells.complain(np.isnan(cells.symbols.expiry), "symbol", "an option symbol")
        if names_only_the_month(cells["symbol"].sample(1)[0]):
            quotes.notes.append(
                "The names give only a month. Expiries are on the exchange's usual day, holidays aside."
            )
    elif not numeric:
        quotes["expiry"] = expiry_from_outside(cells, quotes, order)

    if "date" in local:
        cells.complain(np.isnan(local["date"].days), columns["date"], A_DATE)
        quotes["clock"] = _filled(cells, local["date"].days)
        quotes["date"] = np.floor(quotes["clock"])
    elif options.date:
        quotes["date"] = (
            np.floor(hours.on_clock(given["date"], zone).days) if "date" in given else to_days(options.date)
        )
    elif "expiry" in quotes:
        counted = _unit(cells, quotes, "days") or "days" if days is not None else None
        left = None if days is None or counted in (None, "trading-days") else days * (365 / PER_YEAR[counted])
        if date := cells.decide("date", lambda: infer_date(cells, quotes, order, left)):
            quotes["date"] = date
    elif not cells.are_priced and (date := date_beside_tenors(cells, quotes)):
        quotes["date"] = date

    moment = (dates | given).get("date")
    if moment is None and "stamp" in cells and "date" in quotes:
        stamps = parse_dates(cells["stamp"].take(np.zeros(len(quotes), int)), order or "mdy")
        moment = stamps if np.floor(hours.on_clock(stamps, zone).days[0]) == quotes["date"][0] else None
    if moment and hours.has_times(moment) and (zone or not (moment.offset == 0).any()):
        quotes["time"] = hours.on_clock(moment, zone).days % 1

    is_dated = "date" in quotes and "expiry" in quotes
    if days is not None and is_dated and not (quotes.finished or cells.are_priced):
        _compare_days(cells, quotes, days)
    unit = _unit(cells, quotes, numeric) if numeric and not (prefers_dates and is_dated) else None
    # Dates are exact, where a count of trading days is not.
    if numeric and not (
        is_dated and (prefers_dates or (unit == "trading-days" and not options.maturity_unit))
    ):
        quotes["maturity"] = read_years(cells, quotes, numeric, unit)
        unused = "; --date changes nothing" if cells.are_priced and options.date else ""
        if unused or not cells.are_priced:
            basis = "252 trading days" if unit == "trading-days" else "365 days"
            quotes.notes.append(
                f"Maturity is from the column {cells.header(numeric)}, with {basis} a year{unused}."
            )
    elif "date" not in quotes:
        raise undated(
            quotes, cells.columns.offer("single days", "date") or cells.columns.offer("dates", "last_trade")
        )
    else:
        moments = given | {
            role: each for role, each in dates.items() if _is_timed(cells, quotes, role, local)
        }
        if (
            options.expiry and moments.get("expiry") is given.get("expiry") is not None
        ):  # its hour serves for all
            shift = quotes["expiry"] - to_days(options.expiry)
            moments["expiry"] = given["expiry"]._replace(days=given["expiry"].days + shift)
        _between_dates(cells, quotes, moments, zone)


def undated(quotes: Quotes, offer: str = "") -> Question:
    first = np.nanmin(quotes["expiry"], initial=np.inf) if "expiry" in quotes else np.inf
    doubt = " Its name may mean more than one day." * (len(complete_dates(quotes.name, None)) > 1)
    return Question(
        f"{quotes.name} does not say when it was quoted.{doubt} Give the day with --date YYYY-MM-DD.{offer}",
        date=str(to_date(min(first - 14, to_days("2100-01-01")))),
    )


def _compare_days(cells: Cells, quotes: Quotes, days: np.ndarray) -> None:
    """Whether a column of days counts from another date than ours. Its own count may be of trading days."""
    between = quotes["expiry"] - quotes["date"]
    gaps = (between - days)[(days > 1) & (between > 0)]
    is_shifted = len(gaps) and np.ptp(gaps) <= 2 and abs(gap := np.median(gaps)) > 3
    if is_shifted and not 1.25 < np.nanmedian(between / days) < 1.6:
        side = "after" if gap > 0 else "before"
        doubt = f"{cells.header('days')} counts from {abs(gap):.0f} days {side} the quote date"
        if cells.options.date or "date" in cells:
            quotes.warn(f"{doubt}. Check the date.")
        else:
            raise Question(
                f"{quotes.name}: {doubt} that was inferred, {to_date(quotes['date'][0])}. Give the day with --date.",
                date=str(to_date(quotes["date"][0] + gap)),
            )


def _given(cells: Cells, text: str) -> Dates:
    days, offset = (np.full(len(cells.rows), value) for value in parse_date(text) or (np.nan, np.nan))
    return Dates(days, offset, np.isnan(days))


def _unit(cells: Cells, quotes: Quotes, name: str) -> str | None:
    def by_dates() -> str | None:
        expiry = quotes.columns.get("expiry")
        if expiry is None and "expiry" in cells and name != "expiry":  # a book's, which is otherwise not read
            is_plain = not any(map(depends_on_order, cells["expiry"].sample()))
            expiry = np.floor(parse_dates(cells["expiry"]).days) if is_plain else None
        if expiry is None or quotes.finished:
            return stated_unit(cells, name)
        return unit_by_dates(cells, name, expiry, quotes.columns.get("date"))

    return cells.decide(f"unit of {name}", by_dates)


def _is_timed(cells: Cells, quotes: Quotes, role: str, local: dict[str, Dates]) -> bool:
    """Midnight throughout marks plain days, except for quotes of a market that is open then."""
    if hours.has_times(local[role]) or role == "expiry":
        return hours.has_times(local[role])
    is_at_eight = "expiry" in local and np.allclose(local["expiry"].days % 1, hours.COIN_EXPIRY)
    is_stamp = (
        not np.isnan(local[role].offset).all()
        or "time" in cells.header(role if role in cells else "stamp").lower()
    )
    return bool((quotes.coin or is_at_eight) and is_stamp)


def _columns(cells: Cells, quotes: Quotes) -> tuple[str | None, dict[str, str]]:
    """The column that holds a number of days or years, and those of the `date` and the `expiry`."""
    samples = {
        name: cells[name].sample(8) for name in ("expiry", "maturity", "years", "days") if name in cells
    }
    tenors = {name: sum(map(is_tenor, sample)) for name, sample in samples.items()}
    if "expiry" in samples and all(map(parse_month, samples["expiry"])):
        tenors["expiry"] = 0  # 2506 is a month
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
    elif "stamp" in cells and _stamp_is_the_date(cells, quotes):
        columns["date"] = "stamp"
    return numeric, {} if is_unused and not cells.options.date else columns


def _stamp_is_the_date(cells: Cells, quotes: Quotes) -> bool:
    """Whether a column of times that is known only by its values dates each row, rather than the whole file.

    It does where the hour counts, as for coins; where there are no expiry dates to check it against; and in a
    panel, which quotes the same contracts on several days.
    """
    days = np.floor(trade_days(cells, "stamp", cells.options.date_order or "mdy"))
    days = np.floor(trade_days(cells, "stamp", "dmy")) if np.isnan(days).any() else days
    if np.isnan(days).any():
        return False
    if np.ptp(days) == 0:
        is_needed = quotes.coin or not ("expiry" in cells or cells.symbols or cells.options.expiry)
        return is_needed and (not cells.options.date or to_days(cells.options.date) == days[0])
    terms = [cells[name].distinct[0] for name in ("expiry", "symbol", "underlying") if name in cells]
    contracts = [np.nan_to_num(quotes["strike"]), quotes["is_call"], *terms]
    return bool(np.unique([*contracts, days], axis=1).shape[1] > 1.3 * np.unique(contracts, axis=1).shape[1])


def _filled(cells: Cells, dates: np.ndarray) -> np.ndarray:
    """A row without a date is charged to the day of the row before."""
    known = ~np.isnan(dates)
    if not known.any() and not cells.are_priced:
        raise InputError(cells.describe(0) + " --columns 'date=' ignores the column.")
    return dates[np.maximum.accumulate(np.where(known, np.arange(len(dates)), np.argmax(known)))]


def _between_dates(cells: Cells, quotes: Quotes, moments: dict[str, Dates], zone: str | None) -> None:
    """`moments` are those of the date and the expiry that have a time of day."""
    if quotes.coin:
        moments = {role: each._replace(offset=np.nan_to_num(each.offset)) for role, each in moments.items()}
        moments.setdefault(
            "expiry", Dates(quotes["expiry"] + hours.COIN_EXPIRY, 0 * quotes["expiry"], np.zeros(0))
        )
    if len({np.isnan(each.offset).all() for each in moments.values()}) == 2 and zone:
        moments = {
            role: hours.on_clock(each, zone)._replace(offset=np.nan * each.days)
            for role, each in moments.items()
        }
    if len(moments) == 2 and len({np.isnan(each.offset).all() for each in moments.values()}) == 1:
        start, end = (moments[role].days - np.nan_to_num(moments[role].offset) for role in ("date", "expiry"))
        quotes["morning"] = morning = hours.settle_in_the_morning(cells)
        early = hours.before_the_stamp(moments["expiry"], morning, zone)
        quotes["maturity"] = (end - early - _snapshot(cells, quotes, start)) / 365
        less = " Those that settle in the morning (AM) expire at the open." * bool(early.any())
        origin = (
            "the quote's time and the expiry at 08:00 UTC"
            if quotes.coin
            else "the file's quote and expiry times"
        )
        quotes.notes.append(f"Maturity is the time between {origin}, over 365 days.{less}")
        return

    # A tidy file's Saturday is taken at its word, unless it has quotes and is the one after a third Friday.
    settled = quotes["expiry"] if quotes.coin else hours.settlement_days(quotes["expiry"])
    if (settled < quotes["expiry"]).any() and (
        not quotes.tidy or ("bid" in quotes and _are_monthly(quotes, settled))
    ):
        quotes["expiry"] = settled
        quotes.notes.append(
            "Saturday expiries, as listed until 2015, are moved to the Friday when they settled."
        )
    quotes["morning"] = morning = hours.settle_in_the_morning(cells)
    days = quotes["expiry"] - quotes["date"] - hours.MORNING_DAYS * morning
    less = ", less 6.5 hours for morning settlement (AM)" if morning.any() else ""
    if "date" in moments and (zone or not (moments["date"].offset == 0).any()):
        clock = _snapshot(cells, quotes, hours.on_clock(moments["date"], zone).days)
        to_close = np.maximum(hours.CLOSE - clock % 1, 0) * _hours_matter(cells, quotes)
        days += to_close
        less += ", plus the hours from the quote to a close at 16:00" * bool(to_close.any())
    quotes["maturity"] = days / 365
    quotes.notes.append(f"Maturity is calendar days over 365 (Actual/365 Fixed){less}.")


def _are_monthly(quotes: Quotes, settled: np.ndarray) -> bool:
    return all(
        16 <= to_date(day).day <= 22 for day in np.unique(quotes["expiry"][settled < quotes["expiry"]])
    )


def _snapshot(cells: Cells, quotes: Quotes, times: np.ndarray) -> np.ndarray:
    """A chain's quotes of one day are taken as made at the latest of their times. Each contract has its own."""
    if cells.are_priced:
        return times
    dates, day = np.unique(quotes["date"], return_inverse=True)
    latest = np.full(len(dates), -np.inf)
    np.fmax.at(latest, day, times)
    return latest[day]


def _hours_matter(cells: Cells, quotes: Quotes) -> np.ndarray | bool:
    """Days count from close to close, unless the user gives the hour or wants options that expire today."""
    options, is_today = cells.options, quotes["expiry"] == quotes["date"]
    if ":" in (options.date or "") or (options.min_days is not None and options.min_days < 1):
        return True
    is_picked = options.expiry is not None and (quotes["date"] == to_days(options.expiry)).any()
    return is_today if cells.are_priced else bool(is_picked or is_today.all())
