"""Which arguments of `calibrate` a model with a local vol takes. All but `mixing` are for a Heston fit."""

import dataclasses
import datetime
import numbers

from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.request import Earlier, Request, earlier_events, earlier_model
from jaxvol.errors import InputError, unknown_name
from jaxvol.models import split_name
from jaxvol.models.base import Model
from jaxvol.models.local_vol import LocalVol, SurfaceModel, has_surface
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged

_MOST_MIXING = 10.0


def surface_kind(model: object) -> type[SurfaceModel] | None:
    """The class that this name or class asks for, under any events, if it has a local vol."""
    if isinstance(model, str) and "local-vol" in model:
        kind, parts = split_name(model)
        model = Leveraged if "local-vol" in parts else kind
    return model if isinstance(model, type) and issubclass(model, SurfaceModel) else None


def has_events(model: object) -> bool:
    return isinstance(model, str) and "events" in split_name(model)[1]


def mixing_of(options: FitOptions) -> float:
    mixing = (options.fixed or {}).get("mixing", 1.0)
    if (
        isinstance(mixing, bool)
        or not isinstance(mixing, numbers.Real)
        or not 0 <= float(mixing) <= _MOST_MIXING
    ):
        raise InputError(
            f"mixing must be a number from 0, which is local vol, to {_MOST_MIXING:g}, but is {mixing!r:.80}. "
            "At 1 the vol of variance is that of the Heston fit."
        )
    return float(mixing)


def heston_request(request: Request) -> Request:
    """The fit of Heston that lies under a leverage, and that sizes any events.

    Raises for any argument that the model cannot use.
    """
    kind, options = surface_kind(request.model), request.options
    assert kind is not None
    if options.events is not None and not has_events(request.model):
        raise InputError(f'{kind.name} takes no --events by itself. Fit "{kind.name}+events".')
    heston, known = ("heston+events", {"move"}) if has_events(request.model) else ("heston", set())
    bounded, fixed = (
        {key.partition("[")[0] for key in each or {}} for each in (options.bounds, options.fixed)
    )
    if kind is LocalVol:
        given = {
            "bounds": bounded - known,
            "fixed": fixed - known,
            "feller": options.feller,
            "prior": request.prior,
        }
        for name in (name for name, value in given.items() if value):
            raise InputError(
                f"local-vol has no parameters, only a table that follows the quotes, so it takes no {name}. "
                'Leave that out, or fit "heston+local-vol", whose Heston takes it.'
            )
    if "mixing" in bounded:
        raise InputError(
            'Every mixing reprices the quotes, so it cannot be fitted. Choose one: fixed={"mixing": 0.7}, or '
            "--fix mixing=0.7."
        )
    for name in fixed - kind.parameters().keys() - known:
        raise unknown_name(f"{kind.name} parameter", name, [*kind.parameters(), *known])
    mixing_of(options)
    today = getattr(request.chain, "date", None)
    events = options.events
    for earlier in (request.prior, request.start) if known else ():
        events = events or (None if earlier is None else earlier_events(earlier, today))
    if known and not events:
        raise InputError(
            f'{request.model} needs --events: their dates, such as "2026-07-29", or times in years.'
        )
    start = _heston_in("start", request.start, today) if kind is Leveraged else None
    request = dataclasses.replace(
        request, model=heston, start=start, prior=_heston_in("prior", request.prior, today)
    )
    rest = {name: value for name, value in (options.fixed or {}).items() if name != "mixing"}
    return request.with_options(fixed=rest or None, events=events)


def heston_under(model: Model) -> Model:
    """The model without its leverage. It keeps any events."""
    core, _, events = unwrap(model)
    if not isinstance(core, Leveraged):
        return model
    return core.model if events is None else events.replace(model=core.model)


def _heston_in(name: str, earlier: Earlier | None, today: datetime.date | None) -> Model | None:
    model = None if earlier is None else heston_under(earlier_model(name, earlier, today))
    return (
        None if name == "start" and has_surface(model) else model
    )  # a local vol has no Heston to start from
