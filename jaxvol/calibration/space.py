"""A model's parameters as a point in the unit box, given bounds and fixed values."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import Model
from jaxvol.models.parameters import Parameter, element_names, static_value


class Family(NamedTuple):
    """A model's class and static options: what compiled code depends on."""

    kind: type[Model]
    options: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, kind: type[Model], formula: str | None, **static: Any) -> "Family":
        choices = kind.options().get("formula", ("exact",))
        if formula is not None and formula not in choices:
            raise unknown_name(f"{kind.name} formula", formula, choices)
        chosen = kind.static_defaults() | {name: static_value(name, value) for name, value in static.items()}
        if formula is not None and "formula" in chosen:
            chosen["formula"] = formula
        return cls(kind, tuple(chosen.items()))

    def parameters(self) -> dict[str, Parameter]:
        return self.kind.parameters(**dict(self.options))

    def labels(self) -> list[str]:
        """Each element's name, such as "kappa" or "theta_vol[0][1]", in the order of a flat vector."""
        return [
            label
            for name, parameter in self.parameters().items()
            for label in element_names(name, parameter.shape)
        ]

    def split(self, values: Any) -> dict[str, Any]:
        parts, start = {}, 0
        for name, parameter in self.parameters().items():
            size = math.prod(parameter.shape)
            parts[name], start = values[start : start + size].reshape(parameter.shape), start + size
        return parts

    def model(self, values: Any) -> Model:
        """The model with this flat vector of parameters, concrete or traced."""
        return self.kind(**self.split(values), **dict(self.options))

    def flatten(self, model: Model) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)]).astype(float)

    def elements(self, key: str) -> np.ndarray:
        """The flat positions that a name such as "kappa" or "kappa[1]" means, in that name's shape."""
        positions = self.split(np.arange(len(self.labels())))
        match = re.fullmatch(r"(\w+)((?:\[\d+\])*)", str(key).strip())
        if not match or match[1] not in positions:
            raise unknown_name(f"{self.kind.name} parameter", key, positions)
        try:
            return np.asarray(positions[match[1]][tuple(map(int, re.findall(r"\d+", match[2])))])
        except IndexError:
            raise unknown_name(f"{self.kind.name} parameter", key, self.labels()) from None


class Box(NamedTuple):
    """Each element's range. A fixed one has no width, so fixing it changes no compiled code."""

    low: Any
    high: Any

    def decode(self, point: Any) -> Any:
        xp = jnp if isinstance(point, jax.Array) else np
        is_log, span = self._scaling(xp)
        grown = self.low * xp.exp(xp.where(is_log, span, 0.0) * point)
        values = xp.where(is_log, grown, self.low + span * point)
        return values if xp is jnp else np.where(point >= 1, self.high, np.clip(values, self.low, self.high))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The nearest point in the box."""
        (is_log, span), values = self._scaling(np), np.clip(values, self.low, self.high)
        ratio = np.divide(values, self.low, out=np.ones_like(values), where=is_log)
        return np.clip(
            np.where(is_log, np.log(ratio), values - self.low) / np.where(span > 0, span, 1.0), 0, 1
        )

    def slope(self, values: np.ndarray) -> np.ndarray:
        """How fast each value moves with its coordinate."""
        is_log, span = self._scaling(np)
        return np.where(is_log, values * span, span)

    def _scaling(self, xp: Any) -> tuple[Any, Any]:
        is_log = self.low > 0
        ratio = xp.where(is_log, self.high, 1.0) / xp.where(is_log, self.low, 1.0)
        return is_log, xp.where(is_log, xp.log(ratio), self.high - self.low)


@dataclass(frozen=True)
class Space:
    """Where a fit may look. `is_given` marks the user's ranges, and `is_held` what the model fixes by default."""

    family: Family
    box: Box
    is_given: np.ndarray
    is_held: np.ndarray

    @property
    def is_free(self) -> np.ndarray:
        return self.box.high > self.box.low

    def allows(self, values: np.ndarray) -> bool:
        """Whether the values respect the user's ranges and the held values. Default ranges only guide the search."""
        is_inside = (values >= self.box.low) & (values <= self.box.high)
        return bool((is_inside | ~(self.is_given | self.is_held)).all())


def build_spaces(family: Family, bounds: Mapping[str, Any], fixed: Mapping[str, Any]) -> list[Space]:
    """One space for each choice of the values that the model holds. Bounds or a fixed value override those."""
    specs = [spec for spec in family.parameters().values() for _ in range(math.prod(spec.shape))]
    ranges, is_given = np.array([spec.bounds for spec in specs], float), np.zeros(len(specs), bool)
    for key, value in bounds.items():
        where = family.elements(key)
        ranges[where], is_given[where] = _numbers(f"The bounds of {key}", value, (*where.shape, 2)), True
    for key, value in fixed.items():
        where = family.elements(key)
        ranges[where], is_given[where] = _numbers(f"The fixed {key}", value, where.shape)[..., None], True
    for label, spec, (low, high) in zip(family.labels(), specs, ranges, strict=True):
        if not (spec.domain.holds(low) and spec.domain.holds(high)):
            given = f"fixed at {low}" if low == high else f"bounded by {low} and {high}"
            raise InputError(f"{label} must be {spec.domain.wording}, but is {given}.")
        if low > high:
            raise InputError(
                f"The lower bound of {label}, {low}, is above its upper bound, {high}. Swap them."
            )

    held = family.kind.held(**dict(family.options))
    spaces: dict[bytes, Space] = {}
    for choice in held.choices if held else ({},):
        own, is_held = ranges.copy(), np.zeros_like(is_given)
        for key, value in choice.items():
            where = family.elements(key)
            own[where], is_held[where] = np.asarray(value, float)[..., None], True
        own[is_given] = ranges[is_given]
        spaces[own.tobytes()] = Space(
            family, Box(own[:, 0].copy(), own[:, 1].copy()), is_given, is_held & ~is_given
        )
    return list(spaces.values())


def _numbers(what: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    is_range = what.startswith("The bounds")
    try:
        array = np.asarray(value, float)
        if is_range and array.shape[-1:] != (2,):
            raise ValueError
        return np.broadcast_to(array, shape)
    except (TypeError, ValueError):
        wanted = "a pair [low, high]" if is_range else "a number"
        raise InputError(
            f"{what} must be {wanted}, or one for each element, but got {value!r:.80}."
        ) from None
