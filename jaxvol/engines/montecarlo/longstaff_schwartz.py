"""Early exercise by simulation, with Longstaff and Schwartz's regression.

A first set of paths is stored. Going back from the last date, the value of holding on is regressed on the state,
which gives a rule for when to exercise. Two things reduce the regression's noise: it fits only the excess over an
approximate European price, and each path's cash flow is taken net of the gains of a hedge.

The rule is then applied to fresh paths. The price is that of a strategy that could be followed, so it is biased
low by whatever the rule's mistakes cost.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.equations import Equations
from jaxvol.engines.european.prices import price
from jaxvol.engines.job import Claim, Estimate, Job, has_european_prices
from jaxvol.engines.montecarlo import hedges
from jaxvol.engines.montecarlo.derivatives import claim_bumps, with_derivatives
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts, regress
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, Stepping, merged
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve, escrow, log_carry, without_dividends
from jaxvol.models.passing_time import is_by
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels.elementary import fusion_barrier
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.shapes import next_power

#: The most dates of exercise, since the paths that train the rule are stored on each.
MOST_EXERCISE_DATES = 2048
_TRAINING_PAIRS = 8192
# The allowance for the low bias: these shares of the price and of the premium over the European option. They
# cover the shortfall against finite differences on the American options in tests/reference.
_BIAS_OF_PRICE, _BIAS_OF_PREMIUM, _BIAS_OF_DELTA = 1e-3, 1e-2, 0.4
_BIAS_OF_DIVIDEND = 3e-3  # the choice before a dividend is made only once, so little of it is lost
# Margins by which exercise must beat the fitted value of holding on, in root mean square residuals of the fit.
_MARGINS = np.array([0.0, 0.03, 0.1, 0.3, 1.0, 1e9])


class Dates(NamedTuple):
    """For today and the end of each period: whether early exercise is allowed, the discount factor, and the value
    of the cash dividends still to come. `escrow_for_calls` includes one on that date if a call can precede it.
    If that dividend is in proportion to the price, it is `drop_for_calls`, in log price."""

    is_open: Array
    discount: Array
    escrow: Array
    escrow_for_calls: Array
    drop_for_calls: Array | None


class _View(NamedTuple):
    """What the holder knows at a period's start. `variance` is that expected up to the maturity, and `rest` holds
    the other variables of the state: further variance factors, and the regime."""

    log_spot: Array
    variance: Array
    rest: tuple[Array, ...]


class _Book(NamedTuple):
    """For each path: the payoff taken, or 0 before exercise; its delta; the most that the rule's mistakes can
    have cost so far; and the gains of the hedges."""

    value: Array
    delta: Array
    at_stake: Array
    gains: tuple[Array, ...]


def _stepping(job: Job) -> Stepping:
    _, maturity, dates = job.contract.claim(job.spot)
    if dates is not None:
        return Stepping(dates)
    # Exercise at any time is taken on even dates, on the dividends' dates, and at the curve's own maturities,
    # where its forward may start to drop.
    usual = 256 if is_traced(maturity) else int(np.clip(next_power(int(128 * maturity)), 128, 512))
    size = usual if job.settings.steps is None else min(int(job.settings.steps), MOST_EXERCISE_DATES)
    others = [job.curve.maturities] * (len(job.curve.maturities) > 1)
    if job.curve.dividends is not None:
        others.append(job.curve.dividends[:, 0])
    even = maturity * (np.arange(1, size + 1) / size).astype(maturity.dtype)
    return Stepping(merged(even, others)[0], least_dates=1)


def _run(job: Job, schedule: Schedule, draws: Draws) -> Estimate:
    claim, maturity, dates = job.contract.claim(job.spot)
    # Each option gets an exercise rule of its own.
    claim = Claim(*namespace(claim).broadcast_arrays(claim.spot, claim.strike, claim.is_call))
    training_pairs = min(max(next_power(int(draws.pairs) // 2), 512), _TRAINING_PAIRS)
    static = batch_width(int(draws.pairs)), training_pairs, dates is None

    def simulate(
        equations: Equations, claim: Claim, curve: Curve, schedule: Schedule, *rest: Array
    ) -> Estimate:
        periods = Periods.of(schedule.dates, schedule.steps, curve)
        return _americans(static, equations, claim, periods, _dates(curve, schedule, static[2]), *rest)

    is_open_today = np.True_ if dates is None else dates[0] == 0
    result = with_derivatives(simulate, job, claim, claim_bumps, schedule, is_open_today, *draws)
    if not has_european_prices(job.model):
        return result
    terms = {"strike": claim.strike, "maturity": maturity, "is_call": claim.is_call}
    return _at_least(None, result, price(job.model, **job.market, **terms))


EARLY_EXERCISE = Method(_stepping, _run, contract_cost=2.0)


def _dates(curve: Curve, schedule: Schedule, is_continuous: bool) -> Dates:
    xp = namespace(curve, schedule)
    times = xp.concatenate([xp.zeros(1, schedule.dates.dtype), schedule.dates])
    after = before = escrow(curve, times, times[-1])
    drop = None
    if is_continuous and curve.dividends is not None:
        paid_on = curve.dividends[:, 0]
        is_paid = (is_by(times[:, None], paid_on) & is_by(paid_on, times[:, None])).any(-1) & (times > 0)
        earlier = times - is_paid * 64 * np.finfo(times.dtype).eps * xp.maximum(times, 1)
        before = escrow(curve, earlier, times[-1])
        if curve.dividend_spot is not None:
            steady = without_dividends(curve)
            drop = xp.subtract(*(log_carry(curve, t) - log_carry(steady, t) for t in (earlier, times)))
    is_open = xp.append(False, schedule.is_own) & (times > 0) & (times < times[-1])
    return Dates(is_open, curve.discount(times), after, before, drop)


@Program
def _at_least(_: None, result: Estimate, european: Array) -> Estimate:
    """Holding to the maturity is a strategy too, and its value is known exactly."""
    return result._replace(price=jnp.where(result.price < european, european, result.price))


@Program
def _americans(
    static: tuple[int, int, bool],
    model: Equations,
    options: Claim,
    periods: Periods,
    dates: Dates,
    is_open_today: Array,
    pairs: Array,
    seed: Array,
) -> Estimate:
    """`static` holds the pairs of paths in a batch, those that train the rule, and whether the dates stand for
    exercise at any time."""
    width, training_pairs, is_continuous = static
    training_key, key = jax.random.split(jax.random.key(seed))

    def view(index: Array, at: Position) -> _View:
        variance = expected_variance(model.dynamics(), at.state, periods.horizon[index], periods.start[index])
        regimes = [at.state.regimes.is_first + 0 * variance] if at.state.regimes else []
        return _View(at.log_spot, variance, (*(v for v, _ in at.state.factors[1:]), *regimes))

    def record(
        _: object, index: Array, before: Position, after: Position, move: Move
    ) -> tuple[None, tuple[_View, Changes]]:
        return None, (view(index, before), Changes.of(move))

    end, _, _, stored = walk(model, periods, training_key, (2, training_pairs), record)
    growth = jnp.append(0.0, periods.growth_at_end)
    last = len(periods.end)
    # Each date's next chance to exercise, which at the latest is the maturity.
    following = lax.cummin(jnp.where(dates.is_open, jnp.arange(last + 1), last), reverse=True)[1:]

    def price_group(options: Claim) -> Estimate:
        def train(option: Claim) -> Array:
            return _exercise_rule(_Holder(option, dates, growth, following), end.log_spot, *stored)

        each = jax.tree.map(lambda x: jnp.broadcast_to(x, options.strike.shape).ravel(), options)
        rules = lax.map(train, each, batch_size=None if is_cpu() else 32).transpose(1, 2, 0)[..., None, None]
        holder = _Holder(options, dates, growth, following)

        def on_period(
            carry: tuple[_Book, None], index: Array, before: Position, after: Position, move: Move
        ) -> tuple[_Book, None]:
            book, seen = carry[0], view(index, before)
            payoff, slope = holder.exercise(index, seen.log_spot)
            is_candidate, european, basis = holder.outlook(index, seen, payoff)
            excess = sum(weight * term for weight, term in zip(rules[index], basis, strict=True))
            stops = (book.value == 0) & is_candidate & (payoff > european + excess)
            loss = holder.loss(index, following[index], seen.log_spot)
            if is_continuous:
                # Exercise between the dates would gain, to first order, a quarter of the carry of one period.
                # Use the smaller carry of two periods, to leave out a dividend, which has its own exercise date.
                earlier = holder.loss(jnp.maximum(index - 1, 0), index, seen.log_spot)
                steady = jnp.maximum(jnp.minimum(loss, earlier), 0.0)
                payoff, loss = payoff + steady / 4, steady + _BIAS_OF_DIVIDEND * (loss - steady)
            value = fusion_barrier(jnp.where(stops, payoff, book.value))
            gains = hedges.add(book.gains, holder.gains(index, seen, Changes.of(move)), value == 0)
            at_stake = book.at_stake + jnp.where(is_candidate, loss, 0.0)
            return _Book(value, jnp.where(stops, slope, book.delta), at_stake, gains), None

        def sample(key: Array) -> Sample:
            zero = jnp.zeros((len(each.spot), 2, width))
            empty = _Book(zero, zero, zero, (zero,) * hedges.GAINS)
            final, book, *_ = walk(model, periods, key, (2, width), on_period, empty)
            payoff, slope = holder.exercise(last, final.log_spot)
            value, delta = (
                jnp.where(book.value > 0, x, y) for x, y in ((book.value, payoff), (book.delta, slope))
            )
            amounts = (holder.driven * x for x in (value, value - payoff, book.at_stake))
            return [delta, *amounts], book.gains, [final.state.is_negative]

        (delta, value, premium, at_stake, negative), (delta_error, error, *_) = estimate(
            sample, key, pairs, width
        )
        value = jnp.maximum(value, 0.0)
        bias = jnp.minimum(_BIAS_OF_PRICE * value + _BIAS_OF_PREMIUM * abs(premium), at_stake)
        # A misplaced exercise boundary changes the price to second order, but delta to first order.
        delta_bias = _BIAS_OF_DELTA * abs(delta) * jnp.sqrt(bias / (value + 1e-30))
        return Estimate(
            value, jnp.hypot(error, bias), delta, jnp.hypot(delta_error, delta_bias), None, negative
        )

    held = over_contracts(price_group, options, width)
    now = options.sign * (options.spot - options.strike)
    exercised = Estimate(now, 0 * now, options.sign, 0 * now, None, held.negative_share)
    result = jax.tree.map(lambda x, y: jnp.where(is_open_today & (now > held.price), x, y), exercised, held)
    is_valid = options.are_valid() & periods.are_valid(model) & (options.spot > dates.escrow[0])
    return jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), result)


class _Holder(NamedTuple):
    """The values that an option's holder compares, by the index of a date.

    They are discounted to today, and in units of `driven`, the part of today's spot that the model drives.
    """

    options: Claim
    dates: Dates
    growth: Array
    following: Array

    @property
    def driven(self) -> Array:
        return self.options.spot - self.dates.escrow[0]

    def strike(self, index: Array | int) -> Array:
        """Less the escrowed dividends, which whoever holds the share receives."""
        cash = jnp.where(self.options.is_call, self.dates.escrow_for_calls[index], self.dates.escrow[index])
        return (self.options.strike - cash) / self.driven

    def drop(self, index: Array | int) -> Array | float:
        """How much higher the log price is for a call that is exercised just before the date's dividend."""
        drops = self.dates.drop_for_calls
        return 0.0 if drops is None else self.options.is_call * drops[index]

    def exercise(self, index: Array | int, log_spot: Array) -> tuple[Array, Array]:
        """The payoff, and its derivative by today's spot."""
        spot, signed = jnp.exp(log_spot + self.drop(index)), self.dates.discount[index] * self.options.sign
        payoff = jnp.maximum(signed * (spot - self.strike(index)), 0.0)
        return payoff, jnp.where(payoff > 0, signed * spot, 0.0)

    def loss(self, index: Array, later: Array | int, log_spot: Array) -> Array:
        """What is lost on average by a promise to exercise on the `later` date, in place of this one."""
        discount, spot = self.dates.discount, jnp.exp(log_spot)
        growth = self.growth[later] + self.drop(later) - self.growth[index]
        on_shares = discount[index] * jnp.exp(self.drop(index)) - discount[later] * jnp.exp(growth)
        on_strike = discount[index] * self.strike(index) - discount[later] * self.strike(later)
        return self.options.sign * (on_shares * spot - on_strike)

    def outlook(self, index: Array, seen: _View, payoff: Array) -> tuple[Array, Array, list[Array]]:
        """The paths on which exercise could be right, an approximate European price, and the regression's basis."""
        forward, strike = jnp.exp(self._log_forward(index, seen)), self.final_strike
        european = fusion_barrier(
            self.dates.discount[-1] * black_price(forward, strike, seen.variance, 1.0, self.options.is_call)
        )
        # Exercise can be right only if waiting, for the next date or for the maturity, loses something.
        least = jnp.minimum(
            *(self.loss(index, later, seen.log_spot) for later in (self.following[index], -1))
        )
        is_candidate = self.dates.is_open[index] & (payoff > 0) & (least > 1e-12)
        # `depth` runs from 0 at the strike to 1 far in the money, so its powers stay bounded.
        deviation = jnp.sqrt(seen.variance)
        distance = abs(seen.log_spot - jnp.log(jnp.maximum(self.strike(index), 1e-6)))
        depth = distance / (distance + 2 * deviation)
        powers = [1 + 0 * depth, depth, depth**2, depth**3]
        basis = [*powers, depth**4, *(deviation * x for x in powers), seen.variance, seen.variance * depth]
        basis += [variable * x for variable in seen.rest for x in powers[:2]]
        return is_candidate, european, [*basis, payoff]

    def gains(self, index: Array, seen: _View, changes: Changes) -> tuple[Array, ...]:
        log_forward = self._log_forward(index, seen)
        value, log_moneyness = (
            self.dates.discount[-1] * jnp.exp(log_forward),
            log_forward - jnp.log(self.final_strike),
        )
        return hedges.option_gains(value, log_moneyness, seen.variance, self.options.is_call, changes)

    @property
    def final_strike(self) -> Array:
        return jnp.maximum(self.strike(-1), 1e-6)

    def _log_forward(self, index: Array, seen: _View) -> Array:
        return seen.log_spot + self.growth[-1] - self.growth[index]


def _exercise_rule(holder: _Holder, final: Array, views: _View, changes: Changes) -> Array:
    """One option's regression weights, (period, basis function)."""

    def earlier(value: Array, period: tuple[Array, _View, Changes]) -> tuple[Array, Array]:
        index, seen, change = period
        value -= sum(holder.gains(index, seen, change)[:3])
        payoff, _ = holder.exercise(index, seen.log_spot)
        is_candidate, european, basis = holder.outlook(index, seen, payoff)
        # Far in the money the decision is easy and a call's cash flows are huge, so those paths weigh less.
        emphasis = (
            is_candidate * (1 - basis[1]) / jnp.maximum(jnp.exp(seen.log_spot) / holder.final_strike, 1.0)
        )
        columns = jnp.stack([(emphasis * x).ravel() for x in (*basis, value - european)])
        weights, squares = regress(jnp.matmul(columns, columns.T, precision="highest"), len(basis))
        weights = jnp.where(is_candidate.sum() > 2 * len(basis), weights[:, 0], 0.0)
        advantage = (
            payoff - european - sum(weight * term for weight, term in zip(weights, basis, strict=True))
        )
        # Where little is to be gained, the fit's errors would cost more. So keep the margin that pays best here.
        margins = _MARGINS * jnp.sqrt(jnp.maximum(squares[0], 1e-30) / ((emphasis**2).sum() + 1e-30))
        gained = jnp.where(is_candidate & (advantage > margins[:, None, None]), payoff - value, 0.0).sum(
            (1, 2)
        )
        margin = margins[gained.argmax()]
        return jnp.where(is_candidate & (advantage > margin), payoff, value), weights.at[0].add(margin)

    periods = jnp.arange(len(holder.following)), views, changes
    return lax.scan(earlier, holder.exercise(-1, final)[0], periods, reverse=True)[1]
