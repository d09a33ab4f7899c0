"""What a clock and events share: each wraps a model, and passes on whatever it does not change."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.parameters import Value, data_field, numeric_array


class Part(Model):
    """A model with something added at given calendar times.

    The `core` is the model under all the parts. Its transform is taken at the business time of the maturity,
    and the events' variance is added, so the order in which parts are attached does not matter.
    """

    #: What follows "+" in the name.
    suffix: ClassVar[str]
    #: The key of `times` in `to_dict`, where both parts' times may stand side by side.
    times_key: ClassVar[str]
    model: Model
    times: Value = data_field()

    def __post_init__(self) -> None:
        self._check_model()
        self._set("times", _checked_times(self.times))
        self._check_sizes()
        super().__post_init__()
        # `jax.vmap` maps over every leaf, so a population needs a copy of these for each of its members.
        if population := self.population_shape():
            for name, shape in self._own_shapes().items():
                leaf = getattr(self, name)
                xp = jnp if isinstance(leaf, jax.core.Tracer) else np
                self._set(name, xp.broadcast_to(leaf, population + shape))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "model" not in vars(self):
            raise AttributeError(name)
        return getattr(self.model, name)

    @property
    def core(self) -> Model:
        """The model under all the parts."""
        return self.model.core if isinstance(self.model, Part) else self.model

    @property
    def name(self) -> str:  # type: ignore[override]
        """Such as "heston+clock+events"."""
        return "+".join([self.core.name, *sorted(self._suffixes())])

    def business_time(self, maturity: ArrayLike) -> Array:
        """The time that passes for the model under the parts.

        Args:
            maturity: Calendar years from today.

        Returns:
            Years of business time up to each maturity. Without a clock that is the maturity.
        """
        return self.model.business_time(maturity) if isinstance(self.model, Part) else jnp.asarray(maturity)

    def event_variance(self, maturity: ArrayLike) -> Array:
        """The variance that events add to the log price.

        Args:
            maturity: Calendar years from today. An event at exactly a maturity comes after it.

        Returns:
            The sum of the squared moves before each maturity.
        """
        if isinstance(self.model, Part):
            return self.model.event_variance(maturity)
        return jnp.zeros_like(maturity)

    def log_cf(self, u: Array, maturity: Array) -> Array:
        exponent = self.core.log_cf(u, self.business_time(maturity))
        return exponent - self.event_variance(maturity) * u * (u + 1j) / 2

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        real, imaginary = self.core.log_lewis(w, self.business_time(maturity))
        return real - self.event_variance(maturity) * (w * w + 0.25) / 2, imaginary

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        real, imaginary = self.core.coarse_log_lewis(w, self.business_time(maturity))
        return real - self.event_variance(maturity) * (w * w + 0.25) / 2, imaginary

    def transform_error(self, maturity: Array) -> Array:
        return self.core.transform_error(self.business_time(maturity))

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        return self.core.revival(w, self.business_time(maturity))

    def integrated_variance(self, maturity: Array) -> Array:
        return self.core.integrated_variance(self.business_time(maturity))

    def has_integrated_variance(self) -> bool:  # type: ignore[override]
        return self.core.has_integrated_variance()

    def is_costly(self) -> bool:
        return self.core.is_costly()

    def feller_sides(self) -> tuple[Array, Array] | None:
        return self.core.feller_sides()

    @property
    def has_transform(self) -> bool:
        return self.core.has_transform

    def options(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return self.core.options()

    @property
    def grid_nodes(self) -> int:  # type: ignore[override]
        return self.core.grid_nodes

    def is_valid(self) -> Array:
        are_in_order = jnp.all(jnp.diff(self.times) > 0) & jnp.all((self.times >= 0) & (self.times < jnp.inf))
        return super().is_valid() & are_in_order

    def refuse_inherited(self, hook: str) -> None:
        self.core.refuse_inherited(hook)

    def _dynamics_with(self, **addition: Any) -> ExtendedDynamics:
        dynamics = ExtendedDynamics.of(self.model.dynamics())
        if any(getattr(dynamics, name) is not None for name in addition):
            raise InputError(
                f"The dynamics of {type(self.core).__name__} already have the part +{self.suffix}. "
                "Attach it only once."
            )
        return dynamics._replace(**addition)

    def rolled(self, years: float) -> Model:
        """The model after `years` have passed. A part with nothing left to add is dropped."""
        raise NotImplementedError

    def _check_sizes(self) -> None:
        """Raise unless the part's own parameter has the right number of values for its times."""
        raise NotImplementedError

    def _check_model(self) -> None:
        kind = type(self).__name__
        if not isinstance(self.model, Model):
            raise InputError(
                f"{kind} wraps a model such as jaxvol.Heston(...) or fit.model, not {self.model!r:.80}."
            )
        if not (self.model.has_transform or (self.suffix == "events" and hasattr(self.model, "surface"))):
            raise InputError(
                f"{kind} needs a model with a characteristic function, which this {type(self.model).__name__} "
                'lacks. Use one such as heston, or formula="exact".'
            )
        if self._suffixes().count(self.suffix) > 1:
            raise InputError(
                f"This model already has the part +{self.suffix}. Give one {kind} all the times."
            )
        own = {self.times_key, *self._metadata("parameter")}
        if clash := own & {*self.core.parameters(), *self.core.static_values()}:
            raise InputError(
                f"{type(self.core).__name__} has a field {min(clash)}, a name that {kind} needs. Rename the field."
            )

    def _suffixes(self) -> list[str]:
        return [*(self.model._suffixes() if isinstance(self.model, Part) else []), self.suffix]

    def _set(self, name: str, value: Value) -> None:
        object.__setattr__(self, name, value)

    def _plain_values(self) -> dict[str, Any]:
        own = {
            self.times_key if name == "times" else name: np.asarray(getattr(self, name)).tolist()
            for name in ("times", *self._metadata("parameter"))
        }
        return self.model._plain_values() | own

    @classmethod
    def _prefix(cls, field: str) -> str:
        return ""  # the inner model's parameters keep their own names


def _checked_times(times: Value) -> Value:
    array = numeric_array("times", times)
    array = array.reshape(1) if array.ndim == 0 else array
    if not isinstance(array, jax.core.Tracer):
        if not (np.all(np.diff(array) > 0) and np.all((array >= 0) & (array < np.inf))):
            raise InputError(
                "times must be years from today, at least 0, in increasing order and without repeats, such as "
                f"[0.1, 0.35], but is {times!r:.80}."
            )
        array.flags.writeable = False
    return array
