"""Heston times a leverage function: stochastic local volatility."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models import model_from_dict
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.heston import Heston
from jaxvol.models.local_vol import LocalVol, SurfaceModel, is_table, widest_knot
from jaxvol.models.parameters import NON_NEGATIVE, Parameter, Value, data_field
from jaxvol.models.passing_time import is_by, squeezed

MIXING = Parameter("factor on Heston's volatility of variance; 0 is local vol", NON_NEGATIVE, (0.0, 1.0))


class Leveraged(SurfaceModel):
    """Heston, with its vol scaled by a leverage L so that it reprices a local vol surface.

        dS/S = (r − q)dt + L(t, S)√v dW,  L² = local variance / E[v | S]
        dv = κ(θ − v)dt + mixing·σ√v dW′,  dW dW′ = ρ dt

    The table of E[v | S] comes from `calibrate`, and is right only for the parameters it was made with. Other
    parameters keep the leverage, and so give other prices.

    Args:
        model: The Heston model, before mixing. Its parameters keep their names, as in `model.kappa`.
        surface: The local vol.
        mixing: Scales Heston's `sigma`.
        times: Increasing times in years. European options are priced up to the last.
        knots: A row of increasing values of x = ln(price / forward) for each time.
        variances: E[v | x] at each knot. Its logarithm is linear in x and in time, and flat beyond the table.

    Raises:
        InputError: If the models are of other kinds, or the table's shapes or values are wrong.
    """

    name = "heston+local-vol"
    model: Heston
    surface: LocalVol
    mixing: Value = MIXING.field(default=1.0)
    times: Value = data_field()
    knots: Value = data_field()
    variances: Value = data_field()

    def __post_init__(self) -> None:
        if type(self.model) is not Heston or not isinstance(self.surface, LocalVol):
            raise InputError(
                f"{self.name} holds a Heston model and a local vol, not {self.model!r:.80} and "
                f'{self.surface!r:.80}. Make it with calibrate(chain, "{self.name}").'
            )
        self._check_table("times", "knots", "variances")
        super().__post_init__()

    def __getattr__(self, name: str) -> Any:
        if name not in Heston.parameters():
            raise AttributeError(name)
        return getattr(self.model, name)

    @property
    def mixed(self) -> Heston:
        """The Heston model that drives the variance."""
        return self.model.replace(sigma=self.mixing * self.model.sigma)

    @property
    def last_time(self) -> Value:
        """The last time for which the leverage was calibrated, in years."""
        return self.times[-1]

    def leverage_at(self, time: ArrayLike, x: ArrayLike) -> Array:
        """The leverage at times in years and at x = ln(price / forward), which broadcast."""
        return self.surface.local_vol_at(time, x) / jnp.sqrt(jnp.vectorize(self.mean_variance)(time, x))

    def mean_square(self, start: ArrayLike, end: ArrayLike, x: Array) -> Array:
        return self.surface.mean_square(start, end, x) / self.mean_variance(jnp.add(start, end) / 2, x)

    def mean_variance(self, time: ArrayLike, x: Array) -> Array:
        """The table's E[v | x] at one time."""
        times, knots, variances = map(jnp.asarray, (self.times, self.knots, self.variances))
        place = jnp.interp(time, times, jnp.arange(len(times), dtype=times.dtype))
        row = place.astype(int)
        before, after = (
            jnp.interp(x, knots[i], jnp.log(variances[i]))
            for i in (row, jnp.minimum(row + 1, len(times) - 1))
        )
        return jnp.exp(before + (place - row) * (after - before))

    def padded(self) -> Leveraged:
        return self.replace(surface=self.surface.padded())

    def rolled(self, years: float) -> Leveraged:
        """The model after `years` have passed, with the same leverage at each date and the same variance.

        The table's times are also the steps of the European pricer, which must be short while the price is still
        near one point. So the times that have passed are used again, counted from the new date.
        """
        surface = self.surface.rolled(years)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (self.times, self.knots)):
            return self.replace(surface=surface, times=squeezed(self.times - years))
        has_passed = is_by(self.times, years)
        if has_passed[-1]:
            raise InputError(
                f"The leverage ends after {self.times[-1]:.3g} years, so it cannot be rolled by {years:.3g}. "
                "Fit a newer chain."
            )
        ahead = self.times[~has_passed] - years
        again = self.times[has_passed & (self.times < ahead[-1])]
        times = np.union1d(ahead, again[abs(again[:, None] - ahead).min(1) > 1e-9])
        place = np.interp(times + years, self.times, np.arange(len(self.times))).round(6)
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        xp = jnp if isinstance(self.variances, jax.core.Tracer) else np
        logs, interpolate = xp.log(self.variances), xp.vectorize(xp.interp, signature="(n),(n),(n)->(n)")
        earlier = interpolate(self.knots[after], self.knots[before], logs[before])
        variances = self.variances[after] * xp.exp((after - place)[:, None] * (earlier - logs[after]))
        return self.replace(surface=surface, times=times, knots=self.knots[after], variances=variances)

    def held_in_price(self, log_move: Callable[[Value], Value]) -> Leveraged:
        """The model that has the same leverage at each price, once the log of the forward at each time has moved."""
        knots = self.knots - log_move(self.times)[:, None]
        return self.replace(surface=self.surface.held_in_price(log_move), knots=knots)

    def extent(self, time: ArrayLike) -> Array:
        """The |x| beyond which the leverage has been flat, up to this time."""
        return jnp.maximum(self.surface.extent(time), widest_knot(self.times, self.knots, time))

    def dynamics(self) -> ExtendedDynamics:  # type: ignore[override]
        # The leverage never reads Heston's parameters. Blanking them there lets a simulation differentiate by them.
        tables = self.padded().replace(
            model=Heston(v0=0.0, kappa=0.0, theta=0.0, sigma=0.0, rho=0.0), mixing=0.0
        )
        return ExtendedDynamics(self.mixed.dynamics(), leverage=tables)

    def is_valid(self) -> Array:
        return super().is_valid() & is_table(self.times, self.knots, self.variances)

    def feller_sides(self) -> tuple[Array, Array] | None:
        return self.mixed.feller_sides()

    def __repr__(self) -> str:
        size = " by ".join(map(str, np.shape(self.variances)))
        return f"Leveraged(model={self.model!r}, mixing={self.mixing!r}, <{size} knots>)"

    @classmethod
    def _nested(cls, values: dict[str, Any]) -> dict[str, Any]:
        own = {name: value for name, value in values.items() if name not in Heston.parameters()}
        heston = {name: value for name, value in values.items() if name not in own}
        return own | {"model": model_from_dict({"model": "heston", **heston})}

    def _plain_values(self) -> dict[str, Any]:
        own = {
            name: value for name, value in super()._plain_values().items() if not name.startswith("model.")
        }
        return self.model._plain_values() | own

    @classmethod
    def _prefix(cls, field: str) -> str:
        return ""  # Heston's parameters keep their own names, and the surface has none
