"""`jaxvol.value`: the one place that chooses an engine for a model and a contract."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.contracts.european import European
from jaxvol.engines.european.sensitivities import greeks
from jaxvol.engines.fourier.engine import Fourier
from jaxvol.engines.grid.claims import grid_slopes
from jaxvol.engines.grid.engine import Grid
from jaxvol.engines.grid.extrapolation import has_failed
from jaxvol.engines.grid.timeline import model_dates
from jaxvol.engines.groups import groups, in_groups, padded
from jaxvol.engines.job import Engine, Estimate, HasClaim, Job, Settings
from jaxvol.engines.markets import checked_market, doubts
from jaxvol.engines.montecarlo.engine import Simulation
from jaxvol.engines.slopes import Slopes, total, unpadded
from jaxvol.engines.status import Status, reasons
from jaxvol.errors import InputError, unknown_name
from jaxvol.inputs.arguments import any_traced, common_shape, is_traced, namespace, warn, whole_number
from jaxvol.inputs.contract import BROADCAST, Contract, all_times, dated_terms, is_valid, terms_of
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.dividends import refuse_above_spot
from jaxvol.inputs.vanillas import NO_RATE, dynamics_if_any, single_model
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Piecewise
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.compiled import is_inside_a_mesh
from jaxvol.runtime.process import with_default_settings

FOURIER, GRID, SIMULATION = Fourier(), Grid(), Simulation()
#: From the most exact to the most general.
ENGINES: tuple[Engine, ...] = (FOURIER, GRID, SIMULATION)
METHODS = ("auto", *(method for engine in ENGINES for method in engine.methods))
_MOST_RESOLUTION = 8


class Valuation(NamedTuple):
    """A price, its estimated absolute error, its derivatives by the spot, and a status that is 0 where all is well."""

    price: Array
    error: Array
    delta: Array
    gamma: Array
    status: Array

    @property
    def sticky(self) -> str:
        """What delta and gamma hold as the spot moves. `fit.value` offers other rules."""
        return "moneyness"

    @property
    def reason(self) -> np.ndarray:
        """The status in words: "ok", or the cause and the remedy. Not available in traced code."""
        return reasons(self.status)


class _StickyLocalVol(Valuation):
    sticky = "local-vol"


class _StickyStrike(Valuation):
    sticky = "strike"


#: A word cannot be a field of a result that passes through jit, so each rule has a class.
STICKY_VALUATIONS = {"moneyness": Valuation, "local-vol": _StickyLocalVol, "strike": _StickyStrike}


@with_default_settings
def value(
    model: Model,
    contract: Contract,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    method: str = "auto",
    resolution: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> Valuation:
    """The price of any contract. Its terms broadcast with the spot and the rates. It works under jit, vmap and grad.

    A formula is used if there is one, else finite differences if the model has at most one variance factor, and
    else simulation.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`.
        contract: From `jaxvol.contracts`, with its times in years. `fit.value` takes dates too.
        spot: Today's price of the underlying.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        method: "auto"; "pde"; "simulation"; or for a formula one of the inversions of `jaxvol.price`. Under "auto",
            `resolution` asks for the PDE, and `paths`, `steps` or `seed` for a simulation.
        resolution: Multiplies the PDE's nodes and steps, from 1 to 8. By default it is 1, and outside `jit`,
            `vmap` and `grad` a contract whose error exceeds 0.1% is solved again at 2.
        paths: Of a simulation: 100,000 by default, and at least 100.
        steps: A simulation's time steps to the last date. The default depends on the contract and the model.
        seed: The same seed gives the same numbers on the same device. It is 0 by default.

    Returns:
        A named tuple of `price`, `error`, `delta`, `gamma` and `status`, whose `reason` gives each status in words.
        From a simulation, `error` is one standard error, with an allowance for the bias of the time steps. A price
        that cannot be trusted is NaN. So is the gamma of a simulated American, Asian, barrier or touch.

    Raises:
        InputError: If an argument is out of range, or no engine takes this model and contract by this `method`.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Barrier
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> result = jaxvol.value(model, Barrier(strike=100, maturity=0.5, upper=120), spot=100)
        >>> print(f"{result.price:.1f} {result.reason}")
        4.0 ok
    """
    job = checked_job(
        model, contract, spot, rate, dividend_yield, curve, Settings(method, resolution, paths, steps, seed)
    )
    for doubt in doubts_about(job):
        warn(doubt)
    if any_traced(job.model, job.contract, job.market, seed) or is_inside_a_mesh():
        return valuation(job, estimate(job))
    with jax.core.eval_context():  # the caller may be tracing something else, and the engines use NumPy here
        return valuation(job, estimate(job))


def checked_job(
    model: Model,
    contract: Contract,
    spot: ArrayLike | None,
    rate: ArrayLike,
    dividend_yield: ArrayLike,
    curve: Curve | None,
    settings: Settings,
) -> Job:
    if not isinstance(contract, Contract):
        raise InputError(
            f"Pass a contract such as jaxvol.contracts.European(...), not {contract!r:.80}. A book needs fit.value."
        )
    if dated := dated_terms(contract):
        raise InputError(
            f"{min(dated)} holds dates, which count from a fit's. Use fit.value(contract), or give years."
        )
    today, curve, rates = checked_market(spot, rate, dividend_yield, curve)
    common_shape(
        terms_of(contract, *BROADCAST)
        | dict(zip(("spot", "rate", "dividend_yield"), (today, *rates), strict=False))
    )
    if settings.resolution is not None:
        settings = settings._replace(
            resolution=whole_number("resolution", settings.resolution, 1, _MOST_RESOLUTION)
        )
    # Under jit a contract's terms arrive as they were given, and outside it they may be a device's arrays.
    contract = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), contract)
    job = Job(single_model(model), contract, today, curve, rates, settings)
    if curve is not None and curve.dividends is not None:
        refuse_above_spot(
            job.escrow(0.0, terms_of(contract, "time").get("maturity", all_times(contract)[-1])), today
        )
    return job


def choose(job: Job) -> Engine:
    """The first engine that the settings allow and that takes the model and the contract."""
    method, resolution, *draws = job.settings
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    asked = [engine for engine in ENGINES if method in engine.methods]
    asked += [GRID] * (resolution is not None) + [SIMULATION] * any(x is not None for x in draws)
    if len(set(asked)) > 1:
        raise InputError(
            "paths, steps and seed set a simulation, and resolution sets the PDE's grid. Give those of one method."
        )
    refusals = []
    for engine in asked[:1] or ENGINES:
        if (refusal := engine.refusal(job.model, job.contract)) is None:
            return engine
        refusals.append(refusal)
    can_simulate = asked and SIMULATION.refusal(job.model, job.contract) is None
    raise InputError(
        refusals[-1] + " Leave out method and resolution to have one chosen." * bool(can_simulate)
    )


def estimate(job: Job, *, most_cost: float = math.inf, is_padded: bool = False) -> Estimate:
    """The chosen engine's result. `is_padded` lets batches of any length share compiled code.

    Where the grid was chosen and fails, as it may if the price has a drift and no noise, a simulation takes its
    place, unless that would take over `most_cost` milliseconds.
    """
    engine = choose(job)
    if not engine.shares_dates:
        return engine.price(job)

    def simulate(group: Job) -> Estimate:
        return padded(SIMULATION.price, group) if is_padded else SIMULATION.price(group)

    def solve(group: Job) -> Estimate:
        result = GRID.price(group)
        result = result._replace(negative_share=0 * namespace(result).asarray(result.error))
        result = result._replace(bias=result.negative_share)
        if any_traced(result) or job.settings != Settings():
            return result
        result = jax.device_get(result)
        is_gap = has_failed(result, group.contract.claim(group.spot)[0])
        if not is_gap.any() or SIMULATION.cost(group) > most_cost:
            return result
        pairs = zip(simulate(group), result, strict=True)
        return Estimate._make(
            None if old is None else np.where(is_gap, np.nan if new is None else new, old)
            for new, old in pairs
        )

    return in_groups(solve if engine is GRID else simulate, job)


def valuation(job: Job, result: Estimate) -> Valuation:
    xp = namespace(job.model, job.contract, job.market, result)
    result = jax.tree.map(xp.asarray, result)
    is_sound = is_valid(job.contract) & xp.isfinite(sum(job.rates, job.spot)) & (job.spot > 0)
    missing = xp.where(is_sound, 1, np.nan).astype(result.price.dtype)
    price, error = missing * result.price, result.error
    if result.bias is not None:
        error = xp.hypot(error, result.bias if xp is np else jax.lax.stop_gradient(result.bias))
    status = xp.zeros(price.shape, np.int32) if result.status is None else result.status
    status = xp.where((status == Status.OK.value) & ~xp.isfinite(price), Status.NOT_CONVERGED.value, status)
    if any_traced(job.model):
        status = xp.where(job.model.is_valid(), status, Status.BAD_PARAMETERS.value)
    status = xp.where(is_sound, status, Status.BAD_TERMS.value).astype(np.int32)
    gamma = xp.full_like(price, np.nan) if result.gamma is None else missing * result.gamma
    fields = xp.broadcast_arrays(price, missing * error, missing * result.delta, gamma, status)
    return Valuation(*(fields if xp is not np else jax.device_put(list(fields))))


def cost(job: Job) -> float:
    """About how many milliseconds `estimate` takes on one core, once compiled."""
    engine = choose(job)
    return sum(engine.cost(group) for _, group in groups(job)) if engine.shares_dates else engine.cost(job)


def theta(job: Job) -> np.ndarray:
    """The change in each price per year, as time passes with the spot and the state as they are."""
    engine = choose(job)

    def of_group(group: Job) -> Estimate:
        times, changes = all_times(group.contract), _changes(group, engine)
        slope: Any
        if times[-1] == 0:
            slope = 0.0
        elif changes.min(initial=np.inf) == 0:  # an event today ends in no time at all
            slope = np.nan
        else:
            slope = engine.theta(group, float(times[times > 0][0]), float(changes.min(initial=np.inf)))
        return Estimate(np.broadcast_to(slope, group.shape), None)  # type: ignore[arg-type]

    return np.asarray(
        in_groups(functools.partial(padded, of_group) if engine is SIMULATION else of_group, job).price
    )


def slopes(job: Job, weights: np.ndarray, law: Model | None = None) -> Slopes:
    """The derivative of the weighted sum of the prices, by the numbers that a fit moves.

    `law` stands in for the model wherever a European option is priced. It must give those the same prices.
    """
    engine, law, weights = choose(job), law or job.model, np.broadcast_to(weights, job.shape).ravel()
    rows_of_surface = len(job.model.surface.times) if has_surface(job.model) else 0
    if rows_of_surface:
        job, law = job.replace(model=job.model.padded()), law.padded()  # type: ignore[attr-defined]
    parts: list[Slopes] = []
    if engine is SIMULATION:
        parts = [SIMULATION.slopes(group, weights[rows]) for rows, group in groups(job)]
    elif engine is GRID:
        by_european = np.zeros(job.size)
        for rows, group in groups(job):
            part, by_european[rows] = grid_slopes(group, weights[rows], law)
            parts.append(part)
        # The grid corrects each price by a European option's, and one derivative serves all of those.
        claim, maturity, _ = job.contract.claim(job.spot)
        terms = np.broadcast_arrays(claim.strike, maturity, claim.is_call, np.empty(job.shape))
        twins = European(**dict(zip(("strike", "maturity", "is_call"), terms, strict=False)))
        job, weights = job.replace(contract=twins, settings=Settings()), by_european
    if engine is not SIMULATION and weights.any():
        parts.append(_formula_slopes(job.replace(model=law), weights))
    found = total(parts)
    return unpadded(found, rows_of_surface) if found and rows_of_surface else found


def _formula_slopes(job: Job, weights: np.ndarray) -> Slopes:
    if type(job.contract) is not European or has_surface(job.model):
        return FOURIER.slopes(job, weights)
    terms = {name: getattr(job.contract, name) for name in European.terms}
    by_parameter = greeks(job.model, **job.market, **terms).parameters
    return {
        name: np.tensordot(weights.reshape(job.shape), x, len(job.shape)) for name, x in by_parameter.items()
    }


def _changes(job: Job, engine: Engine) -> np.ndarray:
    """The times at which the model or the curve changes abruptly."""
    dynamics = ExtendedDynamics.of(dynamics_if_any(job.model) or Dynamics())
    dates: dict[str, Any] = model_dates(dynamics, job.curve)
    if isinstance(dynamics.core, Piecewise):
        breaks = np.array(dynamics.core.breaks)
        dates["breaks"] = breaks if dynamics.clock is None else dynamics.clock.inverse().business_time(breaks)
    if engine is SIMULATION:  # where a short step costs more in noise than a change of rates does in bias
        dates.pop("curve", None)
    times = {name: np.asarray(x) for name, x in dates.items()}
    return np.concatenate([[], *(x if name == "events" else x[x > 0] for name, x in times.items())])


def doubts_about(job: Job) -> list[str]:
    """What the user should know of this job's prices."""
    if not job.size:
        return []
    times = all_times(job.contract)
    if isinstance(job.contract, HasClaim) and not is_traced(times) and _is_watched_all_the_time(job.contract):
        times = np.append(times[-1] * 1e-6, times)
    elif len(terms_of(job.contract, "time", "dates")) == 1 and not terms_of(job.contract, "dates"):
        times = times[-1:]  # the maturities of a batch are not one contract's dates
    return doubts(job.model, job.spot, job.curve, times)


def _is_watched_all_the_time(contract: Contract) -> bool:
    return any(
        each.kind == "dates" and getattr(contract, name) is None for name, each in contract.terms.items()
    )
