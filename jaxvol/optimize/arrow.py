"""Levenberg-Marquardt for a sum of problems that share some coordinates and each have others of their own.

The normal equations are shaped like an arrow. Eliminating each problem's own coordinates leaves a small
system in the shared ones (the Schur complement), so a step's cost is linear in the number of problems.
The rules for damping and for the corrector step are those of `least_squares`.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from jaxvol.optimize.least_squares import (
    CORRECTOR_DAMPING,
    FIRST_DAMPING,
    LEAST_DAMPING,
    LONGEST_STEP,
    Limits,
    Linearised,
    damping_change,
)


class JointSolution(NamedTuple):
    """Arrays (problem, ...). The shared coordinates are the same in every row of `position`."""

    position: np.ndarray
    at: Linearised
    converged: bool = False

    @property
    def cost(self) -> float:
        total = float(self.at.cost.sum())
        return total if np.isfinite(total) else np.inf


def solve_jointly(
    linearise: Callable[[np.ndarray], Generator[Any, Any, Linearised]],
    start: np.ndarray,
    is_own: np.ndarray,
    limits: Limits,
) -> Generator[Any, Any, JointSolution]:
    """Minimise the sum of the costs. `linearise` is a generator, so that its work can join a larger batch."""
    best = base = JointSolution(start, (yield from linearise(start)))
    damping, predicted, stalled = FIRST_DAMPING, np.inf, 0
    for _ in range(limits.iterations - 1 if np.isfinite(best.cost) else 0):
        is_correcting = base is not best
        ridge = damping * (CORRECTOR_DAMPING if is_correcting else 1.0) * best.cost
        step = _bounded_step(
            base.at, is_own, ridge, limits.lower - base.position, limits.upper - base.position
        )
        if not is_correcting and (_gain(base.at, step) <= limits.tolerance * best.cost or stalled >= 4):
            return best._replace(converged=True)
        step *= min(1.0, LONGEST_STEP / max(abs(step).max(), 1e-300))
        predicted = _gain(base.at, step)
        position = np.clip(base.position + step, limits.lower, limits.upper)
        trial = JointSolution(position, (yield from linearise(position)))
        if trial.cost >= best.cost and np.isfinite(trial.cost) and not is_correcting:
            base = trial
            continue
        change = damping_change(np, (best.cost - trial.cost) / max(predicted, 1e-300), is_correcting)
        damping = max(damping * float(change), LEAST_DAMPING)
        stalled = stalled + 1 if best.cost > trial.cost > best.cost * (1 - 10 * limits.tolerance) else 0
        best = base = trial if trial.cost < best.cost else best
    return best


def marginal_curvatures(curvature: np.ndarray, is_own: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Each problem's JᵀJ, with what the others know of the shared coordinates added."""
    matrix = _with_held(curvature, is_held, 1e-14 * np.trace(curvature.sum(0)) / len(curvature))
    shared = np.ix_(np.arange(len(matrix)), ~is_own, ~is_own)
    reduced = _eliminate(matrix, np.zeros(is_held.shape), is_own)[0]
    total = curvature.copy()
    total[shared] += reduced.sum(0) - reduced
    return total


def _gain(at: Linearised, step: np.ndarray) -> float:
    return abs(float(2 * np.sum(step * at.gradient) + np.einsum("ni,nij,nj", step, at.curvature, step)))


def _bounded_step(
    at: Linearised, is_own: np.ndarray, ridge: float, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    gradient = np.where(is_own, at.gradient, at.gradient.sum(0))
    is_held = ((least >= 0) & (gradient >= 0)) | ((most <= 0) & (gradient <= 0))
    step, count = np.zeros_like(least), len(least)
    ridge = (ridge + 1e-15 * np.trace(at.curvature.sum(0))) / count
    for _ in range(3):
        pinned = np.where(is_held, step, 0.0)
        right = np.where(is_held, 0.0, -at.gradient - np.einsum("nij,nj->ni", at.curvature, pinned))
        reduced, reduced_right, solved = _eliminate(_with_held(at.curvature, is_held, ridge), right, is_own)
        shared = np.linalg.solve(reduced.sum(0), reduced_right.sum(0))
        step[:, ~is_own], step[:, is_own] = shared, solved[..., -1] - solved[..., :-1] @ shared
        step += pinned
        is_held |= (step < least) | (step > most)
        step = np.clip(step, least, most)
    return step


def _with_held(curvature: np.ndarray, is_held: np.ndarray, ridge: float) -> np.ndarray:
    identity = np.eye(curvature.shape[-1])
    return np.where(is_held[:, :, None] | is_held[:, None, :], identity, curvature + ridge * identity)


def _eliminate(matrix: np.ndarray, right: np.ndarray, is_own: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each problem's share of the system in the shared coordinates, and its own block's solutions."""
    both = np.concatenate([matrix[:, :, ~is_own], right[:, :, None]], 2)
    solved = np.linalg.solve(matrix[:, is_own][:, :, is_own], both[:, is_own])
    reduced = both[:, ~is_own] - matrix[:, ~is_own][:, :, is_own] @ solved
    return reduced[..., :-1], reduced[..., -1], solved
