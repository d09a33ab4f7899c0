"""The engine of simulation, which takes any contract under any model that has dynamics."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxvol.engines.equations import Equations
from jaxvol.engines.groups import pieces
from jaxvol.engines.job import Estimate, HasClaim, Job, Settings
from jaxvol.engines.montecarlo.barriers import BARRIERS
from jaxvol.engines.montecarlo.derivatives import Scales
from jaxvol.engines.montecarlo.longstaff_schwartz import EARLY_EXERCISE
from jaxvol.engines.montecarlo.payoffs import PAYOFFS
from jaxvol.engines.montecarlo.schedule import Draws, Method, Schedule, draws_for, schedule_for
from jaxvol.engines.montecarlo.surface_slopes import slope_of_price, surface_slopes
from jaxvol.engines.montecarlo.time_steps import FASTEST
from jaxvol.engines.slopes import Slopes, pull_back
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, namespace
from jaxvol.inputs.contract import Contract, all_times
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics, as_pieces
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.shapes import next_power

_STEP_COST = 2.5e-5  # milliseconds, for one variance factor on one path
_GAMMA_MOVE = 0.15  # in standard deviations of the log price


class Simulation:
    methods: tuple[str, ...] = ("simulation",)
    shares_dates = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if not (_has_payoff(contract) or isinstance(contract, HasClaim)):
            return f"{type(contract).__name__} does not say what it pays. Give the class a `payoff` method."
        try:
            model.refuse_inherited("dynamics")
            model.dynamics()
        except InputError as error:
            return str(error)
        return None

    def cost(self, job: Job) -> float:
        method, dynamics = _method(job), ExtendedDynamics.of(job.model.dynamics())
        stepping = method.stepping(job)
        dates, steps, _ = schedule_for(job, stepping)
        count = float(steps.sum())
        if (clock := dynamics.clock) is not None and dates[-1] > 0:  # which adds steps where it runs fast
            spans = np.diff(np.minimum(np.append(clock.times[:-1], np.inf), dates[-1]), prepend=0.0)
            count *= spans @ np.clip(clock.speeds, 1.0, FASTEST) / dates[-1]
        core = dynamics.core
        parts = (
            0.5
            + len(as_pieces(core))
            + sum(x is not None for x in (core.jumps, core.regimes, dynamics.leverage))
        )
        work = count * parts * -(-job.size // 128) + len(dates) * job.size * method.contract_cost
        return float(2 * int(draws_for(job, stepping).pairs) * work * _STEP_COST)

    def price(self, job: Job) -> Estimate:
        method = _method(job)
        stepping = method.stepping(job)
        schedule = schedule_for(job, stepping)
        draws, dynamics = draws_for(job, stepping), ExtendedDynamics.of(job.model.dynamics())
        if any_traced(dynamics.leverage) and _has_payoff(job.contract):
            result = method.run(job.replace(holds_leverage=True), schedule, draws)
            result = result._replace(price=result.price + slope_of_price(job, schedule, draws))
        else:
            result = method.run(job, schedule, draws)
        if result.bias is None:
            return result
        xp = namespace(result, schedule)
        is_exact = not as_pieces(dynamics.core) and dynamics.core.jumps is None  # as under Black-Scholes
        share = method.bias * (not is_exact if dynamics.leverage is None else 2)
        return result._replace(bias=share * xp.asarray(result.bias) / xp.maximum(schedule.steps.sum(), 1))

    def theta(self, job: Job, first_date: float, first_change: float) -> Array:
        """Both prices take the same steps with the same random numbers, so that their noise cancels. Only the steps
        before the first date are shortened."""
        method, dynamics = _method(job), ExtendedDynamics.of(job.model.dynamics())
        stepping = method.stepping(job)
        # A time that slid from one step into the next would change the draws, so each ends a period.
        stops = [part.times for part in (dynamics.events, dynamics.clock) if part is not None]
        if job.curve is not None and job.curve.dividends is not None:
            stops.append(job.curve.dividends[:, 0])
        now, draws = schedule_for(job, stepping, stops), draws_for(job, stepping)
        years, until = min(first_date / 25, first_change / 2), min(first_date, first_change)
        later = Schedule(now.dates - years * np.minimum(now.dates / until, 1), now.steps, now.is_own)
        prices = (
            method.run(job.rolled(years), later, draws).price,
            method.run(job.rolled(0.0), now, draws).price,
        )
        return np.subtract(*prices) / years  # type: ignore[return-value]

    def slopes(self, job: Job, weights: np.ndarray) -> Slopes:
        """The derivative of a group's weighted sum of prices."""
        stepping = _method(job).stepping(job)
        schedule, draws = schedule_for(job, stepping), draws_for(job, stepping)
        ((job, weights),) = pieces(job, weights, next_power(job.size))
        if has_surface(job.model) and _has_payoff(job.contract):
            return surface_slopes(job, schedule, draws, weights)
        terms = job.model, job.contract, job.spot, job.curve
        return _slopes(int(draws.pairs), *terms, schedule, draws.seed, weights)  # type: ignore[no-any-return]

    def gamma(self, job: Job, delta: Callable[[Job], Array]) -> Array:
        """From the `delta` at two other spots, on the same random numbers. Neither crosses a barrier."""
        last = all_times(job.contract)[-1]
        move = _GAMMA_MOVE * np.asarray(Scales.of(Equations.of(job.model), last).deviation)
        for level, _ in (
            job.contract.claim(job.spot)[0].barriers if isinstance(job.contract, HasClaim) else ()
        ):
            move = np.clip(abs(level / job.spot - 1) / 2, 1e-9, move)
        down, up = (delta(job.replace(spot=np.asarray(job.spot * (1 + side * move)))) for side in (-1, 1))
        return (up - down) / (2 * move * job.spot)


@Program
def _slopes(pairs: int, model: Model, *arguments: Any) -> Slopes:
    contract, spot, curve, schedule, seed, weights = arguments

    def prices(model: Model) -> Array:
        job = Job(model, contract, spot, curve, (), Settings())
        return _method(job).run(job, schedule, Draws(np.int32(pairs), seed)).price  # type: ignore[arg-type]

    return pull_back(prices, model)[1](weights)


def _has_payoff(contract: Contract) -> bool:
    return type(contract).payoff is not Contract.payoff


def _method(job: Job) -> Method:
    for kind in type(job.contract).__mro__:  # a subclass's own payoff outranks its parent's way to simulate
        if "simulation" in vars(kind):
            return job.contract.simulation()
        if "payoff" in vars(kind) and kind is not Contract:
            return PAYOFFS
    return EARLY_EXERCISE if job.contract.claim(job.spot)[0].barrier is None else BARRIERS
