"""The mean of the root of realised variance V, sampled continuously, from V's Laplace transform:

    E √V = 1/(2√π) ∫ (1 − E exp(−sV)) s^(−3/2) ds,  over s > 0.

For a square-root factor, E exp(−s∫v) is the price of a bond in the Cox-Ingersoll-Ross model, and equals the
log price's transform at zero correlation where u² + iu = 2s. In ln s the integrand is smooth and falls
exponentially both ways, so the trapezoid rule converges geometrically.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.transforms.dynamics import Dynamics
from jaxvol.transforms.piecewise import Piecewise, as_pieces

_STEP, _FIRST, _LAST = 0.25, -20.0, 44.0  # in ln s, about one over V's typical size


def has_laplace_transform(dynamics: Dynamics) -> bool:
    return dynamics.regimes is None and all(
        factor.power == 0.5
        and all(term is None for term in (factor.noise, factor.level_drift, factor.level_vol))
        for _, factor in as_pieces(dynamics)
    )


def expected_root(dynamics: Dynamics, maturity: Array) -> Array:
    """E √(V/T), where V is the quadratic variation of the log price up to the maturity T."""
    jumps = dynamics.jumps
    typical = dynamics.constant_variance + sum(f.v0 + jnp.mean(f.theta) for _, f in as_pieces(dynamics))
    typical += jumps.rate * (jumps.mean**2 + jumps.vol**2) if jumps else 0.0
    s = jnp.exp(jnp.arange(_FIRST, _LAST, _STEP)) / lax.stop_gradient((typical + 1e-16) * maturity)

    u = -4j * s / (1 + jnp.sqrt(1 - 8 * s + 0j))
    exponent = -s * dynamics.constant_variance * maturity
    for breaks, factor in as_pieces(dynamics):
        exponent += Piecewise(breaks, factor._replace(rho=0.0)).log_transform(u, maturity).real
    if jumps:
        widening = 2 * s * jumps.vol**2
        exponent += (
            jumps.rate * maturity * jnp.expm1(-s * jumps.mean**2 / (1 + widening) - jnp.log1p(widening) / 2)
        )
    terms = -jnp.expm1(exponent) * lax.rsqrt(s)
    # Beyond either end the terms are a geometric series.
    total = terms.sum() + (terms[0] + terms[-1]) / math.expm1(_STEP / 2)
    return _STEP * total / (2 * jnp.sqrt(math.pi * maturity))
