"""A swap's strikes under any model, each with its convention: what `jaxvol swap` and the service both give."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxvol
from jaxvol.engines.fourier.forward_transform import is_affine, second_moment_explodes
from jaxvol.errors import InputError
from jaxvol.inputs.swap_terms import checked_observations
from jaxvol.inputs.vanillas import single_model
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.pricing.swaps import Refusal, refusal
from jaxvol.runtime.compiled import Program

KINDS = ("variance", "volatility")
_ROOT = "root-variance"


class Strike(NamedTuple):
    """In variance points or vol points. `standard_error` is None unless it was simulated. Where there is no `value`,
    `refusal` says why."""

    value: float | None
    standard_error: float | None
    convention: str
    refusal: str | None = None


def is_simulated(model: Model, kind: str, observations: int | None, payoff: str = "absolute-returns") -> bool:
    """Whether this strike has no formula. Under a local vol, a variance strike comes from the strip of options."""
    if kind == "variance" and (
        has_surface(model) or (observations is None and model.has_integrated_variance())
    ):
        return False
    try:
        return not is_affine(model) or (kind == "volatility" and payoff == _ROOT and observations is not None)
    except InputError:  # it has no dynamics, which the formula's refusal explains
        return False


def swap_strikes(
    model: Model,
    *,
    maturity: float,
    observations: int | None,
    kinds: Sequence[str] = KINDS,
    returns: str = "simple",
    payoff: str = "absolute-returns",
    per_year: float | None = None,
    simulate: bool = False,
    paths: int = 100_000,
    seed: int = 0,
    **carry: Any,
) -> dict[str, Strike]:
    """The strike of each kind, by formula where there is one and by simulation otherwise.

    `carry` is a curve, or a rate and a yield, and any `dividend_adjusted`. The squared returns are annualised by the
    maturity, or with `per_year` as the market does: by that over their count.
    """
    if per_year is not None and observations is None:
        raise InputError("Continuous sampling has no count of returns to annualise by. Leave out --per-year.")
    terms: dict[str, Any] = {"maturity": maturity, "observations": observations, **carry}
    scale = 1.0 if per_year is None or observations is None else per_year * maturity / observations
    sample: dict[str, Any] = {}

    def priced(kind: str) -> tuple[float, float | None]:
        if kind == "volatility" and payoff != _ROOT and observations is None:
            raise InputError(
                "A volatility swap on absolute returns is sampled discretely. Give a number of observations."
            )
        if not (simulate or is_simulated(model, kind, observations, payoff)):
            if kind == "variance":
                return float(jaxvol.variance_swap(model, returns=returns, **terms)), None
            return float(jaxvol.volatility_swap(model, payoff=payoff, **terms)), None
        if observations is None:
            raise InputError(
                f"Simulating {model.name} needs discrete sampling. Give a number of observations."
            )
        if kind == "variance" and returns == "simple":
            _refuse_exploding(model, maturity, checked_observations(observations))
        if not sample:
            draws: dict[str, Any] = {"returns": returns, "payoff": payoff, "paths": paths, "seed": seed}
            sample.update(jaxvol.simulate_swaps(model, **terms, **draws)._asdict())
        return float(sample[f"{kind}_strike"]), float(sample[f"{kind}_standard_error"])

    def strike(kind: str) -> Strike:
        convention = _convention(kind, observations, returns, payoff, per_year)
        try:
            value, error = priced(kind)
        except InputError as reason:
            return Strike(None, None, convention, str(reason))
        if not math.isfinite(value + (error or 0.0)):
            return Strike(
                None,
                None,
                convention,
                f"The strike at maturity {maturity:g} is not finite. Use a shorter one.",
            )
        factor = scale if kind == "variance" else math.sqrt(scale)
        return Strike(factor * value, None if error is None else factor * error, convention)

    return {kind: strike(kind) for kind in kinds}


def _convention(
    kind: str, observations: int | None, returns: str, payoff: str, per_year: float | None
) -> str:
    sampled = "sampled continuously" if observations is None else f"{observations:,} returns"
    annualised = "the maturity in years" if per_year is None else f"{per_year:g} over their count"
    what = {
        "simple": "Squared simple returns (He and Lin's contract, not the market's)",
        "log": "Squared log returns (the market's contract)",
        "absolute-returns": "Absolute simple returns (He and Lin's contract, not the market's)",
        _ROOT: "The root of the realised variance of log returns (the market's contract)",
    }[returns if kind == "variance" else payoff]
    return f"{what}: {sampled}, annualised by {annualised}."


def _refuse_exploding(model: Model, maturity: float, count: int) -> None:
    """A sample's mean is finite even where the true one is not."""
    period = np.float64(maturity / count)
    if is_affine(model) and _explodes(None, single_model(model), period, period * np.arange(count)):
        raise refusal("variance", model, maturity, Refusal.EXPLODES)


@Program
def _explodes(_: None, model: Model, period: Any, starts: Any) -> Any:
    return second_moment_explodes(model.dynamics(), period, starts)
