"""Levenberg-Marquardt within bounds: `begin` and `advance`, and a compiled loop of them.

Most of a fit's steps go along narrow, curved valleys, where a long step leaves the bottom and looks like a failure.
So a step that goes uphill is followed by a heavily damped one from where it landed. That corrector drops back into
the valley, and the pair is judged together. It needs no second derivative, and about halves the number of steps.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: An array or a scalar in a record that is NumPy's on the host and JAX's in compiled code. A union of the two would
#: need a cast wherever the record is read.
Numbers = Any

FIRST_DAMPING = 0.1
_LEAST_DAMPING, _LIGHT_DAMPING = 3e-5, 0.01
_CORRECTOR_DAMPING = 200.0  # times the usual
_LONGEST_STEP = 0.3
_RUN = 20  # steps over which slow progress is measured


class Linearised(NamedTuple):
    """For residuals r with Jacobian J: r·r, Jᵀr and JᵀJ, and anything else wanted at the solution."""

    cost: Numbers
    gradient: Numbers
    curvature: Numbers
    extra: Any = None


class Limits(NamedTuple):
    """The coordinates' bounds and the most evaluations. A gain is not worth a step if it is under `tolerance`
    times the cost, plus `noise`, which is the sum of the squared errors in computing the residuals.
    It gives up once `patience` trials have failed."""

    lower: Numbers
    upper: Numbers
    iterations: Numbers
    tolerance: Numbers
    noise: Numbers = np.float64(0.0)
    patience: Numbers = np.int32(10**9)


class Solution(NamedTuple):
    """The best point so far. `damping` lets a later call go on from it.

    `converged` says that the method stopped by itself, and not at its limit.
    """

    position: Numbers
    damping: Numbers
    at: Linearised
    iterations: Numbers
    converged: Numbers


class State(NamedTuple):
    """`trial` is the point to evaluate next, and `predicted` what the step to it should gain."""

    solution: Solution
    trial: Numbers
    predicted: Numbers
    cost_before_run: Numbers
    is_correcting: Numbers
    failures: Numbers


#: (equations, damping term, least step, greatest step) -> the step
StepSolver = Callable[[Linearised, Numbers, Numbers, Numbers], Numbers]


def levenberg_marquardt(
    linearise: Callable[[Array], Linearised],
    start: Array,
    damping: Array,
    limits: Limits,
    for_gpu: bool = False,
    stride: int = 1,
) -> Solution:
    """Minimise from `start`. This works under jit and vmap. A point whose cost is not finite is rejected.

    `for_gpu` suits a GPU. There each test of whether to go on waits for the host, so a `stride` of several steps
    between tests can save time. It does not change the result.
    """
    linearise, solve = jax.jit(linearise), functools.partial(dense_step, for_gpu=for_gpu)
    # The loop's first pass evaluates the start, so that the objective is compiled only once.
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(linearise, start))

    def step(state: State) -> State:
        return advance(jnp, state, linearise(state.trial), limits, solve)

    def step_if_needed(_: int, state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, goes_on(state, limits)), step(state), state)

    def steps(state: State) -> State:
        return step(state) if stride == 1 else lax.fori_loop(0, stride, step_if_needed, state)

    return lax.while_loop(
        lambda state: goes_on(state, limits), steps, begin(jnp, start, damping, blank)
    ).solution


def on_the_host(
    linearise: Callable[[np.ndarray], Linearised],
    start: np.ndarray,
    damping: float,
    limits: Limits,
    solve: StepSolver,
) -> Solution:
    """The same method in NumPy, for an evaluation that takes several calls."""
    with np.errstate(all="ignore"):  # a rejected trial's cost is infinite
        state = begin(np, start, damping, first := linearise(start))
        state = advance(np, state, first, limits, solve) if np.isfinite(first.cost) else state
        while np.isfinite(state.solution.at.cost) and goes_on(state, limits):
            state = advance(np, state, linearise(state.trial), limits, solve)
    return state.solution


def begin(xp: ModuleType, start: Numbers, damping: Numbers, like: Linearised) -> State:
    """The state before `start` is evaluated. `like` gives only the shapes, and `xp` is NumPy or jax.numpy."""
    infinite, no = xp.full((), xp.inf, start.dtype), xp.array(False)
    unknown = Solution(start, damping, like._replace(cost=infinite), xp.int32(0), no)
    return State(unknown, start, infinite, infinite, no, xp.int32(0))


def goes_on(state: State, limits: Limits) -> Numbers:
    return ~state.solution.converged & (state.solution.iterations < limits.iterations)


def advance(xp: ModuleType, state: State, trial: Linearised, limits: Limits, solve: StepSolver) -> State:
    """Accept or reject `state.trial`, given its evaluation, and choose the next point.

    It stops when a step promises too little, or when a run of steps gains less than the square root of the
    tolerance, as along a flat valley.
    """
    before, eps = state.solution, xp.finfo(state.trial.dtype).eps
    is_finite = xp.isfinite(trial.cost + trial.curvature.sum())
    # Within the cost's rounding, trust the gradient, which keeps its digits for longer.
    rounding = 0.1 * xp.sqrt(xp.where(is_finite, trial.cost, 0.0) * limits.noise)
    is_better = is_finite & (trial.cost < before.at.cost + rounding)
    corrects = is_finite & ~is_better & ~state.is_correcting

    def chosen(takes_trial: Numbers, extra: bool) -> tuple[Numbers, Linearised]:
        new, old = (at if extra else at._replace(extra=None) for at in (trial, before.at))
        return jax.tree.map(
            functools.partial(xp.where, takes_trial), (state.trial, new), (before.position, old)
        )

    (best_position, best), (position, at) = chosen(is_better, True), chosen(is_better | corrects, False)
    delivered = (before.at.cost - trial.cost) / state.predicted
    by_delivery = xp.where(delivered > 0.6, 0.15, xp.where(delivered > 0.25, 0.6, 1.5))
    change = xp.where(is_better, xp.where(state.is_correcting, 0.7, by_delivery), 8.0)
    change = xp.where((before.iterations == 0) | corrects, 1.0, change)
    damping = xp.maximum(before.damping * change, _LEAST_DAMPING)

    # Damping in proportion to the cost vanishes at an exact fit, where convergence stays quadratic.
    ridge = _ridge(xp, at, damping * xp.where(corrects, _CORRECTOR_DAMPING, 1.0) * best.cost)
    step = solve(at, ridge, limits.lower - position, limits.upper - position)
    longest = abs(step).max()
    shrink = xp.minimum(1.0, _LONGEST_STEP / longest)
    linear, square = _change(at, step)

    promises_little = abs(linear + square) <= limits.tolerance * at.cost + limits.noise
    stops = ~corrects & (promises_little | ~(longest > 1e3 * eps))
    failures = state.failures + ~is_better
    stops |= failures >= limits.patience
    ends_run = before.iterations % _RUN == 0
    stops |= ends_run & (best.cost > state.cost_before_run * (1 - xp.sqrt(limits.tolerance)))
    moved = xp.where(longest > 0, position + shrink * step, position)
    return State(
        Solution(best_position, damping, best, before.iterations + 1, stops | xp.isinf(best.cost)),
        trial=xp.clip(moved, limits.lower, limits.upper),
        predicted=abs(shrink * (linear + shrink * square)),
        cost_before_run=xp.where(ends_run, best.cost, state.cost_before_run),
        is_correcting=corrects,
        failures=failures,
    )


def promised_gain(xp: ModuleType, solution: Solution, limits: Limits, solve: StepSolver) -> Numbers:
    """What a lightly damped step from the solution should gain.

    The method's own damping cannot tell: after failed steps it is so heavy that any step promises little.
    """
    at, position = solution.at, solution.position
    if xp is np and not np.isfinite(at.cost):
        return 0.0
    step = solve(
        at, _ridge(xp, at, _LIGHT_DAMPING * at.cost), limits.lower - position, limits.upper - position
    )
    return abs(sum(_change(at, step)))


def _ridge(xp: ModuleType, at: Linearised, damping_term: Numbers) -> Numbers:
    """With enough added to keep the system solvable in this precision."""
    return damping_term + xp.finfo(at.curvature.dtype).eps * xp.trace(at.curvature, axis1=-2, axis2=-1).sum()


def _change(at: Linearised, step: Numbers) -> tuple[Numbers, Numbers]:
    """The linear and the quadratic term of the cost's predicted change."""
    return 2 * (step * at.gradient).sum(), (step[..., None] * at.curvature * step[..., None, :]).sum()


def is_pressed(gradient: Numbers, least: Numbers, most: Numbers) -> Numbers:
    """Which coordinates are on a bound, with the cost falling outwards. `least` and `most` bound the step."""
    return ((least >= 0) & (gradient >= 0)) | ((most <= 0) & (gradient <= 0))


def dense_step(at: Linearised, ridge: Array, least: Array, most: Array, for_gpu: bool = False) -> Array:
    """The damped Gauss-Newton step. Coordinates that would leave the box stop at it, and the rest are solved again."""
    identity = jnp.eye(len(least), dtype=least.dtype)
    matrix = at.curvature + ridge * identity

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, is_held, passes = carry
        system = jnp.where(is_held[:, None], identity, matrix)
        step = (jnp.linalg.solve if for_gpu else _eliminated)(system, jnp.where(is_held, step, -at.gradient))
        leaves = (step < least) | (step > most)
        passes = jnp.where(leaves.any(), passes + 1, 2)  # a step that stays inside needs no second pass
        return jnp.clip(step, least, most), is_held | leaves, passes

    first = jnp.zeros_like(least), is_pressed(at.gradient, least, most), jnp.int32(0)
    return (solve(solve(first)) if for_gpu else lax.while_loop(lambda carry: carry[2] < 2, solve, first))[0]


def _eliminated(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan without pivoting, which these positive definite systems do not need.

    On a CPU, `jnp.linalg.solve` would load SciPy's LAPACK, which takes longer than a whole fit.
    """
    index = jnp.arange(len(right))

    def eliminate(pivot: int, system: Array) -> Array:
        row = system[pivot] / system[pivot, pivot]
        return jnp.where((index == pivot)[:, None], row, system - system[:, pivot, None] * row)

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
