"""Read a file or DataFrame of option quotes, as it comes, into chains."""

import datetime
import os
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.containers import open_table
from jaxvol.market.dates import to_date, to_days
from jaxvol.market.extract import extract
from jaxvol.market.options import ReadOptions
from jaxvol.market.prepare import prepare
from jaxvol.market.quotes import Quotes
from jaxvol.market.text import listed

Source = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame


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
        quotes = extract(open_table(source, given), given)
        _pick_date(quotes, given)
        if "date" in quotes and np.ptp(quotes["date"]) > 0:
            raise InputError(
                f"{quotes.name} has several quote dates: {_dates(quotes)}. Pick one with --date."
            )
        return prepare(quotes, given)


def read_days(source: Source, **options: Any) -> dict[datetime.date, Chain | InputError]:
    """A chain for each quote date in the source, in order; a day that cannot be used gives its error."""
    given = ReadOptions.from_dict(options)
    with np.errstate(all="ignore"):
        quotes = extract(open_table(source, given), given)
        if "date" not in quotes:
            raise InputError(
                f"{quotes.name} does not say when it was quoted. Add a date column, or give --date."
            )
        _pick_date(quotes, given)
        quotes.dropped.clear()
        order = np.argsort(quotes["date"], kind="stable")
        days: dict[datetime.date, Chain | InputError] = {}
        for index in np.split(order, np.flatnonzero(np.diff(quotes["date"][order])) + 1):
            date = to_date(quotes["date"][index[0]])
            try:
                days[date] = prepare(quotes.take(index), given)
            except InputError as error:
                days[date] = error
        return days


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
