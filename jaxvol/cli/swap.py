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
    rate: Annotated[float, typer.Option(help="Continuous interest rate: 0.05 is 5%.")] = 0.0,
    dividend_yield: Annotated[float, typer.Option(help="Continuous dividend yield: 0.02 is 2%.")] = 0.0,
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
    if continuous and observations is not None:
        raise InputError("--continuous has no --observations. Leave one of them out.")
    count = None if continuous else 252 if observations is None else observations
    kinds = _kinds(kind, returns, continuous)
    terms = {"observations": count, "rate": rate, "dividend_yield": dividend_yield}

    with progress("Pricing"), on_device(device):
        from jaxvol.calibration.fit import read_model

        model = read_model(params)
        draws = {"paths": paths, "seed": seed} if simulate or not _is_affine(model) else {}
        if draws and continuous:
            raise InputError(
                f"Simulating {model.name} needs discrete sampling. Replace --continuous with --observations."
            )
        price = _by_simulation if draws else _by_formula
        try:
            rows = [price(model, years, kinds, returns, terms | draws) for years in maturities]
        except InputError as error:
            raise InputError(_in_flags(str(error))) from None
    result = {"format": 1, "model": model.to_dict(), **terms, "returns": returns, **draws, "swaps": rows}
    if as_json:
        print_json(result)
    else:
        _print_strikes(result)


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


def _is_affine(model: "Model") -> bool:
    from jaxvol.swaps.forward_transform import require_affine

    try:
        require_affine(model)
    except InputError:
        return False
    return True


def _in_flags(message: str) -> str:
    """The pricers' remedies, as they are spelt on the command line."""
    return message.replace("jaxvol.simulate_swaps", "--simulate").replace('returns="log"', "--returns log")


def _by_formula(
    model: "Model", years: float, kinds: tuple[str, ...], returns: str, terms: dict[str, Any]
) -> dict[str, float]:
    row = {"maturity": years}
    if "variance" in kinds:
        row["variance_strike"] = float(jaxvol.variance_swap(model, maturity=years, returns=returns, **terms))
    if "volatility" in kinds:
        row["volatility_strike"] = float(jaxvol.volatility_swap(model, maturity=years, **terms))
    return _finite(row)


def _by_simulation(
    model: "Model", years: float, kinds: tuple[str, ...], returns: str, terms: dict[str, Any]
) -> dict[str, float]:
    import jax

    from jaxvol.swaps.forward_transform import second_moment_explodes
    from jaxvol.swaps.strikes import Refusal, checked_observations, refusal

    # A sample's mean is finite even where the true one is not.
    period: Any = years / checked_observations(terms["observations"])
    can_check = "variance" in kinds and returns == "simple" and _is_affine(model)
    explodes = jax.jit(lambda model: second_moment_explodes(model.dynamics(), period, years - period))
    if can_check and explodes(model):
        raise refusal("variance", model, years, Refusal.EXPLODES)
    estimates = jaxvol.simulate_swaps(model, maturity=years, returns=returns, **terms)._asdict()
    return _finite({"maturity": years} | {k: float(x) for k, x in estimates.items() if k.startswith(kinds)})


def _finite(row: dict[str, float]) -> dict[str, float]:
    if not all(map(math.isfinite, row.values())):
        raise InputError(
            f"The strike at maturity {row['maturity']:g} is not finite. Use a shorter --maturity."
        )
    return row


def _print_strikes(result: dict[str, Any]) -> None:
    count, rows = result["observations"], result["swaps"]
    print_line(
        f"{result['model']['model']}: {result['returns']} returns, "
        f"{'sampled continuously' if count is None else f'{count:,} observations'}, "
        f"rate {result['rate']:g}, dividend yield {result['dividend_yield']:g}",
        style="bold",
    )
    if "paths" in result:
        print_line(f"Simulated from the model's dynamics: {result['paths']:,} paths, seed {result['seed']}.")
    if "variance_strike" in rows[0]:
        rows = [row | {"root": math.sqrt(max(row["variance_strike"], 0))} for row in rows]
    keys = [key for key in _COLUMNS if key in rows[0]]
    cells = [[f"{row['maturity']:g}", *(f"{row[key]:.4f}" for key in keys)] for row in rows]
    print_table(["Years", *(_COLUMNS[key] for key in keys)], cells)
    print_line()
    print_line("Strikes are in variance points and vol points: 400 and 20 are both a volatility of 20%.")
