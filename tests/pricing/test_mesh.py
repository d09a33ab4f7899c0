import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvol.numerics import mesh
from jaxvol.numerics.kernels import tridiagonal


@pytest.mark.parametrize("is_cpu", [True, False])
def test_both_tridiagonal_solvers_meet_a_dense_one(is_cpu, monkeypatch):
    monkeypatch.setattr(tridiagonal, "is_cpu", lambda: is_cpu)
    below, above, right = np.random.default_rng(0).uniform(-1, 1, (3, 17, 2))
    below[0] = above[-1] = 0
    solved = jax.jit(lambda: tridiagonal.solver(below, 2.5 + 0 * below, above)(right))()
    for k in range(2):
        matrix = np.diag(below[1:, k], -1) + 2.5 * np.eye(17) + np.diag(above[:-1, k], 1)
        np.testing.assert_allclose(solved[:, k], np.linalg.solve(matrix, right[:, k]), atol=1e-14)


def test_nodes_nest_and_their_stencils_are_exact_for_polynomials():
    @jax.jit
    def run():
        coarse, x = (mesh.price_nodes(-1.0, 2.0, np.array([0.3, 0]), 0.1, 20, split) for split in (1, 2))
        indices, weights = mesh.interpolation(x, np.array(0.7))
        slopes = [mesh.apply_stencil(stencil, x**2) for stencil in mesh.stencils(x)]
        return coarse, x, slopes, weights @ x[indices] ** 3

    coarse, x, (first, second), cubic = jax.device_get(run())
    np.testing.assert_allclose(coarse, x[::2], atol=1e-14)
    assert abs(coarse - 0.3).min() < 1e-14
    np.testing.assert_allclose([first[1:-1], second[1:-1]], [2 * x[1:-1], np.full(39, 2)], atol=1e-10)
    np.testing.assert_allclose(cubic, [0.7**3, 3 * 0.7**2, 6 * 0.7])


def test_time_steps_land_on_every_date_and_nest():
    dates = np.array([0, 0, 0.001, 0.3, 0.3, 1, 1])
    times = jax.jit(
        lambda split: mesh.time_steps(jnp.array(dates), np.diff(dates), 16, 20, 2, split), static_argnums=0
    )
    coarse, fine = (np.asarray(times(split)) for split in (1, 2))
    assert (coarse[16:] == 1).all()
    assert np.isin(dates, coarse).all()
    assert (np.diff(fine[:33]) > 0).all()
    np.testing.assert_allclose(fine[::2], coarse)
