"""Which quotes are calls: from words, symbols or headings, or else from how prices move with the strike."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.symbols import Contracts, parse_type
from jaxvol.market.quotes import Quotes
from jaxvol.tables.numbers import distinct
from jaxvol.tables.text import clean, listed, shown

_TRUTH = {"true": 1.0, "1": 1.0, "yes": 1.0, "false": 0.0, "0": 0.0, "-1": 0.0, "no": 0.0}


def read_types(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> None:
    """Set `is_call`. Vols without a type get `untyped` instead, since either side has the same vol."""
    table, layout = cells.table, cells.table.layout
    blocks = len(layout.blocks)
    if layout.sides[0]:
        is_call = np.tile([side == "call" for side in layout.sides], len(table.rows))
    elif (named := _from_column(cells, quotes, contracts)) is not None:
        is_call = named
    elif contracts:
        is_call = contracts.is_call == 1
        cells.complain(np.isnan(contracts.is_call), "symbol", "an option symbol")
    elif blocks == 2:
        left = np.arange(len(quotes)) % 2 == 0
        left_is_call = _first_is_call(cells, quotes, left)
        is_call = left if left_is_call in (True, None) else ~left
        why = "as is usual" if left_is_call is None else "since their prices fall as the strike rises"
        quotes.notes.append(f"Calls are the {'left' if is_call[0] else 'right'}-hand columns, {why}.")
    else:
        is_call = _without_column(cells, quotes)
    quotes["is_call"] = is_call


def _code(cell: object) -> str:
    return clean(cell).lower().removesuffix(".0").removeprefix("+")


def _from_column(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> np.ndarray | None:
    table, call_code = cells.table, cells.options.call_code
    name = "type" if table.has("type") else "is_call"
    if not table.has(name):
        return None
    codes, values = distinct(table.cells(name))
    words = [_code(value) for value in values]
    types = np.array([_TRUTH.get(word, np.nan) if name == "is_call" else parse_type(word) for word in words])
    if call_code is None and not np.isnan(types).all():
        cells.complain(np.isnan(types)[codes], name, "call or put" if name == "type" else "true or false")
        return types[codes] == 1
    if call_code is None and contracts:
        return None
    kinds, header = sorted(set(words) - {""}), shown(table.header(name))
    if not kinds:
        return None
    cells.complain(np.array([not word for word in words])[codes], name, "call or put")
    if len(kinds) > 2 or (len(kinds) == 2 and call_code is not None and _code(call_code) not in kinds):
        raise InputError(
            f"{quotes.name}: {header} holds {listed([shown(kind) for kind in kinds])}. "
            "Write call or put there, or use two codes and give the one for calls with --call-code."
        )
    if call_code is None:
        first_is_call = _first_is_call(cells, quotes, np.array([word == kinds[0] for word in words])[codes])
        if first_is_call is None:
            raise InputError(
                f"{quotes.name}, row {cells.rows[0]}: {header} holds {' and '.join(map(shown, kinds))}, "
                "and the prices do not show which means a call. Write call or put, or give --call-code."
            )
        meaning = "a call, since those prices fall" if first_is_call else "a put, since those prices rise"
        quotes.notes.append(f"{shown(kinds[0])} under {header} means {meaning} as the strike rises.")
        return np.array([(word == kinds[0]) == first_is_call for word in words])[codes]
    return np.array([word == _code(call_code) for word in words])[codes]


def _without_column(cells: Cells, quotes: Quotes) -> np.ndarray:
    everything = np.ones(len(quotes), bool)
    if cells.options.option_type:
        return everything & (cells.options.option_type == "call")
    if (sections := titles.by_section(cells.table, cells.rows, titles.section_type)) is not None:
        quotes.notes.append("Calls and puts are told apart by the headings above them.")
        return sections == 1
    if "price" not in quotes and "bid" not in quotes:
        quotes["untyped"] = everything
        quotes.notes.append("The vols have no type, so each is taken as the out-of-the-money option's.")
        return everything
    falling = _falling(cells, quotes, everything, needed=0.95)
    if falling is None:
        raise InputError(
            f"{quotes.name} has no type column, and its prices do not show whether they are calls or puts. "
            "Add a type column, name yours with --columns 'type=HEADER', or give --option-type."
        )
    kind, move = ("calls", "fall") if falling else ("puts", "rise")
    quotes.notes.append(f"There is no type column. All are {kind}, since prices {move} as the strike rises.")
    return everything & falling


def _first_is_call(cells: Cells, quotes: Quotes, first: np.ndarray) -> bool | None:
    one, other = _falling(cells, quotes, first), _falling(cells, quotes, ~first)
    if one == other:
        return None
    return one if one is not None else not other


def _falling(cells: Cells, quotes: Quotes, among: np.ndarray, needed: float = 0.8) -> bool | None:
    """Whether prices fall with the strike within each expiry, as calls do; None if they do not agree."""
    price = quotes.mid()
    usable = np.flatnonzero(among & (price > 0) & (quotes["strike"] > 0))
    names = [name for name in ("date", "expiry", "maturity", "years", "days") if cells.table.has(name)]
    keys = [distinct(cells.table.cells(name))[0] for name in names]
    keys.append(np.searchsorted([line for line, _ in cells.table.captions], cells.rows))
    order = usable[np.lexsort([key[usable] for key in (quotes["strike"], *keys)])]
    within = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    steps = np.diff(price[order])[within]
    down, moved = -steps[steps < 0].sum(), abs(steps).sum()
    falls, rises = np.sum(steps < 0), np.sum(steps > 0)
    if falls + rises < 2:
        return None
    if falls > rises and down >= needed * moved:
        return True
    return False if rises > falls and moved - down >= needed * moved else None
