"""Which arguments of `calibrate` a model with a local vol takes. All but `mixing` are for its Heston fit."""

import dataclasses
import numbers

from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.request import Earlier, Request, earlier_model
from jaxvol.errors import InputError, unknown_name
from jaxvol.models import SURFACES, model_class, split_name
from jaxvol.models.base import Model
from jaxvol.models.local_vol import LocalVol, SurfaceModel
from jaxvol.models.parts.leverage import Leveraged

_MOST_MIXING = 10.0


def surface_kind(model: object) -> type[SurfaceModel] | None:
    """The class that this name or class asks for, if it has a local vol."""
    if isinstance(model, str) and "local-vol" in model:
        kind, parts = split_name(model)
        name = "+".join([kind.name, *parts])
        model = model_class(name) if name in SURFACES else None
    return model if isinstance(model, type) and issubclass(model, SurfaceModel) else None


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
    """The fit of Heston that lies under a leverage. Raises for any argument that the model cannot use."""
    kind, options = surface_kind(request.model), request.options
    assert kind is not None
    if options.events is not None:
        raise InputError(
            f"{kind.name} takes no --events, since it matches each expiry by itself. Leave them out."
        )
    if kind is LocalVol:
        given = {name: getattr(options, name) for name in ("bounds", "fixed", "feller")}
        for name in (name for name, value in (given | {"prior": request.prior}).items() if value):
            raise InputError(
                f"local-vol has no parameters, only a table that follows the quotes, so it takes no {name}. "
                'Leave that out, or fit "heston+local-vol", whose Heston takes it.'
            )
        return dataclasses.replace(request, model="heston", start=None, prior=None)
    if "mixing" in (options.bounds or {}):
        raise InputError(
            'Every mixing reprices the quotes, so it cannot be fitted. Choose one: fixed={"mixing": 0.7}, or '
            "--fix mixing=0.7."
        )
    for name in (options.fixed or {}).keys() - kind.parameters():
        raise unknown_name(f"{kind.name} parameter", name, kind.parameters())
    mixing_of(options)
    fixed = {name: value for name, value in (options.fixed or {}).items() if name != "mixing"}
    start, prior = _heston_in("start", request.start), _heston_in("prior", request.prior)
    request = dataclasses.replace(request, model="heston", start=start, prior=prior)
    return request.with_options(fixed=fixed or None)


def _heston_in(name: str, earlier: Earlier | None) -> Model | None:
    model = None if earlier is None else earlier_model(name, earlier, None)
    return model.model if isinstance(model, Leveraged) else model
