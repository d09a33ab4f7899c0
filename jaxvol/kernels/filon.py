"""Filon's rule on one panel: interpolate with Legendre polynomials, integrate the oscillation exactly."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from jaxvol.kernels.elementary import horner

ORDER = 16
NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
#: Takes values at the nodes to Legendre coefficients.
TO_LEGENDRE = (
    (np.arange(ORDER)[:, None] + 0.5) * np.polynomial.legendre.legvander(NODES, ORDER - 1).T * _WEIGHTS
)
#: ∫ P_n(x) exp(iωx) dx over [−1, 1] is 2iⁿ j_n(ω); this is 2iⁿ less the factor i of odd n.
MOMENT_SIGNS = 2.0 * np.array([1, 1, -1, -1] * (ORDER // 4))

_UPWARD_FROM = 4.0


def _series(order: int) -> list[float]:
    """j_n(ω)/ωⁿ as a polynomial in ω²."""
    odd_product = [math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(11)]
    return [(-0.5) ** k / math.factorial(k) / odd_product[k] for k in reversed(range(11))]


_TOP_SERIES = _series(ORDER - 1), _series(ORDER - 2)


def spherical_bessel(xp: ModuleType, sincos: Callable[[Any], tuple[Any, Any]], omega: Any) -> list[Any]:
    """j_0(ω) to j_15(ω), by the recurrence downwards for small ω and upwards for large.

    Upwards, the highest orders lose up to six digits at ω = 4. They multiply the smallest
    Legendre coefficients, so the loss does not reach the integral.
    """
    is_small = abs(omega) < _UPWARD_FROM
    small, large = xp.where(is_small, omega, 0.0), xp.where(is_small, _UPWARD_FROM, omega)

    square = small * small
    scaled = [horner(series, square) for series in _TOP_SERIES]
    for order in range(ORDER - 2, 0, -1):
        scaled.append((2 * order + 1) * scaled[-1] - square * scaled[-2])

    inverse, (sin, cos) = 1 / large, sincos(large)
    upward = [sin * inverse, (sin * inverse - cos) * inverse]
    for order in range(1, ORDER - 1):
        upward.append((2 * order + 1) * inverse * upward[-1] - upward[-2])

    values, power = [], 1.0
    for order in range(ORDER):
        values.append(xp.where(is_small, scaled[-1 - order] * power, upward[order]))
        power = power * small
    return values
