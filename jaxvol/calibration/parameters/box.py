"""Where to look for each parameter, and the coordinates in which a fit searches.

A quantity in variance^a · time^b has the natural size V^a · T^b, for V among the chain's at-the-money
variances and T among its maturities. So the ranges, and with them the whole search, scale with the chain.

A value is scale · sinh(angle): logarithmic above its scale, and linear below, so that one near 0 can come
back. One whose domain has two ends is centre + scale · tanh(angle), since prices bend sharply as ρ nears ±1.
The angle is origin + span · x, where x is the coordinate. Particles start with x in [0, 1], which is the likely
part of the range. So wide bounds do not slow the search: bounds only stop it.

A noise that is added to a variance is scale · √sinh(angle). Prices depend on its square, so in any coordinate that
is linear in the noise itself, a descent that reaches 0 would find no slope and stay there.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.models.parameters import Parameter
from jaxvol.numerics.optimize.least_squares import Numbers
from jaxvol.runtime.shapes import padded

_LIKELY = 4.0  # how far from its natural size a parameter is drawn
_BELOW, _ABOVE = 300.0, 4.0  # how much further it may then move
_WIDEST_ANGLE = 60.0  # keeps the square of a value finite
_OVERSHOOT = 1.005  # puts the ends of a domain at a finite angle
_LIKELY_ANGLE = 1.2  # a correlation of ±0.84

#: Lower and upper limits on the coordinates, besides a box's own.
Within = tuple[np.ndarray | float, np.ndarray | float]
ANYWHERE: Within = (-np.inf, np.inf)


class Scales(NamedTuple):
    """The least and greatest at-the-money variance per year, and the shortest and longest maturity."""

    variance: tuple[float, float] = (0.04, 0.04)
    maturity: tuple[float, float] = (1.0, 1.0)


def likely_range(spec: Parameter, scales: Scales) -> tuple[float, float]:
    """The range from which a fit draws its starts."""
    if not any(spec.powers):
        return spec.bounds
    sizes = _sizes(spec, scales)
    if spec.bounds[0] < 0:
        return _within(spec, -max(sizes), max(sizes))
    return _within(spec, min(sizes) / _LIKELY, max(sizes) * _LIKELY)


def default_range(spec: Parameter, scales: Scales) -> tuple[float, float]:
    """The range that a fit keeps to unless it is given another. It contains `spec.bounds`."""
    if not any(spec.powers):
        return spec.bounds
    low, high = likely_range(spec, scales)
    low = low * _ABOVE if low < 0 else low / _BELOW
    return _within(spec, min(low, spec.bounds[0]), max(high * _ABOVE, spec.bounds[1]))


def least_size(spec: Parameter, scales: Scales) -> float:
    """The smallest of the parameter's natural sizes on this chain."""
    return min(_sizes(spec, scales))


def _sizes(spec: Parameter, scales: Scales) -> list[float]:
    return [v ** spec.powers[0] * t ** spec.powers[1] for v in scales.variance for t in scales.maturity]


def _within(spec: Parameter, low: float, high: float) -> tuple[float, float]:
    return max(float(low), spec.domain.low), min(float(high), spec.domain.high)


class Box(NamedTuple):
    """The map from a point's coordinates to the elements of the parameters, such as kappa[0].

    `owner` (coordinate, element) is 1 where a coordinate moves an element. Tied elements share a coordinate, and a
    fixed one has none. `lower` and `upper` bound the coordinates. Every other field has an entry for each element.
    """

    low: Numbers
    high: Numbers
    centre: Numbers
    scale: Numbers
    has_ends: Numbers
    is_root: Numbers
    origin: Numbers
    span: Numbers
    owner: Numbers
    lower: Numbers
    upper: Numbers

    def decode(self, point: Numbers) -> Numbers:
        """The values at a point. On the host, one on a bound is exactly that bound."""
        xp, angle = self._angle(point)
        sinh = xp.sinh(angle)
        curved = xp.where(self.has_ends, xp.tanh(angle), xp.where(self.is_root, _root(xp, sinh), sinh))
        values = xp.clip(self.centre + self.scale * curved, self.low, self.high)
        if xp is jnp:
            return values
        is_low, is_high = ((is_on @ self.owner) > 0 for is_on in (point <= self.lower, point >= self.upper))
        return np.where(is_low, self.low, np.where(is_high & (angle < _WIDEST_ANGLE - 1), self.high, values))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The nearest point in the box."""
        own = (
            _angles(values, self.centre, self.scale, self.has_ends, self.is_root) - self.origin
        ) / self.span
        return self.inside(own @ self.owner.T / np.maximum(self.owner.sum(1), 1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def limits(self, within: Within) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates' lower and upper bounds, narrowed to these."""
        return self.inside(np.asarray(within[0])), self.inside(np.asarray(within[1]))

    def stretched(self, values: np.ndarray) -> "Box":
        """The same coordinates, with limits that reach to these values."""
        unlimited = np.full_like(self.lower, np.inf)
        point = self._replace(lower=-unlimited, upper=unlimited).encode(values)
        return self._replace(
            low=np.minimum(self.low, values),
            high=np.maximum(self.high, values),
            lower=np.minimum(self.lower, point),
            upper=np.maximum(self.upper, point),
        )

    def padded(self, size: int) -> "Box":
        """The same box, padded to `size` with unused elements that no coordinate moves."""
        per_element = padded(self[:-3], size)
        return Box(*per_element, padded(self.owner.T, size, 0.0).T, self.lower, self.upper)  # type: ignore[call-arg]

    def slopes(self, point: Numbers) -> Numbers:
        """How fast each coordinate moves each element."""
        xp, angle = self._angle(point)
        cosh = xp.cosh(angle)
        unbounded = xp.where(self.is_root, cosh / (2 * _root(xp, xp.sinh(angle))), cosh)
        return self.owner * (self.scale * self.span * xp.where(self.has_ends, 1 / (cosh * cosh), unbounded))

    def reordered(self, curvature: np.ndarray, order: np.ndarray) -> np.ndarray:
        """JᵀJ for the values in this order, which swaps only elements that have the same range."""
        swap = (self.owner @ self.owner[:, order].T > 0).astype(float)
        return swap.T @ curvature @ swap

    def coordinate_order(self, order: np.ndarray) -> np.ndarray:
        """The same reordering of the elements, as one of the coordinates."""
        swap = self.owner @ self.owner[:, order].T > 0
        return np.where(swap.any(0), swap.argmax(0), np.arange(len(swap)))

    def _angle(self, point: Numbers) -> tuple[ModuleType, Numbers]:
        xp = jnp if isinstance(point, jax.Array) else np
        return xp, self.origin + self.span * (point[..., None] * self.owner).sum(-2)


def build_box(
    ranges: np.ndarray,
    likely: np.ndarray,
    domains: np.ndarray,
    added_scales: np.ndarray,
    leader: np.ndarray,
    size: int,
    least: int,
    slots: int,
) -> Box:
    """Build a box from each element's ranges (low, high). Elements with the same `leader` share a coordinate.

    The first `size` elements are the model's own, and get at `least` that many coordinates. Those of its parts
    follow, and get `slots` coordinates. Any that are spare stay at 0. `added_scales` is the scale of each drift or
    noise that is added to a variance, and 0 for the other elements.
    """
    has_ends = np.isfinite(domains).all(1) & (domains[:, 1] > domains[:, 0])
    ends = np.where(has_ends, domains.T, 0.0)
    centre = ends.mean(0)
    scale = np.where(likely[:, 0] > 0, likely[:, 0], abs(likely).max(1) + (likely == 0).all(1))
    scale = np.where(has_ends, _OVERSHOOT * (ends[1] - centre), scale)
    scale, is_root = (
        np.where(added_scales > 0, added_scales, scale),
        (added_scales > 0) & (domains[:, 0] == 0),
    )
    (low, high), drawn = (_angles(pairs.T, centre, scale, has_ends, is_root) for pairs in (ranges, likely))
    first, last = np.where(has_ends, np.clip(drawn, -_LIKELY_ANGLE, _LIKELY_ANGLE), drawn)

    # Starts come from the likely part of the bounds, or else from the part that lies nearest to it.
    narrowest = np.minimum(high - low, np.maximum(last - first, 0.5) / 2)
    origin = np.maximum(np.minimum(first, high - narrowest), low)
    span = np.maximum(np.minimum(last, high) - origin, narrowest)
    span = np.where(span > 0, span, 1.0)

    leaders = np.unique(leader[ranges[:, 1] > ranges[:, 0]])
    own = int((leaders < size).sum())
    first_slot = max(least, own, 1)
    used = np.r_[:own, first_slot : first_slot + len(leaders) - own]
    owner = np.zeros((first_slot + slots, len(leader)))
    owner[used] = leaders[:, None] == leader
    lower, upper = np.zeros((2, len(owner)))
    lower[used], upper[used] = ((np.array([low, high]) - origin) / span)[:, leaders]
    return Box(
        ranges[:, 0].copy(),
        ranges[:, 1].copy(),
        centre,
        scale,
        has_ends,
        is_root,
        origin,
        span,
        owner,
        lower,
        upper,
    )


def _root(xp: ModuleType, square: Numbers) -> Numbers:
    return xp.sqrt(xp.maximum(square, 1e-24))  # which keeps the slope finite at 0


def _angles(
    values: np.ndarray, centre: np.ndarray, scale: np.ndarray, has_ends: np.ndarray, is_root: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratio = (values - centre) / scale
        ratio = np.where(is_root, ratio * abs(ratio), ratio)
        return np.clip(
            np.where(has_ends, np.arctanh(ratio), np.arcsinh(ratio)), -_WIDEST_ANGLE, _WIDEST_ANGLE
        )
