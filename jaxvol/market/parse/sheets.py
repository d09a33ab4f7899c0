"""A workbook with a sheet for each expiry, as one table."""

import dataclasses
from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxvol.market.parse.headers import recognise
from jaxvol.market.parse.titles import labelled_dates
from jaxvol.market.quotes import Quotes
from jaxvol.tables import limits
from jaxvol.tables.columns import Chunk, Column, Table
from jaxvol.tables.text import clean, listed, shown


def stack_sheets(first: Table) -> tuple[Table, list[int]] | None:
    """The sheets that have the first one's headers and day, one below another, and the line after which each starts.

    None if there is only one such sheet. Each sheet's name and titles become headings above its rows.
    """
    wanted, chunks, titles, starts, names, end = _places(first), [], [], [], [], 0
    alike = (sheet for sheet in first.later_sheets if _is_like(sheet, first))
    if (second := next(alike, None)) is None:
        return None
    for sheet in chain([first, second], alike):
        starts.append(start := end)
        names.append(shown(sheet.titles[0][1][0]) + f" from row {start + 1}" * bool(start))
        titles += [(start + max(line, bool(start)), texts) for line, texts in sheet.titles]
        places = _places(sheet)
        for chunk in sheet.chunks:
            columns = dict.fromkeys(range(len(first.headers)), Column(np.full(len(chunk), None, object)))
            columns |= {i: chunk.columns[places[key]] for key, i in wanted.items() if key in places}
            chunks.append(Chunk(columns, chunk.lines + start, chunk.ragged))
            end = _next_round_number(int(chunks[-1].lines[-1]))
            limits.check(first.name, rows=end, cells=end * len(first.headers))
    note = f"These sheets, and no others, are read as one chain: {listed(names, 12)}."
    return dataclasses.replace(first, chunks=iter(chunks), titles=titles, notes=[note]), starts


def _next_round_number(line: int) -> int:
    """So that row 1,012 is row 12 of its sheet."""
    return (line // 1000 + 1) * 1000


def _places(table: Table) -> dict[tuple[str, int], int]:
    """Each column's position, by its header and by how many to its left have the same one."""
    names = [clean(header).casefold() for header in table.headers]
    return {(name, names[:i].count(name)): i for i, name in enumerate(names) if name}


def _is_like(sheet: Table, first: Table) -> bool:
    """Whether it has the first sheet's day, most of its headers, and all those that we know."""
    own, wanted = _places(sheet), _places(first)
    shared = [key for key in wanted if key in own]
    if any(count for _, count in wanted) and shared != [key for key in own if key in wanted]:
        return False  # calls and puts under the same headers are told apart by their order
    lacks_known = any(recognise(name) for name, _ in wanted.keys() - own.keys())
    is_of_the_day = labelled_dates(sheet) in (set(), labelled_dates(first))
    return is_of_the_day and not lacks_known and len(shared) >= 0.75 * len(wanted)


def _by_sheet(values: np.ndarray, sheet: np.ndarray) -> Iterator[frozenset[object]]:
    for number in np.unique(sheet):
        yield frozenset(value for value in values[sheet == number].tolist() if value == value and value != "")


def is_a_sheet_an_expiry(quotes: Quotes, starts: list[int]) -> bool:
    """Whether each sheet has expiries of its own, and all have the same days and underlyings."""
    sheet = np.searchsorted(starts, quotes["row"])
    if any(len(set(_by_sheet(quotes[name], sheet))) > 1 for name in ("date", "underlying") if name in quotes):
        return False
    maturities = list(_by_sheet(quotes["maturity"], sheet))
    are_apart = sum(map(len, maturities)) == len(frozenset().union(*maturities))
    # Without dates of expiry, sheets of several maturities each may be the same options on other days.
    return len(maturities) > 1 and are_apart and ("expiry" in quotes or max(map(len, maturities)) == 1)
