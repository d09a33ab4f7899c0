"""From a table to a chain's quotes: the contracts, with their prices, names and weights."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.chain import FORMAT
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.contracts import read_strikes, read_terms
from jaxvol.market.parse.header_row import open_quotes
from jaxvol.market.parse.rows import gather
from jaxvol.market.parse.symbols import family
from jaxvol.market.quotes import Quotes
from jaxvol.tables.numbers import Numbers
from jaxvol.tables.sources import open_source
from jaxvol.tables.text import clean, listed


def extract(source: object, options: ReadOptions) -> Quotes:
    with open_source(source) as opened:
        table = open_quotes(opened, options)
        cells = Cells(table, *gather(table, options.column_map()), options)
    if (version := cells.optional("jaxvol_format")) and (version.values > FORMAT).any():
        raise InputError(
            f"{table.name} is in format {np.nanmax(version.values):g}, and this jaxvol reads up to "
            f"format {FORMAT}. Upgrade jaxvol."
        )
    quotes = read_strikes(cells)
    quotes.finished = quotes.tidy and all(n in cells for n in ("row", "forward", "discount", "price", "iv"))
    _read_prices(cells, quotes)
    read_terms(cells, quotes)
    _read_names(cells, quotes)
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
    if cells.complaints:
        is_bad = np.logical_or.reduce([complaint.mask for complaint in cells.complaints])
        quotes["fault"], quotes.describe_fault = np.where(is_bad, np.arange(len(quotes)), -1), cells.describe
    if skipped := [str(line) for line, _ in table.titles if line > 0]:
        quotes.notes.append(f"Rows that are titles or footers, not quotes: {listed(skipped)}.")
    return quotes


def _read_prices(cells: Cells, quotes: Quotes) -> None:
    """Bids and asks come first. A vendor's other prices may be days old, so they are a last resort."""

    def read(name: str) -> np.ndarray | None:
        parsed = cells.optional(name)
        if parsed and quotes.tidy and name != "bid":  # a mid less half a spread may go below zero
            cells.complain(parsed.values < 0, name, "zero or more")
        return parsed.values if parsed else None

    bid, ask = read("bid"), read("ask")
    if bid is not None and ask is not None:
        quotes["bid"], quotes["ask"] = bid, ask
        if not quotes.tidy:
            if ((bid > 0) & (ask > 0)).any():
                return
            del quotes.columns["bid"], quotes.columns["ask"]
    for name in ("price", "last"):
        if "price" not in quotes and (price := read(name)) is not None:
            quotes["price"] = price
            if not quotes.tidy:
                quotes.notes.append(f"There are no bids and asks, so prices are {cells.header(name)}.")
    wants_vols = quotes.finished or np.isnan(quotes.mid()).all()
    if quotes.tidy and "price" in quotes and "bid" not in quotes:
        wants_vols = True
    if wants_vols and (vols := cells.optional("iv")):
        is_needed = np.isnan(quotes["price"]) if "price" in quotes else np.ones(len(quotes), bool)
        quotes["iv"] = _in_decimals(cells, vols) if is_needed.any() else vols.values
        quotes["iv"] = np.where(is_needed | (quotes.mid() > 0), quotes["iv"], np.nan)  # not for a zero price
        if quotes.tidy:
            cells.complain(is_needed & (vols.values < 0), "iv", "above zero")
    if not ("bid" in quotes or "price" in quotes or "iv" in quotes):
        lone = "" if (bid is None) == (ask is None) else "no ask" if ask is None else "no bid"
        raise InputError(
            f"{quotes.name} has {lone + ' prices' if lone else 'no prices in its price columns'}. It needs "
            "price, both bid and ask, or iv: add them, or name yours with --columns 'bid=HEADER,ask=HEADER'."
        )


def _in_decimals(cells: Cells, vols: Numbers) -> np.ndarray:
    unit, header = cells.options.vol_unit, cells.header("iv")
    if vols.percent.any():
        return vols.values
    if unit is None:
        positive = vols.values[vols.values > 0]
        typical = float(np.median(positive)) if len(positive) else 0.0
        says_percent = cells.columns.units.get("iv") == "percent"
        if typical > 5 or (says_percent and typical > 1):
            unit = "percent"
            cells.notes.append(f"{header} is in percent: its median is {typical:.3g}.")
        elif typical > 2 or says_percent:
            raise InputError(
                f"{cells.table.name}: {header} is typically {typical:.3g}, which may mean {typical:.3g}% or "
                f"{typical:.0%}. Say which with --vol-unit percent or --vol-unit decimal."
            )
    return vols.values / 100 if unit == "percent" else vols.values


def _read_names(cells: Cells, quotes: Quotes) -> None:
    if cells.roots:  # AAPL1 is AAPL after a corporate action, and delivers something else
        known = {clean(root).upper() for root in cells.roots.distinct[1]}
        quotes["adjusted"] = cells.roots.map(
            lambda c: (root := clean(c).upper())[-1:].isdigit() and root[:-1] in known
        )
    if names := ("underlying" in cells and cells["underlying"]) or cells.roots:
        quotes["underlying"] = names.map(family, object)
