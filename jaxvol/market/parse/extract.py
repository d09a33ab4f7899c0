"""From a table to quotes: every needed column as numbers in known units."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.chain import FORMAT
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.option_type import read_types
from jaxvol.market.parse.rows import Table
from jaxvol.market.parse.symbols import Contracts, family, is_coin_symbol, parse_symbols
from jaxvol.market.parse.timing import read_timing
from jaxvol.market.quotes import Quotes
from jaxvol.tables.numbers import Numbers, distinct
from jaxvol.tables.text import clean, listed, shown


def extract(table: Table, options: ReadOptions) -> Quotes:
    quotes = Quotes(table.name, notes=list(table.notes))
    cells = Cells(table, options, quotes.notes)
    quotes.columns["row"], quotes.describe_fault = cells.rows, cells.describe
    quotes.tidy = (
        len(table.layout.blocks) == 1
        and (table.has("type") or table.has("is_call") or table.has("iv") or options.option_type is not None)
        and not (table.has("symbol") or table.has("last"))
    )
    quotes.finished = quotes.tidy and all(map(table.has, ("row", "forward", "discount", "price", "iv")))
    _check_format(cells)
    contracts = parse_symbols(table.cells("symbol")) if table.has("symbol") else None
    quotes.coin = contracts is not None and any(map(is_coin_symbol, table.cells("symbol")[:5]))

    _read_strikes(cells, quotes, contracts)
    _read_prices(cells, quotes)
    _read_levels(cells, quotes)
    _read_rates(cells, quotes)
    read_types(cells, quotes, contracts)
    read_timing(cells, quotes, contracts)
    _read_names(cells, quotes, contracts)
    if weight := cells.optional("weight"):
        quotes["weight"] = weight.values
        cells.complain(~(weight.values >= 0), "weight", "zero or more")
    if quotes.finished:
        rows = cells.numbers("row").values
        quotes["row"] = np.where(np.isnan(rows), cells.rows, rows).astype(int)
        if table.has("expiry"):
            quotes["label"] = table.cells("expiry")
    if (cells.faults >= 0).any():
        quotes["fault"] = cells.faults
    if skipped := [str(line) for line, _ in table.captions if line > 0]:
        quotes.notes.append(f"Rows that are titles or footers, not quotes: {listed(skipped)}.")
    return quotes


def _check_format(cells: Cells) -> None:
    if (version := cells.optional("jaxvol_format")) and (version.values > FORMAT).any():
        raise InputError(
            f"{cells.table.name} is in format {np.nanmax(version.values):g}, and this jaxvol reads up to "
            f"format {FORMAT}. Upgrade jaxvol."
        )


def _read_strikes(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> None:
    if contracts and not cells.table.has("strike"):
        quotes["strike"] = contracts.strike
        cells.complain(~(contracts.strike > 0), "symbol", "an option symbol")
        return
    parsed = cells.numbers("strike")
    if parsed.percent:
        raise InputError(
            f"{quotes.name}: the strikes under {shown(cells.table.header('strike'))} are percentages. "
            "Multiply them by the spot or forward that they refer to."
        )
    strike = parsed.values
    cells.complain(~(strike > 0), "strike", "a number above zero")
    divisor = cells.options.strike_divisor
    if divisor is None and contracts and np.mean(np.isclose(strike, 1000 * contracts.strike)) > 0.9:
        divisor = 1000
        quotes.notes.append("Strikes are divided by 1000, to agree with the option symbols.")
    quotes["strike"] = strike / (divisor or 1)


def _read_prices(cells: Cells, quotes: Quotes) -> None:
    """Bids and asks come first. A vendor's other prices may be days old, so they are a last resort."""
    table = cells.table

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
                quotes.notes.append(f"There are no bids and asks, so prices are {shown(table.header(name))}.")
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
        lone = (
            "no ask"
            if bid is not None and ask is None
            else "no bid"
            if bid is None and ask is not None
            else ""
        )
        raise InputError(
            f"{quotes.name} has {lone + ' prices' if lone else 'no prices in its price columns'}. It needs "
            "price, both bid and ask, or iv: add them, or name yours with --columns 'bid=HEADER,ask=HEADER'."
        )


def _in_decimals(cells: Cells, vols: Numbers) -> np.ndarray:
    unit, header = cells.options.vol_unit, shown(cells.table.header("iv"))
    if vols.percent:
        return vols.values
    if unit is None:
        positive = vols.values[vols.values > 0]
        typical = float(np.median(positive)) if len(positive) else 0.0
        says_percent = cells.table.layout.units.get("iv") == "percent"
        if typical > 5 or (says_percent and typical > 1):
            unit = "percent"
            cells.notes.append(f"{header} is in percent: its median is {typical:.3g}.")
        elif typical > 2 or says_percent:
            raise InputError(
                f"{cells.table.name}: {header} is typically {typical:.3g}, which may mean {typical:.3g}% or "
                f"{typical:.0%}. Say which with --vol-unit percent or --vol-unit decimal."
            )
    return vols.values / 100 if unit == "percent" else vols.values


def _read_levels(cells: Cells, quotes: Quotes) -> None:
    table, options = cells.table, cells.options
    overridden = {"spot": options.spot, "forward": options.forward, "discount": options.rate}
    for name in ("spot", "forward", "discount", "underlying_price"):
        target = name if name != "underlying_price" else "forward" if quotes.coin else "spot"
        if target not in quotes and overridden[target] is None and (parsed := cells.optional(name)):
            if quotes.tidy:
                cells.complain(~(parsed.values > 0), name, "a number above zero")
            if name == "discount":
                cells.complain(parsed.values > 2, name, "a factor such as 0.98")
            if (parsed.values > 0).any():
                quotes[target] = np.where(parsed.values > 0, parsed.values, np.nan)
    if "spot" not in quotes and options.spot is None and (spot := titles.spot(table, quotes["strike"])):
        quotes["spot"] = spot
        quotes.notes.append(f"The spot {spot:.10g} is from the file's title.")


def _read_rates(cells: Cells, quotes: Quotes) -> None:
    """The rate and the yield share a unit, so either can show that both are percentages."""
    names = [name for name in ("rate", "dividend_yield") if getattr(cells.options, name) is None]
    columns = {name: parsed for name in names if (parsed := cells.optional(name))}
    sizes = {n: np.median(np.nan_to_num(abs(p.values))) for n, p in columns.items() if not p.percent}
    unit = cells.options.rate_unit
    if unit is None and sizes:
        largest = max(sizes, key=lambda name: sizes[name])
        header, size = shown(cells.table.header(largest)), sizes[largest]
        if size >= 1 or any(cells.table.layout.units.get(name) == "percent" for name in sizes):
            unit = "percent"
            quotes.notes.append(f"Rates and yields are in percent: {header} is about {size:.3g}.")
        elif size >= 0.25:
            raise InputError(
                f"{quotes.name}: {header} is about {size:.3g}, which may mean {size:.3g}% or "
                f"{size:.0%}. Say which with --rate-unit percent or --rate-unit decimal."
            )
    for name, parsed in columns.items():
        quotes[name] = parsed.values / (100 if unit == "percent" and not parsed.percent else 1)
        cells.complain(abs(quotes[name]) > 1, name, "a rate such as 0.05, in the same unit as the others")
        if quotes.tidy:
            cells.complain(np.isnan(parsed.values), name, "a number")


def _read_names(cells: Cells, quotes: Quotes, contracts: Contracts | None) -> None:
    table = cells.table
    roots = table.cells("root") if table.has("root") else contracts.root if contracts else None
    names = table.cells("underlying") if table.has("underlying") else roots
    if roots is not None:  # AAPL1 is AAPL after a corporate action, and delivers something else
        codes, values = distinct(roots)
        texts = [clean(root).upper() for root in values]
        quotes["adjusted"] = np.array([text[-1:].isdigit() and text[:-1] in texts for text in texts])[codes]
    if names is not None:
        codes, values = distinct(names)
        quotes["underlying"] = np.array([family(name) for name in values], object)[codes]
    if table.has("style"):
        codes, values = distinct(table.cells("style"))
        styles = [clean(style).lower() for style in values]
        quotes["american"] = np.array([s in ("a", "am") or s.startswith("amer") for s in styles])[codes]
    elif titles.american(table):
        quotes["american"] = True
