"""Every kind of derivative for a function with an adaptive loop, which JAX differentiates forwards only."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvol.runtime.process import with_default_settings


def by_forward_mode(function: Callable[..., Any], elementwise: int) -> Callable[..., Any]:
    """Give `function` of arrays a derivative rule that reverse mode can use, to any order.

    The first `elementwise` arguments broadcast against the trailing axes of every output and act
    on it element by element, so each costs one forward pass. The rest cost one per element.
    """
    wrapped = jax.custom_jvp(function)

    @with_default_settings
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        active = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        sizes = [1 if index < elementwise else primals[index].size for index in active]
        starts = [0, *itertools.accumulate(sizes)]

        def with_partials(*arguments: Array) -> tuple[Any, Any]:
            def moved(steps: Array) -> tuple[Any, Any]:
                shifted = list(arguments)
                for index, start, size in zip(active, starts, sizes, strict=False):
                    step = steps[start : start + size]
                    shifted[index] += step.reshape(() if index < elementwise else shifted[index].shape)
                return function(*shifted)

            origin = jnp.zeros(starts[-1], primals[0].dtype)
            basis = jnp.eye(starts[-1], dtype=origin.dtype)
            return jax.vmap(lambda step: jax.jvp(moved, (origin,), (step,)), out_axes=(None, 0))(basis)

        def combined(partials: Array) -> Array:
            return sum(
                partials[start] * tangents[index]
                if index < elementwise
                else jnp.tensordot(jnp.ravel(tangents[index]), partials[start : start + size], 1)
                for index, start, size in zip(active, starts, sizes, strict=False)
            )  # type: ignore[return-value]

        with jax.default_matmul_precision("highest"):  # JAX may call this rule outside any `Program`
            value, partials = by_forward_mode(with_partials, elementwise)(*primals)
            return value, jax.tree.map(combined, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
