"""Options on the arithmetic mean of the price."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.contracts.terms import FIXINGS, IS_CALL, PAST, STRIKE
from jaxvol.engines.equations import Equations
from jaxvol.engines.fourier.geometric import geometric_options
from jaxvol.engines.fourier.root_variance import has_laplace_transform
from jaxvol.engines.job import Claim, Estimate, Job
from jaxvol.engines.montecarlo import hedges, price_paths
from jaxvol.engines.montecarlo.derivatives import claim_bumps, with_derivatives
from jaxvol.engines.montecarlo.estimates import Sample, batch_width, estimate, over_contracts, spread
from jaxvol.engines.montecarlo.hedges import Changes
from jaxvol.engines.montecarlo.price_paths import Move, expected_variance
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, Stepping
from jaxvol.engines.montecarlo.walk import Periods, Position, walk
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import Contract
from jaxvol.inputs.curve import Curve, escrow, log_carry, without_cash
from jaxvol.numerics.kernels.elementary import log
from jaxvol.runtime.compiled import Program

#: The arithmetic mean so far, the mean of the logarithms so far, and the gains of the hedges.
_Book = tuple[Array, Array, tuple[Array, ...]]


class Asian(Contract):
    """A call pays max(mean of the price at the fixings − strike, 0) at the last fixing, and a put the reverse.

    Args:
        strike: In the spot's currency.
        fixings: Increasing times or dates. Today counts only if it is among them.
        is_call: True for a call, False for a put.
        past: The prices at the fixings that have happened. Each counts in the mean like one to come.

    Raises:
        InputError: If a term is missing, or out of range or order.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Asian
        >>> call = Asian(strike=100, fixings=[0.25, 0.5, 0.75, 1])
        >>> print(f"{jaxvol.value(jaxvol.BlackScholes(sigma=0.2), call, spot=100).price:.1f}")
        5.5
    """

    style = "asian"
    strike = STRIKE
    fixings = FIXINGS
    is_call = IS_CALL
    past = PAST

    def payoff(self, prices: Array) -> Array:
        return jnp.maximum(jnp.where(self.is_call, 1, -1) * (prices.mean() - self.strike), 0.0)

    def simulation(self) -> Method:
        return Method(
            lambda job: Stepping(self.fixings, steps_per_year=50, least_steps=32), _run, contract_cost=2.0
        )


def _run(job: Job, schedule: Schedule, draws: Draws) -> Estimate:
    contract, curve, times = job.contract, job.curve, job.contract.fixings
    # A single is_call is broadcast too, so that it shares compiled code with an array of them.
    options = Claim(job.spot, *namespace(contract).broadcast_arrays(contract.strike, contract.is_call))
    width = batch_width(int(draws.pairs))

    def simulate(
        equations: Equations, options: Claim, curve: Curve, schedule: Schedule, draws: Draws
    ) -> Estimate:
        # Empty periods may follow the last fixing. It moves behind them, since the hedges need a fixing to come.
        dates, is_last = schedule.dates, np.arange(len(schedule.dates)) == len(schedule.dates) - 1
        weights = (((schedule.is_own & (dates < dates[-1])) | is_last) / len(times)).astype(dates.dtype)
        periods = Periods.of(dates, schedule.steps, curve)
        return _asians(width, equations, options, periods, weights, curve.discount(dates[-1]), draws)

    if contract.past is None and curve.dividends is None:
        return with_derivatives(simulate, job, options, claim_bumps, schedule, draws)

    # Past fixings and escrowed dividends are known cash in the mean, so they only lower the strike.
    known = np.zeros(0, times.dtype) if contract.past is None else contract.past
    xp = namespace(job.model, contract, curve)
    share, discount = len(times) / (len(times) + len(known)), curve.discount(times[-1])
    driven = options.spot - escrow(curve, 0.0, times[-1])
    left = options.strike / share - (known.sum() + escrow(curve, times, times[-1]).sum()) / len(times)
    is_certain = left <= 0  # whether a call is sure to end in the money, and a put out of it
    rest = options._replace(spot=driven, strike=xp.where(is_certain, 1.0, left))
    result = with_derivatives(
        simulate, job.replace(curve=without_cash(curve)), rest, claim_bumps, schedule, draws
    )
    growth, paid = xp.exp(log_carry(curve, times)).mean(), discount * options.is_call
    exact = paid * (driven * growth - left), paid * growth
    return _settled(None, result, is_certain, *exact, np.asarray(share, times.dtype))


@Program
def _settled(
    _: None, result: Estimate, is_certain: Array, price: Array, delta: Array, share: Array
) -> Estimate:
    """The result for the fixings still to come, scaled by their `share` of the mean.

    Where the outcome `is_certain`, the given exact values replace the simulated ones.
    """
    zero = 0 * result.price  # NaN for an invalid option
    exact = {"price": price + zero, "error": zero, "delta": delta + zero, "delta_error": zero, "bias": zero}
    return result._replace(
        **{name: share * jnp.where(is_certain, x, getattr(result, name)) for name, x in exact.items()}
    )


@Program
def _asians(
    width: int,
    model: Equations,
    options: Claim,
    periods: Periods,
    weights: Array,
    discount: Array,
    draws: Draws,
) -> Estimate:
    """`weights` are each date's share in the mean."""
    pairs, seed = draws
    # The hedges treat the fixings still to come as one forward, `unfixed`. Its variance is about that of the
    # price over the time `horizon`, which is shorter than the time left, since each fixing ends some of the risk.
    spans, shares = periods.end - periods.start, lax.cumsum(weights, reverse=True)
    unfixed = lax.cumsum(weights * jnp.exp(periods.growth_at_end), reverse=True)
    horizon = lax.cumsum(unfixed**2 * spans, reverse=True) / unfixed**2
    periods, log_unfixed = periods._replace(horizon=horizon), jnp.log(unfixed) - periods.growth_at_start
    dynamics, key = model.dynamics(), jax.random.key(seed)
    has_geometric = has_laplace_transform(dynamics)
    log_growth_ahead = (
        lax.cumsum(weights * periods.growth_at_end, reverse=True) - shares * periods.growth_at_start
    )

    def price(options: Claim) -> Estimate:
        strike = options.strike / options.spot

        def on_period(
            carry: tuple[_Book, None], index: Array, before: Position, after: Position, move: Move
        ) -> tuple[_Book, None]:
            (fixed, log_fixed, gains), _ = carry
            variance = expected_variance(dynamics, before.state, horizon[index], periods.start[index])
            changes = Changes.of(move)
            log_rest = before.log_spot + log_unfixed[index]
            log_moneyness = log_rest - log(jnp.maximum(strike - fixed, 1e-30))
            hedge = hedges.option_gains(jnp.exp(log_rest), log_moneyness, variance, options.is_call, changes)
            if has_geometric:
                # The geometric option is hedged too, so that the regression can hedge the gap between the two.
                share = shares[index]
                log_median = log_fixed + share * (before.log_spot - variance * 0.75) + log_growth_ahead[index]
                log_forward = log_median + share**2 * variance / 2
                log_moneyness = (log_forward - jnp.log(strike)) / share + (share - 1) * variance / 2
                hedge += hedges.option_gains(
                    share * jnp.exp(log_forward), log_moneyness, variance, options.is_call, changes
                )[:3]
            fixed += weights[index] * jnp.exp(after.log_spot)
            return (fixed, log_fixed + weights[index] * after.log_spot, hedges.add(gains, hedge)), None

        if has_geometric:
            today = price_paths.start(dynamics, key, (1, 1))
            deviation = jnp.sqrt(expected_variance(dynamics, today, horizon[0])[0, 0])
            terms = shares, spans, log_growth_ahead[0], deviation, strike, options.is_call
            forward, exact = geometric_options(dynamics, *terms)

        def sample(key: Array) -> Sample:
            zero = jnp.zeros((2, width))
            gain = jnp.zeros(np.broadcast_shapes(zero.shape, strike.shape, options.is_call.shape))
            book = zero, zero, (gain,) * (hedges.GAINS + 3 * has_geometric)
            last, (mean, log_mean, controls), *_ = walk(model, periods, key, (2, width), on_period, book)
            if has_geometric:
                geometric = jnp.exp(log_mean)
                surplus = jnp.maximum(options.sign * (geometric - strike), 0.0) - exact
                controls = (
                    jnp.nan_to_num(surplus),
                    mean - unfixed[0],
                    jnp.nan_to_num(geometric - forward),
                    *controls,
                )
            payoff = discount * jnp.maximum(options.sign * (mean - strike), 0.0)
            delta = jnp.where(payoff > 0, discount * options.sign * mean, 0.0)
            return [options.spot * payoff, delta, payoff**2], controls, [last.state.is_negative]

        (value, delta, square, negative), errors = estimate(sample, key, pairs, width)
        size = spread(value, options.spot[:, 0, 0] ** 2 * square)
        return Estimate(jnp.maximum(value, 0.0), errors[0], delta, errors[1], None, negative, size)

    is_valid = options.are_valid() & periods.are_valid(model)
    return jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), over_contracts(price, options, width))
