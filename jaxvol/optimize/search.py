"""One compiled loop that drives every population method, and the choice of points to refine."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

DRAWS = 4  # uniform numbers per generation, member and dimension


class Population(NamedTuple):
    """Members in the unit box. `success` is the share that improved on its own best last time."""

    position: Array
    velocity: Array
    best_position: Array
    best_loss: Array
    success: Array


#: (population, share of the run that has elapsed, uniform draws) -> the population at its next positions
Proposal = Callable[[Population, Array, Array], Population]


def random_inputs(
    rng: np.random.Generator, members: int, generations: int, size: int
) -> tuple[np.ndarray, ...]:
    """A Latin hypercube to start from, and every draw of the run.

    Drawing on the host makes a seed give the same search on any device, and saves compiling a generator.
    """
    strata = rng.permuted(np.tile(np.arange(members), (size, 1)), axis=1).T
    return (strata + rng.random((members, size))) / members, rng.random((generations, DRAWS, members, size))


def search(
    propose: Proposal, losses: Callable[[Array], Array], start: Array, draws: Array
) -> tuple[Array, Array]:
    """Every position tried (generation, member, dimension) and its loss. A non-finite loss counts as infinite."""

    def generation(
        population: Population, inputs: tuple[Array, Array]
    ) -> tuple[Population, tuple[Array, Array]]:
        loss = losses(population.position).astype(start.dtype)
        loss = jnp.where(jnp.isfinite(loss), loss, jnp.inf)
        improved = loss < population.best_loss
        judged = population._replace(
            best_position=jnp.where(improved[:, None], population.position, population.best_position),
            best_loss=jnp.where(improved, loss, population.best_loss),
            success=improved.mean(dtype=start.dtype),
        )
        return propose(judged, *inputs), (population.position, loss)

    unjudged = jnp.full(len(start), jnp.inf, start.dtype)
    first = Population(start, jnp.zeros_like(start), start, unjudged, jnp.ones((), start.dtype))
    return lax.scan(generation, first, (jnp.linspace(0, 1, len(draws), dtype=start.dtype), draws))[1]


def diverse_best(positions: np.ndarray, losses: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` good points that lie apart, best first. The best few alone tend to share a basin."""
    order = np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]
    points, chosen = positions[order], [0]
    if not len(points):
        return points
    distance, radius = np.full(len(points), np.inf), 0.22 * np.sqrt(points.shape[1])
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if distance.max() == 0:
            break
        chosen.append(int(np.argmax(distance >= min(radius, distance.max()))))
    return points[chosen]
