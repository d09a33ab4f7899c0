"""Fair strikes of variance and volatility swaps under the affine models."""

import enum
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import Model
from jaxvol.pricing import lewis
from jaxvol.pricing.contracts import Contracts, in_blocks, is_traced, real_array, single_model
from jaxvol.pricing.forward_transform import (
    ForwardReturn,
    expected_variance,
    memory,
    require_affine,
    second_moment_explodes,
)

RETURNS = ("simple", "log")
MAX_OBSERVATIONS = 100_000
_RELATIVE_ERROR_LIMIT = 1e-4


class Refusal(enum.IntEnum):
    NONE = 0
    EXPLODES = 1
    NEGATIVE = 2
    NOT_A_TRANSFORM = 3
    NOT_CONVERGED = 4


_REASONS = {
    Refusal.EXPLODES: (
        "the squared simple return has an infinite mean, as its moment explodes. "
        'Use more observations, or returns="log"'
    ),
    Refusal.NEGATIVE: "the expected variance is negative. Use a higher theta_drift or a shorter maturity",
    Refusal.NOT_A_TRANSFORM: (
        "the formula stops being a characteristic function before it has decayed, since it lets variance go "
        "negative. Use less noise in the variance or its level, a shorter maturity, or jaxvol.simulate_swaps"
    ),
    Refusal.NOT_CONVERGED: "the estimated numerical error is too large. Use jaxvol.simulate_swaps",
}
#: Takes (model, maturity, rate less dividend yield, observations) to a strike and a `Refusal`.
Strike = Callable[[Model, Array, Array, Any], tuple[Array, Array]]


def variance_swap(
    model: Model,
    *,
    maturity: ArrayLike,
    observations: int | None = 252,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    returns: str = "simple",
) -> Array:
    """The fair strike in variance points (400 is a volatility of 20%): the mean of 100²/T · Σ return².

    `observations` counts the equally spaced returns up to the maturity, in years; None samples continuously.
    `returns` is "simple" or "log". A strike that does not exist raises InputError, or is NaN in traced code.
    """
    if not isinstance(returns, str) or returns not in RETURNS:
        raise unknown_name("kind of returns", returns, RETURNS)
    if observations is None:
        strike = _continuous_simple if returns == "simple" else _continuous_log
    else:
        strike = _simple_variance if returns == "simple" else _log_variance
        observations = checked_observations(observations)
    return _price("variance", strike, model, observations, maturity, rate, dividend_yield)


def volatility_swap(
    model: Model,
    *,
    maturity: ArrayLike,
    observations: int = 252,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
) -> Array:
    """The fair strike in vol points, on mean absolute simple returns: the mean of 100·√(π/2NT) · Σ |return|.

    `observations`, N, counts the equally spaced returns up to the maturity T, in years. A strike that
    cannot be trusted raises InputError, or is NaN in traced code.
    """
    observations = checked_observations(observations)
    return _price("volatility", _volatility, model, observations, maturity, rate, dividend_yield)


def checked_observations(observations: Any) -> int:
    if is_traced(observations):
        raise InputError("observations must be a Python int. Under jit, make it a static argument.")
    is_whole = isinstance(observations, numbers.Real) and not isinstance(observations, bool)
    if not (is_whole and 1 <= observations <= MAX_OBSERVATIONS and observations % 1 == 0):
        raise InputError(
            f"observations must be a whole number from 1 to {MAX_OBSERVATIONS:,}, but is {observations!r:.80}."
        )
    return int(observations)


def checked_terms(maturity: Any, rate: Any, dividend_yield: Any) -> tuple[Any, Any]:
    """The maturity, and the rate less the dividend yield, broadcast. NaN, which means missing, passes."""
    given = {"maturity": maturity, "rate": rate, "dividend_yield": dividend_yield}
    terms = {name: real_array(name, value) for name, value in given.items()}
    for name, value in terms.items():
        if is_traced(value):
            continue
        bad = np.isinf(value) | ((value <= 0) & (name == "maturity"))
        if bad.any():
            wording = "finite and above 0 (in years)" if name == "maturity" else "finite"
            raise InputError(f"{name} must be {wording}, but is {value[bad].flat[0]}.")
    shapes = {name: value.shape for name, value in terms.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(
            f"These shapes do not broadcast: {shapes}. Give one value, or one per swap."
        ) from None
    return terms["maturity"] + np.zeros(shape, terms["rate"].dtype), terms["rate"] - terms["dividend_yield"]


def refusal(kind: str, model: Model, maturity: float, code: int) -> InputError:
    return InputError(
        f"This {model.name} model has no {kind} strike at maturity {maturity:g}: {_REASONS[Refusal(code)]}."
    )


def _price(kind: str, strike: Strike, model: Model, observations: int | None, *terms: ArrayLike) -> Array:
    model = require_affine(single_model(model))
    maturity, carry = checked_terms(*terms)
    if model.dynamics().regimes and maturity.dtype != np.float64:
        raise InputError("Swaps under regimes lose too many digits in float32. Set JAX_ENABLE_X64=1.")
    values, codes = _strikes(strike, model, maturity, carry, observations)
    if not is_traced(values) and np.any(codes):
        first = np.flatnonzero(codes)[0]
        raise refusal(kind, model, maturity.flat[first], np.asarray(codes).flat[first])
    return values


@functools.partial(jax.jit, static_argnames=("strike", "observations"))
def _strikes(
    strike: Strike, model: Model, maturity: Array, carry: Array, observations: int | None
) -> tuple[Array, Array]:
    def one_swap(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        is_valid = (terms[0] > 0) & jnp.isfinite(terms[0] + terms[1]) & model.is_valid()
        value, code = strike(model, *(jnp.where(is_valid, term, 1.0) for term in terms), observations)
        code = jnp.select(
            [~is_valid, code != 0, value < -1e-9, ~jnp.isfinite(value)],
            [Refusal.NONE.value, code, Refusal.NEGATIVE.value, Refusal.NOT_CONVERGED.value],
        )
        # Multiplying by NaN, where selecting it would not, makes the derivatives NaN too.
        return jnp.where(value < 0, 0.0, value) * jnp.where(is_valid & (code == 0), 1.0, jnp.nan), code

    results = lax.map(one_swap, (maturity.ravel(), jnp.broadcast_to(carry, maturity.shape).ravel()))
    return results[0].reshape(maturity.shape), results[1].reshape(maturity.shape)


def _schedule(model: Model, maturity: Array, observations: int) -> tuple[ForwardReturn, Array]:
    """The returns, and the date on which each ends."""
    period = maturity / observations
    return ForwardReturn(model=model, period=period), period * jnp.arange(1, observations + 1)


def _simple_variance(model: Model, maturity: Array, carry: Array, observations: int) -> tuple[Array, Array]:
    forward, ends = _schedule(model, maturity, observations)
    excess = jnp.expm1(forward.log_cf(jnp.asarray(-2j), ends).real)
    squares = jnp.expm1(carry * forward.period) ** 2 + jnp.exp(2 * carry * forward.period) * excess
    explodes = second_moment_explodes(model.dynamics(), forward.period, maturity - forward.period)
    code = jnp.select([explodes, excess.min() < -1e-12], [Refusal.EXPLODES.value, Refusal.NEGATIVE.value])
    return 1e4 * squares.sum() / maturity, code


def _log_variance(model: Model, maturity: Array, carry: Array, observations: int) -> tuple[Array, Array]:
    """The first two cumulants, by Cauchy's integral on a circle well inside the nearest singularity."""
    forward, ends = _schedule(model, maturity, observations)
    crowding = sum(
        factor.sigma
        * memory(factor.kappa, forward.period)
        * (1 + factor.sigma * memory(factor.kappa, maturity))
        for factor in model.dynamics().factors
    )
    # Of eight points, the four on the left are mirror images.
    u = lax.stop_gradient(0.1 / (1 + crowding)) * jnp.exp(1j * math.pi * (jnp.arange(4)[:, None] - 1.5) / 4)
    exponent = forward.log_cf(u, ends)
    mean, variance = (exponent / u).imag.mean(0), -2 * (exponent / u**2).real.mean(0)
    code = jnp.where(variance.min() < -1e-10, Refusal.NEGATIVE.value, 0)
    return 1e4 * (variance + (mean + carry * forward.period) ** 2).sum() / maturity, code


def _continuous_log(model: Model, maturity: Array, carry: Array, _: None) -> tuple[Array, Array]:
    jumps = model.dynamics().jumps
    return _continuous(model, maturity, jumps.rate * (jumps.mean**2 + jumps.vol**2) if jumps else 0.0)


def _continuous_simple(model: Model, maturity: Array, carry: Array, _: None) -> tuple[Array, Array]:
    if not (jumps := model.dynamics().jumps):
        return _continuous(model, maturity, 0.0)
    square = jnp.expm1(2 * (jumps.mean + jumps.vol**2)) - 2 * jnp.expm1(jumps.mean + jumps.vol**2 / 2)
    return _continuous(model, maturity, jumps.rate * square)


def _continuous(model: Model, maturity: Array, from_jumps: Any) -> tuple[Array, Array]:
    """The time average of the expected variance, on Gauss nodes that crowd towards today."""
    dynamics = model.dynamics()
    speed = sum(factor.kappa for factor in dynamics.factors)
    speed += dynamics.regimes.switch_rates.sum() if dynamics.regimes else 0.0
    stretch = lax.stop_gradient(jnp.log1p(1 + speed * maturity)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(48)
    growth, span = jnp.exp(stretch * (nodes + 1)), jnp.expm1(2 * stretch)
    variance = expected_variance(model, maturity * (growth - 1) / span) + dynamics.constant_variance
    code = jnp.where(variance.min() < -1e-12, Refusal.NEGATIVE.value, 0)
    return 1e4 * ((weights * stretch * growth / span) @ variance + from_jumps), code


def _volatility(model: Model, maturity: Array, carry: Array, observations: int) -> tuple[Array, Array]:
    """Each absolute return is a forward-starting straddle."""
    forward, ends = _schedule(model, maturity, observations)
    strike = jnp.exp(-carry * forward.period)

    def price_puts(rows: Contracts) -> tuple[Array, Array]:
        shape = rows.maturity.shape
        return lewis.invert(forward, rows.maturity, jnp.full(shape, strike), jnp.zeros(shape, bool))[:2]

    rows = Contracts(None, jnp.ones((observations, 1)), ends[:, None], None, None, None)
    put, error = in_blocks(price_puts, rows)
    straddles = (2 * put + 1 - strike).sum()
    is_trusted = 2 * error.sum() <= _RELATIVE_ERROR_LIMIT * straddles + 1e-12 * observations
    failure = Refusal.NOT_A_TRANSFORM if model.can_rebound else Refusal.NOT_CONVERGED
    scale = 100 * jnp.sqrt(math.pi / (2 * observations * maturity))
    return scale * straddles / strike, jnp.where(is_trusted, 0, failure.value)
