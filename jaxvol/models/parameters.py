"""How a model declares a parameter: its meaning, shape, valid values and default search range."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.checks import is_date
from jaxvol.errors import InputError

__all__ = [
    "CORRELATION",
    "JUMP_MEAN",
    "JUMP_RATE",
    "JUMP_VOL",
    "KAPPA",
    "NON_NEGATIVE",
    "P1",
    "PROBABILITY",
    "REAL",
    "RHO",
    "SIGMA",
    "SWITCH_RATES",
    "THETA",
    "V0",
    "Domain",
    "Held",
    "Parameter",
    "Value",
]

#: A float, a list or an array, concrete or traced.
Value = Any


@dataclass(frozen=True)
class Domain:
    """The closed range of values for which a model is defined.

    Args:
        low: The least value, or −inf.
        high: The greatest value, or inf.
        wording: Completes "sigma must be ..." in an error.
    """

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
    """One numeric field of a model.

    Args:
        meaning: A few words, for `jaxvol models` and reports.
        domain: The values for which the model is defined.
        bounds: A fit's default range on an equity index, searched in logs where it is all above 0.
        shape: Set by `field`.
        powers: Of variance and of time in the parameter's unit, such as (0, -1) for a rate per year.
            A fit extends `bounds` by them to suit the chain's vols and maturities.
        is_state: Whether it moves from day to day, as `v0` does. The other parameters are structural.
        varies: Whether the shape depends on static fields. Set by `field`.
    """

    meaning: str
    domain: Domain
    bounds: tuple[float, float]
    shape: tuple[Any, ...] = ()
    powers: tuple[float, float] = (0.0, 0.0)
    is_state: bool = False
    varies: bool = False

    def field(self, *shape: int | Callable[[Any], int], default: Any = dataclasses.MISSING) -> Any:
        """The dataclass field of this parameter, with one value per factor, regime or piece if `shape` is given.

        Args:
            *shape: Sizes. One may be a function of the static fields, as in `lambda model: len(model.knots) + 1`.
            default: The value of a model that is not given one.

        Returns:
            The field, to assign in the body of a model's class.
        """
        spec = dataclasses.replace(self, shape=shape, varies=any(map(callable, shape)))
        return dataclasses.field(default=default, metadata={"parameter": spec})

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a pytree leaf. Leading axes make a population; a traced value has only its shape checked."""
        array = numeric_array(name, value)
        if self.shape and array.shape[-len(self.shape) :] != self.shape:
            example = np.full(self.shape, self.bounds[1] / 2).tolist()
            raise InputError(
                f"{name} needs one value per factor, regime or piece, such as {example}, but has shape {array.shape}."
            )
        if isinstance(array, jax.core.Tracer):
            return array
        valid = self.domain.holds(array)
        if not valid.all():
            raise InputError(f"{name} must be {self.domain.wording}, but is {array[~valid].flat[0]}.")
        array.flags.writeable = False
        return float(array) if array.ndim == 0 else array


class Held(NamedTuple):
    """Parameters that a fit fixes by default, as `Model.held` returns them.

    Args:
        choices: Values by a parameter's name, or by one element of it such as "sigma[1]". With several
            choices a fit tries each and keeps the best.
        reason: A sentence for the fit's notes.
        tied: Parameters all of whose elements share one fitted value. Bounds or a fixed value for a
            single element untie it.
    """

    choices: tuple[dict[str, Any], ...]
    reason: str
    tied: tuple[str, ...] = ()


def numeric_array(name: str, value: Value) -> Value:
    """`value` as an array of floats: a new NumPy one, unless any of it is traced."""
    xp = jax.numpy if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)) else np
    try:
        array = xp.array(value)
    except (TypeError, ValueError):  # ragged lists, or tracers among other things
        array = np.array(None)
    if array.dtype.kind not in "iuf" and not jax.numpy.issubdtype(array.dtype, jax.numpy.floating):
        _refuse_dates(name, value)
        raise InputError(
            f"{name} must be a number or an array of numbers, but is {value!r:.80}. Give a real number for "
            "each of its values."
        )
    return array.astype(float) if xp is np else array * 1.0


def _refuse_dates(name: str, value: Any) -> None:
    """NumPy would turn a date or a duration into a count of days or of nanoseconds."""
    for item in jax.tree.leaves(value):
        if is_date(item):
            raise InputError(
                f"{name} must be in numbers, but has the date or duration {item!r:.80}. Times are in years: "
                "divide the days from today by 365."
            )


def static_value(name: str, value: Any) -> Any:
    """A field that is not a parameter, in a form that can key compiled code: sequences become tuples."""
    if isinstance(value, jax.core.Tracer):
        raise InputError(f"{name} is not a parameter, so it cannot be traced. Give it a concrete value.")
    if hasattr(value, "tolist"):
        _refuse_dates(name, value)
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        items = [static_value(name, item) for item in value]
        return getattr(value, "_make", tuple)(items)  # a named tuple keeps its class
    _refuse_dates(name, value)
    if not isinstance(value, Hashable) or (isinstance(value, float) and math.isnan(value)):
        raise InputError(f"{name} must be a number, text or a sequence of those, but has {value!r:.80}.")
    return value


def as_lists(value: Any) -> Any:
    """A static value as JSON gives it back."""
    return [as_lists(item) for item in value] if isinstance(value, tuple) else value


def element_names(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Such as "kappa" for a number, and "kappa[0]" and "kappa[1]" for a pair, each with its index."""
    return {name + "".join(f"[{i}]" for i in index): index for index in np.ndindex(shape)}


def data_field() -> Any:
    """A field that is traced like a parameter, so that new values compile nothing, but is never fitted."""
    return dataclasses.field(metadata={"data": True})


def formula_field(*choices: str) -> Any:
    """A static field that picks among a model's formulas. The first is the default."""
    return dataclasses.field(default=choices[0], metadata={"choices": choices})


V0 = Parameter("variance now", NON_NEGATIVE, (1e-4, 2.0), powers=(1, 0), is_state=True)
KAPPA = Parameter("speed of mean reversion", NON_NEGATIVE, (0.01, 50.0), powers=(0, -1))
THETA = Parameter("long-run variance", NON_NEGATIVE, (1e-4, 2.0), powers=(1, 0))
SIGMA = Parameter("volatility of variance", NON_NEGATIVE, (0.01, 10.0), powers=(0.5, -0.5))
RHO = Parameter("correlation of price and variance", CORRELATION, (-0.999, 0.999))
JUMP_RATE = Parameter("jumps per year", NON_NEGATIVE, (0.001, 20.0), powers=(0, -1))
JUMP_MEAN = Parameter("mean jump in log price", REAL, (-1.0, 1.0), powers=(0.5, 0.5))
JUMP_VOL = Parameter("standard deviation of a jump", NON_NEGATIVE, (0.01, 1.0), powers=(0.5, 0.5))
SWITCH_RATES = Parameter(
    "rates of leaving regime 1 and regime 2, per year", NON_NEGATIVE, (0.01, 100.0), powers=(0, -1)
)
P1 = Parameter("probability of being in regime 1 now", PROBABILITY, (0.0, 1.0), is_state=True)
