"""optax's L-BFGS and Adam in the unit box, with the interface of `levenberg_marquardt`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvol.optimize.least_squares import Linearised, Solution

_PATIENCE = 60  # steps without progress that count as convergence


def lbfgs(
    linearise: Callable[[Array], Linearised], start: Array, iterations: Array, tolerance: Array
) -> Solution:
    """L-BFGS, whose iterations are counted in fives since each does less than a Gauss-Newton step."""
    search = optax.scale_by_backtracking_linesearch(
        max_backtracking_steps=25, decrease_factor=0.4, store_grad=True
    )
    return _descend(
        optax.lbfgs(memory_size=20, linesearch=search), linearise, start, 5 * iterations, tolerance, 4
    )


def adam(
    linearise: Callable[[Array], Linearised], start: Array, iterations: Array, tolerance: Array
) -> Solution:
    """Adam with a decaying step, whose iterations are counted in twenties."""
    solver = optax.adam(optax.exponential_decay(0.03, 1000, 0.2), b2=0.99)
    return _descend(
        optax.with_extra_args_support(solver), linearise, start, 20 * iterations, tolerance, _PATIENCE
    )


def _descend(
    solver: Any,
    linearise: Callable[[Array], Linearised],
    start: Array,
    steps: Array,
    tolerance: Array,
    patience: int,
) -> Solution:
    """Minimise the log of the cost, which has no scale, over angles whose squared sines fill the box."""
    linearise = jax.jit(linearise)

    def value_and_gradient(angle: Array) -> tuple[Array, Array]:
        at = linearise(jnp.sin(angle) ** 2)
        gradient = 2 * at.gradient / at.cost * jnp.sin(2 * angle)
        is_finite = jnp.isfinite(at.cost + gradient.sum())
        return jnp.where(is_finite, jnp.log(at.cost), jnp.inf), jnp.where(is_finite, gradient, 0.0)

    @jax.custom_jvp
    def objective(angle: Array) -> Array:
        return value_and_gradient(angle)[0]

    @objective.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return value, gradient @ tangents[0]

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        angle, state, best_angle, best, stalled, count = carry
        value, gradient = value_and_gradient(angle)
        update, state = solver.update(gradient, state, angle, value=value, grad=gradient, value_fn=objective)
        stalled = jnp.where(value < best - tolerance, 0, stalled + 1)
        best_angle, best = jnp.where(value < best, angle, best_angle), jnp.minimum(value, best)
        following = jnp.where(jnp.isfinite(value), angle + update, (angle + best_angle) / 2)
        return following, state, best_angle, best, stalled, count + 1

    angle = jnp.arcsin(jnp.sqrt(jnp.clip(start, 1e-6, 1 - 1e-6)))  # on a wall the slope in the angle is 0
    first = (angle, solver.init(angle), angle, jnp.array(jnp.inf, start.dtype), jnp.int32(0), jnp.int32(0))
    _, _, angle, _, stalled, count = lax.while_loop(
        lambda c: (c[4] < patience) & (c[5] < steps), advance, first
    )
    position = jnp.sin(angle) ** 2
    return Solution(position, linearise(position), count, stalled >= patience)
