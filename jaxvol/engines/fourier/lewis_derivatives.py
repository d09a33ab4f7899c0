"""Lewis's integral and all its derivatives on one set of panels, by differentiating under the integral.

With f = (φ − φ_Black)/(w² + 1/4) the integrand of `lewis`, delta's is (1/2 + iw)·f and gamma's is
−(w² + 1/4)·f. That of a parameter or the maturity is f's own derivative. So only the transform is
differentiated, once, which compiles several times sooner than differentiating the adaptive loop.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.adaptive_panels import Panel, oscillatory_integral
from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.models.base import Model
from jaxvol.numerics.black import DENSITY_AT_ZERO
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import fusion_barrier, log
from jaxvol.numerics.kernels.normal import mills_ratio


class Derivatives(NamedTuple):
    """Of the undiscounted call on a forward of 1, each (row, column). `by_model` has a parameter's axes last."""

    delta: Array
    gamma: Array
    by_maturity: Array
    by_model: Any


def invert(
    model: Model, maturity: Array, strike: Array, is_call: Array
) -> tuple[tuple[Array, Array, Array], Derivatives]:
    """The results of `lewis.invert`, and their derivatives."""
    parameters, rebuild = ravel_pytree(model)

    def integrate(maturity: Array, log_moneyness: Array, parameters: Array) -> tuple[Array, ...]:
        def panel(model: Model, maturity: Array, variance: Array, centre: Array, half: Array) -> Panel:
            return _panel(model, maturity, variance, log_moneyness, centre, half)

        shape = (4 + len(parameters), *log_moneyness.shape)
        return lewis.integrate(rebuild(parameters), maturity[:, 0], panel, shape, lewis.TOLERANCE)

    x = -log(strike)
    integrals, variance, error = by_forward_mode(integrate, 2)(maturity, x, parameters)
    variance, error = variance[0], error[0]
    d1, density = _black_density(x, variance)
    tail = density * mills_ratio(abs(d1))
    excess = -jnp.sqrt(strike) / math.pi * integrals
    delta, gamma = jnp.where(d1 > 0, 1 - tail, tail) + excess[1], density * lax.rsqrt(variance) + excess[2]
    by_model = jax.vmap(jax.vmap(rebuild))(jnp.moveaxis(excess[4:], 0, -1))
    results = lewis.results(model, strike, is_call, integrals[0], variance, error)
    return results, Derivatives(delta, gamma, excess[3], by_model)


def _panel(model: Model, maturity: Array, variance: Array, x: Array, centre: Array, half: Array) -> Panel:
    """The integrals (price, delta, gamma, maturity, each parameter), with the price's error."""
    offset = half * jnp.asarray(filon.NODES, half.dtype)[:, None]
    w = centre + offset
    parameters, rebuild = ravel_pytree(model)

    def moved(steps: Array) -> tuple[Array, Array]:
        # A last node at 0 gives the derivatives of Black's variance, without a second copy of the transform.
        nodes = jnp.concatenate([w, jnp.zeros_like(w[:1])])
        return rebuild(parameters + steps[1:]).log_lewis(nodes, maturity + steps[0])

    basis = jnp.eye(1 + len(parameters), dtype=w.dtype)
    values, slopes = jax.vmap(lambda step: jax.jvp(moved, (0 * basis[0],), (step,)), 0, (None, 0))(basis)
    by_real, by_imaginary = (fusion_barrier(part)[:, :-1] for part in slopes)
    by_variance = -8 * slopes[0][:, -1]

    terms = lewis.Terms.of(values[0][:-1], values[1][:-1], variance, centre, offset, half)
    (real, imaginary), source = terms.integrand(), terms.source
    by_black = terms.black * by_variance[:, None] / 2
    reals = [real, real / 2 - w * imaginary, -source * real]
    imaginaries = [imaginary, imaginary / 2 + w * real, -source * imaginary]
    parts = jnp.stack(
        [
            jnp.concatenate(
                [
                    jnp.stack(reals),
                    (terms.real * by_real - terms.imaginary * by_imaginary) / source + by_black,
                ]
            ),
            jnp.concatenate(
                [jnp.stack(imaginaries), (terms.real * by_imaginary + terms.imaginary * by_real) / source]
            ),
        ]
    )
    coefficients = jnp.einsum(
        "nj,pkjr->npkr", jnp.asarray(filon.TO_LEGENDRE, w.dtype), parts, precision="highest"
    )
    pieces = jax.vmap(lambda each: oscillatory_integral(each, terms.slope, centre, half, x), 2)(coefficients)

    # The first panel also carries what Black's price gains with its variance, in the integral's units.
    vega = (
        -math.pi * jnp.exp(x / 2) * _black_density(x, variance[:, None])[1] * lax.rsqrt(variance)[:, None] / 2
    )
    gained = jnp.pad(jnp.where(centre == half, by_variance, 0.0), ((3, 0), (0, 0)))[..., None] * vega
    return Panel(pieces + gained, half * abs(coefficients[-2:, :, 0]).sum((0, 1)), terms.last_modulus)


def _black_density(log_moneyness: Array, variance: Array) -> tuple[Array, Array]:
    d1 = (log_moneyness + variance / 2) * lax.rsqrt(variance)
    return d1, DENSITY_AT_ZERO * jnp.exp(-d1 * d1 / 2)
