"""The choice between finite differences and simulation, for American and barrier options."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxvol.engines.grid.coefficients import has_grid
from jaxvol.engines.grid.options import Barrier, grid_prices
from jaxvol.engines.montecarlo.terms import GridContract, Options, SimulatedContract, escrowed
from jaxvol.errors import InputError, unknown_name
from jaxvol.inputs.arguments import any_traced, is_traced, whole_number
from jaxvol.inputs.curve import Curve
from jaxvol.models.base import Model

METHODS = ("auto", "pde", "simulation")
_MOST_RESOLUTION = 8


class _Default(int):
    """A number that can be told from an equal one that the caller gave."""


PATHS, SEED = _Default(100_000), _Default(0)


def uses_grid(
    model: Model, method: str, resolution: int | None, paths: int, steps: int | None, seed: int
) -> bool:
    """Whether to solve a PDE. Under "auto", any of a simulation's settings asks for a simulation."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    has_draws = paths is not PATHS or steps is not None or seed is not SEED
    is_asked = method == "pde" or resolution is not None
    if is_asked and (has_draws or method == "simulation"):
        raise InputError(
            "paths, steps and seed set a simulation, and resolution sets the PDE's grid. Give those of one method."
        )
    if is_asked and not has_grid(model):
        raise InputError(
            f"There is no PDE for {getattr(model, 'name', type(model).__name__)}, only for Black-Scholes, Heston, "
            "Bates, local vol and leverage. Leave out method and resolution to simulate it."
        )
    return method != "simulation" and not has_draws and has_grid(model)


def on_grid(
    model: Model,
    options: Options,
    curve: Curve,
    maturity: Array,
    dates: Array | None,
    barrier: Barrier | None,
    resolution: int | None,
) -> GridContract:
    """`grid_prices`, as the public functions return it."""
    if resolution is not None:
        resolution = whole_number("resolution", resolution, 1, _MOST_RESOLUTION)
    escrowed(options, curve, maturity)
    terms = options.spot, options.strike, options.is_call, maturity
    *fields, gamma = grid_prices(model, curve, *terms, dates, barrier, resolution)
    error = fields[1]
    no_paths = 0 * error if is_traced(error) else jax.device_put(0 * np.asarray(error))
    return GridContract.with_gamma([*fields, no_paths], gamma)


def with_gaps_simulated(result: GridContract, simulate: Callable[[], SimulatedContract]) -> GridContract:
    """Simulate the valid options on which the grid failed, as it may if the price has a drift and no noise."""
    if any_traced(result):
        return result
    found = jax.device_get(result)
    is_gap = np.isnan(found.price) & ~np.isnan(found.standard_error)
    if not is_gap.any():
        return result
    fields = (np.where(is_gap, new, old) for new, old in zip(simulate(), found, strict=True))
    return GridContract.with_gamma(map(jax.device_put, fields), result.gamma)
