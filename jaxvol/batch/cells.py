"""A chunk's cells as numbers, types and maturities. Each bad cell gives its row a status."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol.batch.chunks import Chunk
from jaxvol.batch.columns import Columns
from jaxvol.batch.conventions import Conventions
from jaxvol.batch.results import Labels
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.symbols import MORNING_ROOTS, Contracts, parse_symbols, parse_type
from jaxvol.market.parse.tenors import parse_tenor
from jaxvol.market.parse.timing import MORNING_DAYS
from jaxvol.tables.dates import Dates, depends_on_order, parse_distinct_dates, to_days, weekday
from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.text import clean, shown

_TRUTH = {"true": 1.0, "1": 1.0, "yes": 1.0, "false": 0.0, "0": 0.0, "-1": 0.0, "no": 0.0}
_LONGEST_YEARS = 100


class ChunkCells:
    def __init__(
        self, chunk: Chunk, columns: Columns, conventions: Conventions, options: ReadOptions
    ) -> None:
        self.chunk, self.columns, self.conventions, self.options = chunk, columns, conventions, options
        #: The text columns that were read as numbers, by position.
        self.parsed: dict[int, np.ndarray] = {}
        self.status = Labels(len(chunk))
        self.status.flag(
            chunk.ragged,
            f"the row does not line up with the {len(columns.headers)} headers; complete it, or put "
            "quotation marks around a cell that holds the separator",
        )

    def complain(self, mask: np.ndarray, name: str, expected: str, status: Labels | None = None) -> None:
        def wording(cell: Any) -> str:
            return f"{name} is {shown(cell) if clean(cell) else 'empty'}, but must be {expected}"

        if mask.any():
            (status or self.status).flag_each(mask, self.chunk.cells(self.columns[name]), wording)

    def by_cell(self, name: str, read: Callable[[Any], Any]) -> np.ndarray:
        codes, values = self.chunk.distinct(self.columns[name])
        return np.array([read(value) for value in values])[codes]

    def numbers(self, name: str, status: Labels | None = None) -> np.ndarray:
        """NaN where a cell is empty or is not a number."""
        cells = self.chunk.cells(self.columns[name])
        values, unreadable, has_signs = parse_numbers(cells, self.conventions.decimal.get(name, "point"))
        is_rate = name in ("rate", "dividend_yield")
        is_signed = self.by_cell(name, lambda cell: "%" in str(cell)) if has_signs else np.False_
        if has_signs and not is_rate:  # a strike of 95% is not 0.95
            values, unreadable = np.where(is_signed, np.nan, values), unreadable | is_signed
        self.complain(unreadable, name, "a number", status)
        self.parsed[self.columns[name]] = values
        if is_rate and self.conventions.rate_divisor != 1:
            return np.where(is_signed, values, values / self.conventions.rate_divisor)
        return values

    @functools.cached_property
    def symbols(self) -> Contracts:
        return parse_symbols(self.chunk.cells(self.columns["symbol"]))

    def strikes(self) -> np.ndarray:
        if "strike" not in self.columns:
            self.complain(~(self.symbols.strike > 0), "symbol", "an option symbol")
            return self.symbols.strike
        strike = self.numbers("strike")
        self.complain(~(strike > 0), "strike", "a number above 0")
        return strike / (self.options.strike_divisor or 1)

    def is_call(self) -> np.ndarray:
        code = self.options.call_code
        if "type" in self.columns and code is not None:
            name, expected = "type", "a code"
            types = self.by_cell(name, lambda cell: _code(cell) == _code(code) if _code(cell) else math.nan)
        elif "type" in self.columns:
            name, expected = "type", "call or put (--call-code names a code for calls)"
            types = self.by_cell(name, parse_type)
        elif "is_call" in self.columns:
            name, expected = "is_call", "true or false"
            types = self.by_cell(name, lambda cell: _TRUTH.get(_code(cell), math.nan))
        elif "symbol" in self.columns:
            name, expected, types = "symbol", "an option symbol", self.symbols.is_call
        else:
            return np.full(len(self.chunk), self.options.option_type != "put")
        self.complain(np.isnan(types), name, expected)
        return types == 1

    def refuse_american(self) -> None:
        if "style" in self.columns:
            is_american = self.by_cell("style", lambda cell: _code(cell)[:4] in ("a", "am", "amer", "berm"))
            self.complain(is_american, "style", "European (--columns 'style=' prices it as such)")

    def maturities(self) -> np.ndarray:
        name = self.conventions.tenor
        if name is None:
            return self._days_to_expiry() / 365
        if self.conventions.per_year is None:
            years = self.by_cell(name, parse_tenor)
            self.complain(np.isnan(years), name, "a tenor such as 30d, 6m or 2y")
        else:
            years = self.numbers(name) / self.conventions.per_year
            self.complain(~(years >= 0), name, "a number, at least 0")
        self.complain(years > _LONGEST_YEARS, name, "at most 100 years (--maturity-unit sets its unit)")
        return years

    def _days_to_expiry(self) -> np.ndarray:
        """Counted as `read_chain` counts them, so that a fit prices its own chain as it was fitted."""
        name, options = self.conventions.expiry, self.options
        if name:
            expiry = self._dates(name)
        elif options.expiry:
            expiry = self._plain(to_days(options.expiry))
        else:
            expiry = self._plain(self.symbols.expiry)
            self.complain(np.isnan(expiry.days), "symbol", "an option symbol")
        date = self._plain(to_days(options.date)) if options.date else self._dates("date")

        last_day = np.floor(expiry.days)
        if "symbol" in self.columns or "last" in self.columns:  # vendors listed Saturdays until 2015
            last_day -= (weekday(last_day) == 5) & (last_day < to_days("2016-01-01"))
        days = last_day - np.floor(date.days) - MORNING_DAYS * self._is_morning()
        is_timed = (
            (expiry.days % 1 > 0) & (date.days % 1 > 0) & (np.isnan(expiry.offset) == np.isnan(date.offset))
        )
        exact = expiry.days - np.nan_to_num(expiry.offset) - date.days + np.nan_to_num(date.offset)
        days = np.where(is_timed, exact, days)
        self.status.flag(days < 0, "the contract expired before the pricing date")
        return days

    def _plain(self, days: Any) -> Dates:
        days = np.broadcast_to(days, len(self.chunk))
        return Dates(days, np.full(len(days), np.nan), np.isnan(days))

    def _dates(self, name: str) -> Dates:
        order = self.conventions.date_order
        if self.chunk.sample(self.columns[name], 1).dtype.kind == "M":
            dates = self._plain(
                (self.chunk.cells(self.columns[name]) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
            )
        else:
            codes, values = self.chunk.distinct(self.columns[name])
            dates = parse_distinct_dates(codes, values, order or "mdy")
            if order is None and any(map(depends_on_order, values)):  # the first chunk had no such dates
                other = parse_distinct_dates(codes, values, "dmy")
                is_doubtful = ~np.isclose(dates.days, other.days, rtol=0, equal_nan=True)
                self.complain(is_doubtful, name, "YYYY-MM-DD, unless --date-order says how to read it")
        self.complain(np.isnan(dates.days), name, "a date such as 2024-06-21")
        return dates

    def _is_morning(self) -> Any:
        if "settlement" in self.columns:
            yes = ("1", "true") if "am" in self.columns.header("settlement").lower() else ()
            words = self.by_cell("settlement", lambda cell: _code(cell).replace(".", ""))
            if yes or np.isin(words, ("am", "pm")).any():
                return np.isin(words, ("am", *yes))
        if "root" in self.columns:
            return self.by_cell("root", lambda root: clean(root).upper() in MORNING_ROOTS)
        return "symbol" in self.columns and np.isin(self.symbols.root, list(MORNING_ROOTS))


def _code(cell: object) -> str:
    return clean(cell).lower().removesuffix(".0").removeprefix("+")
