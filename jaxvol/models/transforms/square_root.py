"""The square-root variance factor that most models are sums of, in plain complex arithmetic."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.numerics.kernels.elementary import fusion_barrier, horner
from jaxvol.numerics.kernels.riccati import lewis_riccati

_SERIES_RADIUS = 0.05
_EXP_REMAINDER = tuple((-1) ** n / math.factorial(n + 2) for n in reversed(range(9)))
_LOG_REMAINDER = tuple((-1) ** n / (n + 2) for n in reversed(range(12)))


def riccati(u: Array, maturity: Array, kappa: Array, sigma: Array, rho: Array) -> tuple[Array, Array]:
    """D(T) and its integral over [0, T], where D' = σ²D²/2 − (κ − iρσu)D − (u² + iu)/2 and D(0) = 0.

    A Heston factor's log transform is v0·D + κθ·∫D. This is the branch-safe form of Albrecher, Mayer,
    Schoutens and Tistaert (2007), "The little Heston trap", arranged so that nothing is divided by σ, κ
    or T, and values and gradients hold at 0.
    """
    kappa = kappa + jnp.finfo(jnp.result_type(u)).eps  # keeps the root off its branch point at κ = σ = 0
    source = u * (u + 1j)
    drift = kappa - 1j * rho * sigma * u
    # drift² + σ²·source, expanded so that its u² terms do not cancel at ρ = ±1
    root = jnp.sqrt(kappa * (2 * drift - kappa) + sigma**2 * u * ((1 - rho) * (1 + rho) * u + 1j))
    # The limit of D is (drift − root)/σ², which cancels unless the drift points left.
    is_left = drift.real < 0
    limit = jnp.where(is_left, drift - root, -source) / jnp.where(is_left, sigma**2, drift + root)

    x = root * maturity
    decay = jnp.exp(-x)
    is_short = _is_small(x)
    long_x = jnp.where(is_short, 1.0, x)
    series = x * horner(_EXP_REMAINDER, jnp.where(is_short, x, 0.0))
    mean_decay = jnp.where(is_short, 1 - series, (1 - decay) / long_x)  # (1 − e^−x)/x
    mean_rise = jnp.where(is_short, series, 1 - mean_decay)

    z = sigma**2 * limit * maturity * mean_decay / 2
    one_plus_z = decay + (drift + root) * maturity * mean_decay / 2
    is_near = _is_small(z)
    log_shortfall = jnp.where(  # 1 − ln(1 + z)/z
        is_near,
        z * horner(_LOG_REMAINDER, jnp.where(is_near, z, 0.0)),
        1 - jnp.log(one_plus_z) / jnp.where(is_near, 1.0, z),
    )
    value = -source * maturity * mean_decay / (2 * one_plus_z)
    return value, limit * maturity * (mean_rise + mean_decay * log_shortfall)


def on_lewis_line(w: Array, time: Array, *factor: Array) -> tuple[Array, Array]:
    """`riccati` at u = w − i/2, by the fast kernel."""
    parts = [fusion_barrier(part) for part in lewis_riccati(w, time, *factor)]
    return lax.complex(*parts[:2]), lax.complex(*parts[2:])


def log_factor(u: Array, maturity: Array, *factor: Array) -> Array:
    """Log transform of the Heston factor (v0, kappa, theta, sigma, rho)."""
    v0, kappa, theta, sigma, rho = factor
    value, integral = riccati(u, maturity, kappa, sigma, rho)
    return v0 * value + kappa * theta * integral


def _is_small(z: Array) -> Array:
    return z.real**2 + z.imag**2 < _SERIES_RADIUS**2
