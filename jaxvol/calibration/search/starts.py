"""Where descents start: anywhere, or around the fit of a simpler model."""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.layout import Layout
from jaxvol.calibration.parameters.box import Box, Within
from jaxvol.calibration.parameters.earlier import added_terms
from jaxvol.calibration.parameters.space import Space
from jaxvol.optimize.multistart import latin_hypercube

#: A start that is NEAR the inner fit draws its added terms anew, and a CLOSE one keeps them.
#: A HOP takes some coordinates of a random start, and the rest from an optimum.
RANDOM, NEAR, CLOSE, HOP = range(4)
_SPREAD = {NEAR: 0.1, CLOSE: 0.03}  # as a share of the likely ranges


class Nested(NamedTuple):
    """The inner model's fit as this model's parameters, and which of them it decides.

    `is_added` marks the drifts and noises that take the variance below zero, and the price with it, if large.
    """

    values: np.ndarray
    is_inherited: np.ndarray
    is_added: np.ndarray


def round_kinds(size: int, nested: Nested | None, is_first: bool) -> np.ndarray:
    """The kind of each start of a round."""
    pattern: tuple[int, ...]
    if nested is not None and (nested.is_added & nested.is_inherited).any():
        pattern = (RANDOM, CLOSE, NEAR) if is_first else (HOP, CLOSE, NEAR, HOP, RANDOM, NEAR, HOP, CLOSE)
    else:
        pattern = (RANDOM, NEAR, RANDOM) if is_first else (HOP, RANDOM, HOP, RANDOM, HOP, NEAR)
    return np.resize(pattern, size)


def fresh_starts(
    rng: np.random.Generator, space: Space, layout: Layout, kinds: np.ndarray, nested: Nested | None
) -> np.ndarray:
    """A point for each of these kinds. That of a hop is a random one.

    A clock's speeds are never random. They are the simpler fit's, or else follow the chain's forward variances.
    """
    points = _drawn(rng, space.box, kinds, nested)
    if "clock" in space.family.calendar.parts:
        assert nested is not None
        speeds, guess = space.family.elements("speeds"), nested.values.copy()
        lengths = space.family.calendar.lengths
        variances = np.maximum(
            np.diff(layout.variances, prepend=0.0) / lengths, layout.scales.variance[0] / 5
        )
        guess[speeds] = variances / variances[lengths.argmax()]
        is_kept = (kinds == CLOSE) | ((kinds == NEAR) & nested.is_inherited[speeds].any())
        chosen = np.where(is_kept[:, None], space.box.encode(nested.values), space.box.encode(guess))
        points = np.where(space.moving(["speeds"]), chosen, points)
    return points


def added_noises(space: Space) -> np.ndarray:
    """The `added_terms` that cannot be negative, which leaves out the drifts."""
    return added_terms(space.family) & (space.box.low >= 0)


def noise_floor(rng: np.random.Generator, space: Space) -> Within:
    """Limits that keep the added noises large, until the other parameters have adapted to them.

    A free descent first shrinks the noises, and cannot leave 0, where their derivatives vanish.
    """
    is_noise = space.box.owner @ added_noises(space) > 0
    return np.where(is_noise, rng.uniform(0.4, 0.65), -np.inf), np.inf


def _drawn(rng: np.random.Generator, box: Box, kinds: np.ndarray, nested: Nested | None) -> np.ndarray:
    points = latin_hypercube(rng, len(kinds), len(box.lower))
    if nested is None:
        return box.inside(points)
    lifted = box.encode(nested.values)
    is_inherited, is_added, is_signed = (
        box.owner @ mask > 0 for mask in (nested.is_inherited, nested.is_added, box.low < 0)
    )
    spread = np.where(kinds == CLOSE, _SPREAD[CLOSE], _SPREAD[NEAR])[:, None]
    near = lifted + spread * rng.standard_normal(points.shape)
    if is_added.any():
        # These start small, since a descent can leave neither large values, which have no price, nor a noise of 0.
        zero = box.encode(np.where(nested.is_added, 0.0, nested.values))
        drift = zero + 10 ** rng.uniform(-2, -0.3, (len(kinds), 1)) * (points - zero)
        noise = rng.uniform(0.2, 0.9, (len(kinds), 1)) * points
        near = np.where(is_added, np.where(is_signed, lifted, np.maximum(near, points / 2)), near)
        points = np.where(is_added, np.where(is_signed, drift, noise), points)
    is_kept = np.where((kinds == CLOSE)[:, None], True, (kinds == NEAR)[:, None] & ~is_added)
    return box.inside(np.where(is_inherited & is_kept, near, points))
