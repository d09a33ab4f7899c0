"""Monte Carlo prices of options and swaps under each model's true dynamics, whatever its `formula`."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.equations import Equations
from jaxvol.engines.montecarlo.conditional import summarise
from jaxvol.engines.montecarlo.derivatives import Scales, curve_bumps, model_bumps, without_spot
from jaxvol.engines.montecarlo.differences import FIXED_DATES, Bump, Bumps, by_differences
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts
from jaxvol.engines.montecarlo.settings import checked_paths, checked_seed, step_count
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve, cash_amounts, changed_curve, escrow, log_carry, without_dividends
from jaxvol.inputs.dividends import refuse_above_spot
from jaxvol.inputs.swap_terms import check_payoff, check_returns, checked_observations, checked_terms
from jaxvol.inputs.vanillas import (
    NO_RATE,
    Contracts,
    refuse_invalid,
    single_model,
    user_contracts,
    with_escrow,
)
from jaxvol.models.base import Model
from jaxvol.numerics.black import black_price, intrinsic_value
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings
from jaxvol.runtime.shapes import next_power

# A dividend on an observation's date is paid by then, even if rounding puts that date a little early.
_JUST_AFTER = 1 + 1e-6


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


@with_default_settings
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

    It works under jit and vmap, and under grad by the model, the spot, the strike, the rates and the curve.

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
        InputError: If an argument is out of range, the model has no dynamics, or under `jax.grad` by the maturity.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> result = jaxvol.simulate_price(model, spot=100, strike=100, maturity=0.25)
        >>> print(f"{result.price:.1f}")
        3.8
    """
    contracts = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, is_call, curve))
    if (escrowed := with_escrow(contracts, curve)) is not contracts:
        # The options are on the part of the price that the model drives. Any strike below 0 there is sure cash.
        driven, xp = escrowed.driven(), namespace(escrowed)
        least = xp.where(contracts.strike > 0, 1e-9 * contracts.spot, np.nan)
        rest = driven._replace(strike=xp.maximum(driven.strike, least))._asdict()
        result = simulate_price(model, **rest, paths=paths, steps=steps, seed=seed)
        sure = driven.is_call * (rest["strike"] - driven.strike) * driven.forward_and_discount()[1]
        return result._replace(price=result.price + sure)
    model, pairs = single_model(model), (checked_paths(paths) + 1) // 2
    seed_array = checked_seed(seed)
    equations = Equations.of(model)

    def at_maturity(rows: Contracts) -> SimulatedPrice:
        width = batch_width(pairs)
        count = step_count(model, rows.maturity.reshape(()), steps)
        inputs = equations, rows, count, np.int32(pairs), seed_array
        return by_differences(functools.partial(_option_prices, width), inputs, _option_bumps)

    if is_traced(contracts.maturity):
        if contracts.maturity.size != 1:
            raise InputError("Under jit, simulate one maturity at a time, or map over them with jax.vmap.")
        return at_maturity(contracts)
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    flat = Contracts(*(namespace(field).broadcast_to(field, shape).ravel() for field in contracts))
    results: np.ndarray | Array = np.full((3, flat.maturity.size), np.nan, flat.maturity.dtype)
    for years in np.unique(flat.maturity[np.isfinite(flat.maturity)]):
        rows = np.flatnonzero(flat.maturity == years)
        padded = np.resize(rows, max(next_power(len(rows)), 8))  # so that maturities share compiled code
        fields = at_maturity(
            Contracts(*(field[padded] for field in flat))._replace(maturity=np.asarray(years))
        )
        if namespace(results, fields) is np:
            results[:, rows] = np.array(fields)[:, : len(rows)]
        else:
            results = jnp.asarray(results).at[:, rows].set(jnp.stack(fields)[:, : len(rows)])
    return SimulatedPrice(*(jnp.asarray(result.reshape(shape)) for result in results))


@with_default_settings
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
    dividend_adjusted: bool = False,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedSwaps:
    """`jaxvol.variance_swap` and `jaxvol.volatility_swap` from one simulation, for any model with dynamics.

    It works under jit and vmap, and under grad by the model, the rates and the curve.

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
        dividend_adjusted: Take each cash dividend off the price before it, as swaps on single stocks do, so that
            its drop is no return.
        paths: At least 100. The standard error falls with its square root.
        steps: As in `simulate_price`, rounded up to a multiple of `observations`.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `variance_strike` and `variance_standard_error` in variance points (400 is a volatility
        of 20%), `volatility_strike` and `volatility_standard_error` in vol points, and `negative_share`.

    Raises:
        InputError: If an argument is out of range, the model has no dynamics, or under `jax.grad` by the maturity.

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
    model, (years, carry) = single_model(model), checked_terms(maturity, rate, dividend_yield, curve)
    if years.ndim:
        raise InputError(
            "simulate_swaps takes one maturity, rate and dividend yield. Call it once for each swap."
        )
    pairs, substeps = (checked_paths(paths) + 1) // 2, -(-step_count(model, years, steps) // count)
    if curve is not None and curve.dividends is not None:
        refuse_above_spot(escrow(curve, 0.0, years), curve.spot)
        curve = _per_unit_of_spot(curve)
    static = batch_width(pairs), returns, payoff, bool(dividend_adjusted)
    draws = substeps, np.int32(pairs), checked_seed(seed)
    inputs = Equations.of(model), years, carry, curve and without_spot(curve), count, *draws
    return by_differences(functools.partial(_swap_strikes, static), inputs, _swap_bumps)


def _per_unit_of_spot(curve: Curve) -> Curve:
    """Returns depend on the spot only through the dividends' share of it."""
    dividends = curve.dividends / namespace(curve).where(np.arange(2) == 1, curve.spot, 1)
    stated_at = None if curve.dividend_spot is None else curve.dividend_spot / curve.spot
    return changed_curve(curve, dividends=dividends, dividend_spot=stated_at)


def _option_bumps(equations: Equations, rows: Contracts, *counts: Array) -> Bumps:
    scales = Scales.of(equations, rows.maturity.reshape(()))
    by_price, by_rate = map(scales.price_bump, rows[:2]), Bump(scales.rate_bump, is_by_contract=True)
    by_rows = Contracts(*by_price, FIXED_DATES, by_rate, by_rate, None)  # type: ignore[call-arg]
    return model_bumps(equations, scales), by_rows, *(None for _ in counts)


def _swap_bumps(
    equations: Equations, maturity: Array, carry: Array, curve: Curve | None, *counts: Array
) -> Bumps:
    scales = Scales.of(equations, maturity)
    by_terms = FIXED_DATES, Bump(scales.rate_bump), curve and curve_bumps(curve, scales)
    return model_bumps(equations, scales), *by_terms, *(None for _ in counts)


@Program
def _option_prices(
    width: int, model: Equations, rows: Contracts, steps: Array, pairs: Array, seed: Array
) -> SimulatedPrice:
    maturity = rows.maturity.reshape(())
    # Invalid input takes no steps, since it could give a plausible number or loop for ever.
    returns = (model.is_valid & (maturity > 0) & (maturity < jnp.inf)).astype(jnp.int32)
    forward, discount = rows.forward_and_discount()
    strikes = rows.strike / forward

    def time_values(group: tuple[Array]) -> tuple[Array, ...]:
        def sample(key: Array) -> Sample:
            summary = summarise(model.dynamics(), maturity, jnp.zeros_like, returns, steps, width, key)
            growth, strike = jnp.exp(jnp.maximum(summary.log_growth, -80.0)), group[0]
            # A call is a put plus the forward. Use the `stopped` forward, whose tail is not heavy.
            rest = jnp.where(strike > 1, jnp.exp(summary.stopped) - growth, 0.0)
            value = black_price(growth, strike, summary.conditional_variance, 1.0, strike > 1) + rest
            return [value], summary.controls(), [summary.is_negative]

        (value, share), (error,) = estimate(sample, jax.random.key(seed), pairs, width)
        return value, error, share

    value, error, share = over_contracts(time_values, (strikes,), width)
    scale = jnp.where(rows.is_valid() & model.is_valid, forward * discount, jnp.nan)
    value += intrinsic_value(1.0, strikes, rows.is_call)
    return SimulatedPrice(*jnp.broadcast_arrays(scale * value, scale * error, share + 0 * scale))


@Program
def _swap_strikes(
    static: tuple[int, str, str, bool],
    model: Equations,
    maturity: Array,
    carry: Array,
    curve: Curve | None,
    *counts: Array,
) -> SimulatedSwaps:
    (width, returns, payoff, is_adjusted), (observations, substeps, pairs, seed) = static, counts
    driven = 1.0 if curve is None else 1 - escrow(curve, 0.0, maturity)
    is_valid = model.is_valid & (maturity > 0) & jnp.isfinite(maturity + carry) & (driven > 0)

    def log_growth(time: Array) -> Array:
        if curve is None:
            return carry * time
        return log_carry(without_dividends(curve) if is_adjusted else curve, time) + jnp.log(driven)

    def cash(start: Array, end: Array) -> tuple[Array, Array]:
        assert curve is not None and curve.dividends is not None
        start, end = start * _JUST_AFTER, end * _JUST_AFTER
        early, dates, amounts = escrow(curve, start, maturity), curve.dividends[:, 0], cash_amounts(curve)
        paid = jnp.where((dates > start) & (dates <= jnp.minimum(end, maturity)), amounts, 0.0).sum()
        return early - is_adjusted * paid, escrow(curve, end, maturity)

    def sample(key: Array) -> Sample:
        count = jnp.where(is_valid, observations, 0)
        own_cash = None if curve is None or curve.dividends is None else cash
        summary = summarise(model.dynamics(), maturity, log_growth, count, substeps, width, key, own_cash)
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
