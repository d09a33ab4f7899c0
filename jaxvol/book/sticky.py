"""Delta and gamma when the model moves with the spot, as it does if the quotes' vols or the local vol are held."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.book.book import Fitted
from jaxvol.contracts import value as engines
from jaxvol.engines.job import Job
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import namespace
from jaxvol.models.base import Model

_HELD = {
    "moneyness": "the model's parameters",
    "local-vol": "the local vol at each price",
    "strike": "each quote's vol",
}


def sticky_note(sticky: str) -> str:
    return f"Delta and gamma are sticky-{sticky}: they hold {_HELD[sticky]} as the spot moves."


class Moved(NamedTuple):
    """The model at a lower spot, at today's and at a higher one. They are a `step` apart, as a share of the spot."""

    models: tuple[Model, ...]
    step: float

    @classmethod
    def of(cls, fitted: Fitted | None, sticky: str, for_europeans: bool = False) -> Moved | None:
        """None if the model stays as it is under this rule."""
        if sticky == "moneyness":
            return None
        if fitted is None:
            raise InputError(f"Sticky-{sticky} Greeks need a whole fit, and this is a bare model.")
        down, middle, up = fitted.around_spot(sticky, for_europeans)
        step = float(up.curve.spot / middle.curve.spot) - 1
        return None if up.model is middle.model else cls((down.model, middle.model, up.model), step)

    def added(self, result: Any, under: Callable[[Model], Any], spot: Any) -> Any:
        """`result`, with the model's move added to its delta and gamma. `under` prices by another model.

        All three prices are at the same spot, so that the difference never crosses a barrier.
        """
        (down, middle, up), step = map(under, self.models), self.step * spot
        by_model = (up.price - down.price) / (2 * step)
        curvature = (up.delta - down.delta) / step + (up.price - 2 * middle.price + down.price) / step**2
        return result._replace(delta=result.delta + by_model, gamma=result.gamma + curvature)


def sticky_valuation(
    job: Job,
    moved: Moved | None,
    *,
    most_cost: float = math.inf,
    is_padded: bool = False,
    has_gamma: bool = False,
) -> engines.Valuation:
    """With `has_gamma`, a simulation that gives no gamma runs twice more to find it."""

    def valued(job: Job) -> engines.Valuation:
        result = engines.valuation(job, engines.estimate(job, most_cost=most_cost, is_padded=is_padded))
        return jax.tree.map(namespace(result).asarray, result)

    result, engine = valued(job), engines.choose(job)
    if has_gamma and engine is engines.SIMULATION and np.isnan(result.gamma).all():
        result = result._replace(gamma=engines.SIMULATION.gamma(job, lambda job: valued(job).delta))
    if moved is None:
        return result
    if engine is engines.GRID:  # where the three prices need the same resolution, so that their errors cancel
        job = job.replace(settings=job.settings._replace(resolution=job.settings.resolution or 1))
    return moved.added(result, lambda model: valued(job.replace(model=model)), job.spot)
