"""The work that `calibrate` and `demo` share: check, read, fit, write and show."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli.common import check_outputs, model_flag, on_device
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.files import check_suffix, is_stream, write_text

if TYPE_CHECKING:
    from jaxvol.fit.fit import Fit
    from jaxvol.market.chain import Chain

ModelsOption = Annotated[
    list[str] | None,
    model_flag(
        "A name from `jaxvol models`, with any +clock or +events; heston by default. Repeat it to compare."
    ),
]
OutOption = Annotated[
    str | None,
    typer.Option(
        "--out",
        metavar="FILE",
        help="Save the fit as JSON. With several models, fit.json becomes fit.MODEL.json for each.",
    ),
]
ReportOption = Annotated[
    str | None, typer.Option("--report", metavar="FILE", help="Write a self-contained HTML report.")
]


def fit_and_show(
    read: Callable[[Sequence[str]], "Sequence[Chain]"],
    models: Sequence[str] | None,
    fit_flags: Mapping[str, Any],
    *,
    sources: Sequence[str | None] = (),
    starts: Sequence[str] = (),
    priors: Sequence[str] = (),
    updates: Sequence[str] = (),
    as_json: bool,
    out: str | None,
    report: str | None,
    device: str | None,
) -> None:
    """`read` gives the chain for each of the models that it is given the names of."""
    names = list(dict.fromkeys(name.strip().lower() for name in models or ()))
    check_outputs([out, report], inputs=sources)
    check_suffix(out, ".json")
    check_suffix(report, ".html", ".htm")
    with progress("Starting JAX") as show, on_device(device):
        from jaxvol.cli.plans import on_common_quotes, plan_fits, plan_updates

        if updates:
            plans = plan_updates(updates, names, {**fit_flags, "start": starts, "prior": priors})
        else:
            plans = plan_fits(names, fit_flags, starts, priors)
        fit_paths = _fit_paths(out, [plan.model.name for plan in plans])
        check_outputs([*fit_paths, report], inputs=[*sources, *starts, *priors, *updates])
        show("Reading the chain")
        chains = read([plan.model.name for plan in plans])
        fits = [
            plan.run(chain, _prefixed(show, plan.model.name))
            for plan, chain in zip(plans, chains, strict=True)
        ]
        compared = on_common_quotes(fits, chains)
        # Files first, so that a reader who closes the pipe early still gets them.
        for fit, path in zip(fits, fit_paths, strict=False):
            fit.save(path)
        if report:
            show("Drawing the report")
            from jaxvol.report.page import render

            write_text(report, render(compared))
    if as_json:
        documents = [fit.to_dict() for fit in fits]
        print_json(documents[0] if len(fits) == 1 else {"format": documents[0]["format"], "fits": documents})
        return
    _print_fits(compared, [plan.earlier for plan in plans])
    if written := [*fit_paths, *([report] if report else [])]:
        print_line()
        print_line(f"Wrote {', '.join(written)}.")


def _prefixed(show: Callable[[str], None], name: str) -> Callable[[str], None]:
    return lambda stage: show(f"{name}: {stage}")


def _fit_paths(out: str | None, names: Sequence[str]) -> list[str]:
    if out is None:
        return []
    path = Path(out)
    if len(names) == 1 or is_stream(path):
        return [out] * len(names)
    return [str(path.with_stem(f"{path.stem}.{name}")) for name in names]


def _print_fits(fits: Sequence["Fit"], earlier: Sequence[Any]) -> None:
    from jaxvol.report import tables

    data = fits[0].data
    print_line(tables.headline(data), style="bold")
    for note in tables.notes(fits):
        print_line(f"  {note}", style="dim")
    if data["dropped"]:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in data["dropped"].items())
        print_line(f"  Dropped: {reasons}.", style="dim")
    for table in (tables.expiry_errors, tables.moneyness_errors, tables.parameters, tables.metrics):
        print_table(*table(fits))
    for fit, before in zip(fits, earlier, strict=True):
        if before is not None:
            print_table(*tables.moves(fit, before))
    if warnings := tables.warnings(fits):
        print_line()
        for warning in warnings:
            print_line(f"Warning: {warning}", style="yellow")
