"""A model's implied vols and its density, by strike and maturity."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.engines.european.by_maturity import RowPricer, by_maturity
from jaxvol.engines.european.missing import is_given, or_nan, standing_in
from jaxvol.engines.european.populations import Repricing, Results, Task, for_population, takes_blocks
from jaxvol.engines.european.prices import FINE_LEWIS, price_by_method, unchecked_prices
from jaxvol.engines.fourier import density as fourier_density
from jaxvol.engines.fourier import saddle_point
from jaxvol.engines.grid.marginals import Marginals
from jaxvol.engines.status import Status, reasons
from jaxvol.errors import InputError
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import (
    NO_RATE,
    Europeans,
    refuse_invalid,
    single_model,
    user_contracts,
    with_escrow,
)
from jaxvol.models.base import Model
from jaxvol.models.local_vol import LocalVol, has_surface
from jaxvol.numerics.black import black_implied_vol, black_vega
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

_VOL_ERROR_LIMIT = 5e-4
_SHARED_ERROR = 1e-7  # the largest estimated error of a vol that is kept from a shared transform
_LEAST_VALUE_OVER_ERROR = 20  # below this, the error over vega no longer measures the vol's error


class VolResult(NamedTuple):
    """Implied vols, their estimated absolute errors, and a status code that is 0 where all is well."""

    vol: Array
    error: Array
    status: Array

    @property
    def reason(self) -> np.ndarray:
        """The status in words: "ok", or the cause and the remedy. Not available in traced code."""
        return reasons(self.status)


@with_default_settings
def model_vol(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    missing: ArrayLike | None = None,
) -> Array:
    """A model's Black-Scholes vols. The arguments broadcast, and it works under jit, vmap and grad.

    Under a closed-form transform they are good to 1e-6 out to ten standard deviations and beyond.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`. Or a population, whose parameters
            have leading axes: those then come first in the result, before the contracts'.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        missing: Stands for each vol that would be NaN, and has a derivative of 0, so that a gradient survives it.
            A number, or an array that broadcasts to the result.

    Returns:
        Vols, where 0.2 is 20%. One whose estimated error passes 5e-4 is NaN; `model_vol_with_error` says why.

    Raises:
        InputError: If a spot, strike or maturity is out of range, is a date or is None, or shapes differ.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(f"{jaxvol.model_vol(model, spot=100, strike=50, maturity=7 / 365):.4f}")
        0.3853
    """
    given = refuse_invalid(user_contracts(spot, strike, maturity, rate, dividend_yield, True, curve))
    if takes_blocks(model, contracts := with_escrow(given, curve), missing):
        return for_population(_task(model, 1), model, contracts, missing)[0]
    model = single_model(model)
    return standing_in(missing, by_maturity(lambda rows: _vols(model, rows, "saddle-point").vol, contracts))


@with_default_settings
def model_vol_with_error(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
) -> VolResult:
    """`model_vol`, with each vol's estimated error, and the reason for any that is missing.

    Args:
        model: One parameter set, such as `jaxvol.Heston(...)` or `fit.model`. Or a population, whose parameters
            have leading axes: those then come first in the result, before the contracts'.
        spot: Today's price of the underlying.
        strike: In the spot's currency.
        maturity: In years.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.

    Returns:
        A named tuple of `vol`, `error` and `status` (0 where all is well), whose `reason` is in words.

    Raises:
        InputError: If an argument is not numeric, or the shapes do not broadcast.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(jaxvol.model_vol_with_error(model, spot=100, strike=100, maturity=0).status)
        7
    """
    contracts = with_escrow(user_contracts(spot, strike, maturity, rate, dividend_yield, True, curve), curve)
    if takes_blocks(model, contracts):
        return VolResult(*for_population(_task(model, 3), model, contracts))
    model = single_model(model)
    return by_maturity(lambda rows: _vols(model, rows, "saddle-point"), contracts)


def _task(models: Model, outputs: int) -> Task:
    """A population's vols. Only those that a shared transform leaves in doubt get a line of their own."""
    if has_surface(models) or not (models.has_transform and saddle_point.has_own_lines(models)):
        return Task(_unchecked_vols, "lewis", outputs)
    return Task(_unchecked_vols, FINE_LEWIS, outputs, Repricing(_is_doubtful, "saddle-point"))


def _is_doubtful(results: Results, contracts: Europeans) -> Array:
    """The estimate is upwards of twenty times the true error. Bad input would do no better on another line."""
    _, error, status = results
    is_good = (status == Status.OK.value) & (
        error <= max(_SHARED_ERROR, 500 * float(jnp.finfo(error.dtype).eps))
    )
    return (
        ~is_good & (status != Status.BAD_PARAMETERS.value) & contracts.is_valid() & (contracts.maturity > 0)
    )


@with_default_settings
def density(model: Model, curve: Curve, strike: ArrayLike, maturity: ArrayLike) -> Array:
    """The risk-neutral density of the underlying's price at each strike, or NaN where it cannot be trusted."""
    contracts = refuse_invalid(user_contracts(None, strike, maturity, NO_RATE, NO_RATE, True, curve))
    model = single_model(model)
    if not (model.has_transform or has_surface(model)):
        raise InputError('A formula for prices alone has no density. Fit with formula="exact".')
    return by_maturity(lambda rows: _densities(model, rows, "lewis"), with_escrow(contracts, curve))


def local_vol(model: Model, curve: Curve, strike: ArrayLike, maturity: ArrayLike) -> Array:
    """The model's local vol where the price is at each strike."""
    if not has_surface(model):
        raise InputError(f'A {model.name} fit has no local vol. Fit "local-vol" or "heston+local-vol".')
    contracts = refuse_invalid(user_contracts(None, strike, maturity, NO_RATE, NO_RATE, True, curve))
    return _local_vols(None, model.surface.padded(), with_escrow(contracts, curve))


@Program
def _local_vols(_: None, surface: LocalVol, contracts: Europeans) -> Array:
    driven = contracts.driven()
    vol = surface.local_vol_at(driven.maturity, jnp.log(driven.strike / driven.forward_and_discount()[0]))
    # The escrowed cash does not move, so the whole price's vol is less than that of the driven part.
    return jnp.where(driven.is_valid(), vol * driven.strike / contracts.strike, jnp.nan)


def vol_rows(model: Model | Marginals, rows: Europeans, method: str) -> VolResult:
    vol, error, status = _unchecked_vols(model, rows, method)
    return VolResult(or_nan(vol, status), error, status)


def _unchecked_vols(model: Model | Marginals, rows: Europeans, method: str) -> VolResult:
    """`vol_rows`, before the vols that their status refuses are made NaN."""
    forward, discount = rows.forward_and_discount()
    is_call = rows.strike >= forward
    price, error, status = unchecked_prices(model, rows._replace(is_call=is_call), method)
    vol = black_implied_vol(price / discount, forward, rows.strike, rows.maturity, is_call)
    if isinstance(model, Model) and not model.has_transform:  # a formula's only error is rounding
        error = 16 * jnp.finfo(vol.dtype).eps * forward
    error = jnp.where(is_given(status), error, jnp.nan)
    vol_error = lax.stop_gradient(error / (discount * black_vega(forward, rows.strike, rows.maturity, vol)))
    is_known = (vol_error <= _VOL_ERROR_LIMIT) & (price > _LEAST_VALUE_OVER_ERROR * error)
    status = jnp.where((status == Status.OK.value) & ~is_known, Status.NO_TIME_VALUE.value, status)
    vol *= jnp.where(status == Status.FORMULA_OUTSIDE_BOUNDS.value, jnp.nan, 1.0)  # such a price is given
    return VolResult(vol, vol_error, status)


def _density_rows(model: Model | Marginals, rows: Europeans, _: str) -> Array:
    is_live = (rows.maturity > 0) & (rows.maturity < jnp.inf) & model.is_valid()
    is_valid = rows.is_valid() & is_live
    driven = rows.driven()
    forward, is_reached = driven.forward_and_discount()[0], driven.strike > 0
    strike = jnp.where(is_valid & is_reached, driven.strike / forward, 1.0)
    maturity = jnp.where(is_live, rows.maturity, 0.0)
    if isinstance(model, Marginals):
        value = strike * model.fine.density(model.fine.at(maturity), strike)
        is_valid &= price_by_method(model, rows, "lewis").status == Status.OK.value
    else:
        value = fourier_density.invert(model, maturity, jnp.log(strike))
    return jnp.where(is_reached, value / (strike * forward), 0.0) * jnp.where(is_valid, 1.0, jnp.nan)


_vols, _densities = RowPricer(vol_rows), RowPricer(_density_rows)
