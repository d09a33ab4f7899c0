"""Every optimiser on problems that have nothing to do with finance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from jaxvol.optimize import genetic, gradient, swarm
from jaxvol.optimize.least_squares import Linearised, levenberg_marquardt
from jaxvol.optimize.search import diverse_best, random_inputs, search

CENTRE = np.array([0.3, 0.8])


def bumpy(points):
    """Rastrigin's function, with a hole of NaN and a false minimum of minus infinity."""
    x = 6 * (points - CENTRE)
    value = (x**2 + 3 * (1 - jnp.cos(2 * np.pi * x))).sum(1)
    return jnp.where(points[:, 0] > 0.8, jnp.nan, jnp.where(points[:, 1] < 0.1, -jnp.inf, value))


@pytest.mark.parametrize("propose", [swarm.standard, swarm.adaptive, genetic.breed])
def test_finds_the_global_minimum_and_rejects_non_finite_losses(propose):
    run = jax.jit(functools.partial(search, propose, bumpy))
    for seed in range(5):
        positions, losses = map(np.asarray, run(*random_inputs(np.random.default_rng(seed), 48, 80, 2)))
        assert ((positions >= 0) & (positions <= 1)).all()
        assert (losses >= 0).all()
        np.testing.assert_allclose(positions.reshape(-1, 2)[losses.argmin()], CENTRE, atol=5e-3)


def valley(point, bottom):
    x = 2 * point
    return jnp.array([10 * (x[1] - x[0] ** 2), bottom - x[0], 0.1 * x[2] - 0.05, 0.1])


@pytest.mark.parametrize("solver", [levenberg_marquardt, gradient.lbfgs, gradient.adam])
def test_refinement_agrees_with_scipy_inside_the_box_and_on_its_wall(solver):
    @jax.jit
    def solve(bottom):
        def linearise(point):
            residual, jacobian = valley(point, bottom), jax.jacfwd(valley)(point, bottom)
            return Linearised(residual @ residual, residual @ jacobian, jacobian.T @ jacobian)

        return solver(linearise, jnp.array([0.1, 0.9, 1.0]), jnp.int32(300), 1e-12)

    for bottom in (1.0, 1.8):
        expected = least_squares(
            jax.jit(valley), [0.5] * 3, bounds=(0, 1), args=(bottom,), xtol=1e-14, ftol=1e-14
        )
        solution = solve(bottom)
        assert solution.at.cost == pytest.approx(
            2 * expected.cost, rel=1e-3 if solver is gradient.adam else 1e-8
        )


def test_refinement_steps_back_from_nan():
    def linearise(point):
        residual = jnp.where(point > 0.6, jnp.nan, point - 0.9)
        return Linearised(residual @ residual, residual, jnp.eye(1))

    solution = jax.jit(functools.partial(levenberg_marquardt, linearise))(jnp.array([0.1]), 100, 1e-8)
    assert 0.59 < solution.position[0] <= 0.6


def test_diverse_points_skip_the_best_one_s_neighbours():
    positions = np.array([[0.5, 0.5], [0.51, 0.5], [0.1, 0.9], [0.9, 0.1]])
    chosen = diverse_best(positions, np.array([1.0, 2.0, 3.0, np.inf]), 5)
    np.testing.assert_array_equal(chosen, positions[[0, 2, 1]])
