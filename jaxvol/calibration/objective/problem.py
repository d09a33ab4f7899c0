"""A fit's loss as data for compiled code, and its normal equations at a point.

The search and the last stage share all of this. They differ only in their quotes, and in how they price a block.

Derivatives come from forward mode, which costs a pass for each direction. A clock has a speed for every expiry, but
an expiry's prices depend only on its own business time, and on the variance of the events before it. So the parts
add just those two directions, and `Point.gram` turns them into derivatives by each speed and move.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.objective.losses import Quotes
from jaxvol.calibration.objective.penalties import Guard, PenaltyWeights, Prior, model_penalties
from jaxvol.calibration.parameters.box import Box
from jaxvol.calibration.parameters.calendar import Periods
from jaxvol.calibration.parameters.family import Family
from jaxvol.engines.fourier.fixed_grid import Rule
from jaxvol.models.base import Model
from jaxvol.numerics.optimize.least_squares import Linearised, Numbers
from jaxvol.runtime.jobs import prefers_wide_batches
from jaxvol.runtime.shapes import blocked, padded

#: The real and imaginary parts of ln φ on Lewis's line.
Exponent = tuple[Array, Array]
Out = TypeVar("Out")
_CPU_ROWS = 4  # in a block

Carry = TypeVar("Carry")


def along(function: Callable[..., Out], primal: Array | tuple, directions: Array | tuple) -> tuple[Out, Out]:
    """A function's value, and its derivatives along a first axis of `directions`."""
    return jax.vmap(lambda direction: jax.jvp(function, (primal,), (direction,)), out_axes=(None, 0))(
        directions
    )


class Point:
    """One point of the search. Its `model` has no clock or events. `slopes` (coordinate, element) is how fast
    each coordinate moves the `values`.
    """

    def __init__(self, family: Family, box: Box, periods: Periods, position: Array) -> None:
        self.values, self.slopes = box.decode(position), box.slopes(position)
        self._family, self._periods, self._slots = family, periods, len(periods.start)
        self._size, self._own = len(self.values) - self._slots, len(position) - self._slots
        self.model = family.model(self.values[: self._size])
        self.directions = self._own + 2 * bool(self._slots)

    def with_slopes(self, function: Callable[[Model], Out]) -> tuple[Out, Out]:
        """A function of the model, and its derivatives by the model's own coordinates."""
        values, slopes = self.values[: self._size], self.slopes[: self._own, : self._size]
        return along(lambda values: function(self._family.model(values)), values, slopes)

    def business_time(self, maturity: Array) -> Array:
        if not self._slots:
            return maturity
        elapsed = (self._spans(maturity) * self.values[self._size :]).sum(-1)
        return jnp.where(self._periods.length.any(), elapsed, maturity)

    def exponent(self, method: str, w: Array, maturity: Array) -> Exponent:
        """The log transform with any clock and events. `method` is "log_lewis" or "coarse_log_lewis"."""
        return self._with_events(getattr(self.model, method)(w, self.business_time(maturity)), w, maturity)

    def exponent_with_slopes(self, method: str, w: Array, maturity: Array) -> tuple[Exponent, Exponent]:
        time = self.business_time(maturity)
        exponent, slopes = self.with_slopes(lambda model: getattr(model, method)(w, time))
        if self._slots:
            by_time = jax.jvp(lambda t: getattr(self.model, method)(w, t), (time,), (jnp.ones_like(time),))[1]
            by_variance = -(w * w + 0.25) / 2, jnp.zeros_like(w)
            slopes = tuple(
                jnp.concatenate([own, jnp.stack(jnp.broadcast_arrays(*more))])
                for own, *more in zip(slopes, by_time, by_variance, strict=True)
            )
        return self._with_events(exponent, w, maturity), slopes

    def gram(self, residual: Array, slopes: Array, maturity: Array | None = None) -> Array:
        """r·r, Jᵀr and JᵀJ over all the coordinates, as one matrix.

        The `slopes` of quotes (row, column) at these maturities are by direction. Others are by coordinate.
        """
        both, size = jnp.concatenate([residual[None], slopes]), 1 + len(self.slopes)
        if maturity is None or not self._slots:
            flat = both.reshape(len(both), residual.size)
            return jnp.pad(_product("iq,jq->ij", flat, flat), (0, size - len(both)))
        by_row, own = _product("irc,jrc->rij", both, both), 1 + self._own
        by_element = (
            self._spans(maturity[:, 0]),
            2 * self._is_after(maturity[:, 0]) * self.values[self._size :],
        )
        chain = _product("rde,ce->rdc", jnp.stack(by_element, 1), self.slopes[self._own :, self._size :])
        cross = _product("rid,rdc->ic", by_row[:, :own, own:], chain)
        of_parts = _product("rdb,rdc->bc", chain, _product("rde,rec->rdc", by_row[:, own:, own:], chain))
        return jnp.block([[by_row[:, :own, :own].sum(0), cross], [cross.T, of_parts]])

    def _with_events(self, exponent: Exponent, w: Array, maturity: Array) -> Exponent:
        if not self._slots:
            return exponent
        variance = (self._is_after(maturity) * self.values[self._size :] ** 2).sum(-1)
        return exponent[0] - variance * (w * w + 0.25) / 2, exponent[1]

    def _spans(self, maturity: Array) -> Array:
        """For how long each speed acts before each maturity."""
        return jnp.clip(maturity[..., None] - self._periods.start, 0.0, self._periods.length)

    def _is_after(self, maturity: Array) -> Array:
        return maturity[..., None] > self._periods.event * (1 + 16 * jnp.finfo(maturity.dtype).eps)


def _product(subscripts: str, left: Array, right: Array) -> Array:
    return jnp.einsum(subscripts, left, right, precision="highest")  # TF32 would lose JᵀJ's small directions


class Data(NamedTuple):
    """`quotes`, and any `rule` that prices them, as arrays (block, row, ...) with one maturity to a row.

    A CPU loops over the `used` blocks, from the `first` on, so that one compiled program serves chains of any
    size without waste. With None for `used` it takes them all, in a loop that reverse mode can differentiate.
    A GPU takes all the rows as one block. `constant` is the part of the loss that no parameter changes.
    """

    quotes: Quotes
    rule: Rule | None
    used: Numbers
    is_iv: Numbers
    constant: Numbers
    first: Numbers = np.int32(0)

    @classmethod
    def of(cls, quotes: Quotes, rule: Rule | None, is_iv: bool, constant: float, capacity: int) -> "Data":
        """From arrays (row, ...), padded to `capacity` rows."""
        rows = capacity if prefers_wide_batches() else _CPU_ROWS
        whole = padded(quotes, capacity)._replace(weight=padded(quotes.weight, capacity, 0.0))
        blocks = blocked((whole, padded(rule, capacity)), rows)
        return cls(*blocks, np.int32(-(-len(quotes.strike) // rows)), np.bool_(is_iv), np.float64(constant))

    def fold(self, add: Callable[[Array, Quotes, Rule, Carry], Carry], first: Carry) -> Carry:
        """Apply `add(index, quotes, rule, carry)` to each block in use."""

        def step(index: Numbers, carry: Carry) -> Carry:
            block = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), self[:2])
            return add(index, *block, carry)  # type: ignore[call-arg]

        begin, end = (0, len(self.quotes.strike)) if self.used is None else (self.first, self.used)
        return step(0, first) if len(self.quotes.strike) == 1 else lax.fori_loop(begin, end, step, first)


class Problem(NamedTuple):
    """All that a compiled stage needs besides its `Static`."""

    data: Data
    box: Box
    periods: Periods
    prior: Prior
    weights: PenaltyWeights
    guard: Guard


class Static(NamedTuple):
    """What compiled code is specialised to. The family leaves out any clock and events, which are passed as
    data.
    """

    family: Family
    has_feller: bool
    for_gpu: bool


class Priced(NamedTuple):
    """A block's time values (row, column), and each row's `over_budget` (row, 2).

    Their slopes have a first axis over `Point`'s directions. `error` estimates that of each time value.
    """

    time_value: Array
    slopes: Array
    excess: Array
    excess_slopes: Array
    error: Array


class Details(NamedTuple):
    """What a report needs besides the normal equations. The first four have the shape of the quotes.

    `hump` is how far a quote's row is `over_budget` for humps. `loss` has no penalty, and `curvature` no prior.
    """

    time_value: Numbers
    error: Numbers
    vol: Numbers
    hump: Numbers
    loss: Numbers
    curvature: Numbers


def linearise(
    price: Callable[[Point, Quotes, Rule], Priced], static: Static, problem: Problem, position: Array
) -> Linearised:
    """The normal equations of the loss and its penalties, with the `Details` as their `extra`."""
    data, prior, weights = problem.data, problem.prior, problem.weights
    point = Point(static.family, problem.box, problem.periods, position)
    model = point.model

    def add_block(index: Array, quotes: Quotes, rule: Rule, sums: _Sums) -> _Sums:
        priced = price(point, quotes, rule)
        terms, vol = _residuals(model, problem, quotes, priced)
        found = priced.time_value, priced.error, vol, priced.excess[:, -1:] * model.can_rebound
        return _Sums(
            sum((point.gram(values, slopes, quotes.maturity) for values, slopes in terms), sums.gram),
            sums.loss + (terms[0][0] ** 2).sum(),
            [whole.at[index].set(block) for whole, block in zip(sums.per_quote, found, strict=True)],
        )

    own = point.with_slopes(lambda model: model_penalties(model, static.has_feller, weights.stiffness))
    gram = point.gram(*own)
    if Guard.is_needed(model):
        residual, slopes = _guarded(point, problem)
        gram += point.gram(residual, slopes, problem.guard.maturity)
    first = _Sums(gram, jnp.zeros_like(data.constant), [jnp.zeros_like(data.quotes.strike)] * 4)
    gram, loss, per_quote = data.fold(add_block, first)
    details = Details._make([*per_quote, loss + data.constant, gram[1:, 1:]])

    gram += point.gram(prior.residuals(point.values), point.slopes * prior.slopes(point.values))
    return Linearised(gram[0, 0] + data.constant, gram[0, 1:], gram[1:, 1:], details)


def cost_at(
    price: Callable[[Point, Quotes, Rule], Priced], static: Static, problem: Problem, position: Array
) -> Array:
    """The cost that `linearise` gives, without its derivatives, which the compiler drops as unused."""
    point = Point(static.family, problem.box, problem.periods, position)

    def add_block(_: Array, quotes: Quotes, rule: Rule, total: Array) -> Array:
        terms, _vol = _residuals(point.model, problem, quotes, price(point, quotes, rule))
        return sum(((values**2).sum() for values, _slopes in terms), total)

    own = model_penalties(point.model, static.has_feller, problem.weights.stiffness)
    penalties = (own**2).sum() + (problem.prior.residuals(point.values) ** 2).sum()
    if Guard.is_needed(point.model):
        penalties += (_guarded(point, problem)[0] ** 2).sum()
    return problem.data.fold(add_block, problem.data.constant + penalties)


def _guarded(point: Point, problem: Problem) -> list[Array]:
    """The guard's residuals, and their slopes."""
    guard = problem.guard
    (height, _), (slopes, _) = point.exponent_with_slopes("_guard_log_lewis", guard.frequency, guard.maturity)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    return list(along(guard.residuals, height, slopes))


def _residuals(
    model: Model, problem: Problem, quotes: Quotes, priced: Priced
) -> tuple[list[list[Array]], Array]:
    """A block's residuals with their slopes, first the quotes' and then any penalties', and the model's vols."""
    residual, by_time_value, vol = quotes.residuals(priced.time_value, problem.data.is_iv)
    terms = [[residual, by_time_value * priced.slopes]]
    if model.can_rebound:
        terms.append(problem.weights.over_budget(model, quotes, priced.excess, priced.excess_slopes))
        terms.append(problem.weights.under_floor(quotes, priced.time_value, priced.slopes))
    return terms, vol


class _Sums(NamedTuple):
    gram: Array
    loss: Array
    per_quote: list[Array]
