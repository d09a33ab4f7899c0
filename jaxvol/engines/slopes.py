"""Derivatives of prices by the numbers that a fit moves, which risk to the quotes starts from.

`jax.grad` of a price would give the same. But it compiles anew for each contract's dates, and in every process. So
each engine takes these derivatives inside a stored program of its own, on inputs that are padded as its prices' are.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged

#: A derivative by each of the `fitted_values`, under its name. One that is left out is 0.
Slopes = dict[str, Any]


def fitted_values(model: Model) -> dict[str, Any]:
    """The parameters. For a model with a local vol, its `vols` instead, and any leverage's table of `variances`."""
    if not has_surface(model):
        return {name: getattr(model, name) for name in model.parameters()}
    core: Any = unwrap(model)[0]
    return {"vols": core.surface.vols} | (
        {"variances": core.variances} if isinstance(core, Leveraged) else {}
    )


def with_fitted(model: Model, values: dict[str, Any]) -> Model:
    """The model with other `fitted_values`."""
    if not has_surface(model):
        return model.replace(**values)
    core: Any
    core, _, events = unwrap(model)
    surface = core.surface.replace(vols=values["vols"])
    if isinstance(core, Leveraged):
        surface = core.replace(surface=surface, variances=values["variances"])
    return surface if events is None else events.replace(model=surface)  # type: ignore[no-any-return]


def pull_back(function: Callable[[Model], Any], model: Model) -> tuple[Any, Callable[[Any], Slopes]]:
    """`jax.vjp` by the model's `fitted_values` alone."""
    result, pull = jax.vjp(lambda values: function(with_fitted(model, values)), fitted_values(model))
    return result, lambda weights: pull(weights)[0]


def total(parts: Iterable[Slopes]) -> Slopes:
    """Their sum, as NumPy arrays."""
    found: Slopes = {}
    for part in parts:
        found |= {name: found.get(name, 0.0) + np.asarray(slope) for name, slope in part.items()}
    return found


def unpadded(slopes: Slopes, rows: int) -> Slopes:
    """Those by a local vol of so many `rows`, from those by the padded one, whose spare rows copy its last."""
    return slopes | {"vols": np.add.reduceat(np.asarray(slopes["vols"]), np.arange(rows))}
