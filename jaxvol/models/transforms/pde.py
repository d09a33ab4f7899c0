"""The exact transform of a variance factor that has no closed form.

For each frequency u, f(v, T) = E exp(iu ln(S_T/F_T)) starts from 1 and solves

    f_T = σ²v^2p f_vv / 2 + (κ(θ − v) + iuρσ v^(p + 1/2)) f_v − (u² + iu) v f / 2,

or two such equations coupled by the switching rates. Three ideas keep the solver small:

1. f oscillates in v and T, and near ρ = ±1 hardly decays, which would need a fine grid. A Heston factor
   with the same local volatility of variance predicts that phase, so the solver writes
   f = exp(i·phase)·g and solves for the smooth g. Any phase gives the same f; a good one saves nodes.
2. Central differences on the grids of `variance_grid` turn the equation into g' = Ag, with A
   tridiagonal. Their error is a series in the squared step, which Richardson's extrapolation over a
   few grids removes.
3. There are no time steps. exp(z) ≈ 1 + Σ c·z/(p − z) on a sector that holds the spectrum of TA, so
   g(T) = g(0) + Σ c·(p − TA)⁻¹TA·g(0), at one tridiagonal sweep for each pole p. See Trefethen, Weideman
   and Schmelzer (2006), "Talbot quadratures and rational approximations", BIT 46.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.models.dynamics import Factor, Regimes
from jaxvol.models.transforms.variance_grid import Grids, fit_extent, probe, typical_variance
from jaxvol.numerics.kernels.elementary import fusion_barrier, half_tangent, stored
from jaxvol.numerics.kernels.partials import with_adjoint
from jaxvol.numerics.kernels.rational_exp import rational_exp
from jaxvol.numerics.kernels.resolvents import Rows, resolvent_sum, resolvent_sum_by_adjoint
from jaxvol.numerics.kernels.riccati import lewis_riccati
from jaxvol.runtime.devices import is_cpu

# Frequencies in one sweep. Its state stays in the cache, and since most sweeps have this one shape,
# XLA compiles its loops once however often a program calls the solver.
_CPU_WIDTH = 64


class Scheme(NamedTuple):
    """The solver's settings: the grids, how high they reach, and the rational approximation of exp.

    The reach is given as −ln of the weight of the paths that leave the grids.
    """

    grids: Grids
    cutoff: Any
    poles: Any
    weights: Any

    @classmethod
    def of(cls, grids: Grids, cutoff: float, degree: int, half_angle: float) -> "Scheme":
        return cls(grids, cutoff, *(column[:, None] for column in rational_exp(degree, half_angle)))


class FitScheme(Scheme):
    """A scheme that is small enough to store every row, so that one sweep back gives all of a fit's
    derivatives.
    """


class _Oscillation(NamedTuple):
    """The factor exp(i·angle(v) + i·time_angle·t/T) that is divided out of f. Near ρ = ±1 it is most of f."""

    wavenumber: Array
    level: Array
    time_angle: Array
    power: float

    def along(self, v: Array) -> tuple[Array, Array, Array | float]:
        """The angle and its two derivatives."""
        if self.power == 0.5:
            return self.wavenumber * v, self.wavenumber, 0.0
        root = jnp.sqrt((v / self.level + 1) / 2)
        slope = self.wavenumber / root
        return 2 * self.wavenumber * v / (root + math.sqrt(0.5)), slope, -slope / (2 * (v + self.level))


class _Mesh(NamedTuple):
    """What a fit's derivatives hold fixed. `start` is g − 1 at the `nodes` at time 0, and `probe` reads g at v0."""

    scheme: Scheme
    u: Array
    oscillation: tuple[Any, ...]
    nodes: Array
    start: Array
    probe: Array
    probe_by_v0: Any


class _Inputs(NamedTuple):
    """The inputs by which the solution is differentiated.

    `chain` holds the two switching rates and p1, if there are regimes.
    """

    v0: Array
    kappa: Array
    theta: Array
    sigmas: list[Array]
    rho: Array
    maturity: Array
    chain: Any


def log_transform(
    factor: Factor,
    regimes: Regimes | None,
    u: Array,
    maturity: Array,
    scheme: Scheme,
    known: Array | None = None,
) -> Array:
    """ln f(v0, T) for complex `u` and real `maturity` that broadcast.

    With regimes, `known` is the log transform of the Heston factor whose sigma is `time_average` of
    theirs. Only the difference from that is solved for, so equal sigmas give Heston's prices.
    """
    points = jnp.broadcast_arrays(u, maturity, *(() if known is None else (known,)))
    shape, count = points[0].shape, points[0].size
    # Near that width, padding would waste more than a new shape costs.
    width = _CPU_WIDTH if is_cpu() and not _CPU_WIDTH / 2 <= count < 2 * _CPU_WIDTH else max(count, 1)
    blocks = [jnp.pad(x.ravel(), (0, -count % width)).reshape(-1, width) for x in points]
    solve = functools.partial(_solve, factor, regimes, scheme)
    # The checkpoint keeps reverse mode from storing every row of every block.
    solved = lax.map(jax.checkpoint(lambda block: solve(*block), prevent_cse=False), blocks)
    return solved.ravel()[:count].reshape(shape)


def time_average(values: Array, regimes: Regimes, maturity: Array) -> Array:
    """The regimes' values, weighted by the time that the chain expects to spend in each."""
    share = jnp.clip(regimes.average((1.0, 0.0), maturity), 0.0, 1.0)
    share = lax.stop_gradient(share)  # any weights serve the solver, so long as it keeps to them
    return share * values[0] + (1 - share) * values[1]


def _solve(
    factor: Factor,
    regimes: Regimes | None,
    scheme: Scheme,
    u: Array,
    maturity: Array,
    known: Array | None = None,
) -> Array:
    # The scheme is chosen from values alone, so derivatives are those of one fixed scheme.
    leaves, frozen_regimes, *point = lax.stop_gradient((factor[:5], regimes, u, maturity))
    frozen = Factor(*leaves)._replace(power=factor.power)
    slope, oscillation, phase = _affine_guide(frozen, frozen_regimes, *point)
    extent = fit_extent(frozen, point[0], point[1], slope, scheme.cutoff)
    nodes = stored(extent.variance(scheme.grids.places))
    tangent = half_tangent(oscillation.along(nodes)[0])
    start = stored(
        lax.complex(-2 * tangent * tangent, -2 * tangent) * fusion_barrier(1 / (1 + tangent * tangent))
    )
    angle = oscillation.along(factor.v0)[0] + oscillation.time_angle

    total: Callable[..., Array] = functools.partial(_change, factor.power)
    v0, read = factor.v0, functools.partial(probe, scheme.grids, extent)
    if isinstance(scheme, FitScheme):
        # Each point has its own copy of the parameters, and its probe is linear in v0.
        probes = jax.jvp(read, (frozen.v0,), (jnp.ones_like(v0),))
        total, v0 = with_adjoint(total), v0 - frozen.v0
    else:
        probes = read(v0), None
    sigmas = (
        [factor.sigma] if regimes is None else [time_average(factor.sigma, regimes, maturity), *factor.sigma]
    )
    chain = regimes and (*regimes.switch_rates, regimes.p1)
    inputs = _Inputs(v0, factor.kappa, factor.theta, sigmas, factor.rho, maturity, chain)
    mesh = _Mesh(scheme, u, oscillation[:3], nodes, start, *probes)
    change = total(mesh, jax.tree.map(lambda x: jnp.broadcast_to(x, u.shape), inputs))
    if known is not None:
        change += jnp.expm1(known - 1j * angle)
    return 1j * angle + _log_near(change, phase - angle)


def _change(power: float, mesh: _Mesh, x: _Inputs) -> Array:
    """g(v0, T) − 1, or with a `chain` of regimes, g less that of the first sigma."""
    scheme, solve, weights = mesh.scheme, resolvent_sum, mesh.probe
    if isinstance(scheme, FitScheme):
        solve, weights = resolvent_sum_by_adjoint, weights + x.v0 * mesh.probe_by_v0
    oscillation = _Oscillation._make((*mesh.oscillation, power))

    def rows(sigma: Array, share: Array | float = 1.0) -> Rows:
        factor = Factor(x.v0, x.kappa, x.theta, sigma, x.rho)._replace(power=power)
        entries = _discretise(factor, mesh.u, x.maturity, oscillation, scheme.grids, mesh.nodes, mesh.start)
        return stored(Rows(*entries, probe=share * weights))

    alone = solve([rows(x.sigmas[0])], [[0.0]], scheme.poles, scheme.weights)
    if x.chain is None:
        return (mesh.start[1] * weights).sum(0) + alone
    leave, enter, p1 = x.chain[0] * x.maturity, x.chain[1] * x.maturity, x.chain[2]
    coupled = [rows(x.sigmas[1], p1), rows(x.sigmas[2], 1 - p1)]
    return solve(coupled, [[-leave, leave], [enter, -enter]], scheme.poles, scheme.weights) - alone


def _affine_guide(
    factor: Factor, regimes: Regimes | None, u: Array, maturity: Array
) -> tuple[Array, _Oscillation, Array]:
    """From a Heston factor like this one: |∂ ln f/∂v|, the oscillation of f, and its phase at v0."""
    v0, kappa, theta, sigma, rho = factor[:5]
    if regimes is not None:
        sigma = time_average(sigma**4, regimes, maturity) ** 0.25  # the wilder regime sets the wavelength
    level = typical_variance(factor, maturity)
    sigma = sigma * level ** (factor.power - 0.5)
    re, im, integral_re, integral_im = lewis_riccati(u.real, maturity, kappa, sigma, rho)
    rate = (sigma**2 * re - kappa + rho * sigma / 2) * im + rho * sigma * u.real * re
    # The wavenumber grows from 0 with time, so a part of its final value serves best.
    oscillation = _Oscillation(0.7 * im, level, maturity * (v0 * rate + kappa * theta * im), factor.power)
    off_line = 2 * (u.imag + 0.5) * u.real / (u.real**2 + 0.25) * (v0 * re + kappa * theta * integral_re)
    return jnp.sqrt(re * re + im * im), oscillation, v0 * im + kappa * theta * integral_im + off_line


def _discretise(
    factor: Factor,
    u: Array,
    maturity: Array,
    oscillation: _Oscillation,
    grids: Grids,
    nodes: Array,
    start: Array,
) -> tuple[Array, Array, Array, Array]:
    """T times the operator on f over its oscillation, and its product with the initial values 1 + `start`."""
    _, kappa, theta, sigma, rho = factor[:5]
    v = nodes[1]
    has_below, has_above = grids.places[0] < grids.places[1], grids.places[2] > grids.places[1]
    gap_below, gap_above = v - nodes[0], nodes[2] - v
    diffusion = sigma**2 * (v if factor.power == 0.5 else v * v) / 2
    drift = kappa * (theta - v) + 1j * u * rho * sigma * (v if factor.power == 0.5 else v * jnp.sqrt(v))
    _, slope, curvature = oscillation.along(v)
    growth = -u * (u + 1j) / 2 * v + 1j * slope * drift + diffusion * (1j * curvature - slope * slope)
    growth = growth * maturity - 1j * oscillation.time_angle
    per_span = 1 / (gap_below + gap_above)
    drift = (drift + 2j * slope * diffusion) * (maturity * per_span)
    # Scaling the diffusion by 4·gap_below·gap_above/span² = 1 − O(h²) removes it at both ends, so
    # neither needs a boundary condition, and the error stays a series in h² when Feller's fails.
    diffusion = diffusion * maturity * (8 * per_span**3)
    growth, drift, diffusion = stored((growth, drift, diffusion))
    down = jnp.where(has_below, diffusion * gap_above - drift, 0.0)
    up = jnp.where(has_above, diffusion * gap_below + drift, 0.0)
    source = down * (start[0] - start[1]) + up * (start[2] - start[1]) + growth * (1 + start[1])
    return down, jnp.roll(up, 1, 0), growth - down - up, source


def _log_near(change: Array, phase: Array) -> Array:
    """ln(1 + change) on the branch whose imaginary part is nearest `phase`, and finite at change = −1."""
    re, im = change.real, change.imag
    re = jnp.where((re == -1) & (abs(im) < 1e-15), re + jnp.finfo(re.dtype).eps, re)
    excess = re * (2 + re) + im * im
    is_near = abs(excess) < 0.5
    modulus = jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess, 0.0)), jnp.log((1 + re) ** 2 + im * im))
    angle = jnp.arctan2(im, 1 + re)
    turns = jnp.round(lax.stop_gradient(phase - angle) / (2 * math.pi))
    return lax.complex(modulus / 2, angle + 2 * math.pi * turns)
