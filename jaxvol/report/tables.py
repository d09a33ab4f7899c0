"""A fit's and a chain's numbers as tables of text, the same on a terminal and on a page."""

import dataclasses
import datetime
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxvol.calibration.record import FitRecord
from jaxvol.models.local_vol import has_surface
from jaxvol.models.parts import unwrap

if TYPE_CHECKING:
    from jaxvol.models.base import Model

ABSENT = "-"


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, spec: str = ".4g", scale: float = 1.0) -> str:
    return ABSENT if value is None or not math.isfinite(value) else format(value * scale, spec)


def vol_points(value: float | None, spec: str = ".3f") -> str:
    return number(value, spec, 100)


def days(maturity: float) -> str:
    return f"{maturity * 365:.1f}".removesuffix(".0")


def expiry_title(expiry: str, maturity: float) -> list[str]:
    """An expiry's date and its days. On an undated chain the label is itself the days, such as "16d"."""
    return [*([] if re.fullmatch(r"[\d.e+-]+d", expiry) else [expiry]), f"{days(maturity)} days"]


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def labels(fits: Sequence[FitRecord]) -> list[str]:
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


def warnings(fits: Sequence[FitRecord]) -> list[str]:
    """Those about the chain come once, and the others under each model's name."""
    prefixes = [f"{label}: " for label in labels(fits)] if len(fits) > 1 else [""]
    texts = (
        prefix * (warning not in fit.data.get("warnings", ())) + warning
        for prefix, fit in zip(prefixes, fits, strict=True)
        for warning in fit.warnings
    )
    return list(dict.fromkeys(texts))


def notes(fits: Sequence[FitRecord]) -> list[str]:
    """What was inferred or assumed, apart from what is shown as a warning."""
    warned = {warning for fit in fits for warning in fit.warnings}
    return list(dict.fromkeys(note for fit in fits for note in fit.data["notes"] if note not in warned))


def reading_options(data: Mapping[str, Any]) -> TextTable:
    """The options with which a chain was read, from its `to_dict`."""
    rows = [
        [name, f"{value:.10g}" if isinstance(value, float) else str(value).replace(",", ", ")]
        for name, value in data.get("options", {}).items()
    ]
    return TextTable(["Reading option", "Given as"], rows)


def events(fit: FitRecord) -> list[tuple[int, str, float]]:
    """The events to come, in order of time: each one's place among those given, its date or days, and its move."""
    if (part := unwrap(fit.model)[2]) is None:
        return []
    times = np.asarray(part.times).tolist()
    moves = np.broadcast_to(part.move, len(times)).tolist()
    given = fit.settings.get("events") or []
    given = given if len(given) >= len(times) else times

    def years(event: str | float) -> float:
        if not isinstance(event, str):
            return event
        moment = datetime.datetime.fromisoformat(
            event if len(event) > 10 else f"{event}T16:01"
        )  # after the close
        close = datetime.datetime.fromisoformat(f"{fit.data['date']}T16:00")
        return (moment.replace(tzinfo=None) - close) / datetime.timedelta(365)

    coming = sorted(range(len(given)), key=lambda at: years(given[at]))[len(given) - len(times) :]
    labels = [
        event[:16].replace("T", " ") if isinstance(event, str) else f"in {days(event)} days"
        for event in given
    ]
    return [(at, labels[at], move) for at, move in zip(coming, moves, strict=True)]


def _elements(name: str, value: Any, error: Any) -> Iterator[tuple[str, float, float | None]]:
    """Values and standard errors, under the names that `--fix` takes, such as kappa[0]."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from _elements(f"{name}[{index}]", item, error and error[index])
    else:
        yield name, value, error


def estimates(fit: FitRecord) -> Iterator[tuple[str, float, float | None, str]]:
    values = fit.model.to_dict()
    for name, spec in fit.model.parameters().items():
        elements = list(_elements(name, values[name], fit.standard_errors.get(name)))
        # The model holds its events in order of time, where `--fix` counts them as they were given.
        if name == "move" and isinstance(values[name], list) and (dated := events(fit)):
            elements = [(f"move[{event[0]}]", *own[1:]) for event, own in zip(dated, elements, strict=True)]
        for element in elements:
            yield *element, spec.meaning


def _dated(name: str, fit: FitRecord) -> str:
    """A parameter's name, with its event's date if it is a move."""
    labels = {f"move[{at}]": label for at, label, _ in events(fit)} if name.startswith("move") else {}
    if len(labels) == 1:
        (labels["move"],) = labels.values()
    return f"{name} ({labels[name]})" if name in labels else name


def _standard_error(error: float | None) -> str:
    if error is None or not 1e-6 <= error < 1e5:
        return number(error, ".2g")
    return f"{error:.{max(1 - math.floor(math.log10(error)), 0)}f}"


def parameters(fits: Sequence[FitRecord], *, meanings: bool = False) -> TextTable:
    """Estimates and their standard errors. `meanings` adds a column of those to the table of one fit."""
    if len(fits) > 1:
        return _compared_parameters(fits)
    rows, explained = [], set()
    for name, value, error, meaning in estimates(fits[0]):
        about = "" if (whole := name.partition("[")[0]) in explained else meaning
        rows.append([_dated(name, fits[0]), number(value, ".6g"), _standard_error(error), about])
        explained.add(whole)
    if has_surface(model := fits[0].model):
        rows.append(
            [
                "local vol",
                "{} by {} knots".format(*model.surface.vols.shape),
                ABSENT,
                "by expiry and by price",
            ]
        )
    width = 4 if meanings else 3
    return TextTable(
        ["Parameter", *labels(fits), "Std error", "Meaning"][:width], [row[:width] for row in rows]
    )


def _compared_parameters(fits: Sequence[FitRecord]) -> TextTable:
    """A one-factor model's v0 shares a row with v0[0]. Namesakes with different meanings do not."""
    groups: dict[tuple[str, str], dict[str, tuple[set[str], list[str]]]] = {}
    for column, fit in enumerate(fits):
        for name, value, error, meaning in estimates(fit):
            group = groups.setdefault((name.partition("[")[0], meaning), {})
            names, cells = group.setdefault(re.sub(r"(\[0\])+$", "", name), (set(), [""] * len(fits)))
            names.add(_dated(name, fit))
            cells[column] = number(value, ".5g") + ("" if error is None else f" ± {_standard_error(error)}")
    rows = [
        [", ".join(sorted(names)), *cells]
        for group in groups.values()
        for names, cells in sorted(group.values(), key=lambda row: min(row[0]))
    ]
    return TextTable(["Parameter", *labels(fits)], rows)


def moves(fit: FitRecord, earlier: "Model") -> TextTable:
    """How each parameter moved since an earlier fit: by a ratio if it is a size, and else by a difference."""
    rows, specs = [], fit.model.parameters()
    before = {name: old for name, old, *_ in estimates(dataclasses.replace(fit, model=earlier))}
    for name, new, *_ in estimates(fit):
        if (old := before.get(name)) is None or name.startswith(
            "speeds["
        ):  # which follow each day's expiries
            continue
        domain = specs[name.partition("[")[0]].domain
        is_size = domain.low == 0 and domain.high > 1 and old > 0
        change = f"{new / old - 1:+z.1%}" if is_size else f"{new - old:+z.3g}"
        rows.append([_dated(name, fit), number(old, ".6g"), number(new, ".6g"), change])
    return TextTable([fit.model.name, "Before", "Now", "Change"], rows)


_METRICS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "iv_rmse": ("Implied-vol RMSE, vol points", lambda value: vol_points(value, ".4f")),
    "iv_bias": ("Mean error, vol points", lambda value: vol_points(value, "+z.4f")),
    "iv_max_error": ("Largest error, vol points", lambda value: vol_points(value, ".4f")),
    "price_mse": ("Price MSE", lambda value: number(value, ".5g")),
    "inside_spread": ("Inside bid-ask", lambda value: number(value, ".1%")),
    "starts_at_optimum": ("Starts at this optimum", lambda value: number(value, ".0f")),
}


def metrics(fits: Sequence[FitRecord]) -> TextTable:
    rows = [
        [title, *(show(fit.metrics.get(key)) for fit in fits)]
        for key, (title, show) in _METRICS.items()
        if any(key in fit.metrics for fit in fits)
    ]
    if any("free_loss" in fit.metrics for fit in fits):
        for title, key in (
            ("Loss", "loss"),
            ("Prior's penalty", "penalty"),
            ("Loss without the prior", "free_loss"),
        ):
            rows.append([title, *(number(fit.metrics.get(key), ".4g") for fit in fits)])
    for label in dict.fromkeys(label for fit in fits for _, label, _ in events(fit)):
        implied = [{when: move for _, when, move in events(fit)}.get(label) for fit in fits]
        rows.append([f"Implied move, {label}", *(number(move, ".2%") for move in implied)])
    rows.append(["Loss minimised", *(_loss(fit) for fit in fits)])
    rows.append(["Status", *(fit.status for fit in fits)])
    return TextTable(["Fit", *labels(fits)], rows)


def _loss(fit: FitRecord) -> str:
    return "within spreads" if has_surface(fit.model) else fit.settings["loss"]


def expiry_errors(fits: Sequence[FitRecord]) -> TextTable:
    return _errors(fits, "expiry", ["Expiry", "Days"], lambda row: [row["expiry"], days(row["maturity"])])


def moneyness_errors(fits: Sequence[FitRecord]) -> TextTable:
    return _errors(fits, "moneyness", ["Strike / forward"], lambda row: [row["moneyness"]])


def _errors(
    fits: Sequence[FitRecord],
    group: str,
    titles: list[str],
    describe: Callable[[Mapping[str, Any]], list[str]],
) -> TextTable:
    is_single = len(fits) == 1
    header = ["RMSE, vol points", "Mean error"] if is_single else [f"{label} RMSE" for label in labels(fits)]
    rows = []
    for cells in zip(*(fit.errors[group] for fit in fits), strict=True):
        errors = [vol_points(cell["iv_rmse"]) for cell in cells]
        bias = [vol_points(cells[0]["iv_bias"], "+z.3f")] if is_single else []
        rows.append([*describe(cells[0]), f"{cells[0]['quotes']:,}", *errors, *bias])
    return TextTable([*titles, "Quotes", *header], rows)


def forwards(data: Mapping[str, Any]) -> TextTable:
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
    return TextTable(["Expiry", "Days", "Quotes", "Forward", "Discount", "Rate"], rows)


def accounting(data: Mapping[str, Any]) -> TextTable:
    """What became of every quote, from a chain's `to_dict`."""
    dropped = sorted(data["dropped"].items(), key=lambda item: -item[1])
    counts = [("Kept", data["quotes"]), *((f"Dropped: {reason}", count) for reason, count in dropped)]
    total = data["rows_read"]
    rows = [[title, f"{count:,}", f"{count / total:.1%}"] for title, count in [*counts, ("Read", total)]]
    return TextTable(["Quotes", "Count", "Share"], rows)
