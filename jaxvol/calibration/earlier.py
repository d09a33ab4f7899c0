"""An earlier fit, given as a start or a prior, brought forward to the date of the chain being fitted."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol.calibration.record import FitRecord, model_in
from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap

#: An earlier result, in any of its forms.
Earlier = FitRecord | Model | Mapping[str, Any]


def earlier_model(name: str, earlier: Earlier, today: datetime.date | None) -> Model:
    """The model in the argument `name`, with its events moved nearer by the days since it was fitted."""
    model = model_in(earlier) if isinstance(earlier, Mapping) else earlier
    model = model.model if isinstance(model, FitRecord) else model
    if not isinstance(model, Model) or model.population_shape():
        raise InputError(f"{name} must be a fit or one model, but is {model!r:.80}.")
    core, clock, events = unwrap(model)
    if events is None or not (elapsed := _years_since(earlier, today)):
        return model
    is_coming = events.times >= elapsed
    return events.replace(
        model=core if clock is None else clock.replace(model=core),
        times=events.times[is_coming] - elapsed,
        move=events.move[is_coming] if np.ndim(events.move) else events.move,
    )


def earlier_events(earlier: Earlier, today: datetime.date | None) -> list[str | float] | None:
    """The events of an earlier fit, each at the same date as it was then. None if it had none."""
    elapsed = _years_since(earlier, today)
    if given := _field(earlier, "settings").get("events"):
        return [event if isinstance(event, str) else event - elapsed for event in given]
    events = unwrap(earlier_model("prior", earlier, today))[2]
    return None if events is None else events.times.tolist() or None


def _field(earlier: Earlier, name: str) -> Mapping[str, Any]:
    """A fit's `settings` or `data`. A bare model has neither."""
    fields = vars(earlier) if isinstance(earlier, FitRecord) else earlier
    return (fields.get(name) if isinstance(fields, Mapping) else None) or {}


def _years_since(earlier: Earlier, today: datetime.date | None) -> float:
    then = _field(earlier, "data").get("date")
    return (today - datetime.date.fromisoformat(then)).days / 365 if then and today else 0.0
