"""Where descents start: anywhere, or around the fit of a simpler model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.objective.objective import Objective
from jaxvol.calibration.parameters.box import Box
from jaxvol.calibration.parameters.family import added_terms
from jaxvol.calibration.parameters.space import Space
from jaxvol.numerics.optimize.multistart import latin_hypercube

#: The kinds of start. NEAR and CLOSE vary the simpler model's fit: NEAR draws the `added_terms` anew, and CLOSE keeps
#: them. A HOP takes some coordinates from a random point, and the rest from an optimum that is already found.
RANDOM, NEAR, CLOSE, HOP = range(4)
_SPREAD = {NEAR: 0.1, CLOSE: 0.03}  # as a share of the likely ranges


class SimplerFit(NamedTuple):
    """A simpler model's fit as this model's parameters. It decides those that `is_inherited` marks.

    `is_added` marks this model's `added_terms`.
    """

    values: np.ndarray
    is_inherited: np.ndarray
    is_added: np.ndarray


def round_kinds(size: int, simpler: SimplerFit | None, is_first: bool) -> np.ndarray:
    """The kind of each start of a round."""
    pattern: tuple[int, ...]
    if simpler is not None and (simpler.is_added & simpler.is_inherited).any():
        pattern = (RANDOM, CLOSE, NEAR) if is_first else (HOP, CLOSE, NEAR, HOP, RANDOM, NEAR, HOP, CLOSE)
    else:
        pattern = (RANDOM, NEAR, RANDOM) if is_first else (HOP, RANDOM, HOP, RANDOM, HOP, NEAR)
    return np.resize(pattern, size)


def fresh_starts(
    rng: np.random.Generator, objective: Objective, kinds: np.ndarray, simpler: SimplerFit | None
) -> np.ndarray:
    """A point for each of these kinds. That of a hop is a random one.

    A clock's speeds are never random. They are the simpler fit's, or else follow the chain's forward variances.
    """
    space, layout = objective.space, objective.target.layout
    points = _drawn(rng, space.box, kinds, simpler)
    if "clock" in space.family.calendar.parts:
        assert simpler is not None
        speeds, guess = space.family.elements("speeds"), simpler.values.copy()
        lengths = space.family.calendar.lengths
        variances = np.maximum(
            np.diff(layout.variances, prepend=0.0) / lengths, layout.scales.variance[0] / 5
        )
        guess[speeds] = variances / variances[lengths.argmax()]
        is_kept = (kinds == CLOSE) | ((kinds == NEAR) & simpler.is_inherited[speeds].any())
        chosen = np.where(is_kept[:, None], space.box.encode(simpler.values), space.box.encode(guess))
        points = np.where(space.moving(["speeds"]), chosen, points)
    return points


def added_noises(space: Space) -> np.ndarray:
    """The `added_terms` that cannot be negative, which leaves out the drifts."""
    return added_terms(space.family) & (space.box.low >= 0)


def with_large_noises(rng: np.random.Generator, objective: Objective) -> Objective:
    """With limits that keep the added noises large, until the other parameters have adapted to them.

    A free descent first shrinks the noises, and cannot leave 0, where their derivatives vanish.
    """
    is_noise = objective.box.owner @ added_noises(objective.space) > 0
    return replace(objective, within=(np.where(is_noise, rng.uniform(0.4, 0.65), -np.inf), np.inf))


def _drawn(rng: np.random.Generator, box: Box, kinds: np.ndarray, simpler: SimplerFit | None) -> np.ndarray:
    points = latin_hypercube(rng, len(kinds), len(box.lower))
    if simpler is None:
        return box.inside(points)
    lifted = box.encode(simpler.values)
    is_inherited, is_added, is_signed = (
        box.owner @ mask > 0 for mask in (simpler.is_inherited, simpler.is_added, box.low < 0)
    )
    spread = np.where(kinds == CLOSE, _SPREAD[CLOSE], _SPREAD[NEAR])[:, None]
    near = lifted + spread * rng.standard_normal(points.shape)
    if is_added.any():
        # Start these small but not at 0. Large values have no price, and at 0 a noise has no slope to follow.
        zero = box.encode(np.where(simpler.is_added, 0.0, simpler.values))
        drift = zero + 10 ** rng.uniform(-2, -0.3, (len(kinds), 1)) * (points - zero)
        noise = rng.uniform(0.2, 0.9, (len(kinds), 1)) * points
        near = np.where(is_added, np.where(is_signed, lifted, np.maximum(near, points / 2)), near)
        points = np.where(is_added, np.where(is_signed, drift, noise), points)
    is_kept = np.where((kinds == CLOSE)[:, None], True, (kinds == NEAR)[:, None] & ~is_added)
    return box.inside(np.where(is_inherited & is_kept, near, points))
