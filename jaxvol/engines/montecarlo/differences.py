"""Derivatives of a simulation, by central differences on the same random numbers.

Differentiating along each path gives a wrong number that looks right: it misses the jumps, the switches of
regime, the knock-outs, and the variance's visits to zero where Feller's condition fails. So the simulation is
run again with each input bumped either way. The runs come one after another, and JAX is handed only the
resulting slopes, so the memory of a gradient does not depend on the paths or the steps.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, is_traced, namespace
from jaxvol.runtime.process import with_default_settings

_Result = TypeVar("_Result")
_Tree = TypeVar("_Tree")
#: A tree that matches some inputs, or their upper levels. Each leaf is a `Bump`, or None for data whose derivative
#: is 0, or the message with which a derivative is refused.
Bumps = Any

FIXED_DATES = (
    "A simulation has no derivatives by its dates, such as the maturity, nor by prices already fixed. "
    "Differentiate by the model, the spot, the strike or the curve, or take differences with a fixed seed."
)
FIRST_ORDER = (
    "A simulation has no second derivatives. For gamma, differentiate a contract's `delta`. Otherwise take "
    "differences of the gradient with a fixed seed."
)


@dataclasses.dataclass(frozen=True)
class Bump:
    """How far to move an array of inputs. `size`, `low` and `high` broadcast against it.

    An element within `size` of `low` or `high` is moved away from that edge, once and twice. A size of 0 marks
    an element on which the result does not depend, and saves its two runs. The elements are moved one at a
    time, unless each belongs to a contract of its own (`is_by_contract`), when one pair of runs serves all.
    """

    size: ArrayLike
    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf
    is_by_contract: bool = False
    #: Takes the slopes and the result to better slopes, where the result itself holds some.
    amend: Callable[[Any, Any], Any] = lambda slopes, result: slopes

    def offsets(self, value: Array) -> Array:
        """What to add to `value` in each run: (slope, run, *value.shape), with two runs for a slope."""
        xp = namespace(value, self.size, self.low, self.high)
        size = xp.broadcast_to(self.size, np.broadcast_shapes(value.shape, np.shape(self.size)))
        away = xp.where(value - size < self.low, 1, xp.where(value + size > self.high, -1, 0))
        both = xp.stack([size * xp.where(away, away, -1), size * xp.where(away, 2 * away, 1)])[None]
        if not self.is_by_contract:
            both = xp.where(np.eye(value.size, dtype=bool).reshape(value.size, 1, *value.shape), both, 0)
        return both.astype(value.dtype)


def by_differences(
    simulate: Callable[..., _Result],
    inputs: tuple[Any, ...],
    bumps: Callable[..., Bumps],
    check_count: Callable[[int], None] = lambda count: None,
) -> _Result:
    """`simulate(*inputs)`, differentiable by JAX. `simulate` must not close over traced values.

    `bumps(*inputs)` says how to move each input, and is called only under differentiation.
    `check_count` may refuse the number of slopes, each of which is as large as the result.
    """
    if not any_traced(inputs):
        return simulate(*inputs)
    leaves, structure = jax.tree.flatten(inputs)

    def run(leaves: list[Array]) -> _Result:
        return simulate(*jax.tree.unflatten(structure, leaves))

    @with_default_settings  # JAX may call this after the simulation itself has returned
    def value_and_tangent(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[_Result, _Result]:
        values: list[Any] = [
            x if is_traced(x) else np.asarray(x) for x in without_derivatives(primals[0], FIRST_ORDER)
        ]
        given = jax.tree.unflatten(structure, values)
        wanted = {}
        for index, bump in enumerate(_for_each_leaf(bumps(*given), given)):
            if bump is not None and not isinstance(tangents[0][index], SymbolicZero) and values[index].size:
                if isinstance(bump, str):
                    raise InputError(bump)
                wanted[index] = bump
        check_count(sum(1 if bump.is_by_contract else values[index].size for index, bump in wanted.items()))
        result = run(values)
        tangent = jax.tree.map(jnp.zeros_like, result)
        for index, slopes in _slopes(run, values, result, wanted).items():
            tangent = _plus(tangent, result, slopes, tangents[0][index], wanted[index])
        return result, tangent

    differentiable = jax.custom_jvp(run)
    differentiable.defjvp(value_and_tangent, symbolic_zeros=True)
    return differentiable(leaves)


def without_derivatives(tree: _Tree, message: str = FIXED_DATES) -> _Tree:
    """The same values, which raise an `InputError` if JAX differentiates by them."""

    def refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise InputError(message)

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(refuse)
    return jax.tree.map(lambda leaf: same(leaf) if is_traced(leaf) else leaf, tree)


def _for_each_leaf(bumps: Bumps, inputs: tuple[Any, ...]) -> list[Bump | str | None]:
    choices, structure = jax.tree.flatten(bumps, is_leaf=lambda x: x is None)
    branches = structure.flatten_up_to(inputs)  # type: ignore[attr-defined]
    return [bump for bump, branch in zip(choices, branches, strict=True) for _ in jax.tree.leaves(branch)]


def _slopes(
    run: Callable[[list[Array]], _Result], values: list[Array], result: _Result, bumps: dict[int, Bump]
) -> dict[int, _Result]:
    """For each bumped input, the result's slopes, with a first axis for the input's elements."""
    if not bumps:
        return {}
    own = {index: bump.offsets(values[index]) for index, bump in bumps.items()}
    xp, counts = namespace(values, own), [len(offsets) for offsets in own.values()]
    ends = np.cumsum(counts)
    # One table for all inputs, with zeros where an input stays, so that a single loop holds every run.
    table = {
        index: xp.pad(offsets, [(end - len(offsets), ends[-1] - end)] + [(0, 0)] * (offsets.ndim - 1))
        for (index, offsets), end in zip(own.items(), ends, strict=True)
    }

    def moved(offsets: dict[int, Array]) -> _Result:
        return run(
            [value + offsets[index] if index in offsets else value for index, value in enumerate(values)]
        )

    def slope(pair: dict[int, Array]) -> _Result:
        a, b = (
            sum(x[which] if bumps[index].is_by_contract else x[which].sum() for index, x in pair.items())
            for which in (0, 1)
        )

        def of_parabola() -> _Result:  # through the results at the offsets 0, a and b
            return jax.tree.map(
                lambda y, both: ((both[0] - y) * (b / a) - (both[1] - y) * (a / b)) / (b - a),
                result,
                _map(moved, pair),
            )

        is_needed, zero = xp.any(a != 0), lambda: jax.tree.map(jnp.zeros_like, result)
        if is_traced(is_needed):
            return lax.cond(is_needed, of_parabola, zero)
        return of_parabola() if is_needed else zero()

    slopes = _map(slope, table)
    return {
        index: jax.tree.map(lambda x, rows=slice(end - count, end): x[rows], slopes)
        for index, count, end in zip(own, counts, ends, strict=True)
    }


def _map(function: Callable[[_Tree], _Result], rows: _Tree) -> _Result:
    """`lax.map`. Outside traced code it loops in Python, which reuses the simulation's compiled program."""
    if any_traced(rows):
        return lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    results = [function(jax.tree.map(lambda x, row=row: x[row], rows)) for row in range(count)]
    return jax.tree.map(lambda *each: jnp.stack(each), *results)


def _plus(total: _Result, result: _Result, slopes: _Result, tangent: Array, bump: Bump) -> _Result:
    """`total`, plus the change in the `result` that one input's `tangent` makes."""
    if bump.is_by_contract:
        slopes = bump.amend(jax.tree.map(lambda slope: slope[0], slopes), result)
        return jax.tree.map(lambda before, slope: before + slope * tangent, total, slopes)
    weighted = functools.partial(jnp.tensordot, jnp.ravel(tangent), axes=1, precision="highest")
    return jax.tree.map(lambda before, slope: before + weighted(slope), total, slopes)
