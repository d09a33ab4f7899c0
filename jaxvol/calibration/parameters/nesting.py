"""A simpler model as a special case of a richer one, as Heston is Bates with no jumps."""

import inspect

import numpy as np

from jaxvol.calibration.parameters.family import Family
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap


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
