"""`Fit`: a calibration's record, with all that a user can do with it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax.typing import ArrayLike

from jaxvol.calibration.record import FitRecord
from jaxvol.fit.market import History, Market
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.process import with_default_settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxvol.fit.quote_risk import QuoteRisk
    from jaxvol.fit.surface_risk import SurfaceRisk
    from jaxvol.market.chain import Chain
    from jaxvol.models.base import Model


class Fit(FitRecord, Market):
    """A fitted model, repriced at full accuracy. It prices, rolls and shifts as a `Market`.

    Attributes:
        model: The fitted parameters.
        metrics: `quotes`, `iv_rmse` (0.0063 is 0.63 vol points), `iv_bias`, `iv_max_error` and `price_mse`,
            all unweighted; `loss`, the weighted mean square that was minimised; and `inside_spread`, the
            share of model prices between bid and ask, where the chain has those. A search adds
            `starts_at_optimum`; a prior, its `penalty` and the `free_loss` without it; and a shared fit,
            `shared_chains`.
        quotes: The chain's quotes, with `model_price`, `model_iv`, `price_error` and `iv_error` (model less market).
        status: "converged" if a further step on the full-accuracy loss of every quote would gain under 0.1%.
            Otherwise "iteration-limit" or "stalled", with a warning, or "unrefined".
        warnings: Parameters on a bound, not identified or fixed by default, and the like.
        standard_errors: By parameter, in its shape; None where it is fixed or on a bound.
        errors: Lists of metrics by "expiry" and by "moneyness" (strike over forward).
        history: The least loss that this model's swarm had found after each generation, on a summary of the
            quotes. Empty if no swarm ran on this chain.
        settings: The arguments of `calibrate` that reproduce the fit.
        data: The chain's summary: its source, what was inferred and what was dropped.
        versions: Of jaxvol and JAX.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> print(f"{100 * fit.metrics['iv_rmse']:.2f} {fit.price(strike=5000, expiry='2025-12-19'):.0f}")
        0.23 266
    """

    @with_default_settings
    def update(self, chain: Chain, *, weights: ArrayLike | None = None) -> Fit:
        """Refit only the state to a newer chain: `v0`, a moving level's value, the regime, and a clock's speeds.

        A local vol and a leverage are state too, and are fitted anew.

        Args:
            chain: From `read_chain`. It is fitted under this fit's loss, and its bounds on the state.
            weights: One per row of `chain.quotes`, on the squared errors. Default: its `weight` column.

        Returns:
            A `Fit` of that chain, whose structural parameters are exactly this one's.

        Raises:
            InputError: If the model has no state, or its structure does not price every quote.

        Example:
            >>> import jaxvol
            >>> chain = jaxvol.read_chain("data/sample_chain.csv")
            >>> fit = jaxvol.calibrate(chain, "heston")
            >>> later = fit.update(chain.select(chain.quotes["maturity"] < 0.2))
            >>> later.model.kappa == fit.model.kappa, later.model.v0 == fit.model.v0
            (True, False)
        """
        from jaxvol.calibration.single import update_state  # so that pricing a fit imports no calibrator

        return as_fit(update_state(self, chain, weights))

    @with_default_settings
    def recalibrate(self, iv: ArrayLike) -> Model:
        """The optimum near this fit, for other vols of the same quotes. This works under jit, vmap and grad.

        It keeps the fit's loss, weights, bounds, fixed values and prior. Its derivative is implicit, with the full
        Hessian, and a parameter on a bound stays there. In traced code, the parameters are NaN where no optimum
        is found, and their derivatives are NaN where it is too flat to have any.

        A local vol, and any leverage, is fitted anew with Heston's parameters, the mixing and the events held. That
        does not work in traced code.

        Args:
            iv: A vol for each row of `quotes`, where 0.2 is 20%.

        Returns:
            A model of the same kind as `model`.

        Raises:
            InputError: If `iv` has another length or no optimum is found. Also if the fit has no quotes, is
                unrefined or shared.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> higher = fit.recalibrate(fit.quotes["iv"] + 0.01)
            >>> print(f"{higher.v0**0.5 - fit.model.v0**0.5:.2f}")
            0.01
        """
        return self._risk.recalibrate(iv)

    @with_default_settings
    def quote_risk(self, value: Callable[[Model], ArrayLike] | Any) -> pd.DataFrame:
        """The vega of a position to every quote, through the fit.

        Args:
            value: A contract, a book from `jaxvol.read_book`, or a function from a model to one number that JAX
                can differentiate.

        Returns:
            `quotes`, with a column `vega`: the derivative of the value by that quote's vol. A vol point is 0.01.

        Raises:
            InputError: If the optimum is too flat to have a derivative, or `value` gives no finite number. Also
                for a fit that `recalibrate` refuses.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> risk = fit.quote_risk(lambda model: jaxvol.price(model, curve=fit.curve, strike=5000, maturity=0.5))
            >>> print(f"{0.01 * risk['vega'].sum():.0f}")  # for a vol point on every quote
            13
        """
        from jaxvol.book.slopes import slopes_of

        return self._risk.vegas(slopes_of(self, value))

    @functools.cached_property
    def _risk(self) -> QuoteRisk | SurfaceRisk:
        from jaxvol.fit.quote_risk import QuoteRisk
        from jaxvol.fit.surface_risk import SurfaceRisk

        return SurfaceRisk(self) if has_surface(self.model) else QuoteRisk(self)

    @functools.cached_property
    def _history(self) -> History:  # type: ignore[override]
        return History(self, self.data, {})

    @with_default_settings
    def plot(self) -> Figure:
        """Smiles, residuals, the term structure and the search's convergence, as a Matplotlib figure."""
        from jaxvol.report.figures import overview

        return overview(self)

    def _repr_html_(self) -> str:
        from jaxvol.report.page import notebook_summary

        return notebook_summary(self)


def as_fit(record: FitRecord) -> Fit:
    return Fit(**{field.name: getattr(record, field.name) for field in dataclasses.fields(record)})
