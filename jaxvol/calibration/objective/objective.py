"""What a fit minimises. A `Target` is one chain under one loss. An `Objective` adds parameters and penalties."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvol.calibration.objective.layout import as_chain, lay_out
from jaxvol.calibration.objective.losses import build_loss, quote_weights
from jaxvol.calibration.objective.penalties import STIFFNESSES, Guard, PenaltyWeights, Prior
from jaxvol.calibration.objective.prices import MOST_ROWS, summary_data
from jaxvol.calibration.objective.problem import Data, Problem, Static
from jaxvol.calibration.objective.summary import Smiles, Summary, summarise
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.box import ANYWHERE, Box, Within
from jaxvol.calibration.parameters.family import Family
from jaxvol.calibration.parameters.space import Space
from jaxvol.calibration.request import Request
from jaxvol.engines.european.by_maturity import arrange, row_count
from jaxvol.models.base import Model
from jaxvol.runtime.jobs import prefers_wide_batches
from jaxvol.runtime.shapes import next_power, padded, taken

_ROW_WIDTH = 128
_NEGLIGIBLE_ERROR = 1e-5  # as a share of the vols
_GRID_RESOLUTION = 1e-5  # the least time value, over the forward, whose vol the search's grid gets right


class Resolution(NamedTuple):
    """The most maturities of a chain's summary, the frequencies at each, and the model's method that prices it."""

    rows: int
    nodes: int
    transform: str = "coarse_log_lewis"


class Target:
    """One chain under one loss.

    It does not depend on the parameters, so a model shares it with the simpler models that it contains.

    Attributes:
        variance: The chain's mean at-the-money variance per year, which sets the scale of every penalty.
        noise: What the rounding and quadrature errors of full-accuracy prices add to the loss.
        negligible: A loss, or a gain, that is too small to matter.
        rows: The quotes in rows of one maturity. `source` is the quote in each place, and `slot` each quote's place.
    """

    def __init__(self, request: Request) -> None:
        self.request, self.chain = request, as_chain(request.chain)
        self.layout = layout = lay_out(self.chain)
        self.weights = quote_weights(self.chain, request.weights)
        self.loss = build_loss(request.options.loss, self.chain, layout, self.weights)
        self._summaries: dict[Resolution, Data] = {}

        price_error = max(1e-12, float(jnp.finfo(jnp.result_type(float)).eps))
        self.variance = float(np.mean(layout.variances / layout.maturities))
        self.noise = self.loss_from(price_error) + 1e-18 * self.variance
        self.negligible = self.noise + _NEGLIGIBLE_ERROR**2 * self.variance

        # Each row evaluates the transform anew, so a slow transform gets wider rows.
        width = _ROW_WIDTH * (2 if _is_slow(request.kind_and_parts()[0]) else 1)  # type: ignore[arg-type]
        self.source, self.slot, _ = arrange(layout.group, width, row_count(np.bincount(layout.group), width))
        rows = taken(self.loss.quotes, self.source)
        is_padding = self.slot[self.source] != np.arange(self.source.size).reshape(self.source.shape)
        self.rows = rows._replace(maturity=rows.maturity[:, :1], weight=rows.weight * ~is_padding)

    def loss_from(self, price_error: float) -> float:
        """The loss if every price were wrong by this share of the forward."""
        return float(np.sum((self.loss.quotes.weight * price_error / self.loss.quotes.vega) ** 2))

    @functools.cached_property
    def every_quote(self) -> Data:
        least = 16 if prefers_wide_batches() else 128  # rows; a CPU skips those that are only padding
        return Data.of(self.rows, None, self.loss.is_iv, 0.0, least * next_power(len(self.source) / least, 4))

    def summarised(self, resolution: Resolution) -> Data:
        resolution = Resolution(min(resolution.rows, len(self._summary.smiles.vol)), resolution.nodes)
        if resolution not in self._summaries:
            is_finest = resolution.rows == len(self._summary.smiles.vol)
            summary = self._summary if is_finest else self._summary.pooled(resolution.rows)
            self._summaries[resolution] = summary_data(summary, self.loss.is_iv, resolution.nodes)
        return self._summaries[resolution]

    @functools.cached_property
    def _summary(self) -> Summary:
        # On the grid, a far wing's vol is mostly quadrature error, which would lead the search astray.
        # So such quotes count for less here. The last stage counts them in full.
        layout, quotes = self.layout, self.loss.quotes
        trust = np.clip(quotes.time_value / _GRID_RESOLUTION, 1e-4, 1.0) if self.loss.is_iv else 1.0
        smiles = Smiles(
            layout.maturity, layout.strike, layout.iv, trust * quotes.weight, layout.spot, layout.discount
        )
        return summarise(smiles, MOST_ROWS)


@dataclass(frozen=True, eq=False)
class Objective:
    """A `target`'s loss plus the penalties, over one `space` of parameters. `dataclasses.replace` varies it.

    Attributes:
        prior: A penalty on leaving an earlier fit.
        holds_wings_up: Whether to penalise time values below zero, which a diverging formula can give.
        within: Limits on the steps, besides the box's.
        including: Parameters that the box is stretched to include, since default ranges only guide the search.
    """

    target: Target
    space: Space
    prior: Prior | None = None
    holds_wings_up: bool = False
    within: Within = ANYWHERE
    including: np.ndarray | None = None

    @property
    def family(self) -> Family:
        return self.space.family

    @property
    def options(self) -> FitOptions:
        return self.target.request.options

    @functools.cached_property
    def box(self) -> Box:
        return self.space.box if self.including is None else self.space.box.stretched(self.including)

    @functools.cached_property
    def static(self) -> Static:
        has_feller = bool(self.options.feller) and self.family.example().feller_sides() is not None
        return Static(self.family.core, has_feller, prefers_wide_batches())

    @property
    def stiffnesses(self) -> tuple[float, ...]:
        """The rising weights on the constraints' penalties, one for each stage. Without constraints there is
        one.
        """
        if self.static.has_feller or self.holds_wings_up:
            return STIFFNESSES
        return STIFFNESSES[: 2 if self.family.example().can_rebound else 1]

    def problem(self, data: Data, stiffness: float = STIFFNESSES[0]) -> Problem:
        """The objective as compiled code takes it, on one of the target's sets of quotes."""
        box, size = self.box, len(self.family.core.labels()) + self.family.calendar.slots
        prior = self.prior or Prior(0 * box.span, box.scale, 0 * box.span)
        prior = padded(prior, size)._replace(weight=padded(prior.weight, size, 0.0))
        weights = PenaltyWeights.of(stiffness, self.target.variance, self.holds_wings_up)
        guard = Guard.at(
            self.target.layout.maturities[-1], self.target.layout.variances[-1], self.target.variance
        )
        return Problem(data, box.padded(size), self.family.calendar.periods(), prior, weights, guard)

    def exact_problem(self, expected_cost: float) -> Problem:
        """The problem for the last stage.

        There, the limits on a diverging formula's tail and humps are soft: exceeding them costs about as much
        as the loss itself.
        """
        problem = self.problem(self.target.every_quote, STIFFNESSES[-1])
        # The adaptive panels measure a narrow dip differently at each step, which makes their penalty noisy.
        # So where there is a guard, it does the steering, and this penalty is only a backstop.
        margin = 1.5 if Guard.is_needed(self.family.example()) else 0.0
        weights = problem.weights._replace(tail=np.float64(expected_cost / 2), hump_margin=np.float64(margin))
        return problem._replace(weights=weights)


@functools.lru_cache(maxsize=256)
def _is_slow(kind: type[Model]) -> bool:
    return kind._is_slow()


def objectives_for(request: Request) -> list[Objective]:
    """An objective for each choice of the values that the model fixes by default, such as today's regime.

    Most models have only one choice.
    """
    target = Target(request)
    family = request.family(target.layout.maturities)
    return [Objective(target, space) for space in request.spaces(family, target.layout.scales)]
