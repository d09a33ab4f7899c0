"""Americans, barriers, Asians and forward starts, with their terms as plain arguments. Each builds its contract."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.contracts import American, Asian, Barrier, Contract, ForwardStart
from jaxvol.contracts.forward_start import formula_prices
from jaxvol.contracts.value import checked_job, doubts_about, estimate
from jaxvol.engines.job import Job, Settings
from jaxvol.engines.markets import single
from jaxvol.engines.montecarlo.settings import checked_paths, checked_seed
from jaxvol.errors import InputError, unknown_name
from jaxvol.inputs.arguments import is_traced, real_array, refuse_where, warn
from jaxvol.inputs.contract import unchecked
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import NO_RATE
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.process import with_default_settings

KINDS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


class _Default(int):
    """A number that can be told from an equal one that the caller gave."""


_PATHS, _SEED = _Default(100_000), _Default(0)


class SimulatedContract(NamedTuple):
    """A price and its derivative by the spot, each with its standard error. `negative_share` is the share of
    paths on which a variance went below 0."""

    price: Array
    standard_error: Array
    delta: Array
    delta_standard_error: Array
    negative_share: Array

    @property
    def gamma(self) -> Array:
        """NaN, since a simulation gives no gamma."""
        return self.price * np.nan


class GridContract(SimulatedContract):
    """The result of finite differences. The two errors are estimates of the grid's, and `negative_share` is 0.

    It unpacks to the same five fields as a simulation's result, so `gamma` is an attribute beside them.
    """

    _gamma: Array

    @property
    def gamma(self) -> Array:
        """The second derivative by the spot."""
        return self._gamma

    @classmethod
    def with_gamma(cls, fields: Iterable[Array], gamma: Array) -> GridContract:
        result = cls(*fields)
        result._gamma = gamma
        return result

    def _replace(self, **changes: Array) -> GridContract:  # type: ignore[override]
        gamma = changes.pop("gamma", self.gamma)
        return self.with_gamma(SimulatedContract(*self)._replace(**changes), gamma)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gamma={self.gamma!r})"


jax.tree_util.register_pytree_node(
    GridContract,
    lambda result: ((*result, result.gamma), None),
    lambda _, leaves: GridContract.with_gamma(leaves[:-1], leaves[-1]),
)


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
    paths: int = _PATHS,
    steps: int | None = None,
    seed: int = _SEED,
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
    contract = American(strike=strike, maturity=_one_maturity(maturity), is_call=is_call, exercise=exercise)
    return _priced(
        model, contract, (spot, rate, dividend_yield, curve), method, resolution, paths, steps, seed
    )


@with_default_settings
def barrier_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    barrier: ArrayLike,
    kind: str = "up-and-out",
    monitoring: ArrayLike | None = None,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    method: str = "auto",
    resolution: int | None = None,
    paths: int = _PATHS,
    steps: int | None = None,
    seed: int = _SEED,
) -> SimulatedContract:
    """Barrier options, with no rebate. Spot, strike, barrier and type broadcast. It works under jit, vmap and grad.

    Black-Scholes, Heston and Bates, with any clock or events, and local vol and leverage, are solved by finite
    differences. Other models are simulated, with a Brownian bridge for crossings between steps. That leaves a
    bias of the order of the step, which the standard error leaves out.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        barrier: In the spot's currency. Touching it counts. If the spot is already there, and today is
            monitored, a knock-out is worth 0 and a knock-in is the European option.
        kind: "up-and-out", "up-and-in", "down-and-out" or "down-and-in".
        monitoring: Increasing times in years, up to the maturity, or None to monitor continuously. Today and
            the maturity count only if they are among them.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        method: "pde", "simulation", or "auto", which solves the PDE if the model has one, unless `paths`, `steps`
            or `seed` is given.
        resolution: Multiplies the PDE's nodes and steps, from 1 to 8. By default it is 1, and outside `jit`,
            `vmap` and `grad` an option whose error exceeds 0.1% is solved again at 2.
        paths: Of a simulation, at least 100. The standard error falls with its square root.
        steps: Time steps to the maturity: by default 128 a year, at least 128, and more for a fast variance.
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
        >>> result = jaxvol.barrier_price(model, spot=100, strike=strikes, maturity=0.5, barrier=120, kind="up-and-out")
        >>> print(f"{result.price[2]:.0f}")
        4
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("kind of barrier", kind, KINDS)
    if not is_traced(level := real_array("barrier", barrier)):
        refuse_where((level <= 0) | np.isinf(level), "barrier", level, "finite and above 0")
    terms = {"upper" if kind.startswith("up") else "lower": level, "knock": kind.rpartition("-")[2]}
    contract = Barrier(
        strike=strike, maturity=_one_maturity(maturity), is_call=is_call, monitoring=monitoring, **terms
    )
    return _priced(
        model, contract, (spot, rate, dividend_yield, curve), method, resolution, paths, steps, seed
    )


@with_default_settings
def asian_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    fixings: ArrayLike,
    past: ArrayLike | None = None,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> SimulatedContract:
    """Arithmetic Asian options by simulation. The spot, the strike and the type broadcast, and share paths.

    A call pays max(mean of the price at the fixings − strike, 0), at the last fixing. The only bias is the
    time steps', which the standard error leaves out. It works under jit, vmap and grad.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        fixings: Increasing times in years. Today counts only if 0 is among them.
        past: The prices at the fixings that have already happened. Each counts in the mean like one to come.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.
        paths: At least 100. The standard error falls with its square root.
        steps: Time steps to the last fixing: by default 50 a year, at least 32, and more for a fast variance.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `price`, `standard_error`, `delta`, `delta_standard_error` and `negative_share`, the
        share of paths on which a variance went below 0.

    Raises:
        InputError: If an argument is out of range or order, or the model has no dynamics.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> strikes = [90, 95, 100, 105, 110]
        >>> result = jaxvol.asian_price(model, spot=100, strike=strikes, fixings=[0.25, 0.5, 0.75, 1], rate=0.03)
        >>> print(f"{result.price[2]:.1f} {result.delta[2]:.1f}")
        6.0 0.7
    """
    contract = Asian(strike=strike, fixings=real_array("fixings", fixings), is_call=is_call, past=past)
    return _priced(model, contract, (spot, rate, dividend_yield, curve), "auto", None, paths, steps, seed)


@with_default_settings
def forward_start_price(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    moneyness: ArrayLike,
    start: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    is_call: ArrayLike = True,
) -> Array:
    """Prices of forward-start options. The arguments broadcast, and it works under jit, vmap and grad.

    A call pays max(S(maturity) − moneyness · S(start), 0) at the maturity.

    Args:
        model: One parameter set of an affine model, or of one with a local vol.
        spot: Today's price of the underlying.
        moneyness: The strike, as a multiple of the price at the start: 1 is at the money.
        start: When the strike is set, in years from today.
        maturity: In years from today, and no earlier than the start.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        is_call: True for a call, False for a put.

    Returns:
        Discounted prices, good to 1e-8 of the spot under a closed-form transform. As in `price`, one that
        cannot be trusted is NaN. With a local vol they are simulated, on 200,000 paths of a fixed seed, which
        leaves about 0.1% of error at the money. The effect of a cash dividend between the two dates is
        simulated too, to about 1e-5 of the spot.

    Raises:
        InputError: If an argument is out of range, the shapes differ, or the model is not affine.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> moneyness = [0.8, 0.9, 1.0, 1.1, 1.2]
        >>> prices = jaxvol.forward_start_price(model, spot=100, moneyness=moneyness, start=1, maturity=2)
        >>> print(f"{prices[2]:.4f}")
        6.4648
    """
    # A missing time gives NaN here, where a contract refuses it.
    times = {"start": real_array("start", start), "maturity": real_array("maturity", maturity)}
    known = {name: x if is_traced(x) else np.where(np.isnan(x), 0.0, x) for name, x in times.items()}
    if (
        not is_traced(known["start"])
        and not is_traced(known["maturity"])
        and np.isnan(times["maturity"]).any()
    ):
        known["start"] = np.where(np.isnan(times["maturity"]), 0.0, known["start"])
    contract = unchecked(ForwardStart(moneyness=moneyness, is_call=is_call, **known), **times)
    job = _warned(checked_job(model, contract, spot, rate, dividend_yield, curve, Settings()))
    if has_surface(job.model):
        return _on_device(estimate(job).price)
    if refusal := contract.lacks_formula(job.model):
        raise InputError(refusal)
    return formula_prices(job).price


def _one_maturity(maturity: ArrayLike) -> Array:
    return single("maturity", real_array("maturity", maturity)).reshape(())


def _priced(
    model: Model,
    contract: Contract,
    market: tuple[Any, Any, Any, Curve | None],
    method: str,
    resolution: int | None,
    paths: int,
    steps: int | None,
    seed: int,
) -> SimulatedContract:
    own_paths = None if paths is _PATHS else checked_paths(paths)
    settings = Settings(method, resolution, own_paths, steps, None if seed is _SEED else checked_seed(seed))
    job = _warned(checked_job(model, contract, *market, settings))
    for name, rate in zip(("rate", "dividend_yield"), job.rates, strict=False):
        single(name, rate)
    result = jax.tree.map(_on_device, estimate(job))
    missing = result.price  # for a contract with a missing rate, which no engine has seen
    extras = (missing if x is None else x for x in (result.delta_error, result.negative_share))
    fields = result.price, result.error, result.delta, *extras
    return (
        SimulatedContract(*fields) if result.gamma is None else GridContract.with_gamma(fields, result.gamma)
    )


def _warned(job: Job) -> Job:
    for doubt in doubts_about(job):
        warn(doubt)
    return job


def _on_device(array: Array) -> Array:
    return array if isinstance(array, jax.Array) else jax.device_put(array)
