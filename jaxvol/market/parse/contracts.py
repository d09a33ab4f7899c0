"""What each row says of its contract and its market. Chains and files to price are both read by these rules."""

import re

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import Question
from jaxvol.market.parse import titles
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.option_type import read_types
from jaxvol.market.parse.symbols import is_coin_symbol
from jaxvol.market.parse.timing import read_timing
from jaxvol.market.quotes import Quotes, straddles
from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.text import clean

_EXOTIC = re.compile("asia|barrier|binary|digital|knock|lookback|quanto|touch")
_HIGH_RATE = 0.08  # as a decimal; few markets pay so much, and many have paid 0.08%


def read_strikes(cells: Cells) -> Quotes:
    """Quotes that have only their strikes. Their prices come next, since the other terms may hang on them."""
    quotes, symbols = Quotes(cells.table.name, {"row": cells.rows}, cells.notes), cells.symbols
    is_typed = "type" in cells or "is_call" in cells or "iv" in cells or cells.options.option_type is not None
    is_vendors = len(cells.columns.blocks) > 1 or "symbol" in cells or "last" in cells
    is_vendors |= cells.is_by_values("strike", "bid", "price", "type", "expiry")
    quotes.tidy = (is_typed or cells.are_priced) and not is_vendors
    quotes.coin = bool(symbols) and cells.decide(
        "coin", lambda: any(map(is_coin_symbol, cells["symbol"].sample(5)))
    )
    if symbols and "strike" not in cells:
        quotes["strike"] = symbols.strike
        cells.complain(~(symbols.strike > 0), "symbol", "an option symbol")
        return quotes
    if "strike" not in cells:
        _read_relative_strikes(cells, quotes)
        return quotes
    strike, _, percent = cells.numbers("strike")
    if cells.decide("percent strikes", lambda: percent.mean() > 0.5):
        raise InputError(
            f"{quotes.name}: the strikes under {cells.header('strike')} are percentages. "
            "Multiply them by the spot or forward that they refer to; or, for vols, head the column moneyness."
        )
    cells.complain(~(strike > 0), "strike", "a number above zero")

    def divisor() -> float:
        if not symbols or np.mean(np.isclose(strike, 1000 * symbols.strike)) <= 0.9:
            return 1
        quotes.notes.append("Strikes are divided by 1000, to agree with the option symbols.")
        return 1000

    quotes["strike"] = strike / (cells.options.strike_divisor or cells.decide("strike divisor", divisor))
    return quotes


def _read_relative_strikes(cells: Cells, quotes: Quotes) -> None:
    """Stand-ins, until the carry is known. Deltas are read with their vols."""
    if "delta" in cells:
        quotes["strike"], quotes.relative = 1.0, "delta"
        return
    about = " ".join(
        [cells.header("moneyness"), *(text for _, texts in cells.table.titles for text in texts)]
    )
    is_of_forward = re.search(
        r"k ?/ ?f\b|(forward|fwd)[ _]?moneyness|of (the )?(forward|fwd)|atmf", about.lower()
    )
    quotes.relative = "forward" if is_of_forward else "spot"
    quotes["strike"] = cells.numbers("moneyness").values
    cells.complain(
        ~(quotes["strike"] > 0), "moneyness", "the strike over the spot or forward, such as 0.9 or 90%"
    )


def read_terms(cells: Cells, quotes: Quotes) -> None:
    """Add the spot, forward, rates, type, maturity and style, as far as the file gives them."""
    _read_levels(cells, quotes)
    read_types(cells, quotes)
    read_timing(cells, quotes)
    _read_rates(cells, quotes)
    if "style" in cells:
        quotes["american"] = cells["style"].map(_is_american, bool)
        quotes["exotic"] = cells["style"].map(lambda cell: bool(_EXOTIC.search(clean(cell).lower())), bool)


def _is_american(cell: object) -> bool:
    return bool(re.match(r"(a|am)$|am[eé]r|berm|美式", clean(cell).lower()))


def _read_levels(cells: Cells, quotes: Quotes) -> None:
    options = cells.options
    overridden = {"spot": options.spot, "forward": options.forward, "discount": options.rate}
    for name in ("spot", "forward", "discount", "underlying_price"):
        target = name if name != "underlying_price" else "forward" if quotes.coin else "spot"
        if target not in quotes and overridden[target] is None and (parsed := cells.optional(name)):
            if name == "discount":
                cells.complain(parsed.values > 2, name, "a factor such as 0.98")
            if cells.are_priced:  # a row may have a spot or a forward, and leave the other blank
                cells.complain(parsed.values <= 0, name, "a number above zero")
            elif quotes.tidy:
                cells.complain(~(parsed.values > 0), name, "a number above zero")
            if cells.are_priced or (parsed.values > 0).any():
                quotes[target] = np.where(parsed.values > 0, parsed.values, np.nan)
    if options.spot and not cells.are_priced:
        _compare_spots(cells, quotes, options.spot)
    if "spot" in quotes or options.spot:
        return
    if spot := cells.decide(
        "spot", lambda: titles.spot(cells, None if quotes.relative else quotes["strike"])
    ):
        quotes["spot"] = spot
        quotes.notes.append(f"The spot {spot:.10g} is from the file's title.")


def _compare_spots(cells: Cells, quotes: Quotes, given: float) -> None:
    name = next((name for name in ("spot", "underlying_price") if name in cells), None)
    own = parse_numbers(cells[name], cells.decimal_mark(name)).values if name else np.zeros(0)
    if name and (own > 0).any() and not (abs(own / given - 1) < 0.01).any():
        quotes.warn(
            f"The spot is {given:.10g} as given, but the file's {cells.header(name)} is "
            f"{np.median(own[own > 0]):.10g}. Leave out --spot to use the file's."
        )


def _read_rates(cells: Cells, quotes: Quotes) -> None:
    names = [name for name in ("rate", "dividend_yield") if getattr(cells.options, name) is None]
    if cells.is_by_values(*names) and not np.isnan(quotes.mid()).all() and len(straddles(quotes)[0]):
        names = [name for name in names if not cells.is_by_values(name)]  # parity is surer than a guess
    columns = {name: parsed for name in names if (parsed := cells.optional(name))}
    unit = cells.options.rate_unit or cells.decide("rate unit", lambda: _rate_unit(cells, list(columns)))
    for name, (values, _, percent) in columns.items():
        is_stated = cells.options.rate_unit or unit == "percent" or percent.any()
        if not is_stated and np.mean(abs(values) >= _HIGH_RATE) > 0.5:
            quotes.doubtful_rate = f"{cells.header(name)}, about {np.nanmedian(values):.3g},"
            quotes.has_own_rate_header = cells.header(name) == repr(name)
        quotes[name] = np.where(percent, values, values / 100) if unit == "percent" else values
        cells.complain(abs(quotes[name]) > 1, name, "a rate such as 0.05 (--rate-unit sets its unit)")
        if quotes.tidy and not cells.are_priced:
            cells.complain(np.isnan(values), name, "a number")


def _rate_unit(cells: Cells, names: list[str]) -> str:
    """The rate and the yield share a unit, so either can show that both are percentages."""
    sizes = {
        name: float(np.sort(np.fmax(abs(parsed.values), 0))[(len(cells.rows) - 1) // 2])
        for name in names
        if not (parsed := cells.numbers(name)).percent.any()
    }
    if not sizes:
        return "decimal"
    largest = max(sizes, key=sizes.__getitem__)
    stated = [name for name in sizes if cells.columns.units.get(name) == "percent"]
    about = f"{cells.header(largest)} is about {(size := sizes[largest]):.3g}"
    if size < 0.25 and not stated:
        return "decimal"
    if size < 1 and not stated:
        raise Question(
            f"{cells.table.name}: {about}, which may mean {size:.3g}% or {size:.0%}. "
            "Say which with --rate-unit percent or --rate-unit decimal.",
            rate_unit="percent",
        )
    for name in sizes.keys() - {largest, *stated}:
        if 0 < sizes[name] < 0.1 <= size:
            raise Question(
                f"{cells.table.name}: {about}, a percentage, but {cells.header(name)} is about "
                f"{sizes[name]:.3g}, which may mean {sizes[name]:.3g}% or {sizes[name]:.1%}. Give --rate-unit "
                "percent if both are percentages; otherwise write both in one unit, or give --rate.",
                rate_unit="percent",
            )
    cells.notes.append(f"Rates and yields are in percent: {about}.")
    return "percent"
