"""`jaxvol surface`."""

import collections
import math
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol
from jaxvol.cli.common import DeviceOption, check_outputs, on_device
from jaxvol.cli.terminal import print_line, progress
from jaxvol.errors import InputError
from jaxvol.files import check_suffix, write_text

if TYPE_CHECKING:
    from jaxvol.fit.fit import Fit

_STRIKES = 41
_DEVIATIONS = 3.0


def surface(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="A fit, as `jaxvol calibrate --out` wrote it.")],
    out: Annotated[
        str | None,
        typer.Option("--out", metavar="FILE", help="The CSV file to write. Standard output by default."),
    ] = None,
    maturity: Annotated[
        list[float] | None,
        typer.Option("--maturity", metavar="YEARS", help="Repeatable. The fit's own maturities by default."),
    ] = None,
    strike: Annotated[
        list[float] | None,
        typer.Option(
            "--strike", metavar="STRIKE", help=f"Repeatable. {_STRIKES} around the forwards by default."
        ),
    ] = None,
    device: DeviceOption = None,
) -> None:
    """Write a fit's implied vols as a matrix of maturities by strikes, which reads back as a chain."""
    for flag, values in (("--maturity", maturity), ("--strike", strike)):
        for value in values or ():
            if not 0 < value < math.inf:
                raise InputError(f"{flag} must be a number above 0, but is {value:g}.")
    out = None if out == "-" else out
    check_outputs([out], inputs=[fit])
    check_suffix(out, ".csv")
    with progress("Pricing"), on_device(device):
        import numpy as np

        fitted = jaxvol.Fit.load(fit)
        curve, years = fitted.curve, np.unique(maturity or fitted.curve.maturities)
        strikes = np.unique(strike or _usual_strikes(fitted, years))
        result = jaxvol.model_vol_with_error(
            fitted.model, curve=curve, strike=strikes, maturity=years[:, None]
        )
        carry = np.column_stack(
            np.broadcast_arrays(years, curve.spot, curve.forward(years), curve.discount(years))
        )

    rows = [["maturity", "spot", "forward", "discount", *(f"{value:.15g}" for value in strikes)]]
    for leading, vols in zip(carry, np.asarray(result.vol), strict=True):
        rows.append([*(f"{x:.15g}" for x in leading), *("" if math.isnan(x) else f"{x:.10f}" for x in vols)])
    text = "".join(",".join(row) + "\n" for row in rows)
    if out:
        write_text(out, text)
        print_line(f"Wrote {out}: {len(years):,} maturities by {len(strikes):,} strikes.")
    else:
        sys.stdout.write(text)
    for reason, count in collections.Counter(result.reason[np.asarray(result.status) != 0]).items():
        print(f"{count:,} of {result.vol.size:,} cells are blank: {reason}.", file=sys.stderr)


def _usual_strikes(fit: "Fit", years: Any) -> list[float]:
    """Three standard deviations around every forward, crowded near the spot where the short smiles lie."""
    import numpy as np

    forwards, spot = fit.curve.forward(years), float(fit.curve.spot)
    # In the shape of the final grid, so that both share compiled code.
    vols = fit.implied_vol(strike=np.repeat(forwards[:, None], _STRIKES, 1), maturity=years[:, None])
    deviations = np.nan_to_num(np.asarray(vols)[:, 0], nan=0.2) * np.sqrt(years)
    centres, unit = np.log(forwards / spot), deviations.min()
    low, high = (centres - _DEVIATIONS * deviations).min(), (centres + _DEVIATIONS * deviations).max()
    strikes = spot * np.exp(
        unit * np.sinh(np.linspace(math.asinh(low / unit), math.asinh(high / unit), _STRIKES))
    )
    # Round numbers: each to about a tenth of the gap to its neighbour.
    digits = 1 - np.ceil(np.log10(np.minimum(np.gradient(strikes), strikes) / 3)).astype(int)
    return [round(float(value), int(count)) for value, count in zip(strikes, digits, strict=True)]
