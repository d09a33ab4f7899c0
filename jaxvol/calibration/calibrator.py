"""`calibrate` and `calibrate_many`: the best fit of a model to a chain, or to each of many."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxvol.calibration.fit import Fit
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.recipe import Request, check_options, fit_plan
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.runtime.jobs import Plan, run_plan, run_plans

__all__ = ["calibrate", "calibrate_many", "check_options"]

#: An earlier result, in any of its forms.
Earlier = Fit | Model | Mapping[str, Any]


def calibrate(
    chain: Chain,
    model: str | type[Model] = "heston",
    *,
    loss: str = "iv",
    optimizer: str = "apso",
    refine: str = "lm",
    seed: int = 0,
    weights: ArrayLike | None = None,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Earlier | None = None,
    feller: bool = False,
    formula: str | None = None,
    particles: int | None = None,
    generations: int | None = None,
    starts: int | None = None,
    search_dtype: str = "float64",
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a model to a chain: a swarm, many starts refined by autodiff, then repricing at full accuracy.

    Args:
        chain: From `read_chain`.
        model: A name such as "heston", or a model's class.
        loss: Errors in "iv", in "price", or in price over "vega", over the price ("relative") or
            over the bid-ask "spread". Their weighted mean square is minimised.
        optimizer: "apso" (adaptive swarm), "pso" or "ga" (genetic algorithm).
        refine: "lm" (Levenberg-Marquardt), "lbfgs", "adam" or "none".
        seed: On a CPU, the same seed gives the same fit.
        weights: One per row of `chain.quotes`, on the squared errors. Default: its `weight` column.
        bounds: Such as {"kappa": (0.5, 5), "rho[0]": (-1, 0)}, in the parameters' own units. The default
            ranges follow the chain's vols and maturities. Bounds also free what the model would hold.
        fixed: Such as {"kappa": 2}. It also sets a model's static fields, such as `breaks`.
        start: An earlier fit or a model, which is refined beside the search's own points.
        feller: Require 2κθ >= σ² of every square-root factor.
        formula: "exact", "published" or "asymptotic", where the model has a choice.
        particles: The size of the swarm.
        generations: How often the swarm moves.
        starts: How many points are refined. The default suits the model and the chain.
        search_dtype: "float32" runs the swarm, and nothing else, in single precision.
        progress: Called with a few words as each stage begins.

    Returns:
        A `Fit`, every number of which comes from full-accuracy prices.

    Raises:
        InputError: If an option is wrong, or no parameters within the bounds price every quote.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> round(100 * fit.metrics["iv_rmse"], 2), fit.status
        (0.23, 'converged')
    """
    options = FitOptions(
        loss=loss, optimizer=optimizer, refine=refine, seed=seed, formula=formula, bounds=bounds, fixed=fixed,
        feller=feller, particles=particles, generations=generations, starts=starts, search_dtype=search_dtype,
    )  # fmt: skip
    return run_plan(fit_plan(Request(chain, model, options, weights, start, progress)))


def calibrate_many(
    chains: Iterable[Chain | InputError] | Mapping[Any, Chain | InputError],
    model: str | type[Model] = "heston",
    *,
    weights: Sequence[ArrayLike | None] | None = None,
    start: Earlier | Sequence[Earlier | None] | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> list[Fit | InputError]:
    """Fit a model to each of many chains, of any sizes, in one batch. Each fit is that of `calibrate`.

    Args:
        chains: Chains, or the mapping that `read_days` returns. They are taken a few hundred at a time at most.
        model: A name such as "heston", or a model's class.
        weights: A list with each chain's weights, as `calibrate` takes them.
        start: One earlier fit or model for all the chains, or a list with one for each.
        progress: Called with a few words as each chain is done.
        **options: The other keywords of `calibrate`, which apply to every chain.

    Returns:
        A list in the order of the chains. One that cannot be fitted has its `InputError` in place of a `Fit`.

    Raises:
        InputError: If an option is wrong for all the chains.

    Example:
        >>> import jaxvol
        >>> chain = jaxvol.read_chain("data/sample_chain.csv")
        >>> fits = jaxvol.calibrate_many([chain, chain.select(chain.quotes["maturity"] < 0.5)], "heston")
        >>> [fit.status for fit in fits]
        ['converged', 'converged']
    """
    known = [field.name for field in dataclasses.fields(FitOptions)]
    for name in options.keys() - known:
        raise unknown_name("option", name, [*known, "weights", "start", "progress"])
    settings = FitOptions(**options)
    check_options(model, settings, None if isinstance(start, Sequence) else start)
    if isinstance(chains, Chain | str | bytes) or not isinstance(chains, Iterable):
        raise InputError(
            f"chains must be a list of chains, but is a {type(chains).__name__}. For one, use calibrate."
        )
    chains = chains.values() if isinstance(chains, Mapping) else chains
    if weights is not None or isinstance(start, Sequence):
        chains = list(chains)
        for name, each in (("weights", weights), ("start", start if isinstance(start, Sequence) else None)):
            if each is not None and not (hasattr(each, "__len__") and len(each) == len(chains)):
                raise InputError(
                    f"{name} must be a list with one entry for each of the {len(chains)} chains."
                )

    def plan(index: int, chain: Chain | InputError) -> Plan[Fit | InputError]:
        if isinstance(chain, InputError):
            return chain
        own = (
            None if weights is None else weights[index],
            start[index] if isinstance(start, Sequence) else start,
        )
        try:
            return (yield from fit_plan(Request(chain, model, settings, *own)))
        except InputError as error:
            return error.with_traceback(None)  # which would keep the fit's arrays alive

    fits: list[Fit | InputError] = []
    for fit in run_plans(plan(*numbered) for numbered in enumerate(chains)):
        fits.append(fit)
        if progress:
            progress(f"Fitted {len(fits):,} chains")
    return fits
