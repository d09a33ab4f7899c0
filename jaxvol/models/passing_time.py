"""A model on a later date, and when two times are the same date.

A model whose coefficients depend on the time from today has a method `rolled(years)`. Any other is the same on
every date.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics

_INSTANT = 1e-20  # in years: the length left to a period that has ended, where it cannot be dropped


def rolled(model: Model, years: float) -> Model:
    """The model after `years` have passed, with the same state. `years` is a plain number, at least 0."""
    if hasattr(type(model), "rolled"):
        return model.rolled(years)  # type: ignore[attr-defined]
    if held := {field: inner for field, inner in model.submodels().items() if depends_on_date(inner)}:
        return model.replace(**{field: rolled(inner, years) for field, inner in held.items()})
    if depends_on_date(model):
        raise InputError(
            f"The dynamics of {type(model).__name__} change with time, so a later date or a theta needs the model "
            "as it will be then. Give the class a method `rolled(self, years)` that returns it."
        )
    return model


def depends_on_date(model: Model) -> bool:
    """Whether rolling changes the model."""
    if hasattr(type(model), "rolled") or any(map(depends_on_date, model.submodels().values())):
        return True
    try:
        dynamics = ExtendedDynamics.of(model.dynamics())
    except (InputError, NotImplementedError):
        return False
    parts = dynamics.clock, dynamics.events, dynamics.leverage
    return not isinstance(dynamics.core, Dynamics) or any(part is not None for part in parts)


def is_by(dates: Any, time: Any) -> Any:
    """Whether each date is at or before `time`. Times within rounding of each other are the same date."""
    kind = np.result_type(getattr(dates, "dtype", 1.0), getattr(time, "dtype", 1.0))
    rounding = 16 * float(np.finfo(kind).eps)
    return (dates <= time + rounding) | (dates * (1 - rounding) <= time)


def periods_left(ends: Any, years: float) -> tuple[np.ndarray, Any]:
    """The indices and the new ends of the periods that are left after `years`. The last period never ends."""
    if isinstance(ends, jax.core.Tracer):
        return np.arange(len(ends)), squeezed(ends - years)
    kept = np.flatnonzero(~is_by(ends, years))
    return (kept, ends[kept] - years) if len(kept) else (np.array([len(ends) - 1]), ends[-1:] + 1.0)


def squeezed(times: Any) -> Any:
    """The times, made increasing and above 0 by giving each period that has passed a negligible length."""
    return jnp.maximum(times, _INSTANT * np.arange(1, len(times) + 1))


def business_years(ends: Any, speeds: Any, years: float) -> Any:
    """`Clock.business_time`, in NumPy unless the clock is traced."""
    xp = jnp if any(isinstance(each, jax.core.Tracer) for each in (ends, speeds)) else np
    return xp.diff(xp.minimum(xp.append(ends[:-1], np.inf), years), prepend=0.0) @ speeds
