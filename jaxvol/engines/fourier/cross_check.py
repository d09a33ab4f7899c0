"""The error of an inversion that leaves the line on which models estimate their own error."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier import lewis
from jaxvol.engines.status import Status
from jaxvol.models.base import Model


def with_verdict(
    model: Model, maturity: Array, strike: Array, is_call: Array, value: Array, error: Array
) -> tuple[Array, Array, Array]:
    """The results of `invert`, given a value and the error of its quadrature alone.

    `transform_error` speaks only for Lewis's line. Elsewhere a transform that is solved numerically
    has other errors, which show as a gap to Lewis's price.
    """
    if model.is_costly():
        other, other_error, _ = lewis.invert(*lax.stop_gradient((model, maturity, strike)), is_call)
        error = jnp.maximum(error, abs(lax.stop_gradient(value) - other) + other_error)
    failure = Status.NOT_A_TRANSFORM if model.can_rebound else Status.NOT_CONVERGED
    return value, error, jnp.full(value.shape, failure.value, jnp.int32)
