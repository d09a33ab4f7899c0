"""From chunks of a file to contracts: spot, strike, maturity, rate, dividend yield and type."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxvol.batch.cells import ChunkCells
from jaxvol.batch.chunks import Chunk, Sheet
from jaxvol.batch.columns import find_columns, has_quotes
from jaxvol.batch.conventions import settle
from jaxvol.batch.results import Labels
from jaxvol.batch.sources import Source
from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions, flag
from jaxvol.pricing.contracts import Contracts

_LEVELS = ("spot", "forward", "rate", "dividend_yield", "discount")
#: Costs nothing to price, and gives NaN.
NO_CONTRACT = Contracts(spot=1.0, strike=np.nan, maturity=0.0, rate=0.0, dividend_yield=0.0, is_call=True)


class Terms(NamedTuple):
    """A chunk's contracts. Those with a status have a NaN strike."""

    chunk: Chunk
    contracts: Contracts
    status: Labels
    numbers: dict[int, np.ndarray]
    is_on_forward: np.ndarray
    market_price: np.ndarray | None
    market_status: Labels
    usual_rows: int


class ContractReader:
    """Settles from the first chunk how to read a file. `notes` says what it assumed."""

    def __init__(
        self, source: Source, sheet: Sheet, first: Chunk, is_whole: bool, options: ReadOptions
    ) -> None:
        self.name, self.options = sheet.name, options
        self.notes = list(sheet.notes)
        self.columns = find_columns(sheet, first, options, is_whole)
        self.conventions = settle(sheet, first, self.columns, options, self.notes)
        self.has_quotes = has_quotes(self.columns)
        self._usual_rows = len(first)
        self._inferred: dict[str, np.ndarray] = {}
        self._given = {name for name in _LEVELS if name in self.columns or self._option(name) is not None}
        if self._option("rate") is not None:
            self._given.discard("discount")
        if self._option("dividend_yield") is not None and "spot" in self._given and not options.forward:
            self._given.discard("forward")
        if not self._has_carry() and self.has_quotes and is_whole:
            self._infer_carry(source, first)
        self._check_and_note(first)

    def read(self, chunk: Chunk) -> Terms:
        cells = self._cells(chunk)
        market_status = Labels(len(chunk))
        with np.errstate(all="ignore"):  # NaN stands for "unknown" throughout
            strike, is_call, maturity = cells.strikes(), cells.is_call(), cells.maturities()
            cells.refuse_american()
            spot, rate, dividend_yield, is_on_forward = self._carry(cells, maturity)
            market_price = self._market_price(cells, market_status) if self.has_quotes else None
        contracts = Contracts(spot, strike, maturity, rate, dividend_yield, is_call)
        if (is_bad := cells.status.codes > 0).any():
            contracts = Contracts(
                *(np.where(is_bad, *pair) for pair in zip(NO_CONTRACT, contracts, strict=True))
            )
        return Terms(
            chunk,
            contracts,
            cells.status,
            cells.parsed,
            is_on_forward,
            market_price,
            market_status,
            self._usual_rows,
        )

    def _cells(self, chunk: Chunk) -> ChunkCells:
        return ChunkCells(chunk, self.columns, self.conventions, self.options)

    def _option(self, name: str) -> float | None:
        return getattr(self.options, name, None)

    def _has_carry(self) -> bool:
        has_rate = not self._given.isdisjoint(("rate", "discount"))
        return "forward" in self._given or ({"spot", "dividend_yield"} <= self._given and has_rate)

    def _infer_carry(self, source: Source, chunk: Chunk) -> None:
        """Take the forwards and discount factors that a fit of this file would, from put-call parity."""
        from jaxvol.market.read import read_chain

        with np.errstate(all="ignore"):
            cells = self._cells(chunk)
            maturity, strike, is_call = cells.maturities(), cells.strikes(), cells.is_call()
        calls, puts = (set(zip(maturity[side], strike[side], strict=True)) for side in (is_call, ~is_call))
        if calls.isdisjoint(puts):
            return
        try:
            chain = read_chain(source.path, **dataclasses.replace(self.options, min_days=0).to_dict())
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

    @np.errstate(all="ignore")
    def _check_and_note(self, first: Chunk) -> None:
        columns, given = self.columns, self._given
        if given.isdisjoint(("spot", "forward")):
            raise InputError(f"{self.name} has no spot or forward column. Add one, or give --spot.")
        for name in ("spot", "forward", "rate", "dividend_yield", "date"):
            is_used = name != "date" or not self.conventions.tenor
            if name in columns and is_used and self._option(name) is not None:
                self.notes.append(f"{flag(name)} is used in place of the column {columns.header(name)}.")
        if given.isdisjoint(("rate", "discount")) and not {"spot", "forward", "dividend_yield"} <= given:
            self.notes.append("There is no rate, so it is taken as 0; --rate sets it.")
        if given.isdisjoint(("forward", "dividend_yield")):
            self.notes.append("There is no dividend yield, so it is taken as 0; --dividend-yield sets it.")
        terms = self.read(first)
        contracts = terms.contracts
        if not (self.options.option_type or any(name in columns for name in ("type", "is_call", "symbol"))):
            if terms.market_price is not None and _rise_with_strike(terms.market_price, contracts):
                raise InputError(
                    f"{self.name} has no type column, and its prices are not those of calls alone. "
                    "Add one, name yours with --columns 'type=HEADER', or give --option-type."
                )
            self.notes.append("There is no type column, so all are priced as calls; --option-type sets it.")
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

    def _level(self, cells: ChunkCells, name: str, is_needed: np.ndarray | bool = True) -> np.ndarray:
        """One of the spot, forward, rates and discount factor; NaN throughout if nothing gives it."""
        if name in self._inferred:
            missing = np.isnan(self._inferred[name])
            cells.status.flag(
                missing, "the quotes imply no forward for this expiry; give --rate and --dividend-yield"
            )
            return self._inferred[name]
        if (option := self._option(name)) is not None or name not in self._given:
            return np.full(len(cells.chunk), np.nan if option is None else option)
        values = cells.numbers(name)
        if name in ("spot", "forward"):
            is_bad, expected = values <= 0, "a number above 0"
        elif name == "discount":
            is_bad, expected = (values <= 0) | (values > 2), "a factor such as 0.98"
        else:
            is_bad, expected = abs(values) > 1, "a rate such as 0.05 (--rate-unit sets its unit)"
        cells.complain(is_bad | (np.isnan(values) & is_needed), name, expected)
        return values

    def _carry(self, cells: ChunkCells, maturity: np.ndarray) -> tuple[np.ndarray, ...]:
        """Spot, rate and dividend yield. A forward decides the yield, and stands in for a missing spot."""
        given = self._given
        forward = self._level(cells, "forward", "spot" not in given)
        has_forward = forward > 0
        spot = self._level(cells, "spot", ~has_forward)
        dividend_yield = self._level(cells, "dividend_yield", ~has_forward)
        is_on_forward = has_forward & ~(spot > 0)
        if "discount" in given:
            rate = np.where(maturity > 0, -np.log(self._level(cells, "discount")) / maturity, 0.0)
        else:
            rate = self._level(cells, "rate")
        if "forward" not in given:
            return spot, np.nan_to_num(rate), np.nan_to_num(dividend_yield), is_on_forward
        if "dividend_yield" not in given and "forward" in self.columns and not self.options.forward:
            cells.complain(~has_forward, "forward", "a number above 0")
        spot = np.where(is_on_forward | (has_forward & (maturity == 0)), forward, spot)
        growth = np.where(maturity > 0, np.log(forward / spot) / maturity, 0.0)
        if given.isdisjoint(("rate", "discount")):
            rate = np.nan_to_num(np.where(is_on_forward, 0.0, dividend_yield + growth))
        return spot, rate, np.where(has_forward, rate - growth, dividend_yield), is_on_forward

    def _market_price(self, cells: ChunkCells, status: Labels) -> np.ndarray:
        """The price column, or else the mid. A last trade serves only where the file has neither."""
        columns = self.columns
        price = cells.numbers("price", status) if "price" in columns else np.full(len(cells.chunk), np.nan)
        if "bid" in columns and "ask" in columns:
            bid, ask = cells.numbers("bid", status), cells.numbers("ask", status)
            status.flag(np.isnan(price) & (bid > ask) & (ask > 0), "the bid is above the ask")
            return np.where(np.isnan(price) & (ask > 0) & (bid <= ask), (bid + ask) / 2, price)
        return price if "price" in columns else cells.numbers("last", status)


def _rise_with_strike(price: np.ndarray, contracts: Contracts) -> bool:
    """Whether they often do within an expiry, which the prices of calls do not."""
    order = np.lexsort((contracts.strike, contracts.maturity))
    steps = np.diff(price[order])[np.diff(contracts.maturity[order]) == 0]
    return bool(4 * np.sum(steps > 0) > np.sum(steps < 0))
