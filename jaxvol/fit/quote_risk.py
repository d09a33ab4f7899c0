"""A finished fit, set up again so that its optimum can follow the quotes: `Fit.recalibrate` and `Fit.quote_risk`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxvol.calibration.objective.layout import nearness_to_the_money
from jaxvol.calibration.objective.losses import LOSS_POWERS
from jaxvol.calibration.objective.objective import Objective, objectives_for
from jaxvol.calibration.objective.problem import Data
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.box import Box
from jaxvol.calibration.record import FitRecord
from jaxvol.calibration.request import Request
from jaxvol.calibration.search.nested import best_optimum, search_nested
from jaxvol.calibration.search.prior import LEAST_NOISE, quote_noise, with_prior
from jaxvol.engines.fourier.fixed_grid import build_rule
from jaxvol.engines.slopes import Slopes
from jaxvol.errors import InputError
from jaxvol.fit.optimum import Setting, least_loss, optimum, quotes_at, sensitivity
from jaxvol.inputs.arguments import is_traced, real_array
from jaxvol.market.chain import restored_chain
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.shapes import padded


class QuoteRisk:
    """The fit's own objective and space, rebuilt from its quotes and settings."""

    def __init__(self, fit: FitRecord) -> None:
        check_differentiable(fit)
        request = _request_of(fit)
        objectives = objectives_for(request)
        earlier = request.earlier_values(objectives[0].family)
        objective = next((each for each in objectives if each.space.allows(earlier["start"])), objectives[0])
        objective, target = dataclasses.replace(objective, including=earlier["start"]), objective.target
        if "prior" in earlier:
            free_loss = fit.metrics["free_loss"] / target.loss.unit
            objective = with_prior(objective, earlier["prior"], free_loss)
        self._fit, self._space = fit, objective.space
        self._box, self._static = objective.box, objective.static

        rows, layout = target.rows, target.layout
        variance = layout.variances[layout.group[target.source[:, 0]]]
        rule = build_rule(rows.maturity[:, 0], variance, rows.strike, objective.family.example().grid_nodes)
        capacity = -(-len(target.source) // 16) * 16  # a few sizes, and little waste
        data = Data.of(rows, rule, target.loss.is_iv, 0.0, capacity)._replace(used=None)
        self._source = padded(target.source, capacity).reshape(data.quotes.strike.shape)
        self._slot, self._layout = target.slot, layout
        self._setting = Setting(
            objective.exact_problem(fit.metrics["loss"] / target.loss.unit)._replace(data=data),
            layout.intrinsic[self._source],
            np.array(LOSS_POWERS[request.options.loss], float),
            self._box.encode(earlier["start"]),
            *map(np.float64, (target.noise, target.negligible, target.variance)),
        )
        self._free: Setting | None = None
        if "prior" in earlier:
            self._free = self._without_prior(objectives, [*earlier.values()])
            self._noise = quote_noise(objective, free_loss)

    def recalibrate(self, iv: ArrayLike) -> Model:
        position = optimum(self._static, self._setting, self._inputs(self._laid_out(iv)))
        return self._model(position if is_traced(position) else self._found(position))

    def vegas(self, slopes_under: Callable[[Model], Slopes]) -> pd.DataFrame:
        """`slopes_under` gives the position's derivatives by the parameters of a model."""
        vols = self._laid_out(self._fit.quotes["iv"].to_numpy())
        inputs = self._inputs(vols)
        position = self._found(optimum(self._static, self._setting, inputs))
        slopes, _, is_flat = map(np.asarray, sensitivity(self._static, self._setting, inputs, position))
        if np.isnan(slopes).any():
            names = np.array(self._space.family.labels())[is_flat @ self._box.owner > 0]
            raise InputError(
                f"The optimum is too flat to have a derivative, along {', '.join(names) or 'some direction'}. "
                "Fix some parameters, give the fit a prior, or choose a simpler model."
            )
        gradient = self._gradient(slopes_under(self._model(position)))
        if not np.isfinite(gradient[self._space.is_free]).all():
            raise InputError(
                "value has no finite derivative by the model's parameters. Price with a smoother payoff."
            )
        by_coordinate = self._box.slopes(position) @ np.where(self._space.is_free, gradient, 0.0)
        by_input = by_coordinate @ slopes
        vega = by_input[:-1]
        if self._free is not None:
            vega = vega + by_input[-1] * np.asarray(jax.grad(self._prior_factor)(vols))
        return self._fit.quotes.assign(vega=vega[self._slot] / self._layout.vol_slope)

    def _without_prior(self, objectives: list[Objective], known: list[np.ndarray]) -> Setting:
        """The setting of the free fit, whose loss scales the prior. A fit does not store it, so it is found again."""
        with jax.core.eval_context():  # the caller may be tracing
            free = best_optimum(search_nested(objectives, known), known).best
        assert free is not None  # since the fit's own parameters have a price
        problem = free.objective.exact_problem(free.loss)._replace(data=self._setting.problem.data)
        return self._setting._replace(problem=problem, start=free.objective.box.encode(free.values))

    def _inputs(self, vols: np.ndarray | Array) -> Array:
        if self._free is None:
            return (jnp if is_traced(vols) else np).append(vols, 1.0)
        return jnp.append(vols, self._prior_factor(vols))

    def _prior_factor(self, vols: np.ndarray | Array) -> Array:
        """By how much the prior's penalty grows at these vols, as it follows `quote_noise`."""
        assert self._free is not None
        layout, iv, inputs = self._layout, vols[self._slot], jnp.append(vols, 1.0)
        nearness = nearness_to_the_money(layout.maturity, layout.strike, iv)
        sums = (
            jax.ops.segment_sum(x, layout.group, len(layout.maturities)) for x in (nearness * iv, nearness)
        )
        variance = jnp.mean(jnp.divide(*sums) ** 2)
        # A fit scales its weights so that their squares add up to 1. Here they keep the scale of the fit's own vols.
        least = LEAST_NOISE**2 * variance * (quotes_at(self._setting, inputs).weight ** 2).sum()
        return jnp.maximum(least_loss(self._static, self._free, inputs), least) / self._noise

    def _laid_out(self, iv: ArrayLike) -> np.ndarray | Array:
        return self._layout.own_vols(checked_vols(self._fit, iv))[self._source.ravel()]

    def _found(self, position: Array) -> np.ndarray:
        if np.isnan(position := np.asarray(position)).any():  # type: ignore[assignment]
            raise InputError(
                "No optimum was found near the fit: it lies in too flat a valley, or where the model has no price. "
                "Fix some parameters, give the fit a prior, or move the vols less."
            )
        return position  # type: ignore[return-value]

    def _model(self, position: np.ndarray | Array) -> Model:
        values = _decoded(None, self._box, position) if is_traced(position) else self._box.decode(position)
        named, (_, _, events) = self._space.family.split(values), unwrap(self._fit.model)
        if events is not None:
            named["move"] = self._space.family.calendar.coming(named["move"], is_one=not np.ndim(events.move))
        return self._fit.model.replace(**named)

    def _gradient(self, slopes: Slopes) -> np.ndarray:
        """Derivatives by each named parameter, as a gradient by the family's elements."""
        family = self._space.family
        gradient = np.zeros(len(family.labels()))
        for name in slopes.keys() & family.parameters().keys():
            own, places = np.asarray(slopes[name]), family.elements(name)
            is_move = name == "move" and family.calendar.events
            gradient[family.calendar.coming(places, is_one=not own.ndim) if is_move else places] = own
        return gradient


@Program
def _decoded(_: None, box: Box, position: Array) -> Array:
    return box.decode(position) + 0 * position[0]  # so that fixed values are NaN too, where the rest are


def checked_vols(fit: FitRecord, iv: ArrayLike) -> Any:
    iv = real_array("iv", iv)
    if iv.shape != (len(fit.quotes),):
        raise InputError(
            f"iv has shape {iv.shape}. Give one vol for each of the {len(fit.quotes)} rows of fit.quotes, and use "
            "jax.vmap for many scenarios."
        )
    if not is_traced(iv) and not ((iv > 0) & (iv < 10 * fit.quotes["iv"].max())).all():
        raise InputError(
            "iv must hold vols above 0 and near the fit's own, where 0.2 is 20%. Check their unit."
        )
    return iv


def check_differentiable(fit: FitRecord) -> None:
    refusals = {
        "This fit has no quotes. Load one written by `--out` or `fit.save`.": fit.quotes.empty,
        "This fit was not refined, so it is at no optimum. Fit again with refinement.": fit.status
        == "unrefined",
        "A shared fit also depends on the other days' quotes. Use fit.update(chain), which holds the structure.": (
            "shared_chains" in fit.metrics
        ),
        "The derivative of a fit needs float64. Unset JAX_ENABLE_X64.": not jax.enable_x64.value,
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _request_of(fit: FitRecord) -> Request:
    """The quotes hold the weights that were used."""
    chain, core = restored_chain(fit.quotes, fit.data), unwrap(fit.model)[0]
    options = FitOptions(
        **{
            field.name: fit.settings[field.name]
            for field in dataclasses.fields(FitOptions)
            if field.name in fit.settings
        }
    )
    return Request(
        chain,
        type(core) if core is fit.model else fit.model.name,
        options,
        start=fit.model,
        prior=fit.settings.get("prior"),
    )
