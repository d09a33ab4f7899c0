"""The three compiled programs of a fit: the global search, one refinement, and full-accuracy prices."""

import functools
from typing import Any

from jax import Array

from jaxvol.calibration.objective import Problem, linearise, search_losses
from jaxvol.calibration.space import Family
from jaxvol.optimize import genetic, swarm
from jaxvol.optimize.least_squares import Solution, levenberg_marquardt
from jaxvol.optimize.search import search
from jaxvol.pricing.contracts import Contracts
from jaxvol.pricing.european import price_rows
from jaxvol.pricing.fourier import lewis
from jaxvol.pricing.status import PriceResult
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import sharded

_PROPOSALS = {"pso": swarm.standard, "apso": swarm.adaptive, "ga": genetic.breed}


@Program
def global_search(
    static: tuple[Family, bool, str, tuple[Any, ...]], problem: Problem, start: Array, draws: Array
) -> tuple[Array, Array]:
    family, feller, optimizer, devices = static
    losses = sharded(functools.partial(search_losses, family, feller), devices)
    return search(_PROPOSALS[optimizer], functools.partial(losses, problem), start, draws)


@Program
def refinement(
    static: tuple[Family, bool, str], problem: Problem, start: Array, iterations: Array, tolerance: Array
) -> Solution:
    family, feller, method = static
    solver = levenberg_marquardt
    if method in ("lbfgs", "adam"):
        from jaxvol.optimize import gradient  # optax is slow to import

        solver = getattr(gradient, method)
    return solver(functools.partial(linearise, family, feller, problem), start, iterations, tolerance)


@functools.partial(Program, runs_briefly=True)
def exact_prices(family: Family, values: Array, rows: Contracts) -> PriceResult:
    # Tighter than `price`, so that the implied vols of far wings mean something.
    return price_rows(family.model(values), rows, functools.partial(lewis.invert, tolerance=2e-11))
