"""From chunks of a file to a `Book`, by the rules by which a chain is read."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxvol.book.book import Book, Fitted
from jaxvol.book.results import Labels
from jaxvol.book.styles import style_of, takes
from jaxvol.book.term_columns import TermColumns
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import days_for_years
from jaxvol.inputs.contract import STYLES
from jaxvol.inputs.vanillas import Contracts
from jaxvol.market.options import ReadOptions, flag
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.column_map import PRICES, ColumnMap, identify, map_columns
from jaxvol.market.parse.columns_line import in_full, showing
from jaxvol.market.parse.contracts import read_strikes, read_terms
from jaxvol.market.parse.headers import TIMES
from jaxvol.market.parse.symbols import family
from jaxvol.market.quotes import Quotes, straddles
from jaxvol.tables.columns import Chunk, Column, Table
from jaxvol.tables.dates import to_days
from jaxvol.tables.numbers import is_blank
from jaxvol.tables.sources import Source
from jaxvol.tables.text import clean

_LEVELS = ("spot", "forward", "rate", "dividend_yield", "discount")
#: The columns from which each of the terms in `Contracts` may come.
_SOURCES = {"strike": ("strike",), "maturity": TIMES, "is_call": ("type", "is_call")}


class ContractChunk(NamedTuple):
    """A chunk's book. `sizes` are its positions' quantities times their multipliers, if the file has any."""

    chunk: Chunk
    book: Book
    numbers: dict[int, np.ndarray]  # the columns that were read as numbers, by position
    sizes: np.ndarray | None
    has_quantity: bool
    market_price: np.ndarray | None
    market_status: Labels  # faults in the market price or the size, which leave the row its price
    is_in_coins: bool


class ContractReader:
    """Settles from the first chunk how to read a file. `notes` says what it assumed.

    The fit gives the curve if `uses_curve`, and otherwise only to a file that has no spot or forward.
    """

    @np.errstate(all="ignore")  # NaN stands for "unknown" throughout
    def __init__(
        self,
        source: Source | None,
        table: Table,
        first: Chunk,
        is_whole: bool,
        options: ReadOptions,
        fitted: Fitted | None = None,
        uses_curve: bool = False,
    ) -> None:
        self._width, self._stand_ins = len(table.headers), _stand_ins(table, first, options, is_whole)
        self.name, self.options, self._fitted, self._usual_rows = table.name, options, fitted, len(first)
        table = dataclasses.replace(table, headers=[*table.headers, *self._stand_ins])
        try:
            columns = map_columns(
                table, self._completed(first), options, needs_prices=False, skips_blank=is_whole
            )
            with showing(columns.note(without=range(self._width, len(table.headers)))):
                self._settle(source, table, columns, first, is_whole, uses_curve)
        except InputError as error:
            raise in_full(error) from error.__cause__

    def _settle(
        self,
        source: Source | None,
        table: Table,
        columns: ColumnMap,
        given_chunk: Chunk,
        is_whole: bool,
        uses_curve: bool,
    ) -> None:
        options, fitted, first = self.options, self._fitted, self._completed(given_chunk)
        if len(columns.blocks) > 1:
            raise InputError(
                f"{table.name} has calls beside puts, and pricing needs one contract to a row. "
                "Write it that way with `jaxvol chain FILE --out tidy.csv`, and price that."
            )
        self._cells = partial(Cells, table, columns, options=options, are_priced=True, decisions={})
        self._prices = [name for name in ("bid", "ask") if "bid" in columns and "ask" in columns]
        self._prices += (
            ["price"] if "price" in columns else ["last"] * ("last" in columns and not self._prices)
        )
        self.has_quotes, self.has_styles = bool(self._prices), "style" in columns
        # A chain's "product" is its underlying, and a book's is more likely what each row is.
        place = columns.blocks[0].get("underlying")
        self._has_underlying = place is not None and clean(table.headers[place]).lower() != "product"
        used = [i for i in columns.used if i != place or self._has_underlying]
        self._terms = TermColumns(table, used, self.has_styles, first, options)
        self.has_sizes = self._terms.sizes(first, Labels(len(first))) is not None
        undated = None
        try:
            cells, quotes = self._parse(first)
        except InputError as error:
            if not (fitted and fitted.date) or options.date or "date" in columns:
                raise
            dated = dataclasses.replace(options, date=fitted.date.isoformat())
            self._cells, undated = partial(self._cells, options=dated, decisions={}), error
            cells, quotes = self._parse(first)
        self.notes, self._has_fit_s_date = cells.notes, undated is not None
        self._inferred: dict[str, np.ndarray] = {}
        self._given = given = {name for name in _LEVELS if name in quotes or self._option(name) is not None}
        if options.dividend_yield is not None and "spot" in given and not options.forward:
            given.discard("forward")
        has_rate = not given.isdisjoint(("rate", "discount"))
        has_carry = "forward" in given or ({"spot", "dividend_yield"} <= given and has_rate)
        is_chosen = bool(fitted and uses_curve)
        can_infer = self.has_quotes and is_whole and not (has_carry or is_chosen or undated)
        if source and can_infer and len(straddles(quotes)[0]):
            self._infer_carry(source, first, quotes["maturity"])
        self._on_curve = fitted if is_chosen or given.isdisjoint(("spot", "forward")) else None
        if self._on_curve:
            self._take_curve(self._on_curve, cells, is_chosen)
        elif undated:
            raise InputError(f"{undated} --use-curve takes the fit's own date and forwards.")
        self._check_and_note(cells, quotes, self.read(given_chunk).book)

    @np.errstate(all="ignore")
    def read(self, chunk: Chunk) -> ContractChunk:
        cells, quotes = self._parse(self._completed(chunk))
        status, market_status, styles = Labels(len(chunk)), Labels(len(chunk)), None
        if self.has_styles:
            styles = cells["style"].map(style_of, object)
            wanted = f"one of {', '.join(STYLES)} (--columns 'style=' prices it as European)"
            cells.complain(is_unknown := np.equal(styles, None), "style", wanted)  # type: ignore[call-overload]
            styles[is_unknown] = "european"
            self._excuse(cells, quotes, styles)
        spot, rate, dividend_yield, is_on_forward = self._carry(cells, quotes)
        date = self._dates(cells, quotes)
        for complaint in cells.complaints:
            name = complaint.name
            wording: Callable[[Any], str] = partial(cells.wording, complaint, name)
            values = cells[name].cells() if name else complaint.mask
            (market_status if name in PRICES else status).flag_each(complaint.mask, values, wording)
        for values in self._inferred.values():
            status.flag(
                np.isnan(values),
                "the quotes imply no forward for this expiry; give --rate and --dividend-yield",
            )
        if (terms := self._terms.terms(cells.chunk, styles, status)) is not None:
            for name in _SOURCES:
                terms.flag_foreign(name, self._is_given(cells, name), status)
            status.flag(
                ~takes(terms.style, "maturity") & (not self._given.isdisjoint(("forward", "discount"))),
                "a contract on several fixings needs a spot and rates, and not one forward or discount factor",
            )
        options = Contracts(
            spot, quotes["strike"], quotes["maturity"], rate, dividend_yield, quotes["is_call"]
        )
        names = cells["underlying"] if self._has_underlying else cells.roots
        book = Book(
            options,
            status,
            self._on_curve is not None,
            terms,
            date,
            *self._expiries(cells, quotes),
            None if names is None or self._fitted is None else names.map(family, object),
            is_on_forward,
            self._usual_rows,
        )
        places = {name: cells.columns.blocks[0][name] for name in cells.parsed}
        numbers = {i: cells.parsed[name].values for name, i in places.items() if i < self._width}
        price = _market_price(quotes, market_status) if self.has_quotes else None
        is_in_coins = bool(
            price is not None and quotes.coin and cells.decide("in coins", partial(_in_coins, price, options))
        )
        if price is not None:  # Black's formula inverts no other style's price
            price = np.where(book.is_european, price, np.nan)
        return ContractChunk(
            chunk,
            book,
            numbers,
            self._terms.sizes(chunk, market_status),
            "quantity" in self._terms.places,
            price,
            market_status,
            is_in_coins,
        )

    def _completed(self, chunk: Chunk) -> Chunk:
        ones = {self._width + i: Column(np.ones(len(chunk))) for i in range(len(self._stand_ins))}
        cells = chunk.usual_cells and chunk.usual_cells + len(ones)
        return dataclasses.replace(chunk, columns=chunk.columns | ones, usual_cells=cells) if ones else chunk

    def _is_given(self, cells: Cells, term: str) -> np.ndarray:
        """Which rows fill in one of the terms that `Contracts` holds."""
        names = [name for name in _SOURCES[term] if name in cells and name not in self._stand_ins]
        return np.any(
            [np.zeros(len(cells.rows), bool), *(~cells[name].map(is_blank, bool) for name in names)], axis=0
        )

    def _excuse(self, cells: Cells, quotes: Quotes, styles: np.ndarray) -> None:
        """Withdraw the complaints that only a European row deserves, and fill in what a book of many styles may mix."""
        excused = {name: ~takes(styles, term) for term, names in _SOURCES.items() for name in names}
        excused["strike"] |= (styles == "variance-swap") & (quotes["strike"] == 0)
        for term in self._stand_ins:
            quotes[term] = np.nan
        quotes["maturity"] = np.where(excused["maturity"], np.nan, quotes["maturity"])
        if (
            "maturity" in cells and "expiry" in cells and "maturity" not in self._stand_ins
        ):  # each row may use either
            quotes["other_expiry"] = np.nan
            for row in np.flatnonzero(np.isnan(quotes["maturity"]) & ~excused["maturity"]):
                given = [x for name in ("maturity", "expiry") if not is_blank(x := cells[name].cells()[row])]
                if (
                    len(given) == 1
                    and (time := self._terms.time(given[0], cells.decimal_mark("maturity"))) is not None
                ):
                    if isinstance(time, str):
                        quotes["other_expiry"][row] = to_days(time)
                    else:
                        quotes["maturity"][row] = time
                    excused["maturity"][row] = excused["expiry"][row] = True
        cells.complaints[:] = [
            each._replace(mask=each.mask & ~excused[each.name]) if each.name in excused else each
            for each in cells.complaints
        ]

    def _dates(self, cells: Cells, quotes: Quotes) -> np.ndarray | None:
        """The day on which each row is priced. A file that gives its maturities in years may still say."""
        if "date" in quotes:
            return quotes["date"]
        if "date" not in cells or not (self.has_styles or (self._fitted and self._fitted.date)):
            return None
        days = cells["date"].map(
            lambda cell: to_days(x) if isinstance(x := self._terms.time(cell), str) else np.nan, float
        )
        cells.complain(
            np.isnan(days) & ~cells["date"].map(is_blank, bool), "date", "a date such as 2025-12-19"
        )
        return days

    def _expiries(self, cells: Cells, quotes: Quotes) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The expiries that the fit counts to, so that a quoted one keeps its hours; and which are in the morning."""
        others = quotes.columns.get("other_expiry")
        is_by_days = "morning" in quotes and "time" not in quotes
        if not (
            self._on_curve
            and self._on_curve.date
            and "expiry" in quotes
            and (self._has_fit_s_date or is_by_days)
        ):
            return others, None
        is_told = "morning" in quotes and (cells.symbols or quotes["morning"].any())
        expiry = quotes["expiry"] if others is None else np.fmax(quotes["expiry"], others)
        return expiry, quotes["morning"] if is_told else None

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

    def _take_curve(self, fitted: Fitted, cells: Cells, is_chosen: bool) -> None:
        given, spot = self._given, f"{fitted.curve.spot:.10g}"
        if is_chosen:
            if unused := [cells.header(name) for name in _LEVELS[1:] if name in given and name in cells]:
                self.notes.append(f"The fit's curve is used in place of the columns {', '.join(unused)}.")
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

    def _note_dates(self, book: Book) -> None:
        if self._fitted is None or self._fitted.date is None:
            return
        if self.options.date:
            self._fitted.roll(self.options.date[:10])  # which refuses an earlier date
            self.notes[:] = [
                x.replace("; --date changes nothing", ", counted from --date") for x in self.notes
            ]
        if book.date is not None and (book.date > to_days(self._fitted.date)).any():
            self.notes.append(f"The fit is of {self._fitted.date}, and is rolled to each later date.")

    def _check_and_note(self, cells: Cells, quotes: Quotes, book: Book) -> None:
        contracts = book.options._replace(
            strike=np.where(book.status.codes == 0, book.options.strike, np.nan)
        )
        self._note_dates(book)
        if quotes.doubtful_rate:
            self.notes.append(f"{quotes.doubtful_rate} is taken as a decimal; --rate-unit changes that.")
        if book.terms is not None and not takes(book.terms.style, "is_call").any():
            self.notes[:] = [note for note in self.notes if "type column" not in note]
        self.notes += self._terms.note()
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
        if doubt := days_for_years("A maturity", contracts.maturity[contracts.strike > 0]):
            self.notes.append(f"{doubt.partition('. For')[0]}. --maturity-unit days reads it as days.")
        if self.options.forward and len(np.unique(contracts.maturity[contracts.strike > 0])) > 1:
            raise InputError(
                f"{self.name} has several expiries, so one --forward cannot serve. "
                "Add a forward column, or give --spot and --rate."
            )
        spot = (
            contracts.spot
            if self._on_curve is None
            else np.nan_to_num(contracts.spot, nan=self._on_curve.curve.spot)
        )
        ratios = (contracts.strike / spot)[contracts.strike > 0]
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
        if self._on_curve:  # whose curve gives what is NaN
            return spot, rate, dividend_yield, is_on_forward
        if "forward" not in given:
            return spot, np.nan_to_num(rate), np.nan_to_num(dividend_yield), is_on_forward
        spot = np.where(is_on_forward | (has_forward & (maturity == 0)), forward, spot)
        growth = np.where(maturity > 0, np.log(forward / spot) / maturity, 0.0)
        if given.isdisjoint(("rate", "discount")):
            rate = np.nan_to_num(np.where(is_on_forward, 0.0, dividend_yield + growth))
        return spot, rate, np.where(has_forward, rate - growth, dividend_yield), is_on_forward


def _stand_ins(table: Table, first: Chunk, options: ReadOptions, is_whole: bool) -> list[str]:
    """A book of touches has no strikes, and one of Asians no maturities. A chain's reading needs both, so it gets
    a column of ones for each that is absent."""
    found = identify(table.headers, options.column_map()).items()
    fields = {
        h.field for i, h in found if not (is_whole and all(map(is_blank, first.columns[i].distinct[1])))
    }
    if "style" not in fields or "symbol" in fields:
        return []
    has_time = options.expiry or not fields.isdisjoint(TIMES)
    return ["strike"] * all(h.field != "strike" for _, h in found) + ["maturity"] * (not has_time)


def free_names(names: Sequence[str], taken: Iterable[str], prefix: str) -> list[str]:
    """The names, with a prefix on any that is taken."""
    used, free = {clean(name).casefold() for name in taken}, []
    for name in names:
        while clean(name).casefold() in used:
            name = prefix + name
        free.append(name)
    return free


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
