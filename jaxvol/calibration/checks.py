"""Checking a fit's arguments before there is a chain, so that a long job fails at once."""

from dataclasses import replace

import numpy as np

from jaxvol.calibration.local_vol.arguments import heston_request, surface_kind
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.box import Scales
from jaxvol.calibration.parameters.space import Space
from jaxvol.calibration.request import Earlier, Request
from jaxvol.errors import InputError
from jaxvol.models.base import Model

_ANY_MATURITIES = np.geomspace(0.02, 5, 24)
_PARAMETER_OF = {"clock": "speeds", "events": "move"}


def check_options(
    model: str | type[Model], options: FitOptions, start: Earlier | None = None, prior: Earlier | None = None
) -> list[Space]:
    """Raise for an unknown model, formula or parameter, or for bad bounds.

    Returns the search spaces of the model without its clock or events, since those need a chain. For a model
    with a local vol, it returns Heston's.
    """
    request = Request(None, model, options, start=start, prior=prior)
    request = heston_request(request) if surface_kind(model) else request
    family, of_parts = request.family(_ANY_MATURITIES), [*map(_PARAMETER_OF.get, request.kind_and_parts()[1])]
    bounds, fixed = (
        {key: x for key, x in (given or {}).items() if str(key).partition("[")[0] not in of_parts}
        for given in (request.options.bounds, request.options.fixed)
    )
    return Request(None, family.kind, replace(options, bounds=bounds, fixed=fixed)).spaces(family, Scales())


def check_prior_weight(options: FitOptions, prior: object) -> None:
    if prior is None and options.prior_weight is not None:
        raise InputError(
            "--prior-weight has no effect without --prior. Give an earlier fit, or leave it out."
        )
