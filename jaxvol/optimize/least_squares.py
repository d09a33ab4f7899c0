"""Levenberg-Marquardt within bounds, as a loop that many starts can run in step.

Most of a fit's steps go along narrow, curved valleys, where a long step leaves the floor and looks like a
failure. So a step that goes uphill gets one more, heavily damped, from where it landed. That one drops back to
the floor, and the pair is judged together. It costs no second derivative, and about halves the steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

FIRST_DAMPING = 0.1
LEAST_DAMPING, CORRECTOR_DAMPING = 3e-5, 200.0
LONGEST_STEP = 0.3
_RUN = 20


class Linearised(NamedTuple):
    """For residuals r with Jacobian J: r·r, Jᵀr and JᵀJ, and anything else wanted at the solution."""

    cost: Any
    gradient: Any
    curvature: Any
    extra: Any = None


class Limits(NamedTuple):
    """The bounds of the coordinates, the most evaluations, and the share of the cost that is not worth gaining."""

    lower: Any
    upper: Any
    iterations: Any
    tolerance: Any


class Solution(NamedTuple):
    """`damping` lets a later call go on from here."""

    position: Any
    damping: Any
    at: Linearised
    iterations: Any
    converged: Any


class _State(NamedTuple):
    solution: Solution
    trial: Array
    predicted: Array
    earlier_cost: Array
    is_correcting: Array


def levenberg_marquardt(
    linearise: Callable[[Array], Linearised],
    start: Array,
    damping: Array,
    limits: Limits,
    unroll: bool = False,
) -> Solution:
    """Minimise until a step promises less than `tolerance` of the cost, or a run of steps gains less
    than its square root, as along a flat valley. A non-finite trial is rejected.

    `unroll` suits a GPU, where every trip of an inner loop launches kernels of its own.
    """
    eps = jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        before, trial = state.solution, linearise(state.trial)
        is_finite = jnp.isfinite(trial.cost + trial.curvature.sum())
        is_better = is_finite & (trial.cost < before.at.cost)
        corrects = is_finite & ~is_better & ~state.is_correcting

        def chosen(takes_trial: Array) -> Any:
            pairs = (state.trial, trial), (before.position, before.at)
            return jax.tree.map(lambda new, old: jnp.where(takes_trial, new, old), *pairs)

        (best_position, best), (position, at) = chosen(is_better), chosen(is_better | corrects)
        gain = (before.at.cost - trial.cost) / state.predicted
        change = damping_change(jnp, jnp.where(is_better, gain, -1.0), state.is_correcting)
        change = jnp.where((before.iterations == 0) | corrects, 1.0, change)
        damping = jnp.maximum(before.damping * change, LEAST_DAMPING)

        # Damping in proportion to the cost vanishes at an exact fit, where convergence stays quadratic.
        ridge = damping * jnp.where(corrects, CORRECTOR_DAMPING, 1.0) * best.cost
        ridge += eps * jnp.trace(at.curvature)
        step = _bounded_step(at, ridge, limits.lower - position, limits.upper - position, unroll)
        longest = abs(step).max()
        shrink = jnp.minimum(1.0, LONGEST_STEP / longest)
        linear, square = 2 * (step * at.gradient).sum(), (step[:, None] * at.curvature * step).sum()

        has_settled = ~corrects & (
            (abs(linear + square) <= limits.tolerance * at.cost) | ~(longest > 1e3 * eps)
        )
        ends_run = before.iterations % _RUN == 0
        has_settled |= ends_run & (best.cost > state.earlier_cost * (1 - jnp.sqrt(limits.tolerance)))
        moved = jnp.where(longest > 0, position + shrink * step, position)
        return _State(
            Solution(best_position, damping, best, before.iterations + 1, has_settled | jnp.isinf(best.cost)),
            trial=jnp.clip(moved, limits.lower, limits.upper),
            predicted=abs(shrink * (linear + shrink * square)),
            earlier_cost=jnp.where(ends_run, best.cost, state.earlier_cost),
            is_correcting=corrects,
        )

    # The loop's first pass evaluates the start, so the objective is compiled once.
    linearise = jax.jit(linearise)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(linearise, start))
    infinite = jnp.full((), jnp.inf, start.dtype)
    unknown = Solution(start, damping, blank._replace(cost=infinite), jnp.int32(0), jnp.array(False))
    return lax.while_loop(
        lambda state: ~state.solution.converged & (state.solution.iterations < limits.iterations),
        advance,
        _State(unknown, start, infinite, infinite, jnp.array(False)),
    ).solution


def damping_change(xp: Any, gain: Any, was_correcting: Any) -> Any:
    """The factor on the damping, after a step that gained this share of what it promised."""
    by_gain = xp.where(gain > 0.6, 0.15, xp.where(gain > 0.25, 0.6, 1.5))
    return xp.where(gain >= 0, xp.where(was_correcting, 0.7, by_gain), 8.0)


def _bounded_step(at: Linearised, ridge: Array, least: Array, most: Array, unroll: bool) -> Array:
    """The damped Gauss-Newton step. Coordinates that would leave the box stop at it, and the rest are solved again."""
    identity = jnp.eye(len(least), dtype=least.dtype)
    matrix = at.curvature + ridge * identity

    def solve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, is_held = carry
        system = jnp.where(is_held[:, None], identity, matrix)
        step = _solve(system, jnp.where(is_held, step, -at.gradient), unroll)
        return jnp.clip(step, least, most), is_held | (step < least) | (step > most)

    is_pressed = ((least >= 0) & (at.gradient >= 0)) | ((most <= 0) & (at.gradient <= 0))
    return lax.fori_loop(0, 2, solve, (jnp.zeros_like(least), is_pressed), unroll=unroll)[0]


def _solve(matrix: Array, right: Array, unroll: bool) -> Array:
    """Gauss-Jordan without pivoting, which these positive definite systems do not need.

    `jnp.linalg.solve` would load SciPy's LAPACK, which takes longer than a whole fit.
    """
    index = jnp.arange(len(right))

    def eliminate(pivot: int, system: Array) -> Array:
        row = system[pivot] / system[pivot, pivot]
        return jnp.where((index == pivot)[:, None], row, system - system[:, pivot, None] * row)

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]), unroll=unroll)[:, -1]
