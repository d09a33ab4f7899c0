"""Options that can be exercised early, by Longstaff and Schwartz's regression.

A first set of paths is stored, and the value of holding on is regressed on the state, from the last date back.
Two things keep that sharp: only its excess over a European option is fitted, and each path's cash flow is
taken net of a hedge's gains. The rule is then applied to fresh paths, so the price is that of a strategy
that could be followed, and is biased low.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.kernels.elementary import fusion_barrier
from jaxvol.models.base import Model
from jaxvol.pricing.arguments import is_traced, namespace
from jaxvol.pricing.black import black_price
from jaxvol.pricing.by_maturity import next_power
from jaxvol.pricing.contracts import NO_RATE, single_model
from jaxvol.pricing.curve import Curve
from jaxvol.pricing.programs import ModelProgram
from jaxvol.runtime.devices import is_cpu
from jaxvol.simulation import hedges
from jaxvol.simulation.estimates import estimate, over_contracts, regress
from jaxvol.simulation.hedges import Changes
from jaxvol.simulation.price_paths import Move, expected_variance
from jaxvol.simulation.settings import checked_seed, step_count, without_derivatives
from jaxvol.simulation.terms import (
    Options,
    SimulatedContract,
    checked_maturity,
    checked_options,
    dates_to_maturity,
    pairs_and_width,
    subdivided,
)
from jaxvol.simulation.walk import Periods, Position, walk

_MOST_DATES = 2048
_TRAINING_PAIRS = 8192


class _Dates(NamedTuple):
    """For each period: whether exercise is allowed at its start, and the discount factors at its two ends."""

    is_open: Any
    discount_at_start: Any
    discount_at_end: Any


class _View(NamedTuple):
    """What the holder knows at a period's start. `variance` is that expected up to the maturity, and `rest`
    is the part of the state that it does not determine."""

    log_spot: Array
    variance: Array
    rest: tuple[Array, ...]


def american_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    exercise: ArrayLike | None = None,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedContract:
    """American and Bermudan options by simulation. The spot, the strike and the type broadcast, and share paths.

    The price is biased low, since the exercise rule is estimated, and continuous exercise is taken at 128 to
    512 equally spaced dates. The standard error leaves that out.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        exercise: Up to 2,048 increasing times in years, or None for any time. The maturity always counts, and
            today only if 0 is among them.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        paths: At least 100. The standard error falls with its square root.
        steps: Time steps to the maturity: by default 100 a year, at least 64, and more for a fast variance.
            With `exercise=None`, a number given here also sets the count of exercise dates, up to 2,048.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, `delta`, `delta_standard_error` and `negative_share`, the
        share of paths on which a variance went below 0.

    Raises:
        InputError: If an argument is out of range or order, the model has no dynamics, or under `jax.grad`.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> strikes = [90, 95, 100, 105, 110]
        >>> result = jaxvol.american_price(model, spot=100, strike=strikes, maturity=0.5, is_call=False, rate=0.05)
        >>> print(f"{result.price[2]:.1f}")
        4.4
    """
    terms = checked_options(spot, strike, is_call, rate, dividend_yield, curve)
    model, (options, curve), years = without_derivatives(
        (single_model(model), terms, checked_maturity(maturity))
    )
    count = step_count(model, years, steps, per_year=100)
    if exercise is None:
        usual = 256 if is_traced(years) else int(np.clip(next_power(int(128 * years)), 128, 512))
        size = usual if steps is None else min(int(steps), _MOST_DATES)
        dates, is_own = years * (np.arange(1, size + 1) / size).astype(years.dtype), np.ones(size, bool)
        is_open_today: Any = np.True_
    else:
        own = without_derivatives(dates_to_maturity("exercise", exercise, years))
        if len(own) - 1 > _MOST_DATES:
            raise InputError(
                f"exercise has {len(own) - 1:,} times. Give up to {_MOST_DATES:,}, or None for any time."
            )
        (dates, is_own), is_open_today = subdivided(own, steps), own[0] == 0
    periods = Periods.up_to(dates, count, curve)
    is_open = np.append(False, is_own[:-1]) & (periods.start > 0) & (periods.start < years)
    schedule = _Dates(is_open, curve.discount(periods.start), curve.discount(dates))
    options = Options(*namespace(options).broadcast_arrays(*options))  # each has a rule of its own anyway
    pairs, width = pairs_and_width(paths, options)
    static = width, min(max(next_power(int(pairs) // 2), 512), _TRAINING_PAIRS)
    return _americans(static, model, options, periods, schedule, is_open_today, (pairs, checked_seed(seed)))


@ModelProgram
def _americans(
    static: tuple[int, int],
    model: Model,
    options: Options,
    periods: Periods,
    dates: _Dates,
    is_open_today: Array,
    draws: tuple[Array, Array],
) -> SimulatedContract:
    (width, training_pairs), (pairs, seed) = static, draws
    training_key, key = jax.random.split(jax.random.key(seed))

    def view(index: Array, at: Position) -> _View:
        variance = expected_variance(model.dynamics(), at.state, periods.horizon[index], periods.start[index])
        regimes = [at.state.regimes.is_first + 0 * variance] if at.state.regimes else []
        return _View(at.log_spot, variance, (*(v for v, _ in at.state.factors[1:]), *regimes))

    def record(_: Any, index: Array, before: Position, after: Position, move: Move) -> Any:
        return None, (view(index, before), Changes.of(move))

    end, _, _, stored = walk(model, periods, training_key, (2, training_pairs), record)

    def price(options: Options) -> SimulatedContract:
        def train(option: Options) -> Array:
            return _exercise_rule(_Holder(option, periods, dates), end.log_spot, *stored)

        each = Options(*(field.ravel() for field in jnp.broadcast_arrays(*options)))
        rules = lax.map(train, each, batch_size=None if is_cpu() else 32).transpose(1, 2, 0)[..., None, None]
        holder = _Holder(options, periods, dates)

        def on_period(carry: Any, index: Array, before: Position, after: Position, move: Move) -> Any:
            (value, delta, gains), _ = carry
            seen = view(index, before)
            payoff, slope = holder.exercise(seen.log_spot, dates.discount_at_start[index])
            is_worth_a_look, european, basis = holder.outlook(index, seen, payoff)
            excess = sum(weight * term for weight, term in zip(rules[index], basis, strict=True))
            stops = (value == 0) & is_worth_a_look & (payoff > european + excess)
            value, delta = fusion_barrier(jnp.where(stops, payoff, value)), jnp.where(stops, slope, delta)
            gains = hedges.add(gains, holder.gains(index, seen, Changes.of(move)), value == 0)
            return (value, delta, gains), None

        def sample(key: Array) -> Any:
            zero = options.zeros(width)
            book = zero, zero, (zero,) * hedges.GAINS
            last, (value, delta, gains), *_ = walk(model, periods, key, (2, width), on_period, book)
            payoff, slope = holder.exercise(last.log_spot, dates.discount_at_end[-1])
            value, delta = jnp.where(value > 0, value, payoff), jnp.where(value > 0, delta, slope)
            return [options.spot * value, delta], gains, [last.state.is_negative]

        return SimulatedContract.of(*estimate(sample, key, pairs, width))

    held = over_contracts(price, options)
    now = options.sign * (options.spot - options.strike)
    exercised = held._replace(price=now, standard_error=0.0, delta=options.sign, delta_standard_error=0.0)  # type: ignore[arg-type]
    result = jax.tree.map(lambda x, y: jnp.where(is_open_today & (now > held.price), x, y), exercised, held)
    return result.where(options.are_valid() & periods.are_valid(model))


class _Holder(NamedTuple):
    """The holder's arithmetic, in today's money and for a spot of 1."""

    options: Options
    periods: Periods
    dates: _Dates

    @property
    def strike(self) -> Array:
        return self.options.strike / self.options.spot

    def exercise(self, log_spot: Array, discount: Array) -> tuple[Array, Array]:
        """The payoff, and its derivative by today's spot."""
        spot, sign = jnp.exp(log_spot), self.options.sign
        payoff = discount * jnp.maximum(sign * (spot - self.strike), 0.0)
        return payoff, jnp.where(payoff > 0, discount * sign * spot, 0.0)

    def outlook(self, index: Array, seen: _View, payoff: Array) -> tuple[Array, Array, list[Array]]:
        """Where exercise could pay, roughly the European option's value, and the basis for the excess over it."""
        spot, strike, sign = jnp.exp(seen.log_spot), self.strike, self.options.sign
        forward = spot * jnp.exp(self._growth_to_maturity(index))
        discount = self.dates.discount_at_end[-1]
        european = fusion_barrier(
            discount * black_price(forward, strike, seen.variance, 1.0, self.options.is_call)
        )
        # Holding on is worth at least the forward contract, which rules out a call without dividends, for one.
        is_worth_a_look = self.dates.is_open[index] & (
            payoff > jnp.maximum(discount * sign * (forward - strike), 0.0) * (1 + 1e-9)
        )
        deviation, distance = jnp.sqrt(seen.variance), abs(seen.log_spot - jnp.log(strike))
        depth = distance / (distance + 2 * deviation)
        shapes = [1 + 0 * depth, depth, depth**2, depth**3]
        basis = [
            *shapes,
            depth**4,
            *(deviation * shape for shape in shapes),
            seen.variance,
            seen.variance * depth,
        ]
        basis += [x * shape for x in seen.rest for shape in shapes[:2]]
        return is_worth_a_look, european, [*basis, payoff]

    def gains(self, index: Array, seen: _View, changes: Changes) -> tuple[Array, ...]:
        log_forward = seen.log_spot + self._growth_to_maturity(index)
        value = self.dates.discount_at_end[-1] * jnp.exp(log_forward)
        return hedges.option_gains(
            value, log_forward - jnp.log(self.strike), seen.variance, self.options.is_call, changes
        )

    def _growth_to_maturity(self, index: Array) -> Array:
        return self.periods.growth_at_end[-1] - self.periods.growth_at_start[index]


def _exercise_rule(holder: _Holder, final: Array, views: _View, changes: Changes) -> Array:
    """One option's weights (period, basis function)."""

    def earlier(value: Array, period: tuple[Array, _View, Changes]) -> tuple[Array, Array]:
        index, seen, change = period
        value -= sum(holder.gains(index, seen, change)[:3])
        payoff, _ = holder.exercise(seen.log_spot, holder.dates.discount_at_start[index])
        is_worth_a_look, european, basis = holder.outlook(index, seen, payoff)
        # Far in the money the decision is plain, and a call's cash flows are huge, so those paths count for less.
        emphasis = is_worth_a_look * (1 - basis[1]) / jnp.maximum(jnp.exp(seen.log_spot) / holder.strike, 1.0)
        columns = jnp.stack([(emphasis * x).ravel() for x in (*basis, value - european)])
        weights = regress(jnp.matmul(columns, columns.T, precision="highest"), len(basis))[0][:, 0]
        weights = jnp.where(is_worth_a_look.sum() > 2 * len(basis), weights, 0.0)
        excess = sum(weight * term for weight, term in zip(weights, basis, strict=True))
        return jnp.where(is_worth_a_look & (payoff > european + excess), payoff, value), weights

    last, _ = holder.exercise(final, holder.dates.discount_at_end[-1])
    return lax.scan(earlier, last, (jnp.arange(len(holder.periods.end)), views, changes), reverse=True)[1]
