"""optax's L-BFGS and Adam within bounds, with the interface of `levenberg_marquardt`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvol.numerics.optimize.least_squares import Limits, Linearised, Solution

Linearise = Callable[[Array], Linearised]


class _Descent(NamedTuple):
    angle: Array
    solver_state: Any
    best_angle: Array
    best: Array
    stalled: Array
    steps: Array


def lbfgs(linearise: Linearise, start: Array, damping: Array, limits: Limits) -> Solution:
    """L-BFGS, whose steps are counted in fives since each does less than a Gauss-Newton step."""
    return _descend(
        optax.lbfgs(memory_size=20),
        linearise,
        start,
        limits._replace(iterations=5 * limits.iterations),
        patience=5,
    )


def adam(linearise: Linearise, start: Array, damping: Array, limits: Limits) -> Solution:
    """Adam with a decaying step, counted in twenties."""
    solver = optax.with_extra_args_support(
        optax.adam(optax.exponential_decay(0.02, 1500, 0.2), b1=0.85, b2=0.98)
    )
    return _descend(
        solver, linearise, start, limits._replace(iterations=20 * limits.iterations), patience=300
    )


def _descend(solver: Any, linearise: Linearise, start: Array, limits: Limits, patience: int) -> Solution:
    """Minimise over angles whose squared sines fill the box, until `patience` steps gain nothing."""
    linearise = jax.jit(linearise)
    lower, upper, steps, tolerance = limits[:4]
    # A huge box would make every step huge, so only the part near the start is used.
    lower, upper = jnp.maximum(lower, start - 1), jnp.minimum(upper, start + 1)
    width = upper - lower
    first_angle = jnp.arcsin(
        jnp.sqrt(jnp.clip((start - lower) / jnp.where(width > 0, width, 1.0), 1e-6, 1 - 1e-6))
    )  # on a wall the slope in the angle is 0

    def value_and_gradient(angle: Array) -> tuple[Array, Array]:
        at = linearise(lower + width * jnp.sin(angle) ** 2)
        gradient = 2 * at.gradient * width * jnp.sin(2 * angle)
        is_finite = jnp.isfinite(at.cost + gradient.sum())
        return jnp.where(is_finite, at.cost, jnp.inf), jnp.where(is_finite, gradient, 0.0)

    @jax.custom_jvp
    def objective(angle: Array) -> Array:
        return value_and_gradient(angle)[0]

    @objective.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return value, gradient @ tangents[0]

    def advance(state: _Descent) -> _Descent:
        value, gradient = value_and_gradient(state.angle)
        update, solver_state = solver.update(
            gradient, state.solver_state, state.angle, value=value, grad=gradient, value_fn=objective
        )
        best_angle = jnp.where(value < state.best, state.angle, state.best_angle)
        return _Descent(
            angle=jnp.where(jnp.isfinite(value), state.angle + update, (state.angle + best_angle) / 2),
            solver_state=solver_state,
            best_angle=best_angle,
            best=jnp.minimum(value, state.best),
            stalled=jnp.where(value < state.best * (1 - tolerance), 0, state.stalled + 1),
            steps=state.steps + 1,
        )

    unknown = jnp.array(jnp.inf, start.dtype)
    first = _Descent(first_angle, solver.init(first_angle), first_angle, unknown, jnp.int32(0), jnp.int32(0))
    last = lax.while_loop(lambda state: (state.stalled < patience) & (state.steps < steps), advance, first)
    position = lower + width * jnp.sin(last.best_angle) ** 2
    return Solution(
        position, jnp.ones_like(unknown), linearise(position), last.steps, last.stalled >= patience
    )
