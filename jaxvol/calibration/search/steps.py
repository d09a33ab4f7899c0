"""The search's compiled work on a summary of the chain: a batch of points is evaluated, or descends."""

import functools

import numpy as np
from jax import Array

from jaxvol.calibration.objective.objective import Objective, Resolution
from jaxvol.calibration.objective.penalties import STIFFNESSES
from jaxvol.calibration.objective.prices import price_on_grid
from jaxvol.calibration.objective.problem import Problem, Static, cost_at, linearise
from jaxvol.calibration.refine import exact_job
from jaxvol.calibration.search.effort import Effort, effort_for
from jaxvol.numerics.optimize.least_squares import (
    FIRST_DAMPING,
    Limits,
    Linearised,
    Solution,
    levenberg_marquardt,
)
from jaxvol.runtime.devices import few_steps
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.side_by_side import run

_GPU_STRIDE = 4  # steps between waits for the host
_PREPARED: set[object] = set()


@functools.partial(BatchProgram, capacity=128, runs_briefly=True)
def evaluation(static: Static, problem: Problem, point: Array) -> Array:
    with few_steps(static.for_gpu):
        return cost_at(price_on_grid, static, problem, point)


@functools.partial(BatchProgram, capacity=16, runs_briefly=True)
def descent(
    static: tuple[Static, str, str], shared: tuple[Problem, Limits], start: tuple[Array, Array]
) -> Solution:
    (own, method, transform), (problem, limits) = static, shared
    price = functools.partial(price_on_grid, transform=transform)

    def equations(point: Array) -> Linearised:
        with few_steps(own.for_gpu):
            return linearise(price, own, problem, point)._replace(extra=None)

    if method == "lm":
        return levenberg_marquardt(equations, *start, limits, own.for_gpu, _GPU_STRIDE if own.for_gpu else 1)
    from jaxvol.numerics.optimize import gradient  # optax is slow to import

    return getattr(gradient, method)(equations, *start, limits)


def evaluation_job(objective: Objective, points: np.ndarray, resolution: Resolution) -> Job:
    return Job(
        evaluation, objective.static, objective.problem(objective.target.summarised(resolution)), points
    )


def descend(
    objective: Objective,
    starts: np.ndarray,
    resolution: Resolution,
    iterations: int,
    tolerance: float,
    stiffness: float = STIFFNESSES[0],
) -> Solution:
    """Minimise from a batch of points. One iteration only evaluates them."""
    (solutions,) = run(descent_job(objective, starts, resolution, iterations, tolerance, stiffness))
    return solutions._replace(position=objective.box.inside(solutions.position.astype(float)))


def converge(objective: Objective, points: np.ndarray, effort: Effort) -> Solution:
    """Descend all the way on the fine summary, with any constraints tightening in stages."""
    for stiffness in objective.stiffnesses:
        solutions = descend(objective, points, effort.fine, effort.final, effort.tolerance, stiffness)
        points = solutions.position
    return solutions


def descent_job(
    objective: Objective,
    starts: np.ndarray,
    resolution: Resolution,
    iterations: int = 1,
    tolerance: float = 0.0,
    stiffness: float = STIFFNESSES[0],
    damping: np.ndarray | float = FIRST_DAMPING,
) -> Job:
    iterations = 1 if objective.options.refine == "none" else iterations
    lower, upper = objective.box.limits(objective.within)
    limits = Limits(lower, upper, np.int32(iterations), np.float64(tolerance))
    problem = objective.problem(objective.target.summarised(resolution), stiffness)
    static = objective.static, "lm" if iterations == 1 else objective.options.refine, resolution.transform
    return Job(
        descent, static, (problem, limits), (np.clip(starts, lower, upper), np.full(len(starts), damping))
    )


def compile_ahead(objective: Objective) -> None:
    """On a CPU, load or compile the later stages in the background, while the earlier ones compile and run."""
    key, point = (objective.static, objective.family.calendar.slots), objective.box.lower
    if key not in _PREPARED and not objective.static.for_gpu:
        _PREPARED.add(key)
        descent_job(objective, point[None], effort_for(objective).fine, iterations=2).prepare()
        exact_job(objective, point, 1, 0.0).prepare()
