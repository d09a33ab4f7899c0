"""`jaxvol calibrate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.calibration.options import FitOptions
from jaxvol.cli.common import ChainArgument, DeviceOption, JsonOption
from jaxvol.cli.fitting import ModelsOption, OutOption, ReportOption, fit_and_show
from jaxvol.cli.flags import flags_of, with_flags
from jaxvol.market.options import ReadOptions
from jaxvol.option_groups import EARLIER_FIT

if TYPE_CHECKING:
    from jaxvol.market.chain import Chain


@with_flags(FitOptions, ReadOptions)
def calibrate(
    chain: ChainArgument,
    model: ModelsOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    report: ReportOption = None,
    device: DeviceOption = None,
    start: Annotated[
        list[str] | None,
        typer.Option(
            "--start",
            metavar="FILE",
            help="An earlier fit to refine beside the search's own points. One for each model.",
            rich_help_panel=EARLIER_FIT,
        ),
    ] = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(
            "--prior",
            metavar="FILE",
            help="An earlier fit to pull the structural parameters toward. One for each model.",
            rich_help_panel=EARLIER_FIT,
        ),
    ] = None,
    update: Annotated[
        list[str] | None,
        typer.Option(
            "--update",
            metavar="FILE",
            help="Refit only the state of this earlier fit, such as v0. Repeat it to compare models.",
            rich_help_panel=EARLIER_FIT,
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Find the best fit of one or more models to an option chain.

    For example: jaxvol calibrate quotes.csv --model heston --model bates --report fit.html
    """
    reading = ReadOptions(**flags_of(ReadOptions, flags))

    def read(names: Sequence[str]) -> "list[Chain]":
        from jaxvol.market.read import read_for_models

        return read_for_models(chain, reading, names)

    fit_and_show(
        read,
        model,
        flags_of(FitOptions, flags),
        sources=[chain, flags["dividends"]],
        starts=start or (),
        priors=prior or (),
        updates=update or (),
        as_json=as_json,
        out=out,
        report=report,
        device=device,
    )
