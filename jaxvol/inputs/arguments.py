"""Checks of an argument that may be an array or traced, shared by the pricers, the swaps and the simulators."""

import re
import sys
import warnings
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol import checks
from jaxvol.errors import InputError

_TIMES = ("maturity", "maturities", "start", "times", "fixings", "monitoring", "exercise")
#: In years. A time beyond it was most likely meant as days.
LONGEST_MATURITY = 50
_DATE_IN_TEXT = re.compile(r"\w+[-/. ]\w+[-/., ]+\d+|\d+[A-Za-z]{3}\d+")
_PRICERS = tuple(
    f"jaxvol.{name}." for name in ("inputs", "engines", "contracts", "pricing", "runtime", "fit", "book")
)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def any_traced(*trees: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(trees)))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, and otherwise NumPy, so that host code compiles nothing."""
    return jnp if any_traced(*trees) else np


def real_array(name: str, value: Any) -> Any:
    """`value` in JAX's default float type: a NumPy array unless it is traced."""
    dtype = np.float64 if jax.enable_x64.value else np.float32
    if type(value) is float:
        return np.asarray(value, dtype)
    if is_traced(value) or (isinstance(value, list | tuple) and any(map(is_traced, value))):
        return jnp.asarray(value, dtype)
    try:
        array = np.asarray(value)
        if not (fault := _not_a_number(name, array)):
            # pandas turns its own missing value into NaN only if it is asked for floats.
            return np.asarray(value if array.dtype == object else array, dtype)
    except (TypeError, ValueError):
        fault = f"is {value!r:.80}."
    raise InputError(f"{name} must be a number or an array of numbers, but {fault}")


def _not_a_number(name: str, array: np.ndarray) -> str | None:
    """NumPy would cast a date to its count of ticks, and None to NaN."""
    examples = {type(item): item for item in array.flat}.values() if array.dtype == object else [array]
    if any(item is None for item in examples):
        return "holds None. Give a number, or NaN for one that is missing."
    first = array.flat[0] if array.size else None
    is_text_date = isinstance(first, str) and _DATE_IN_TEXT.match(first.strip())
    if is_text_date or any(map(checks.is_date, examples)):
        fault = f"holds the date {str(first)!r}." if is_text_date else "holds dates or durations."
        if name not in _TIMES:
            return f"{fault} Check which column you passed."
        return (
            f'{fault} Give years, as in (expiry - today) / np.timedelta64(365, "D"). '
            "A fit's own methods take dates as expiry=."
        )
    return "is complex. Pass its real part." if array.dtype.kind == "c" else None


def boolean_array(name: str, value: Any) -> Any:
    if not is_traced(value):
        value = np.asarray(value)
        if value.dtype != bool and not (value.dtype.kind in "iufO" and np.isin(value, (0, 1)).all()):
            raise InputError(f'{name} must be True or False. For a column of words, pass column == "call".')
    return value.astype(bool)


def years_array(name: str, value: Any) -> Any:
    """`real_array` of times from today, with a warning if they look like days."""
    array = real_array(name, value)
    if not is_traced(array) and (doubt := days_for_years(name, array)):
        warn(doubt)
    return array


def days_for_years(name: str, years: np.ndarray) -> str | None:
    """What to say of times so long that they were most likely meant as days."""
    if not (is_long := (years > LONGEST_MATURITY) & (years < np.inf)).any():
        return None
    first = years[is_long].flat[0]
    return f"{name} is {first:g}, which means {first:g} years. For {first:g} days, pass {first / 365:.4g}."


def rate_array(name: str, value: Any) -> Any:
    """`real_array` of a rate or a yield, with a warning if it looks like a percentage."""
    array = real_array(name, value)
    if not is_traced(array) and (is_large := (abs(array) >= 1) & np.isfinite(array)).any():
        first = array[is_large].flat[0]
        warn(f"{name} is {first:g}, which means {first:.0%} a year. For {first:g}%, pass {first / 100:g}.")
    return array


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if is_traced(value):
        raise InputError(f"{name} must be a Python int. Under jit, make it a static argument.")
    return checks.whole_number(name, value, low, high)


def refuse_where(is_bad: Any, name: str, value: np.ndarray, wanted: str) -> None:
    if is_bad.any():
        place = f" at index {np.argwhere(is_bad)[0].tolist()}" if value.ndim else ""
        raise InputError(f"{name} must be {wanted}, but is {value[is_bad].flat[0]}{place}.")


def increasing_times(name: str, value: Any) -> Any:
    """A list of distinct times in years, from today on. One number counts as a list of one."""
    times = (real_array if name == "maturities" else years_array)(name, value)  # a curve may be long
    if times.ndim > 1 or not times.size:
        raise InputError(f"{name} must be a list of one or more times in years, but has shape {times.shape}.")
    times = times.reshape(-1)
    if not is_traced(times):
        refuse_where(~(np.isfinite(times) & (times >= 0)), name, times, "finite and at least 0 (in years)")
        refuse_where(np.diff(times, prepend=-1) <= 0, name, times, "in increasing order, without repeats")
    return times


def common_shape(arrays: dict[str, Any], each: str = "contract") -> tuple[int, ...]:
    shapes = {name: array.shape for name, array in arrays.items() if array.shape}
    try:
        return np.broadcast_shapes(*shapes.values()) if shapes else ()
    except ValueError:
        raise InputError(
            f"These shapes do not broadcast: {shapes}. Give one value, or one per {each}."
        ) from None


def warn(message: str) -> None:
    """Warn at the line that called the pricer. jaxvol's own callers check their input themselves."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_PRICERS):
        frame, level = frame.f_back, level + 1
    if not (frame and frame.f_globals.get("__name__", "").startswith("jaxvol.")):
        warnings.warn(message, stacklevel=level)
