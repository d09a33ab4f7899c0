"""The joint law of the price and Heston's variance under a leverage, stepped forward in time.

The unknowns are probabilities at the nodes, and the operators are the transposes of a backward solver's. So the
total and the forward are kept exactly, and a variance of 0 needs no special care where Feller's condition fails.
A step is the modified Craig-Sneyd scheme.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import LocalVol
from jaxvol.numerics.kernels.tridiagonal import solver
from jaxvol.numerics.mesh import apply_stencil, stencils

_IMPLICIT = 1 / 3  # the scheme's weight θ
_DEVIATIONS = 5.0
_JUMP_STEPS = 128
_SMOOTHING = 0.3  # of E[v | x], as a fraction of one step's diffusion
_TAIL = 1e-5  # beyond a tail of this probability, E[v | x] is mostly the differences' error
_BODY = 0.01  # and within a tail of this one, even a rough value is better than its neighbour's


class MeanVariance(NamedTuple):
    """E[v | x] at each node. It can be trusted from node `first` to node `last`, and is flat beyond them."""

    values: Array
    first: Array
    last: Array


class Plane(NamedTuple):
    """Nodes in x = ln(price / forward) and in variance, and the model that moves the variance."""

    x: Array
    v: Array
    heston: Heston

    @classmethod
    def of(
        cls,
        heston: Heston,
        surface: LocalVol,
        horizon: Array,
        cells: tuple[int, int],
        jumps: Array | None = None,
    ) -> "Plane":
        """With a node on today's price and variance, and wide enough for `horizon` years, and for events whose
        variances are `jumps`."""
        width = 2.5 * surface.local_vol_at(0.0, 0.0) * jnp.sqrt(jnp.minimum(surface.times[0], 0.02))
        reach = jnp.stack(surface.reach(horizon, _DEVIATIONS))
        if jumps is not None:
            reach = jnp.sign(reach) * jnp.sqrt(reach**2 + _DEVIATIONS**2 * jumps.sum())
        low, high = jnp.arcsinh(reach / width)
        step = (high - low) / cells[0]
        x = width * jnp.sinh(step * (jnp.round(low / step) + np.arange(cells[0] + 1)))

        # The variance's noise is uniform in √v, and its tail decays like exp(−v / spread).
        memory = -jnp.expm1(-(heston.kappa + 1e-9) * horizon) / (heston.kappa + 1e-9)
        mean = heston.v0 + (heston.theta - heston.v0) * heston.kappa * memory
        spread, level = heston.sigma**2 * memory / 2, jnp.maximum(heston.v0, mean) + 1e-12
        top = 1.1 * jnp.sqrt(level) + jnp.sqrt(12 * spread)
        scale = jnp.sqrt(jnp.maximum(jnp.minimum(heston.v0, mean), level / 16)) / 2
        v = (scale * jnp.sinh(jnp.arcsinh(top / scale) * np.linspace(0, 1, cells[1] + 1))) ** 2
        x, v = lax.stop_gradient((x, v))
        nearest = jnp.where(
            heston.v0 > v[1] / 100, 1 + abs(jnp.sqrt(v[1:]) - jnp.sqrt(heston.v0)).argmin(), 0
        )
        return cls(x, v.at[nearest].set(heston.v0), heston)

    def start(self) -> Array:
        """Today's probabilities (x, v)."""
        today = abs(self.x).argmin(), abs(self.v - self.heston.v0).argmin()
        return jnp.zeros((len(self.x), len(self.v))).at[today].set(1.0)

    def step(self, mass: Array, squared_leverage: Array, dt: Array) -> Array:
        """The probabilities after `dt`."""
        heston, k, v = self.heston, jnp.exp(self.x), self.v
        first_v, second_v = stencils(v)
        in_price = self._diffusion(dt * squared_leverage)[..., None] * v
        in_variance = _transposed(
            dt * (heston.kappa * (heston.theta - v) * first_v + heston.sigma**2 * v / 2 * second_v)
        )
        # The mixed derivative takes the seven nodes that lie along the correlation, which is more accurate.
        by_price = dt * heston.rho * heston.sigma * jnp.sqrt(squared_leverage) * k
        crosses = [
            (_transposed(sign * by_price * in_k)[..., None], _transposed(v * in_v))
            for sign, in_k, in_v in zip((1.0, jnp.sign(heston.rho)), _cross(k), _cross(v), strict=True)
        ]

        def change(values: Array, cross_share: float, share: float) -> Array:
            cross = sum(apply_stencil(in_k, _along_rows(in_v, values)) for in_k, in_v in crosses)
            direct = apply_stencil(in_price, values) + _along_rows(in_variance, values)
            return cross_share * cross + share * direct

        solve_price = solver(*(np.eye(3)[1][:, None, None] - _IMPLICIT * in_price))
        # Every price shares the variance's matrix, so its inverse is applied as one product.
        inverse = solver(*(np.eye(3)[1][:, None] - _IMPLICIT * in_variance)[..., None])(jnp.eye(len(v)))

        def implicit(values: Array) -> Array:
            # The variance comes first, which transposes a backward step. The other order is unstable.
            return solve_price(jnp.matmul(values, inverse.T, precision="highest"))

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            values, explicit = carry
            explicit += change(values, *jnp.where(index == 0, 1.0, jnp.array([0.5, 0.5 - _IMPLICIT])))
            return implicit(explicit), explicit

        return mass + lax.fori_loop(0, 2, stage, (mass, jnp.zeros_like(mass)))[0]

    def after_jump(self, mass: Array, variance: Array) -> Array:
        """The probabilities after the log price takes a normal jump of this variance, as many implicit steps."""
        below, diagonal, above = self._diffusion(variance / _JUMP_STEPS)[..., None]
        solve = solver(-below, 1 - diagonal, -above)
        return lax.fori_loop(0, _JUMP_STEPS, lambda _, mass: solve(mass), mass)

    def mean_variance(self, mass: Array, step_variance: Array, least: float = 1e-6) -> MeanVariance:
        """E[v | x], after a step in which the price diffused by `step_variance` at each node. It is at least
        `least` times E[v].

        A step hardly damps ripples shorter than that, and fed back through the leverage they would grow. So they
        are smoothed out, once and twice, and the two results are extrapolated to no smoothing.
        """
        below, diagonal, above = self._diffusion(_SMOOTHING * step_variance)[..., None]
        smooth = solver(-below, 1 - diagonal, -above)
        raw = jnp.stack([mass.sum(1), (mass * self.v).sum(1)], -1)
        once = smooth(raw)
        twice = smooth(once)

        index, cumulative = np.arange(len(self.x)), jnp.cumsum(raw[:, 0])
        agree = abs(jnp.log(once[:, 1] * twice[:, 0] / (once[:, 0] * twice[:, 1]))) < 0.3
        tail, is_positive = (
            jnp.minimum(cumulative, 1 - cumulative + raw[:, 0]),
            (jnp.minimum(once, twice) > 0).all(1),
        )
        is_sound = (tail > _BODY) | ((tail > _TAIL) & is_positive & agree)
        median = (cumulative > 0.5).argmax()
        first = jnp.where(~is_sound & (index < median), index, 0).max() + 1
        last = jnp.where(~is_sound & (index > median), index, index[-1]).min() - 1
        once, twice = (jnp.divide(*each[jnp.clip(index, first, last)].T[::-1]) for each in (once, twice))
        mean = once * jnp.clip(once / twice, 0.7, 1.4)
        return MeanVariance(jnp.fmax(mean, least * raw[:, 1].sum()), first, last)

    def _diffusion(self, variance: Array) -> Array:
        """The forward stencil of a driftless price whose logarithm has this variance at each node."""
        k = jnp.exp(self.x)
        return _transposed(variance * k**2 / 2 * stencils(k)[1])


def _cross(nodes: Array) -> tuple[Array, Array]:
    """The central first difference, and what a one-sided one adds to it. Both are 0 at the ends."""
    (first, second), gaps = stencils(nodes), jnp.diff(nodes)
    return first * np.pad(np.ones(len(nodes) - 2), 1), second * jnp.pad(jnp.sqrt(gaps[:-1] * gaps[1:]), 1) / 2


def _transposed(weights: Array) -> Array:
    """A stencil's transpose. The entries that wrap around are 0."""
    return jnp.stack([jnp.roll(weights[2], 1), weights[1], jnp.roll(weights[0], -1)])


def _along_rows(weights: Array, values: Array) -> Array:
    """`apply_stencil` on the second axis."""
    padded = jnp.pad(values, ((0, 0), (1, 1)))
    return weights[0] * padded[:, :-2] + weights[1] * values + weights[2] * padded[:, 2:]
