"""Which column holds what: one quote per row, or a call beside a put."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import Question, ReadOptions
from jaxvol.market.parse.by_values import Survey, survey_columns
from jaxvol.market.parse.by_values.shapes import Sample, holds_codes, holds_types
from jaxvol.market.parse.columns_line import (
    as_flag,
    as_mapping,
    columns_note,
    positions,
    showing,
    shown_with,
    spelling,
)
from jaxvol.market.parse.headers import (
    BARE_SIDE,
    BY_VALUES,
    KEY,
    PER_SIDE,
    PRICES,
    TIMES,
    Header,
    hints,
    recognise,
)
from jaxvol.market.parse.layouts import unread_layout
from jaxvol.market.parse.symbols import family, parse_symbol, type_within
from jaxvol.market.parse.synonyms import SYNONYMS
from jaxvol.tables.columns import Chunk, Column, NoTable, Table, texts_of
from jaxvol.tables.dates import is_date, parse_dates
from jaxvol.tables.json_text import PARENT
from jaxvol.tables.numbers import any_number, is_blank
from jaxvol.tables.text import clean, listed, shown

#: A row is known by the first of these that its table has.
KEYS = ("strike", "symbol", "moneyness", "delta")
_INTERNAL = ("row", "dividends", "cash_until", "jaxvol_format")
_MAPPABLE = [
    *(name for name in SYNONYMS if name not in _INTERNAL),
    "stamp",
    *(f"{side}_{name}" for side in ("call", "put") for name in PER_SIDE),
]
_RATES = {"rate", "dividend_yield"}


@dataclass(frozen=True)
class ColumnMap:
    headers: list[str]
    blocks: list[dict[str, int]]  # field -> column; two blocks where calls stand beside puts
    sides: list[str]  # of each block, where the headers say
    units: dict[str, str]
    by_values: dict[int, str]  # the columns that were known by their cells
    spare: dict[str, list[int]]  # unused columns, by what they look like
    first: Chunk  # the table's first chunk, with its unused columns
    given: dict[str, str]  # what the user's --columns says

    def __contains__(self, name: str) -> bool:
        return name in self.blocks[0]

    @property
    def used(self) -> list[int]:
        return sorted({i for block in self.blocks for i in block.values()})

    def offer(self, kind: str, name: str) -> str:
        """A remedy that names the unused columns of a kind, or nothing if there are none."""
        if not (columns := [i for i in self.spare.get(kind, ()) if self.headers[i]]):
            return ""
        headers = " or ".join(shown(self.headers[i]) for i in columns[:4])
        remedy = as_flag(self.given | {name: spelling(columns[:1], self.headers)})
        return f" If {headers} holds it, say so, as in {remedy}."

    def mapping(self, without: Sequence[int] = ()) -> dict[str, str]:
        """The value of `--columns` that gives this reading, but for the columns `without`."""
        taken: dict[str, list[int]] = {}
        for block, side in zip(self.blocks, self.sides, strict=True):
            for name, i in block.items():
                is_shared = len(self.blocks) > 1 and self.blocks[0].get(name) == self.blocks[1].get(name)
                is_in_code = name != "strike" and i == block.get("strike")
                ours = f"{side}_{name}" if side and name in PER_SIDE and not is_shared else name
                if not (name in _INTERNAL or is_in_code or i in without or i in taken.get(ours, ())):
                    taken.setdefault(ours, []).append(i)
        return as_mapping(taken, self.headers) | {name: "" for name, text in self.given.items() if not text}

    def note(self, without: Sequence[int] = ()) -> str:
        return columns_note(self.mapping(without), [self.headers[i] for i in self.spare.get("prices", ())])

    @property
    def anchor(self) -> int:
        """The column that every quote must fill."""
        return next(self.blocks[0][key] for key in KEYS if key in self)


def identify(cells: Sequence[Any], mapping: dict[str, str]) -> dict[int, Header]:
    """The recognised columns of a would-be header row. A user's mapping replaces our guess for that field."""
    headers = [clean(cell) for cell in cells]
    found = {i: header for i, text in enumerate(headers) if (header := recognise(text))}
    for ours, theirs in mapping.items():
        if ours not in _MAPPABLE:
            raise unknown_name("column in --columns", ours, _MAPPABLE)
        side, _, name = ours.partition("_") if ours.startswith(("call_", "put_")) else ("", "", ours)
        # Naming a price column asks for it to be fitted, so it displaces the bid and ask too.
        displaced = PRICES if theirs and name in ("price", "last", "iv") else (name,)
        found = {i: h for i, h in found.items() if h.rank < 0 or h.field not in displaced}
        for i in positions(theirs, headers):
            guess = recognise(headers[i])
            found[i] = Header(name, -1, side, guess.unit if guess else "")
    return found


def has_prices(found: dict[int, Header]) -> bool:
    return any(header.field in PRICES for header in found.values())


def is_header(found: dict[int, Header], key: str = "strike") -> bool:
    """Whether the row names `key` and some prices, which may be headed just "Call" and "Put"."""
    has_key = any(header.field == key and header.rank != BARE_SIDE for header in found.values())
    if key in KEYS[2:]:  # which only vols are quoted by
        return has_key and {header.field for header in found.values()} & set(PRICES) == {"iv"}
    return has_key and (has_prices(found) or (key == "strike" and any(h.side for h in found.values())))


def no_header(
    name: str,
    rows: Sequence[Sequence[Any]],
    mapping: dict[str, str],
    needs_prices: bool,
    survey: Survey | None = None,
) -> InputError:
    """Say all that the most promising row lacks, apart from what its columns' values showed."""

    def promise(row: Sequence[Any]) -> tuple[int, int]:
        named = sum(header.rank != BARE_SIDE for header in identify(row, mapping).values())
        return named, sum(bool(clean(cell)) for cell in row)

    best = max(rows, key=promise, default=[])
    _check_mapping(name, best, mapping)
    found = survey.found if survey else identify(best, mapping)
    fields, note = {header.field for header in found.values()}, _note_so_far(found, list(map(clean, best)))
    if needs_prices and "strike" not in fields and (cause := unread_layout(best)):
        return shown_with(NoTable(f"{name} has no strike column. {cause}"), note)
    fields |= {name for name in ("date", "expiry") if survey and getattr(survey.options, name)}
    missing = {} if "strike" in fields or (survey and "symbol" in fields) else {"strike": "strike=HEADER"}
    if needs_prices and fields.isdisjoint(("price", "last", "iv")) and not {"bid", "ask"} <= fields:
        missing["price, bid and ask, or iv"] = "bid=HEADER,ask=HEADER"
    if fields.isdisjoint((*TIMES, "symbol")):
        missing["maturity, days or expiry"] = "expiry=HEADER"
    if fields.isdisjoint(("date", "stamp", "last_trade", *TIMES[1:])):
        missing["quote date"] = "date=HEADER"
    seen = listed([shown(cell) for cell in best if clean(cell)], 12) or "none"
    others = "; price= and iv= serve for bid and ask" * any("bid" in lack for lack in missing)
    alike = "".join(
        f" {listed([shown(best[i]) for i in columns])} may hold {kind}."
        for kind in ("strikes", "prices", "dates")
        if survey and (columns := survey.spare.get(kind))
    )
    message = (
        f"{name} has {'; '.join(f'no {lack} column' for lack in missing) or 'no quotes'} (its headers: {seen}).{alike} "
        f"Add what is missing, or name yours with --columns '{','.join(missing.values())}'{others}."
    )
    return shown_with(NoTable(message), note)


def _note_so_far(found: dict[int, Header], headers: list[str]) -> str:
    """For a refusal that comes before the columns are settled: the likeliest one for each field."""
    taken: dict[str, list[int]] = {}
    for i, header in sorted(found.items(), key=lambda item: (item[1].rank, item[0])):
        name = f"{header.side}_{header.field}" if header.side else header.field
        if name in _MAPPABLE and header.rank != BARE_SIDE:
            taken.setdefault(name, [i])
    return columns_note(as_mapping(taken, headers))


def _check_mapping(name: str, cells: Sequence[Any], mapping: dict[str, str]) -> None:
    for theirs in mapping.values():
        if theirs and not positions(theirs, cells):
            seen = listed([shown(cell) for cell in cells if clean(cell)], 30)
            raise NoTable(f"{name} has no column {shown(theirs)}. In --columns, choose from: {seen}.")


def map_columns(
    table: Table, chunk: Chunk, options: ReadOptions, *, needs_prices: bool = True, skips_blank: bool = False
) -> ColumnMap:
    """What the table's columns hold. The cells of its first `chunk` settle headers that can mean two things."""
    mapping = options.column_map()
    if needs_prices and len(mapping) > 1:
        # Our own line, pasted back, must change nothing, though a named column is otherwise taken on trust.
        with contextlib.suppress(InputError):
            own = _map_columns(table, chunk, replace(options, columns=None), needs_prices, skips_blank)
            if mapping.items() <= own.mapping().items() and own.mapping().keys() - mapping.keys() <= _RATES:
                return own
    return _map_columns(table, chunk, options, needs_prices, skips_blank)


def _map_columns(
    table: Table, chunk: Chunk, options: ReadOptions, needs_prices: bool, skips_blank: bool
) -> ColumnMap:
    name, headers, mapping = table.name, [clean(header) for header in table.headers], options.column_map()
    _check_mapping(name, headers, mapping)
    found = {}
    for i, header in identify(headers, mapping).items():
        is_skipped = (
            skips_blank
            and header.field not in ("strike", "type")
            and all(map(is_blank, chunk.columns[i].distinct[1]))
        )
        if not is_skipped and (settled := _settled(header, chunk.columns[i], headers[i])):
            found[i] = settled
    found = _in_context(found, headers, chunk, options)
    with showing(_note_so_far(found, headers)):
        _check_width(table, chunk, found)
        survey = survey_columns(found, headers, chunk, options) if needs_prices else None
        blocks, sides, units = _blocks(_with_true_sides(found, chunk), headers, chunk, name, mapping)
    if blocks[0].keys().isdisjoint(KEYS if needs_prices else KEYS[:2]) or (
        needs_prices and blocks[0].keys().isdisjoint(PRICES)
    ):
        raise no_header(name, [headers], mapping, needs_prices, survey)
    used = {i for block in blocks for i in block.values()}
    by_values = {i: h.field for i, h in found.items() if h.rank == BY_VALUES and i in used}
    spare = dict(survey.spare) if survey else {}
    if survey:
        named = [
            i for i in chunk.columns if _names_a_price(headers[i]) and survey.samples[i].kind == "numbers"
        ]
        spare["prices"] = sorted({*spare.get("prices", ()), *named})
    spare = {kind: [i for i in columns if i not in used] for kind, columns in spare.items()}
    return ColumnMap(headers, blocks, sides, units, by_values, spare, chunk, mapping)


def _names_a_price(header: str) -> bool:
    if header.startswith(PARENT):
        return False
    if known := recognise(header):
        return known.field in PRICES[:-1]
    named = hints(header).keys() - {"call", "put"}
    return bool(named) and named <= set(PRICES[:-1])


def _with_true_sides(found: dict[int, Header], chunk: Chunk) -> dict[int, Header]:
    """Whether calls stand beside puts, as far as the columns of types settle it."""
    fields = [header.field for header in found.values()]
    if fields.count("strike") == 2 or any(fields.count(field) == 2 for field in PRICES):
        # The calls' tickers, such as "XYZ 4 C900", are no column of types for the puts beside them.
        found = {
            i: header
            for i, header in found.items()
            if header[:2] != ("type", BY_VALUES)
            or len({kind for cell in chunk.columns[i].sample() if (kind := type_within(cell)) >= 0}) > 1
        }
    sided = [header for header in found.values() if header.field in PRICES and header.side]
    plain = {header.field for header in found.values() if not header.side}
    is_typed = not plain.isdisjoint(("type", "is_call", "symbol"))
    own = {header.field for header in sided}
    is_all = plain.isdisjoint(PRICES[:-1]) or own >= {"bid", "ask"}
    if is_typed and len({header.side for header in sided}) == 1 and is_all and plain.isdisjoint(own):
        return {i: header._replace(side="") for i, header in found.items()}  # the P of "PBid" is not for put
    return found


def _check_width(table: Table, chunk: Chunk, found: dict[int, Header]) -> None:
    """Rows that are all shorter than the header may lack any column, which shifts those after it."""
    if not 0 < chunk.usual_cells < len(texts_of(table.headers)):
        return
    wanted = dict.fromkeys(("strike", *PRICES), "numbers") | {"type": "text", "last_trade": "dates"}
    for i, header in found.items():
        kind, usual = Sample(chunk.columns[i]).kind, wanted.get(header.field)
        is_lost = i >= chunk.usual_cells and header.field in ("strike", "type", "bid", "ask", "expiry")
        if is_lost or (kind and usual and kind != usual and (kind, usual) != ("numbers", "text")):
            raise InputError(
                f"{table.name}: the rows have {chunk.usual_cells} cells and the header {len(table.headers)}, and "
                f"{shown(table.headers[i])} has {kind or 'nothing'} under it. Remove the header that has no cells."
            )


def _blocks(
    found: dict[int, Header], headers: list[str], chunk: Chunk, name: str, mapping: dict[str, str]
) -> tuple[list[dict[str, int]], list[str], dict[str, str]]:
    """The best column for each field, in one block or in two, with the blocks' sides and the fields' units."""
    # Of two columns with one name, such as Bid and Bid_USD, that in a currency is the better.
    ranked: dict[tuple[str, str], dict[tuple[int, bool], list[int]]] = {}
    for i, h in sorted(found.items()):
        ranked.setdefault((h.field, h.side), {}).setdefault((h.rank, h.unit != "cash"), []).append(i)
    winners = {key: columns[min(columns)] for key, columns in ranked.items()}

    def best(field: str, side: str = "") -> list[int]:
        return winners.get((field, side), [])

    units = {h.field: h.unit for i, h in found.items() if i in best(h.field, h.side)}
    shared = {h.field: columns[0] for h in found.values() if (columns := best(h.field))}
    sides = [side for side in ("call", "put") if any(best(field, side) for field in PRICES)]
    typed = "type" in shared or "is_call" in shared
    if len(sides) == 2 or (sides and not typed and shared.keys().isdisjoint(PRICES[:-1])):
        blocks = []
        for side in sides:
            block = {
                f: i for f, i in shared.items() if f not in (*PRICES, "type", "is_call", "symbol", "volume")
            }
            blocks.append(block | {f: columns[0] for f in PER_SIDE if (columns := best(f, side))})
        if len(best("strike")) == 2 and len(blocks) == 2:
            left, right = sorted(blocks, key=lambda block: min(block[f] for f in PRICES if f in block))
            left["strike"], right["strike"] = best("strike")
        return _in_common(blocks), sides, units

    twice = [field for field in PRICES if len(best(field)) > 1]
    if twice and all(len(best(field)) == 2 for field in twice) and len(best("type")) != 1:
        blocks = [
            {f: i for f, i in shared.items() if f not in (*PRICES, "symbol", "volume")} for _ in range(2)
        ]
        for field in (*twice, "strike", "type", "expiry", "symbol", "weight", "last_trade", "volume"):
            columns = sorted(best(field) or best(field, "call") + best(field, "put"))
            if len(columns) == 2:
                blocks[0][field], blocks[1][field] = columns
        return blocks, ["", ""], units

    prices = ("bid", "ask") if "bid" in shared and "ask" in shared else PRICES
    doubts = {
        field: [headers[i] for i in columns]
        for field in (*prices, *TIMES, "strike", "spot", "forward", "rate", "dividend_yield")
        if (columns := best(field))
        and not all(_agree(chunk.columns[columns[0]], chunk.columns[i]) for i in columns[1:])
    }
    if doubts:
        listing = "; ".join(f"{field}, {' and '.join(map(shown, names))}" for field, names in doubts.items())
        problem = f"{name} has more than one column for the {listing}, and they differ."
        choice = mapping | {field: spelling(best(field)[:1], headers) for field in doubts}
        trial = ",".join(f"{ours}={theirs}" for ours, theirs in choice.items())
        raise Question(f"{problem} Choose, as in {as_flag(choice)}.", columns=trial)
    if units.get("strike") == "code":
        shared.setdefault("type", shared["strike"])
        if "underlying" not in shared:  # with no expiries to part them, each month's series stands alone
            shared["underlying"] = shared["strike"]
            units["underlying"] = "" if shared.keys().isdisjoint(TIMES) else "stem"
    elif "type" not in mapping and not ("type" in shared and holds_types(chunk.columns[shared["type"]])):
        # Headers such as "side" may hold other things, and calls and puts may stand under any header.
        taken = set(shared.values())
        free = (i for i in chunk.columns if i not in taken and holds_types(chunk.columns[i]))
        if "is_call" in shared:
            shared.pop("type", None)
        elif "symbol" not in shared and (holder := next(free, None)) is not None:
            shared["type"] = holder
    return [shared], [""], units


def _in_context(
    found: dict[int, Header], headers: list[str], chunk: Chunk, options: ReadOptions
) -> dict[int, Header]:
    """The headers' meanings in the light of each other, and what stands under headers that we do not know."""
    fields = {header.field for header in found.values()}
    unknown = [i for i in chunk.columns if i not in found]
    if fields.isdisjoint(KEYS[:2]) or fields.isdisjoint(("symbol", *TIMES)):
        described = (i for i in unknown if any(parse_symbol(cell)[0] for cell in chunk.columns[i].sample(5)))
        types = {i: {parse_symbol(cell)[2] for cell in chunk.columns[i].sample(5)} for i in described}
        is_beside = sorted(map(list, types.values())) == [[0], [1]]
        found |= {i: Header("symbol", 99, ("call" if 1 in types[i] else "put") * is_beside) for i in types}
    if options.underlying and not any(h.field == "underlying" and h.rank < 0 for h in found.values()):
        wanted = family(options.underlying)
        named = [i for i, header in found.items() if header.field in ("underlying", "root")]
        few = (i for i in named + unknown if len(chunk.columns[i].distinct[1]) < max(len(chunk) / 2, 2))
        holder = next((i for i in few if wanted in map(family, chunk.columns[i].distinct[1])), None)
        if holder is not None and holder not in named:
            found[holder] = Header("underlying", -1)
    key = next((key for key in KEYS if any(header.field == key for header in found.values())), None)
    is_by_vol = fields & set(PRICES) == {"iv"}
    found = {i: h for i, h in found.items() if h.field not in KEYS[2:] or (h.field == key and is_by_vol)}
    if "rd" in (keys := [header.lower().replace("_", "") for header in headers]) and "rf" in keys:
        found[keys.index("rf")] = Header("dividend_yield")  # the foreign rate, beside the domestic one
    return found


def _agree(one: Column, other: Column) -> bool:
    if one.texts() == other.texts():
        return True
    numbers = [column.map(any_number, float) for column in (one, other)]
    numbers = [parse_dates(column).days for column in (one, other)] if np.isnan(numbers[0]).all() else numbers
    return not np.isnan(numbers[0]).all() and np.allclose(
        numbers[0], numbers[1], rtol=1e-6, atol=0, equal_nan=True
    )


def _in_common(blocks: list[dict[str, int]]) -> list[dict[str, int]]:
    return [{f: i for f, i in block.items() if all(f in other for other in blocks)} for block in blocks]


def _settled(header: Header, column: Column, text: str) -> Header | None:
    """The header's meaning in the light of its cells."""

    def numbers() -> list[float]:
        return [value for cell in column.sample() if (value := any_number(cell)) > 0]

    if header.field == "strike" and not any_number(column.sample(1)[0]) > 0 and holds_codes(column):
        return header._replace(unit="code")
    if header.rank < 0:
        return header
    is_level = header.field in ("spot", "forward", "rate") and text.startswith(PARENT)
    if (is_level and Sample(column).kind != "numbers") or (
        header.field == "style" and len(set(numbers())) > 3
    ):
        return None  # such as "s": "ok" around JSON's records, or "Exercise" over strikes
    if header.field == "symbol" and not any(parse_symbol(cell)[0] for cell in column.sample()):
        if header.side:
            return Header("price", 99, header.side) if header.rank == BARE_SIDE and numbers() else None
        return Header("underlying", 99) if text.lower() in ("symbol", "ticker", "product") else None
    if header.field == "expiry" and not any(map(is_date, column.sample(8))):
        return (
            None if header.rank == KEY else header._replace(rank=header.rank + KEY)
        )  # "3M" yields to a date
    if header.field == "date" and "creation" in text.lower():  # of a snapshot, or else of each contract
        days = parse_dates(column).days
        return header if np.fmax.reduce(days) - np.fmin.reduce(days) < 0.01 else None
    if header.field == "iv" and text.lower().rstrip(".").endswith("vol") and len(text) <= 9:
        is_volume = text.lower().split()[-1].rstrip(".") == "vol" and all(v % 1 == 0 for v in numbers())
        return Header("volume", 99, header.side) if is_volume else header
    if header.field == "settlement" and any(value != 1 for value in numbers()):
        return Header("last")
    if header.field == "underlying" and text.lower() == "underlying":
        values = numbers()  # six whole digits are an exchange's code, such as 510050
        if values and any(value % 1 or value < 1e5 for value in values):
            return Header("spot", 99)
    return header
