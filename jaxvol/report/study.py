"""What a study writes for people to read: an HTML report, and its tables as LaTeX and its figures as PDF."""

import itertools
from pathlib import Path

import pandas as pd

from jaxvol.files import write_text
from jaxvol.report import study_charts
from jaxvol.report.html import DRAWING, fill
from jaxvol.report.study_latex import latex_file
from jaxvol.report.style import colour
from jaxvol.report.tables import ABSENT, TextTable, counted, number, vol_points
from jaxvol.studies.comparison import daily_errors
from jaxvol.studies.scores import ALL_BUCKETS, BUCKETS
from jaxvol.studies.store import FIGURES, LATEX, REPORT
from jaxvol.studies.tables import Results

_SAMPLES = {"in_sample": "In sample", "out_of_sample": "Out of sample"}
_MEASURES = {"iv_mse": "Vol MSE", "mse": "MSE", "rmse": "RMSE", "mae": "MAE", "rae": "RAE", "rse": "RSE"}
#: Each measure's full name, and the factor by which it is shown.
_TITLES = {
    "iv_rmse": ("Vol RMSE, vol points", 100.0),
    "iv_mse": ("Vol MSE, squared vol points", 1e4),
    **{key: (f"Price {key.upper()}", 1.0) for key in ("mse", "rmse", "mae", "rae", "rse")},
}
_STRUCTURES = {
    "free": "Each day is fitted afresh.",
    "prior": "Each day is pulled toward the day before, which steadies the parameters.",
    "shared": "All days share one structure, and only the state moves.",
}
_PROTOCOLS = {
    "wednesday-thursday": "Fitted on Wednesdays, and tested on the Thursdays after them",
    "next-day": "Fitted each day, and tested on the next",
    "next-day-state": "Each day fitted, then the state refitted on part of the next day and the rest priced",
    "holdout": "Fitted each day, and tested on strikes held out from that day",
    "in-sample": "Fitted each day, with no test out of sample",
}


def write_study_files(results: Results, folder: Path) -> None:
    samples = dict(list(_SAMPLES.items())[: 1 if results.study.protocol == "in-sample" else 2])
    _write_page(results, samples, folder / REPORT)
    _write_latex(results, samples, folder)
    days, title = list(results.fits["date"].unique()), _TITLES[results.study.measure][0]
    errors, parameters = (folder / name for name in FIGURES)
    with DRAWING:
        study_charts.write_pdf(errors, [study_charts.errors_figure(_daily(results, samples), title)])
        study_charts.write_pdf(
            parameters, (study_charts.parameters_figure(*each, days) for each in _by_model(results).items())
        )


def _write_latex(results: Results, samples: dict[str, str], folder: Path) -> None:
    measure = _TITLES[results.study.measure][0]
    summary = {"Vol RMSE, vol points, averaged over days": _comparison(results, samples)}
    cells = {  # a table for each model, since its label would make the rows too wide for a page
        f"{label}. {title}. {measure}, by S/K": TextTable(header[1:], [row[1:] for row in own])
        for key, title in samples.items()
        for header, rows in [_cells(results, key)]
        for label, own in itertools.groupby(rows, lambda row: row[0])
    }
    contents = (
        latex_file(summary | {title: _measures(results, key) for key, title in samples.items()}),
        latex_file({f"Out of sample. {measure}": _tests(results)}),
        latex_file({f"{title}. {measure}, by S/K": _buckets(results, key) for key, title in samples.items()}),
        latex_file(cells),
        latex_file({label: _estimates(table) for label, table in _by_model(results).items()}),
    )
    for name, content in zip(LATEX, contents, strict=True):
        write_text(folder / name, content)


def _write_page(results: Results, samples: dict[str, str], path: Path) -> None:
    study, labels = results.study, list(results.summary["model"])
    days, measure = list(results.fits["date"].unique()), _TITLES[study.measure][0]
    span = " to ".join(dict.fromkeys((days[0], days[-1])))
    with DRAWING:
        errors = {
            title: study_charts.errors(daily, measure) for title, daily in _daily(results, samples).items()
        }
        parameters = {
            label: study_charts.parameters(rows, days) for label, rows in _by_model(results).items()
        }
    page = fill(
        "study.html",
        name=study.path.stem,
        headline=f"{_PROTOCOLS[study.protocol]}: {counted(len(days), 'day', 'days')}, {span}.",
        colours={label: colour(index) for index, label in enumerate(labels)},
        notes=results.notes,
        is_tested=len(samples) > 1,
        comparison=_comparison(results, samples),
        measure=measure,
        tests=_tests(results) if len(samples) > 1 and len(labels) > 1 else None,
        cells={title: _cells(results, key) for key, title in samples.items()},
        measures={title: _measures(results, key) for key, title in samples.items()},
        buckets={title: _buckets(results, key) for key, title in samples.items()},
        errors=errors,
        parameters=parameters,
        structures={entry.label: _STRUCTURES[entry.structure] for entry in study.entries},
        days=_days(results),
        settings=_settings(results),
        filters=_assignments(study.filters.to_dict()),
    )
    write_text(path, page)


def _by_model(results: Results) -> dict[str, pd.DataFrame]:
    return {
        label: results.parameters[results.parameters["model"] == label] for label in results.summary["model"]
    }


def _daily(results: Results, samples: dict[str, str]) -> dict[str, pd.DataFrame]:
    """By title, tables with a row a day and a column a model: the errors, and those that the tests compare."""
    fits, labels, measure = results.fits, list(results.summary["model"]), results.study.measure
    best, scale = fits[fits["best"]], _TITLES[measure][1]
    tables = {
        title: best.pivot(index="date", columns="model", values=f"{key}_{measure}")
        .reindex(index=fits["date"].unique(), columns=labels)
        .astype(float)
        for key, title in samples.items()
    }
    if len(samples) > 1 and len(labels) > 1:
        tested = daily_errors(fits, labels, measure)
        tables["Out of sample, less the first model's error"] = tested.sub(tested[labels[0]], axis=0)
    return {title: scale * table for title, table in tables.items()}


def _tests(results: Results) -> TextTable:
    scale = _TITLES[results.study.measure][1]

    def interval(row: dict, name: str, spec: str, scale: float = 1.0) -> str:
        ends = (number(row[f"{name}_{end}"], spec, scale) for end in ("low", "high"))
        return " to ".join(dict.fromkeys(ends))

    rows = [
        [
            *(row["model"], str(row["days"]), number(row["error"], "#.4g", scale)),
            *(number(row["difference"], "#.3g", scale), interval(row, "difference", "#.2g", scale)),
            *(number(row["statistic"], ".2f"), p_value(row["p_value"]), interval(row, "rank", ".0f")),
        ]
        for row in results.comparison.to_dict("records")
    ]
    return TextTable(["Model", "Days", "Error", "Difference", "95% interval", "DM", "p", "Rank"], rows)


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, ".3f")


def _cells(results: Results, sample: str) -> TextTable:
    measure, table = results.study.measure, results.maturity_moneyness
    own = table[table["sample"] == sample]
    buckets = [bucket for bucket in ALL_BUCKETS if bucket in set(own["spot_over_strike"])]
    rows = [
        [
            *map(str, key),
            *(
                number(value, "#.3g", _TITLES[measure][1])
                for value in group.set_index("spot_over_strike")[measure].reindex(buckets)
            ),
        ]
        for key, group in own.groupby(["model", "maturity_days"], sort=False)
    ]
    return TextTable(["Model", "Days to expiry", *buckets], rows)


def _estimates(table: pd.DataFrame) -> TextTable:
    """One model's parameters over the days."""
    rows = [
        [
            str(name),
            *(number(value, "#.4g") for value in (own["value"].mean(), own["value"].median())),
            *(
                number(value, "#.2g")
                for value in (own["value"].std(), own["standard_error"].dropna().median())
            ),
        ]
        for name, own in table.groupby("parameter", sort=False)
    ]
    return TextTable(["Parameter", "Mean", "Median", "Std. dev. over days", "Median std. error"], rows)


def _comparison(results: Results, samples: dict[str, str]) -> TextTable:
    rows = results.summary.to_dict("records")
    table = TextTable(
        ["Model", "Days", *samples.values()],
        [
            [row["model"], str(row["days"]), *(vol_points(row[f"{key}_iv_rmse"]) for key in samples)]
            for row in rows
        ],
    )
    if len(samples) > 1 and len(rows) > 1:
        table.header.append(f"Days it beats {rows[0]['model']}")
        for cells, row in zip(table.rows, rows, strict=True):
            cells.append(ABSENT if row is rows[0] else f"{row['days_better']} of {row['days_compared']}")
    return table


def _measures(results: Results, sample: str) -> TextTable:
    rows = [
        [
            row["model"],
            *(f"{row[f'{sample}_{key}']:,}" for key in ("quotes", "unpriced")),
            *(number(row[f"{sample}_{key}"], "#.4g") for key in _MEASURES),
        ]
        for row in results.summary.to_dict("records")
    ]
    return TextTable(["Model", "Quotes", "Unpriced", *_MEASURES.values()], rows)


def _buckets(results: Results, sample: str) -> TextTable:
    own = results.moneyness[results.moneyness["sample"] == sample]
    measure = results.study.measure
    rows = [
        [str(label), *(number(value, "#.4g", _TITLES[measure][1]) for value in group[measure])]
        for label, group in own.groupby("model", sort=False)
    ]
    return TextTable(["Model", *BUCKETS], rows)


def _days(results: Results) -> TextTable:
    rows = [
        [
            row["date"],
            row["source"],
            f"{row['quotes']:,}",
            number(row["mean_iv"], ".2%"),
            ", ".join(filter(None, [use for use in ("fitted", "tested") if row[use]] + [row["regime"]]))
            + (f" {row['problem']}" if row["problem"] else ""),
        ]
        for row in results.days.fillna({"regime": ""}).to_dict("records")
    ]
    return TextTable(["Day", "File", "Quotes", "Mean vol", "Use"], rows)


def _settings(results: Results) -> TextTable:
    rows = []
    for entry in results.study.entries:
        settings = {"model": entry.model, **vars(entry.runs[0]), "weights": entry.weights}
        settings["structure"] = None if entry.structure == "free" else entry.structure
        settings["label_regimes"] = entry.label_regimes or None
        for key in ("optimizer", "seed"):
            settings[key] = " and ".join(dict.fromkeys(str(getattr(run, key)) for run in entry.runs))
        rows.append([entry.label, _assignments({k: v for k, v in settings.items() if v not in (None, {})})])
    return TextTable(["Model", "Settings"], rows)


def _assignments(settings: dict[str, object]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())
