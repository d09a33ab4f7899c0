"""One description of every model's stochastic dynamics, from which simulation and swaps work."""

from typing import Any, NamedTuple


class Factor(NamedTuple):
    """An independent variance factor, which adds √v dW to the return, with dW·dW' = rho dt:

        dv = kappa (level − v) dt + sigma v^power dW' + noise dZ
        level = theta + a shift that starts at 0 and moves by level_drift dt + level_vol dB

    theta, sigma, noise, level_drift and level_vol are scalars, or one value per regime.
    `power` is a Python float: 0.5 for the square-root factor, 1 for the GARCH diffusion.
    """

    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    power: float = 0.5
    noise: Any = None
    level_drift: Any = None
    level_vol: Any = None


class Jumps(NamedTuple):
    """Compensated Poisson jumps, normal in log price."""

    rate: Any
    mean: Any
    vol: Any


class Regimes(NamedTuple):
    """A two-state Markov chain with rates [λ12, λ21] that starts in regime 1 with probability p1."""

    switch_rates: Any
    p1: Any


class Dynamics(NamedTuple):
    """The log price's parts, which are independent given the regimes' path."""

    factors: tuple[Factor, ...] = ()
    constant_variance: Any = 0.0
    jumps: Jumps | None = None
    regimes: Regimes | None = None
