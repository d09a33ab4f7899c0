"""Read a file or DataFrame of option quotes, as it comes, into chains."""

import dataclasses
import datetime
import os
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.clean.prepare import prepare
from jaxvol.market.options import Question, ReadOptions
from jaxvol.market.parse.columns_line import in_full, showing, shown_with
from jaxvol.market.parse.extract import extract
from jaxvol.market.quotes import Quotes
from jaxvol.runtime.process import with_default_settings
from jaxvol.tables.dates import to_date, to_days
from jaxvol.tables.sources import Source, open_source
from jaxvol.tables.text import listed

ChainSource = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame
Days = dict[datetime.date, Chain | InputError]
Result = TypeVar("Result")
_MOST_QUESTIONS = 6


@with_default_settings
def read_chain(source: ChainSource, **options: Any) -> Chain:
    """The quotes of one underlying on one day, ready to fit.

    The chain's `notes` say which column was taken for what and what was inferred, and its `dropped` what was left
    out. A source that is ambiguous or contradicts itself is refused, with the option that settles it.

    Args:
        source: A path, "-" for standard input, an open file or a DataFrame. A file may be delimited text, JSON,
            xlsx or Parquet, compressed or not. It may hold a quote to a row, calls beside puts, or a matrix of
            implied vols by strike, moneyness or delta.
        **options: Any of these; None, the default of each, leaves the matter to the source.

            Facts that it lacks: `spot` and `forward` (in the strikes' currency); `rate` and `dividend_yield`
            (continuous decimals a year); `dividends` (cash per share by ex-date, as {date: amount} or a table of
            dates and amounts); `cash_until` (the years for which those are cash, and not in proportion to the
            price; 2 by default); `date` and `expiry` (a date or ISO text, with a time if the hour matters), which
            also pick one of several; `expiry_day` (such as "third-friday", for contract months); `underlying`;
            `option_type` ("call" or "put"); and `american` (True removes the early-exercise premium).

            How to read it: `sheet`; `columns` (our names to its headers, as a dict or as "strike=K,bid=Geld");
            `encoding`; `decimal` ("point" or "comma"); `date_order` ("dmy", "mdy" or "ymd"); `call_code`;
            `maturity_unit` ("days", "trading-days", "months" or "years"); `vol_unit` and `rate_unit` ("decimal"
            or "percent"); `price_unit` ("cash" or "underlying"); `strike_divisor`; `timezone` (such as
            "America/New_York"); `moneyness_of` ("spot" or "forward"); `delta_convention` ("spot", "forward",
            "spot-premium" or "forward-premium"); and `atm_convention` ("delta-neutral", "forward" or "spot").

            Which quotes to keep: `sides` ("otm", "calls", "puts" or "both"); `min_days` and `max_days`
            (calendar days); `min_moneyness` and `max_moneyness` (strike over forward); `max_distance`
            (|spot - strike| over strike); `min_delta` (0 to 0.5); `min_price`; `whole_market` (True drops the
            default windows but for expiries under a day, as local vol needs); and `keep_outliers`.

    Returns:
        A `Chain`, in which each quote has a maturity in years, a forward, a discount factor and an implied vol.

    Raises:
        InputError: The source is unreadable, ambiguous, implausible or over a limit, holds several days or
            underlyings, or leaves no quotes; or an option is unknown or out of range.

    Example:
        >>> import jaxvol
        >>> chain = jaxvol.read_chain("data/sample_chain.csv", max_days=400)
        >>> print(chain.date, len(chain), chain.rows_read)
        2025-06-04 232 720
        >>> print(round(chain.quotes["forward"].iloc[0]))
        5005
    """
    given = ReadOptions.from_dict(options)
    with open_source(source) as opened:
        return _asking_all(_read_one, opened, given)


@with_default_settings
def read_for_models(source: ChainSource, options: ReadOptions, models: Iterable[str]) -> list[Chain]:
    """The chain that each model is fitted to. The source, which may be a stream, is opened once."""
    wanted = [options.for_model(name) for name in models]
    with open_source(source) as opened:
        chains = {each: _asking_all(_read_one, opened, each) for each in dict.fromkeys(wanted)}
    return [chains[each] for each in wanted]


def _read_one(source: Source, options: ReadOptions) -> Chain:
    quotes = extract(source, options)
    with showing(quotes.columns_note):
        _pick_date(quotes, options)
        if "date" in quotes and np.ptp(quotes["date"]) > 0:
            raise Question(
                f"{quotes.name} has several quote dates: {_dates(quotes)}. Pick one with --date. "
                "`jaxvol run` fits every day, and jaxvol.read_days reads them all.",
                date=str(to_date(quotes["date"].min())),
            )
        return prepare(quotes, options)


def _asking_all(
    read: Callable[[Source, ReadOptions], Result], source: Source, options: ReadOptions
) -> Result:
    """What `read` gives. A refusal also asks the questions that would come next, found by trying answers."""
    asked: list[InputError] = []
    with np.errstate(all="ignore"):  # NaN stands for "unknown" throughout
        while True:
            try:
                result = read(source, options)
            except Question as question:
                if str(question) in map(str, asked):
                    break
                asked.append(question)
                if len(asked) == _MOST_QUESTIONS or not source.is_small():
                    break
                options = dataclasses.replace(options, **question.trial)  # type: ignore[arg-type]
            except InputError as error:
                asked = asked or [error]  # after a question, the trial answer may be to blame
                break
            else:
                if not asked:
                    return result
                break
    first, *others = asked
    refusal = in_full(first, *(str(question).replace(source.name, "it", 1) for question in others))
    raise refusal from first.__cause__


@with_default_settings
def read_days(source: ChainSource | Iterable[ChainSource], **options: Any) -> Days:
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
            with open_source(each) as opened:
                quotes = _asking_all(extract, opened, given)
            if "date" not in quotes:
                cause = f"{quotes.name} does not say when it was quoted. Add a date column, or give --date."
                raise InputError(f"{cause} {quotes.columns_note}".strip())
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
            # Without its traceback, which would keep the whole file in memory.
            yield date, in_full(shown_with(error, quotes.columns_note)).with_traceback(None)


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
