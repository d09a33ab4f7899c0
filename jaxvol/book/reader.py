"""From chunks of a file to contracts: spot, strike, maturity, rate, dividend yield and type."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxvol.book.fitted_market import FittedMarket
from jaxvol.book.results import Labels
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import days_for_years
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import Contracts
from jaxvol.market.options import ReadOptions, flag
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.column_map import PRICES, map_columns
from jaxvol.market.parse.contracts import read_strikes, read_terms
from jaxvol.market.quotes import Quotes, straddles
from jaxvol.tables.columns import Chunk, Table
from jaxvol.tables.dates import to_days
from jaxvol.tables.sources import Source
from jaxvol.tables.text import clean

_LEVELS = ("spot", "forward", "rate", "dividend_yield", "discount")
#: Costs nothing to price, and gives NaN.
NO_CONTRACT = Contracts(spot=1.0, strike=np.nan, maturity=0.0, rate=0.0, dividend_yield=0.0, is_call=True)
AMERICAN_NOTE = (
    "An American option's implied vol is that of its European twin under the model. Its only Greeks are delta "
    "and, unless it is simulated, gamma."
)

_STYLES = {
    "european": re.compile(r"|e|eu|eur|euro|europ(ean|[eé]en(ne)?|e[ao]|[aä]isch)|欧式"),
    "american": re.compile(r"a|am|amer|am[eé]ri(can[ao]?|caine?|kanisch)|美式"),
}
_FILLERS = re.compile(r"plain|vanilla|style|exercise|option|call|put|[\W_]")


def style_of(cell: object) -> str | None:
    """The style that a whole cell names, "european" or "american". "European barrier" names neither."""
    word = _FILLERS.sub("", clean(cell).lower())
    return next((style for style, pattern in _STYLES.items() if pattern.fullmatch(word)), None)


class Book(NamedTuple):
    """Contracts to value, from a file or a request."""

    contracts: Contracts
    curve: Curve | None = None  # if all the rates and yields come from it
    is_on_forward: np.ndarray | bool = False  # where there is a forward and no spot
    usual_rows: int = 0  # a shorter book is padded to this length, so that it compiles nothing new
    is_american: np.ndarray | bool = False
    has_dividends_as_yield: np.ndarray | bool = False  # where a yield stands for a fit's cash dividends


class ContractChunk(NamedTuple):
    """A chunk's contracts. Those with a status have a NaN strike."""

    chunk: Chunk
    book: Book
    status: Labels
    numbers: dict[int, np.ndarray]  # the columns that were read as numbers, by position
    market_price: np.ndarray | None
    market_status: Labels


class ContractReader:
    """Settles from the first chunk how to read a file. `notes` says what it assumed."""

    @np.errstate(all="ignore")  # NaN stands for "unknown" throughout
    def __init__(
        self,
        source: Source,
        table: Table,
        first: Chunk,
        is_whole: bool,
        options: ReadOptions,
        fitted: FittedMarket | None = None,
    ) -> None:
        columns = map_columns(table, first, options, needs_prices=False, skips_blank=is_whole)
        if len(columns.blocks) > 1:
            raise InputError(
                f"{table.name} has calls beside puts, and pricing needs one contract to a row. "
                "Write it that way with `jaxvol chain FILE --out tidy.csv`, and price that."
            )
        self.name, self.options, self._usual_rows = table.name, options, len(first)
        self._cells = partial(Cells, table, columns, options=options, are_priced=True, decisions={})
        self._prices = [name for name in ("bid", "ask") if "bid" in columns and "ask" in columns]
        self._prices += (
            ["price"] if "price" in columns else ["last"] * ("last" in columns and not self._prices)
        )
        self.has_quotes = bool(self._prices)
        self._fitted, undated = fitted, None
        try:
            cells, quotes = self._parse(first)
        except InputError as error:
            if not (fitted and fitted.date) or options.date or "date" in columns:
                raise
            dated = dataclasses.replace(options, date=fitted.date)
            self._cells, undated = partial(self._cells, options=dated, decisions={}), error
            cells, quotes = self._parse(first)
        self.notes, self._has_fit_s_date = cells.notes, undated is not None
        self._inferred: dict[str, np.ndarray] = {}
        self._given = given = {name for name in _LEVELS if name in quotes or self._option(name) is not None}
        if options.dividend_yield is not None and "spot" in given and not options.forward:
            given.discard("forward")
        has_rate = not given.isdisjoint(("rate", "discount"))
        has_carry = "forward" in given or ({"spot", "dividend_yield"} <= given and has_rate)
        is_chosen = bool(fitted and fitted.is_chosen)
        can_infer = self.has_quotes and is_whole and not (has_carry or is_chosen or undated)
        if can_infer and len(straddles(quotes)[0]):
            self._infer_carry(source, first, quotes["maturity"])
        self._on_curve = fitted if is_chosen or given.isdisjoint(("spot", "forward")) else None
        if self._on_curve:
            self._take_curve(self._on_curve, cells, quotes)
        elif undated:
            raise InputError(f"{undated} --use-curve takes the fit's own date and forwards.")
        self._check_and_note(cells, self.read(first).book.contracts)

    @np.errstate(all="ignore")
    def read(self, chunk: Chunk) -> ContractChunk:
        cells, quotes = self._parse(chunk)
        is_american: np.ndarray | bool = False
        if "style" in cells:
            is_american = cells["style"].map(lambda cell: style_of(cell) == "american").astype(bool)
            is_other = cells["style"].map(lambda cell: style_of(cell) is None).astype(bool)
            cells.complain(
                is_other, "style", "European or American (--columns 'style=' prices it as European)"
            )
        if self._on_curve and self._has_fit_s_date and "expiry" in quotes:
            is_told = "morning" in quotes and (cells.symbols or quotes["morning"].any())
            quotes["maturity"] = self._on_curve.quoted_maturities(
                quotes["expiry"], quotes["morning"] if is_told else None, quotes["maturity"]
            )
        spot, rate, dividend_yield, is_on_forward = self._carry(cells, quotes)
        status, market_status = Labels(len(chunk)), Labels(len(chunk))
        for complaint in cells.complaints:
            name = complaint.name
            wording: Callable[[Any], str] = partial(cells.wording, complaint, name)
            values = cells[name].cells() if name else complaint.mask
            (market_status if name in PRICES else status).flag_each(complaint.mask, values, wording)
        status.flag(quotes["maturity"] < 0, "the contract expired before the pricing date")
        for values in self._inferred.values():
            status.flag(
                np.isnan(values),
                "the quotes imply no forward for this expiry; give --rate and --dividend-yield",
            )
        contracts = Contracts(
            spot, quotes["strike"], quotes["maturity"], rate, dividend_yield, quotes["is_call"]
        )
        if (is_bad := status.codes > 0).any():
            contracts = Contracts(
                *(np.where(is_bad, *pair) for pair in zip(NO_CONTRACT, contracts, strict=True))
            )
        numbers = {cells.columns.blocks[0][name]: parsed.values for name, parsed in cells.parsed.items()}
        price = _market_price(quotes, market_status) if self.has_quotes else None
        if (
            price is not None
            and quotes.coin
            and cells.decide("in coins", partial(_in_coins, price, contracts))
        ):
            price = price * np.prod(contracts.forward_and_discount(), axis=0)
        curve = self._on_curve.curve if self._on_curve and self._given <= {"spot"} else None
        has_yield = self._on_curve.pays_cash(contracts.maturity) if self._on_curve and not curve else False
        book = Book(contracts, curve, is_on_forward, self._usual_rows, is_american, has_yield)
        if np.any(is_american) and AMERICAN_NOTE not in self.notes:
            self.notes.append(AMERICAN_NOTE)
        if price is not None:  # Black's formula does not invert an American price
            price = np.where(is_american, np.nan, price)
        return ContractChunk(chunk, book, status, numbers, price, market_status)

    def _parse(self, chunk: Chunk) -> tuple[Cells, Quotes]:
        cells = self._cells(chunk)
        quotes = read_strikes(cells)
        for name in self._prices:
            quotes["price" if name == "last" else name] = cells.numbers(name).values
        read_terms(cells, quotes)
        return cells, quotes

    def _option(self, name: str) -> float | None:
        return getattr(self.options, name, None)

    def _infer_carry(self, source: Source, chunk: Chunk, maturity: np.ndarray) -> None:
        """Take the forwards and discount factors that a fit of this file would, from put-call parity."""
        from jaxvol.market.read import read_chain

        try:
            chain = read_chain(source, **dataclasses.replace(self.options, min_days=0).to_dict())  # type: ignore[arg-type]
        except InputError:
            return
        quotes = chain.quotes.assign(
            own=maturity[np.searchsorted(chunk.lines, chain.quotes["row"]) % len(chunk)]
        )
        levels = [name for name in ("spot", "forward", "discount") if name not in self._given]
        by_maturity = quotes.groupby("own")[levels].median().reindex(maturity)
        self._inferred = {name: by_maturity[name].to_numpy() for name in levels}
        if "rate" in self._given:
            self._inferred.pop("discount", None)
        self._given |= self._inferred.keys()
        self.notes.append(
            "Forwards are from put-call parity, as in `jaxvol calibrate`; --rate with --dividend-yield sets them."
        )

    def _take_curve(self, fitted: FittedMarket, cells: Cells, quotes: Quotes) -> None:
        given, spot = self._given, f"{fitted.curve.spot:.10g}"
        if fitted.is_chosen:
            if unused := [cells.header(name) for name in _LEVELS[1:] if name in given and name in cells]:
                self.notes.append(f"--use-curve is used in place of the columns {', '.join(unused)}.")
            given &= {"spot"}
        if "spot" in given:
            self.notes.append(
                f"The fit's curve is used, with its forwards moved in proportion from its spot, {spot}."
                + " Its cash dividends stay as they are." * (fitted.curve.dividends is not None)
            )
        elif given:
            self.notes.append(f"The fit gives the spot, {spot}, and any rate or forward that is left open.")
        else:
            self.notes.append(f"The spot {spot}, the forwards and the discount factors are the fit's.")
        if self._has_fit_s_date:
            self.notes.append(f"The date {fitted.date} is the fit's; --date sets another.")
        elif fitted.date and "date" in quotes and (abs(quotes["date"] - to_days(fitted.date)) >= 1).any():
            self.notes.append(
                f"The fit is of {fitted.date}. On another date its curve applies by time to expiry."
            )

    def _check_and_note(self, cells: Cells, contracts: Contracts) -> None:
        given = set(_LEVELS) if self._on_curve else self._given
        if given.isdisjoint(("spot", "forward")):
            raise InputError(
                f"{self.name} has no spot or forward column. Add one, give --spot, or give a fit as --params."
            )
        for name in ("spot", "forward", "rate", "dividend_yield", "date"):
            if name in cells and self._option(name) is not None:
                self.notes.append(f"{flag(name)} is used in place of the column {cells.header(name)}.")
        other = ", and --use-curve takes the fit's own forwards" * bool(self._fitted)
        if given.isdisjoint(("rate", "discount")) and not {"spot", "forward", "dividend_yield"} <= given:
            self.notes.append(f"There is no rate, so it is taken as 0; --rate sets it{other}.")
        if given.isdisjoint(("forward", "dividend_yield")):
            self.notes.append(
                f"There is no dividend yield, so it is taken as 0; --dividend-yield sets it{other}."
            )
        if doubt := days_for_years("A maturity", contracts.maturity):
            self.notes.append(f"{doubt.partition('. For')[0]}. --maturity-unit days reads it as days.")
        if self.options.forward and len(np.unique(contracts.maturity[contracts.strike > 0])) > 1:
            raise InputError(
                f"{self.name} has several expiries, so one --forward cannot serve. "
                "Add a forward column, or give --spot and --rate."
            )
        ratios = (contracts.strike / contracts.spot)[contracts.strike > 0]
        if self.options.strike_divisor is None and len(ratios) > 2 and ratios.min() > 50:
            raise InputError(
                f"{self.name}: every strike is over {ratios.min():.0f} times the underlying. "
                "Check the spot, or give --strike-divisor: 1000, or 1 if the strikes are right."
            )

    def _carry(self, cells: Cells, quotes: Quotes) -> tuple[np.ndarray, ...]:
        """Spot, rate and dividend yield. A forward decides the yield, and stands in for a missing spot."""
        given, maturity = self._given, quotes["maturity"]

        def level(name: str, is_needed: np.ndarray | bool = True) -> np.ndarray:
            if name in self._inferred:
                return self._inferred[name]
            if (option := self._option(name)) is not None or name not in given:
                return np.full(len(quotes), np.nan if option is None else option)
            cells.complain(
                np.isnan(quotes[name]) & is_needed, name if name in cells else "underlying_price", "a number"
            )
            return quotes[name]

        forward = level("forward", not {"spot", "dividend_yield"} <= given)
        has_forward = forward > 0
        spot, dividend_yield = level("spot", ~has_forward), level("dividend_yield", ~has_forward)
        is_on_forward = has_forward & ~(spot > 0)
        rate = (
            np.where(maturity > 0, -np.log(level("discount")) / maturity, 0.0)
            if "discount" in given
            else level("rate")
        )
        if self._on_curve:
            spot = spot if "spot" in given else np.full(len(quotes), self._on_curve.curve.spot)
            return spot, *self._on_curve.carry(spot, maturity, rate, dividend_yield), is_on_forward
        if "forward" not in given:
            return spot, np.nan_to_num(rate), np.nan_to_num(dividend_yield), is_on_forward
        spot = np.where(is_on_forward | (has_forward & (maturity == 0)), forward, spot)
        growth = np.where(maturity > 0, np.log(forward / spot) / maturity, 0.0)
        if given.isdisjoint(("rate", "discount")):
            rate = np.nan_to_num(np.where(is_on_forward, 0.0, dividend_yield + growth))
        return spot, rate, np.where(has_forward, rate - growth, dividend_yield), is_on_forward


def _in_coins(price: np.ndarray, contracts: Contracts) -> bool:
    """Whether prices are in units of the underlying, as a chain's on a coin exchange may be."""
    return bool(np.fmax.reduce(price) < 2 and np.fmax.reduce(contracts.strike) > 500)


def _market_price(quotes: Quotes, status: Labels) -> np.ndarray:
    """The price column, or else the mid."""
    price = quotes["price"] if "price" in quotes else np.full(len(quotes), np.nan)
    if "bid" not in quotes:
        return price
    bid, ask = quotes["bid"], quotes["ask"]
    status.flag(np.isnan(price) & (bid > ask) & (ask > 0), "the bid is above the ask")
    return np.where(np.isnan(price) & (ask > 0) & (bid <= ask), (bid + ask) / 2, price)
