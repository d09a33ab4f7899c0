"""Dupire (1994): a volatility that is a function of time and of the price."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, ExtendedDynamics
from jaxvol.models.parameters import Value, data_field, numeric_array
from jaxvol.models.parts.part import Part
from jaxvol.models.passing_time import periods_left

_ROWS = 48


class SurfaceModel(Model):
    """A model that holds a table over time and x = ln(price / forward). It is priced on a grid, or by paths."""

    if TYPE_CHECKING:

        @property
        def times(self) -> Value: ...

        @property
        def surface(self) -> LocalVol: ...

        @property
        def last_time(self) -> Value: ...

    @property
    def has_transform(self) -> bool:
        return False

    def is_costly(self) -> bool:
        return True

    def mean_square(self, start: ArrayLike, end: ArrayLike, x: Array) -> Array:
        """At each x, the average over one time step of the square of the local vol, or of the leverage."""
        raise NotImplementedError

    def padded(self) -> Self:
        """The same model with spare periods in its local vol, so that most surfaces share compiled code."""
        raise NotImplementedError

    def log_cf(self, u: Array, maturity: Array) -> NoReturn:
        raise InputError(
            f"{self.name} has no characteristic function. Use jaxvol.price, fit.density or jaxvol.simulate_paths."
        )

    def _check_table(self, times: str, knots: str, values: str) -> None:
        """Turn the three fields into arrays, and raise unless they make a table."""
        for name in (times, knots, values):
            array = numeric_array(name, getattr(self, name))
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
            object.__setattr__(self, name, array)
        table = [getattr(self, name) for name in (times, knots, values)]
        shapes = [array.shape for array in table]
        if len(shapes[1]) != 2 or 0 in shapes[1] or shapes != [shapes[1][:1], shapes[1], shapes[1]]:
            raise InputError(
                f"{knots} and {values} each need one row for each of the {times}, all of one length, but "
                f"their shapes are {shapes[1]} and {shapes[2]} for {shapes[0]}."
            )
        if all(isinstance(array, np.ndarray) for array in table) and not is_table(*table):
            raise InputError(
                f"{times} must increase from above 0, each row of {knots} must increase, and {values} must be "
                "above 0. All must be finite."
            )

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        ranks = {name: 1 if name == "times" else 2 for name in self._metadata("data")}
        tables = {name: np.shape(getattr(self, name))[-rank:] for name, rank in ranks.items()}
        return super()._own_shapes() | tables

    def _plain_values(self) -> dict[str, Any]:
        tables = {name: np.asarray(getattr(self, name)).tolist() for name in self._metadata("data")}
        return super()._plain_values() | tables


class LocalVol(SurfaceModel):
    """Local volatility, fitted to every quote: dS/S = (r − q)dt + σ(t, S) dW.

    The surface is a function of x = ln(price / forward), so it moves with the spot. It is constant in time
    from one of `times` to the next. Its logarithm is linear in x between knots, and flat beyond them.

    Args:
        times: Increasing times in years. Row i holds up to `times[i]`, and the last goes on after it.
        knots: A row of increasing values of x for each time.
        vols: The local vol at each knot: 0.2 is 20%.
        far_wings: Price European options on a finer mesh, which gives vols out to eight standard deviations in place
            of five, and takes ten times as long. A fit sets it if it has quotes that far out.

    Raises:
        InputError: If the shapes differ, the times or knots do not increase, or a vol is not above 0.

    Example:
        >>> import jaxvol
        >>> table = {"times": [1.0], "knots": [[-0.5, 0.5]], "vols": [[0.3, 0.15]]}
        >>> model = jaxvol.model_from_dict({"model": "local-vol", **table})
        >>> print(f"{jaxvol.model_vol(model, spot=100, strike=90, maturity=0.5):.3f}")
        0.220
    """

    name = "local-vol"
    times: Value = data_field()
    knots: Value = data_field()
    vols: Value = data_field()
    far_wings: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.far_wings, bool):
            raise InputError(f"far_wings must be true or false, but is {self.far_wings!r:.80}.")
        self._check_table("times", "knots", "vols")
        super().__post_init__()

    @property
    def surface(self) -> LocalVol:
        """Itself, so that both models with a local vol offer it under one name."""
        return self

    @property
    def last_time(self) -> Value:
        """The last time that the model reaches, in years. A local vol goes on for ever."""
        return np.array(np.inf)

    def local_vol_at(self, time: ArrayLike, x: ArrayLike) -> Array:
        """The local vol at times in years and at x = ln(price / forward), which broadcast."""
        row = jnp.minimum(jnp.searchsorted(jnp.asarray(self.times), time), len(self.times) - 1)
        knots, log_vols = jnp.asarray(self.knots), jnp.log(self.vols)
        return jnp.sqrt(jnp.vectorize(lambda row, x: local_variance(knots[row], log_vols[row], x))(row, x))

    def mean_square(self, start: ArrayLike, end: ArrayLike, x: Array) -> Array:
        times, knots, log_vols = jnp.asarray(self.times), jnp.asarray(self.knots), jnp.log(self.vols)
        start, end = jnp.asarray(start), jnp.asarray(end)
        row = jnp.searchsorted(times[:-1], start, side="right")

        def across_periods() -> Array:
            shares = jnp.diff(jnp.clip(times.at[-1].set(jnp.inf), start, end), prepend=start)
            variances = jax.vmap(local_variance, (0, 0, None))(knots, log_vols, x)
            return jnp.tensordot(shares / jnp.where(end > start, end - start, 1.0), variances, 1)

        is_within = (end <= times[row]) | (row == len(times) - 1)
        return jax.lax.cond(is_within, lambda: local_variance(knots[row], log_vols[row], x), across_periods)

    def padded(self) -> LocalVol:
        spare = -len(self.times) % _ROWS
        rows = np.minimum(np.arange(len(self.times) + spare), len(self.times) - 1)
        times = self.times[rows] * np.append(np.ones(len(self.times)), 2 + np.arange(spare))
        return self.replace(times=times, knots=self.knots[rows], vols=self.vols[rows])

    def rolled(self, years: float) -> LocalVol:
        """The surface after `years` have passed. It stays a function of the price over its forward."""
        kept, times = periods_left(self.times, years)
        return self.replace(times=times, knots=self.knots[kept], vols=self.vols[kept])

    def held_in_price(self, log_move: Callable[[Value], Value]) -> LocalVol:
        """The surface that has the same vol at each price, once the log of the forward at each time has moved."""
        return self.replace(knots=self.knots - log_move(self.times)[:, None])

    def extent(self, time: ArrayLike) -> Array:
        """The |x| beyond which the local vol has been flat, up to this time."""
        return widest_knot(self.times, self.knots, time)

    def dynamics(self) -> ExtendedDynamics:  # type: ignore[override]
        return ExtendedDynamics(Dynamics(constant_variance=1.0), leverage=self.padded())

    def reach(self, maturity: ArrayLike, deviations: float) -> tuple[Array, Array]:
        """The lowest and highest x within so many standard deviations, each taken at the vol on the way."""
        ends = jnp.minimum(jnp.asarray(self.times).at[-1].set(jnp.inf), maturity)
        spans = jnp.diff(ends, prepend=0.0)
        variances = jax.vmap(local_variance, (0, 0, None))

        def advance(_: int, x: Array) -> Array:
            variance = spans @ variances(self.knots, jnp.log(self.vols), x)
            return x + (jnp.array([-1.0, 1.0]) * deviations * jnp.sqrt(variance) - drift * variance) / 32

        drift = jnp.array([0.5, -0.5])  # of the log price, as puts and as calls weigh it
        low, high = jax.lax.fori_loop(0, 32, advance, jnp.zeros(2))
        return low, high

    def is_valid(self) -> Array:
        return jnp.asarray(is_table(self.times, self.knots, self.vols))

    def feller_sides(self) -> None:
        return None

    def _plain_values(self) -> dict[str, Any]:
        return {name: x for name, x in super()._plain_values().items() if name != "far_wings" or x}

    def __repr__(self) -> str:
        return f"LocalVol(<{' by '.join(map(str, np.shape(self.vols)))} knots>)"


def has_surface(model: object) -> TypeGuard[SurfaceModel]:
    """Whether this is a model with a local vol. Under events it is a `WithEvents`, which has the same attributes."""
    return isinstance(model.core if isinstance(model, Part) else model, SurfaceModel)


def without_leverage(model: Model) -> Model:
    """A fitted leverage reprices its local vol. So on the fit's date, that alone gives the same European prices, and
    far sooner. Any other model is returned as it is."""
    if not has_surface(model):
        return model
    return model.replace(model=model.surface) if isinstance(model, Part) else model.surface


def local_variance(knots: Array, log_vols: Array, x: Array) -> Array:
    """The local variance at each x, from one period's knots."""
    # A sum of ramps needs no search, so it compiles to one loop.
    ramps = jnp.clip((x[..., None] - knots[:-1]) / jnp.diff(knots), 0.0, 1.0)
    return jnp.exp(2 * (log_vols[0] + ramps @ jnp.diff(log_vols)))


def widest_knot(times: Value, knots: Value, time: ArrayLike) -> Array:
    """The largest |x| in a table's rows, up to the first whose time is at or after `time`."""
    has_begun = jnp.append(0.0, times[:-1]) <= time
    return jnp.where(has_begun, jnp.maximum(-knots[:, 0], knots[:, -1]), 0.0).max() + 1e-12


def is_table(times: Value, knots: Value, values: Value) -> Value:
    are_finite = (times < np.inf).all() & (abs(knots) < np.inf).all() & (values < np.inf).all()
    do_increase = (times[1:] > times[:-1]).all() & (knots[:, 1:] > knots[:, :-1]).all()
    return are_finite & do_increase & (times > 0).all() & (values > 0).all()
