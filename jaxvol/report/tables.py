"""A fit's and a chain's numbers as tables of text, the same on a terminal and on a page."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxvol.calibration.fit import Fit

ABSENT = "-"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, spec: str = ".4g", scale: float = 1.0) -> str:
    return ABSENT if value is None or not math.isfinite(value) else format(value * scale, spec)


def vol_points(value: float | None, spec: str = ".3f") -> str:
    return number(value, spec, 100)


def days(maturity: float) -> str:
    return f"{maturity * 365:.1f}".removesuffix(".0")


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def labels(fits: Sequence["Fit"]) -> list[str]:
    """A distinct name for each fit: its model's, with the formula if that is not the default."""
    names = []
    for model in (fit.model for fit in fits):
        unusual = [
            getattr(model, key) for key, known in model.options().items() if getattr(model, key) != known[0]
        ]
        names.append(f"{model.name} ({', '.join(unusual)})" if unusual else model.name)
    return [
        f"{name} #{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def headline(data: Mapping[str, Any]) -> str:
    """One line about a chain, from its `to_dict`."""
    when = f" on {data['date']}" if data["date"] else ""
    expiries = counted(len(data["expiries"]), "expiry", "expiries")
    return f"{data['source']}{when}: {data['quotes']:,} of {data['rows_read']:,} quotes kept, {expiries}"


def warnings(fits: Sequence["Fit"]) -> list[str]:
    prefixes = [f"{label}: " for label in labels(fits)] if len(fits) > 1 else [""]
    return [prefix + warning for prefix, fit in zip(prefixes, fits, strict=True) for warning in fit.warnings]


def elements(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A parameter's elements under the names that `--fix` takes, such as kappa[0]."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from elements(f"{name}[{index}]", item)
    else:
        yield name, value


def estimates(fit: "Fit") -> dict[str, tuple[float, float | None]]:
    """Each element's value and standard error."""
    values, names = fit.model.to_dict(), fit.model.parameters()
    errors = dict(pair for name in names for pair in elements(name, fit.standard_errors.get(name)))
    return {key: (value, errors.get(key)) for name in names for key, value in elements(name, values[name])}


def parameters(fits: Sequence["Fit"]) -> Table:
    columns = [estimates(fit) for fit in fits]
    if len(fits) == 1:
        rows = [
            [key, number(value, ".6g"), number(error, ".2g")] for key, (value, error) in columns[0].items()
        ]
        return Table(["Parameter", *labels(fits), "Std error"], rows)

    def cell(value: float, error: float | None) -> str:
        return number(value, ".5g") + ("" if error is None else f" ± {error:.2g}")

    keys = dict.fromkeys(key for column in columns for key in column)
    rows = [[key, *(cell(*column[key]) if key in column else "" for column in columns)] for key in keys]
    return Table(["Parameter", *labels(fits)], rows)


_METRICS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "iv_rmse": ("Implied-vol RMSE, vol points", lambda value: vol_points(value, ".4f")),
    "iv_bias": ("Mean error, vol points", lambda value: vol_points(value, "+z.4f")),
    "iv_max_error": ("Largest error, vol points", lambda value: vol_points(value, ".4f")),
    "price_mse": ("Price MSE", lambda value: number(value, ".5g")),
    "inside_spread": ("Inside bid-ask", lambda value: number(value, ".1%")),
}


def metrics(fits: Sequence["Fit"]) -> Table:
    rows = [
        [title, *(show(fit.metrics.get(key)) for fit in fits)]
        for key, (title, show) in _METRICS.items()
        if any(key in fit.metrics for fit in fits)
    ]
    rows.append(["Loss minimised", *(fit.settings["loss"] for fit in fits)])
    rows.append(["Status", *(fit.status for fit in fits)])
    return Table(["Fit", *labels(fits)], rows)


def expiry_errors(fits: Sequence["Fit"]) -> Table:
    return _errors(fits, "expiry", ["Expiry", "Days"], lambda row: [row["expiry"], days(row["maturity"])])


def moneyness_errors(fits: Sequence["Fit"]) -> Table:
    return _errors(fits, "moneyness", ["Strike / forward"], lambda row: [row["moneyness"]])


def _errors(
    fits: Sequence["Fit"], group: str, titles: list[str], describe: Callable[[Mapping[str, Any]], list[str]]
) -> Table:
    is_single = len(fits) == 1
    header = ["RMSE, vol points", "Mean error"] if is_single else [f"{label} RMSE" for label in labels(fits)]
    rows = []
    for cells in zip(*(fit.errors[group] for fit in fits), strict=True):
        errors = [vol_points(cell["iv_rmse"]) for cell in cells]
        bias = [vol_points(cells[0]["iv_bias"], "+z.3f")] if is_single else []
        rows.append([*describe(cells[0]), f"{cells[0]['quotes']:,}", *errors, *bias])
    return Table([*titles, "Quotes", *header], rows)


def forwards(data: Mapping[str, Any]) -> Table:
    """Each expiry's carry, from a chain's `to_dict`."""
    rows = [
        [
            row["expiry"],
            days(row["maturity"]),
            f"{row['quotes']:,}",
            number(row["forward"], "#.7g"),
            number(row["discount"], ".6f"),
            number(row["rate"], "z.3%"),
        ]
        for row in data["expiries"]
    ]
    return Table(["Expiry", "Days", "Quotes", "Forward", "Discount", "Rate"], rows)


def accounting(data: Mapping[str, Any]) -> Table:
    """What became of every quote, from a chain's `to_dict`."""
    dropped = sorted(data["dropped"].items(), key=lambda item: -item[1])
    counts = [("Kept", data["quotes"]), *((f"Dropped: {reason}", count) for reason, count in dropped)]
    total = data["rows_read"]
    rows = [[title, f"{count:,}", f"{count / total:.1%}"] for title, count in [*counts, ("Read", total)]]
    return Table(["Quotes", "Count", "Share"], rows)
