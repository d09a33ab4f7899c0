"""A rational approximation of exp on a sector, which turns a time integration into a few linear solves."""

import functools
import math

import numpy as np


@functools.cache
def rational_exp(degree: int, half_angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Poles p and weights c with exp(z) ≈ 1 + Σ c·z/(p − z) within `half_angle` degrees of the negative axis.

    The form is exact at 0, and Σ c = 1 makes it vanish at infinity, as an L-stable step does.
    The poles come from vector fitting (Gustavsen and Semlyen) on the sector's edge, where the error is largest.
    The degree is even. The second half of each array is the conjugate of the first, so a real z needs only one half.
    """
    edge = -np.geomspace(1e-2, 1e4, 300) * np.exp(1j * math.radians(half_angle))
    z = np.concatenate([edge, edge.conj()])[:, None]
    target = np.expm1(z) / z
    emphasis = np.maximum(abs(z), 1.0)
    poles = _with_conjugates(degree * (0.3 + 1j * np.linspace(-1, 1, degree)))
    for _ in range(8):
        basis = emphasis / (poles - z)
        shifts = _least_squares(np.hstack([basis, -target * basis]), emphasis * target)[degree:]
        poles = _with_conjugates(np.linalg.eigvals(np.diag(poles) + _paired(shifts)))
    weights = _paired(_least_squares(emphasis / (poles - z), emphasis * target))
    return poles, weights / weights.sum().real


def _with_conjugates(poles: np.ndarray) -> np.ndarray:
    upper = poles[np.argsort(-poles.imag)[: len(poles) // 2]]
    return np.concatenate([upper, upper.conj()])


def _paired(solution: np.ndarray) -> np.ndarray:
    """The mean of a solution and its conjugate twin, which fits as well. Rounding alone can set them far apart."""
    return (solution + np.roll(solution, len(solution) // 2).conj()) / 2


def _least_squares(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(matrix, axis=0)
    return np.linalg.lstsq(matrix / scale, column[:, 0], rcond=1e-16)[0] / scale
