"""One time step of a variance factor, for a batch of paths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.models.dynamics import Factor
from jaxvol.numerics.black import DENSITY_AT_ZERO
from jaxvol.numerics.kernels.elementary import fusion_barrier, log
from jaxvol.numerics.kernels.normal import mills_ratio

_QUADRATIC_UP_TO = 1.5  # Andersen's threshold on the next variance's variance over its squared mean


class Step(NamedTuple):
    """A factor's new state, and what its step adds to the return."""

    variance: Array
    #: How far the long-run level has moved since today.
    shift: Array
    #: Given the variance's path, the return is lognormal: the log of its mean, and the variance of its log.
    log_growth: Array
    conditional_variance: Array
    #: The new variance less its expectation.
    innovation: Array
    #: ∫v dt over the step.
    integrated_variance: Array
    #: The covariance of the variance with the log price, over the step.
    covariation: Array
    #: The part of the return that is driven by the variance's own noise. Its mean is 0.
    diffusion: Array
    diffusion_variance: Array


def normals_needed(factor: Factor) -> int:
    return 1 + (factor.level_vol is not None) + (factor.noise is not None)


def over_regimes(values: Array, share: Array | None) -> Array:
    """The mean of a value over a step, of which each path spends the fraction `share` in regime 1."""
    return values if share is None or not jnp.ndim(values) else share * values[0] + (1 - share) * values[1]


def step_factor(
    factor: Factor, v: Array, shift: Array, share: Array | None, dt: Array, normals: list[Array]
) -> Step:
    """Advance by `dt`, of which each path spends the fraction `share` in regime 1, if there are regimes.

    A negative variance keeps reverting to its level, but adds nothing to any volatility.
    """

    def mean(values: Array) -> Array:
        return over_regimes(values, share)

    def root_mean_square(values: Array) -> Array:
        return jnp.sqrt(mean(values**2))

    kappa = factor.kappa + 1e-12
    sigma, rho = root_mean_square(factor.sigma), factor.rho
    if jnp.ndim(factor.sigma):  # a step that spans two values of sigma is less correlated with the price
        rho *= mean(factor.sigma) / jnp.where(sigma > 0, sigma, 1.0)
    level_move = 0.0 if factor.level_drift is None else mean(factor.level_drift) * dt
    if factor.level_vol is not None:
        level_move += root_mean_square(factor.level_vol) * jnp.sqrt(dt) * normals[1]
    level = mean(factor.theta) + shift + level_move / 2

    scheme = _quadratic_exponential if factor.power == 0.5 else _lognormal
    innovation, shock = scheme(jnp.maximum(v, 0.0), jnp.maximum(level, 0.0), kappa, sigma, dt, normals[0])
    if factor.noise is not None:
        duration = -jnp.expm1(-2 * kappa * dt) / (2 * kappa)
        innovation += root_mean_square(factor.noise) * jnp.sqrt(duration) * normals[-1]

    rise = -jnp.expm1(-kappa * dt)
    expected = level * dt + (v - level) * rise / kappa
    integral = jnp.maximum(expected + innovation * jnp.tanh(kappa * dt / 2) / kappa, 0.0)
    expected = jnp.maximum(expected, 0.0)
    diffusion = rho * shock * jnp.sqrt(expected)
    return Step(
        variance=v + (level - v) * rise + innovation,
        shift=shift + level_move,
        log_growth=diffusion - rho**2 * integral / 2,
        conditional_variance=(1 - rho**2) * integral,
        innovation=innovation,
        integrated_variance=integral,
        covariation=rho * sigma * integral * (1.0 if factor.power == 0.5 else jnp.sqrt(integral / dt)),
        diffusion=diffusion,
        diffusion_variance=rho**2 * expected,
    )


def _quadratic_exponential(
    v: Array, level: Array, kappa: Array, sigma: Array, dt: Array, z: Array
) -> tuple[Array, Array]:
    """Andersen's quadratic-exponential scheme. It can land exactly on 0, so it needs no Feller condition.

    Returns the variance's innovation, and the same scaled to unit variance. Nothing is divided by
    sigma, which may be 0.
    """
    rise = -jnp.expm1(-kappa * dt)
    expected = v + (level - v) * rise
    deviation = sigma * jnp.sqrt((v * (1 - rise) + level * rise / 2) * rise / kappa)
    ratio = (deviation / jnp.where(expected > 0, expected, 1.0)) ** 2

    low = jnp.minimum(ratio, _QUADRATIC_UP_TO)
    bend = jnp.sqrt(low / (2 - low + jnp.sqrt(4 - 2 * low)))
    quadratic = (2 * z + bend * (z * z - 1)) / jnp.sqrt(4 + 2 * bend * bend)

    high = jnp.maximum(ratio, _QUADRATIC_UP_TO)
    tail = DENSITY_AT_ZERO * jnp.exp(-z * z / 2) * mills_ratio(abs(z))
    depth = log(2 / ((high + 1) * jnp.where(z > 0, tail, 1 - tail)))
    exponential = (jnp.maximum(depth, 0.0) * (high + 1) / 2 - 1) / jnp.sqrt(high)

    shock = fusion_barrier(jnp.where(ratio <= _QUADRATIC_UP_TO, quadratic, exponential))
    return deviation * shock, shock


def _lognormal(
    v: Array, level: Array, kappa: Array, sigma: Array, dt: Array, z: Array
) -> tuple[Array, Array]:
    """Strang splitting for the GARCH diffusion: half the reversion, exact lognormal noise, and the rest."""
    decay = jnp.exp(-kappa * dt / 2)
    width = sigma * jnp.sqrt(dt) + 1e-12
    innovation = decay * (level + (v - level) * decay) * jnp.expm1(width * (z - width / 2))
    # The price is driven by √v dW, which is the innovation in √v.
    return innovation, jnp.expm1(width / 2 * (z - width / 4)) / jnp.sqrt(jnp.expm1(width**2 / 4))
