"""`read_book`, and what `fit.value` makes of a book or of one contract."""

from __future__ import annotations

import dataclasses
import os
from typing import IO, Any

import jax
import numpy as np
import pandas as pd

from jaxvol.book.book import Fitted, Placed, place
from jaxvol.book.options import CARRY, READING
from jaxvol.book.reader import ContractChunk, ContractReader, free_names
from jaxvol.book.results import Labels
from jaxvol.book.sticky import Moved, sticky_valuation
from jaxvol.book.valuation import GREEKS, Wanted, value_book
from jaxvol.contracts import value as engines
from jaxvol.engines.job import Job, Settings
from jaxvol.errors import InputError, unknown_name
from jaxvol.inputs.arguments import any_traced, warn
from jaxvol.inputs.contract import Contract, in_years
from jaxvol.inputs.vanillas import NO_RATE
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.header_row import open_quotes
from jaxvol.runtime.process import with_default_settings
from jaxvol.tables.columns import Chunk, Table
from jaxvol.tables.sources import open_source

MOST_POSITIONS = 100_000


@dataclasses.dataclass(frozen=True, repr=False)
class BookFile:
    """A file of positions, held until a fit gives its dates and its missing spots and rates their meaning."""

    table: Table
    rows: Chunk
    options: ReadOptions

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Book of {len(self):,} position{'s' * (len(self) != 1)}, from {self.table.name}>"

    def on(self, fitted: Fitted) -> tuple[ContractChunk, Placed, list[str]]:
        """The rows as read and as placed on the fit's curve, and notes on how."""
        reader = ContractReader(None, self.table, self.rows, True, self.options, fitted, uses_curve=True)
        read = reader.read(self.rows)
        placed = place(read.book, fitted)
        if read.sizes is not None:
            placed.book.status.flag(
                np.isnan(read.sizes), "it has no quantity, or a multiplier that is not above 0"
            )
        return read, placed, reader.notes


@with_default_settings
def read_book(source: str | os.PathLike[str] | IO[Any] | pd.DataFrame, **options: Any) -> BookFile:
    """Positions in any contracts, one to a row, for `fit.value` and `fit.quote_risk`.

    The column `style` names each row's contract, and is European where it is empty or absent. The other columns
    are that contract's terms, with `type` for `is_call` and spaces between the items of a list; and `quantity`,
    `multiplier` and `underlying`.

    Args:
        source: A path, an open file or a DataFrame, in any format that `read_chain` takes.
        options: Those of `read_chain` that say how a file is written: `sheet`, `columns`, `encoding`, `decimal`,
            `date_order`, `call_code`, `maturity_unit`, `strike_divisor` and `timezone`. Also `spot`, `date`,
            `expiry` and `option_type`, which then hold for every row.

    Returns:
        A book. A row that is at fault gets its reason in the `status` of `fit.value`.

    Raises:
        InputError: If the file cannot be read, has no rows or over 100,000, or an option is unknown.

    Example:
        >>> import jaxvol
        >>> jaxvol.read_book("data/book.csv")
        <Book of 4 positions, from book.csv>
    """
    known = [name for name in READING if name not in CARRY]
    for name in sorted(options.keys() - set(known)):
        raise unknown_name("option of read_book", name, known)
    return open_book(source, ReadOptions(**options))


def open_book(source: Any, options: ReadOptions) -> BookFile:
    with open_source(source, is_held=False) as opened:
        table, chunks, count = open_quotes(opened, options, needs_prices=False), list[Chunk](), 0
        for chunk in table.chunks:
            chunks.append(chunk)
            if (count := count + len(chunk)) > MOST_POSITIONS:
                raise InputError(
                    f"{opened.name} has over {MOST_POSITIONS:,} positions. Split it, and add the results."
                )
    if not chunks:
        raise InputError(f"{table.name} has a header but no positions. Add a row for each.")
    first, *others = chunks
    columns = {
        i: x.joined([chunk.columns[i] for chunk in others]) if others else x for i, x in first.columns.items()
    }
    lines, ragged = (
        np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in ("lines", "ragged")
    )
    return BookFile(table, Chunk(columns, lines, ragged, first.usual_cells), options)


def value_in(
    fitted: Fitted, what: Contract | BookFile, *, sticky: str = "moneyness", **settings: Any
) -> engines.Valuation | pd.DataFrame:
    """`fit.value`: a contract's `Valuation`, or a book's table."""
    chosen = Settings(**settings)
    if isinstance(what, BookFile):
        doubts: list[str] = []
        table = value_table(fitted, what, Wanted(chosen, greeks=True, vols=False, sticky=sticky), doubts)
        for doubt in doubts:
            warn(doubt)
        return table
    job = contract_job(fitted, what, chosen)
    for doubt in engines.doubts_about(job):
        warn(doubt)
    result = sticky_valuation(job, Moved.of(fitted, sticky))
    return engines.STICKY_VALUATIONS[sticky](
        *(result if any_traced(result) else jax.device_put(list(result)))
    )


def contract_job(fitted: Fitted, contract: Contract, settings: Settings) -> Job:
    if not isinstance(contract, Contract):
        raise InputError(
            f"Pass a contract from jaxvol.contracts, or what jaxvol.read_book returns, not {contract!r:.80}."
        )
    dated = in_years(contract, fitted.date, fitted.years)
    return engines.checked_job(fitted.model, dated, None, NO_RATE, NO_RATE, fitted.curve, settings)


def value_table(fitted: Fitted, book: BookFile, wanted: Wanted, doubts: list[str]) -> pd.DataFrame:
    """The file's columns, then the results. What the user should be warned of is added to `doubts`."""
    if wanted.settings.method not in engines.METHODS:
        raise unknown_name("method", wanted.settings.method, engines.METHODS)
    read, placed, notes = book.on(fitted)
    status = placed.book.status
    values = value_book(fitted.model, placed, status, wanted, doubts)
    empty = np.full(len(book), np.nan)
    added = {
        "price": values["price"],
        "error": values["error"],
        "value": values["price"] * (1.0 if read.sizes is None else read.sizes),
        **{name: values.get(name, empty) for name in GREEKS},
        "sticky": wanted.sticky,
        "status": np.array(status.texts, object)[status.codes],
    }
    # The results keep their names, so that a program can rely on them. A file's own column gives way.
    own = free_names(book.table.headers, added, "file_")
    given = {own[i]: read.numbers.get(i, column.cells()) for i, column in book.rows.columns.items()}
    table = pd.DataFrame(given | added)
    table.attrs["notes"] = notes
    return table


def refuse_faults(book: BookFile, status: Labels) -> None:
    """Stop at a row that has no price, since leaving a position out would misstate a book's risk."""
    if len(faults := np.flatnonzero(status.codes)):
        others = f" {len(faults) - 1:,} more rows cannot be priced either." * (len(faults) > 1)
        raise InputError(
            f"{book.table.name}, line {book.rows.lines[faults[0]]}, cannot be priced: "
            f"{status.texts[status.codes[faults[0]]].rstrip('.')}. Mend or remove that row.{others}"
        )
