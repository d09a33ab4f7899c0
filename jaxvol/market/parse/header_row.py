"""Finding the header among a table's first rows. Titles may stand above it, and it may take two rows."""

from collections.abc import Iterable
from itertools import zip_longest

from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import has_prices, identify, is_header, no_header
from jaxvol.market.parse.headers import BARE_SIDE, Header
from jaxvol.tables import limits
from jaxvol.tables.columns import Row, Table
from jaxvol.tables.sources import Source, open_table
from jaxvol.tables.text import clean


def open_quotes(source: Source, options: ReadOptions, needs_prices: bool = True) -> Table:
    """The table of options in a source."""
    return open_table(
        source,
        lambda rows: _find_header(source.name, rows, options.column_map(), needs_prices),
        sheet=options.sheet,
        encoding=options.encoding,
    )


def _find_header(
    name: str, head: Iterable[Row], mapping: dict[str, str], needs_prices: bool
) -> tuple[int, Row]:
    rows: list[Row] = []
    found: list[dict[int, Header]] = []
    for row in head:
        rows.append(row)
        found.append(identify(row[: limits.MAX_COLUMNS], mapping))
        if is_header(found[-1]) and has_prices(found[-1]):
            break
    for key in ("strike", "symbol"):
        for at, row in enumerate(rows):
            if not is_header(found[at], key):
                continue
            if not has_prices(found[at]) and at + 1 < len(rows) and has_prices(found[at + 1]):
                return at + 1, [b if clean(b) else a for a, b in zip_longest(row, rows[at + 1])]
            return at, row
    for key in () if needs_prices else ("strike", "symbol"):
        having = [
            at
            for at, row in enumerate(found)
            if any(h.field == key and h.rank != BARE_SIDE for h in row.values())
        ]
        if having:  # a title such as "Strike: 100" names fewer things than the header does
            at = max(having, key=lambda at: len(found[at]))
            return at, rows[at]
    raise no_header(name, [row[: limits.MAX_COLUMNS] for row in rows], mapping)
