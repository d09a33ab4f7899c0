"""Monte Carlo prices of options and swaps under each model's true dynamics, whatever its `formula`."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.pricing.black import black_price, intrinsic_value
from jaxvol.pricing.contracts import Contracts, as_contracts, is_traced, refuse_invalid, single_model
from jaxvol.simulation.price_paths import Summary, simulate
from jaxvol.swaps.strikes import check_returns, checked_observations, checked_terms

_STEPS_PER_YEAR, _LEAST_STEPS = 250, 64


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
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedPrice:
    """`jaxvol.price` by simulation. Contracts of one maturity share their paths.

    `steps` counts the time steps to each maturity: by default 250 a year, and at least 64. The standard
    error leaves out their bias. A negative variance counts as 0 in every volatility, and keeps its drift.
    """
    contracts = refuse_invalid(as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call))
    model, contracts = _without_derivatives((single_model(model), contracts))
    pairs, key = _checked_draws(paths, steps, seed)
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    flat = Contracts(*(jnp.broadcast_to(field, shape).ravel() for field in contracts))

    def at_maturity(years: Any, rows: Contracts) -> SimulatedPrice:
        summary = simulate(model, years, 0 * years, 1, _step_count(steps, years), key, pairs)
        return _option_prices(summary, rows, model.is_valid())

    if is_traced(contracts.maturity):
        if contracts.maturity.size != 1:
            raise InputError("Under jit, simulate one maturity at a time, or map over them with jax.vmap.")
        results = at_maturity(contracts.maturity.reshape(()), flat)
    else:
        maturities = np.broadcast_to(contracts.maturity, shape).ravel()
        results = SimulatedPrice(*(jnp.full(maturities.shape, jnp.nan, maturities.dtype),) * 3)
        for years in np.unique(maturities[np.isfinite(maturities)]):
            rows = np.flatnonzero(maturities == years)
            parts = at_maturity(years, Contracts(*(field[rows] for field in flat)))
            results = SimulatedPrice(*(x.at[rows].set(part) for x, part in zip(results, parts, strict=True)))
    return SimulatedPrice(*(result.reshape(shape) for result in results))


def simulate_swaps(
    model: Model,
    *,
    maturity: float,
    observations: int = 252,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    returns: str = "simple",
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedSwaps:
    """`jaxvol.variance_swap` and `jaxvol.volatility_swap` from one simulation, for any model.

    `returns` applies to the variance swap; the volatility swap is on mean absolute simple returns.
    `steps` is as in `simulate_price`, rounded up to a multiple of `observations`.
    """
    check_returns(returns)
    observations = checked_observations(observations)
    model, (years, carry) = _without_derivatives(
        (single_model(model), checked_terms(maturity, rate, dividend_yield))
    )
    if years.ndim:
        raise InputError(
            "simulate_swaps takes one maturity, rate and dividend yield. Call it once for each swap."
        )
    pairs, key = _checked_draws(paths, steps, seed)
    substeps = -(-_step_count(steps, years) // observations)
    summary = simulate(model, years, carry, observations, substeps, key, pairs)
    squares = summary.simple_squares if returns == "simple" else summary.log_squares
    scales = 1e4 / years, 100 * jnp.sqrt(math.pi / (2 * observations * years))
    results = _swap_strikes(summary, squares * scales[0], summary.absolutes * scales[1])
    is_valid = model.is_valid() & (years > 0) & jnp.isfinite(years + carry)
    return SimulatedSwaps(*(jnp.where(is_valid, result, jnp.nan) for result in results))


@jax.jit
def _option_prices(summary: Summary, rows: Contracts, has_valid_model: Array) -> SimulatedPrice:
    forward, discount = rows.forward_and_discount()
    strikes, controls = rows.strike / forward, _controls(summary)
    growth = jnp.exp(jnp.maximum(summary.log_growth, -80.0))

    def time_value(strike: Array) -> tuple[Array, Array]:
        # A call is a put and a forward. With the stopped forward, no payoff has a heavy tail.
        rest = jnp.where(strike > 1, jnp.exp(summary.stopped) - growth, 0.0)
        return _estimate(black_price(growth, strike, summary.spread, 1.0, strike > 1) + rest, controls)

    value, error = lax.map(time_value, strikes)
    scale = jnp.where(rows.is_valid() & has_valid_model, forward * discount, jnp.nan)
    share = jnp.where(jnp.isnan(scale), jnp.nan, summary.is_negative.mean())
    return SimulatedPrice(scale * (value + intrinsic_value(1.0, strikes, rows.is_call)), scale * error, share)


@jax.jit
def _swap_strikes(summary: Summary, variance: Array, volatility: Array) -> tuple[Array, ...]:
    controls = _controls(summary)
    return *_estimate(variance, controls), *_estimate(volatility, controls), summary.is_negative.mean()


def _controls(summary: Summary) -> list[tuple[Array, Array]]:
    """The control variates as an orthonormal set over the pairs: each one's deviations and its sample mean."""
    basis: list[tuple[Array, Array]] = []
    for control in (jnp.expm1(summary.stopped).mean(0), summary.surprise.mean(0)):
        mean, moves = _regress(control, basis)
        # One that is only rounding error, or that a handful of pairs dominate, would fit noise.
        squares = jnp.sum(moves * moves)
        is_useful = (squares > 1e4 * jnp.finfo(moves.dtype).eps ** 2 * moves.size) & (
            jnp.max(moves * moves) < squares / 2
        )
        scale = jnp.where(is_useful, lax.rsqrt(squares), 0.0)
        basis.append((moves * scale, mean * scale))
    return basis


def _regress(values: Array, basis: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The mean that `values` would have if the controls' means were 0, and the residuals."""
    mean = values.mean()
    residuals = values - mean
    for moves, offset in basis:
        slope = jnp.sum(moves * residuals)
        mean, residuals = mean - slope * offset, residuals - slope * moves
    return mean, residuals


def _estimate(payoffs: Array, controls: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    mean, residuals = _regress(payoffs.mean(0), controls)
    pairs = residuals.size
    return mean, jnp.sqrt(jnp.sum(residuals * residuals) / (pairs * (pairs - 1 - len(controls))))


def _checked_draws(paths: Any, steps: Any, seed: Any) -> tuple[int, Array]:
    """The number of antithetic pairs, and the random key."""
    limits = {"paths": (paths, 100, 10**8), "steps": (1 if steps is None else steps, 1, 10**7)}
    if not is_traced(seed):
        limits["seed"] = (seed, 0, 2**32 - 1)
    for name, (value, low, high) in limits.items():
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and low <= value <= high and value % 1 == 0):
            raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r:.80}.")
    return (int(paths) + 1) // 2, jax.random.key(seed if is_traced(seed) else np.uint32(seed))


def _step_count(steps: int | None, maturity: Any) -> Any:
    if steps is not None:
        return int(steps)
    xp: Any = jnp if is_traced(maturity) else np
    wanted = xp.clip(xp.ceil(_STEPS_PER_YEAR * xp.nan_to_num(maturity)), _LEAST_STEPS, 10**7)
    return wanted.astype(int) if is_traced(maturity) else int(wanted)


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _refuse_derivative(leaf) if is_traced(leaf) else leaf, tree)


@jax.custom_jvp
def _refuse_derivative(value: Array) -> Array:
    return value


@_refuse_derivative.defjvp
def _no_derivative(primals: Any, tangents: Any) -> Any:
    # Pathwise derivatives would miss the jumps, the switches and the atom at zero variance.
    raise InputError("A simulation has no derivatives. Use jaxvol.greeks, or differences with a fixed seed.")
