"""Cheap Jacobians of functions that act on a grid point by point and are analytic in every argument.

Forward mode repeats the whole function for each parameter. Here each point's partial derivatives
are found once, and a tangent only weights them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvol.numerics.kernels.elementary import stored
from jaxvol.runtime.process import with_default_settings


def with_forward_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a costly `function` of a few arrays that broadcast: one forward pass per argument that moves."""
    wrapped = jax.custom_jvp(function)

    @with_default_settings
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [index for index, tangent in enumerate(tangents) if _moves(tangent)]

        def moved(steps: Array) -> Any:
            step_of = dict(zip(moving, steps, strict=True))
            return function(*(x + step_of[i] if i in step_of else x for i, x in enumerate(primals)))

        def combined(partials: Array) -> Array:
            return functools.reduce(
                jnp.add, (row * tangents[i] for i, row in zip(moving, partials, strict=True))
            )

        basis = jnp.eye(len(moving), dtype=primals[0].real.dtype)
        value, partials = jax.vmap(lambda step: jax.jvp(moved, (0 * basis[0],), (step,)), 0, (None, 0))(basis)
        return value, jax.tree.map(combined, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_reverse_partials(function: Callable[..., Array]) -> Callable[..., Array]:
    """For `function(parameters, *grids)`, a complex grid: all partials from one reverse pass.

    Each leaf of `parameters` is real, and ends in as many axes of length 1 as the grid has. The reverse
    pass gives every point its own complex copy of them, so `function` must take those too.
    """
    wrapped = jax.custom_jvp(function)

    @with_default_settings
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        parameters, *grids = primals
        shape = jnp.broadcast_shapes(*(grid.shape for grid in grids))
        if _moves(tangents[1:]):
            return jax.jvp(function, primals, jax.tree.map(_instantiated, tangents))

        def spread(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf + 0j, leaf.shape[: leaf.ndim - len(shape)] + shape)

        value, pull_back = jax.vjp(lambda copies: function(copies, *grids), jax.tree.map(spread, parameters))
        rows = stored(jax.tree.leaves(pull_back(jnp.ones_like(value))))
        partials = jnp.concatenate([row.reshape(-1, *shape) for row in rows])
        weights = jnp.concatenate([_instantiated(leaf).ravel() for leaf in jax.tree.leaves(tangents[0])])
        parts = (
            jnp.tensordot(weights, part, 1, precision="highest") for part in (partials.real, partials.imag)
        )
        return value, lax.complex(*parts)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_adjoint(function: Callable[..., Array]) -> Callable[..., Array]:
    """For `function(constants, *arrays)`, a complex number for each point: all partials from one reverse pass.

    Each array has one real value for each point, and `function` must take complex ones too.
    """
    wrapped = jax.custom_jvp(function)

    @with_default_settings
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        if _moves(tangents[0]):
            return jax.jvp(function, primals, jax.tree.map(_instantiated, tangents))
        value, pull_back = jax.vjp(
            functools.partial(function, primals[0]), *jax.tree.map(lambda x: x + 0j, primals[1:])
        )
        partials = stored(jax.tree.leaves(pull_back(jnp.ones_like(value))))
        moves = jax.tree.leaves(tangents[1:])
        terms = (
            partial * move
            for partial, move in zip(partials, moves, strict=True)
            if not isinstance(move, SymbolicZero)
        )
        return value, sum(terms, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _instantiated(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
