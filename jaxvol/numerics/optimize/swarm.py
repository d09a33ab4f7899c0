"""How a population moves from one generation to the next: as a particle swarm, or by breeding.

The moves are a few array operations, so they run in NumPy, and a seed gives the same draws on any device. The
caller evaluates each generation as one batch. The likely part of each coordinate's range runs from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Costs this close, as a ratio, are taken to be one optimum.
SAME_COST = 1.003
_TOP_SPEED = 0.3  # in each coordinate, per generation


class Population(NamedTuple):
    """Arrays with a row for each particle. `success` is the share that has just improved on its own best."""

    position: np.ndarray
    velocity: np.ndarray
    best_position: np.ndarray
    best_cost: np.ndarray
    success: float = 1.0

    @classmethod
    def at(cls, position: np.ndarray) -> "Population":
        """A population at rest, which has not been evaluated yet."""
        return cls(position, np.zeros_like(position), position, np.full(len(position), np.inf))

    @property
    def leader(self) -> np.ndarray:
        """The best point so far."""
        return self.best_position[self.best_cost.argmin()]

    def judged(self, position: np.ndarray, cost: np.ndarray) -> "Population":
        """The population once it has these costs at these positions. A cost that is not finite never counts."""
        improved = np.isfinite(cost) & (cost < self.best_cost)
        return self._replace(
            position=position,
            best_position=np.where(improved[:, None], position, self.best_position),
            best_cost=np.where(improved, cost, self.best_cost),
            success=float(improved.mean()),
        )

    def inside(self, lower: np.ndarray, upper: np.ndarray) -> "Population":
        """A particle that has crossed a bound stops on it, and turns back at half its speed."""
        position = np.clip(self.position, lower, upper)
        velocity = np.where(position == self.position, self.velocity, -self.velocity / 2)
        return self._replace(position=position, velocity=velocity)


#: (population, share of the run that has elapsed, generator) -> the population at its next positions
Move = Callable[[Population, float, np.random.Generator], Population]


def standard(swarm: Population, elapsed: float, rng: np.random.Generator) -> Population:
    """A particle swarm with Clerc and Kennedy's constants."""
    return _fly(swarm, rng, inertia=0.7298, own=1.49618, social=1.49618)


def adaptive(swarm: Population, elapsed: float, rng: np.random.Generator) -> Population:
    """A particle swarm whose inertia and learning factors follow its progress.

    Progress is the mean of the share of the run that has elapsed and the share of particles that
    failed to improve. As it goes from 0 to 1, inertia falls from 0.9 to 0.4 (Shi and Eberhart's
    range), the pull to a particle's own best from 2.5 to 0.5, and the pull to the swarm's best
    rises from 0.5 to 2.5 (Ratnaweera's). A swarm that keeps improving keeps exploring.
    """
    progress = (elapsed + 1 - swarm.success) / 2
    return _fly(swarm, rng, inertia=0.9 - 0.5 * progress, own=2.5 - 2 * progress, social=0.5 + 2 * progress)


def _fly(
    swarm: Population, rng: np.random.Generator, inertia: float, own: float, social: float
) -> Population:
    to_own, to_leader, anywhere = rng.random((3, *swarm.position.shape))
    # A particle that has never had a finite cost has no best of its own to return to.
    own_best = np.where(np.isfinite(swarm.best_cost)[:, None], swarm.best_position, anywhere)
    pull = own * to_own * (own_best - swarm.position) + social * to_leader * (swarm.leader - swarm.position)
    velocity = np.clip(inertia * swarm.velocity + pull, -_TOP_SPEED, _TOP_SPEED)
    return swarm._replace(position=swarm.position + velocity, velocity=velocity)


def genetic(population: Population, elapsed: float, rng: np.random.Generator) -> Population:
    """Each member mates with the winner of a three-way tournament, by blend crossover and a shrinking mutation.

    The parents are the members' best points, so a child takes its parent's place only if it is better.
    """
    parents, (count, size) = population.best_position, population.position.shape
    entrants = rng.integers(count, size=(3, count))
    winner = entrants[population.best_cost[entrants].argmin(0), np.arange(count)]
    child = parents + rng.uniform(-0.1, 1.5, parents.shape) * (parents[winner] - parents)
    mutation = rng.triangular(-1, 0, 1, parents.shape) * (0.5 - 0.4 * elapsed)
    return population._replace(position=child + np.where(rng.random(parents.shape) < 1 / size, mutation, 0.0))


MOVES: dict[str, Move] = {"apso": adaptive, "pso": standard, "ga": genetic}


def crossed(rng: np.random.Generator, parents: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each parent, with between 15% and 50% of its coordinates taken from the other point in its row."""
    share = rng.uniform(0.15, 0.5, (len(others), 1))
    return np.where(rng.random(others.shape) < share, others, parents)


def latin_hypercube(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points in the unit box, one in each of `count` slices of every coordinate."""
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + rng.random((count, size))) / count


def leaders(costs: np.ndarray, count: int, same: float = SAME_COST) -> list[int]:
    """The places of up to `count` of the least costs, one for each optimum, best first."""
    chosen: list[int] = []
    for index in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]:
        if len(chosen) < count and (not chosen or costs[index] > same * costs[chosen[-1]]):
            chosen.append(int(index))
    return chosen
