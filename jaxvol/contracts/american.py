"""Options that can be exercised early: by `engines/grid/` if the model has a PDE, and otherwise by simulation."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.contracts.methods import PATHS, SEED, on_grid, uses_grid, with_gaps_simulated
from jaxvol.engines.european.prices import price
from jaxvol.engines.montecarlo.derivatives import with_derivatives
from jaxvol.engines.montecarlo.longstaff_schwartz import Dates, simulated_americans
from jaxvol.engines.montecarlo.settings import checked_seed, step_count
from jaxvol.engines.montecarlo.terms import (
    Options,
    SimulatedContract,
    checked_maturity,
    checked_options,
    dates_to_maturity,
    escrowed,
    merged,
    pairs_and_width,
    subdivided,
)
from jaxvol.engines.montecarlo.walk import Periods
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import is_traced, namespace
from jaxvol.inputs.curve import Curve, escrow, moved_curve
from jaxvol.inputs.vanillas import NO_RATE, single_model
from jaxvol.models.base import Model
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings
from jaxvol.runtime.shapes import next_power

_MOST_DATES = 2048
_TRAINING_PAIRS = 8192


@with_default_settings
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
    method: str = "auto",
    resolution: int | None = None,
    paths: int = PATHS,
    steps: int | None = None,
    seed: int = SEED,
) -> SimulatedContract:
    """American and Bermudan options. The spot, the strike and the type broadcast. It works under jit, vmap and grad.

    Black-Scholes, Heston and Bates, with any clock or events, and local vol and leverage, are solved by finite
    differences. Other models are simulated. That price is biased low, since the exercise rule is estimated, and
    its error allows for the bias.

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
        method: "pde", "simulation", or "auto", which solves the PDE if the model has one, unless `paths`, `steps`
            or `seed` is given.
        resolution: Multiplies the PDE's nodes and steps, from 1 to 8. By default it is 1, and outside `jit`,
            `vmap` and `grad` an option whose error exceeds 0.1% is solved again at 2.
        paths: Of a simulation, at least 100. The standard error falls with its square root.
        steps: Time steps to the maturity: by default 100 a year, at least 64, and more for a fast variance.
            With `exercise=None`, a number given here also sets the count of exercise dates, up to 2,048.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, `delta`, `delta_standard_error` and `negative_share`, the
        share of simulated paths on which a variance went below 0. From the PDE, the errors are estimates of the
        grid's, and the attribute `gamma` is the second derivative by the spot. From a simulation it is NaN.

    Raises:
        InputError: If an argument is out of range or order, or the model has no dynamics or does not suit `method`.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> strikes = [90, 95, 100, 105, 110]
        >>> result = jaxvol.american_price(model, spot=100, strike=strikes, maturity=0.5, is_call=False, rate=0.05)
        >>> print(f"{result.price[2]:.2f} {result.delta[2]:.2f} {result.gamma[2]:.3f}")
        4.38 -0.34 0.031
    """
    options, curve = checked_options(spot, strike, is_call, rate, dividend_yield, curve)
    model, years = single_model(model), checked_maturity(maturity)
    dates = None if exercise is None else dates_to_maturity("exercise", exercise, years)
    if dates is not None and len(dates) - 1 > _MOST_DATES:
        raise InputError(
            f"exercise has {len(dates) - 1:,} times. Give up to {_MOST_DATES:,}, or None for any time."
        )
    simulate = functools.partial(_simulated, model, options, curve, years, dates, paths, steps, seed)
    if not uses_grid(model, method, resolution, paths, steps, seed):
        return simulate()
    result = on_grid(model, options, curve, years, dates, None, resolution)
    return with_gaps_simulated(result, simulate) if method == "auto" and resolution is None else result


def _simulated(
    model: Model,
    options: Options,
    curve: Curve,
    years: Array,
    dates: Array | None,
    paths: int,
    steps: int | None,
    seed: int,
) -> SimulatedContract:
    escrowed(options, curve, years)
    count, is_continuous = step_count(model, years, steps, per_year=100), dates is None
    is_open_today: ArrayLike
    if dates is None:
        times, is_open_today = _any_time(curve, years, steps), np.True_
        is_open = np.ones(len(times), bool)
    else:
        (times, is_open), is_open_today = subdivided(dates, steps), dates[0] == 0
    options = Options(*namespace(options).broadcast_arrays(*options))  # each gets an exercise rule of its own
    pairs, width = pairs_and_width(paths, options)
    static = width, min(max(next_power(int(pairs) // 2), 512), _TRAINING_PAIRS), is_continuous

    def simulate(
        model: Model, options: Options, curve: Curve, times: Array, is_open: Array, count: Array, *rest: Array
    ) -> SimulatedContract:
        schedule = _schedule(curve, times, is_open, is_continuous)
        return simulated_americans(
            static, model, options, Periods.up_to(times, count, curve), schedule, *rest
        )

    fixed = times, is_open, count, is_open_today, pairs, checked_seed(seed)
    result = with_derivatives(simulate, model, options, curve, *fixed, maturity=years)
    if model.has_transform and type(model).log_cf is Model.log_cf:  # a user's model with dynamics alone
        return result
    moved = moved_curve(curve, options.spot)
    return _at_least(
        None,
        result,
        price(model, curve=moved, strike=options.strike, maturity=years, is_call=options.is_call),
    )


def _any_time(curve: Curve, maturity: Array, steps: int | None) -> Array:
    """The dates that stand for exercise at any time: an even grid, the dividends' dates, and the curve's own
    maturities, at which its forward may start to drop."""
    usual = 256 if is_traced(maturity) else int(np.clip(next_power(int(128 * maturity)), 128, 512))
    size = usual if steps is None else min(int(steps), _MOST_DATES)
    others = [curve.maturities] * (len(curve.maturities) > 1)
    if curve.dividends is not None:
        others.append(curve.dividends[:, 0])
    return merged(maturity * (np.arange(1, size + 1) / size).astype(maturity.dtype), others)[0]


def _schedule(curve: Curve, times: Array, is_open: Array, is_continuous: bool) -> Dates:
    xp = namespace(curve, times, is_open)
    times = xp.concatenate([xp.zeros(1, times.dtype), times])
    after = before = escrow(curve, times, times[-1])
    if is_continuous and curve.dividends is not None:
        paid_on, amounts = curve.dividends.T
        before = after + xp.where((times[:, None] == paid_on) & (paid_on > 0), amounts, 0.0).sum(-1)
    is_open = xp.append(False, is_open) & (times > 0) & (times < times[-1])
    return Dates(is_open, curve.discount(times), after, before)


@Program
def _at_least(_: None, result: SimulatedContract, european: Array) -> SimulatedContract:
    """Holding to the maturity is a strategy too, and its value is known exactly."""
    return result._replace(price=jnp.where(result.price < european, european, result.price))
