"""`jaxvol risk`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol
from jaxvol.book.options import CARRY, READING
from jaxvol.cli.common import DeviceOption, JsonOption, check_outputs, on_device
from jaxvol.cli.flags import flags_of, with_flags
from jaxvol.cli.price import StickyOption, reading_flags
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.files import check_suffix, spreadsheet_text, write_text
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_QUOTE_COLUMNS = ["expiry", "maturity", "strike", "type", "forward", "iv", "vega"]
_MOST_ROWS = 40  # of positions in the terminal


@with_flags(reading_flags(set(READING) - {"spot", *CARRY}))
def risk(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="A fit, as `jaxvol calibrate --out` wrote it.")],
    positions: Annotated[
        str,
        typer.Argument(
            metavar="CONTRACTS",
            help="One position to a row: a contract as for `jaxvol price`, and its quantity.",
        ),
    ],
    out: Annotated[
        str | None, typer.Option("--out", metavar="FILE", help="Write the vega to each quote, as CSV.")
    ] = None,
    report: Annotated[
        str | None, typer.Option("--report", metavar="FILE", help="Write an HTML page with charts.")
    ] = None,
    sticky: StickyOption = None,
    ladder: Annotated[
        bool, typer.Option("--ladder/--no-ladder", help="Price the book again after 14 moves of the market.")
    ] = True,
    as_json: JsonOption = False,
    device: DeviceOption = None,
    **flags: Any,
) -> None:
    """Print a book's value and Greeks, its vega to the fit's quotes, and its ladder over moves of the market."""
    options = ReadOptions(**flags_of(ReadOptions, flags))
    check_outputs([out, report], inputs=[fit, positions])
    check_suffix(out, ".csv")
    check_suffix(report, ".html", ".htm")
    with progress("Reading the fit and the book") as announce, on_device(device):
        from jaxvol.book.positions import open_book
        from jaxvol.book.risk import book_risk
        from jaxvol.book.sticky import sticky_note
        from jaxvol.fit.market import STICKY, checked_sticky

        fitted, rule = jaxvol.Fit.load(fit), checked_sticky(sticky or STICKY[0])
        result = book_risk(fitted, open_book(positions, options), rule, ladder, announce)
    vegas, vega, count = result.by_bucket(), 0.01 * float(result.quotes["vega"].sum()), len(result.positions)
    subtitle = f"{count:,} position{'s' * (count != 1)} under {fitted.model.name}"
    sums = {
        "value": result.total("price"),
        **{name: result.total(name) for name in ("delta", "gamma", "theta")},
    }
    totals = {
        "Value": f"{sums['value']:,.2f}",
        f"Delta (sticky {rule})": f"{sums['delta']:,.4f}",
        "Gamma": f"{sums['gamma']:,.4g}",
        "Theta per day": f"{sums['theta'] / 365:,.2f}",
        "Vega per vol point": f"{vega:,.2f}",
    }
    rows, notes = _positions_as_text(result.positions), [*result.notes, sticky_note(rule)]
    table, gains = (
        _as_text(vegas),
        None if result.ladder is None else (result.ladder, _ladder_as_text(result.ladder)),
    )
    if out:
        quotes = result.quotes[_QUOTE_COLUMNS].assign(expiry=result.quotes["expiry"].map(spreadsheet_text))
        write_text(out, quotes.to_csv(index=False, lineterminator="\n"))
    if report:
        from jaxvol.report.risk import write_risk_report

        write_risk_report(report, subtitle, totals, (vegas, table), gains, rows, notes)
    if as_json:
        buckets = {expiry: row.dropna().to_dict() for expiry, row in vegas.iterrows()}
        sums |= {"vega_per_vol_point": vega}
        each = result.positions.astype(object).where(result.positions.notna(), None).to_dict("records")
        sums = {name: None if math.isnan(x) else x for name, x in sums.items()}  # type: ignore[misc]
        steps = [
            {"spot": spot, "vol": vol, "gain": None if math.isnan(gain) else gain}
            for vol, row in (() if result.ladder is None else result.ladder.iterrows())
            for spot, gain in row.items()
        ]
        tables = {"positions": each, "buckets": buckets, "ladder": steps}
        print_json({"format": 1, **sums, "sticky": rule, **tables, "notes": notes})
        return
    print_line(subtitle, style="bold")
    print_line(", ".join(f"{name}: {text}" for name, text in totals.items()))
    print_table(rows[0], rows[1][:_MOST_ROWS])
    if count > _MOST_ROWS:
        print_line(f"And {count - _MOST_ROWS:,} more positions, which --json and --report list.")
    print_table(*table)
    print_line()
    print_line("Each cell is the gain if its quotes rise by one vol point. Columns are strike over forward.")
    if gains:
        print_table(*gains[1])
        print_line()
        print_line(
            f"Each cell is the book's gain after those moves of the spot (sticky {rule}) and of every vol."
        )
    for note in notes:
        print_line(f"Note: {note}", style="dim", stderr=True)


def _positions_as_text(positions: "pd.DataFrame") -> tuple[list[str], list[list[str]]]:
    """The price is for one unit, and the rest for the whole position."""
    rows = [
        [
            str(row["line"]),
            row["style"],
            f"{row['size']:,.10g}",
            f"{row['price']:,.4f}",
            f"{row['value']:z,.2f}",
            *(f"{row['size'] * row[name]:z,.4g}" for name in ("delta", "gamma")),
            f"{row['size'] * row['theta'] / 365:z,.2f}",
            f"{row['size'] * row['market_vega'] / 100:z,.2f}",
        ]
        for row in positions.to_dict("records")
    ]
    return ["Line", "Style", "Size", "Price", "Value", "Delta", "Gamma", "Theta per day", "Vega"], rows


def _ladder_as_text(ladder: "pd.DataFrame") -> tuple[list[str], list[list[str]]]:
    rows = [
        [f"{100 * vol:+g}", *("none" if math.isnan(x) else f"{x:z,.2f}" for x in row)]  # type: ignore[operator]
        for vol, row in ladder.iterrows()
    ]
    return ["Vol points", *(f"Spot {move:+.0%}" for move in ladder.columns)], rows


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
