"""Levenberg-Marquardt in the unit box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_LONGEST_STEP = 0.2
_RUN = 20


class Linearised(NamedTuple):
    """For residuals r with Jacobian J: r·r, Jᵀr and JᵀJ, and anything else wanted at the solution."""

    cost: Any
    gradient: Any
    curvature: Any
    extra: Any = None


class Solution(NamedTuple):
    position: Any
    at: Linearised
    iterations: Any
    converged: Any


class _State(NamedTuple):
    solution: Solution
    trial: Array
    predicted: Array
    damping: Array
    earlier_cost: Array


def levenberg_marquardt(
    linearise: Callable[[Array], Linearised], start: Array, iterations: Array, tolerance: Array
) -> Solution:
    """Minimise until a step promises less than `tolerance` of the cost, or a run of steps gains less
    than its square root, as along a flat valley. A non-finite trial is rejected."""
    eps = jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        before, trial = state.solution, linearise(state.trial)
        is_finite = jnp.isfinite(trial.cost + trial.curvature.sum())
        is_better = is_finite & (trial.cost < before.at.cost)
        gain = (before.at.cost - trial.cost) / state.predicted
        position, at = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            (state.trial, trial),
            (before.position, before.at),
        )
        change = jnp.where(is_better, jnp.where(gain > 0.6, 0.2, jnp.where(gain > 0.25, 0.7, 2.0)), 5.0)
        damping = jnp.maximum(state.damping * change, 1e-6)
        # Damping in proportion to the cost vanishes at an exact fit, where convergence stays quadratic.
        step = _bounded_step(position, at, damping * at.cost + eps * jnp.trace(at.curvature))
        predicted = -step @ (2 * at.gradient + at.curvature @ step)
        has_settled = (abs(predicted) <= tolerance * at.cost) | ~(abs(step).max() > 1e3 * eps)
        ends_run = before.iterations % _RUN == 0
        has_settled |= ends_run & (at.cost > state.earlier_cost * (1 - jnp.sqrt(tolerance)))
        earlier_cost = jnp.where(ends_run, at.cost, state.earlier_cost)
        step *= jnp.minimum(1.0, _LONGEST_STEP / abs(step).max())
        predicted = -step @ (2 * at.gradient + at.curvature @ step)
        solution = Solution(position, at, before.iterations + 1, has_settled | jnp.isinf(at.cost))
        return _State(solution, jnp.clip(position + step, 0.0, 1.0), predicted, damping, earlier_cost)

    # The loop's first pass evaluates the start, so the objective is compiled once.
    linearise = jax.jit(linearise)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(linearise, start))
    one = jnp.ones((), start.dtype)
    unknown = Solution(start, blank._replace(cost=one * jnp.inf), jnp.int32(0), jnp.array(False))
    return lax.while_loop(
        lambda state: ~state.solution.converged & (state.solution.iterations < iterations),
        advance,
        _State(unknown, start, one, 5 * one, one * jnp.inf),
    ).solution


def _bounded_step(position: Array, at: Linearised, damping: Array) -> Array:
    """The damped Gauss-Newton step. Coordinates that would leave the box stop at it, and the rest are solved again."""
    identity = jnp.eye(len(position), dtype=position.dtype)
    matrix = at.curvature + damping * identity

    def solve_again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, is_held, _ = carry
        step = _solve(jnp.where(is_held[:, None], identity, matrix), jnp.where(is_held, step, -at.gradient))
        inside = jnp.clip(step, -position, 1 - position)
        is_stopped = ~is_held & ((step < -position) | (step > 1 - position))
        return inside, is_held | is_stopped, is_stopped.any()

    is_pressed = ((position <= 0) & (at.gradient > 0)) | ((position >= 1) & (at.gradient < 0))
    return lax.while_loop(
        lambda carry: carry[2], solve_again, (jnp.zeros_like(position), is_pressed, jnp.array(True))
    )[0]


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan without pivoting, which these positive definite systems do not need.

    `jnp.linalg.solve` would load SciPy's LAPACK, which takes longer than a whole fit.
    """
    index = jnp.arange(len(right))

    def eliminate(pivot: int, system: Array) -> Array:
        row = system[pivot] / system[pivot, pivot]
        return jnp.where((index == pivot)[:, None], row, system - system[:, pivot, None] * row)

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
