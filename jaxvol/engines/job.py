"""What an engine is given, what it returns, and what it must be able to say of a model and a contract."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.equations import Equations
from jaxvol.inputs.arguments import namespace
from jaxvol.inputs.contract import BROADCAST, Contract, rolled_contract, terms_of
from jaxvol.inputs.curve import Curve, escrow, moved_curve, rolled_curve
from jaxvol.models.base import Model
from jaxvol.models.parts import rolled


class Settings(NamedTuple):
    """The caller's choices. None leaves one to the engine."""

    method: str = "auto"
    resolution: int | None = None
    paths: int | None = None
    steps: int | None = None
    seed: ArrayLike | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """A batch of contracts under one model, in one market.

    The market is the `curve`, or else the `rates`, which are a rate and a yield. For an engine that `shares_dates`,
    the contracts have the same dates and there is always a curve.
    """

    model: Model
    contract: Contract
    spot: Array
    curve: Curve | Any
    rates: tuple[Array, ...]
    settings: Settings
    #: Set where the derivative by a leverage is found in another way than by differences.
    holds_leverage: bool = False
    #: False where only the price is used. An engine may then leave the delta and the gamma unfinished.
    needs_delta: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        terms = terms_of(self.contract, *BROADCAST).values()
        return np.broadcast_shapes(*(x.shape for x in (self.spot, *self.rates, *terms)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def market(self) -> dict[str, Any]:
        """The market as arguments of `jaxvol.price`."""
        if self.curve is not None:
            return {"curve": moved_curve(self.curve, self.spot)}
        return dict(zip(("spot", "rate", "dividend_yield"), (self.spot, *self.rates), strict=True))

    def equations(self) -> Equations:
        equations = Equations.of(self.model)
        return equations.with_leverage_held() if self.holds_leverage else equations

    def forward(self, time: Array) -> Array:
        if self.curve is not None:
            return self.market["curve"].forward(time)
        return self.spot * namespace(self.rates, time).exp((self.rates[0] - self.rates[1]) * time)

    def discount(self, time: Array) -> Array:
        if self.curve is not None:
            return self.curve.discount(time)
        return namespace(self.rates, time).exp(-self.rates[0] * time)

    def escrow(self, time: ArrayLike, maturity: Array) -> Array:
        """The riskless cash in the price at `time`."""
        return 0 * maturity if self.curve is None else escrow(self.curve, time, maturity)

    def replace(self, **changes: Any) -> Job:
        return dataclasses.replace(self, **changes)

    def rolled(self, years: float) -> Job:
        """The same job a moment later, with the same spot and state."""
        return self.replace(
            model=rolled(self.model, years),
            contract=rolled_contract(self.contract, years),
            curve=self.curve and rolled_curve(self.curve, years),
        )


class Estimate(NamedTuple):
    """An engine's result, for each contract. A field that the engine cannot give is None."""

    price: Array
    #: From a simulation, the standard error.
    error: Array
    delta: Any = None
    delta_error: Any = None
    gamma: Array | None = None
    #: The share of paths on which a variance went below 0.
    negative_share: Array | None = None
    #: An allowance for the bias that a simulation's time steps leave.
    bias: Array | None = None
    #: A `Status`, where the engine knows why a price is missing.
    status: Array | None = None


class Engine(Protocol):
    """A way to price. `jaxvol.value` takes the first that has no `refusal`."""

    #: The values of `method` that ask for this engine.
    methods: tuple[str, ...]
    #: Whether the contracts of one job must have the same dates and rates.
    shares_dates: bool

    def refusal(self, model: Model, contract: Contract) -> str | None:
        """Why it cannot price this contract under this model, or None if it can."""

    def cost(self, job: Job) -> float:
        """About how many milliseconds of one CPU core the job takes, once compiled."""

    def price(self, job: Job) -> Estimate: ...

    def theta(self, job: Job, first_date: float, first_change: float) -> Array:
        """The change in price per year as time passes, from a step that stops short of the contract's
        `first_date`, and of the `first_change` in the model or the curve."""


class Payments(NamedTuple):
    """Cash that depends on whether a barrier is touched: paid at that moment, at expiry if it was touched,
    and at expiry if it never was."""

    at_hit: Any
    at_expiry: Any
    if_never: Any


class Claim(NamedTuple):
    """A call or a put that can be exercised early, or else that has a `barrier`. The fields broadcast.

    The grid and simulation both price contracts in this form.
    """

    spot: Any
    strike: Any
    is_call: Any
    barrier: Any = None
    #: 1 if the barrier is above the spot, and −1 if it is below.
    side: Any = None
    #: A second barrier. It is above the spot, and the first is then below.
    far_barrier: Any = None
    #: Whether the option is paid if no barrier is touched, and whether if one is. Neither is, for a bet on a touch.
    is_out: Any = None
    is_in: Any = None
    payments: Payments | None = None

    @property
    def sign(self) -> Array:
        return jnp.where(self.is_call, 1.0, -1.0)

    @property
    def barriers(self) -> list[tuple[Array, Any]]:
        """Each barrier with its side."""
        both = [(self.barrier, self.side), (self.far_barrier, 1.0)]
        return [(level, side) for level, side in both if level is not None]

    def are_valid(self) -> Array:
        levels = [self.spot, self.strike, *(level for level, _ in self.barriers)]
        is_finite = jnp.isfinite(sum(levels) + sum(self.payments or ()))
        return is_finite & jnp.stack(jnp.broadcast_arrays(*(level > 0 for level in levels))).all(0)


@runtime_checkable
class HasClaim(Protocol):
    def claim(self, spot: Array) -> tuple[Claim, Array, Array | None]:
        """The contract as a claim; its maturity; and its dates of exercise or monitoring, or None for any time."""


def has_european_prices(model: Model) -> bool:
    """Whether `jaxvol.price` takes the model. It does not take one whose dynamics alone are known, and not affine."""
    return not model.has_transform or model.has_log_cf


def label(model: Model) -> str:
    return getattr(model, "name", type(model).__name__)


def slopes_in_time(engine: Engine, job: Job, *rolls: float) -> list[Array]:
    """The change in price per year over each of the `rolls`, which are in years. A roll by 0 gives a curve of the
    same shape, so all the prices share compiled code."""
    now, *later = (np.asarray(engine.price(job.rolled(years)).price) for years in (0.0, *rolls))
    return [(price - now) / years for price, years in zip(later, rolls, strict=True)]
