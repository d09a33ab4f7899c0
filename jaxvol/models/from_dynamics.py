"""The hooks that a model gets when it writes `dynamics` and no `log_cf`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.dynamics import AnyDynamics, Dynamics, ExtendedDynamics, Piecewise, as_pieces
from jaxvol.models.fields import Fields
from jaxvol.models.parameters import CORRELATION, NON_NEGATIVE, PROBABILITY, REAL
from jaxvol.models.transforms import affine

if TYPE_CHECKING:
    from jaxvol.models.base import Model

#: The fields of the dynamics that may be negative, or have an upper limit. The others are at least 0.
_DOMAINS = {"rho": CORRELATION, "p1": PROBABILITY, "mean": REAL, "level_drift": REAL}


def hooks(dynamics: Callable[[Any], AnyDynamics]) -> dict[str, Any]:
    """`Model`'s methods and properties by name, for a model whose equations are `dynamics(model)`."""

    def affine_dynamics(model: Model) -> ExtendedDynamics:
        whole = tidied(model, dynamics(model))
        if reason := affine.obstacle(whole):
            raise InputError(
                f"No transform follows from the dynamics of {type(model).__name__}, which are not affine: {reason}. "
                "Give the class a `log_cf` method, or price by simulation, as with jaxvol.simulate_price."
            )
        return whole

    def log_cf(self: Model, u: Array, maturity: Array) -> Array:
        whole = affine_dynamics(self)
        exponent = affine.log_cf(whole.core, u, whole.business_time(maturity), self._keeps_time_order)
        return exponent - whole.event_variance(maturity) * u * (u + 1j) / 2 if whole.events else exponent

    def log_lewis(
        self: Model, w: Array, maturity: Array, accuracy: affine.Accuracy = "exact"
    ) -> tuple[Array, Array]:
        whole = affine_dynamics(self)
        time = whole.business_time(maturity)
        real, imaginary = affine.log_lewis(whole.core, w, time, self._keeps_time_order, accuracy)
        return real - whole.event_variance(maturity) * (w * w + 0.25) / 2 if whole.events else real, imaginary

    def approximate(accuracy: affine.Accuracy) -> Callable[..., tuple[Array, Array]]:
        def method(self: Model, w: Array, maturity: Array) -> tuple[Array, Array]:
            is_slow = _is_slow(affine_dynamics(self))
            return log_lewis(self, w, maturity, accuracy) if is_slow else self.log_lewis(w, maturity)

        return method

    def revival(self: Model, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        whole = affine_dynamics(self)
        return affine.revival(whole.core, w, whole.business_time(maturity))

    def is_valid(self: Model) -> Array:
        return Fields.is_valid(self) & _is_in_domain(tidied(self, dynamics(self)).core)

    def trait(question: Callable[[ExtendedDynamics], Any]) -> Callable[[Model], Any]:
        return lambda model: _ask(question, dynamics, model)

    def is_slow(kind: type[Model]) -> bool:
        try:
            example = kind(**{name: np.full(x.shape, x.bounds[0]) for name, x in kind.parameters().items()})
        # The class needs other fields too. Assuming that it is slow costs time, but no accuracy.
        except TypeError:
            return True
        return _ask(_is_slow, dynamics, example)

    can_rebound = property(trait(lambda whole: any(f.has_gaussian_terms for _, f in as_pieces(whole.core))))
    return {
        "log_cf": log_cf,
        "log_lewis": log_lewis,
        "coarse_log_lewis": approximate("coarse"),
        "_finer_log_lewis": approximate("finer"),
        "_guard_log_lewis": approximate("guard"),
        "_slope_error": trait(_slope_error),
        "_is_slow": classmethod(is_slow),
        "has_log_cf": property(trait(lambda whole: affine.obstacle(whole) is None)),
        "can_rebound": can_rebound,
        "_limits_humps": True,
        "revival": revival,
        "is_valid": is_valid,
    }


def tidied(model: Model, dynamics: AnyDynamics) -> ExtendedDynamics:
    """`ExtendedDynamics.of`, which also lets through a population whose closed forms act element by element."""
    is_elementwise = (
        isinstance(dynamics, Dynamics)
        and bool(model.population_shape())
        and not any(model.leaf_shapes())
        and dynamics.regimes is None
        and not any(factor.has_gaussian_terms for factor in dynamics.factors)
    )
    return ExtendedDynamics(dynamics) if is_elementwise else ExtendedDynamics.of(dynamics)  # type: ignore[arg-type]


def _ask(
    question: Callable[[ExtendedDynamics], Any], dynamics: Callable[[Any], AnyDynamics], model: Model
) -> Any:
    """The answer to a question about the form of the dynamics, which all members of a population share."""
    if model.population_shape():
        leaves, structure = jax.tree.flatten(model)
        members = zip(leaves, model.leaf_shapes(), strict=True)
        model = jax.tree.unflatten(
            structure,
            [leaf[(0,) * (np.ndim(leaf) - len(x))] if np.ndim(leaf) else leaf for leaf, x in members],
        )
    return question(ExtendedDynamics.of(dynamics(model)))


def _is_slow(whole: ExtendedDynamics) -> bool:
    return isinstance(whole.core, Piecewise) or bool(affine.Split.of(whole.core).integrated.factors)


def _slope_error(whole: ExtendedDynamics) -> float:
    """As `Model._slope_error`. The finer transform is exact, unless its factors depend on the regime."""
    return (
        1e-5 if isinstance(whole.core, Dynamics) and affine.Split.of(whole.core).integrated.regimes else 0.0
    )


def _is_in_domain(core: Dynamics | Piecewise) -> Array:
    """Whether the equations describe a process. A user's formulas for them can give a negative rate, say."""
    parts: list[Any] = [*(factor for _, factor in as_pieces(core)), core.jumps, core.regimes]
    fields = [("constant_variance", core.constant_variance)]
    fields += [item for part in parts if part for item in part._asdict().items() if item[1] is not None]
    checks = (jnp.all(_DOMAINS.get(name, NON_NEGATIVE).holds(value)) for name, value in fields)
    return functools.reduce(jnp.logical_and, checks)
