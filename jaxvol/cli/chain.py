"""`jaxvol chain`."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

import jaxvol
from jaxvol.cli.common import ChainArgument, JsonOption, check_outputs
from jaxvol.cli.flags import flags_of, with_flags
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.files import check_suffix
from jaxvol.market.options import ReadOptions

_ROWS_SHOWN = 4


@with_flags(ReadOptions)
def chain(
    chain: ChainArgument,
    as_json: JsonOption = False,
    out: Annotated[
        str | None, typer.Option("--out", metavar="FILE", help="Write the kept quotes as a tidy CSV file.")
    ] = None,
    **flags: Any,
) -> None:
    """Show what was read from a chain, what was inferred, and what was dropped."""
    reading = ReadOptions(**flags_of(ReadOptions, flags))
    check_outputs([out], inputs=[chain, flags["dividends"]])
    check_suffix(out, ".csv")
    with progress("Reading the chain"):
        prepared = jaxvol.read_chain(chain, **reading.to_dict())
        if out:
            prepared.to_csv(out)
    data = prepared.to_dict()
    if as_json:
        print_json(
            data | {"dropped_rows": {why: sorted(rows) for why, rows in prepared.dropped_rows.items()}}
        )
        return

    from jaxvol.report import tables  # which imports JAX, and would delay --help

    print_line(tables.headline(data), style="bold")
    for note in (f"Spot is {data['spot']:.8g}.", *data["notes"]):
        if note not in prepared.warnings:
            print_line(f"  {note}")
    print_table(*tables.forwards(data))
    header, rows = tables.accounting(data)
    lines = {f"Dropped: {why}": _first_of(rows) for why, rows in prepared.dropped_rows.items()}
    print_table([*header, "Rows"], [[*row, lines.get(row[0], "")] for row in rows], text=(0, 3))
    if prepared.warnings:
        print_line()
    for warning in prepared.warnings:
        print_line(f"Warning: {warning}", style="yellow")
    if out:
        print_line()
        print_line(f"Wrote {out}.")


def _first_of(rows: Sequence[int]) -> str:
    distinct = sorted(set(rows))
    return ", ".join(map(str, distinct[:_ROWS_SHOWN])) + (", ..." if len(distinct) > _ROWS_SHOWN else "")
