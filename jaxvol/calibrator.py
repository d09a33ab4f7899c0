"""`calibrate` and `calibrate_many`: the best fit of a model to a chain, or to each of many."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.calibration.checks import check_options, check_prior_weight
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.request import Earlier, Request
from jaxvol.calibration.shared import fit_shared
from jaxvol.calibration.single import fit_chain
from jaxvol.errors import InputError, unknown_name
from jaxvol.fit.fit import Fit, as_fit
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.runtime.process import with_default_settings
from jaxvol.runtime.side_by_side import stream


@with_default_settings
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
    events: Iterable[Any] | None = None,
    start: Earlier | None = None,
    prior: Earlier | None = None,
    prior_weight: float | None = None,
    feller: bool = False,
    formula: str | None = None,
    particles: int | None = None,
    generations: int | None = None,
    starts: int | None = None,
    search_dtype: str = "float64",
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a model to a chain: a swarm finds the best basin, and every quote's exact price the optimum in it.

    Args:
        chain: From `read_chain`.
        model: A name such as "heston" or "double-heston+clock+events", or a model's class.
        loss: Errors in "iv", in "price", or in price over "vega", over the price ("relative") or
            over the bid-ask "spread". Their weighted mean square is minimised.
        optimizer: How the population moves: "apso" (adaptive swarm), "pso" or "ga" (genetic algorithm).
        refine: The gradient steps that particles take between moves: "lm" (Levenberg-Marquardt), "lbfgs" or
            "adam". With "none" the swarm is a plain one, and the fit is its best point.
        seed: On a CPU, the same seed gives the same fit.
        weights: One per row of `chain.quotes`, on the squared errors. Default: its `weight` column.
        bounds: Such as {"kappa": (0.5, 5), "rho[0]": (-1, 0)}, in the parameters' own units. The default
            ranges follow the chain's vols and maturities. Bounds also free what the model would hold.
        fixed: Such as {"kappa": 2}. It also sets a model's static fields, such as `breaks`.
        events: For "+events": dates such as "2026-07-29", which come after that day's close, moments such as
            "2026-07-29 08:30" on the exchange's clock, or years. Default: those of the prior or the start.
        start: An earlier fit or a model, which joins the swarm as a particle.
        prior: An earlier fit of this model, toward which the structural parameters are pulled. The state is free.
        prior_weight: Scales that pull, from 0 for none. The default is 1.
        feller: Require 2κθ >= σ² of every square-root factor.
        formula: "exact", "published" or "asymptotic", where the model has a choice.
        particles: The size of the swarm. This default and the next suit the model and the chain.
        generations: How many times the swarm is evaluated. It moves between one time and the next.
        starts: How many descents by gradient steps there are, over all the generations. By default every particle
            makes one in each, up to 1,024 in all. With fewer, the best particles make them.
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
        prior_weight=prior_weight, events=events,  # type: ignore[arg-type]
    )  # fmt: skip
    check_prior_weight(options, prior)
    return as_fit(fit_chain(Request(chain, model, options, weights, start, progress, prior)))


@with_default_settings
def calibrate_many(
    chains: Iterable[Chain | InputError] | Mapping[Any, Chain | InputError],
    model: str | type[Model] = "heston",
    *,
    shared: bool = False,
    weights: Sequence[ArrayLike | None] | None = None,
    start: Earlier | Sequence[Earlier | None] | None = None,
    prior: Earlier | Sequence[Earlier | None] | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> list[Fit | InputError]:
    """Fit a model to each of many chains, of any sizes, in one batch. Unless `shared`, each fit is that of `calibrate`.

    Args:
        chains: Chains, or the mapping that `read_days` returns. Unless `shared`, few are held at a time.
        model: A name such as "heston", or a model's class.
        shared: Fit one set of structural parameters to all the chains, and a state to each.
        weights: A list with each chain's weights, as `calibrate` takes them.
        start: One earlier fit or model for all the chains, or a list with one for each.
        prior: Likewise, one for all or a list.
        progress: Called with a few words as each chain is done, or as each stage of a shared fit begins.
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
        raise unknown_name("option", name, [*known, "shared", "weights", "start", "prior", "progress"])
    earlier: dict[str, Any] = {"start": start, "prior": prior}
    lists = {name: x for name, x in earlier.items() if isinstance(x, list | tuple)}
    single = {name: x for name, x in earlier.items() if name not in lists}
    common = Request(None, model, FitOptions(**options), progress=progress if shared else None, **single)
    # Events may come from an earlier fit, so checking the options then needs one from each list.
    first = {name: next(iter(x), None) for name, x in lists.items()} if "+events" in str(model) else {}
    check_options(model, common.options, **single, **first)
    if shared and (prior is not None or lists or common.options.refine != "lm"):
        raise InputError(
            'shared=True takes no prior, at most one start, and refine="lm". Leave the others out.'
        )
    check_prior_weight(common.options, prior)
    requests = _requests(chains, common, lists | ({} if weights is None else {"weights": weights}))
    if shared:
        return [x if isinstance(x, InputError) else as_fit(x) for x in fit_shared(list(requests))]

    fits: list[Fit | InputError] = []
    for fit in stream(_attempt, requests):
        fits.append(fit)
        if progress:
            progress(f"Fitted {len(fits):,} chains")
    return fits


def _requests(chains: Any, common: Request, lists: dict[str, Any]) -> Iterable[Request | InputError]:
    """`lists` holds the arguments that have an entry for each chain."""
    if isinstance(chains, pd.DataFrame):
        raise InputError("chains must be a list of chains, but is a table. Pass jaxvol.read_days(table).")
    if isinstance(chains, Chain | str | bytes) or not isinstance(chains, Iterable):
        raise InputError(
            f"chains must be a list of chains, but is a {type(chains).__name__}. For one, use calibrate."
        )
    chains = chains.values() if isinstance(chains, Mapping) else chains
    chains = list(chains) if lists else chains
    for name, each in lists.items():
        if not (isinstance(each, Sequence | np.ndarray) and len(each) == len(chains)):
            raise InputError(f"{name} must be a list with one entry for each of the {len(chains)} chains.")
    return (
        chain
        if isinstance(chain, InputError)
        else dataclasses.replace(common, chain=chain, **{k: x[i] for k, x in lists.items()})
        for i, chain in enumerate(chains)
    )


def _attempt(request: Request | InputError) -> Fit | InputError:
    try:
        return request if isinstance(request, InputError) else as_fit(fit_chain(request))
    except InputError as error:
        return error.with_traceback(None)  # which would keep the fit's arrays alive
