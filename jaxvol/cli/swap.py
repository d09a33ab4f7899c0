"""`jaxvol swap`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol
from jaxvol.cli.common import DeviceOption, JsonOption, on_device
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    from jaxvol.models.base import Model

_KINDS = ("variance", "volatility")
_COLUMNS = {
    "variance_strike": "Variance strike",
    "variance_standard_error": "Std error",
    "variance_strike_as_vol": "Its square root",
    "volatility_strike": "Volatility strike",
    "volatility_standard_error": "Std error",
}


def swap(
    params: Annotated[str, typer.Option("--params", metavar="FILE", help="A fit or a bare model, as JSON.")],
    maturity: Annotated[
        list[float] | None, typer.Option("--maturity", metavar="YEARS", help="1 by default. Repeatable.")
    ] = None,
    observations: Annotated[
        int | None, typer.Option(help="Equally spaced returns up to the maturity; 252 by default.")
    ] = None,
    continuous: Annotated[bool, typer.Option("--continuous", help="Sample continuously.")] = False,
    returns: Annotated[str, typer.Option(metavar="CHOICE", help="simple or log.")] = "simple",
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="CHOICE", help="variance or volatility. By default, each that the terms define."
        ),
    ] = None,
    rate: Annotated[float, typer.Option(help="Continuous interest rate: 0.05 is 5%.")] = 0.0,
    dividend_yield: Annotated[float, typer.Option(help="Continuous dividend yield: 0.02 is 2%.")] = 0.0,
    as_json: JsonOption = False,
    device: DeviceOption = None,
) -> None:
    """Price variance and volatility swaps from a saved fit."""
    ReadOptions(rate=rate, dividend_yield=dividend_yield)  # catches a rate given in percent
    maturities = maturity or [1.0]
    for years in maturities:
        if not 0 < years < math.inf:
            raise InputError(f"--maturity must be a number of years above 0, but is {years:g}.")
    if continuous and observations is not None:
        raise InputError("--continuous has no --observations. Leave one of them out.")
    count = None if continuous else 252 if observations is None else observations
    kinds = _kinds(kind, returns, continuous)
    terms = {"observations": count, "rate": rate, "dividend_yield": dividend_yield}

    with progress("Pricing"), on_device(device):
        from jaxvol.calibration.fit import read_model

        model = read_model(params)
        rows = [_by_formula(model, years, kinds, returns, terms) for years in maturities]
    if as_json:
        print_json({"format": 1, "model": model.to_dict(), **terms, "returns": returns, "swaps": rows})
        return
    sampling = "sampled continuously" if count is None else f"{count:,} observations"
    print_line(
        f"{model.name}: {returns} returns, {sampling}, rate {rate:g}, dividend yield {dividend_yield:g}"
    )
    keys = [key for key in _COLUMNS if key in rows[0]]
    cells = [[f"{row['maturity']:g}", *(f"{row[key]:.4f}" for key in keys)] for row in rows]
    print_table(["Years", *(_COLUMNS[key] for key in keys)], cells)
    print_line()
    print_line("Strikes are in variance points and vol points: 400 and 20 are both a volatility of 20%.")


def _kinds(kind: str | None, returns: str, continuous: bool) -> tuple[str, ...]:
    if returns not in ("simple", "log"):
        raise unknown_name("--returns", returns, ("simple", "log"))
    if kind is not None and kind not in _KINDS:
        raise unknown_name("--kind", kind, _KINDS)
    has_volatility = returns == "simple" and not continuous
    if kind == "volatility" and not has_volatility:
        raise InputError(
            "A volatility swap is defined on discrete simple returns. Leave out --continuous and --returns."
        )
    return (kind,) if kind else _KINDS if has_volatility else ("variance",)


def _by_formula(
    model: "Model", years: float, kinds: tuple[str, ...], returns: str, terms: dict[str, Any]
) -> dict[str, float]:
    row = {"maturity": years}
    if "variance" in kinds:
        strike = float(jaxvol.variance_swap(model, maturity=years, returns=returns, **terms))
        row |= {"variance_strike": strike, "variance_strike_as_vol": math.sqrt(strike)}
    if "volatility" in kinds:
        row["volatility_strike"] = float(jaxvol.volatility_swap(model, maturity=years, **terms))
    return row
