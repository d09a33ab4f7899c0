"""Which starts to try next, and which to go on with.

Every choice about a start depends only on the starts before it. So a larger search does all that a smaller
one does, and more.
"""

import numpy as np

#: Costs this close, as a ratio, are taken to be one optimum.
SAME_COST = 1.003


def promoted(costs: np.ndarray, share: float) -> np.ndarray:
    """Whether each start is in the best `share` of those up to it: asynchronous successive halving."""
    better_before = np.tril(costs[None, :] <= costs[:, None], -1).sum(1)
    return np.isfinite(costs) & (better_before < share * np.arange(1, len(costs) + 1))


def leaders(costs: np.ndarray, count: int, same: float = SAME_COST) -> list[int]:
    """The places of up to `count` of the least costs, one for each optimum, best first."""
    chosen: list[int] = []
    for index in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]:
        if len(chosen) < count and (not chosen or costs[index] > same * costs[chosen[-1]]):
            chosen.append(int(index))
    return chosen


def latin_hypercube(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points in the unit box, one in each of `count` slices of every coordinate."""
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + rng.random((count, size))) / count


def hops(rng: np.random.Generator, parents: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Each parent with a random share of its coordinates taken from a fresh point, as in basin hopping."""
    share = rng.uniform(0.15, 0.5, (len(fresh), 1))
    return np.where(rng.random(fresh.shape) < share, fresh, parents)
