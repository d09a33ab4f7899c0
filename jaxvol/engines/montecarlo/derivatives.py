"""How far each input of a simulation is bumped for its derivative.

A larger bump leaves less of the simulation's noise in a difference, and more of the price's curvature. The sizes
here keep the error from curvature under about 0.5%, which is usually well below the noise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.engines.equations import Equations
from jaxvol.engines.job import Claim, Estimate, Job, Payments
from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.differences import FIXED_DATES, Bump, Bumps, by_differences
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.curve import Curve, changed_curve, moved_curve
from jaxvol.models.dynamics import (
    Clock,
    Dynamics,
    Events,
    ExtendedDynamics,
    Factor,
    Jumps,
    Piecewise,
    Regimes,
    is_by_regime,
)
from jaxvol.runtime.compiled import Program

#: A bump, as a share of its input's size.
SHARE = 0.05
#: Rates of jumping and switching take this many times more, since they move whole jumps, which is noisier.
_FOR_COUNTS = 3.0
#: And these this many times more, since each holds only a part of the variance.
_FOR_PARTS = 2.0
_DATA: Bumps = None
_BY_REGIMES: Bumps = (
    "Paths have no derivatives by switch_rates or p1, nor by the clock of a model with regimes, since a path "
    "either switches or does not. Differentiate by the other parameters, as in `model.replace(v0=v0)`, or use "
    "simulate_price or a contract's own function, which have them all."
)
_BY_SWITCHING_JUMPS: Bumps = (
    "Paths have no derivatives by the rate of jumps that depend on the regime, since a path either jumps or does "
    "not. Differentiate by the other parameters, or use simulate_price or a contract's own function."
)
_BY_LEVERAGE: Bumps = (
    "This simulation has no derivatives by a local vol or leverage surface. Price a contract with jaxvol.value and its "
    "default method, or use simulate_paths."
)


class Scales(NamedTuple):
    """The sizes against which bumps are set: the last date, and the standard deviation of the log price there."""

    maturity: Array
    deviation: Array

    @classmethod
    def of(cls, equations: Equations, maturity: Array) -> Scales:
        deviation = _deviation(None, equations, maturity)
        xp = namespace(deviation, maturity)
        return cls(xp.maximum(maturity, 1e-6), xp.clip(xp.asarray(deviation), 1e-4, 1.0))

    def price_bump(self, price: Array, *edges: Array) -> Bump:
        """For spots, strikes or barriers. No bump crosses one of the `edges`, where the result may have a kink."""
        xp, low, high = namespace(self, price, edges), 0.0, np.inf
        for edge in edges:
            low = xp.where(price >= edge, xp.maximum(edge, low), low)
            high = xp.where(price < edge, xp.minimum(edge, high), high)
        return Bump(SHARE * self.deviation * price, low, high, is_by_contract=True)

    @property
    def rate_bump(self) -> Array:
        return namespace(self).minimum(SHARE * self.deviation / self.maturity, 0.005)


def with_derivatives(
    simulate: Callable[..., Estimate],
    job: Job,
    terms: Any,
    term_bumps: Callable[[Equations, Scales, Any], Bumps],
    schedule: Any,
    *fixed: Any,
) -> Estimate:
    """`simulate(equations, terms, curve, schedule, *fixed)`, differentiable by the first three alone.

    `terms` is a named tuple with a `spot`, and `term_bumps` says how far to move each. `simulate` gets a curve
    without a spot, and must not close over traced values.
    """

    def bumps(equations: Equations, terms: Any, curve: Curve, schedule: Any, *fixed: Any) -> Bumps:
        scales = Scales.of(equations, schedule.dates[-1])
        by_terms = term_bumps(equations, scales, terms)
        by_terms = by_terms._replace(spot=dataclasses.replace(by_terms.spot, amend=_with_own_delta))
        by_curve = curve_bumps(curve, scales, terms.spot.min())
        return model_bumps(equations, scales), by_terms, by_curve, *(FIXED_DATES for _ in (schedule, *fixed))

    inputs = job.equations(), terms, without_spot(job.curve), schedule, *fixed
    return by_differences(simulate, inputs, bumps)


def claim_bumps(_: Equations, scales: Scales, claim: Claim) -> Bumps:
    levels = {name: x for name in ("barrier", "far_barrier") if (x := getattr(claim, name)) is not None}
    return jax.tree.map(lambda _: FIXED_DATES, claim)._replace(
        spot=scales.price_bump(claim.spot, *levels.values()),
        strike=scales.price_bump(claim.strike),
        payments=claim.payments
        and Payments(*[Bump(1.0, 0.0, is_by_contract=True)] * 3),  # the price is linear in them
        **{name: scales.price_bump(level, claim.spot) for name, level in levels.items()},
    )


def _with_own_delta(slopes: Estimate, result: Estimate) -> Estimate:
    """A contract's own delta is less noisy than a difference, and right near a barrier."""
    return slopes._replace(price=result.delta)


def without_spot(curve: Curve) -> Curve:
    """The curve with NaN for its spot, so that a derivative by the spot has one source only."""
    return moved_curve(curve, np.full((), np.nan, curve.maturities.dtype))


def curve_bumps(curve: Curve, scales: Scales, spot: Array | float = 1.0) -> Bumps:
    """For the knots, rates and yields that the maturity reaches, and for the amounts of cash dividends."""
    xp = namespace(curve, scales, spot)
    gaps = xp.diff(curve.maturities, prepend=0.0, append=np.inf)
    is_reached = curve.maturities - gaps[:-1] < scales.maturity
    by_cash = by_stated_spot = None
    if curve.dividends is not None:
        last = scales.maturity if curve.cash_until is None else xp.maximum(scales.maturity, curve.cash_until)
        is_amount = (curve.dividends[:, :1] <= last) & np.array([[False, True]])
        by_cash = Bump(is_amount * SHARE * scales.deviation * spot / 4, low=0.0)
    if curve.dividend_spot is not None:
        by_stated_spot = Bump((scales.maturity > curve.cash_until) * SHARE * curve.dividend_spot)
    if curve.cash_until is not None:  # the rates set the escrow's value up to that time
        is_reached |= curve.maturities - gaps[:-1] < curve.cash_until
    by_rate = Bump(is_reached * scales.rate_bump)
    by_knot = Bump(is_reached * SHARE * xp.minimum(gaps[:-1], gaps[1:]))
    bumps = {"maturities": by_knot, "rates": by_rate, "dividend_yields": by_rate, "dividends": by_cash}
    return changed_curve(curve, spot=None, cash_until=None, dividend_spot=by_stated_spot, **bumps)


def model_bumps(equations: Equations, scales: Scales, for_paths: bool = False) -> Bumps:
    """For each coefficient, a share of its value, or of a size that matters if the value is near 0.

    Derivatives `for_paths` are multiplied by a payoff's slope, so they exist only where each path moves smoothly.
    """
    whole, xp, years = equations.coefficients, namespace(equations, scales), scales.maturity
    variance = scales.deviation**2 / years

    def signed(value: Array | None, least: Array | float) -> Bumps:
        return None if value is None else Bump(SHARE * xp.maximum(abs(value), least))

    def positive(value: Array | None, least: Array | float, times: Array | float = 1.0) -> Bumps:
        return None if value is None else Bump(times * SHARE * xp.maximum(value, least), low=0.0)

    def correlation(rho: Array) -> Bumps:
        size = xp.minimum((1 - abs(rho)) / 4, SHARE)
        if for_paths:  # a path's slope grows without bound towards ±1
            return Bump(xp.where(size > 0, size, np.nan))
        return Bump(xp.maximum(size, SHARE / 5), -1.0, 1.0)

    def of_factor(factor: Factor) -> Factor:
        return factor._replace(
            v0=positive(factor.v0, variance / 10),
            kappa=positive(factor.kappa, 0.5 / years),
            theta=positive(factor.theta, variance / 10),
            sigma=positive(factor.sigma, xp.sqrt(variance / years) / 2),
            rho=correlation(factor.rho),
            noise=positive(factor.noise, variance / xp.sqrt(years) / 2),
            level_drift=signed(factor.level_drift, variance / years / 2),
            level_vol=positive(factor.level_vol, variance / xp.sqrt(years) / 2),
        )

    def of_core(core: Dynamics | Piecewise) -> Bumps:
        if isinstance(core, Piecewise):
            return Piecewise(_DATA, of_factor(core.factor))
        jumps: Bumps = core.jumps and Jumps(
            _BY_SWITCHING_JUMPS
            if for_paths and is_by_regime(core, core.jumps)
            else positive(core.jumps.rate, 0.2 / years, _FOR_COUNTS),
            signed(core.jumps.mean, scales.deviation / 4),
            positive(core.jumps.vol, scales.deviation / 4),
        )
        regimes: Bumps = core.regimes and Regimes(
            positive(core.regimes.switch_rates, 1 / years, _FOR_COUNTS), Bump(0.25, 0.0, 1.0)
        )
        constant = positive(core.constant_variance, variance / 10)
        return Dynamics(
            tuple(map(of_factor, core.factors)), constant, jumps, _BY_REGIMES if for_paths else regimes
        )

    def of_clock(clock: Clock) -> Clock:
        if for_paths and whole.core.regimes:
            return Clock(_DATA, _BY_REGIMES)
        is_reached = xp.pad(clock.times[:-1], (1, 0)) < years
        return Clock(_DATA, positive(clock.speeds, 0.25, _FOR_PARTS * is_reached))

    def of_events(events: Events) -> Events:
        return Events(
            _DATA, positive(events.variances, variance * years / 50, _FOR_PARTS * (events.times < years))
        )

    clock, events = whole.clock and of_clock(whole.clock), whole.events and of_events(whole.events)
    coefficients = ExtendedDynamics(of_core(whole.core), clock, events, _BY_LEVERAGE)
    return equations.replace(coefficients=coefficients, is_valid=_DATA)


def _expected_deviation(_: None, equations: Equations, maturity: Array) -> Array:
    today = price_paths.start(equations.dynamics(), jax.random.key(0), (1, 1))
    return jnp.sqrt(price_paths.expected_variance(equations.dynamics(), today, maturity)[0, 0])


_deviation = Program(_expected_deviation, runs_briefly=True)
