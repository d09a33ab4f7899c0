"""From a table to a chain's quotes: the contracts, with their prices, names and weights."""

import re

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.chain import FORMAT
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.columns_line import as_flag, showing
from jaxvol.market.parse.contracts import read_strikes, read_terms
from jaxvol.market.parse.header_row import open_quotes
from jaxvol.market.parse.labelled import add_labelled_facts
from jaxvol.market.parse.matrix import Matrix
from jaxvol.market.parse.missing_dates import trade_days
from jaxvol.market.parse.rows import gather
from jaxvol.market.parse.sheets import is_a_sheet_an_expiry, stack_sheets
from jaxvol.market.parse.symbols import family, stem, type_within
from jaxvol.market.parse.vols import read_vols
from jaxvol.market.quotes import Quotes
from jaxvol.tables.columns import Table
from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.sources import Source
from jaxvol.tables.text import clean, listed, shown

_SAVED_FIT = re.compile(rb'\W*format":\s*\d+,\s*"(model|fits)"')


def extract(source: Source, options: ReadOptions) -> Quotes:
    if _SAVED_FIT.match(source.start(100)):
        raise InputError(
            f"{source.name} is a saved fit, not a chain. Give a file of option quotes. A fit can serve as the "
            "prior or the start of another, or be updated."
        )
    table = open_quotes(source, options)
    try:
        stacked = stack_sheets(table)
        if stacked and is_a_sheet_an_expiry(quotes := _from_table(stacked[0], options), stacked[1]):
            return quotes
        fault = ""
    except InputError as error:
        stacked, fault = None, str(error)
    if not (stacked or fault):
        return _from_table(table, options)
    quotes = _from_table(open_quotes(source, options), options)  # the first sheet alone, from its start
    if fault:
        quotes.warn(f"The sheets are not read as one chain: {fault}")
    else:
        quotes.notes.append(
            "The sheets are not read as one chain, since they share expiries or differ in day or stock."
        )
    return quotes


def _from_table(table: Table, options: ReadOptions) -> Quotes:
    columns, chunk = gather(table, options)
    not_columns = add_labelled_facts(table, columns, chunk, options)
    not_columns += table.made if isinstance(table, Matrix) else []
    with showing(columns.note(not_columns)):
        cells = Cells(table, columns, chunk, options)
        quotes = _from_cells(cells)
    _account_for_columns(cells, quotes, not_columns)
    return quotes


def _from_cells(cells: Cells) -> Quotes:
    table = cells.table
    if (version := cells.optional("jaxvol_format")) and (version.values > FORMAT).any():
        raise InputError(
            f"{table.name} is in format {np.nanmax(version.values):g}, and this jaxvol reads up to "
            f"format {FORMAT}. Upgrade jaxvol."
        )
    quotes = read_strikes(cells)
    if isinstance(table, Matrix):
        quotes.matrix = not table.units  # ours says what its strikes are
        cells.columns.units.update(table.units)
    quotes.finished = quotes.tidy and all(n in cells for n in ("row", "forward", "discount", "price", "iv"))
    _read_prices(cells, quotes)
    read_terms(cells, quotes)
    read_vols(cells, quotes)
    _read_names(cells, quotes)
    _mark_idle_rows(cells, quotes)
    if "american" not in quotes and titles.american(cells):
        quotes["american"] = True
    if weight := cells.optional("weight"):
        quotes["weight"] = weight.values
        cells.complain(~(weight.values >= 0), "weight", "zero or more")
    if quotes.finished:
        rows = cells.numbers("row").values
        quotes["row"] = np.where(np.isnan(rows), cells.rows, rows).astype(int)
        if "expiry" in cells:
            quotes["label"] = cells["expiry"].cells()
    if "dividends" in cells:
        quotes["dividends"] = cells["dividends"].map(clean, object)
    if "cash_until" in cells:
        quotes["cash_until"] = cells.numbers("cash_until").values
    if cells.complaints:
        is_bad = np.logical_or.reduce([complaint.mask for complaint in cells.complaints])
        quotes["fault"], quotes.describe_fault = np.where(is_bad, np.arange(len(quotes)), -1), cells.describe
    if skipped := [str(line) for line in sorted({line for line, _ in table.titles if line > 0})]:
        quotes.notes.append(f"Rows that are titles or footers, not quotes: {listed(skipped)}.")
    return quotes


def _read_prices(cells: Cells, quotes: Quotes) -> None:
    """Bids and asks come first. A vendor's other prices may be days old, so they are a last resort."""

    def read(name: str) -> np.ndarray | None:
        parsed = cells.optional(name)
        if parsed and quotes.tidy and name != "bid":  # a mid less half a spread may go below zero
            cells.complain(parsed.values < 0, name, "zero or more")
        return parsed.values if parsed else None

    bid, ask, live = read("bid"), read("ask"), 0
    if bid is not None and ask is not None:
        quotes["bid"], quotes["ask"] = bid, ask
        if not quotes.tidy:
            live = int(np.sum((bid > 0) & (ask > 0)))
            if live > max(2, len(quotes) / 50) or (live and not _has_more_trades(cells, live)):
                return
            del quotes.columns["bid"], quotes.columns["ask"]
    for name in ("price", "last"):
        if "price" not in quotes and (price := read(name)) is not None:
            quotes["price"] = price
            if not quotes.tidy:
                few = (
                    f"Only {live} of {len(quotes):,} quotes have a bid and an ask"
                    if live
                    else "There are no bids and asks"
                )
                quotes.notes.append(f"{few}, so prices are {cells.header(name)}.")
    if not ("bid" in quotes or "price" in quotes or cells.optional("iv")):
        lone = "" if (bid is None) == (ask is None) else "no ask" if ask is None else "no bid"
        raise InputError(
            f"{quotes.name} has {lone + ' prices' if lone else 'no prices in its price columns'}. It needs "
            "price, both bid and ask, or iv: add them, or name yours with --columns 'bid=HEADER,ask=HEADER'."
        )


def _has_more_trades(cells: Cells, live: int) -> bool:
    """After hours a few stray bids remain, and say less than the day's last prices."""
    prices = (parse_numbers(cells[name]).values for name in ("price", "last") if name in cells)
    return any(np.sum(price > 0) > 5 * live for price in prices)


def _read_names(cells: Cells, quotes: Quotes) -> None:
    if cells.roots:  # AAPL1 is AAPL after a corporate action, and delivers something else
        known = {clean(root).upper() for root in cells.roots.distinct[1]}
        quotes["adjusted"] = cells.roots.map(
            lambda c: (root := clean(c).upper())[-1:].isdigit() and root[:-1] in known
        )
    if names := cells.get("underlying") or cells.roots:
        is_stem = cells.columns.units.get("underlying") == "stem"
        quotes["underlying"] = names.map(stem if is_stem else family, object)
        quotes["is stem"] = is_stem or cells.columns.units.get("strike") == "code"


def _mark_idle_rows(cells: Cells, quotes: Quotes) -> None:
    """Exchanges list futures among their options, and a price for each contract whether or not it traded."""
    if not quotes.tidy and "type" in cells and "strike" in cells and not (quotes["strike"] > 0).all():
        quotes["no option"] = ~(quotes["strike"] > 0) & np.isnan(cells["type"].map(type_within, float))
    if "bid" in quotes or "last" not in cells or cells.optional("price"):
        return
    idle = np.zeros(len(quotes), bool)
    if "volume" in cells:
        volume = parse_numbers(cells["volume"], cells.decimal_mark("volume"))
        idle = ~(volume.values > 0) & ~volume.unreadable
    if "last_trade" in cells and "date" in quotes:
        idle |= (
            trade_days(cells, "last_trade", cells.decisions.get("date order") or cells.options.date_order)
            < quotes["date"]
        )
    quotes["untraded"] = idle


def _account_for_columns(cells: Cells, quotes: Quotes, not_columns: list[int]) -> None:
    """Say which column was taken for what, which by its values, and which unused ones look as if they matter."""
    columns = cells.columns
    unread = {name for name in ("rate", "dividend_yield") if name not in quotes} | {"stamp", "volume"}
    idle = [
        i for i, name in columns.by_values.items() if name in ("rate", "dividend_yield") and name in unread
    ]
    quotes.columns_note = columns.note(not_columns + idle)
    told = [
        f"{shown(columns.headers[i])} as {name}"
        for i, name in sorted(columns.by_values.items())
        if name not in unread
    ]
    if told:
        quotes.notes.append(f"Columns known by their values: {listed(told, 12)}; --columns changes that.")
    spare = {kind: columns.spare.get(kind, []) for kind in ("dates", "rate", "dividend_yield")}
    spare["rate"] = spare["rate"] + [
        i for i, name in columns.by_values.items() if name == "rate" and name in unread
    ]
    if unused := [f"{shown(columns.headers[i])} ({kind}?)" for kind, some in spare.items() for i in some]:
        quotes.notes.append(
            f"These columns are not read: {listed(unused)}. --columns names one, as in 'rate=HEADER'."
        )
    quotes.offers = {name: columns.offer(name, name) for name in ("rate", "dividend_yield", "spot")}
    quotes.offers["without iv"] = as_flag(columns.given | {"iv": ""})
    quotes.offers["date"] = columns.offer("dates", "date")
    for i in columns.spare.get("names", [])[:3]:
        names = listed([shown(name) for name in columns.first.columns[i].distinct[1]])
        quotes.offers["underlying"] = (
            f"{quotes.offers.get('underlying', '')} {shown(columns.headers[i])} holds {names}."
        )
