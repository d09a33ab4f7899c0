"""Black's formula and its inverse, undiscounted, on the forward.

NumPy arguments are computed by NumPy, so that reading a chain compiles nothing; a JAX argument
makes the call a JAX one. Everything is written with Mills' ratio, which keeps the wings accurate.
"""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.numerics.kernels import elementary
from jaxvol.numerics.kernels.normal import mills_ratio
from jaxvol.runtime.process import with_default_settings

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


def _namespace(*arrays: Any) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def intrinsic_value(forward: Any, strike: Any, is_call: Any) -> Any:
    """The lower no-arbitrage bound. The upper one is the forward for a call, the strike for a put."""
    xp = _namespace(forward, strike, is_call)
    return xp.maximum(xp.where(is_call, forward - strike, strike - forward), 0.0)


def black_price(forward: Any, strike: Any, maturity: Any, vol: Any, is_call: Any) -> Any:
    """Undiscounted price of a call or put."""
    xp = _namespace(forward, strike, maturity, vol, is_call)
    variance = vol * vol * maturity
    expired = variance == 0
    total_vol = xp.sqrt(xp.where(expired, 1.0, variance))
    is_above = strike > forward
    lesser, greater = xp.where(is_above, forward, strike), xp.where(is_above, strike, forward)
    near = xp.log(greater / lesser) / total_vol - total_vol / 2
    is_wing = near > 0
    density = DENSITY_AT_ZERO * xp.exp(-near * near / 2)
    near_tail = density * mills_ratio(xp.where(is_wing, near, -near))
    time_value = xp.where(is_wing, near_tail, 1 - near_tail) - density * mills_ratio(near + total_vol)
    # The kink of the intrinsic value must be taken on the same side as that of the time value.
    intrinsic = xp.where(is_above == is_call, 0.0, greater - lesser)
    return intrinsic + xp.where(expired, 0.0, lesser * time_value)


def black_vega(forward: Any, strike: Any, maturity: Any, vol: Any) -> Any:
    """Derivative of the undiscounted price by the vol."""
    xp = _namespace(forward, strike, maturity, vol)
    root_maturity = xp.sqrt(maturity)
    total_vol = vol * root_maturity
    d1 = xp.log(forward / strike) / total_vol + total_vol / 2
    return forward * DENSITY_AT_ZERO * xp.exp(-d1 * d1 / 2) * root_maturity


def black_implied_vol(price: Any, forward: Any, strike: Any, maturity: Any, is_call: Any) -> Any:
    """The vol of an undiscounted price: 0 at the intrinsic value, NaN outside the no-arbitrage bounds."""
    if _namespace(price, forward, strike, maturity, is_call) is jnp:
        arrays = (jnp.asarray(value) * 1.0 for value in (price, forward, strike, maturity))
        return _traced_implied_vol(*arrays, jnp.asarray(is_call))
    numbers = (np.asarray(value, dtype=float) for value in (price, forward, strike, maturity))
    with np.errstate(all="ignore"):
        return _implied_vol(np, np.log, *numbers, np.asarray(is_call))


@jax.custom_jvp
def _traced_implied_vol(price: Any, forward: Any, strike: Any, maturity: Any, is_call: Any) -> Any:
    return _implied_vol(jnp, elementary.log, price, forward, strike, maturity, is_call)


@_traced_implied_vol.defjvp
@with_default_settings
def _implicit_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    vol = _traced_implied_vol(*primals)
    is_call = primals[4]
    # Stand-ins where there is no vol keep one bad quote from spoiling the gradient of the others.
    solved = vol > 0
    forward, strike, maturity, safe_vol = (jnp.where(solved, value, 1.0) for value in (*primals[1:4], vol))
    _, moved = jax.jvp(
        lambda forward, strike, maturity: black_price(forward, strike, maturity, safe_vol, is_call),
        (forward, strike, maturity),
        tuple(jnp.broadcast_to(tangent, vol.shape) for tangent in tangents[1:4]),
    )
    slope = jnp.where(solved, 1 / black_vega(forward, strike, maturity, safe_vol), 0.0)
    return vol, slope * (tangents[0] - moved)


def _implied_vol(xp: ModuleType, log: Any, *quote: Any) -> Any:
    price, forward, strike, maturity, is_call = quote
    lesser, greater = xp.minimum(forward, strike), xp.maximum(forward, strike)
    intrinsic = intrinsic_value(forward, strike, is_call)
    time_value = price - intrinsic
    headroom = xp.where(is_call, forward, strike) - price
    total_vol = _total_vol(xp, log, log(greater / lesser), time_value / lesser, headroom / lesser)
    precision = xp.finfo(total_vol.dtype)
    rounding = xp.where(intrinsic > 0, 4 * precision.eps * greater, 0.0)
    vol = xp.where(time_value > precision.tiny * lesser, total_vol / xp.sqrt(maturity), 0.0)
    return xp.where((time_value >= -rounding) & (headroom > 0) & (maturity > 0) & (lesser > 0), vol, xp.nan)


def _total_vol(xp: ModuleType, log: Any, distance: Any, value: Any, headroom: Any) -> Any:
    """Solve for s = vol·√T, given |ln(F/K)| and the time value and headroom as fractions of min(F, K).

    With z = |distance/s − s/2|, the value below the price's inflection in s, and the headroom above
    it, is n(z)·[R(z) ∓ R(distance/s + s/2)]. Its logarithm is so nearly quadratic that two
    fourth-order Householder steps from the guess reach rounding error everywhere.
    """
    inflection_tail = DENSITY_AT_ZERO * mills_ratio(xp.sqrt(2 * distance))
    is_low = (value < 0.5 - inflection_tail) & (distance > 0)
    side = xp.where(is_low, 1.0, -1.0)
    inverse_target = DENSITY_AT_ZERO / xp.where(is_low, value, headroom)
    at_inflection = (0.5 - side * inflection_tail) * (1 / DENSITY_AT_ZERO)

    # Near the money and below the inflection the guess is a fit to Bachelier's formula, good to 3%.
    is_bachelier = is_low & (distance < 2)
    depth = log(xp.where(is_bachelier, 1 + distance * (1 + distance / 2) * inverse_target,
                         xp.maximum(at_inflection * inverse_target, 1.0)))  # fmt: skip
    bachelier = distance / depth * xp.sqrt((1 + depth * (1.96777 + 0.18121 * depth)) / (1 + 0.36468 * depth))
    z = 2 * depth * at_inflection / (1 + xp.sqrt(1 + 2 * depth * at_inflection * at_inflection))
    beyond = z + xp.sqrt(z * z + 2 * distance)
    s = xp.where(is_bachelier, bachelier, xp.where(is_low, 2 * distance / beyond, beyond))

    for _ in range(2):
        inverse = 1 / s
        scaled, half = distance * inverse, s / 2
        z = side * (scaled - half)
        tails = mills_ratio(z) - side * mills_ratio(scaled + half)
        newton = side * tails * (z * z / 2 - log(tails * inverse_target))
        slope = side / tails
        second = (scaled * scaled - half * half) * inverse - slope
        third = second * (second - slope) - (3 * scaled * scaled + half * half) * inverse * inverse
        s = s + newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton * (1 / 6)))
    return s
