"""Fair strikes of variance and volatility swaps under the affine models."""

import enum
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import Model
from jaxvol.pricing.by_maturity import in_blocks
from jaxvol.pricing.contracts import Contracts, is_traced, real_array, single_model
from jaxvol.pricing.fourier import lewis
from jaxvol.swaps.forward_transform import (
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


class _Swap(NamedTuple):
    """`carry` is the rate less the dividend yield. There are more `slots` than observations, so that swaps
    share compiled code; the spare ones repeat the last return, and count for nothing."""

    model: Model
    maturity: Array
    carry: Array
    observations: Array
    slots: int

    @property
    def period(self) -> Array:
        return self.maturity / self.observations

    @property
    def returns(self) -> ForwardReturn:
        return ForwardReturn(model=self.model, period=self.period)

    @property
    def ends(self) -> Array:
        return self.period * jnp.minimum(jnp.arange(1, self.slots + 1), self.observations)

    def total(self, by_slot: Array) -> Array:
        return jnp.where(jnp.arange(self.slots) < self.observations, by_slot.ravel(), 0.0).sum()


#: Gives a swap's strike and a `Refusal`.
_Strike = Callable[[_Swap], tuple[Array, Array]]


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
    check_returns(returns)
    if observations is None:
        strike = _continuous_simple if returns == "simple" else _continuous_log
    else:
        strike = _simple_variance if returns == "simple" else _log_variance
        observations = checked_observations(observations)
    return _price("variance", strike, model, observations or 1, maturity, rate, dividend_yield)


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


def check_returns(returns: Any) -> None:
    if not isinstance(returns, str) or returns not in RETURNS:
        raise unknown_name("kind of returns", returns, RETURNS)


def checked_observations(observations: Any) -> int:
    if is_traced(observations):
        raise InputError("observations must be a Python int. Under jit, make it a static argument.")
    is_whole = isinstance(observations, numbers.Real) and not isinstance(observations, bool)
    if not (is_whole and 1 <= observations <= MAX_OBSERVATIONS and observations % 1 == 0):
        raise InputError(
            f"observations must be a whole number from 1 to {MAX_OBSERVATIONS:,}, not {observations!r:.80}."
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


def _price(kind: str, strike: _Strike, model: Model, observations: int, *terms: ArrayLike) -> Array:
    model = require_affine(single_model(model))
    maturity, carry = checked_terms(*terms)
    if model.dynamics().regimes and maturity.dtype != np.float64:
        raise InputError("Swaps under regimes lose too many digits in float32. Set JAX_ENABLE_X64=1.")
    slots = 16 if observations <= 16 else 64 if observations <= 64 else 256 * math.ceil(observations / 256)
    values, codes = _strikes(strike, model, maturity, carry, observations, slots)
    if not is_traced(values) and np.any(codes):
        first = np.flatnonzero(codes)[0]
        raise refusal(kind, model, maturity.flat[first], np.asarray(codes).flat[first])
    return values


@functools.partial(jax.jit, static_argnames=("strike", "slots"))
def _strikes(
    strike: _Strike, model: Model, maturity: Array, carry: Array, observations: int, slots: int
) -> tuple[Array, Array]:
    def one_swap(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        is_valid = (terms[0] > 0) & jnp.isfinite(terms[0] + terms[1]) & model.is_valid()
        maturity, carry = (jnp.where(is_valid, term, 1.0) for term in terms)
        value, code = strike(_Swap(model, maturity, carry, jnp.asarray(observations), slots))
        code = jnp.select(
            [~is_valid, code != 0, value < -1e-9, ~jnp.isfinite(value)],
            [Refusal.NONE.value, code, Refusal.NEGATIVE.value, Refusal.NOT_CONVERGED.value],
        )
        # Multiplying by NaN, where selecting it would not, makes the derivatives NaN too.
        return jnp.where(value < 0, 0.0, value) * jnp.where(is_valid & (code == 0), 1.0, jnp.nan), code

    results = lax.map(one_swap, (maturity.ravel(), jnp.broadcast_to(carry, maturity.shape).ravel()))
    return results[0].reshape(maturity.shape), results[1].reshape(maturity.shape)


def _simple_variance(swap: _Swap) -> tuple[Array, Array]:
    excess = jnp.expm1(swap.returns.log_cf(jnp.asarray(-2j), swap.ends).real)
    drift = swap.carry * swap.period
    squares = jnp.expm1(drift) ** 2 + jnp.exp(2 * drift) * excess
    explodes = second_moment_explodes(swap.model.dynamics(), swap.period, swap.maturity - swap.period)
    code = jnp.select([explodes, excess.min() < -1e-12], [Refusal.EXPLODES.value, Refusal.NEGATIVE.value])
    return 1e4 * swap.total(squares) / swap.maturity, code


def _log_variance(swap: _Swap) -> tuple[Array, Array]:
    """The first two cumulants, by Cauchy's integral on a circle well inside the nearest singularity."""
    crowding = sum(
        f.sigma * memory(f.kappa, swap.period) * (1 + f.sigma * memory(f.kappa, swap.maturity))
        for f in swap.model.dynamics().factors
    )
    # Of eight points, the four on the left are mirror images.
    u = lax.stop_gradient(0.1 / (1 + crowding)) * jnp.exp(1j * math.pi * (jnp.arange(4)[:, None] - 1.5) / 4)
    exponent = swap.returns.log_cf(u, swap.ends)
    mean, variance = (exponent / u).imag.mean(0), -2 * (exponent / u**2).real.mean(0)
    code = jnp.where(variance.min() < -1e-10, Refusal.NEGATIVE.value, 0)
    return 1e4 * swap.total(variance + (mean + swap.carry * swap.period) ** 2) / swap.maturity, code


def _continuous_log(swap: _Swap) -> tuple[Array, Array]:
    jumps = swap.model.dynamics().jumps
    return _continuous(swap, jumps.rate * (jumps.mean**2 + jumps.vol**2) if jumps else 0.0)


def _continuous_simple(swap: _Swap) -> tuple[Array, Array]:
    if not (jumps := swap.model.dynamics().jumps):
        return _continuous(swap, 0.0)
    square = jnp.expm1(2 * (jumps.mean + jumps.vol**2)) - 2 * jnp.expm1(jumps.mean + jumps.vol**2 / 2)
    return _continuous(swap, jumps.rate * square)


def _continuous(swap: _Swap, from_jumps: Any) -> tuple[Array, Array]:
    """The time average of the expected variance, on Gauss nodes that crowd towards today."""
    dynamics = swap.model.dynamics()
    speed = sum(factor.kappa for factor in dynamics.factors)
    speed += dynamics.regimes.switch_rates.sum() if dynamics.regimes else 0.0
    stretch = lax.stop_gradient(jnp.log1p(1 + speed * swap.maturity)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(48)
    growth, span = jnp.exp(stretch * (nodes + 1)), jnp.expm1(2 * stretch)
    variance = expected_variance(swap.model, swap.maturity * (growth - 1) / span) + dynamics.constant_variance
    code = jnp.where(variance.min() < -1e-12, Refusal.NEGATIVE.value, 0)
    return 1e4 * ((weights * stretch * growth / span) @ variance + from_jumps), code


def _volatility(swap: _Swap) -> tuple[Array, Array]:
    """Each absolute return is a forward-starting straddle."""
    strike = jnp.exp(-swap.carry * swap.period)

    def price_puts(rows: Contracts) -> tuple[Array, Array]:
        strikes = strike + 0 * rows.maturity  # XLA's simplifier logs errors over a plain broadcast here
        return lewis.invert(swap.returns, rows.maturity, strikes, jnp.zeros(strikes.shape, bool))[:2]

    ends = swap.ends[:, None]
    put, error = in_blocks(price_puts, Contracts(None, jnp.ones_like(ends), ends, None, None, None))
    straddles = swap.total(2 * put + 1 - strike)
    is_trusted = swap.total(2 * error - 1e-12) <= _RELATIVE_ERROR_LIMIT * straddles
    failure = Refusal.NOT_A_TRANSFORM if swap.model.can_rebound else Refusal.NOT_CONVERGED
    scale = 100 * jnp.sqrt(math.pi / (2 * swap.observations * swap.maturity))
    return scale * straddles / strike, jnp.where(is_trusted, 0, failure.value)
