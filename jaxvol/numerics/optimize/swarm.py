"""Particle swarms, standard and adaptive."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.numerics.optimize.search import Population

_TOP_SPEED = 0.3


def standard(swarm: Population, elapsed: Array, draws: Array) -> Population:
    """Clerc and Kennedy's constants."""
    return _fly(swarm, draws, 0.7298, 1.49618, 1.49618)


def adaptive(swarm: Population, elapsed: Array, draws: Array) -> Population:
    """Inertia and learning factors that follow the swarm's progress.

    Progress is the mean of the share of the run that has elapsed and the share of particles that
    failed to improve. As it goes from 0 to 1, inertia falls from 0.9 to 0.4 (Shi and Eberhart's
    range), the pull to a particle's own best from 2.5 to 0.5, and the pull to the swarm's best
    rises from 0.5 to 2.5 (Ratnaweera's). A swarm that keeps improving keeps exploring.
    """
    progress = (elapsed + 1 - swarm.success) / 2
    return _fly(swarm, draws, 0.9 - 0.5 * progress, 2.5 - 2 * progress, 0.5 + 2 * progress)


def _fly(
    swarm: Population, draws: Array, inertia: ArrayLike, own: ArrayLike, social: ArrayLike
) -> Population:
    leader = swarm.best_position[jnp.argmin(swarm.best_loss)]
    # A particle that has only been rejected has no best of its own to return to.
    own_best = jnp.where(jnp.isfinite(swarm.best_loss)[:, None], swarm.best_position, draws[2])
    pull = own * draws[0] * (own_best - swarm.position) + social * draws[1] * (leader - swarm.position)
    velocity = jnp.clip(inertia * swarm.velocity + pull, -_TOP_SPEED, _TOP_SPEED)
    target = swarm.position + velocity
    position = jnp.clip(target, 0.0, 1.0)
    return swarm._replace(position=position, velocity=jnp.where(position == target, velocity, -velocity / 2))
