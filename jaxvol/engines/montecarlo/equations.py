"""All that a simulation needs of a model: its dynamics as arrays, and whether its parameters are valid."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics, Factor, Piecewise, as_pieces
from jaxvol.models.parameters import Value, data_field
from jaxvol.runtime.compiled import Program


class Equations(Model):
    """A model's dynamics, in the model's place.

    Its leaves are the coefficients of the equations, whose meaning is known whatever a model's own parameters
    are. So `derivatives` can choose a step for each. Models with the same equations also share compiled code.
    """

    #: With None for each factor's `power`, which must stay static.
    coefficients: ExtendedDynamics = data_field()
    are_valid: Value = data_field()
    powers: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        """Nothing is checked, since the model was."""

    @classmethod
    def of(cls, model: Model) -> Equations:
        model.refuse_inherited("dynamics")
        return _equations(None, model)

    def dynamics(self) -> ExtendedDynamics:  # type: ignore[override]
        return self.coefficients._replace(core=_with_powers(self.coefficients.core, self.powers))

    def is_valid(self) -> Array:
        return self.are_valid


def _to_equations(_: None, model: Model) -> Equations:
    whole = ExtendedDynamics.of(model.dynamics())
    powers = tuple(factor.power for _, factor in as_pieces(whole.core))
    core = _with_powers(whole.core, (None,) * len(powers))
    core = jax.tree.map(lambda x: jnp.asarray(x, float), core, is_leaf=_is_list_of_numbers)
    coefficients = whole._replace(core=core, step_clock=jax.lax.stop_gradient(whole.clock))
    return Equations(coefficients=coefficients, are_valid=model.is_valid(), powers=powers)


def _is_list_of_numbers(value: object) -> bool:
    return type(value) in (list, tuple) and bool(value) and not isinstance(value[0], Factor)  # type: ignore[index]


def _with_powers(core: Dynamics | Piecewise, powers: tuple[Value, ...]) -> Dynamics | Piecewise:
    if isinstance(core, Piecewise):
        return core._replace(factor=core.factor._replace(power=powers[0]))
    factors = (factor._replace(power=power) for factor, power in zip(core.factors, powers, strict=True))
    return core._replace(factors=tuple(factors))


_equations = Program(_to_equations, runs_briefly=True)
