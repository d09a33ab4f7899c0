"""The tables of docs/results.md, from the studies' results, with the papers' printed numbers beside ours."""

import re
from collections.abc import Callable, Iterator

import pandas as pd

from jaxvol.report.study import p_value
from jaxvol.studies.comparison import compare, daily_errors
from jaxvol.studies.scores import BUCKETS
from jaxvol.studies.tables import SAMPLES, Results

#: Each table's name, and its rows of text with the header first.
Tables = Iterator[tuple[str, list[list[str]]]]

# Yuan, Zhang and Hong's Tables 2, 3 and 1. Their factors are put in our order, the faster first, and "level" is
# the sum of their fixed and moving long-run variances, which is all that prices see of those.
_YUAN_ERRORS = {"double-heston": (111.3, 125.3), "he-chen": (112.9, 127.1), "mrsndh": (45.4, 46.1)}
_YUAN_BUCKETS = {
    "double-heston": (59.4, 141.2, 168.2),
    "he-chen": (60.8, 143.1, 168.2),
    "mrsndh": (29.3, 48.4, 117.1),
}
_YUAN_PARAMETERS = {
    "double-heston": {
        "v0": (0.01, 0.01), "kappa": (8.6853, 7.3456), "level": (0.05, 0.5), "sigma": (0.1131, 0.1),
        "rho": (-0.7942, -0.3095),
    },
    "he-chen": {
        "v0": (0.01,), "kappa": (0.5,), "level": (0.3182,), "sigma": (0.1762,), "rho": (-0.899,),
        "theta_drift": (0.1281,), "theta_vol": (0.1188,),
    },
    "mrsndh": {
        "v0": (0.0312, 0.0101), "kappa": (9.6448, 1.4116), "level": (0.0622, 0.126), "sigma": (0.3896, 0.4687),
        "rho": (-0.8296, -0.7712), "theta_drift": (0.0283, 0.2388, 0.0294, -0.152),
        "theta_vol": (0.0217, 0.0134, 0.0184, 0.1908), "v_noise": (0.1567, 0.049, 0.2429, 0.192),
        "switch_rates": (11.7251, 2.3301),
    },
}  # fmt: skip
_LABEL_CHANGES = "2019-05-22"  # the one Wednesday whose Thursday has the other label

# He and Zhu's Tables 2, 3 and 1. "skew" is rho times the mean sigma, which is all that their formula sees of those.
_FORMULA = "regime-heston (published)"
_HE_ZHU_ERRORS = {"heston": (0.775, 1.391), _FORMULA: (0.520, 0.922)}
_HE_ZHU_BUCKETS = {"heston": (0.955, 1.598, 1.316), _FORMULA: (0.427, 1.156, 0.817)}
_HE_ZHU_PARAMETERS = {
    "heston": {
        "v0": (0.0666,),
        "kappa": (293.4422,),
        "level": (0.0542,),
        "sigma": (1.7665,),
        "rho": (-0.7921,),
    },
    _FORMULA: {"v0": (0.0218,), "skew": (-0.2398 * (0.5049 * 2.0568 + 0.4951 * 1.8818),)},
}

# Huang and He's Tables 5 and 4. The errors are the RAE in and out of sample, and then the RSE.
_HUANG_HE_ERRORS = {
    "one factor": (0.0328, 0.0405, 0.1067, 0.1116),
    "two factors": (0.0326, 0.04, 0.1066, 0.1113),
}
_HUANG_HE_PARAMETERS = {
    "garch-diffusion (published)": {
        "v0": (0.0246,), "kappa": (0.0846,), "level": (0.261,), "sigma": (0.1432,), "rho": (-0.9974,),
    },
    "non-affine (published)": {
        "v0": (0.0012, 0.0236), "kappa": (0.0219, 0.0106), "level": (0.9842, 0.0286), "sigma": (0.0127, 0.2455),
        "rho": (-0.984, -0.2183),
    },
}  # fmt: skip


def _yuan(results: Results) -> Tables:
    best = results.fits[results.fits["best"]]
    rest = best[best["date"] != _LABEL_CHANGES].groupby("model")["out_of_sample_mse"].mean()
    table = _errors(results, "Price MSE", "mse", _YUAN_ERRORS)
    for row in table:
        row.insert(3, "Out, without 22 May" if row is table[0] else _text(rest[row[0]]))
    yield "errors", table
    yield "moneyness", _by_moneyness(results, "Price MSE", "mse", _YUAN_BUCKETS)
    yield "parameters", _parameters(results, _YUAN_PARAMETERS)


def _he_zhu(results: Results) -> Tables:
    yield "errors", _errors(results, "Price RMSE", "rmse", _HE_ZHU_ERRORS)
    yield "moneyness", _by_moneyness(results, "Price RMSE", "rmse", _HE_ZHU_BUCKETS)
    yield "parameters", _parameters(results, _HE_ZHU_PARAMETERS)


def _huang_he(results: Results) -> Tables:
    printed = [[f"Paper: {name}", *map(str, errors), ""] for name, errors in _HUANG_HE_ERRORS.items()]
    header, *ours = _relative_errors(results)
    yield "errors", [header, *printed, *ours]
    yield "parameters", _parameters(results, _HUANG_HE_PARAMETERS)


def _huang_he_panel(results: Results) -> Tables:
    p_values = ["p", *map(_p, results.comparison["p_value"])]
    yield "errors", [[*row, p] for row, p in zip(_relative_errors(results), p_values, strict=True)]


def _plain(results: Results) -> Tables:
    yield "errors", _errors(results, "Vol points", "iv_rmse", {}, scale=100)


def _ranking(results: Results) -> Tables:
    """The models in order of their out-of-sample error, each compared with the best."""
    summary = results.summary.sort_values("out_of_sample_iv_rmse").set_index("model")
    table = compare(100 * daily_errors(results.fits, list(summary.index), "iv_rmse"), "iv_rmse")
    rows = [
        [
            row["model"],
            *(f"{100 * summary[f'{sample}_iv_rmse'][row['model']]:.3f}" for sample in SAMPLES),
            "" if row["note"] else f"{row['difference_low']:.3f} to {row['difference_high']:.3f}",
            _p(row["p_value"]),
            " to ".join(
                dict.fromkeys(f"{row[end]:.0f}" for end in ("rank_low", "rank_high") if pd.notna(row[end]))
            ),
        ]
        for row in table.to_dict("records")
    ]
    yield "ranking", [["Vol points", "In sample", "Next day", "Behind the best by", "p", "Rank"], *rows]


TABLES: dict[str, Callable[[Results], Tables]] = {
    "synthetic": _plain,
    "spx": _plain,
    "yuan": _yuan,
    "he_zhu": _he_zhu,
    "huang_he": _huang_he,
    "huang_he_panel": _huang_he_panel,
    "next_day_state": _ranking,
    "next_day_clock": _ranking,
}


def _errors(results: Results, title: str, measure: str, printed: dict, scale: float = 1) -> list[list[str]]:
    """With the p-value of the test on this measure, against the first model."""
    tests = compare(daily_errors(results.fits, list(results.summary["model"]), measure), measure)
    rows = [
        [
            row["model"],
            *(_text(scale * row[f"{sample}_{measure}"]) for sample in SAMPLES),
            _p(p),
            *(map(str, printed.get(row["model"], ("", ""))) if printed else ()),
        ]
        for row, p in zip(results.summary.to_dict("records"), tests["p_value"], strict=True)
    ]
    return [[title, "In sample", "Out of sample", "p", *["Paper: in", "Paper: out"] * bool(printed)], *rows]


def _relative_errors(results: Results) -> list[list[str]]:
    rows = [
        [
            row["model"],
            *(_text(row[f"{sample}_{measure}"]) for measure in ("rae", "rse") for sample in SAMPLES),
            _text(100 * row["out_of_sample_iv_rmse"]),
        ]
        for row in results.summary.to_dict("records")
    ]
    return [["Model", "RAE in", "RAE out", "RSE in", "RSE out", "Vol points out"], *rows]


def _by_moneyness(results: Results, title: str, measure: str, printed: dict) -> list[list[str]]:
    tested = results.moneyness[results.moneyness["sample"] == "out_of_sample"]
    rows = [
        [label, *map(_text, tested[tested["model"] == label][measure]), *map(str, theirs)]
        for label, theirs in printed.items()
    ]
    return [[f"{title}, by S/K", *BUCKETS, *(f"Paper: {bucket}" for bucket in BUCKETS)], *rows]


def _parameters(results: Results, printed: dict) -> list[list[str]]:
    """A row for each parameter, and for each model our mean over the days and then the paper's value."""
    ours = {label: _means(results.parameters[results.parameters["model"] == label]) for label in printed}
    rows = [
        [
            name,
            *(
                ", ".join(map(_text, values[name])) if name in theirs else ""
                for label, theirs in printed.items()
                for values in (ours[label], theirs)
            ),
        ]
        for name in dict.fromkeys(name for theirs in printed.values() for name in theirs)
    ]
    return [["Parameter", *(title for label in printed for title in (label, "Paper"))], *rows]


def _means(table: pd.DataFrame) -> dict[str, list[float]]:
    """By name, the mean of each element of one model's parameters, and of "level" and "skew"."""
    daily: dict[str, list[pd.Series]] = {}
    for element, rows in table.groupby("parameter", sort=False):
        daily.setdefault(str(element).partition("[")[0], []).append(rows.set_index("date")["value"])
    daily["level"] = daily.get("theta") or [
        a + b for a, b in zip(daily["v_bar"], daily["theta0"], strict=True)
    ]
    daily["skew"] = [daily["rho"][0] * daily["sigma"][0]]  # a fit holds p1 at 1
    return {name: [float(element.mean()) for element in elements] for name, elements in daily.items()}


def _p(value: float) -> str:
    return "" if pd.isna(value) else p_value(value)


def _text(value: float) -> str:
    return re.sub(r"e-0(\d)", r"e-\1", f"{value:#.3g}").removesuffix(".")
