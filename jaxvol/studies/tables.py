"""A study's tables, made from its records. They hold no timings, so a repeated study gives the same bytes."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.calibration.checks import check_options
from jaxvol.files import spreadsheet_text, write_text
from jaxvol.models import model_from_dict
from jaxvol.models.parts import unwrap
from jaxvol.studies.comparison import FEWEST_DAYS, compare, daily_errors
from jaxvol.studies.days import Day
from jaxvol.studies.definition import Study
from jaxvol.studies.protocols import Design
from jaxvol.studies.scores import ALL_BUCKETS, BUCKETS, COUNTS, MATURITIES, MEASURES
from jaxvol.studies.store import TABLES
from jaxvol.studies.tasks import Record, Task
from jaxvol.studies.work import cells_of

SAMPLES = ("in_sample", "out_of_sample")
_SCORES = [f"{sample}_{name}" for name in (*MEASURES, *COUNTS) for sample in SAMPLES]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """The tables, each named as its file, and `notes` on what limits a comparison."""

    study: Study
    summary: pd.DataFrame
    comparison: pd.DataFrame
    fits: pd.DataFrame
    moneyness: pd.DataFrame
    maturity_moneyness: pd.DataFrame
    parameters: pd.DataFrame
    days: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        shown = self.comparison[["model", "days", "error", "difference", "p_value"]].to_string(index=False)
        return f"Study results. Out-of-sample {self.study.measure}:\n{shown}"

    def write(self, folder: Path) -> None:
        for name in TABLES:
            table = getattr(self, name.removesuffix(".csv"))
            safe = table.astype(object).map(
                lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell
            )
            write_text(folder / name, safe.to_csv(index=False, lineterminator="\n"))


def tabulate(
    study: Study,
    days: list[Day],
    design: Design,
    tasks: list[Task],
    records: Mapping[str, Record],
    file_name: Callable[[Task], str],
) -> Results:
    fits = pd.DataFrame([_fit_row(task, records[task.key], file_name(task)) for task in tasks])
    # The choice among optimisers and seeds looks only at the loss that they minimised.
    chosen = fits.dropna(subset="loss").groupby(["date", "model"], sort=False)["loss"].idxmin()
    fits.insert(6, "best", fits.index.isin(chosen))
    best = [(tasks[index], records[tasks[index].key]) for index in chosen]
    labels = [entry.label for entry in study.entries]
    summary = _summary(fits[fits["best"]], labels, len(design.splits))
    comparison = compare(daily_errors(fits, labels, study.measure), study.measure)
    is_compared = study.protocol != "in-sample" and len(labels) > 1
    return Results(
        study=study,
        summary=summary,
        comparison=comparison,
        fits=fits,
        moneyness=_moneyness(best, labels),
        maturity_moneyness=_maturity_moneyness(best, labels),
        parameters=pd.DataFrame(
            _parameter_rows(best), columns=["model", "date", "parameter", "value", "standard_error"]
        ),
        days=_days(days, design),
        notes=design.notes + _notes(summary, fits, design) + _test_notes(comparison, design) * is_compared,
    )


def _fit_row(task: Task, record: Record, file_name: str) -> dict[str, Any]:
    fit, scores = record.get("fit"), record.get("scores", {})
    found = {f"{sample}_{name}": value for sample in scores for name, value in scores[sample]["all"].items()}
    return {
        "model": task.label,
        "date": task.day,
        "test_date": task.test_day,
        "optimizer": task.options.optimizer,
        "seed": task.options.seed,
        "status": fit["status"] if fit else "failed",
        "loss": fit["metrics"]["loss"] if fit else np.nan,
        **{name: np.nan if found.get(name) is None else found[name] for name in _SCORES},
        "message": " ".join(fit["warnings"]) if fit else record["error"],
        "file": None if record.get("retry") else file_name,
    }


def _averages(table: pd.DataFrame, columns: Iterable[str]) -> dict[str, Any]:
    """Measures are averaged over days, as in the papers, and counts are added."""
    return {name: int(table[name].sum()) if name.endswith(COUNTS) else table[name].mean() for name in columns}


def _summary(best: pd.DataFrame, labels: list[str], day_count: int) -> pd.DataFrame:
    def complete_errors(label: str) -> pd.Series:
        own = best[(best["model"] == label) & (best["out_of_sample_unpriced"] == 0)]
        return own.set_index("date")["out_of_sample_iv_rmse"]

    rows = []
    for label in labels:
        own = best[best["model"] == label]
        # If this model fails on a day, or prices only some of its quotes, it loses that day.
        first = complete_errors(labels[0])
        gain = first - complete_errors(label).reindex(first.index)
        rows.append(
            {
                "model": label,
                "days": len(own),
                "failed_days": day_count - len(own),
                **_averages(own, _SCORES),
                "days_compared": len(gain),
                "days_better": int(
                    (gain > 1e-7).sum()
                ),  # not by rounding, where a model reduces to the first
            }
        )
    return pd.DataFrame(rows)


def _moneyness(best: list[tuple[Task, Record]], labels: list[str]) -> pd.DataFrame:
    names, rows = [*COUNTS, *MEASURES], []
    for label in labels:
        for sample in SAMPLES:
            days = [r["scores"][sample] for task, r in best if task.label == label and sample in r["scores"]]
            for bucket in BUCKETS if days else ():
                averages = _averages(pd.DataFrame([day[bucket] for day in days], dtype=float), names)
                rows.append({"model": label, "sample": sample, "spot_over_strike": bucket, **averages})
    return pd.DataFrame(rows, columns=["model", "sample", "spot_over_strike", *names])


def _maturity_moneyness(best: list[tuple[Task, Record]], labels: list[str]) -> pd.DataFrame:
    """Each cell's measures, averaged over the `days` on which it holds a quote."""
    names, found = [*COUNTS, *MEASURES], defaultdict(list)
    for task, record in best:
        for sample, rows in cells_of(task, record).items():
            for maturity, row in rows.items():
                for bucket, scores in row.items():
                    found[task.label, sample, maturity, bucket].append(scores)
    table = [
        [*key, len(found[key]), *_averages(pd.DataFrame(found[key], dtype=float), names).values()]
        for key in itertools.product(labels, SAMPLES, MATURITIES, ALL_BUCKETS)
        if key in found
    ]
    return pd.DataFrame(
        table, columns=["model", "sample", "maturity_days", "spot_over_strike", "days", *names]
    )


def _parameter_rows(best: list[tuple[Task, Record]]) -> list[tuple[str, str, str, float, float]]:
    return [
        (task.label, task.day, name + "".join(f"[{i}]" for i in index), float(value), float(errors[index]))
        for task, record in best
        for name, (values, errors) in _estimates(task, record["fit"]).items()
        for index, value in np.ndenumerate(values)
    ]


def _estimates(task: Task, fit: Record) -> dict[str, np.ndarray]:
    """Each parameter's values and, after them on a first axis, their standard errors, or NaN without any.

    Factors are put in the standard order, since fits stored by jaxvol 0.1 may have them in another. A clock's
    speeds are left out, since each day's belong to that day's expiries.
    """
    model = model_from_dict(fit["model"])
    core, clock, _ = unwrap(model)
    found = {
        name: np.stack(
            np.broadcast_arrays(getattr(model, name), np.array(fit["standard_errors"].get(name), float))
        )
        for name in model.parameters()
        if not (clock and name == "speeds")
    }
    if not core.interchangeable:
        return found
    space = check_options(task.model, task.options, core)[0]
    values, errors = np.concatenate([found[name].reshape(2, -1) for name in core.parameters()], 1)
    ordered = [space.family.split(each[space.standard_order(values)]) for each in (values, errors)]
    return found | {name: np.stack([each[name] for each in ordered]) for name in core.parameters()}


def _days(days: list[Day], design: Design) -> pd.DataFrame:
    fitted, tested = {split.day for split in design.splits}, {split.test_day for split in design.splits}
    return pd.DataFrame(
        {
            "date": day.name,
            "source": day.source,
            "quotes": len(day.chain) if day.chain else 0,
            "mean_iv": day.mean_iv,
            "regime": design.regimes.get(day),
            "fitted": day in fitted,
            "tested": day in tested,
            "problem": design.problems.get(day, ""),
        }
        for day in days
    )


def _notes(summary: pd.DataFrame, fits: pd.DataFrame, design: Design) -> list[str]:
    notes = []
    for day, problem in list(design.problems.items())[:1]:
        notes.append(
            f"Days or files left out: {len(design.problems)}, listed in days.csv. {day.name}: {problem}"
        )
    for row in summary.to_dict("records"):
        failed = fits[(fits["model"] == row["model"]) & (fits["status"] == "failed")]
        if len(failed):
            first = failed.iloc[0]
            notes.append(
                f"Failed fits of {row['model']}: {len(failed)}. Its averages cover {row['days']} of "
                f"{len(design.splits)} days. {first['date']}: {first['message']}"
            )
        for sample in SAMPLES:
            if unpriced := row[f"{sample}_unpriced"]:
                notes.append(
                    f"{row['model']} has no price or vol for {unpriced:,} of {row[f'{sample}_quotes']:,} "
                    f"{sample.replace('_', '-')} quotes. Its errors leave them out, which may flatter it."
                )
    if count := int((fits["best"] & (fits["status"].isin(["iteration-limit", "stalled"]))).sum()):
        notes.append(f"Fits that stopped before they converged: {count} of {fits['best'].sum()}.")
    return notes


def _test_notes(comparison: pd.DataFrame, design: Design) -> list[str]:
    """Why a model has no p-value, or one from only some of the days."""
    days, others = len(design.splits), comparison.iloc[1:].to_dict("records")
    if days < FEWEST_DAYS:
        return [f"No p-values: a test of the models' errors needs {FEWEST_DAYS} days, and there are {days}."]
    return [
        f"{row['model']} has no p-value. {row['note']}"
        if row["note"]
        else f"The p-value of {row['model']} is from {row['days']} of {days} days. On the others, it or the first "
        "model failed or left a quote unpriced."
        for row in others
        if row["note"] or row["days"] < days
    ]
