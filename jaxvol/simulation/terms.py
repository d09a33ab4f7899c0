"""What the path-dependent contracts share: their checked arguments, their dates and their result."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.errors import InputError
from jaxvol.pricing.arguments import (
    any_traced,
    common_shape,
    increasing_times,
    is_traced,
    namespace,
    real_array,
    refuse_where,
)
from jaxvol.pricing.contracts import refuse_invalid, user_contracts
from jaxvol.pricing.curve import Curve, unchecked_curve
from jaxvol.simulation.estimates import batch_width
from jaxvol.simulation.settings import checked_paths


class SimulatedContract(NamedTuple):
    """A price and its derivative by the spot, each with its standard error. `negative_share` is the share of
    paths on which a variance went below 0."""

    price: Array
    standard_error: Array
    delta: Array
    delta_standard_error: Array
    negative_share: Array

    @classmethod
    def of(cls, means: list[Array], errors: list[Array]) -> "SimulatedContract":
        return cls(jnp.maximum(means[0], 0.0), errors[0], means[1], errors[1], means[2])

    def where(self, is_valid: Array) -> "SimulatedContract":
        return SimulatedContract(*(jnp.where(is_valid, field, jnp.nan) for field in self))


class Options(NamedTuple):
    """The terms that may differ between options on one set of paths."""

    spot: Any
    strike: Any
    is_call: Any
    barrier: Any

    @property
    def sign(self) -> Array:
        return jnp.where(self.is_call, 1.0, -1.0)

    def are_valid(self) -> Array:
        is_finite = jnp.isfinite(self.spot + self.strike + self.barrier)
        return is_finite & (self.spot > 0) & (self.strike > 0) & (self.barrier > 0)

    def zeros(self, width: int) -> Array:
        return jnp.zeros(np.broadcast_shapes(*(field.shape for field in self), (2, width)))


def checked_options(
    spot: Any,
    strike: Any,
    is_call: Any,
    rate: Any,
    dividend_yield: Any,
    curve: Curve | None,
    barrier: Any = 1.0,
) -> tuple[Options, Curve]:
    """The options, and the curve that they share. A rate and a yield make a flat one."""
    given = refuse_invalid(user_contracts(spot, strike, 1.0, rate, dividend_yield, is_call, curve))
    options = Options(given.spot, given.strike, given.is_call, real_array("barrier", barrier))
    common_shape(options._asdict())
    # One type for all costs as much as one each, so both share compiled code.
    strike, is_call = namespace(given).broadcast_arrays(given.strike, given.is_call)
    options = options._replace(strike=strike, is_call=is_call)
    if not is_traced(options.barrier):
        refuse_where(
            (options.barrier <= 0) | np.isinf(options.barrier),
            "barrier",
            options.barrier,
            "finite and above 0",
        )
    if curve is None:
        rates = [_single(name, getattr(given, name)).reshape(1) for name in ("rate", "dividend_yield")]
        curve = unchecked_curve(given.spot, given.maturity.reshape(1), *rates)
    return options, curve


def checked_maturity(maturity: Any) -> Any:
    return increasing_times("maturity", _single("maturity", real_array("maturity", maturity)))[0]


def dates_to_maturity(name: str, dates: Any, maturity: Any) -> Any:
    """A contract's dates, then its maturity, even if that repeats the last of them."""
    dates = increasing_times(name, dates)
    xp = namespace(dates, maturity)
    # The last of a list such as np.arange(1, 4) * 0.1 may miss the maturity by a rounding.
    dates = xp.where(abs(dates - maturity) <= 8 * np.finfo(dates.dtype).eps * maturity, maturity, dates)
    if not any_traced(dates, maturity):
        refuse_where(dates > maturity, name, dates, f"no later than the maturity, {maturity:g}")
    return xp.append(dates, maturity)


def subdivided(dates: Any, steps: int | None, least: int = 32) -> tuple[Any, np.ndarray]:
    """At `least` so many dates to hedge on, and which of them are the contract's own."""
    xp, parts = namespace(dates), -(-min(least, int(steps or least)) // len(dates))
    lengths = xp.diff(dates, prepend=xp.zeros(1, dates.dtype))
    before = np.arange(parts - 1, -1, -1).astype(dates.dtype) / parts
    return (dates[:, None] - lengths[:, None] * before).ravel(), np.tile(before == 0, len(dates))


def pairs_and_width(paths: Any, options: Options) -> tuple[np.int32, int]:
    pairs = (checked_paths(paths) + 1) // 2
    return np.int32(pairs), batch_width(pairs, math.prod(common_shape(options._asdict())))


def _single(name: str, value: Any) -> Any:
    if value.size != 1:
        raise InputError(
            f"Contracts on one set of paths share one {name}. Call once for each, or use jax.vmap."
        )
    return value
