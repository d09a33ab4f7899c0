"""The last stage of every fit: from a start to the nearest optimum of the full-accuracy loss of every quote.

`nearest_optimum` is a pure function, which works under jit and vmap, and `fit/optimum.py` differentiates its result
by the quotes. `refine` runs it on an objective, and judges where it ended.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.objective.prices import price_exactly
from jaxvol.calibration.objective.problem import Details, Problem, Static, linearise
from jaxvol.models.base import Model
from jaxvol.numerics.optimize.arrowhead import arrowhead_step
from jaxvol.numerics.optimize.least_squares import (
    Limits,
    Linearised,
    Numbers,
    Solution,
    dense_step,
    levenberg_marquardt,
    on_the_host,
    promised_gain,
)
from jaxvol.runtime.devices import few_steps
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.shapes import taken
from jaxvol.runtime.side_by_side import run

#: A fit has converged if a further step would gain less than this share of its loss.
CONVERGED_GAIN = 1e-3
FIRST_DAMPING = 0.003  # light, since the start is near the optimum
#: The last stage stops when a step promises less than this share. A slow transform stops sooner.
TOLERANCE, _SLOW_TOLERANCE, _SLOW_ITERATIONS = 1e-5, 3e-4, 25
_COSTLY_PATIENCE = 3  # failed steps; coarse slopes can promise a gain that exact prices do not deliver
_MOST_CALLS = 16  # for one evaluation; each holds a copy of the chain
_BINDING = 1e-6  # the share of the cost from which a constraint's penalty counts as active
_HUMP = 2.0  # a fit warns if its modulus is this far `over_budget`


class Optimum(NamedTuple):
    """Where the last stage ended, and the `gain` that a further step promises."""

    solution: Solution
    gain: Numbers


def nearest_optimum(
    static: Static, slopes_from: str, problem: Problem, limits: Limits, start: Array
) -> Optimum:
    """Levenberg-Marquardt on the exact prices of every quote. The solution's `extra` is its `Details`.

    `slopes_from` names the model's method that gives the derivatives.
    """
    equations = functools.partial(linearise, functools.partial(price_exactly, slopes_from), static, problem)
    solution = levenberg_marquardt(
        equations, start, jnp.full((), FIRST_DAMPING, start.dtype), limits, static.for_gpu
    )
    # The gain is that of a step anywhere in the box, even if the steps kept to narrower limits.
    whole = limits._replace(lower=problem.box.lower, upper=problem.box.upper)
    solve = functools.partial(dense_step, for_gpu=static.for_gpu)
    return Optimum(solution, promised_gain(jnp, solution, whole, solve))


@functools.partial(BatchProgram, capacity=1, runs_briefly=True)
def last_stage(static: tuple[Static, str], shared: tuple[Problem, Limits], start: Array) -> Optimum:
    with few_steps(static[0].for_gpu):
        return nearest_optimum(*static, *shared, start)


class Candidate(NamedTuple):
    """An optimum of the last stage, on the host."""

    objective: Objective
    values: np.ndarray  # the parameters
    time_value: np.ndarray  # of each quote, at full accuracy
    vol: np.ndarray  # of each quote, as the loss has it
    loss: float
    cost: float  # the loss plus the prior's penalty and the model's own, or infinity if a quote has no price
    curvature: np.ndarray  # JᵀJ, in the box's coordinates
    gain: float  # the share of the cost that a further step promises
    is_cut_short: bool
    is_humped: bool
    is_constrained: bool  # whether Feller's condition, or a diverging formula's limits, hold it back

    @property
    def status(self) -> str:
        if self.gain < CONVERGED_GAIN:
            return "converged"
        return "iteration-limit" if self.is_cut_short else "stalled"


def refine(objective: Objective, start: np.ndarray, iterations: int, expected_cost: float) -> Candidate:
    """The optimum nearest to the point `start`. One iteration only evaluates that point."""
    is_split = objective.family.is_slow() and not objective.static.for_gpu

    def from_point(point: np.ndarray, exact_slopes: bool) -> Optimum:
        job = exact_job(objective, point, iterations, expected_cost, exact_slopes)
        return _on_every_core(job) if is_split else taken(run(job)[0], 0)

    optimum = from_point(start, exact_slopes=False)
    if iterations > 1:
        optimum = finished(optimum, [objective], lambda end: from_point(end.position, exact_slopes=True))
    return candidate(objective, optimum)


def evaluate(objective: Objective, values: np.ndarray) -> Candidate:
    """These parameters as they are, even outside the default ranges."""
    objective = dataclasses.replace(objective, including=values)
    return refine(objective, objective.box.encode(values), 1, 0.0)


def finished(optimum: Optimum, objectives: list[Objective], go_on: Callable[[Solution], Optimum]) -> Optimum:
    """The optimum, after `go_on` has taken it further with exact derivatives, if any of the objectives needs that."""
    cost = optimum.solution.at.cost
    if np.isfinite(cost) and any(_needs_exact_slopes(each, cost) for each in objectives):
        further = go_on(optimum.solution)
        if np.isfinite(further.solution.at.cost):  # a user's exact derivatives may be NaN
            return further
    return optimum


def exact_job(
    objective: Objective, start: np.ndarray, iterations: int, expected_cost: float, exact_slopes: bool = False
) -> Job:
    """The last stage as a job.

    A slow transform's exact derivatives cost more than the whole search, so they are used only if
    `exact_slopes` is set.
    """
    is_slow, tolerance = objective.family.is_slow(), TOLERANCE
    slopes_from = "_finer_log_lewis" if is_slow and not exact_slopes else "log_lewis"
    if is_slow:
        iterations, tolerance = min(iterations, _SLOW_ITERATIONS), _SLOW_TOLERANCE
    (lower, upper), noise = objective.box.limits(objective.within), np.float64(objective.target.noise)
    limits = Limits(lower, upper, np.int32(iterations), np.float64(tolerance), noise)
    if objective.family.is_costly():
        limits = limits._replace(patience=np.int32(_COSTLY_PATIENCE))
    problem = objective.exact_problem(expected_cost)
    return Job(last_stage, (objective.static, slopes_from), (problem, limits), start[None])


def relative_gain(objective: Objective, gain: float, cost: float) -> float:
    """A gain as a share of the cost. Near an exact fit, a negligible gain counts as converged."""
    return float(gain) / (float(cost) + objective.target.negligible / CONVERGED_GAIN)


def candidate(objective: Objective, optimum: Optimum) -> Candidate:
    solution, box, target = optimum.solution, objective.box, objective.target
    details: Details = solution.at.extra
    time_value, error, vol, hump = (x.ravel()[target.slot].astype(float) for x in details[:4])
    values = box.decode(box.inside(solution.position.astype(float)))
    model, loss = objective.family.core.model(values), float(details.loss)

    has_price = np.isfinite(solution.at.cost) and (time_value >= -error).all()
    has_price &= (time_value <= np.minimum(target.layout.strike, 1.0) + error).all()
    if objective.static.has_feller:
        has_price &= np.greater_equal(*model.feller_sides()).all()  # type: ignore[misc]
    penalty = 0.0 if objective.prior is None else np.sum(objective.prior.residuals(values) ** 2)
    if type(model).regularisation is not Model.regularisation or model.submodels():  # spares compiling it
        penalty += np.sum(np.square(model.regularisation()))

    return Candidate(
        objective,
        values,
        np.maximum(time_value, 0.0) if model.has_transform else time_value,
        vol,
        loss,
        cost=float(loss + penalty) if has_price else np.inf,
        curvature=details.curvature.astype(float),
        gain=relative_gain(objective, optimum.gain, loss + penalty),
        is_cut_short=not solution.converged,
        is_humped=bool(hump.max() > _HUMP),
        is_constrained=bool(solution.at.cost > (1 + _BINDING) * (loss + penalty) + target.noise),
    )


def _needs_exact_slopes(objective: Objective, cost: float) -> bool:
    """Whether a slow transform's approximate derivatives may have ended the steps in the wrong place.

    For a built-in model, that happens only where a tiny error in a price makes a large one in the loss, as in
    the vol of a nearly worthless option.
    """
    family, target = objective.family, objective.target
    error = family.example()._slope_error() if family.is_slow() else 0.0
    if np.isinf(error):
        return family.has_exact_slopes()
    return target.loss_from(error) > cost + target.negligible / CONVERGED_GAIN


def _on_every_core(job: Job) -> Optimum:
    """The job's optimum, for a slow transform on a CPU, where a compiled loop would keep to one core.

    Each evaluation is split into calls that price a few blocks each. The split does not depend on the count of
    cores, so neither does the result.
    """
    problem, limits = job.shared
    count, once = min(int(problem.data.used), _MOST_CALLS), limits._replace(iterations=np.int32(1))
    edges = np.linspace(0, problem.data.used, count + 1).astype(np.int32)
    spans = [*itertools.pairwise(edges), (edges[0], edges[0])]
    parts = [problem._replace(data=problem.data._replace(first=i, used=j)) for i, j in spans]

    def equations(point: np.ndarray) -> Linearised:
        results = run(*(job._replace(shared=(part, once), batch=point) for part in parts))
        # Every part includes the penalties, which must count only once. The last part has no quotes, so it is
        # the penalties alone, and is subtracted to remove the extra copies.
        total = jax.tree.map(
            lambda *x: np.sum(x, 0, float) - count * x[-1], *(x.solution.at for x in results)
        )
        return total._replace(cost=total.cost[0], extra=taken(total.extra, 0))

    # The host's solver is that of shared fits. Here it has one problem, which shares all its coordinates.
    solve = functools.partial(arrowhead_step, np.zeros(job.batch.size, bool))
    solution = on_the_host(equations, job.batch, FIRST_DAMPING, limits, solve)
    whole = limits._replace(lower=problem.box.lower, upper=problem.box.upper)
    return Optimum(
        solution._replace(position=solution.position[0]), promised_gain(np, solution, whole, solve)
    )
