"""`Fit.recalibrate` and `Fit.quote_risk` under a local vol, with or without leverage."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxvol.calibration.local_vol.bootstrap import fit_surface
from jaxvol.calibration.local_vol.fit import jumps_of, refit_surface_model, with_events
from jaxvol.calibration.local_vol.leverage import by_surface, with_leverage
from jaxvol.calibration.local_vol.sensitivity import pulled_back
from jaxvol.calibration.local_vol.smiles import Smiles, arrange_smiles
from jaxvol.calibration.objective.layout import Layout, lay_out, nearness_to_the_money
from jaxvol.calibration.objective.losses import quote_weights
from jaxvol.calibration.record import FitRecord
from jaxvol.engines.slopes import Slopes
from jaxvol.errors import InputError
from jaxvol.fit.quote_risk import check_differentiable, checked_vols
from jaxvol.fit.shifts import requoted
from jaxvol.inputs.arguments import is_traced
from jaxvol.market.chain import restored_chain
from jaxvol.models.base import Model
from jaxvol.models.parts import unwrap
from jaxvol.models.parts.leverage import Leveraged


class SurfaceRisk:
    """Heston's parameters, the mixing and any events are held. The local vol and the leverage follow the quotes."""

    def __init__(self, fit: FitRecord) -> None:
        check_differentiable(fit)
        self._fit = fit

    def recalibrate(self, iv: ArrayLike) -> Model:
        iv = checked_vols(self._fit, iv)
        if is_traced(iv):
            raise InputError(
                "A local vol cannot be fitted again under jit, vmap or grad. Call recalibrate once for each scenario, "
                "and take derivatives with quote_risk."
            )
        moves = iv - self._fit.quotes["iv"].to_numpy()
        model, has_converged = refit_surface_model(
            self._fit.model, requoted(self._fit, self._fit.curve, moves)
        )
        if not has_converged:
            raise InputError(
                "No local vol was found for these vols. Move them less, or check them for arbitrage."
            )
        return model

    def vegas(self, slopes_under: Callable[[Model], Slopes]) -> pd.DataFrame:
        """`slopes_under` gives the position's derivatives by the tables of a model."""
        model, layout, smiles, slots = self._optimum
        core, _, events = unwrap(model)
        surface, slopes = core.surface, slopes_under(model)  # type: ignore[attr-defined]
        by_vols = slopes.get("vols", 0.0)
        if isinstance(core, Leveraged) and np.any(slopes.get("variances", 0.0)):
            by_vols = by_vols + by_surface(core, jumps_of(events), slopes["variances"])
        by_vol, by_level = pulled_back(smiles, jumps_of(events), surface, by_vols * surface.vols)

        # An expiry's level, which sets its prior, is a mean of its quotes' vols.
        is_fitted, row = slots >= 0, np.maximum(slots, 0) // smiles.vol.shape[1]
        nearness = is_fitted * nearness_to_the_money(layout.maturity, layout.strike, layout.iv)
        vega = is_fitted * by_vol.ravel()[slots] + by_level[row] * nearness / np.bincount(row, nearness)[row]
        if not np.isfinite(vega).all():
            raise InputError("value has no finite derivative by the local vol. Price with a smoother payoff.")
        return self._fit.quotes.assign(vega=vega / layout.vol_slope)

    @functools.cached_property
    def _optimum(self) -> tuple[Model, Layout, Smiles, np.ndarray]:
        """The model and its quotes' layout. It is fitted again, since a stored one may be short of its optimum."""
        core, _, events = unwrap(self._fit.model)
        chain, jumps = restored_chain(self._fit.quotes, self._fit.data), jumps_of(events)
        layout, far_wings = lay_out(chain), core.surface.far_wings  # type: ignore[attr-defined]
        smiles, slots = arrange_smiles(chain, layout, quote_weights(chain, None), far_wings)
        model: Model
        model, _, has_converged = fit_surface(smiles, jumps, far_wings)
        if not has_converged:
            raise InputError(
                "The search for some expiry's local vol was cut short, so it has no derivative. "
                "Look for stale or mistyped quotes."
            )
        if isinstance(core, Leveraged):
            model = with_leverage(core.model, float(core.mixing), model, jumps)
        return with_events(model, events), layout, smiles, slots
