"""How a model declares a parameter: its meaning, shape, valid values and default search range."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxvol.errors import InputError

#: A float, a list or an array, concrete or traced.
Value = Any


@dataclass(frozen=True)
class Domain:
    """The closed range of values for which a model is defined."""

    low: float
    high: float
    wording: str

    def holds(self, value: Any) -> Any:
        return (value >= self.low) & (value <= self.high) & (abs(value) < math.inf)


REAL = Domain(-math.inf, math.inf, "a finite number")
NON_NEGATIVE = Domain(0.0, math.inf, "finite and at least 0")
CORRELATION = Domain(-1.0, 1.0, "between -1 and 1")
PROBABILITY = Domain(0.0, 1.0, "between 0 and 1")


@dataclass(frozen=True)
class Parameter:
    """`bounds` is the default search range of a fit, log-scaled where it is all above zero."""

    meaning: str
    domain: Domain
    bounds: tuple[float, float]
    shape: tuple[int, ...] = ()

    def field(self, *shape: int, default: Any = dataclasses.MISSING) -> Any:
        """The dataclass field of this parameter, with one value per factor or regime if `shape` is given."""
        spec = dataclasses.replace(self, shape=shape)
        return dataclasses.field(default=default, metadata={"parameter": spec})

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a pytree leaf. Leading axes make a population; a traced value has only its shape checked."""
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        array: Any = jax.numpy.asarray(value) * 1.0 if traced else _numbers(name, value)
        if self.shape and array.shape[-len(self.shape) :] != self.shape:
            example = np.full(self.shape, self.bounds[1] / 2).tolist()
            raise InputError(
                f"{name} needs one value per factor or regime, such as {example}, but has shape {array.shape}."
            )
        if traced:
            return array
        valid = self.domain.holds(array)
        if not valid.all():
            raise InputError(f"{name} must be {self.domain.wording}, but is {array[~valid].flat[0]}.")
        array.flags.writeable = False
        return float(array) if array.ndim == 0 else array


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:  # ragged lists
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number or an array of numbers, but is {value!r:.80}.")
    return array.astype(float)


def element_names(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Such as "kappa" for a number, and "kappa[0]" and "kappa[1]" for a pair, each with its index."""
    return {name + "".join(f"[{i}]" for i in index): index for index in np.ndindex(shape)}


def formula_field(*choices: str) -> Any:
    """A static field that picks among a model's formulas. The first is the default."""
    return dataclasses.field(default=choices[0], metadata={"choices": choices})


V0 = Parameter("variance now", NON_NEGATIVE, (1e-4, 2.0))
KAPPA = Parameter("speed of mean reversion", NON_NEGATIVE, (0.01, 50.0))
THETA = Parameter("long-run variance", NON_NEGATIVE, (1e-4, 2.0))
SIGMA = Parameter("volatility of variance", NON_NEGATIVE, (0.01, 10.0))
RHO = Parameter("correlation of price and variance", CORRELATION, (-0.999, 0.999))
SWITCH_RATES = Parameter("rates of leaving regime 1 and regime 2, per year", NON_NEGATIVE, (0.01, 100.0))
P1 = Parameter("probability of being in regime 1 now", PROBABILITY, (0.0, 1.0))
