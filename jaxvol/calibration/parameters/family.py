"""The models among which a fit chooses, their parameters as one flat vector, and the simpler models inside."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.calibration.parameters.calendar import Calendar
from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import Model
from jaxvol.models.parameters import Parameter, element_names, static_value
from jaxvol.models.parts import Part, unwrap
from jaxvol.numerics.optimize.least_squares import Numbers

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _cached(function: _Function) -> _Function:
    return functools.lru_cache(maxsize=256)(function)  # type: ignore[return-value]


class Family(NamedTuple):
    """All the models among which a fit chooses. In `options`, a field that holds a model has that model's family.

    The flat vector has the model's own parameters first, then the moves and speeds of its parts.
    """

    kind: type[Model]
    options: tuple[tuple[str, Any], ...]
    calendar: Calendar = Calendar()

    @classmethod
    def of(cls, kind: type[Model], formula: str | None, **fields: Any) -> "Family":
        """`fields` replace the defaults of static fields, or give examples of the models that other fields hold."""
        choices = kind.options().get("formula", ("exact",))
        if formula is not None and formula not in choices:
            raise unknown_name(f"{kind.name} formula", formula, choices)
        options = kind.static_defaults() | kind.model_fields() | kind._default_models() | fields
        if formula is not None and "formula" in options:
            options["formula"] = formula
        return cls(kind, tuple((name, _option(name, value)) for name, value in options.items()))

    @property
    def core(self) -> "Family":
        """The family without its clock and events. Compiled code depends only on this, and takes those as
        data.
        """
        return Family(self.kind, self.options)

    @property
    def name(self) -> str:
        return "+".join([self.kind.name, *self.calendar.parts])

    def static(self) -> dict[str, Any]:
        return {name: value for name, value in self.options if not isinstance(value, Family)}

    @_cached
    def parameters(self) -> dict[str, Parameter]:
        fields = {name: x.example() if isinstance(x, Family) else x for name, x in self.options}
        return self.kind.parameters(**fields) | self.calendar.parameters()

    @_cached
    def labels(self) -> list[str]:
        """Each element's name, such as "kappa" or "theta_vol[0][1]", in the order of the flat vector."""
        return [
            label for name, spec in self.parameters().items() for label in element_names(name, spec.shape)
        ]

    def specs(self) -> list[Parameter]:
        """Each element's parameter."""
        return [spec for spec in self.parameters().values() for _ in range(math.prod(spec.shape))]

    def state_names(self) -> list[str]:
        """The parameters that move from day to day. Where none of the model's own says so, v0 does."""
        has_marks = any(spec.is_state for spec in self.core.parameters().values())
        return [n for n, spec in self.parameters().items() if spec.is_state or (n == "v0" and not has_marks)]

    def is_among(self, names: list[str]) -> np.ndarray:
        """Which elements belong to these parameters."""
        return np.array([label.partition("[")[0] in names for label in self.labels()])

    def split(self, values: Numbers) -> dict[str, Numbers]:
        named, start = {}, 0
        for name, parameter in self.parameters().items():
            size = math.prod(parameter.shape)
            named[name], start = values[start : start + size].reshape(parameter.shape), start + size
        return named

    def model(self, values: Numbers) -> Model:
        """The model with this flat vector of parameters. Without parts, they may be traced."""
        named = self.split(values)
        return self.calendar.attach(self._built(named), named)

    @_cached
    def example(self) -> Model:
        """One model of the `core` family, for questions whose answer is the same for all of them.

        Making it also checks the static fields.
        """
        return self.core.model(np.array([spec.bounds[0] for spec in self.core.specs()]))

    @_cached
    def is_slow(self) -> bool:
        """Whether the exact transform is slow enough for the model to offer a coarse one."""
        return self.example().has_transform and self.kind._is_slow()

    @_cached
    def has_exact_slopes(self) -> bool:
        """Whether JAX can differentiate the exact transform. It cannot if a user's calls out to other code."""
        values, one = self.core.flatten(self.example()), jnp.ones(1)
        try:
            jax.eval_shape(jax.jacfwd(lambda values: self.core.model(values).log_lewis(one, one)), values)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    @_cached
    def is_costly(self) -> bool:
        """Whether prices need a numerical solver. Under a paper's approximate formula they do not."""
        return self.example().is_costly() and self.static().get("formula", "exact") == "exact"

    def flatten(self, model: Model) -> np.ndarray:
        own = [np.ravel(getattr(model, name)) for name in self.core.parameters()]
        return np.concatenate([*own, self.calendar.values_of(model)]).astype(float)

    def elements(self, key: str) -> np.ndarray:
        """The flat positions that a name such as "kappa" or "kappa[1]" means, in that name's shape."""
        positions = self.split(np.arange(len(self.labels())))
        match = re.fullmatch(r"([\w.]+)((?:\[\d+\])*)", str(key).strip())
        if not match or match[1] not in positions:
            raise unknown_name(f"{self.name} parameter", key, positions)
        try:
            return np.asarray(positions[match[1]][tuple(map(int, re.findall(r"\d+", match[2])))])
        except IndexError:
            raise unknown_name(f"{self.name} parameter", key, self.labels()) from None

    def _built(self, named: dict[str, Numbers], prefix: str = "") -> Model:
        own = {name: named[prefix + name] for name in self.core.parameters() if "." not in name}
        others = {
            n: x._built(named, f"{prefix}{n}.") if isinstance(x, Family) else x for n, x in self.options
        }
        return self.kind(**own, **others)


def _option(name: str, value: Any) -> object:
    if value is Model or isinstance(value, Part) or (isinstance(value, type) and issubclass(value, Part)):
        raise InputError(
            f"A fit needs to know which model the field {name} holds, and that one can have no clock or events. "
            "Annotate the field with a class such as jaxvol.Heston, or pass an example of the whole as start=."
        )
    if isinstance(value, Model):
        return Family.of(type(value), None, **value.static_values(), **value.submodels())
    return (
        Family.of(value, None)
        if isinstance(value, type) and issubclass(value, Model)
        else static_value(name, value)
    )


def lineage(kind: type[Model] | None) -> list[type[Model]]:
    """A model's class, and those inside it, from the richest to the simplest."""
    return [kind, *lineage(kind.inner)] if kind else []


def values_of(model: Model, family: Family) -> np.ndarray:
    """A model of this family, or of a simpler one, as this family's parameters."""
    core = unwrap(model)[0]
    if type(core) is not family.kind:
        assert family.kind.inner is not None
        inner = Family.of(family.kind.inner, None)
        core = _lifted(family, core if type(core) is inner.kind else inner.model(values_of(core, inner)))
    return np.concatenate([family.core.flatten(core), family.calendar.values_of(model)])


@_cached
def added_terms(family: Family) -> np.ndarray:
    """Marks the drifts and noises that let the variance go below zero. The plain model inside has them at 0."""
    is_added = np.zeros(len(family.labels()), bool)
    for kind in lineage(family.kind.inner) if family.example().can_rebound else ():
        if not (plain := Family.of(kind, None).example()).can_rebound:
            is_added[: len(family.core.labels())] = values_of(plain, family.core) == 0
            break
    return is_added


def _lifted(family: Family, inner: Model) -> Model:
    static = {name: value for name, value in family.static().items() if name != "formula"}
    accepted = inspect.signature(family.kind.from_inner).parameters
    if all(argument.kind is not argument.VAR_KEYWORD for argument in accepted.values()):
        # A user's hook may take the inner model alone.
        static = {name: value for name, value in static.items() if name in accepted}
    return family.kind.from_inner(inner, **static)
