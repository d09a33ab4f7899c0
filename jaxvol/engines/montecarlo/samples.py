"""Paths of the price and its variance, for payoffs that users write."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.engines.equations import Equations
from jaxvol.engines.markets import checked_market, flat_curve, warn_of_doubts
from jaxvol.engines.montecarlo.differences import without_derivatives
from jaxvol.engines.montecarlo.relative_paths import Paths as Paths
from jaxvol.engines.montecarlo.relative_paths import relative_paths
from jaxvol.engines.montecarlo.settings import checked_paths, checked_seed, step_count
from jaxvol.engines.montecarlo.walk import Periods, steps_by_period
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import increasing_times
from jaxvol.inputs.curve import Curve, escrow, log_carry
from jaxvol.inputs.vanillas import NO_RATE, single_model
from jaxvol.models.base import Model
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices
from jaxvol.runtime.process import with_default_settings


@with_default_settings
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
    """Independent risk-neutral paths. Their memory depends on the times, and not on the steps.

    It works under jit and vmap. The mean of a continuous payoff can be differentiated by the model, the spot
    and the curve. A payoff that jumps, such as a digital, must be smoothed first.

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
            dynamics, or under `jax.grad` by the times or by how regimes switch.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> paths = jaxvol.simulate_paths(model, spot=100, times=[0.25, 0.5], rate=0.04, paths=20_000)
        >>> print(paths.spot.shape, f"{paths.spot[:, -1].mean():.0f}")
        (20000, 2) 102
    """
    today, curve, rates = checked_market(spot, rate, dividend_yield, curve)
    curve = curve or flat_curve(today, rates)
    if today.size != 1:
        raise InputError("simulate_paths takes one spot. Scale the paths for others, or use jax.vmap.")
    model, times = single_model(model), without_derivatives(increasing_times("times", times))
    count = checked_paths(paths, least=1)
    warn_of_doubts(model, today, curve, times)
    _check_memory(count, times)

    def check_slopes(slopes: int) -> None:
        _check_memory(count, times, copies=1 + slopes)

    # The forward is applied afterwards, so that JAX itself differentiates by the spot and the curve.
    periods = Periods.of(times, steps_by_period(times, step_count(model, times[-1], steps)), curve)
    unit = relative_paths(Equations.of(model), periods, count, checked_seed(seed), check_slopes)
    return _on_curve(None, unit, today.reshape(()), curve, times)


@Program
def _on_curve(_: None, unit: Paths, spot: Array, curve: Curve, times: Array) -> Paths:
    """Paths of the price, from those of its ratio to the forward."""
    risky = spot - escrow(curve, 0.0, times[-1])
    forward = risky * jnp.exp(log_carry(curve, times))
    valid = jnp.where((risky > 0) & jnp.isfinite(forward).all(), 1.0, jnp.nan)
    return Paths(
        unit.spot * (valid * forward)[None] + escrow(curve, times, times[-1])[None], unit.variance * valid
    )


def _check_memory(paths: int, times: Array, copies: int = 1) -> None:
    each = copies * 2 * times.size * times.dtype.itemsize
    limit = _device_bytes() // 3  # the rest is for working on them
    if paths * each > limit:
        raise InputError(
            f"{paths:,} paths at {times.size:,} times{' and their derivatives' * (copies > 1)} take "
            f"{paths * each / 1e9:,.1f} GB, too much of this device's memory. Ask for fewer times, or for up to "
            f"{limit // each:,} paths a call, with a new seed for each."
        )


def _device_bytes() -> int:
    if limit := (active_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 * 2**30
    with contextlib.suppress(OSError, ValueError):  # a container's own limit
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
