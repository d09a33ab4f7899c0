"""Finding the header among a table's first rows. Titles may stand above it, and it may take two rows."""

import contextlib
from collections.abc import Iterable
from functools import partial
from itertools import zip_longest

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import KEYS, PRICES, has_prices, identify, is_header, no_header
from jaxvol.market.parse.columns_line import positions
from jaxvol.market.parse.headers import BARE_SIDE, Header
from jaxvol.market.parse.matrix import unpivot
from jaxvol.market.parse.matrix_axes import find_matrix, is_matrix
from jaxvol.market.parse.symbols import TYPES, parse_symbol
from jaxvol.market.parse.synonyms import SYNONYMS
from jaxvol.tables import limits
from jaxvol.tables.columns import NoTable, Row, Table, texts_of
from jaxvol.tables.numbers import any_number
from jaxvol.tables.sources import Source, open_table
from jaxvol.tables.text import clean

#: Words by which a legacy East Asian code page is known.
_WORDS = tuple(
    w for w in (*" ".join(SYNONYMS.values()).split(), *TYPES, "코스피") if len(w) > 1 and not w.isascii()
)


def open_quotes(source: Source, options: ReadOptions, needs_prices: bool = True) -> Table:
    """The table of options in a source, with a matrix rewritten as one."""
    mapping = options.column_map()
    opened = partial(open_table, source, sheet=options.sheet, encoding=options.encoding, words=_WORDS)
    try:
        table = opened(partial(_find_named_header, source.name, mapping, needs_prices))
    except NoTable as error:
        if not needs_prices:
            raise
        return opened(partial(_above_numbers, error))
    found = identify(table.headers, mapping)
    if needs_prices and not any(is_header(found, key) for key in KEYS) and is_matrix(table.headers, mapping):
        return unpivot(table, options)
    return table


def _find_named_header(
    name: str, mapping: dict[str, str], needs_prices: bool, rows: Iterable[Row]
) -> tuple[int, Row]:
    """A user may name headers as we showed them, such as "call Bid" for a header that takes two rows."""
    if mapping:
        rows = list(rows)
        with contextlib.suppress(InputError):
            at, header = _find_header(name, rows, {}, needs_prices)
            if header is not rows[at] and all(positions(text, header) for text in mapping.values() if text):
                return at, header
    return _find_header(name, rows, mapping, needs_prices)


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
    for key in KEYS if needs_prices else KEYS[:2]:
        for at, row in enumerate(rows):
            is_named = any(header.field == key and header.rank != BARE_SIDE for header in found[at].values())
            below = found[at + 1] if at + 1 < len(rows) else {}
            if is_named and not has_prices(found[at]) and has_prices(below) and not is_header(below, key):
                return at + 1, _merged(row, rows[at + 1], mapping)
            if is_header(found[at], key) and (has_prices(found[at]) or not has_prices(below)):
                # A header that spans two rows, such as "Expiry", stands in the upper one.
                upper = (
                    found[at - 1]
                    if at and len(row) == len(rows[at - 1]) and not _has_digits(rows[at - 1])
                    else {}
                )
                spans = [
                    i for i, h in upper.items() if not clean(row[i]) and not h.side and h.field not in PRICES
                ]
                return at, _merged(rows[at - 1], row, mapping) if spans else row
    for at, row in enumerate(rows[:-1]):  # the strike is inside a description, under any header
        if has_prices(found[at]) and any(
            parse_symbol(cell)[0] for below in rows[at + 1 : at + 2] for cell in below[:50]
        ):
            return at, row
    if needs_prices and (matrix := find_matrix(rows, mapping)):
        return matrix
    for key in () if needs_prices else (*KEYS[:2], "style"):  # a book of touches has no strikes
        having = [
            at
            for at, row in enumerate(found)
            if any(h.field == key and h.rank != BARE_SIDE for h in row.values())
        ]
        if having:  # a title such as "Strike: 100" names fewer things than the header does
            at = max(having, key=lambda at: len(found[at]))
            return at, rows[at]
    raise no_header(name, [row[: limits.MAX_COLUMNS] for row in rows], mapping, needs_prices)


def _above_numbers(error: NoTable, head: Iterable[Row]) -> tuple[int, Row]:
    """A header in a language that we do not know is the last row of words before rows of numbers."""
    rows = [row[: limits.MAX_COLUMNS + 1] for row in head]
    counts = [sum(any_number(cell) == any_number(cell) for cell in texts_of(row)) for row in rows]
    filled = [at for at, row in enumerate(rows) if len(texts_of(row)) > 1]
    for n, at in enumerate(filled):
        below = filled[n + 1 : n + 4]
        is_wide = all(len(texts_of(rows[at])) >= len(texts_of(rows[i])) - 1 for i in below)
        if not counts[at] and len(below) == 3 and is_wide and all(counts[i] for i in below):
            return at, rows[at]
    raise error


def _has_digits(row: Row) -> bool:
    return any(character.isdigit() for cell in row for character in clean(cell))


def _merged(upper: Row, lower: Row, mapping: dict[str, str]) -> Row:
    """One header of two rows. "Calls" or "Puts" above gives its side to the prices under it and to its right."""
    above, headers, side = identify(upper, mapping), [], ""
    prices = {
        i for i, header in identify(lower, mapping).items() if header.field in PRICES and not header.side
    }
    for i, (a, b) in enumerate(zip_longest(upper, lower)):
        side = (above[i].side if i in above else "") if clean(a) else side
        headers.append((side if i in prices else None, b if clean(b) else a))
    sides = [side for side, _ in headers if side is not None]
    is_sided = sides.count("call") == sides.count("put") == len(sides) / 2 and not mapping
    return [f"{side} {clean(text)}" if side and is_sided else text for side, text in headers]
