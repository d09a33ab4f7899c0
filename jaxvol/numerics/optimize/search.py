"""One compiled loop that drives every population method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.numerics.optimize.multistart import latin_hypercube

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
    return latin_hypercube(rng, members, size), rng.random((generations, DRAWS, members, size))


def search(
    propose: Proposal, losses: Callable[[Array], Array], start: Array, draws: Array
) -> tuple[Array, Array]:
    """The best position, and each generation's least loss. A non-finite loss counts as infinite."""

    def generation(population: Population, inputs: tuple[Array, Array]) -> tuple[Population, Array]:
        loss = losses(population.position).astype(start.dtype)
        loss = jnp.where(jnp.isfinite(loss), loss, jnp.inf)
        improved = loss < population.best_loss
        judged = population._replace(
            best_position=jnp.where(improved[:, None], population.position, population.best_position),
            best_loss=jnp.where(improved, loss, population.best_loss),
            success=improved.mean(dtype=start.dtype),
        )
        return propose(judged, *inputs), loss.min()

    unjudged = jnp.full(len(start), jnp.inf, start.dtype)
    first = Population(start, jnp.zeros_like(start), start, unjudged, jnp.ones((), start.dtype))
    last, least = lax.scan(generation, first, (jnp.linspace(0, 1, len(draws), dtype=start.dtype), draws))
    return last.best_position[jnp.argmin(last.best_loss)], least
