"""`run_study`: fit and compare models over many days, and write a paper's tables and figures."""

import contextlib
import functools
import os
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxvol.errors import InputError
from jaxvol.report.study import write_study_files
from jaxvol.runtime.process import with_default_settings
from jaxvol.studies import runner
from jaxvol.studies.definition import Study, load_study, study_from_dict
from jaxvol.studies.tables import Results

_Path = str | os.PathLike[str]


@with_default_settings
def run_study(
    study: _Path | Mapping[str, Any],
    *,
    out: _Path | None = None,
    data: _Path | Sequence[_Path] = (),
    scheduler: Any = None,
    refit: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Results:
    """Fit several models on many days, price quotes that the fits did not see, and compare the errors.

    Args:
        study: The path of a study file, or a dict with the same keys. In a dict, a model may be a class, and
            paths are relative to the working folder.
        out: The folder for the fits, the tables as CSV and LaTeX, the figures as PDF, and the report. Fits
            already there are reused. Without it, nothing is kept.
        data: Files, folders or patterns to use in place of the study's `data`.
        scheduler: A Dask client, or a scheduler's address, on whose workers to fit. Your own classes are sent
            to them.
        refit: Fit again what another version of jaxvol stored in `out`.
        progress: Called with a line of text as each fit ends, such as `print`.

    Returns:
        An object with the DataFrames `summary`, `comparison`, `fits`, `moneyness`, `maturity_moneyness`,
        `parameters` and `days`, and a list of `notes` on what limits the comparison.

    Raises:
        InputError: If the study is not valid, it has no usable day, or every fit fails.

    Example:
        >>> import jaxvol
        >>> study = {"data": "data/sample_chain.csv", "models": ["black-scholes"], "protocol": "holdout"}
        >>> results = jaxvol.run_study(study)
        >>> results.summary[["model", "days"]].to_dict("records")
        [{'model': 'black-scholes', 'days': 1}]
    """
    patterns = [data] if isinstance(data, str | os.PathLike) else list(data)
    if not isinstance(study, Mapping | str | os.PathLike):
        raise InputError(
            f"study must be the path of a study file, or a dict of its keys, but is {study!r:.80}."
        )
    if not all(isinstance(each, str | os.PathLike) for each in patterns):
        raise InputError("data must be paths of files or folders. Write a DataFrame to a file first.")
    if scheduler is not None and not isinstance(scheduler, str):
        if not (address := getattr(getattr(scheduler, "scheduler", None), "address", None)):
            raise InputError(f"scheduler must be a Dask client or an address, but is {scheduler!r:.80}.")
        scheduler = address
    try:
        with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
            results = run_and_report(
                study_from_dict(study) if isinstance(study, Mapping) else load_study(Path(study)),
                Path(folder).expanduser(),
                _Lines(progress),
                data=[os.fspath(each) for each in patterns],
                scheduler=scheduler,
                refit=refit,
            )
    except InputError as error:
        raise InputError(_with_keywords(str(error))) from error.__cause__
    results.notes[:] = map(_with_keywords, results.notes)
    return results


def run_and_report(study: Study, folder: Path, watcher: runner.Watcher, **options: Any) -> Results:
    """`runner.run_study` with its `options`, which also writes the report, the LaTeX and the figures."""
    report = functools.partial(write_study_files, folder=folder)
    results = runner.run_study(study, folder, watcher, report=report, **options)
    if not results.summary["days"].any():
        first = results.fits.iloc[0]
        raise InputError(
            f"Every fit failed, as {folder / 'fits.csv'} lists. "
            f"{first['model']} on {first['date']}: {first['message']}"
        )
    return results


def _with_keywords(message: str) -> str:
    """A message that names the flags of `jaxvol run`, with the keywords of `run_study` in their place."""
    return re.sub(r"(?<!\S)--(out|data|scheduler)\b", r"\1=", message).replace(" --refit", " refit=True")


class _Lines:
    """A study's progress, as lines of text."""

    def __init__(self, progress: Callable[[str], None] | None) -> None:
        self._progress, self._done, self._total = progress, 0, 0

    def planned(self, stored: int, total: int) -> None:
        self._done, self._total = stored, total
        self.tell(f"{total:,} fits, of which {stored:,} are already stored")

    def finished(self) -> None:
        self._done += 1
        self.tell(f"{self._done:,} of {self._total:,} fits done")

    def tell(self, message: str) -> None:
        if self._progress:
            self._progress(message)
