"""A book's value and Greeks, its vega to the market's vols, and its ladder over moves of the spot and the vols."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.book.book import Book, Fitted, place
from jaxvol.book.positions import BookFile, contract_job, refuse_faults, value_in, value_table
from jaxvol.book.results import Labels
from jaxvol.book.sticky import Moved, sticky_valuation
from jaxvol.book.valuation import Wanted, value_book
from jaxvol.contracts import value as engines
from jaxvol.engines.job import Settings
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import warn
from jaxvol.inputs.contract import Contract

#: The ladder's moves: shares of the spot, and amounts added to every quote's vol.
SPOT_MOVES, VOL_MOVES = (-0.1, -0.05, 0.0, 0.05, 0.1), (-0.02, 0.0, 0.02)
#: For a position's vega. A smaller move would leave more of a simulation's noise, and a larger one more curvature.
_VOL_STEP = 0.005
#: Prices that are subtracted need the same grid, so that its errors cancel.
_SAME_GRID = Settings(resolution=1)
_EDGES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)  # of strike over forward
_BUCKETS = ("<80%", "80-90%", "90-97%", "97-103%", "103-110%", "110-120%", ">120%")


class ContractGreeks(NamedTuple):
    """A contract's price and its Greeks. `theta` is per year. `market_vega` is per unit of vol added to every quote,
    with the model fitted again. `sticky` names what delta and gamma hold as the spot moves."""

    price: np.ndarray
    error: np.ndarray
    delta: np.ndarray
    gamma: np.ndarray
    theta: np.ndarray
    market_vega: np.ndarray
    status: np.ndarray
    sticky: str


class BookRisk(NamedTuple):
    """`positions` has each row's `line` in the file, its `size`, and its price and Greeks for one unit. `quotes` are
    the fit's, with the book's `vega` to each. `ladder` is the book's gain for each move of the vols (row) and of the
    spot (column). `notes` say how the file was read, and what is missing."""

    positions: pd.DataFrame
    quotes: pd.DataFrame
    ladder: pd.DataFrame | None
    notes: list[str]

    def total(self, name: str) -> float:
        """The book's value, or one of its Greeks. It is NaN if any position's is."""
        return float(self.positions["size"].to_numpy() @ self.positions[name].to_numpy())

    def by_bucket(self) -> pd.DataFrame:
        """The gain for a vol point on every quote of an expiry (row) and a moneyness (column). NaN has no quotes."""
        quotes = self.quotes.sort_values("maturity", kind="stable")
        bucket = np.array(_BUCKETS)[np.searchsorted(_EDGES, quotes["strike"] / quotes["forward"])]
        sums = (0.01 * quotes["vega"]).groupby([quotes["expiry"].astype(str), bucket]).sum().unstack()
        return sums.reindex(
            index=quotes["expiry"].astype(str).unique(), columns=[b for b in _BUCKETS if b in sums]
        )


def greeks_in(fitted: Fitted, what: Contract | BookFile, sticky: str) -> ContractGreeks | pd.DataFrame:
    """`fit.greeks` of a contract or a book."""
    if isinstance(what, BookFile):
        table: Any = value_in(fitted, what, sticky=sticky)
        table = table.rename(columns={"market_vega": "file_market_vega"})
        vegas = _vegas_of_rows(fitted, what.on(fitted)[0].book) + 0 * table["price"].to_numpy()
        table.insert(table.columns.get_loc("sticky"), "market_vega", vegas)
        return table  # type: ignore[no-any-return]
    job = contract_job(fitted, what, Settings())
    for doubt in engines.doubts_about(job):
        warn(doubt)
    found = sticky_valuation(job, Moved.of(fitted, sticky), has_gamma=True)
    moved = job.replace(
        settings=_SAME_GRID if engines.choose(job) is engines.GRID else job.settings, needs_delta=False
    )
    vega = _market_vega(
        fitted, lambda market: np.asarray(engines.estimate(moved.replace(model=market.model)).price)
    )
    others = (x + 0 * found.price for x in (engines.theta(job), vega))
    return ContractGreeks(*map(np.asarray, (*found[:4], *others, found.status)), sticky)  # type: ignore[call-arg, arg-type]


def _market_vega(fitted: Fitted, prices: Callable[[Fitted], np.ndarray]) -> np.ndarray:
    up, down = (prices(fitted.shift(vol=step)) for step in (_VOL_STEP, -_VOL_STEP))
    return (up - down) / (2 * _VOL_STEP)  # type: ignore[no-any-return]


def _vegas_of_rows(fitted: Fitted, rows: Book) -> np.ndarray:
    return _market_vega(fitted, lambda market: _scenario_prices(market, rows, _SAME_GRID))


def _scenario_prices(market: Fitted, rows: Book, settings: Settings) -> np.ndarray:
    placed, wanted = place(rows, market), Wanted(settings, vols=False, is_scenario=True)
    return value_book(market.model, placed, placed.book.status, wanted, [])["price"]


def book_risk(
    fit: Any,
    book: BookFile,
    sticky: str = "moneyness",
    has_ladder: bool = True,
    announce: Callable[[str], None] = lambda stage: None,
) -> BookRisk:
    """The risk of the positions, on the fit's curve. A row that cannot be priced stops it."""
    read, placed, notes = book.on(fit)
    refuse_faults(book, read.book.status)
    if not read.has_quantity:
        raise InputError(
            f"{book.table.name} needs one column named quantity, which is negative for a short position."
        )
    if (is_bad := np.isnan(read.sizes)).any():  # type: ignore[arg-type]
        raise InputError(
            f"{book.table.name}, line {book.rows.lines[is_bad][0]}, has no quantity, or a multiplier that is not "
            "above 0. Give a number."
        )
    refuse_faults(book, placed.book.status)
    announce(f"Pricing {len(book):,} positions")
    table = value_table(fit, book, Wanted(greeks=True, vols=False, sticky=sticky), notes)
    status = Labels(len(book))
    status.flag_each((table["status"] != "ok").to_numpy(), table["status"].to_numpy(object), str)
    status.flag(table["delta"].isna().to_numpy(), "it has no delta")
    refuse_faults(book, status)
    styles = "european" if placed.book.terms is None else placed.book.terms.style
    positions = table[["price", "error", "value", "delta", "gamma", "theta"]]
    announce("Differentiating the fit")
    quotes = fit.quote_risk(book)
    announce("Finding each position's vega")
    try:
        vegas = _vegas_of_rows(fit, read.book)
    except InputError as error:
        vegas = np.full(len(book), np.nan)
        notes.append(f"The vols could not be moved for each position's vega. {error}")
    positions = positions.assign(market_vega=vegas, line=book.rows.lines, style=styles, size=read.sizes)
    for name in ("gamma", "theta"):
        if len(lines := book.rows.lines[positions[name].isna()]):
            notes.append(f"The book has no {name}, since these lines have none: {_listed(lines)}.")
    if len(lines := book.rows.lines[np.isnan(vegas)]):
        notes.append(
            f"These lines have no vega of their own, though the book's counts them: {_listed(lines)}."
        )
    ladder = _ladder(fit, read.book, positions, sticky, notes, announce) if has_ladder else None
    return BookRisk(positions, quotes, ladder, notes)


def _ladder(
    fit: Fitted,
    rows: Book,
    positions: pd.DataFrame,
    sticky: str,
    notes: list[str],
    announce: Callable[[str], None],
) -> pd.DataFrame:
    """Each scenario prices every position again. One that leaves any without a price is NaN, and gets a note."""
    gains = pd.DataFrame(0.0, index=VOL_MOVES, columns=SPOT_MOVES)
    moves = [pair for pair in itertools.product(VOL_MOVES, SPOT_MOVES) if any(pair)]
    for number, (vol, spot) in enumerate(moves, 1):
        announce(f"Pricing the ladder: {number} of {len(moves)}")
        cell = f"The ladder has no value at {spot:+.0%} of the spot and {100 * vol:+g} vol points."
        moved = rows._replace(options=rows.options._replace(spot=rows.options.spot * (1 + spot)))
        try:
            prices = _scenario_prices(fit.shift(spot=spot, vol=vol, sticky=sticky), moved, Settings())
        except InputError as error:
            gains.loc[vol, spot] = np.nan
            notes.append(f"{cell} {error}")
            continue
        gains.loc[vol, spot] = positions["size"].to_numpy() @ (prices - positions["price"].to_numpy())
        if len(lines := positions["line"].to_numpy()[np.isnan(prices)]):
            notes.append(f"{cell} These lines have no price there: {_listed(lines)}.")
    return gains


def _listed(lines: np.ndarray) -> str:
    return ", ".join(map(str, lines[:20])) + f" and {len(lines) - 20:,} more" * (len(lines) > 20)
