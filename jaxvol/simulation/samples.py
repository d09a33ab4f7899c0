"""Paths of the price and its variance, for payoffs that users write."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.pricing.arguments import increasing_times
from jaxvol.pricing.contracts import NO_RATE, single_model
from jaxvol.pricing.curve import Curve
from jaxvol.pricing.programs import ModelProgram
from jaxvol.runtime.devices import active_devices
from jaxvol.simulation import price_paths
from jaxvol.simulation.estimates import batch_width
from jaxvol.simulation.price_paths import Move
from jaxvol.simulation.settings import checked_paths, checked_seed, step_count, without_derivatives
from jaxvol.simulation.terms import (
    checked_options,
)
from jaxvol.simulation.walk import Periods, Position, walk


class Paths(NamedTuple):
    """The underlying's price and its instantaneous variance, each (path, time)."""

    spot: Array
    variance: Array


def simulate_paths(
    model: Model,
    *,
    spot: ArrayLike | None = None,
    times: ArrayLike,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    paths: int = 100_000,
    steps: int | None = None,
    seed: int = 0,
) -> Paths:
    """Independent risk-neutral paths. Memory follows the times, not the steps. It works under jit and vmap.

    Args:
        model: One parameter set of a model that has dynamics.
        spot: Today's price of the underlying.
        times: Increasing times in years, at which to record the paths. The first may be 0.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `spot`, `rate` and `dividend_yield`.
        paths: How many to draw.
        steps: Time steps to the last time: by default 250 a year, at least 64, and more for a fast variance.
        seed: The same seed gives the same numbers on the same device.

    Returns:
        A named tuple of `spot`, whose mean is the forward, and `variance`, the instantaneous variance of the
        price's diffusion (0.04 is a volatility of 20%). Each has shape (paths, len(times)).

    Raises:
        InputError: If the times are out of order, the paths would not fit in memory, the model has no
            dynamics, or under `jax.grad` by the model or the times.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> paths = jaxvol.simulate_paths(model, spot=100, times=[0.25, 0.5], rate=0.04, paths=20_000)
        >>> print(paths.spot.shape, f"{paths.spot[:, -1].mean():.0f}")
        (20000, 2) 102
    """
    options, curve = checked_options(spot, 1.0, True, rate, dividend_yield, curve)
    if options.spot.size != 1:
        raise InputError("simulate_paths takes one spot. Scale the paths for others, or use jax.vmap.")
    model, times = without_derivatives((single_model(model), increasing_times("times", times)))
    count = checked_paths(paths, least=1)
    _check_memory(count, times)
    periods = Periods.up_to(times, step_count(model, times[-1], steps), curve)
    width = min(2 * batch_width(count), count)
    return _paths((count, width), model, options.spot.reshape(()), periods, checked_seed(seed))


@ModelProgram
def _paths(static: tuple[int, int], model: Model, spot: Array, periods: Periods, seed: Array) -> Paths:
    (count, width), key = static, jax.random.key(seed)
    # The forward is applied afterwards, so that the paths can be differentiated by the spot and the curve.
    zero = jnp.zeros(periods.end.shape)
    driftless = periods._replace(growth_at_start=zero, growth_at_end=zero)

    def record(_: Any, index: Array, before: Position, after: Position, move: Move) -> tuple[None, Paths]:
        return None, Paths(jnp.exp(after.log_spot[0]), price_paths.variance(model.dynamics(), after.state)[0])

    def add_batch(index: Array, paths: Paths) -> Paths:
        batch = walk(model, driftless, jax.random.fold_in(key, index), (1, width), record)[-1]
        # Slices clamp, so the last batch overwrites part of the one before it and needs no padding.
        return jax.tree.map(
            lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x.T, index * width, 0), paths, batch
        )

    paths = lax.fori_loop(0, -(-count // width), add_batch, Paths(*(jnp.zeros((count, len(zero))),) * 2))
    valid = jnp.where(periods.are_valid(model) & (spot > 0), 1.0, jnp.nan)
    return Paths(paths.spot * (valid * spot * jnp.exp(periods.growth_at_end)), paths.variance * valid)


def _check_memory(paths: int, times: Array) -> None:
    each, limit = (
        2 * times.size * times.dtype.itemsize,
        _device_bytes() // 3,
    )  # the rest is for working on them
    if paths * each > limit:
        raise InputError(
            f"{paths:,} paths at {times.size:,} times take {paths * each / 1e9:,.1f} GB, too much of this device's "
            f"memory. Ask for fewer times, or for up to {limit // each:,} paths a call, with a new seed for each."
        )


def _device_bytes() -> int:
    if limit := (active_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 * 2**30
    with contextlib.suppress(OSError, ValueError):  # a container's own limit
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
