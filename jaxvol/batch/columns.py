"""Which column of a file of contracts holds what."""

from dataclasses import dataclass, field

import numpy as np

from jaxvol.batch.chunks import Chunk, Sheet
from jaxvol.batch.delimited import Rows
from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import identify
from jaxvol.market.parse.headers import BARE_SIDE, Header
from jaxvol.market.parse.symbols import parse_symbol, parse_type
from jaxvol.tables.numbers import MISSING, parse_number
from jaxvol.tables.text import clean, listed, shown

_TERMS = (
    *("strike", "type", "is_call", "expiry", "maturity", "years", "days", "date"),
    *("spot", "forward", "rate", "dividend_yield", "discount"),
)
_QUOTES = ("price", "bid", "ask", "last")


@dataclass
class Columns:
    """The position of each field that the file has, and the unit that its header states."""

    headers: list[str]
    positions: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    def __getitem__(self, name: str) -> int:
        return self.positions[name]

    def header(self, name: str) -> str:
        return shown(self.headers[self[name]])


def find_header(name: str, rows: Rows, options: ReadOptions) -> int:
    """The first row that names a strike, or else a symbol. Titles may stand above it."""
    found = [identify(row, options.column_map()).values() for row in rows]
    for key in ("strike", "symbol"):
        having = [at for at, row in enumerate(found) if any(_names(header, key) for header in row)]
        if having:  # a title such as "Strike: 100" names fewer things than the header does
            return max(having, key=lambda at: len(found[at]))
    raise _no_strike(name, rows[max(range(len(rows)), key=lambda at: len(found[at]))])


def find_columns(sheet: Sheet, chunk: Chunk, options: ReadOptions, is_whole: bool) -> Columns:
    """Judge by the headers and the first chunk. `is_whole` says that there is no other chunk."""
    headers, mapping = [clean(header) for header in sheet.headers], options.column_map()
    for theirs in mapping.values():
        if theirs and clean(theirs).casefold() not in map(str.casefold, headers):
            seen = listed([shown(header) for header in headers], 30)
            raise InputError(
                f"{sheet.name} has no column {shown(theirs)}. In --columns, choose from: {seen}."
            )
    columns, ranks = Columns(headers), {}
    found = identify(headers, mapping)
    _refuse_side_by_side(sheet.name, list(found.values()))
    for i, guess in sorted(found.items(), key=lambda pair: pair[1].rank):
        name = _meaning(guess, headers[i], chunk.sample(i))
        is_needed = name == "strike" or (name == "type" and not options.option_type)
        if name is None or (is_whole and not is_needed and all(map(_is_blank, chunk.cells(i)))):
            continue
        if name not in columns:
            columns.positions[name], columns.units[name], ranks[name] = i, guess.unit, guess.rank
        elif name in _TERMS and ranks[name] == guess.rank and chunk.texts(i) != chunk.texts(columns[name]):
            raise InputError(
                f"{sheet.name} has more than one column {shown(headers[i])}, and they differ. "
                "Rename or remove the one that should not be read."
            )
    if "strike" not in columns and "symbol" not in columns:
        raise _no_strike(sheet.name, headers)
    if "type" not in mapping and options.call_code is None:
        _find_types(columns, chunk)
    return columns


def _is_blank(cell: object) -> bool:
    return clean(cell).lower() in MISSING


def has_quotes(columns: Columns) -> bool:
    return "price" in columns or "last" in columns or ("bid" in columns and "ask" in columns)


def _names(header: Header, key: str) -> bool:
    return header.field == key and header.rank != BARE_SIDE


def _no_strike(name: str, headers: list[str]) -> InputError:
    seen = listed([shown(cell) for cell in headers if clean(cell)], 12) or "none"
    return InputError(
        f"{name} has no strike column (its headers: {seen}). "
        "Add one, or name yours with --columns 'strike=HEADER'."
    )


def _refuse_side_by_side(name: str, found: list[Header]) -> None:
    fields = [header.field for header in found]
    sides = {header.side for header in found if header.field in _QUOTES or header.rank == BARE_SIDE}
    has_pairs = {"call", "put"} <= sides or any(
        found.count(header) > 1 for header in found if header.field in _QUOTES
    )
    if has_pairs and fields.count("type") != 1:
        raise InputError(
            f"{name} has calls beside puts, and pricing needs one contract to a row. "
            "Write it that way with `jaxvol chain FILE --out tidy.csv`, and price that."
        )


def _meaning(header: Header, text: str, sample: np.ndarray) -> str | None:
    """The header's field in the light of its cells, or None if pricing has no use for it."""
    if header.field == "symbol":
        return "symbol" if any(parse_symbol(cell)[0] for cell in sample) else None
    if header.field == "underlying_price":
        return "spot"
    if header.field == "underlying" and text.lower() == "underlying":
        values = [value for cell in sample if (value := parse_number(cell) or 0) > 0]
        # Six whole digits are an exchange's code, such as 510050.
        return "spot" if any(value % 1 or value < 1e5 for value in values) else None
    if header.field == "settlement" and any((parse_number(cell) or 0) > 1 for cell in sample):
        return "last"
    return header.field if header.field in (*_TERMS, *_QUOTES, "root", "settlement", "style") else None


def _find_types(columns: Columns, chunk: Chunk) -> None:
    """Headers such as "side" may hold other things, and calls and puts may stand under any header."""

    def holds_types(i: int) -> bool:
        cells = chunk.sample(i, 20)
        return cells.dtype == object and 2 * sum(parse_type(cell) >= 0 for cell in cells) >= len(cells)

    if "type" in columns and holds_types(columns["type"]):
        return
    if "is_call" in columns or "symbol" in columns:
        columns.positions.pop("type", None)
    elif others := [i for i in range(len(columns.headers)) if holds_types(i)]:
        columns.positions["type"] = others[0]
