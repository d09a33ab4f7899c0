"""A real-coded genetic algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxvol.numerics.optimize.search import Population


def breed(population: Population, elapsed: Array, draws: Array) -> Population:
    """Each member mates with the winner of a three-way tournament, by blend crossover and mutation.

    The child replaces the member only if it is better, so the best is never lost.
    """
    parents, (count, size) = population.best_position, population.position.shape
    entrants = jnp.minimum((draws[1:, :, 0] * count).astype(jnp.int32), count - 1)
    entrants = jnp.roll(entrants, 1, axis=1)  # a member's own draws decide its mutation
    winner = jnp.take_along_axis(entrants, jnp.argmin(population.best_loss[entrants], 0)[None], 0)[0]
    child = parents + (1.6 * draws[0] - 0.1) * (parents[winner] - parents)
    mutation = (draws[2] - draws[3]) * (0.5 - 0.4 * elapsed)
    return population._replace(
        position=jnp.clip(child + jnp.where(draws[1] < 1 / size, mutation, 0.0), 0.0, 1.0)
    )
