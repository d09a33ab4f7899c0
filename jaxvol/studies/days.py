"""A study's files, read into days. A file or day that cannot be used becomes a day with a problem."""

import datetime
import functools
import glob
import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market import Chain, read_chain, read_days
from jaxvol.market.chain import escrow_at_expiry
from jaxvol.market.options import ReadOptions
from jaxvol.studies.definition import Study
from jaxvol.studies.tasks import HASH_DTYPE


@dataclass(frozen=True, eq=False)
class Day:
    """Quotes, or the `problem` that leaves the day without any. `whole_market` is read only for a local vol."""

    source: str
    date: datetime.date | None
    chain: Chain | None
    problem: str = ""
    whole_market: Chain | None = None

    @property
    def name(self) -> str:
        return self.date.isoformat() if self.date else self.source

    @functools.cached_property
    def mean_iv(self) -> float:
        return float(self.chain.quotes["iv"].mean()) if self.chain else float("nan")

    def widened(self, fitted: Chain) -> Chain | None:
        """The quotes to fit a local vol to: the whole market, less the strikes that are held out.

        Those are the strikes that this day's `chain` has and `fitted` lacks.
        """
        if self.chain is None or self.whole_market is None:
            return None
        whole, usual, kept = (
            pd.MultiIndex.from_frame(each.quotes[["maturity", "strike"]])
            for each in (self.whole_market, self.chain, fitted)
        )
        return self.whole_market.select(~whole.isin(usual.difference(kept)))


def cash_hash(chain: Chain) -> str | None:
    """A hash of the riskless cash that the price still holds at each expiry, or None if there is none."""
    cash = np.asarray(escrow_at_expiry(chain), HASH_DTYPE)
    return hashlib.sha256(cash.tobytes()).hexdigest() if cash.any() else None


def quotes_hash(chain: Chain, dtype: str = HASH_DTYPE) -> str:
    """A hash of the quotes as they are fitted.

    The file itself is not hashed, so adding a day to it leaves the other days' fits valid.
    """
    quotes = chain.quotes.assign(type=chain.quotes["type"] == "call").drop(columns=["row", "expiry"])
    return hashlib.sha256(quotes.to_numpy("<f8").astype(dtype).tobytes()).hexdigest()


def find_files(study: Study, data: Sequence[str], is_output: Callable[[Path], bool]) -> list[Path]:
    """The files that `data` names from the working folder, or else that the study names from its own."""
    folder, files = Path() if data else study.path.parent, {}
    for pattern in data or study.data:
        found = [path for path in _matches(folder, pattern) if path.is_file() and not is_output(path)]
        if not found:
            raise InputError(
                f"{study.path}: No file matches {str(folder / pattern)!r}. "
                + (f"This study needs {study.needs.strip().rstrip('.')}. " if study.needs else "")
                + "Give the quotes' files or folder with --data, or correct data in the study file."
            )
        files.update({path.resolve(): path for path in found})
    return list(files.values())


def _matches(folder: Path, pattern: str) -> list[Path]:
    try:
        path = folder / Path(pattern).expanduser()
        if path.is_dir():
            return sorted(child for child in path.iterdir() if not child.name.startswith("."))
        if path.exists():  # a name may hold brackets
            return [path]
        # Path.glob takes no absolute pattern, and root_dir keeps the folder's own name out of the pattern.
        names = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    except (OSError, RuntimeError, ValueError):
        return []
    return sorted(folder / name for name in names)


def read_files(study: Study, files: Iterable[Path]) -> list[Day]:
    """The days between the study's first and last dates, in order, then whatever has no date."""
    dated: dict[datetime.date, Day] = {}
    undated: list[Day] = []
    for path in files:
        for day in _with_whole_markets(study, path):
            if day.date is None:
                is_taken = any(other.source == day.source for other in undated)
                undated.append(replace(day, source=str(path)) if is_taken else day)
            elif study.first_date <= day.date <= study.last_date:
                dated[day.date] = _one_of(dated[day.date], day) if day.date in dated else day
    return [dated[date] for date in sorted(dated)] + undated


def _with_whole_markets(study: Study, path: Path) -> list[Day]:
    days = _read_file(study.filters, path)
    for filters in (study.filters.for_model(entry.model) for entry in study.entries):
        if filters is not study.filters:
            wider = {day.date: day.chain for day in _read_file(filters, path)}
            return [replace(day, whole_market=wider.get(day.date)) for day in days]
    return days


def _read_file(filters: ReadOptions, path: Path) -> list[Day]:
    options = filters.to_dict()
    try:
        days = read_days(path, **options)
    except InputError as error:
        try:
            chain = read_chain(path, **options)  # it may only lack a date, which two protocols do not need
        except InputError:
            return [Day(path.name, None, None, str(error))]
        return [Day(path.name, chain.date, chain)]
    return [
        Day(path.name, date, None, str(read)) if isinstance(read, InputError) else Day(path.name, date, read)
        for date, read in days.items()
    ]


def _one_of(first: Day, second: Day) -> Day:
    if first.chain and second.chain and quotes_hash(first.chain) != quotes_hash(second.chain):
        problem = f"{first.source} and {second.source} hold different quotes for {first.name}."
        raise InputError(f"{problem} Name only one of them, or merge them into one file.")
    return first if first.chain else second
