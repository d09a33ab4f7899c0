"""What the path-dependent contracts share: their checked arguments, their dates and their result."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.montecarlo.estimates import batch_width
from jaxvol.engines.montecarlo.settings import checked_paths
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import (
    any_traced,
    common_shape,
    increasing_times,
    is_traced,
    namespace,
    real_array,
    refuse_where,
)
from jaxvol.inputs.curve import Curve, escrow, unchecked_curve
from jaxvol.inputs.dividends import refuse_above_spot
from jaxvol.inputs.vanillas import refuse_invalid, user_contracts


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

    @classmethod
    def of(cls, means: list[Array], errors: list[Array]) -> "SimulatedContract":
        return cls(jnp.maximum(means[0], 0.0), errors[0], means[1], errors[1], means[2])

    def where(self, is_valid: Array) -> "SimulatedContract":
        return SimulatedContract(*(jnp.where(is_valid, field, jnp.nan) for field in self))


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
    def with_gamma(cls, fields: Iterable[Array], gamma: Array) -> "GridContract":
        result = cls(*fields)
        result._gamma = gamma
        return result

    def _replace(self, **changes: Array) -> "GridContract":  # type: ignore[override]
        gamma = changes.pop("gamma", self.gamma)
        return self.with_gamma(SimulatedContract(*self)._replace(**changes), gamma)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gamma={self.gamma!r})"


jax.tree_util.register_pytree_node(
    GridContract,
    lambda result: ((*result, result.gamma), None),
    lambda _, leaves: GridContract.with_gamma(leaves[:-1], leaves[-1]),
)


class Options(NamedTuple):
    """The terms that may differ between options on one set of paths."""

    spot: Array
    strike: Array
    is_call: Array
    barrier: Array

    @property
    def sign(self) -> Array:
        return jnp.where(self.is_call, 1.0, -1.0)

    def are_valid(self) -> Array:
        is_finite = jnp.isfinite(self.spot + self.strike + self.barrier)
        return is_finite & (self.spot > 0) & (self.strike > 0) & (self.barrier > 0)

    def zeros(self, width: int) -> Array:
        return jnp.zeros(np.broadcast_shapes(*(field.shape for field in self), (2, width)))


def checked_options(
    spot: ArrayLike | None,
    strike: ArrayLike,
    is_call: ArrayLike,
    rate: ArrayLike,
    dividend_yield: ArrayLike,
    curve: Curve | None,
    barrier: ArrayLike = 1.0,
) -> tuple[Options, Curve]:
    """The options, and the curve that they share. A rate and a yield make a flat one."""
    given = refuse_invalid(user_contracts(spot, strike, 1.0, rate, dividend_yield, is_call, curve))
    options = Options(given.spot, given.strike, given.is_call, real_array("barrier", barrier))
    common_shape(options._asdict())
    # A single is_call is broadcast too, so that it shares compiled code with an array of them.
    strike, is_call = namespace(given).broadcast_arrays(given.strike, given.is_call)
    options = options._replace(strike=strike, is_call=is_call)
    if not is_traced(options.barrier):
        refuse_where(
            (options.barrier <= 0) | np.isinf(options.barrier),
            "barrier",
            np.asarray(options.barrier),
            "finite and above 0",
        )
    if curve is None:
        rates = [_single(name, getattr(given, name)).reshape(1) for name in ("rate", "dividend_yield")]
        curve = unchecked_curve(given.spot, given.maturity.reshape(1), *rates)
    return options, curve


def escrowed(options: Options, curve: Curve, maturity: Array) -> Array:
    """The part of each spot that the model drives: all but the cash dividends up to the maturity."""
    if curve.dividends is None:
        return options.spot
    cash = escrow(curve, 0.0, maturity)
    refuse_above_spot(cash, options.spot)
    return options.spot - cash


def checked_maturity(maturity: ArrayLike) -> Array:
    return increasing_times("maturity", _single("maturity", real_array("maturity", maturity)))[0]


def dates_to_maturity(name: str, dates: ArrayLike, maturity: Array) -> Array:
    """A contract's dates, then its maturity, even if that repeats the last of them."""
    dates = increasing_times(name, dates)
    xp = namespace(dates, maturity)
    # The last of a list such as np.arange(1, 4) * 0.1 may miss the maturity by a rounding.
    dates = xp.where(abs(dates - maturity) <= 8 * np.finfo(dates.dtype).eps * maturity, maturity, dates)
    if not any_traced(dates, maturity):
        refuse_where(dates > maturity, name, dates, f"no later than the maturity, {maturity:g}")
    return xp.append(dates, maturity)


def subdivided(dates: Array, steps: int | None, least: int = 32) -> tuple[Array, np.ndarray]:
    """The dates with each period cut into equal parts, so that the control variates are rebalanced at `least` so
    many times. Also returns which of the new dates are the given ones."""
    xp, parts = namespace(dates), -(-min(least, int(steps or least)) // len(dates))
    lengths = xp.diff(dates, prepend=xp.zeros(1, dates.dtype))
    before = np.arange(parts - 1, -1, -1).astype(dates.dtype) / parts
    return (dates[:, None] - lengths[:, None] * before).ravel(), np.tile(before == 0, len(dates))


def merged(dates: Array, others: list[Array]) -> tuple[Array, Array]:
    """The dates and the `others` in order, with any that are later than the last date moved onto it. Also returns
    where each came from, as an index into all of them laid end to end."""
    xp = namespace(dates, others)
    added = (xp.clip(lax.stop_gradient(x) if is_traced(x) else x, 0, dates[-1]) for x in others)
    times = xp.concatenate([dates, *added])
    order = xp.argsort(times)
    return times[order], order


def pairs_and_width(paths: int, options: Options) -> tuple[np.int32, int]:
    pairs = (checked_paths(paths) + 1) // 2
    return np.int32(pairs), batch_width(pairs, math.prod(common_shape(options._asdict())))


def _single(name: str, value: Array) -> Array:
    if value.size != 1:
        raise InputError(
            f"Contracts that are priced together share one {name}. Call once for each, or use jax.vmap."
        )
    return value
