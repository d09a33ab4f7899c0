"""The quotes of one underlying on one day, ready to fit, with an account of how they were obtained."""

from __future__ import annotations

import datetime
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.files import spreadsheet_text, write_text
from jaxvol.inputs.curve import Curve, escrow, summary_curve
from jaxvol.market.parse.dividends import as_text
from jaxvol.market.quotes import Dividend, Dividends
from jaxvol.runtime.process import with_default_settings

FORMAT = 1
COLUMNS = (
    *("row", "expiry", "maturity", "strike", "type", "spot", "forward", "discount"),
    *("price", "bid", "ask", "iv", "weight"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """European quotes with a forward, a discount factor and an implied vol on every row.

    Attributes:
        quotes: One row per kept quote, in the file's order. Columns: `row` (line in a file, position in a
            DataFrame), `expiry` (a label), `maturity` (years), `strike`, `type`, `spot`, `forward`,
            `discount`, `price` (the mid), `bid`, `ask` (NaN if absent), `iv` and `weight`.
        source: Name of the file.
        date: Quote date, if known.
        notes: What was inferred or assumed, one sentence each.
        dropped_rows: For each reason, the source lines of the quotes dropped for it. A line that holds a
            call beside a put is two quotes.
        dividends: The cash dividends still to be paid, each with its ex-`date`, its `maturity` in years and
            its `amount`. The forwards are net of them.
        time: Time of day of the quotes on the exchange's clock, if known.
        warnings: Those of the notes that cast doubt on the reading. A fit repeats them among its own.
        options: The reading options that were given, by name.
        underlying: Its symbol, if the source or an option names one.
        cash_until: The years up to which the dividends are cash, as on a `Curve`. The chain's fits keep it.

    Example:
        >>> import jaxvol
        >>> chain = jaxvol.read_chain("data/sample_chain.csv")
        >>> print(len(chain), chain.date, f"{chain.curve.forward(0.5):.1f}")
        269 2025-06-04 5062.9
    """

    quotes: pd.DataFrame
    source: str = "DataFrame"
    date: datetime.date | None = None
    notes: tuple[str, ...] = ()
    dropped_rows: dict[str, tuple[int, ...]] = field(default_factory=dict)
    dividends: Dividends = ()
    time: datetime.time | None = None
    warnings: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    underlying: str | None = None
    cash_until: float | None = None

    @functools.cached_property
    @with_default_settings
    def curve(self) -> Curve:
        """The spot, any dividends, and the expiries' forwards and discount factors, for any pricer's `curve=`."""
        return summary_curve(self.to_dict())

    @property
    def dropped(self) -> dict[str, int]:
        """How many quotes were dropped for each reason."""
        return {reason: len(rows) for reason, rows in self.dropped_rows.items()}

    @property
    def rows_read(self) -> int:
        """Quotes in the source: those kept and those dropped."""
        return len(self) + sum(self.dropped.values())

    def __len__(self) -> int:
        return len(self.quotes)

    def __repr__(self) -> str:
        maturity = self.quotes["maturity"]
        expiries = maturity.nunique()
        return (
            f"<Chain {self.source}{f' on {self.date}' if self.date else ''}: {len(self):,} of "
            f"{self.rows_read:,} quotes, {expiries} {'expiry' if expiries == 1 else 'expiries'}, "
            f"{maturity.min() * 365:.4g} to {maturity.max() * 365:.5g} days>"
        )

    def select(self, mask: ArrayLike) -> Chain:
        """The chain of the quotes where `mask` is true. The others are counted as "not selected".

        Args:
            mask: One True or False for each row of `quotes`.

        Returns:
            A new chain.

        Raises:
            InputError: If the mask has another length or type, or keeps nothing.

        Example:
            >>> import jaxvol
            >>> chain = jaxvol.read_chain("data/sample_chain.csv")
            >>> print(len(chain.select(chain.quotes.maturity < 0.25)))
            91
        """
        keep = np.asarray(mask)
        if keep.dtype != bool or keep.shape != (len(self),):
            raise InputError(
                f"select needs one True or False for each of the {len(self)} quotes, "
                "as in chain.select(chain.quotes.maturity < 1)."
            )
        if not keep.any():
            raise InputError(
                f"The selection keeps none of the {len(self)} quotes of {self.source}. Widen it."
            )
        dropped = dict(self.dropped_rows)
        if not keep.all():
            rows = self.quotes["row"].to_numpy()[~keep].tolist()
            dropped["not selected"] = (*dropped.get("not selected", ()), *rows)
        return replace(self, quotes=self.quotes[keep].reset_index(drop=True), dropped_rows=dropped)

    @with_default_settings
    def to_dict(self) -> dict[str, Any]:
        """A summary for JSON: the accounting, the notes, and each expiry's forward and discount factor.

        It has the keys `time`, `dividends`, `cash_until`, `warnings`, `options` and `underlying` only if the chain
        has those.
        """
        maturities, first, counts = np.unique(
            self.quotes["maturity"].to_numpy(), return_index=True, return_counts=True
        )
        expiry = self.quotes["expiry"].array
        labels = [str(expiry[row]) for row in first.tolist()]
        spot, forward, discount = (
            self.quotes[name].to_numpy()[first] for name in ("spot", "forward", "discount")
        )
        rate = -np.log(discount) / maturities + 0.0
        columns = (column.tolist() for column in (maturities, forward, discount, rate, counts))
        keys = "expiry", "maturity", "forward", "discount", "rate", "quotes"
        summary = {
            "format": FORMAT,
            "source": self.source,
            "date": self.date.isoformat() if self.date else None,
            "spot": float(spot[0]),
            "rows_read": self.rows_read,
            "quotes": len(self),
            "dropped": self.dropped,
            "notes": list(self.notes),
            "expiries": [dict(zip(keys, row, strict=True)) for row in zip(labels, *columns, strict=True)],
        }
        if self.time:
            summary["time"] = self.time.isoformat("minutes")
        if self.dividends:
            summary["dividends"] = [each._asdict() | {"date": str(each.date)} for each in self.dividends]
        if self.dividends and self.cash_until is not None:
            summary["cash_until"] = self.cash_until
        stated = {
            "warnings": list(self.warnings),
            "options": dict(self.options),
            "underlying": self.underlying,
        }
        return summary | {name: value for name, value in stated.items() if value}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the quotes as a tidy file, which `read_chain` reads back without filtering it again.

        Args:
            path: The CSV file, which is replaced whole or not at all.

        Raises:
            InputError: If the file cannot be written.
        """
        table = self.quotes.assign(expiry=self.quotes["expiry"].map(spreadsheet_text), jaxvol_format=FORMAT)
        if self.date:
            table.insert(1, "date", f"{self.date} {self.time:%H:%M}" if self.time else str(self.date))
        if self.dividends:
            table["jaxvol_dividends"] = as_text((each.date, each.amount) for each in self.dividends)
            if self.cash_until is not None:
                table["jaxvol_cash_until"] = self.cash_until
        write_text(path, table.to_csv(index=False, lineterminator="\n"))


def restored_chain(quotes: pd.DataFrame, summary: Mapping[str, Any]) -> Chain:
    """The chain of a fit, from its table of quotes and its `data`. It does not say what was dropped."""
    dividends = tuple(
        Dividend(datetime.date.fromisoformat(row["date"]), row["maturity"], row["amount"])
        for row in summary.get("dividends") or ()
    )
    date = datetime.date.fromisoformat(summary["date"]) if summary.get("date") else None
    table = quotes[[name for name in COLUMNS if name in quotes]]
    return Chain(table, summary["source"], date, dividends=dividends, cash_until=summary.get("cash_until"))


def escrow_at_expiry(chain: Chain) -> np.ndarray:
    """The riskless cash that the price still holds at each quote's maturity. It is 0 without `cash_until`."""
    maturity = chain.quotes["maturity"].to_numpy(float)
    if not chain.dividends or chain.cash_until is None:
        return np.zeros(len(maturity))
    return escrow(chain.curve, maturity, maturity)
