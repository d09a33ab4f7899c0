"""The results folder: a file for each finished fit, named by a hash of everything that decides its result."""

import contextlib
import csv
import itertools
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jaxvol
from jaxvol.errors import InputError
from jaxvol.files import is_system_failure, locked, write_text
from jaxvol.studies.earlier import earlier_files
from jaxvol.studies.tasks import Record, Task

FORMAT = 1
REPORT = "report.html"
_FIRST_TABLES = ("summary.csv", "fits.csv", "moneyness.csv", "parameters.csv", "days.csv")
TABLES = (*_FIRST_TABLES, "comparison.csv", "maturity_moneyness.csv")
LATEX = ("summary.tex", "comparison.tex", "moneyness.tex", "maturity_moneyness.tex", "parameters.tex")
FIGURES = ("daily_errors.pdf", "parameters.pdf")
#: The files that a run makes from the fits. A manifest with no list of files is from an earlier release,
#: which wrote fewer.
_DERIVED, _FIRST_DERIVED = (*TABLES, *LATEX, *FIGURES, REPORT), (*_FIRST_TABLES, REPORT)
_MANIFEST, _EARLIER, _LOCK = "study.json", "earlier-", ".lock"


class Store:
    """A study's folder. Fits that another version of jaxvol stored count as done, unless `refit` is set."""

    def __init__(self, folder: Path, refit: bool = False) -> None:
        self.folder, self._refit = folder, refit
        self._inherited: dict[str, str] = {}
        self._read(folder / _MANIFEST)  # which refuses a newer format before any work

    def holds(self, path: Path) -> bool:
        """Whether a study writes this file, so that it is not to be read as quotes."""
        path, folder = path.resolve(), self.folder.resolve()
        is_fit = path.parent == folder / "fits" and path.suffix == ".json"
        is_ours = path.parent == folder or (
            path.parent.parent == folder and path.parent.name.startswith(_EARLIER)
        )
        return is_fit or (is_ours and path.name in (*_DERIVED, _MANIFEST, _LOCK))

    @contextlib.contextmanager
    def claimed(self, description: dict[str, Any], file_names: set[str]) -> Iterator[Path | None]:
        """Lock the folder for a study with these fits, until the block ends or the process does.

        Earlier tables are removed, so that an interrupted run leaves no stale ones. If they list fits that
        this study lacks, they are moved to a new folder instead, which is yielded.
        """
        busy = f"Another `jaxvol run` is writing to {self.folder}. Wait for it, or choose another --out."
        with contextlib.ExitStack() as stack:
            try:
                self._refuse_other_files()
                (self.folder / "fits").mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.folder / _LOCK, busy))
                aside = self._clear_tables(file_names)
            except OSError as error:
                if is_system_failure(error):
                    raise
                raise InputError(
                    f"Cannot write to {self.folder}: {error.strerror}. Choose another --out."
                ) from None
            manifest = {"format": FORMAT, **description, "files": _DERIVED}
            write_text(self.folder / _MANIFEST, json.dumps(manifest, indent=1) + "\n")
            yield aside

    def _refuse_other_files(self) -> None:
        paths = [path for name in (*_DERIVED, _MANIFEST) if (path := self.folder / name).exists()]
        if paths and self._read(self.folder / _MANIFEST) is None:
            raise InputError(f"{paths[0]} is not from a study, and would be replaced. Choose another --out.")

    def _clear_tables(self, file_names: set[str]) -> Path | None:
        aside, derived = None, [self.folder / name for name in _DERIVED]
        ours = (self._read(self.folder / _MANIFEST) or {}).get("files", _FIRST_DERIVED)
        has_users_files = any(path.exists() and path.name not in ours for path in derived)
        if has_users_files or self._tabulated() - file_names:
            names = (self.folder / f"{_EARLIER}{number}" for number in itertools.count(1))
            (aside := next(path for path in names if not path.exists())).mkdir()
            for path in filter(Path.exists, (*derived, self.folder / _MANIFEST)):
                shutil.copy2(path, aside)
        for path in derived:
            path.unlink(missing_ok=True)
        return aside

    def _tabulated(self) -> set[str]:
        """The files of the fits that the folder's tables list."""
        if not (path := self.folder / "fits.csv").is_file():
            return set()
        with path.open(newline="", encoding="utf-8", errors="replace") as lines:
            try:
                return {row.get("file") or "" for row in csv.DictReader(lines)} - {""}
            except csv.Error:
                return {path.name}  # not as a study wrote it, so worth keeping

    def file_name(self, task: Task) -> str:
        model = re.sub(r"[^\w.+ -]", "_", task.model)  # a user's name for a model may hold a slash
        return self._inherited.get(task.key, f"fits/{model}-{task.key}.json")

    def load(self, tasks: Sequence[Task]) -> dict[str, Record]:
        """The stored results by their tasks' keys, less those that are absent or damaged."""
        records = {}
        for task in tasks:
            record = self._read(self.folder / self.file_name(task))
            if record and record.get("inputs") == task.inputs and ("error" in record or _is_fit(record)):
                records[task.key] = record
        if len(records) == len(tasks):
            return records
        stored = {}
        for path in sorted((self.folder / "fits").glob("*.json"), key=lambda path: path.stat().st_mtime):
            record = self._read(path) or {}
            if _is_fit(record) and (record["inputs"].get("version") == jaxvol.__version__ or not self._refit):
                stored[f"fits/{path.name}"] = record
        self._inherited = {
            key: name for key, name in earlier_files(tasks, stored).items() if key not in records
        }
        return records | {key: stored[name] for key, name in self._inherited.items()}

    def save(self, task: Task, record: Record) -> None:
        stored = {"format": FORMAT, "inputs": task.inputs, **record}
        write_text(self.folder / self.file_name(task), json.dumps(stored, allow_nan=False) + "\n")

    def _read(self, path: Path) -> Record | None:
        try:
            stored = json.loads(path.read_bytes())
        except (OSError, ValueError):
            return None
        if not (isinstance(stored, dict) and isinstance(stored.get("format"), int)):
            return None
        if stored["format"] > FORMAT:
            raise InputError(
                f"{path} has format {stored['format']}, and this jaxvol reads format {FORMAT}. "
                "Upgrade jaxvol, or choose another --out."
            )
        return stored


def _is_fit(record: Record) -> bool:
    return {"fit", "scores"} <= record.keys() and isinstance(record.get("inputs"), dict)
