"""`jaxvol swap`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli.common import DeviceOption, JsonOption, on_device
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    from jaxvol.pricing.swap_strikes import Strike

_KINDS = ("variance", "volatility")
_PAYOFFS = ("absolute-returns", _ROOT := "root-variance")
_COLUMNS = {
    "variance_strike": "Variance strike",
    "variance_standard_error": "Std error",
    "root": "Its square root",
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
    payoff: Annotated[
        str,
        typer.Option(
            metavar="CHOICE",
            help="Of the volatility swap: He and Lin's absolute-returns, or the market's root-variance.",
        ),
    ] = "absolute-returns",
    per_year: Annotated[
        float | None,
        typer.Option(
            metavar="COUNT", help="Annualise by this over the count of returns, as the market does with 252."
        ),
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="Continuous interest rate: 0.05 is 5%. 0 by default.")
    ] = None,
    dividend_yield: Annotated[
        float | None, typer.Option(help="Continuous dividend yield: 0.02 is 2%. 0 by default.")
    ] = None,
    use_curve: Annotated[
        bool,
        typer.Option("--use-curve", help="Take the forwards from the fit, in place of a rate and a yield."),
    ] = False,
    dividend_adjusted: Annotated[
        bool,
        typer.Option("--dividend-adjusted", help="With --use-curve, a cash dividend's drop is no return."),
    ] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use Monte Carlo, as a model that is not affine always does.")
    ] = False,
    paths: Annotated[int, typer.Option(help="Paths to simulate.")] = 100_000,
    seed: Annotated[int, typer.Option(help="Seed of the simulation.")] = 0,
    as_json: JsonOption = False,
    device: DeviceOption = None,
) -> None:
    """Price variance and volatility swaps from a saved fit."""
    ReadOptions(rate=rate, dividend_yield=dividend_yield)  # catches a rate given in percent
    maturities = maturity or [1.0]
    for years in maturities:
        if not 0 < years < math.inf:
            raise InputError(f"--maturity must be a number of years above 0, but is {years:g}.")
    if per_year is not None and not 0 < per_year < math.inf:
        raise InputError(f"--per-year must be a count of returns above 0, such as 252, but is {per_year:g}.")
    if continuous and observations is not None:
        raise InputError("--continuous has no --observations. Leave one of them out.")
    count = None if continuous else 252 if observations is None else observations
    has_rates = rate is not None or dividend_yield is not None
    if use_curve and has_rates:
        raise InputError(
            "--use-curve takes the rates from the fit. Leave it out, or --rate and --dividend-yield."
        )
    if dividend_adjusted and not use_curve:
        raise InputError("--dividend-adjusted needs the fit's cash dividends. Add --use-curve.")
    adjusted = {"dividend_adjusted": True} if dividend_adjusted else {}
    kinds = _kinds(kind, returns, payoff, continuous)
    rates = {"rate": rate or 0.0, "dividend_yield": dividend_yield or 0.0}

    with progress("Pricing"), on_device(device):
        from jaxvol.calibration.record import read_model_and_summary
        from jaxvol.inputs.curve import summary_curve
        from jaxvol.models.local_vol import has_surface
        from jaxvol.pricing.swap_strikes import is_simulated, swap_strikes

        model, summary = read_model_and_summary(params)
        if use_curve and summary is None:
            raise InputError(
                f"{params} is a bare model, with no curve. Pass a fit, or leave out --use-curve."
            )
        terms: dict[str, Any] = {
            "observations": count,
            **adjusted,
            **({"curve": summary_curve(summary)} if use_curve and summary is not None else rates),
        }
        needs_paths = any(is_simulated(model, each, count, payoff) for each in kinds)
        draws = {"paths": paths, "seed": seed} if simulate or needs_paths else {}
        # Both strikes then come from the same paths, unless the variance has a local vol's exact strip.
        terms |= draws | {"simulate": simulate or (needs_paths and not has_surface(model))}
        terms |= {"kinds": kinds, "returns": returns, "payoff": payoff, "per_year": per_year}
        priced = [swap_strikes(model, maturity=years, **terms) for years in maturities]
    rows = [_row(years, strikes) for years, strikes in zip(maturities, priced, strict=True)]
    carry = dict.fromkeys(rates) | {"use_curve": True} if use_curve else rates
    chosen = {"returns": returns} | ({"payoff": payoff} if payoff == _ROOT else {})
    result = {
        "format": 1,
        "model": model.to_dict(),
        "observations": count,
        **carry,
        **adjusted,
        **chosen,
        **draws,
        **({} if per_year is None else {"per_year": per_year}),
        "conventions": {f"{each}_strike": strike.convention for each, strike in priced[0].items()},
        "swaps": rows,
    }
    if as_json:
        print_json(result)
        return
    _print_strikes(result)
    if summary is not None and not (use_curve or has_rates):
        print_line("The rate and the yield are taken as 0. --use-curve takes the fit's own forwards.")


def _kinds(kind: str | None, returns: str, payoff: str, continuous: bool) -> tuple[str, ...]:
    if payoff not in _PAYOFFS:
        raise unknown_name("--payoff", payoff, _PAYOFFS)
    if returns not in ("simple", "log"):
        raise unknown_name("--returns", returns, ("simple", "log"))
    if kind is not None and kind not in _KINDS:
        raise unknown_name("--kind", kind, _KINDS)
    has_volatility = payoff == _ROOT or (returns == "simple" and not continuous)
    if kind == "volatility" and not has_volatility:
        raise InputError(
            "A volatility swap is defined on discrete simple returns. Leave out --continuous and --returns, "
            "or use --payoff root-variance."
        )
    return (kind,) if kind else _KINDS if has_volatility else ("variance",)


def _in_flags(message: str) -> str:
    """The pricers' remedies, as they are spelt on the command line."""
    flags = {
        'jaxvol.simulate_swaps with payoff="root-variance"': "--observations",
        "jaxvol.simulate_swaps": "--simulate",
        'returns="log"': "--returns log",
        "observations=None": "--continuous",
        "Give a number of observations": "Replace --continuous with --observations",
    }
    for keyword, flag in flags.items():
        message = message.replace(keyword, flag)
    return message


def _row(years: float, strikes: "dict[str, Strike]") -> dict[str, float]:
    row = {"maturity": years}
    for kind, strike in strikes.items():
        if strike.value is None:
            raise InputError(_in_flags(str(strike.refusal)))
        row[f"{kind}_strike"] = strike.value
        if strike.standard_error is not None:
            row[f"{kind}_standard_error"] = strike.standard_error
    return row


def _print_strikes(result: dict[str, Any]) -> None:
    count, rows = result["observations"], result["swaps"]
    is_flat = "use_curve" not in result
    carry = (
        f"rate {result['rate']:g}, dividend yield {result['dividend_yield']:g}"
        if is_flat
        else "the fit's curve"
    )
    print_line(
        f"{result['model']['model']}: {result['returns']} returns, "
        f"{'sampled continuously' if count is None else f'{count:,} observations'}, {carry}",
        style="bold",
    )
    if "dividend_adjusted" in result:
        print_line("Each cash dividend is taken off the price before it.")
    if "paths" in result:
        print_line(f"Simulated from the model's dynamics: {result['paths']:,} paths, seed {result['seed']}.")
    if "variance_strike" in rows[0]:
        rows = [row | {"root": math.sqrt(max(row["variance_strike"], 0))} for row in rows]
    keys = [key for key in _COLUMNS if key in rows[0]]
    cells = [[f"{row['maturity']:g}", *(f"{row[key]:.4f}" for key in keys)] for row in rows]
    print_table(["Years", *(_COLUMNS[key] for key in keys)], cells)
    print_line()
    for key, convention in result["conventions"].items():
        print_line(f"{_COLUMNS[key]}. {convention}")
    is_annualised_as_traded = (
        count is None or "per_year" in result or all(row["maturity"] * 252 == count for row in rows)
    )
    if not is_annualised_as_traded or any("He and Lin" in text for text in result["conventions"].values()):
        print_line(
            f"For the market's contracts, use --returns log --payoff {_ROOT}{' --per-year 252' * bool(count)}."
        )
    print_line("Strikes are in variance points and vol points: 400 and 20 are both a volatility of 20%.")
