"""One backward time step of the pricing equation, by the modified Craig-Sneyd scheme.

Values are arrays (price, layer, variance), where the layers are contracts on the same nodes. The terms in the
price alone and in the variance alone are implicit, one after the other. The mixed derivative and the jumps are
explicit. Early exercise is solved within the stage in the price. Derivatives are by the price and not its
logarithm, so that a forward contract has no spatial error.

See in 't Hout and Foulon (2010), "ADI finite difference schemes for option pricing in the Heston model with
correlation", arXiv:0811.3427.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.dynamics import Factor, Jumps
from jaxvol.numerics import mesh
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import tridiagonal

_IMPLICIT = 1 / 3  # the scheme's θ: the least that is stable at any step, and it damps a payoff's kink


class VarianceAxis(NamedTuple):
    """The nodes, and two matrices that multiply values from the right: the variance's generator per unit of
    business time, and ρσv ∂/∂v, which is its share of the mixed derivative."""

    nodes: Array
    generator: Array
    mixed: Array

    @classmethod
    def of(cls, factor: Factor, nodes: Array) -> "VarianceAxis":
        # Five nodes to a stencil cost no more than three, since the matrices are applied as dense ones.
        indices, weights = mesh.interpolation(nodes, nodes, points=5)
        _, first, second = jnp.einsum(
            "dnp,npm->dmn", weights, jnp.eye(len(nodes))[indices], precision="highest"
        )
        # At the top the variance only drifts down, which needs no boundary condition.
        is_inside, drift = nodes < nodes[-1], factor.kappa * (factor.theta - nodes)
        generator = jnp.where(
            is_inside, drift * first + factor.sigma**2 * nodes / 2 * second, jnp.minimum(drift, 0.0) * first
        )
        return cls(nodes, generator, is_inside * factor.rho * factor.sigma * nodes * first)

    def implicit_inverses(self, spans: Array) -> Array:
        """The matrices that solve the implicit stage in the variance, for steps of `spans` in business time.

        One serves every price, so inverting it, by Gauss-Jordan elimination, turns the stage into one product.
        """
        identity = jnp.eye(len(self.nodes))

        def eliminate(index: Array, table: Array) -> Array:
            row, column, unit = table[:, index, :], table[:, :, index], identity[index]
            return table - (column - unit)[:, :, None] * ((row + unit) / row[:, index, None])[:, None, :]

        return lax.fori_loop(
            0, len(identity), eliminate, identity - _IMPLICIT * spans[:, None, None] * self.generator
        )


class PriceAxis(NamedTuple):
    """The nodes, and the stencils (3, price, 1, 1) of S ∂/∂S and of S²/2 ∂²/∂S²."""

    nodes: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, nodes: Array) -> "PriceAxis":
        first, second = mesh.stencils(nodes)
        return cls(nodes, (nodes * first)[..., None, None], (nodes**2 / 2 * second)[..., None, None])

    def after_jump(self, log_growth: Array, variance: Array) -> Array:
        """The matrix that gives a function's mean after the price is multiplied by a lognormal factor, whose
        own mean is exp(`log_growth`) and whose logarithm has this `variance`.

        A function that is linear between nodes is a sum of call spreads, so Black's formula gives its mean. That
        overstates the jump's variance by about a sixth of a squared cell, which the last term takes back.
        """
        nodes, identity = self.nodes, jnp.eye(len(self.nodes))
        forward = nodes[:, None] * jnp.exp(log_growth)
        calls = black_price(forward, nodes[1:-1], 1.0, jnp.sqrt(jnp.maximum(variance, 1e-16)), True)
        calls = jnp.concatenate([forward - nodes[0], calls, 0 * forward], 1)
        spreads = -jnp.diff(calls) / jnp.diff(nodes)
        matrix = -jnp.diff(spreads, prepend=1.0, append=0.0)
        excess = (matrix * (nodes / forward - 1) ** 2).sum(1) - jnp.expm1(variance)
        curvature = mesh.apply_stencil(self.second[..., 0], identity)
        excess = jnp.clip(
            excess, 0.0, (matrix * (mesh.half_differences(nodes) / nodes) ** 2).sum(1).clip(0) / 4
        )
        return matrix - excess[:, None] * _product(matrix, curvature)


class Step(NamedTuple):
    """A step's length in business time, the growth of the log price over it against the nodes, the leverage
    at each price, its matrix from `implicit_inverses`, and any change in the value beyond a barrier."""

    span: Array
    drift: Array
    leverage: Array
    variance_inverse: Array | None
    beyond_barrier: Array | float | None = None


class Equation(NamedTuple):
    """What stays the same from step to step. `is_live` (price, layer, 1) is 0 where a barrier fixes the value."""

    price: PriceAxis
    variance: VarianceAxis | None
    constant_variance: Array | float
    jumps: Jumps | None
    jump_matrix: Array | None
    is_live: Array

    @classmethod
    def of(
        cls,
        price: PriceAxis,
        variance: VarianceAxis | None,
        constant_variance: Array | float,
        jumps: Jumps | None,
        is_live: Array,
    ) -> "Equation":
        matrix = None if jumps is None else price.after_jump(jumps.mean + jumps.vol**2 / 2, jumps.vol**2)
        return cls(price, variance, constant_variance, jumps, matrix, is_live)

    def step_back(self, values: Array, step: Step, floor: Array | None = None) -> Array:
        """The values one step earlier, with the first layer kept above `floor` (price, 1), if there is one."""
        price, variance, constant_variance, jumps, jump_matrix, is_live = self
        leverage, drift = step.leverage[:, None, None], step.drift
        if jumps is not None:
            drift -= jumps.rate * step.span * jnp.expm1(jumps.mean + jumps.vol**2 / 2)
        diffusion = (
            step.span * leverage**2 * (constant_variance + (0.0 if variance is None else variance.nodes))
        )
        in_price = is_live * (diffusion * price.second + drift * price.first)
        below, diagonal, above = -_IMPLICIT * in_price
        solve_in_price = tridiagonal.solver(below, 1 + diagonal, above)

        if floor is not None:
            lift = tridiagonal.lifter(below[:, 0], 1 + diagonal[:, 0], above[:, 0])

        def explicit(values: Array) -> Array | float:
            total: Array | float = 0.0
            if variance is not None:
                total += leverage * mesh.apply_stencil(price.first, _product(values, variance.mixed))
            if jumps is not None and jump_matrix is not None:
                total += jumps.rate * (after(jump_matrix, values) - values)
            return step.span * is_live * total

        def solve(change: Array) -> tuple[Array, Array]:
            """The result of the stage in the price, and of the stage in the variance that follows it."""
            change = solve_in_price(change)
            if floor is not None:
                rise = lift(jnp.maximum(floor - values[:, 0] - change[:, 0], 0.0))
                change += jnp.pad(rise[:, None], [(0, 0), (0, 1), (0, 0)])
            return change, change if step.variance_inverse is None else _product(
                change, step.variance_inverse
            )

        change = explicit(values) + mesh.apply_stencil(in_price, values)
        if variance is not None:
            change += step.span * _product(values, variance.generator)
        if step.beyond_barrier is not None:
            change += (1 - is_live) * step.beyond_barrier
        halfway, predicted = solve(change)
        implicit = mesh.apply_stencil(in_price, predicted) + (predicted - halfway) / _IMPLICIT
        return values + solve(change + explicit(predicted) / 2 + (0.5 - _IMPLICIT) * implicit)[1]


def after(matrix: Array, values: Array) -> Array:
    """Apply a matrix from `after_jump` along the price."""
    return jnp.tensordot(matrix, values, 1, precision="highest")


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
