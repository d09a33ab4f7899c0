"""`jaxvol price`."""

import contextlib
import dataclasses
import json
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.book.options import READING
from jaxvol.cli.common import DeviceOption, check_outputs, on_device
from jaxvol.cli.flags import flags_of, with_flags
from jaxvol.cli.terminal import print_line, progress
from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    from jaxvol.book.run import Tally

_OWN_HELP = {
    "forward": "Forward price, for a file with one expiry.",
    "date": "Day on which to price, YYYY-MM-DD, with HH:MM if the hour matters. A fit is rolled to it.",
    "expiry": "Expiry of every contract, YYYY-MM-DD.",
    "option_type": "Type of every contract, for a file that does not say: call or put.",
    "columns": "Your headers for our columns, as in 'strike=Basis,maturity=Laufzeit'.",
}
StickyOption = Annotated[
    str | None,
    typer.Option(
        "--sticky",
        metavar="RULE",
        help="What delta and gamma hold as the spot moves: moneyness (the default), local-vol or strike.",
    ),
]


def reading_flags(names: Collection[str]) -> Any:
    """These of a chain's reading options, worded for contracts."""
    fields = []
    for option in dataclasses.fields(ReadOptions):
        if option.name in names:
            metadata = {**option.metadata, "help": _OWN_HELP.get(option.name, option.metadata["help"])}
            fields.append((option.name, option.type, dataclasses.field(default=None, metadata=metadata)))
    return dataclasses.make_dataclass("ContractOptions", fields)


@with_flags(reading_flags(READING))
def price(
    contracts: Annotated[
        str,
        typer.Argument(
            metavar="CONTRACTS",
            help="One contract to a row, as CSV, JSON, Parquet or xlsx; - for stdin. Columns: "
            "strike, type, maturity or expiry, and unless a fit gives them, spot with rate and "
            "dividend_yield, or forward. Other contracts than European options have a style, and its terms.",
        ),
    ],
    params: Annotated[
        str | None, typer.Option("--params", metavar="FILE", help="A fit or a bare model, as JSON.")
    ] = None,
    scenarios: Annotated[
        str | None,
        typer.Option(
            "--scenarios",
            metavar="FILE",
            help="A table with one parameter set to a row. What it leaves out comes from --params.",
        ),
    ] = None,
    use_curve: Annotated[
        bool,
        typer.Option(
            "--use-curve",
            help="Take the forwards and discount factors from the fit, and its spot and date where there are "
            "none. This is the default for contracts with no spot.",
        ),
    ] = False,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add delta, gamma, theta, rho, vega and parameter sensitivities.")
    ] = False,
    sticky: StickyOption = None,
    shift_spot: Annotated[
        float,
        typer.Option(
            "--shift-spot",
            metavar="SHARE",
            help="First move the fit's spot, under the --sticky rule: -0.05 is a fall of 5%.",
            show_default=False,
        ),
    ] = 0.0,
    shift_vol: Annotated[
        float,
        typer.Option(
            "--shift-vol",
            metavar="VOL",
            help="First add this to every quote's vol, and fit again: 0.02 is two vol points.",
            show_default=False,
        ),
    ] = 0.0,
    method: Annotated[
        str,
        typer.Option("--method", metavar="METHOD", help="Inversion: lewis, cos, gil-pelaez or saddle-point."),
    ] = "lewis",
    out: Annotated[
        str | None,
        typer.Option(
            "--out", metavar="FILE", help="Write a .csv, .csv.gz or .parquet file instead of stdout."
        ),
    ] = None,
    device: DeviceOption = None,
    **flags: Any,
) -> None:
    """Price a file of contracts of any length, and print it as CSV with price, iv and status added.

    For example: jaxvol price contracts.csv --params fit.json --greeks --out prices.parquet
    """
    options = ReadOptions(**flags_of(ReadOptions, flags))
    out = None if out == "-" else out
    if params is None and scenarios is None:
        raise InputError("There is no model to price with. Give a fit or a model with --params FILE.")
    if scenarios is None and Path(params or "").suffix.lower() in (".csv", ".parquet"):
        params, scenarios = None, params
    if contracts == scenarios == "-":
        raise InputError("Contracts and scenarios cannot both come from standard input. Name a file.")
    if use_curve and (options.rate, options.dividend_yield, options.forward) != (None, None, None):
        raise InputError(
            "--use-curve takes the rates from the fit. Leave it out, or --rate, --dividend-yield and --forward."
        )
    if sticky is not None and not (greeks or shift_spot):
        raise InputError("--sticky needs a move of the spot. Add --greeks or --shift-spot, or leave it out.")
    check_outputs([out], inputs=[contracts, params, scenarios])
    with _progress(out) as count, on_device(device), _naming_a_swap(contracts):
        from jaxvol.book.book import shift_note
        from jaxvol.book.run import price_file
        from jaxvol.book.scenarios import read_scenarios
        from jaxvol.calibration.record import read_model
        from jaxvol.fit.market import STICKY, Market, checked_sticky

        models: Any = None if params is None else read_model(params)
        fitted = None if params is None else Market.of(json.loads(Path(params).read_bytes()))
        if sticky is not None and checked_sticky(sticky) != STICKY[0] and (fitted is None or scenarios):
            raise InputError(f"--sticky {sticky} follows one fit. Give it as --params, with no --scenarios.")
        if use_curve and fitted is None:
            cause = f"{params} is a bare model, with no curve" if params else "Scenarios have no curve"
            raise InputError(f"{cause}. Pass a fit as --params, or leave out --use-curve.")
        notes = []
        if shift_spot or shift_vol:
            if fitted is None or scenarios:
                raise InputError("A shift moves one whole fit. Give it as --params, with no --scenarios.")
            rule = sticky or STICKY[0]
            fitted = fitted.shift(spot=shift_spot, vol=shift_vol, sticky=rule)
            models, notes = fitted.model, [shift_note(shift_spot, shift_vol, rule)]
        if scenarios is not None:
            models = read_scenarios(scenarios, models, options.decimal)
        tally = price_file(
            contracts,
            models,
            out,
            options=options,
            fitted=fitted,
            uses_curve=use_curve,
            sticky=sticky,
            is_spot_shifted=bool(shift_spot),
            method=method,
            greeks=greeks,
            progress=count,
        )
    tally.notes[:0] = notes
    _report(tally, out)


@contextlib.contextmanager
def _naming_a_swap(contracts: str) -> Iterator[None]:
    """Where the command fails because its two files have changed places, say so."""
    try:
        yield
    except InputError:
        from jaxvol.book.scenarios import read_scenarios
        from jaxvol.calibration.record import read_model

        readers = {"--params": read_model, "--scenarios": lambda path: read_scenarios(path, None, None)}
        is_small = Path(contracts).is_file() and Path(contracts).stat().st_size < 2**24
        for flag, read in readers.items() if is_small else ():
            try:
                read(contracts)
            except InputError:
                continue
            raise InputError(
                f"{contracts} holds a model's parameters, where contracts are expected. "
                f"The contracts come first: jaxvol price CONTRACTS {flag} {contracts}"
            ) from None
        raise


@contextlib.contextmanager
def _progress(out: str | None) -> Iterator[Callable[[int], None]]:
    """A spinner that is never drawn across the rows, nor beside a reader such as `less`."""
    if not (out or sys.stdout.isatty() or sys.stdout.seekable()):
        yield lambda _: None
        return
    with contextlib.ExitStack() as spinner:
        show, is_shared = spinner.enter_context(progress("Pricing")), not out and sys.stdout.isatty()
        yield lambda rows: spinner.close() if is_shared else show(f"Priced {rows:,} rows")


def _report(tally: "Tally", out: str | None) -> None:
    for note in tally.notes:
        print_line(f"Note: {note}", style="dim", stderr=True)
    if tally.flagged:
        print_line(
            f"Warning: {tally.flagged:,} of {tally.rows:,} rows have a status other than ok, and "
            f"{tally.unpriced:,} no price. The first is {tally.first_fault.rstrip('.')}.",
            style="yellow",
            stderr=True,
        )
    if out and sys.stderr.isatty():
        print_line(f"Wrote {tally.rows:,} rows to {out}.", stderr=True)
