"""The block-arrowhead solver, for a sum of problems that share some coordinates and each have others of their own.

Eliminating each problem's own coordinates leaves a small system in the shared ones (the Schur complement), so a
step's cost is linear in the number of problems. Arrays are (problem, ...), with the shared coordinates in each row.
"""

import numpy as np

from jaxvol.numerics.optimize.least_squares import Linearised, is_pressed


def arrowhead_step(
    is_own: np.ndarray, at: Linearised, ridge: float, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The damped Gauss-Newton step within bounds, for `least_squares.advance`."""
    is_held = is_pressed(np.where(is_own, at.gradient, at.gradient.sum(0)), least, most)
    step = np.zeros_like(least)
    for _ in range(3):
        pinned = np.where(is_held, step, 0.0)
        right = np.where(is_held, 0.0, -at.gradient - np.einsum("nij,nj->ni", at.curvature, pinned))
        matrix = _with_held(at.curvature, is_held, ridge / len(least) + 1e-300)
        reduced, reduced_right, solved = _eliminate(matrix, right, is_own)
        shared = np.linalg.solve(reduced.sum(0), reduced_right.sum(0))
        step[:, ~is_own], step[:, is_own] = shared, solved[..., -1] - solved[..., :-1] @ shared
        step += pinned
        is_held |= (step < least) | (step > most)
        step = np.clip(step, least, most)
    return step


def marginal_curvatures(curvature: np.ndarray, is_own: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Each problem's JᵀJ, with what the others know of the shared coordinates added."""
    matrix = _with_held(curvature, is_held, 1e-14 * np.trace(curvature.sum(0)) / len(curvature))
    shared = np.ix_(np.arange(len(matrix)), ~is_own, ~is_own)
    reduced = _eliminate(matrix, np.zeros(is_held.shape), is_own)[0]
    total = curvature.copy()
    total[shared] += reduced.sum(0) - reduced
    return total


def _with_held(curvature: np.ndarray, is_held: np.ndarray, ridge: float) -> np.ndarray:
    identity = np.eye(curvature.shape[-1])
    return np.where(is_held[:, :, None] | is_held[:, None, :], identity, curvature + ridge * identity)


def _eliminate(matrix: np.ndarray, right: np.ndarray, is_own: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each problem's share of the system in the shared coordinates, and its own block's solutions."""
    both = np.concatenate([matrix[:, :, ~is_own], right[:, :, None]], 2)
    solved = np.linalg.solve(matrix[:, is_own][:, :, is_own], both[:, is_own])
    reduced = both[:, ~is_own] - matrix[:, ~is_own][:, :, is_own] @ solved
    return reduced[..., :-1], reduced[..., -1], solved
