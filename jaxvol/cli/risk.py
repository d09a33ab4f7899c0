"""`jaxvol risk`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol
from jaxvol.cli.common import DeviceOption, JsonOption, check_outputs, on_device
from jaxvol.cli.flags import flags_of, with_flags
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.files import check_suffix, spreadsheet_text, write_text
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_READING = ("sheet", "columns", "encoding", "decimal", "date_order", "maturity_unit", "strike_divisor")
_QUOTE_COLUMNS = ["expiry", "maturity", "strike", "type", "forward", "iv", "vega"]
_FLAGS: Any = dataclasses.make_dataclass(
    "PositionOptions",
    [
        (option.name, option.type, dataclasses.field(default=None, metadata=option.metadata))
        for option in dataclasses.fields(ReadOptions)
        if option.name in _READING
    ],
)


@with_flags(_FLAGS)
def risk(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="A fit, as `jaxvol calibrate --out` wrote it.")],
    positions: Annotated[
        str,
        typer.Argument(
            metavar="CONTRACTS",
            help="One European or American option to a row: strike, type, maturity or expiry, and quantity.",
        ),
    ],
    out: Annotated[
        str | None, typer.Option("--out", metavar="FILE", help="Write the vega to each quote, as CSV.")
    ] = None,
    report: Annotated[
        str | None, typer.Option("--report", metavar="FILE", help="Write an HTML page with a heat map.")
    ] = None,
    as_json: JsonOption = False,
    device: DeviceOption = None,
    **flags: Any,
) -> None:
    """Print a book's value, its delta, and its vega to the fit's quotes by expiry and moneyness."""
    options = ReadOptions(**flags_of(ReadOptions, flags))
    check_outputs([out, report], inputs=[fit, positions])
    check_suffix(out, ".csv")
    check_suffix(report, ".html", ".htm")
    with progress("Differentiating the fit"), on_device(device):
        from jaxvol.book.book_risk import book_risk

        fitted = jaxvol.Fit.load(fit)
        result = book_risk(fitted, positions, options)
    vegas, vega = result.by_bucket(), 0.01 * float(result.quotes["vega"].sum())
    subtitle = f"{result.positions:,} position{'s' * (result.positions != 1)} under {fitted.model.name}"
    totals = {
        "Value": f"{result.value:,.2f}",
        "Delta": f"{result.delta:,.4f}",
        "Vega per vol point": f"{vega:,.2f}",
    }
    table = _as_text(vegas)
    if out:
        quotes = result.quotes[_QUOTE_COLUMNS].assign(expiry=result.quotes["expiry"].map(spreadsheet_text))
        write_text(out, quotes.to_csv(index=False, lineterminator="\n"))
    if report:
        from jaxvol.report.risk import write_risk_report

        write_risk_report(report, subtitle, totals, vegas, table, result.notes)
    if as_json:
        buckets = {expiry: row.dropna().to_dict() for expiry, row in vegas.iterrows()}
        sums = {"value": result.value, "delta": result.delta, "vega_per_vol_point": vega}
        print_json({"format": 1, **sums, "buckets": buckets, "notes": result.notes})
        return
    print_line(subtitle, style="bold")
    print_line(", ".join(f"{name}: {text}" for name, text in totals.items()))
    print_table(*table)
    print_line()
    print_line("Each cell is the gain if its quotes rise by one vol point. Columns are strike over forward.")
    for note in result.notes:
        print_line(f"Note: {note}", style="dim", stderr=True)


def _as_text(vegas: "pd.DataFrame") -> tuple[list[str], list[list[str]]]:
    """With totals, and enough decimals for four digits of the largest."""
    table = vegas.assign(Total=vegas.sum(axis=1))
    rows = [*table.iterrows(), ("Total", table.sum())]
    largest = max(abs(row).max() for _, row in rows) or 1.0
    decimals = max(3 - math.floor(math.log10(largest)), 0)
    cells = [
        [str(name), *("" if math.isnan(x) else f"{x:z,.{decimals}f}" for x in row)] for name, row in rows
    ]
    return ["Expiry", *table.columns], cells
