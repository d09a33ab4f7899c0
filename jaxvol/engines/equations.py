"""All that the grid and simulation need of a model: its dynamics as arrays, and whether it is valid."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Factor, Piecewise, as_pieces
from jaxvol.models.parameters import Value
from jaxvol.runtime.compiled import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equations:
    """A model's dynamics, as a pytree.

    Its leaves are the coefficients of the equations, whose meaning is known whatever a model's own parameters
    are. So a simulation can choose how far to bump each. Models with the same equations also share compiled code.
    """

    #: With None for each factor's `power`, which must stay static.
    coefficients: ExtendedDynamics
    is_valid: Array
    powers: tuple[float, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model) -> Equations:
        model.refuse_inherited("dynamics")
        return _equations(None, model)

    def dynamics(self) -> ExtendedDynamics:
        return self.coefficients._replace(core=_with_powers(self.coefficients.core, self.powers))

    def with_leverage_held(self) -> Equations:
        """The same equations, with no derivative by their leverage."""
        leverage = jax.lax.stop_gradient(self.coefficients.leverage)
        return self.replace(coefficients=self.coefficients._replace(leverage=leverage))

    def replace(self, **changes: Any) -> Equations:
        return dataclasses.replace(self, **changes)


def _to_equations(_: None, model: Model) -> Equations:
    whole = ExtendedDynamics.of(model.dynamics())
    powers = tuple(factor.power for _, factor in as_pieces(whole.core))
    core = _with_powers(whole.core, (None,) * len(powers))
    core = jax.tree.map(lambda x: jnp.asarray(x, float), core, is_leaf=_is_list_of_numbers)
    coefficients = whole._replace(core=core, step_clock=jax.lax.stop_gradient(whole.clock))
    return Equations(coefficients=coefficients, is_valid=model.is_valid(), powers=powers)


def _is_list_of_numbers(value: object) -> bool:
    return type(value) in (list, tuple) and bool(value) and not isinstance(value[0], Factor)  # type: ignore[index]


def _with_powers(core: Dynamics | Piecewise, powers: tuple[Value, ...]) -> Dynamics | Piecewise:
    if isinstance(core, Piecewise):
        return core._replace(factor=core.factor._replace(power=powers[0]))
    factors = (factor._replace(power=power) for factor, power in zip(core.factors, powers, strict=True))
    return core._replace(factors=tuple(factors))


_equations = Program(_to_equations, runs_briefly=True)
