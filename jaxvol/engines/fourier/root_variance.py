"""The mean of the root of realised variance V, sampled continuously, from V's Laplace transform:

    E √V = 1/(2√π) ∫ (1 − E exp(−sV)) s^(−3/2) ds,  over s > 0.

For a square-root factor, E exp(−s∫v) is the price of a bond in the Cox-Ingersoll-Ross model, and equals the
log price's transform at zero correlation where u² + iu = 2s. In ln s the integrand is smooth and falls
exponentially both ways, so the trapezoid rule converges geometrically.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.dynamics import AnyDynamics, ExtendedDynamics, Piecewise, as_pieces

_STEP, _FIRST, _LAST = 0.25, -20.0, 44.0  # in ln s, about one over V's typical size


def has_laplace_transform(dynamics: AnyDynamics) -> bool:
    whole = ExtendedDynamics.of(dynamics)
    return (whole.core.regimes is None and whole.leverage is None) and all(
        factor.power == 0.5
        and all(term is None for term in (factor.noise, factor.level_drift, factor.level_vol))
        for _, factor in as_pieces(whole.core)
    )


def expected_root(dynamics: AnyDynamics, maturity: Array) -> Array:
    """E √(V/T), where V is the quadratic variation of the log price up to the maturity T."""
    whole = ExtendedDynamics.of(dynamics)
    core, jumps, time = whole.core, whole.core.jumps, whole.business_time(maturity)
    typical = core.constant_variance + sum(f.v0 + jnp.mean(f.theta) for _, f in as_pieces(core))
    typical += jumps.rate * (jumps.mean**2 + jumps.vol**2) if jumps else 0.0
    typical = typical * time + whole.event_variance(maturity) + 1e-16 * maturity
    s = jnp.exp(jnp.arange(_FIRST, _LAST, _STEP)) / lax.stop_gradient(typical)

    u = -4j * s / (1 + jnp.sqrt(1 - 8 * s + 0j))
    exponent = -s * core.constant_variance * time
    for breaks, factor in as_pieces(core):
        exponent += Piecewise(breaks, factor._replace(rho=0.0)).log_transform(u, time).real
    if jumps:
        exponent += jumps.rate * time * jnp.expm1(_of_squared_jump(s, jumps.mean, jumps.vol**2))
    if events := whole.events:
        each = _of_squared_jump(s[:, None], -events.variances / 2, events.variances)
        exponent += events.total(each, maturity)
    terms = -jnp.expm1(exponent) * lax.rsqrt(s)
    # Beyond either end the terms are a geometric series.
    total = terms.sum() + (terms[0] + terms[-1]) / math.expm1(_STEP / 2)
    return _STEP * total / (2 * jnp.sqrt(math.pi * maturity))


def _of_squared_jump(s: Array, mean: Array, variance: Array) -> Array:
    """ln E exp(−sJ²) for a normal J."""
    widening = 2 * s * variance
    return -s * mean**2 / (1 + widening) - jnp.log1p(widening) / 2
