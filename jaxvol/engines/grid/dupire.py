"""Dupire's forward equation, ∂c/∂t = σ²k²/2 · ∂²c/∂k², for calls c of strike k on a forward of 1.

Differences in k turn it into the law of a martingale that hops between nodes, whose prices have no arbitrage.
While σ is constant in time, the solution is a matrix exponential, which is taken in one step, as a few
independent tridiagonal solves. The unknowns are time values, so that small prices keep their digits.

Between nodes, prices follow the cubic B-spline that has the nodes as its control points. That is the price
after a little more noise of mean 0, so it too is convex in strike and grows with maturity.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.dynamics import Events
from jaxvol.numerics.kernels.rational_exp import rational_exp
from jaxvol.numerics.kernels.tridiagonal import solver
from jaxvol.numerics.mesh import apply_stencil, stencils

#: The pricing mesh has cells of about 1% of |ln k| from `_WIDTH` to `_REACH`, so one suits every vol and maturity.
CELLS = 2048
_WIDTH, _REACH = 1e-3, 30.0
#: Of the rational approximation of exp, whose error is then 4e-12 of the largest time value.
DEGREE = 12
#: For a surface with `far_wings`, the mesh has so many times the cells, and a period takes so many steps. A step's
#: error then stays near the prices that caused it, so that even a price of 1e-16 keeps four digits.
FINER, FAR_STEPS = 4, 16


class Periods(NamedTuple):
    """Spans of time, one after another. `jump` is the variance of an event at each start, or None without events."""

    start: Array
    end: Array
    jump: Array | None = None

    @classmethod
    def of(cls, ends: Array, events: Events | None) -> "Periods":
        """From today, with a period for each of the `ends`, and one more that begins at each event."""
        if events is None:
            return cls(jnp.append(0.0, ends[:-1]), ends)
        times = jnp.concatenate([ends, events.times])
        order = jnp.argsort(times, stable=True)
        times, jumps = times[order], jnp.concatenate([jnp.zeros_like(ends), events.variances])[order]
        # The last period goes on for ever, so one more is needed in case an event is the last time.
        return cls(jnp.append(0.0, times), jnp.append(times, times[-1] * (1 + 1e-6)), jnp.append(0.0, jumps))

    def split(self, parts: int) -> "Periods":
        """Each period as so many equal ones."""
        edges = self.start[:, None] + (self.end - self.start)[:, None] * np.linspace(0, 1, parts + 1)
        jump = None if self.jump is None else jnp.pad(self.jump[:, None], ((0, 0), (0, parts - 1))).ravel()
        return Periods(edges[:, :-1].ravel(), edges[:, 1:].ravel(), jump)

    def after_event(self, state: Array, jump: Callable[[Array, Array], Array]) -> Array:
        """For one period: `jump(state, variance)` if it begins with an event, and otherwise the state."""
        if self.jump is None:
            return state
        return lax.cond(self.jump > 0, jump, lambda state, _: state, state, self.jump)


class Strikes(NamedTuple):
    """The `nodes` of the differences, and the spline's `knots`, which have two more at each end."""

    knots: Array
    nodes: Array

    @classmethod
    def around(cls, log_knots: Array) -> "Strikes":
        knots = jnp.exp(log_knots)
        # On these averages of the knots, the spline reproduces a straight line, and so put-call parity.
        return cls(knots, (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3)

    @classmethod
    def for_pricing(cls, cells: int = CELLS) -> "Strikes":
        even = (np.arange(-2, cells + 3) / cells * 2 - 1) * np.arcsinh(_REACH / _WIDTH)
        return cls.around(jnp.asarray(_WIDTH * np.sinh(even)))

    @property
    def x(self) -> Array:
        return jnp.log(self.nodes)

    def curvature(self, time_values: Array) -> Array:
        """k²/2 · ∂²c/∂k² at the nodes. Times the local variance, it is the growth of the time values."""
        weights = self._weights
        # Only the payoff's kink bends it. Differencing its straight part would add rounding errors.
        kink = jnp.where(
            self.nodes < 1,
            weights[2] * jnp.maximum(jnp.roll(self.nodes, -1) - 1, 0.0),
            weights[0] * jnp.maximum(1 - jnp.roll(self.nodes, 1), 0.0),
        )
        return apply_stencil(weights, time_values) + kink

    @property
    def has_far_wings(self) -> bool:
        return len(self.nodes) > CELLS + 1

    def advance(
        self, time_values: Array, variance: Array, degree: int = DEGREE, steps: int | None = None
    ) -> Array:
        """The time values after a period with this total variance, σ²·Δt, at each node."""
        steps = steps or (FAR_STEPS if self.has_far_wings else 1)
        weights, solve = self._resolvents(variance / steps, degree)

        def step(_: int, time_values: Array) -> Array:
            source = (variance / steps * self.curvature(time_values))[:, None] + 0j * weights
            return time_values + (weights * solve(source)).real.sum(-1)

        return step(0, time_values) if steps == 1 else lax.fori_loop(0, steps, step, time_values)

    def advance_with_slopes(
        self, time_values: Array, variance: Array, directions: Array, degree: int
    ) -> tuple[Array, Array]:
        """`advance`, and its derivatives along `directions` (node, direction) of the variance's logarithm."""
        weights, solve = self._resolvents(variance, degree, (..., None))
        source = (variance * self.curvature(time_values))[:, None, None] + 0j * weights[:, None]
        solved = solve(source)
        # Differentiating (pole − A)·y = A·c gives (pole − A)·dy = dA·(c + y), and A·(c + y) is pole·y.
        slopes = solve(_poles(degree)[0][:, None] * solved * directions[:, None, :])
        both = (weights[:, None] * jnp.concatenate([solved, slopes], -1)).real.sum(1)
        return time_values + both[:, 0], both[:, 1:]

    def spline(self, strike: Array, is_call: Array) -> tuple[Array, Array, Array]:
        """Indices and weights (..., 4) of the time values, and the constant that completes each option's price."""
        cell = jnp.clip(jnp.searchsorted(self.knots, strike, side="right") - 1, 3, len(self.knots) - 5)
        knot = {shift: self.knots[cell + shift] for shift in range(-2, 4)}
        inside = jnp.clip(strike, knot[0], knot[1])
        basis, zero = [jnp.ones_like(inside)], jnp.zeros_like(inside)
        for degree in (1, 2, 3):  # the recursion of Cox and de Boor
            rises = [
                (inside - knot[i + 1 - degree]) / (knot[i + 1] - knot[i + 1 - degree]) for i in range(degree)
            ]
            upper = [part * rise for part, rise in zip(basis, rises, strict=True)]
            basis = [
                a - b + c for a, b, c in zip([*basis, zero], [*upper, zero], [zero, *upper], strict=True)
            ]
        indices, weights = cell[..., None] + np.arange(-3, 1), jnp.stack(basis, -1)
        sign = jnp.where(is_call, 1.0, -1.0)
        payoffs = jnp.maximum(sign[..., None] * (1 - self.nodes[indices]), 0.0)
        beyond = jnp.maximum(sign * (inside - strike), 0.0) * (sign * (1 - strike) > 0)
        return indices, weights, (weights * payoffs).sum(-1) + beyond

    def prices(self, time_values: Array, strike: Array, is_call: Array) -> Array:
        """Options of any strike, on a forward of 1."""
        indices, weights, constant = self.spline(strike, is_call)
        return (weights * time_values[indices]).sum(-1) + constant

    @property
    def _weights(self) -> Array:
        return stencils(self.nodes)[1] * self.nodes**2 / 2

    def _resolvents(
        self, variance: Array, degree: int, axes: tuple[object, ...] = (...,)
    ) -> tuple[np.ndarray, Callable[[Array], Array]]:
        poles, weights = _poles(degree)
        below, diagonal, above = (variance * self._weights)[..., None] + 0j
        return weights, solver((-below)[axes], (poles - diagonal)[axes], (-above)[axes])


@functools.cache
def _poles(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """One of each conjugate pair of poles, and twice its weight."""
    poles, weights = rational_exp(degree, 0.5)
    return poles[poles.imag > 0], 2 * weights[poles.imag > 0]
