"""Every optimiser on problems that have nothing to do with finance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from jaxvol.numerics.optimize import gradient
from jaxvol.numerics.optimize.least_squares import FIRST_DAMPING, Limits, Linearised, levenberg_marquardt
from jaxvol.numerics.optimize.swarm import MOVES, Population, crossed, latin_hypercube, leaders

DAMPING = np.float64(FIRST_DAMPING)
CENTRE = np.array([0.3, 0.8])


def bumpy(points):
    """Rastrigin's function, with a hole of NaN and a false minimum of minus infinity."""
    x = 6 * (points - CENTRE)
    value = (x**2 + 3 * (1 - np.cos(2 * np.pi * x))).sum(1)
    return np.where(points[:, 0] > 0.8, np.nan, np.where(points[:, 1] < 0.1, -np.inf, value))


@pytest.mark.parametrize("move", MOVES.values())
def test_finds_the_global_minimum_and_rejects_non_finite_losses(move):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        swarm = Population.at(latin_hypercube(rng, 48, 2))
        for elapsed in np.linspace(0, 1, 80):
            swarm = move(swarm.judged(swarm.position, bumpy(swarm.position)), elapsed, rng).inside(0.0, 1.0)
            assert ((swarm.position >= 0) & (swarm.position <= 1)).all()
        assert (swarm.best_cost >= 0).all()
        np.testing.assert_allclose(swarm.leader, CENTRE, atol=5e-3)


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

        return solver(
            linearise,
            jnp.array([0.1, 0.9, 1.0]),
            DAMPING,
            Limits(np.zeros(3), np.ones(3), jnp.int32(300), 1e-12),
        )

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

    solution = jax.jit(functools.partial(levenberg_marquardt, linearise))(
        jnp.array([0.1]), DAMPING, Limits(0.0, 1.0, 100, 1e-8)
    )
    assert 0.59 < solution.position[0] <= 0.6


@pytest.mark.parametrize("unroll", [False, True])
def test_a_narrow_curved_valley_takes_few_steps(unroll):
    def residuals(x):
        return jnp.array([300 * (x[1] - x[0] ** 2), 1 - x[0], 0.1])

    def linearise(point):
        residual, jacobian = residuals(point), jax.jacfwd(residuals)(point)
        return Linearised(residual @ residual, residual @ jacobian, jacobian.T @ jacobian)

    limits = Limits(np.full(2, -2.0), np.full(2, 2.0), 1000, 1e-12)
    solution = jax.jit(lambda x: levenberg_marquardt(linearise, x, DAMPING, limits, unroll))(
        np.array([-1.2, 1.0])
    )
    np.testing.assert_allclose(solution.position, 1, atol=1e-6)
    assert solution.iterations < least_squares(jax.jit(residuals), [-1.2, 1.0]).nfev


def test_a_cross_takes_most_of_its_coordinates_from_its_parent():
    children = crossed(np.random.default_rng(0), np.zeros((500, 20)), np.ones((500, 20)))
    assert set(children.ravel()) == {0, 1} and 0.28 < children.mean() < 0.37


def test_leaders_are_one_to_an_optimum():
    assert leaders(np.array([2.0, 1.0001, np.inf, 1.0, 3.0]), 9) == [3, 0, 4]
    assert leaders(np.array([np.inf]), 1) == []


def test_a_latin_hypercube_has_a_point_in_every_slice():
    slices = np.floor(8 * latin_hypercube(np.random.default_rng(0), 8, 3))
    assert (np.sort(slices, 0) == np.arange(8)[:, None]).all()
