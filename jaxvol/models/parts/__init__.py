"""Parts that attach to a model: a clock, and events."""

from jaxvol.models.base import Model
from jaxvol.models.parts.clock import Clocked
from jaxvol.models.parts.events import WithEvents
from jaxvol.models.parts.part import Part
from jaxvol.models.passing_time import rolled as rolled

#: By what follows "+" in a model's name, in the order in which names list them.
PARTS: dict[str, type[Part]] = {kind.suffix: kind for kind in (Clocked, WithEvents)}


def unwrap(model: Model) -> tuple[Model, Clocked | None, WithEvents | None]:
    """The model without its parts, its clock and its events, in whichever order they were attached."""
    clock, events = None, None
    while isinstance(model, Part):
        clock = model if isinstance(model, Clocked) else clock
        events = model if isinstance(model, WithEvents) else events
        model = model.model
    return model, clock, events
