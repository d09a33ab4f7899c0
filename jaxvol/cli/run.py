"""`jaxvol run`: a study of many days and models."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxvol.cli.common import DeviceOption, on_device
from jaxvol.cli.terminal import console, print_line, print_table
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.studies.tables import Results


def run(
    study: Annotated[
        Path, typer.Argument(metavar="STUDY", help="A TOML file that names the data, models and protocol.")
    ],
    out: Annotated[
        Path,
        typer.Option("--out", metavar="DIR", help="Folder for the results. Fits already there are reused."),
    ],
    data: Annotated[
        list[str] | None,
        typer.Option(
            "--data", metavar="PATH", help="A file, folder or pattern to use as the data. Repeatable."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Fit on the workers of this Dask scheduler."),
    ] = None,
    device: DeviceOption = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit again what another version of jaxvol stored in the folder.")
    ] = False,
) -> None:
    """Fit and compare models over many days. Run it again to resume."""
    if device is not None and scheduler is not None:
        raise InputError(
            "--device does not reach Dask workers. Set CUDA_VISIBLE_DEVICES on each one instead."
        )
    from jaxvol.studies.definition import load_study
    from jaxvol.studies.store import REPORT
    from jaxvol.study import run_and_report

    definition = load_study(study)
    with on_device(device), _Bar() as bar:
        results = run_and_report(definition, out, bar, data=data or (), scheduler=scheduler, refit=refit)
    print_line(f"{bar.total:,} fits, of which {bar.stored:,} were already stored. Errors are daily averages.")
    _print_summary(results)
    print_line()
    for note in results.notes:
        print_line(note, style="yellow")
    print_line(f"Wrote {out / REPORT}, and beside it the tables as CSV and LaTeX and the figures as PDF.")


def _print_summary(results: "Results") -> None:
    from jaxvol.report.study import p_value

    def shown(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    print_table(
        ("Model", "Days", "Vol points in", "Vol points out", "Price RMSE in", "Price RMSE out", "p"),
        (
            [row["model"], row["days"]]
            + [shown(100 * row[f"{side}_sample_iv_rmse"], ".4f") for side in ("in", "out_of")]
            + [shown(row[f"{side}_sample_rmse"], "#.4g") for side in ("in", "out_of")]
            + [p_value(p)]
            for row, p in zip(results.summary.to_dict("records"), results.comparison["p_value"], strict=True)
        ),
    )
    if results.comparison["p_value"].notna().any():
        print_line(
            f"p is from a Diebold-Mariano test of the out-of-sample {results.study.measure}, against the first model."
        )


class _Bar:
    """Fits done and time left, on stderr if that is a terminal."""

    def __init__(self) -> None:
        from rich import progress

        self.stored = self.total = 0
        self._progress = progress.Progress(
            "{task.description}",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            "left",
            console=console(stderr=True),
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=3600,  # one day's fits can take minutes, and differ a hundredfold
            disable=not sys.stderr.isatty(),
        )
        self._row = self._progress.add_task("Reading", total=None)

    def __enter__(self) -> "_Bar":
        self._progress.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()
        if kind is KeyboardInterrupt:
            self.tell("Stopped. Finished fits are kept: the same command goes on from here.")

    def planned(self, stored: int, total: int) -> None:
        self.stored, self.total = stored, total
        self._progress.reset(self._row, description="Fitting", total=total, completed=stored)

    def finished(self) -> None:
        self._progress.advance(self._row)

    def tell(self, message: str) -> None:
        print_line(message, stderr=True)
