"""Quotes on their way to a Chain: plain arrays, with a record of what was dropped and inferred."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxvol.errors import InputError


class Dividend(NamedTuple):
    """Cash per share, with its ex-dividend date and the years until then."""

    date: datetime.date
    maturity: float
    amount: float


Dividends = tuple[Dividend, ...]


@dataclass
class Quotes:
    """Columns of equal length. `is_call` is boolean, and dates are days since 1970."""

    name: str
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those of the notes that cast doubt on the reading
    columns_note: str = ""  # which column was taken for what
    underlying: str | None = None
    dropped: dict[str, tuple[int, ...]] = field(default_factory=dict)
    tidy: bool = False  # written for us, so a bad cell is a mistake to report rather than noise to drop
    finished: bool = False  # a chain that we prepared earlier
    coin: bool = False  # from an exchange that may quote in units of the underlying
    matrix: bool = False  # the cells of someone's matrix: all are wanted, and strikes may be moneyness
    relative: str = ""  # strikes are deltas or moneyness: "delta", "spot" or "forward"
    maturity_header: str = ""  # of a column of numbers in a unit that the vols may belie
    per_year: float = 1.0  # how many of that unit make a year
    doubtful_rate: str = ""  # names a column of rates, read as decimals, that is high enough to be in percent
    has_own_rate_header: bool = False  # the rates stand under our own header, whose unit is documented
    #: For a missing field, a remedy that names the unused columns which may hold it.
    offers: dict[str, str] = field(default_factory=dict)
    dividends: Dividends = ()
    describe_fault: Callable[[int], str] = str

    def __len__(self) -> int:
        return len(self.columns["row"])

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __setitem__(self, name: str, values: np.ndarray | float) -> None:
        self.columns[name] = values if isinstance(values, np.ndarray) else np.full(len(self), values)

    def take(self, index: np.ndarray) -> "Quotes":
        return replace(self.copy(), columns={name: values[index] for name, values in self.columns.items()})

    def copy(self) -> "Quotes":
        """The arrays are shared, since they are replaced rather than changed."""
        notes, warnings = list(self.notes), list(self.warnings)
        return replace(
            self, columns=dict(self.columns), dropped=dict(self.dropped), notes=notes, warnings=warnings
        )

    def warn(self, doubt: str) -> None:
        """Add a note that a fit will repeat among its warnings."""
        self.notes.append(doubt)
        self.warnings.append(doubt)

    def drop(self, mask: np.ndarray, reason: str, remedy: str = "Check the file's prices.") -> None:
        """Remove and record quotes. `remedy` is for the user if these were the last."""
        if not mask.any():
            return
        self.dropped[reason] = (*self.dropped.get(reason, ()), *self["row"][mask].tolist())
        if mask.all():
            counts = ", ".join(f"{why}: {len(rows):,}" for why, rows in self.dropped.items())
            raise InputError(
                f"No quotes are left in {self.name} ({counts}; see row {self['row'][0]}). {remedy}"
            )
        keep = np.flatnonzero(~mask)
        self.columns = {name: values[keep] for name, values in self.columns.items()}

    def mid(self) -> np.ndarray:
        """The price of each quote before any is dropped; NaN where there is none to trust."""
        price = self["price"] if "price" in self else np.full(len(self), np.nan)
        if "bid" in self:
            quoted = np.where((self["bid"] > 0) & (self["ask"] > 0), (self["bid"] + self["ask"]) / 2, np.nan)
            price = np.where(np.isnan(self["bid"] + self["ask"]), price, quoted)
        return np.where(price > 0, price, np.nan)


def group_median(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The median of each group's values, ignoring NaN; NaN for a group that has none."""
    known = ~np.isnan(values)
    values, group = values[known], group[known]
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    counts = np.bincount(group, minlength=groups)
    start = np.cumsum(counts) - counts
    middle = (ordered[start + (counts - 1) // 2] + ordered[start + counts // 2]) / 2
    return np.where(counts > 0, middle, np.nan)


def rank_in_group(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """0 for the smallest value of each group, 1 for the next, and so on."""
    order = np.lexsort((values, group))
    counts = np.bincount(group)
    rank = np.empty(len(values), int)
    rank[order] = np.arange(len(values)) - (np.cumsum(counts) - counts)[group[order]]
    return rank


def straddles(quotes: Quotes) -> tuple[np.ndarray, np.ndarray]:
    """Positions of the call and the put wherever both exist, in order of maturity and strike."""
    maturity, strike, is_call = quotes["maturity"], quotes["strike"], quotes["is_call"]
    order = np.lexsort((is_call, strike, maturity))
    put, call = order[:-1], order[1:]
    paired = (maturity[put] == maturity[call]) & (strike[put] == strike[call]) & is_call[call] & ~is_call[put]
    return call[paired], put[paired]
