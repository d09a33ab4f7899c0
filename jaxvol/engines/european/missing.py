"""The derivative of a price that is missing.

By default it is NaN, so that nobody takes a gradient for whole when part of it is absent. But reverse mode adds
up all the prices' derivatives, and 0 · NaN is NaN, so no mask that the caller applies can keep it from the sum.
With `missing=`, it is 0 instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.fourier.forward_mode import by_forward_mode
from jaxvol.engines.status import Status
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, real_array


def is_given(status: Array) -> Array:
    return (status == Status.OK.value) | (status == Status.FORMULA_OUTSIDE_BOUNDS.value)


def or_nan(values: Array, status: Array) -> Array:
    """The values that their status allows. Multiplying the rest by NaN makes their derivatives NaN too."""
    return values * jnp.where(is_given(status), 1.0, jnp.nan)


def with_zero_slopes(function: Callable[[Any, Any], Any], model: Any, terms: Any) -> Any:
    """`function(model, terms)`, with a derivative of 0 wherever it is NaN, whatever went wrong inside it.

    Forward mode keeps each result's derivatives apart, so they can be masked before anything adds them up. An
    array of `terms` that has a derivative must act on the results element by element. All results come back as floats.
    """
    arrays, structure = jax.tree.flatten((terms, model))
    dtypes, real = [array.dtype for array in arrays], jnp.result_type(float)

    def masked(*arrays: Array) -> Any:
        terms, model = jax.tree.unflatten(structure, map(jnp.astype, arrays, dtypes))
        return jax.tree.map(
            lambda x: jnp.where(jnp.isnan(x), jnp.nan, x.astype(real)), function(model, terms)
        )

    return by_forward_mode(masked, len(jax.tree.leaves(terms)))(
        *(jnp.astype(array, real) for array in arrays)
    )


def checked_missing(missing: Any, shape: tuple[int, ...]) -> Any:
    """`missing=` as an array that broadcasts to the result's `shape`, or None."""
    if missing is None:
        return None
    missing = real_array("missing", missing)
    if missing.ndim > len(shape) or any(
        n not in (1, m) for n, m in zip(missing.shape[::-1], shape[::-1], strict=False)
    ):
        raise InputError(
            f"missing has shape {missing.shape}. Give one number, or an array that broadcasts to the result's {shape}."
        )
    return missing


def standing_in(missing: Any, values: Array) -> Array:
    """The values, with `missing` for each NaN unless it is None."""
    if (missing := checked_missing(missing, values.shape)) is None:
        return values
    if any_traced(values, missing):
        return jnp.where(jnp.isnan(values), lax.stop_gradient(missing), values)
    on_host = np.asarray(values)  # where JAX would compile anew for every shape
    is_missing = np.isnan(on_host)
    return jax.device_put(np.where(is_missing, missing, on_host)) if is_missing.any() else values
