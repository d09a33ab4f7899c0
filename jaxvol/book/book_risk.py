"""The value, the delta and the vega to every quote of a file of positions."""

import os
from itertools import chain, islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.book.fitted_market import FittedMarket
from jaxvol.book.reader import AMERICAN_NOTE, Book, ContractReader
from jaxvol.book.valuation import value
from jaxvol.engines.european.prices import price
from jaxvol.errors import InputError
from jaxvol.fit.fit import Fit
from jaxvol.inputs.curve import Curve, moved_curve
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.header_row import open_quotes
from jaxvol.models.base import Model
from jaxvol.tables.columns import Chunk, Table
from jaxvol.tables.numbers import decimal_marks, parse_numbers
from jaxvol.tables.sources import open_source
from jaxvol.tables.text import clean

MAX_POSITIONS = 100_000
_QUANTITY = ("quantity", "qty")
_EDGES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)  # of strike over forward
_BUCKETS = ("<80%", "80-90%", "90-97%", "97-103%", "103-110%", "110-120%", ">120%")


class BookRisk(NamedTuple):
    """`quotes` are the fit's, with the book's `vega` to each. `notes` say how the file was read."""

    positions: int
    value: float
    delta: float
    quotes: pd.DataFrame
    notes: list[str]

    def by_bucket(self) -> pd.DataFrame:
        """The gain for a vol point on every quote of an expiry (row) and a moneyness (column). NaN has no quotes."""
        quotes = self.quotes.sort_values("maturity", kind="stable")
        bucket = np.array(_BUCKETS)[np.searchsorted(_EDGES, quotes["strike"] / quotes["forward"])]
        sums = (0.01 * quotes["vega"]).groupby([quotes["expiry"].astype(str), bucket]).sum().unstack()
        return sums.reindex(
            index=quotes["expiry"].astype(str).unique(), columns=[b for b in _BUCKETS if b in sums]
        )


def book_risk(fit: Fit, path: str | os.PathLike[str], options: ReadOptions) -> BookRisk:
    """The risk of the positions in a file, on the fit's curve. A row that cannot be priced is refused."""
    parts: list[tuple[Book, np.ndarray]] = []
    total, delta, count = 0.0, 0.0, 0
    with open_source(path, is_held=False) as source:
        table = open_quotes(source, options, needs_prices=False)
        if not (head := list(islice(table.chunks, 2))):
            raise InputError(f"{source.name} has a header but no positions. Add a row for each.")
        reader = ContractReader(source, table, head[0], len(head) == 1, options, FittedMarket(fit.data, True))
        for chunk in chain(head, table.chunks):
            if (count := count + len(chunk)) > MAX_POSITIONS:
                raise InputError(
                    f"{source.name} has over {MAX_POSITIONS:,} positions. Split it, and add the results."
                )
            quantities, terms = _quantities(table, chunk, options.decimal), reader.read(chunk)
            values = value(fit.model, terms.book, terms.status, "lewis", with_greeks=True, with_vols=False)
            terms.status.flag(np.isnan(values["delta"]), "it has no delta")
            if len(faults := np.flatnonzero(terms.status.codes)):
                raise InputError(
                    f"{source.name}, line {chunk.lines[faults[0]]}, cannot be priced: "
                    f"{terms.status.texts[terms.status.codes[faults[0]]].rstrip('.')}. Mend or remove that row."
                )
            total, delta = total + quantities @ values["price"], delta + quantities @ values["delta"]
            parts.append((terms.book, quantities))
    quotes = fit.quote_risk(
        lambda model: jnp.sum(jnp.stack([_worth(model, fit.curve, *part) for part in parts]))
    )
    return BookRisk(
        count, float(total), float(delta), quotes, [n for n in reader.notes if n != AMERICAN_NOTE]
    )


def _quantities(table: Table, chunk: Chunk, decimal: str | None) -> np.ndarray:
    found = [index for index, header in enumerate(table.headers) if clean(header).lower() in _QUANTITY]
    if len(found) != 1:
        raise InputError(
            f"{table.name} needs one column named quantity, which is negative for a short position."
        )
    column = chunk.columns[found[0]]
    numbers = parse_numbers(
        column, decimal or decimal_marks(table, {"quantity": column}, chunk.lines).get("quantity", "point")
    )
    if (is_bad := np.isnan(numbers.values) | numbers.percent).any():
        raise InputError(
            f"{table.name}, line {chunk.lines[is_bad][0]}, has no quantity. Give a number, or 0."
        )
    return numbers.values


def _worth(model: Model, curve: Curve, book: Book, quantities: np.ndarray) -> Array:
    """The positions' value as a function of the model, which JAX can differentiate."""
    spot, strike, maturity, _, _, is_call = book.contracts
    is_american, total = np.broadcast_to(book.is_american, strike.shape), jnp.zeros(())

    def terms(rows: np.ndarray) -> dict:
        return {"curve": moved_curve(curve, spot[rows]), "strike": strike[rows], "is_call": is_call[rows]}

    if (rows := ~is_american).any():
        total += quantities[rows] @ price(model, maturity=maturity[rows], **terms(rows))
    for years in np.unique(maturity[is_american]):
        from jaxvol.pricing.exotics import american_price  # which is slow to import

        rows = is_american & (maturity == years)
        total += quantities[rows] @ american_price(model, maturity=years, **terms(rows)).price
    return total
