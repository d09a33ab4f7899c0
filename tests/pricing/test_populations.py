"""Many parameter sets in one call, and `missing=`. The reference is each set priced alone, by the saddle point."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol
from jaxvol.market import sample_chain
from jaxvol.runtime.shapes import taken

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
MATURITY = np.array([0.01, 0.1, 1.0, 5.0])[:, None]
# The shortest options are up to 50 standard deviations out, and far too small for a shared transform.
GRID = {"spot": 1.0, "strike": np.linspace(0.6, 1.4, 9), "maturity": MATURITY, "rate": 0.03}
SMILE = {"spot": 1.0, "strike": np.array([0.5, 1.0, 1.1]), "maturity": 0.05}


def random_sets(count, seed=0):
    ranges = {
        "v0": (0.005, 0.3),
        "kappa": (0, 8),
        "theta": (0.005, 0.3),
        "sigma": (0.01, 2),
        "rho": (-0.99, 0.5),
    }
    rng = np.random.default_rng(seed)
    return jaxvol.Heston(**{name: rng.uniform(*ends, count) for name, ends in ranges.items()})


def one_by_one(function, models, **contracts):
    return np.array([function(taken(models, i), **contracts) for i in range(models.population_shape()[0])])


@pytest.mark.slow
def test_vols_are_those_of_each_set_alone_far_into_the_wings():
    models = random_sets(300)  # more than a block, and not a whole number of them
    expected = one_by_one(jaxvol.model_vol, models, **GRID)
    assert np.isnan(expected).mean() < 0.02
    np.testing.assert_allclose(jaxvol.model_vol(models, **GRID), expected, rtol=0, atol=1e-8)


def test_the_population_s_axes_come_first_and_contracts_keep_their_order():
    rng = np.random.default_rng(0)
    contracts = {
        "spot": 100.0,
        "strike": rng.uniform(70, 130, (3, 7)),
        "maturity": rng.choice([0.0, 0.25, 0.5, 2.0], (3, 7)),
        "is_call": rng.random(7) < 0.5,
        "dividend_yield": 0.02,
    }
    contracts["strike"][1, 1] = np.nan
    v0, rho = np.array([[0.02], [0.09]]), np.array([-0.9, 0.0, 0.4])
    found = jaxvol.price_with_error(HESTON.replace(v0=v0, rho=rho), **contracts)
    for i, j in np.ndindex(2, 3):
        alone = jaxvol.price_with_error(HESTON.replace(v0=v0[i, 0], rho=rho[j]), **contracts)
        np.testing.assert_allclose(found.price[i, j], alone.price, rtol=0, atol=1e-10)
        np.testing.assert_array_equal(found.status[i, j], alone.status)
    assert found.reason.shape == (2, 3, 3, 7)
    assert jaxvol.price(random_sets(0), **GRID).shape == (0, 4, 9)
    assert jaxvol.model_vol(random_sets(2), spot=1, strike=[], maturity=1).shape == (2, 0)


def test_missing_stands_for_each_nan():
    terms = {"spot": 1.0, "strike": [1.0, np.nan], "maturity": 1.0}
    black = jaxvol.BlackScholes(sigma=0.2)
    np.testing.assert_allclose(jaxvol.price(black, **terms, missing=-1), [0.0796557, -1], rtol=1e-6)
    vols = jaxvol.model_vol(black.replace(sigma=[0.1, 0.3]), **terms, missing=[[7], [8]])
    np.testing.assert_allclose(vols, [[0.1, 7], [0.3, 8]])
    constants = jax.jit(
        lambda: jaxvol.model_vol(black.replace(sigma=[0.1, 0.3]), **terms, missing=[[7], [8]])
    )
    np.testing.assert_array_equal(constants(), vols)
    with pytest.raises(jaxvol.InputError, match="missing has shape"):
        jaxvol.price(black, **terms, missing=[0, 0, 0])
    with pytest.raises(jaxvol.InputError, match="missing must be a number"):
        jaxvol.price(black, **terms, missing="zero")


def with_v0(v0):
    """Built as JAX builds it, so that it may be invalid."""
    return jax.tree.unflatten(jax.tree.structure(HESTON), [v0, *jax.tree.leaves(HESTON)[1:]])


@pytest.mark.parametrize("pricer", ["price", "chain"])
def test_with_missing_one_bad_set_leaves_the_gradient_of_the_rest(pricer):
    price = (
        jaxvol.ChainPricer(sample_chain())
        if pricer == "chain"
        else lambda m, **more: jaxvol.price(m, **SMILE, **more)
    )
    v0 = np.array([0.03, np.nan, -0.5, 0.05])

    def total(shift, missing):
        return price(with_v0(v0 + shift), missing=missing).sum()

    by_shift, by_missing = jax.grad(total, (0, 1))(0.0, 0.0)
    np.testing.assert_allclose(by_shift, (total(1e-6, 0.0) - total(-1e-6, 0.0)) / 2e-6, rtol=1e-5)
    assert by_shift > 0 and by_missing == 0


def test_without_missing_a_missing_price_still_shows_in_the_gradient():
    def total(sigma, **more):
        prices = jaxvol.price(
            jaxvol.BlackScholes(sigma=sigma), spot=1.0, strike=[1.0, np.nan], maturity=1.0, **more
        )
        return jnp.nansum(prices)

    assert np.isnan(jax.grad(total)(np.array([0.2, 0.2]))).all()
    assert jax.grad(total)(0.2, missing=np.nan) == pytest.approx(np.exp(-0.005) / np.sqrt(2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("missing", [None, 0.0])
def test_a_traced_population_in_blocks_has_the_vols_derivatives(missing, monkeypatch):
    monkeypatch.setattr("jaxvol.engines.european.populations._sets_per_block", lambda *_: 2)
    models, weights = random_sets(5, seed=1), np.random.default_rng(0).uniform(1, 2, (5, 3))

    def total(v0, maturity):
        vols = jaxvol.model_vol(models.replace(v0=v0), **SMILE | {"maturity": maturity}, missing=missing)
        return (weights * vols).sum(), vols

    (by_v0, by_maturity), vols = jax.jit(jax.grad(total, (0, 1), has_aux=True))(models.v0, 0.05)

    def alone(v0=0.0, maturity=0.0):
        moved = models.replace(v0=models.v0 + v0)
        return one_by_one(jaxvol.model_vol, moved, **SMILE | {"maturity": 0.05 + maturity})

    np.testing.assert_allclose(vols, alone(), rtol=0, atol=1e-8)
    np.testing.assert_allclose(by_v0, (weights * (alone(1e-5) - alone(-1e-5))).sum(1) / 2e-5, rtol=1e-4)
    assert float(by_maturity) == pytest.approx(
        (weights * (alone(0, 1e-5) - alone(0, -1e-5))).sum() / 2e-5, rel=1e-4
    )


LOCAL_VOL = {
    "times": [0.5, 1.0],
    "knots": [[-0.5, 0.0, 0.5]] * 2,
    "vols": [[0.3, 0.2, 0.15], [0.28, 0.21, 0.17]],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["events", "garch", "local-vol"])
def test_other_kinds_of_model_on_a_curve_with_cash_dividends(name):
    from jaxvol.models.local_vol import LocalVol

    model = {
        "events": lambda: jaxvol.WithEvents(model=HESTON, times=[0.1], move=0.05),
        "garch": lambda: jaxvol.GarchDiffusion(**vars(HESTON)),
        "local-vol": lambda: LocalVol(**LOCAL_VOL),
    }[name]()
    models = jax.tree.map(lambda x: np.multiply.outer([0.9, 1.0, 1.1], x), model)
    curve = jaxvol.Curve(
        spot=100.0, maturities=[2.0], rates=0.03, dividends=[(0.2, 2.0), (0.7, 2.0)], cash_until=1.0
    )
    contracts = {"curve": curve, "strike": [85.0, 100.0, 110.0], "maturity": np.array([[0.25], [0.8]])}
    expected = one_by_one(jaxvol.model_vol, models, **contracts)
    np.testing.assert_allclose(jaxvol.model_vol(models, **contracts), expected, atol=1e-8, equal_nan=False)


MILLION = """
import resource, jax, numpy as np, jaxvol

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

sigma, terms = np.linspace(0.1, 0.5, 1_000_000), {"spot": 1.0, "strike": np.array([0.9, 1.1]), "maturity": 1.0}
jaxvol.model_vol(jaxvol.BlackScholes(sigma=sigma[:4096]), **terms)
before = peak()
vols = jaxvol.model_vol(jaxvol.BlackScholes(sigma=sigma), **terms)
assert peak() - before < 10 * vols.nbytes, peak() - before
assert len(vols.sharding.device_set) == 2 and abs(np.asarray(vols) - sigma[:, None]).max() < 1e-9
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
def test_a_million_sets_on_two_devices_take_little_more_memory_than_the_result(full_speed_once):
    subprocess.run([sys.executable, "-c", MILLION], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
