"""`calibrate`: the best fit of a model to a chain."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.calibration.diagnostics import describe_parameters
from jaxvol.calibration.fit import Fit, json_ready, model_in
from jaxvol.calibration.fitter import Candidate, Effort, Fitter
from jaxvol.calibration.layout import lay_out
from jaxvol.calibration.losses import build_loss, quote_weights
from jaxvol.calibration.measures import measure
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.space import Family, Space, build_spaces
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.models import model_class
from jaxvol.models.base import Model


class _Outcome(NamedTuple):
    best: Candidate | None
    history: np.ndarray
    refused: int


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
    start: Fit | Model | Mapping[str, Any] | None = None,
    feller: bool = False,
    formula: str | None = None,
    particles: int | None = None,
    generations: int | None = None,
    starts: int | None = None,
    search_dtype: str = "float64",
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a model to a chain: a global search, autodiff refinement, then repricing at full accuracy.

    Args:
        chain: From `read_chain`.
        model: A name such as "heston", or a model's class.
        loss: Errors in "iv", in "price", or in price over "vega", over the price ("relative") or
            over the bid-ask "spread". Their weighted mean square is minimised.
        optimizer: "apso" (adaptive swarm), "pso" or "ga" (genetic algorithm).
        refine: "lm" (Levenberg-Marquardt), "lbfgs", "adam" or "none".
        seed: The same seed gives the same fit.
        weights: One per row of `chain.quotes`, on the squared errors. Default: its `weight` column.
        bounds: Such as {"kappa": (0.5, 5), "rho[0]": (-1, 0)}. Frees what the model would hold.
        fixed: Such as {"kappa": 2}.
        start: An earlier fit or a model, which is refined beside the search's own points.
        feller: Require 2κθ >= σ² of every square-root factor.
        formula: "exact", "published" or "asymptotic", where the model has a choice.
        particles, generations, starts: The search's size, and how many of its points are refined.
        search_dtype: "float32" runs the global search, and nothing else, in single precision.
        progress: Called with a few words as each stage begins.
    """
    options = FitOptions(
        loss=loss, optimizer=optimizer, refine=refine, seed=seed, formula=formula, bounds=bounds, fixed=fixed,
        feller=feller, particles=particles, generations=generations, starts=starts, search_dtype=search_dtype,
    )  # fmt: skip
    spaces = check_options(model, options)
    family, layout = spaces[0].family, lay_out(chain)
    warm = [] if start is None else [_warm_start(start, family)]
    weighting = quote_weights(chain, weights)
    fitter = Fitter(layout, build_loss(loss, chain, layout, weighting), options, progress or (lambda _: None))
    best, history, refused = _best_fit(fitter, spaces, warm)
    if best is None:
        raise InputError(
            f"No {family.kind.name} parameters were found that price every quote"
            f"{' and meet the Feller condition' if feller else ''}. "
            "Widen the bounds, fix fewer parameters, or narrow the chain's maturities."
        )

    quotes, metrics, errors, quote_warnings = measure(chain, layout, best.time_value, weighting)
    standard_errors, warnings = describe_parameters(
        best, int(np.count_nonzero(weighting)), layout.maturities[-1]
    )
    sides = family.model(best.values).feller_sides() if feller else None
    if sides is not None and np.any(sides[0] < 1.001 * sides[1]):
        warnings.append("The Feller condition binds, so the fit would be closer without it.")
    if refused:
        warnings.append(
            "Parameters that seemed to fit better were refused, because at full accuracy they gave no trustworthy "
            "price or broke a constraint. A better fit may lie near them: try narrower bounds or another seed."
        )
    status = (
        "unrefined" if refine == "none" else "converged" if best.solution.converged else "iteration-limit"
    )
    settings = dataclasses.asdict(options) | {
        name: getattr(Effort.of(family, options), name) for name in ("particles", "generations", "starts")
    }
    settings["start"] = family.model(warm[0]).to_dict() if warm else None
    settings["weights"] = None if weights is None else weighting
    return Fit(
        model=family.model(best.values),
        metrics=metrics | {"loss": best.cost * fitter.loss.unit},
        quotes=quotes,
        status=status,
        warnings=warnings + quote_warnings,
        standard_errors=standard_errors,
        errors=errors,
        history=json_ready(history * fitter.loss.unit),
        settings=json_ready(settings),
        data=chain.to_dict(),
    )


def calibrate_many(
    chains: Iterable[Chain], model: str | type[Model] = "heston", **options: Any
) -> list[Fit | InputError]:
    """`calibrate` for each chain, in order. A chain that cannot be fitted gives its error."""
    fits: list[Fit | InputError] = []
    for chain in chains:
        try:
            fits.append(calibrate(chain, model, **options))
        except InputError as error:
            fits.append(error)
    return fits


def check_options(model: str | type[Model], options: FitOptions) -> list[Space]:
    """The spaces to search. Raises for an unknown model, formula or parameter, or for bad bounds."""
    kind = model if isinstance(model, type) and issubclass(model, Model) else model_class(model)
    return build_spaces(Family.of(kind, options.formula), options.bounds or {}, options.fixed or {})


def _best_fit(fitter: Fitter, spaces: list[Space], known: list[np.ndarray]) -> _Outcome:
    """The best over all spaces. `known` are parameters to start from, which the result never does worse than."""
    nested = _nested_starts(fitter, spaces[0])
    known = known + nested[:1]
    outcomes = []
    for space in spaces:
        rng = np.random.default_rng(fitter.options.seed)
        seeds = [space.box.encode(values) for values in known]
        points, history = fitter.search(space, seeds + _variations(fitter, space, nested, rng), rng)
        best, refused = None, 0
        for solution in fitter.refine(space, [*seeds, *points]):
            if np.isfinite((polished := fitter.polish(space, solution)).cost):
                best = polished
                break
            refused += 1
        for values in filter(space.allows, known):
            as_given = fitter.candidate(space, values)
            if as_given.cost < (best.cost if best else np.inf):
                best = as_given
        outcomes.append(_Outcome(best, history, refused))
    return min(outcomes, key=lambda outcome: outcome.best.cost if outcome.best else np.inf)


def _nested_starts(fitter: Fitter, space: Space) -> list[np.ndarray]:
    """The fit of the model inside this one as this model's parameters, and a mask of those that it decides."""
    family = space.family
    if family.kind.inner is None or not family.model(space.box.low).has_transform:
        return []
    inner = Family.of(family.kind.inner, None)
    if fitter.options.formula in inner.kind.options().get("formula", ()):
        inner = Family.of(inner.kind, fitter.options.formula)
    ranges = zip(family.labels(), *space.box, space.is_given, strict=True)
    bounds = {
        label: (low, high) for label, low, high, is_given in ranges if is_given and label in inner.labels()
    }
    best = _best_fit(fitter, build_spaces(inner, bounds, {}), []).best
    if best is None:
        return []
    lifted, moved = (
        family.flatten(family.kind.from_inner(inner.model(v))) for v in (best.values, 0.9 * best.values)
    )
    return [lifted, lifted != moved]


def _variations(
    fitter: Fitter, space: Space, nested: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """A quarter of the particles keep near what the inner fit decides, and draw the rest at random."""
    if not nested:
        return []
    lifted, is_inherited = nested
    shape = (Effort.of(space.family, fitter.options).particles // 4, len(lifted))
    near = np.clip(space.box.encode(lifted) + 0.05 * rng.standard_normal(shape), 0, 1)
    return list(np.where(is_inherited, near, rng.random(shape)))


def _warm_start(start: Fit | Model | Mapping[str, Any], family: Family) -> np.ndarray:
    if isinstance(start, Mapping):
        start = model_in(start)
    model = start.model if isinstance(start, Fit) else start
    if not isinstance(model, Model) or model.population_shape():
        raise InputError(f"start must be a fit or one model, but is {model!r:.80}.")

    def lifted(kind: type[Model] | None) -> Model:
        if kind is None:
            raise InputError(
                f"A {model.name} model cannot start a {family.kind.name} fit. Pass one of the same model."
            )
        if type(model) is kind:
            return model
        inner = lifted(kind.inner)
        return kind.from_inner(inner)

    return family.flatten(lifted(family.kind))
