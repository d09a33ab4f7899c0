"""Options whose strike is set at a future date: by the transform of the return from that date on, or by simulation."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.contracts.cash import cash_effect, may_have_effect
from jaxvol.contracts.terms import IS_CALL, MATURITY
from jaxvol.engines.equations import Equations
from jaxvol.engines.european.by_maturity import by_maturity, in_blocks, row_bytes
from jaxvol.engines.european.prices import price_rows
from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.forward_transform import ForwardReturn, require_affine
from jaxvol.engines.groups import groups, in_groups, padded
from jaxvol.engines.job import Estimate, Job, Settings
from jaxvol.engines.markets import flat_curve
from jaxvol.engines.montecarlo import hedges
from jaxvol.engines.montecarlo.derivatives import SHARE, Scales, model_bumps
from jaxvol.engines.montecarlo.differences import Bump, Bumps, by_differences, without_derivatives
from jaxvol.engines.montecarlo.engine import Simulation
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts, spread
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, Stepping, draws_for, schedule_for
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.engines.status import PriceResult
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import Contract, term, unchecked
from jaxvol.inputs.vanillas import Contracts
from jaxvol.models.base import Model
from jaxvol.numerics.black import intrinsic_value
from jaxvol.runtime.compiled import Program

_PATHS, _FOR_CASH = 200_000, Settings(paths=40_000)
_HEDGES = 32  # dates between the start and the maturity
_CASH_ERROR = 0.005  # of the simulated effect of a dividend, as a share of the dividend
_SPOT_BUMP = 0.01


class ForwardStart(Contract):
    """A call pays max(S(maturity) − moneyness · S(start), 0) at the maturity, and a put the reverse.

    Args:
        moneyness: The strike, as a multiple of the price at the start: 1 is at the money.
        start: When the strike is set, in years or as a date.
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        is_call: True for a call, False for a put.

    Raises:
        InputError: If a term is missing or out of range, or the start is after the maturity.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import ForwardStart
        >>> call = ForwardStart(moneyness=1, start=1, maturity=1.5)
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), call, spot=100).price:.4f}")
        5.6372
    """

    style = "forward-start"
    moneyness = term("level", "The strike, as a multiple of the price at the start.")
    start = term("time", "When the strike is set.")
    maturity = MATURITY
    is_call = IS_CALL

    def rules(self) -> Iterator[tuple[Any, str]]:
        yield self.start > self.maturity, "start must be from 0 to the maturity (in years), but is after it."

    def payoff(self, prices: Array) -> Array:
        return jnp.maximum(jnp.where(self.is_call, 1, -1) * (prices[1] - self.moneyness * prices[0]), 0.0)

    def lacks_formula(self, model: Model) -> str | None:
        try:
            require_affine(model, "forward-start options", "jaxvol.value, or jaxvol.simulate_paths")
        except InputError as error:
            return str(error)
        return None

    def by_formula(self, job: Job, inversion: str) -> Estimate:
        if inversion != "lewis":
            raise InputError(
                f'Forward starts are inverted by "lewis" alone. Leave out the method {inversion}.'
            )
        return _with_greeks(formula_prices, job)

    def simulated_cost(self, job: Job) -> float:
        if not may_have_effect(job.curve, self.start, self.maturity).any():
            return 0.0
        return 3 * sum(Simulation().cost(group) for _, group in groups(job.replace(settings=_FOR_CASH)))

    def simulation(self) -> Method:
        return Method(_stepping, lambda job, *rest: _with_greeks(lambda job: _simulated(job, *rest), job))


class _Return(NamedTuple):
    """The forward starts, restated as options on the return from the start to the maturity.

    The return is that of the part of the price that the model drives, without any escrowed cash.

    `strike` is over that return's forward, whose value is `scale`. The share `cash` of the strike is riskless, since
    it comes from escrowed dividends.
    """

    strike: Array
    cash: Array
    scale: Array

    @classmethod
    def of(cls, job: Job) -> _Return:
        moneyness, start, maturity = job.contract.moneyness, job.contract.start, job.contract.maturity
        left, xp = job.escrow(maturity, maturity), namespace(job.contract, job.market)
        forward, strike = job.forward(maturity) - left, moneyness * job.forward(start) - left
        is_valid = (start >= 0) & (start <= maturity) & (job.spot > 0)
        scale = forward * job.discount(maturity) * xp.where(is_valid, 1, np.nan).astype(forward.dtype)
        return cls(strike / forward, (moneyness * job.escrow(start, maturity) - left) / strike, scale)


def _with_greeks(price: Callable[[Job], Estimate], job: Job) -> Estimate:
    """Without cash dividends, the price is in proportion to the spot."""
    if job.curve is None or job.curve.dividends is None:
        result = price(job)
        result = jax.tree.map(namespace(result, job.spot).asarray, result)
        return result._replace(delta=result.price / job.spot, gamma=0 * result.price)
    moves = np.array([-1, 0, 1], job.spot.dtype).reshape(-1, *(1,) * len(job.shape))
    result = price(job.replace(spot=job.spot * (1 + _SPOT_BUMP * moves)))
    result, bump = jax.tree.map(namespace(result, job.spot).asarray, result), _SPOT_BUMP * job.spot
    down, middle, up = result.price
    result = jax.tree.map(lambda x: x[1], result)
    return result._replace(delta=(up - down) / (2 * bump), gamma=(up - 2 * middle + down) / bump**2)


def formula_prices(job: Job) -> Estimate:
    """Prices from the return's transform, with no Greeks."""
    contract, (strike, cash, scale) = job.contract, _Return.of(job)
    found = _by_transform(
        None, job.model, _Rows(strike, contract.start, contract.maturity, contract.is_call), scale
    )

    def gap(start: Array, maturity: Array) -> Array:
        """The correction for the part of the strike that is known cash.

        The formula assumes that the whole strike moves with the price.
        """
        dated = job.replace(contract=unchecked(contract, start=start, maturity=maturity), settings=_FOR_CASH)
        return in_groups(functools.partial(padded, _cash_gap), dated).price

    effect = cash_effect(gap, job.model, job.curve, contract.start, contract.maturity)
    if isinstance(effect, float):  # no dividend is escrowed at the start
        return Estimate(found.price, found.error, status=found.status)
    price = jnp.maximum(found.price + effect, scale * intrinsic_value(1.0, strike, contract.is_call))
    return Estimate(price, found.error + _CASH_ERROR * abs(cash * strike * scale), status=found.status)


def _cash_gap(job: Job) -> Estimate:
    stepping = _stepping(job)
    run = functools.partial(_simulated, job, schedule_for(job, stepping), draws_for(job, stepping))
    paying, plain = run(), run(has_cash=False)
    return Estimate(paying.price - plain.price, paying.error)


class _Rows(NamedTuple):
    strike: Array
    start: Array
    maturity: Array
    is_call: Array


@Program
def _by_transform(_: None, model: Model, options: _Rows, scale: Array) -> PriceResult:
    def price_block(rows: _Rows) -> PriceResult:
        period = rows.maturity - rows.start[:, :1]
        is_live = (period > 0) & (rows.start[:, :1] >= 0)
        returns = ForwardReturn(model=model, period=jnp.where(is_live, period, 1.0)[:, 0], in_shares=True)
        one, ends = jnp.ones_like(rows.strike), jnp.where(is_live, rows.maturity, 0.0)
        return price_rows(
            returns, Contracts(one, rows.strike, ends, 0 * one, 0 * one, rows.is_call), lewis.invert
        )

    start, maturity = jnp.broadcast_arrays(options.start, options.maturity)
    options = options._replace(start=start, maturity=maturity)
    price, error, status = by_maturity(
        lambda rows: in_blocks(price_block, rows, 2 * row_bytes(model)), options
    )
    return PriceResult(*jnp.broadcast_arrays(scale * price, scale * error, status))


def _stepping(job: Job) -> Stepping:
    start, maturity = without_derivatives((job.contract.start, job.contract.maturity))
    dates = start + (maturity - start) * np.linspace(0.0, 1.0, _HEDGES + 1, dtype=start.dtype)
    return Stepping(dates, least_dates=1, paths=_PATHS)


def _simulated(job: Job, schedule: Schedule, draws: Draws, has_cash: bool = True) -> Estimate:
    strike, cash, scale = _Return.of(job)
    terms = namespace(strike, cash, job.contract).broadcast_arrays(
        strike, cash * has_cash, job.contract.is_call
    )
    one = np.ones((), job.spot.dtype)
    periods = Periods.of(schedule.dates, schedule.steps, flat_curve(one, (0 * one, 0 * one)))
    inputs = job.equations(), periods, *terms, namespace(schedule).argmax(schedule.is_own), draws
    results = by_differences(functools.partial(_on_paths, batch_width(int(draws.pairs))), inputs, _bumps)
    price, error, bias = (scale * namespace(x, scale).asarray(x) for x in results)
    return Estimate(price, error, bias=bias)


def _bumps(equations: Equations, periods: Periods, strike: Array, *_: Any) -> Bumps:
    scales = Scales.of(equations, periods.end[-1])
    of_return = Scales.of(equations, periods.end[-1] - periods.end[0])
    by_cash = Bump(SHARE * of_return.deviation + 0 * strike, is_by_contract=True)
    return model_bumps(equations, scales), None, of_return.price_bump(strike), by_cash, None, None, None


@Program
def _on_paths(
    width: int,
    model: Equations,
    periods: Periods,
    strike: Array,
    cash: Array,
    is_call: Array,
    first: Array,
    draws: Draws,
) -> tuple[Array, ...]:
    """Undiscounted prices on a forward of 1, their errors, and their payoffs' standard deviations. The strike is set
    at the end of the period `first`."""

    def time_value(group: tuple[Array, Array]) -> tuple[Array, ...]:
        strike, cash = group
        is_above = strike >= 1  # the option that is out of the money is the less noisy

        def fixed_strike(log_start: Array) -> Array:
            return strike * ((1 - cash) * jnp.exp(log_start) + cash)

        def on_period(carry: tuple, index: Array, before: Position, after: Position, move: Move) -> tuple:
            (log_start, gains), _ = carry
            variance = expected_variance(
                model.dynamics(), before.state, periods.horizon[index], periods.start[index]
            )
            log_moneyness = before.log_spot - jnp.log(jnp.maximum(fixed_strike(log_start), 1e-12))
            hedge = hedges.option_gains(
                jnp.exp(before.log_spot), log_moneyness, variance, is_above, hedges.Changes.of(move)
            )
            log_start = jnp.where(index == first, after.log_spot, log_start)
            return (log_start, hedges.add(gains, hedge, index > first)), None

        def sample(key: Array) -> Sample:
            zero = jnp.zeros((2, width))
            book = zero, (zero * strike * cash,) * hedges.GAINS
            last, (log_start, gains), *_ = walk(model, periods, key, (2, width), on_period, book)
            gain = jnp.exp(last.log_spot) - fixed_strike(log_start)
            payoff = jnp.maximum(jnp.where(is_above, gain, -gain), 0.0)
            return [payoff, payoff**2], [*gains, jnp.expm1(log_start)], [zero]

        (value, square, _), (error, _) = estimate(sample, jax.random.key(draws.seed), draws.pairs, width)
        return jnp.maximum(value, 0.0), error, spread(value, square)

    value, *rest = over_contracts(time_value, (strike, cash), width)
    results = value + intrinsic_value(1.0, strike, is_call), *rest
    return tuple(jnp.where(periods.are_valid(model), x, jnp.nan) for x in results)
