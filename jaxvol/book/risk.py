"""A book's value, its Greeks, and its vega to every quote of a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol.book.book import Fitted, Placed
from jaxvol.book.positions import BookFile, contract_job, value_table
from jaxvol.book.results import Labels
from jaxvol.book.valuation import Wanted, jobs, model_on
from jaxvol.contracts import value as engines
from jaxvol.engines.european.prices import price
from jaxvol.engines.job import Job, Settings
from jaxvol.errors import InputError
from jaxvol.inputs.contract import Contract
from jaxvol.inputs.curve import moved_curve
from jaxvol.models.base import Model

_EDGES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)  # of strike over forward
_BUCKETS = ("<80%", "80-90%", "90-97%", "97-103%", "103-110%", "110-120%", ">120%")


class BookRisk(NamedTuple):
    """`positions` has each row's `line` in the file, its `size`, and its price and Greeks for one unit. `quotes` are
    the fit's, with the book's `vega` to each. `notes` say how the file was read."""

    positions: pd.DataFrame
    quotes: pd.DataFrame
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


def book_risk(fit: Any, book: BookFile, sticky: str = "moneyness") -> BookRisk:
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
    table = value_table(fit, book, Wanted(greeks=True, vols=False, sticky=sticky), notes)
    status = Labels(len(book))
    status.flag_each((table["status"] != "ok").to_numpy(), table["status"].to_numpy(object), str)
    status.flag(table["delta"].isna().to_numpy(), "it has no delta")
    refuse_faults(book, status)
    styles = "european" if placed.book.terms is None else placed.book.terms.style
    positions = table[["price", "error", "value", "delta", "gamma", "theta"]]
    positions = positions.assign(line=book.rows.lines, style=styles, size=read.sizes)
    for name in ("gamma", "theta"):
        if len(lines := book.rows.lines[positions[name].isna()]):
            notes.append(
                f"The book has no {name}, since these lines have none: {', '.join(map(str, lines[:20]))}."
            )
    return BookRisk(positions, fit.quote_risk(book), notes)


def refuse_faults(book: BookFile, status: Labels) -> None:
    """Leaving a position out would misstate the risk."""
    if len(faults := np.flatnonzero(status.codes)):
        others = f" {len(faults) - 1:,} more rows cannot be priced either." * (len(faults) > 1)
        raise InputError(
            f"{book.table.name}, line {book.rows.lines[faults[0]]}, cannot be priced: "
            f"{status.texts[status.codes[faults[0]]].rstrip('.')}. Mend or remove that row.{others}"
        )


def as_function(fitted: Fitted, what: Callable[[Model], Any] | Contract | BookFile) -> Callable[[Model], Any]:
    """The value of a book, or of a batch of contracts, as a function of the model that JAX can differentiate."""
    if isinstance(what, Contract):
        job = contract_job(fitted, what, Settings())
        return lambda model: _prices(job.replace(model=model)).sum()
    if callable(what):
        return what
    if not isinstance(what, BookFile):
        raise InputError(
            "value must be a contract, a book, or a function from a model to a number, such as a price."
        )
    read, placed, _ = what.on(fitted)
    status, sizes = placed.book.status, np.ones(len(what)) if read.sizes is None else read.sizes
    batches = [
        (part, rows, job)
        for part in placed.only(np.flatnonzero(~placed.book.is_european)).parts
        for rows, job in jobs(model_on(fitted.model, part), placed, part, status, Wanted())
    ]
    refuse_faults(what, status)

    def worth(model: Model) -> Array:
        others = (
            sizes[rows] @ _prices(job.replace(model=model_on(model, part))) for part, rows, job in batches
        )
        return sum(others, _europeans(model, placed, sizes))

    return worth


def _prices(job: Job) -> Array:
    return engines.estimate(job, is_padded=True).price


def _europeans(model: Model, placed: Placed, sizes: np.ndarray) -> Array:
    total, options = jnp.zeros(()), placed.book.options
    for part in placed.only(np.flatnonzero(placed.book.is_european)).parts:
        assert part.curve is not None
        terms = {name: getattr(options, name)[part.rows] for name in ("strike", "maturity", "is_call")}
        curve = moved_curve(part.curve, options.spot[part.rows])
        total += sizes[part.rows] @ price(model_on(model, part), curve=curve, **terms)
    return total
