"""Read a file or DataFrame of option quotes, as it comes, into chains."""

import datetime
import os
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.clean.prepare import prepare
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.extract import extract
from jaxvol.market.quotes import Quotes
from jaxvol.tables.dates import to_date, to_days
from jaxvol.tables.text import listed

Source = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame
Days = dict[datetime.date, Chain | InputError]


def read_chain(source: Source, **options: Any) -> Chain:
    """The quotes of one underlying on one day, ready to fit.

    Args:
        source: A path, "-" for standard input, an open file or a DataFrame. Files may be delimited text,
            xlsx or Parquet, compressed or not, in a tidy or a vendor's layout.
        **options: The fields of `ReadOptions`, such as `spot`, `rate`, `dividend_yield`, `date`, `expiry`,
            `american`, `min_days` and `columns`.

    Raises:
        InputError: The input is unreadable, ambiguous, or leaves no quotes. The message says what to change.
    """
    given = ReadOptions.from_dict(options)
    with np.errstate(all="ignore"):  # NaN stands for "unknown" throughout
        quotes = extract(source, given)
        _pick_date(quotes, given)
        if "date" in quotes and np.ptp(quotes["date"]) > 0:
            raise InputError(
                f"{quotes.name} has several quote dates: {_dates(quotes)}. Pick one with --date."
            )
        return prepare(quotes, given)


def read_days(source: Source | Iterable[Source], **options: Any) -> Days:
    """A chain for each quote date in a source, or in a list of sources.

    Args:
        source: What `read_chain` takes, or a list of such. Each may hold any number of dates. A date that
            several hold must have the same quotes in each; a source that cannot give it yields to one that can.
        **options: Those of `read_chain`, for every day.

    Returns:
        A dict in date order, from each `datetime.date` to its `Chain`, or to the `InputError` that says why
        that day cannot be used.

    Raises:
        InputError: A source is unreadable or ambiguous as a whole, or does not say when it was quoted.

    Example:
        >>> import jaxvol
        >>> days = jaxvol.read_days(["data/sample_chain.csv"], sides="calls")
        >>> [(str(date), chain.rows_read) for date, chain in days.items()]
        [('2025-06-04', 720)]
    """
    given = ReadOptions.from_dict(options)
    is_one = isinstance(source, str | bytes | pd.DataFrame) or hasattr(source, "read")
    sources: list[Any] = list(source) if isinstance(source, Iterable) and not is_one else [source]
    if not sources:
        raise InputError("The list of sources is empty. Give at least one file or DataFrame.")
    days: Days = {}
    with np.errstate(all="ignore"):
        for number, each in enumerate(sources, 1):
            quotes = extract(each, given)
            if "date" not in quotes:
                raise InputError(
                    f"{quotes.name} does not say when it was quoted. Add a date column, or give --date."
                )
            may_lack_date = days or number < len(sources)
            if may_lack_date and given.date and to_days(given.date) not in quotes["date"]:
                continue
            _pick_date(quotes, given)
            for date, day in _by_day(quotes, given):
                days[date] = _one_of(days[date], day) if date in days else day
    return dict(sorted(days.items()))


def _by_day(quotes: Quotes, options: ReadOptions) -> Iterator[tuple[datetime.date, Chain | InputError]]:
    quotes.dropped.clear()
    order = np.argsort(quotes["date"], kind="stable")
    for index in np.split(order, np.flatnonzero(np.diff(quotes["date"][order])) + 1):
        date = to_date(quotes["date"][index[0]])
        try:
            yield date, prepare(quotes.take(index), options)
        except InputError as error:
            yield date, error.with_traceback(None)  # which would keep the whole file in memory


class ConflictingQuotes(InputError):
    """Two sources hold different quotes for one date."""


def _one_of(first: Chain | InputError, second: Chain | InputError) -> Chain | InputError:
    if isinstance(first, InputError):
        return first if isinstance(first, ConflictingQuotes) or isinstance(second, InputError) else second
    labels = ["row", "expiry"]
    if isinstance(second, Chain) and not first.quotes.drop(columns=labels).equals(
        second.quotes.drop(columns=labels)
    ):
        return ConflictingQuotes(
            f"{first.source} and {second.source} hold different quotes for {first.date}. "
            "Name only one of them, or merge them into one file."
        )
    return first


def _dates(quotes: Quotes) -> str:
    return listed([str(to_date(day)) for day in np.unique(quotes["date"])])


def _pick_date(quotes: Quotes, options: ReadOptions) -> None:
    if options.date:
        other = quotes["date"] != to_days(options.date)
        if other.all():
            raise InputError(
                f"{quotes.name} has no quotes dated {options.date}. For --date choose from: {_dates(quotes)}."
            )
        quotes.drop(other, "another date")
