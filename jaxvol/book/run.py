"""`price_file`: read, price and write, with only a few chunks in memory at a time."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from jaxvol.book.book import Fitted, Placed, flag_own_spots, place
from jaxvol.book.reader import ContractChunk, ContractReader, free_names
from jaxvol.book.results import Labels, Priced
from jaxvol.book.scenarios import Scenario
from jaxvol.book.sinks import open_sink
from jaxvol.book.sticky import sticky_note
from jaxvol.book.valuation import OTHERS_NOTE, Wanted, greek_names, market_vols, value_book
from jaxvol.engines.european.prices import checked_method
from jaxvol.engines.job import Settings
from jaxvol.errors import InputError
from jaxvol.inputs.vanillas import single_model
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.header_row import open_quotes
from jaxvol.models.base import Model
from jaxvol.tables.columns import Chunk, Table
from jaxvol.tables.sources import open_source
from jaxvol.tables.text import clean

_MOST_THREADS = 4
Result = TypeVar("Result")


@dataclass
class Tally:
    """Counts of the rows written. `flagged` have a status other than "ok", and `unpriced` no price either."""

    notes: list[str] = field(default_factory=list)
    rows: int = 0
    unpriced: int = 0
    flagged: int = 0
    first_fault: str = ""


def price_file(
    contracts: str | os.PathLike[str],
    models: Model | Sequence[Scenario],
    out: str | os.PathLike[str] | None = None,
    *,
    options: ReadOptions | None = None,
    fitted: Fitted | None = None,
    uses_curve: bool = False,
    method: str = "lewis",
    greeks: bool = False,
    sticky: str | None = None,
    is_spot_shifted: bool = False,
    progress: Callable[[int], None] = lambda rows: None,
) -> Tally:
    """Write the file's rows with their prices: all of them once for each scenario, if there are scenarios."""
    wanted = Wanted(Settings(checked_method(method)), greeks, sticky=sticky or "moneyness")
    options = options or ReadOptions()
    scenarios = [Scenario("", single_model(models))] if isinstance(models, Model) else models
    with open_source(contracts, is_held=False) as source, contextlib.ExitStack() as stack:
        table = open_quotes(source, options, needs_prices=False)
        head = list(islice(table.chunks, 2))
        if not head:
            raise InputError(f"{source.name} has a header but no contracts. Add a row for each.")
        reader = ContractReader(source, table, head[0], len(head) == 1, options, fitted, uses_curve)
        shapes = {(type(m), *m.static_values().values()): m for _, m, _ in scenarios if m}
        names = [
            *([] if isinstance(models, Model) else ["scenario"]),
            "price",
            *["error"] * reader.has_styles,
            *["value"] * reader.has_sizes,
            "iv",
            *(greek_names(shapes.values()) if greeks else []),
            *["sticky"] * (sticky is not None),
            *(["market_iv"] if reader.has_quotes else []),
            "status",
        ]
        tally = Tally(reader.notes + [sticky_note(wanted.sticky)] * greeks)
        sink = stack.enter_context(open_sink(out, table, _free_names(names, table, tally.notes)))

        def prepare(chunk: Chunk) -> _Prepared:
            read = reader.read(chunk)
            if is_spot_shifted:
                flag_own_spots(read.book)
            placed = place(read.book, fitted)
            if not placed.book.is_european.all() and OTHERS_NOTE not in tally.notes:
                tally.notes.append(OTHERS_NOTE)
            if (quoted := read.market_price) is None:
                return read, placed, None
            if read.is_in_coins:
                quoted = quoted * np.prod(placed.book.options.forward_and_discount(), axis=0)
            return read, placed, market_vols(placed.book.options, quoted, read.market_status)

        only = prepare(head[0]) if len(head) == 1 else None

        def work(scenario: Scenario, chunk: Chunk) -> tuple[Priced, Any]:
            priced = _price(scenario, only or prepare(chunk), names, wanted, tally.notes)
            return priced, sink.format(priced)

        def tasks() -> Iterator[Callable[[], tuple[Priced, Any]]]:
            for number, scenario in enumerate(scenarios):
                is_read = number > 0 and not only
                again = open_quotes(source, options, needs_prices=False).chunks if is_read else None
                for chunk in again or chain(head, table.chunks):
                    yield functools.partial(work, scenario, chunk)

        for priced, formatted in stack.enter_context(contextlib.closing(_in_order(tasks()))):
            _count(tally, priced)
            progress(tally.rows)
            sink.write(formatted)
    return tally


#: A chunk as read and as placed, and the implied vols of its market prices.
_Prepared = tuple[ContractChunk, Placed, np.ndarray | None]


def _price(
    scenario: Scenario, prepared: _Prepared, names: list[str], wanted: Wanted, notes: list[str]
) -> Priced:
    terms, placed, vols = prepared
    count, status = len(terms.chunk), placed.book.status.copy()
    values: dict[str, Any] = {
        "scenario": Labels(count, scenario.label),
        "sticky": Labels(count, wanted.sticky),
    }
    if scenario.model is None:
        status.flag(np.ones(count, bool), scenario.fault)
    else:
        values |= value_book(scenario.model, placed, status, wanted, notes)
        if terms.sizes is not None:
            values["value"] = values["price"] * terms.sizes
    if vols is not None:
        values["market_iv"] = vols
    faults = terms.market_status
    status.flag_each(faults.codes > 0, faults.codes, faults.texts.__getitem__)
    values["status"] = status
    empty = np.full(count, np.nan)
    unpriced = int(np.isnan(values.get("price", empty)).sum())
    return Priced(terms.chunk, terms.numbers, [values.get(name, empty) for name in names], unpriced)


def _free_names(names: list[str], table: Table, notes: list[str]) -> list[str]:
    """The user's columns keep their names, so an added one that would clash gets the prefix "model_"."""
    taken = {clean(header).casefold() for header in table.headers}
    if not taken.isdisjoint(("price", "iv")):
        taken |= {"price", "iv"}
    free = free_names(names, taken, "model_")
    if renamed := [name for name in free if name not in names]:
        notes.append(f"The file's own columns are kept, so these are added as {', '.join(renamed)}.")
    return free


def _count(tally: Tally, priced: Priced) -> None:
    status = priced.added[-1]
    flagged = np.flatnonzero(status.codes)
    tally.rows += len(priced.chunk)
    tally.unpriced += priced.unpriced
    tally.flagged += len(flagged)
    if len(flagged) and not tally.first_fault:
        tally.first_fault = f"row {priced.chunk.lines[flagged[0]]}: {status.texts[status.codes[flagged[0]]]}"


def _in_order(tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Run tasks in a few threads. NumPy, Arrow and XLA release the GIL, so the stages overlap."""
    tasks = iter(tasks)
    yield next(tasks)()  # alone, so that its shapes are compiled once
    threads = min(_MOST_THREADS, os.cpu_count() or 1)
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
