"""The last stage of every fit: from a start to the nearest optimum of the full-accuracy loss of every quote.

`nearest_optimum` is a pure function, which works under jit and vmap. `refine.py` runs it for the calibrator, and
`fit/optimum.py` differentiates its result by the quotes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.calibration.objective.exact import price_exactly
from jaxvol.calibration.objective.problem import Problem, Static, linearise
from jaxvol.numerics.optimize.least_squares import (
    Limits,
    Numbers,
    Solution,
    dense_step,
    levenberg_marquardt,
    promised_gain,
)
from jaxvol.runtime.devices import few_steps
from jaxvol.runtime.jobs import BatchProgram

#: A fit has converged if a further step would gain less than this share of its loss.
CONVERGED_GAIN = 1e-3
FIRST_DAMPING = 0.003  # light, since the start is near the optimum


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
