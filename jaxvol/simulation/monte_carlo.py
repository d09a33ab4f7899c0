"""Monte Carlo prices of options and swaps under each model's true dynamics, whatever its `formula`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.pricing.arguments import any_traced, is_traced, namespace
from jaxvol.pricing.black import black_price, intrinsic_value
from jaxvol.pricing.by_maturity import next_power
from jaxvol.pricing.contracts import NO_RATE, Contracts, refuse_invalid, single_model, user_contracts
from jaxvol.pricing.curve import Curve
from jaxvol.pricing.programs import ModelProgram
from jaxvol.simulation.conditional import summarise
from jaxvol.simulation.estimates import batch_width, estimate, over_contracts
from jaxvol.simulation.settings import checked_paths, checked_seed, step_count, without_derivatives
from jaxvol.swaps.terms import check_payoff, check_returns, checked_observations, checked_terms


class SimulatedPrice(NamedTuple):
    """`negative_share` is the share of paths on which a variance went below 0 before the maturity."""

    price: Array
    standard_error: Array
    negative_share: Array


class SimulatedSwaps(NamedTuple):
    """Fair strikes in variance points and vol points, and the standard error of each."""

    variance_strike: Array
    variance_standard_error: Array
    volatility_strike: Array
    volatility_standard_error: Array
    negative_share: Array


def simulate_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedPrice:
    """`jaxvol.price` by simulation. The contracts' arguments broadcast, and those of one maturity share paths.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        paths: At least 100. The standard error falls with its square root.
        steps: Time steps to each maturity: by default 250 a year, at least 64, and more for a fast variance.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, which leaves out the steps' bias, and `negative_share`,
        the share of paths on which a variance went below 0.

    Raises:
        InputError: If an argument is out of range, the model has no dynamics, or under `jax.grad`.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> result = jaxvol.simulate_price(model, spot=100, strike=100, maturity=0.25)
        >>> print(f"{result.price:.1f}")
        3.8
    """
    contracts = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve))
    model, contracts = without_derivatives((single_model(model), contracts))
    pairs, seed = (checked_paths(paths) + 1) // 2, checked_seed(seed)

    def at_maturity(rows: Contracts) -> SimulatedPrice:
        width = batch_width(pairs, math.prod(np.broadcast_shapes(*(field.shape for field in rows))))
        count = step_count(model, rows.maturity.reshape(()), steps)
        return _option_prices(width, model, rows, count, np.int32(pairs), seed)

    if is_traced(contracts.maturity):
        if contracts.maturity.size != 1:
            raise InputError("Under jit, simulate one maturity at a time, or map over them with jax.vmap.")
        return at_maturity(contracts)
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    flat = Contracts(*(namespace(field).broadcast_to(field, shape).ravel() for field in contracts))
    xp = jnp if any_traced(model, contracts, seed) else np
    results = xp.full((3, flat.maturity.size), np.nan, flat.maturity.dtype)
    for years in np.unique(flat.maturity[np.isfinite(flat.maturity)]):
        rows = np.flatnonzero(flat.maturity == years)
        padded = np.resize(rows, max(next_power(len(rows)), 8))  # so that maturities share compiled code
        parts = at_maturity(
            Contracts(*(field[padded] for field in flat))._replace(maturity=np.asarray(years))
        )
        if xp is np:
            results[:, rows] = np.array(parts)[:, : len(rows)]
        else:
            results = results.at[:, rows].set(jnp.stack(parts)[:, : len(rows)])
    return SimulatedPrice(*(jnp.asarray(result.reshape(shape)) for result in results))


def simulate_swaps(
    model: Model,
    *,
    maturity: float,
    observations: int = 252,
    rate: float = NO_RATE,
    dividend_yield: float = NO_RATE,
    curve: Curve | None = None,
    returns: str = "simple",
    payoff: str = "absolute-returns",
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedSwaps:
    """`jaxvol.variance_swap` and `jaxvol.volatility_swap` from one simulation, for any model with dynamics.

    Args:
        model: One parameter set of a model that has dynamics.
        maturity: In years.
        observations: N, the count of equally spaced returns up to the maturity T.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `rate` and `dividend_yield`.
        returns: For the variance swap, "simple" or "log".
        payoff: For the volatility swap, He and Lin's "absolute-returns", 100·√(π/2NT) · Σ |simple return|, or
            the market's "root-variance", 100·√(Σ log return² / T).
        paths: At least 100. The standard error falls with its square root.
        steps: As in `simulate_price`, rounded up to a multiple of `observations`.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `variance_strike` and `variance_standard_error` in variance points (400 is a volatility
        of 20%), `volatility_strike` and `volatility_standard_error` in vol points, and `negative_share`.

    Raises:
        InputError: If an argument is out of range, the model has no dynamics, or under `jax.grad`.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> swaps = jaxvol.simulate_swaps(model, maturity=0.25, observations=63, payoff="root-variance")
        >>> print(f"{swaps.volatility_strike:.0f}")
        19
    """
    check_returns(returns)
    check_payoff(payoff)
    count = np.int32(checked_observations(observations))
    model, (years, carry), curve = without_derivatives(
        (single_model(model), checked_terms(maturity, rate, dividend_yield, curve), curve)
    )
    if years.ndim:
        raise InputError(
            "simulate_swaps takes one maturity, rate and dividend yield. Call it once for each swap."
        )
    pairs, substeps = (checked_paths(paths) + 1) // 2, -(-step_count(model, years, steps) // count)
    static, draws = (batch_width(pairs), returns, payoff), (substeps, np.int32(pairs), checked_seed(seed))
    return _swap_strikes(static, model, years, carry, curve, count, *draws)


@ModelProgram
def _option_prices(
    width: int, model: Model, rows: Contracts, steps: Array, pairs: Array, seed: Array
) -> SimulatedPrice:
    maturity = rows.maturity.reshape(())
    # Parameters out of range would give numbers, or a loop without end.
    returns = (model.is_valid() & (maturity > 0) & (maturity < jnp.inf)).astype(jnp.int32)
    forward, discount = rows.forward_and_discount()
    strikes = rows.strike / forward

    def time_values(group: tuple[Array]) -> tuple[Array, ...]:
        def sample(key: Array) -> Any:
            summary = summarise(model.dynamics(), maturity, jnp.zeros_like, returns, steps, width, key)
            growth, strike = jnp.exp(jnp.maximum(summary.log_growth, -80.0)), group[0]
            # A call is a put and a forward. With the stopped forward, no payoff has a heavy tail.
            rest = jnp.where(strike > 1, jnp.exp(summary.stopped) - growth, 0.0)
            value = black_price(growth, strike, summary.conditional_variance, 1.0, strike > 1) + rest
            return [value], summary.controls(), [summary.is_negative]

        (value, share), (error,) = estimate(sample, jax.random.key(seed), pairs, width)
        return value, error, share

    value, error, share = over_contracts(time_values, (strikes,))
    scale = jnp.where(rows.is_valid() & model.is_valid(), forward * discount, jnp.nan)
    value += intrinsic_value(1.0, strikes, rows.is_call)
    return SimulatedPrice(*jnp.broadcast_arrays(scale * value, scale * error, share + 0 * scale))


@ModelProgram
def _swap_strikes(
    static: tuple[int, str, str],
    model: Model,
    maturity: Array,
    carry: Array,
    curve: Curve | None,
    *counts: Array,
) -> SimulatedSwaps:
    (width, returns, payoff), (observations, substeps, pairs, seed) = static, counts
    is_valid = model.is_valid() & (maturity > 0) & jnp.isfinite(maturity + carry)

    def log_growth(time: Array) -> Array:
        return carry * time if curve is None else curve.log_growth(time)

    def sample(key: Array) -> Any:
        count = jnp.where(is_valid, observations, 0)
        summary = summarise(model.dynamics(), maturity, log_growth, count, substeps, width, key)
        squares, controls = (
            summary.simple_squares if returns == "simple" else summary.log_squares,
            summary.controls(),
        )
        volatility = summary.absolutes * jnp.sqrt(math.pi / (2 * observations * maturity))
        if payoff == "root-variance":
            volatility = jnp.sqrt(summary.drawn_squares / maturity)
            controls.append(
                (summary.drawn_squares - summary.log_squares) * lax.rsqrt(summary.log_squares + 1e-30)
            )
        return [1e4 * squares / maturity, 100 * volatility], controls, [summary.is_negative]

    means, errors = estimate(sample, jax.random.key(seed), pairs, width)
    results = means[0], errors[0], means[1], errors[1], means[2]
    return SimulatedSwaps(*(jnp.where(is_valid, result, jnp.nan) for result in results))
