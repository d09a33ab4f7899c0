"""Lewis's integral on frequencies that depend on the chain alone, so that prices are a matrix product.

The integrand is sampled at w = a·sinh(t) for evenly spaced t. In t it is smooth, decays, and is
conjugate-symmetric about 0, so sinc interpolation recovers it from few samples. Each sample's weight is
the Filon integral of its sinc function against a strike's oscillation, computed once, in NumPy.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.engines.fourier.truncation import before_rebound, total_rise
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import sincos

#: For each count of nodes: the last frequency times the at-the-money total vol, and Filon panels.
RULES = {16: (24.0, 4), 24: (50.0, 4), 32: (80.0, 5), 48: (160.0, 8), 96: (500.0, 12)}
_product = functools.partial(jnp.matmul, precision="highest")


class Grid(NamedTuple):
    """One maturity to a row. `black` is the control variate, and `density` dw/dt over w² + 1/4."""

    maturity: Any
    frequency: Any
    black: Any
    density: Any
    step: Any


class Rule(NamedTuple):
    """All that prices rows of strikes, one maturity to a row. `black` is the control variate's time value."""

    grid: Grid
    real_weights: Any
    imaginary_weights: Any
    black: Any

    def integrate(self, real: Array, imaginary: Array) -> Array:
        """Time values less Black's (row, set, strike), from several sets of samples (row, set, node)."""
        return _product(real, self.real_weights) + _product(imaginary, self.imaginary_weights)


def build_rule(maturity: np.ndarray, variance: np.ndarray, strike: np.ndarray, nodes: int) -> Rule:
    """The rule for strikes (row, column) on a forward of 1, given each row's at-the-money total variance."""
    variance = variance[:, None]
    scale = np.minimum(2.0, 1 / np.sqrt(variance))
    step = np.arcsinh(RULES[nodes][0] / np.sqrt(variance) / scale) / nodes
    frequency = scale * np.sinh(step * (np.arange(nodes) + 0.5))
    source = frequency**2 + 0.25
    black, density = np.exp(-variance * source / 2), np.hypot(scale, frequency) / source
    real, imaginary = _weights(scale, step, strike, nodes)
    grid = Grid(maturity[:, None], frequency, black, density, step)
    return Rule(grid, real, imaginary, black_price(1.0, strike, variance, 1.0, strike >= 1))


def _weights(scale: np.ndarray, step: np.ndarray, strike: np.ndarray, nodes: int) -> np.ndarray:
    """Weights (real or imaginary, row, node, strike), which take `Samples` to price less Black's price."""
    rows, panels = len(strike), RULES[nodes][1]
    edges = scale * np.sinh(step * np.linspace(0, nodes, panels + 1))
    centre, half = (edges[:, 1:, None] + edges[:, :-1, None]) / 2, np.diff(edges)[..., None] / 2

    # Legendre coefficients, on each panel, of each node's sinc function and of its mirror image
    fine, scale = centre + half * filon.NODES, scale[..., None]
    position = np.arcsinh(fine / scale) / step[..., None]
    node = np.arange(nodes) + 0.5
    height = np.cos(np.pi * position) * half / np.hypot(scale, fine) * (2 / np.pi)
    shared = height[..., None] / (node**2 - position[..., None] ** 2)
    to_moments, signs = filon.MOMENT_SIGNS[:, None] * filon.TO_LEGENDRE, (-1.0) ** np.arange(nodes)
    parts = (to_moments @ shared * (node * signs), (to_moments * position[:, :, None]) @ shared * signs)
    coefficients = np.array(parts).transpose(1, 0, 4, 3, 2).reshape(rows, 2, nodes, -1)

    x, outside = -np.log(strike)[:, None], -np.sqrt(strike)[:, None] / np.pi
    cos, sin = outside * np.cos(centre * x), outside * np.sin(centre * x)
    bessel = filon.spherical_bessel(half * x).reshape(-1, 2, *cos.shape)  # orders in even and odd pairs
    turns = np.array([[[cos, -sin]], [[-sin, -cos]]])
    # A row at a time, since large temporary arrays cost more in page faults than in arithmetic.
    moments = (bessel[:, :, row] * turns[:, :, :, row] for row in range(rows))
    each = zip(coefficients, moments, strict=True)
    return np.stack([left @ right.reshape(2, panels * filon.ORDER, -1) for left, right in each], 1)


class Samples(NamedTuple):
    """The integrand at the nodes, the log of the error that ending it there leaves, and its `total_rise`.

    The parts stay apart because XLA does not vectorise a loop that ends in a concatenation.
    """

    real: Array
    imaginary: Array
    log_left: Array
    rise: Array


def sample(grid: Grid, log_transform: tuple[Array, Array], can_rebound: bool) -> Samples:
    """The integrand on one row of a grid, or on many."""
    real, imaginary = log_transform
    log_left = real[..., -1] - jnp.log(math.pi * grid.frequency[..., -1])
    if can_rebound:
        kept = before_rebound(real, -1)
        log_left = jnp.where(kept, real - jnp.log(math.pi * grid.frequency), 0.0).min(-1)
        real, imaginary = jnp.where(kept, real, -700.0), jnp.where(kept, imaginary, 0.0)
    modulus, (sin, cos) = jnp.exp(real), sincos(imaginary)
    parts = (modulus * cos - grid.black) * grid.density, modulus * sin * grid.density
    return Samples(*parts, log_left, total_rise(real, -1))


def sampling_error(grid: Grid, samples: Samples) -> Array:
    """Estimated price error at the money: what is left, and what the samples hold near their Nyquist frequency."""
    phase = np.pi * np.outer(np.arange(grid.frequency.shape[-1]) + 0.5, [1.0, 0.96, -0.96, 0.92])
    cos, sin = np.array([np.cos(phase), np.sin(phase)], samples.real.dtype)
    aliased = _product(samples.real, cos) - _product(samples.imaginary, sin)
    total = sum(abs(aliased[..., i]) for i in range(len(cos.T)))  # XLA's own sum is slow on so short an axis
    return 0.1 * grid.step[..., 0] * total + jnp.exp(samples.log_left)
