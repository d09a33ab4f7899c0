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

from jaxvol.engines.montecarlo import price_paths
from jaxvol.engines.montecarlo.differences import FIXED_DATES, Bump, Bumps, by_differences
from jaxvol.engines.montecarlo.equations import Equations
from jaxvol.engines.montecarlo.terms import Options, SimulatedContract
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.curve import Curve, unchecked_curve
from jaxvol.models.base import Model
from jaxvol.models.dynamics import (
    Clock,
    Dynamics,
    Events,
    ExtendedDynamics,
    Factor,
    Jumps,
    Piecewise,
    Regimes,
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
_BY_LEVERAGE: Bumps = (
    "A simulation has no derivatives by a local vol or leverage surface, whose every node would take two more "
    "simulations. Differentiate by the spot or the curve, or take differences with a fixed seed."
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

    def price_bump(self, price: Array, edge: Array | float = 0.0) -> Bump:
        """For spots, strikes or barriers. No bump crosses `edge`, where the result may have a kink."""
        xp = namespace(self, price, edge)
        is_above = price >= edge
        low, high = xp.where(is_above, edge, -np.inf), xp.where(is_above, np.inf, edge)
        return Bump(SHARE * self.deviation * price, low, high, is_by_contract=True)

    @property
    def rate_bump(self) -> Array:
        return namespace(self).minimum(SHARE * self.deviation / self.maturity, 0.005)


def with_derivatives(
    simulate: Callable[..., SimulatedContract],
    model: Model,
    options: Options,
    curve: Curve,
    *fixed: Any,
    maturity: Array,
) -> SimulatedContract:
    """`simulate(model, options, curve, *fixed)`, differentiable by the first three, and refused by the rest.

    `simulate` gets the model's `Equations` and a curve without a spot, and must not close over traced values.
    `maturity` is the contracts' last date.
    """

    def bumps(maturity: Array, equations: Equations, options: Options, curve: Curve, *fixed: Any) -> Bumps:
        scales = Scales.of(equations, maturity)
        by_options = jax.tree.map(lambda _: FIXED_DATES, options)._replace(
            spot=dataclasses.replace(scales.price_bump(options.spot, options.barrier), amend=_with_own_delta),
            strike=scales.price_bump(options.strike),
            barrier=scales.price_bump(options.barrier, options.spot),
        )
        by_curve = curve_bumps(curve, scales, options.spot.min())
        return (
            FIXED_DATES,
            model_bumps(equations, scales),
            by_options,
            by_curve,
            *(FIXED_DATES for _ in fixed),
        )

    inputs = maturity, Equations.of(model), options, without_spot(curve), *fixed
    return by_differences(lambda _, *inputs: simulate(*inputs), inputs, bumps)


def _with_own_delta(slopes: SimulatedContract, result: SimulatedContract) -> SimulatedContract:
    """A contract's own delta is less noisy than a difference, and right near a barrier."""
    return slopes._replace(price=result.delta)


def without_spot(curve: Curve) -> Curve:
    """The curve with NaN for its spot, so that a derivative by the spot has one source only."""
    _, *rest = jax.tree.leaves(curve)
    return unchecked_curve(np.full((), np.nan, rest[0].dtype), *rest)


def curve_bumps(curve: Curve, scales: Scales, spot: Array | float = 1.0) -> Bumps:
    """For the knots, rates and yields that the maturity reaches, and for the amounts of cash dividends."""
    xp = namespace(curve, scales, spot)
    gaps = xp.diff(curve.maturities, prepend=0.0, append=np.inf)
    is_reached = curve.maturities - gaps[:-1] < scales.maturity
    by_rate = Bump(is_reached * scales.rate_bump)
    by_knot = Bump(is_reached * SHARE * xp.minimum(gaps[:-1], gaps[1:]))
    by_cash = None
    if curve.dividends is not None:
        is_amount = (curve.dividends[:, :1] <= scales.maturity) & np.array([[False, True]])
        by_cash = Bump(is_amount * SHARE * scales.deviation * spot / 4, low=0.0)
    return unchecked_curve(None, by_knot, by_rate, by_rate, by_cash)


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
            positive(core.jumps.rate, 0.2 / years, _FOR_COUNTS),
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
    return equations.replace(coefficients=coefficients, are_valid=_DATA)


def _expected_deviation(_: None, equations: Equations, maturity: Array) -> Array:
    today = price_paths.start(equations.dynamics(), jax.random.key(0), (1, 1))
    return jnp.sqrt(price_paths.expected_variance(equations.dynamics(), today, maturity)[0, 0])


_deviation = Program(_expected_deviation, runs_briefly=True)
