import dataclasses

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.chain_pricer import chain_contracts


def population(model, size, spread, seed=0):
    rng = np.random.default_rng(seed)
    models = jax.tree.map(lambda x: x * np.exp(rng.uniform(-spread, spread, (size, *np.shape(x)))), model)
    return models.replace(rho=np.clip(models.rho, -0.95, 0.95))


def errors_over_forward(chain, models, prices):
    members = (jax.tree.map(lambda leaf, i=i: leaf[i], models) for i in range(len(prices)))
    exact = np.array([jaxvol.price(member, **chain_contracts(chain)) for member in members])
    return abs(np.asarray(prices) - exact) / chain.quotes.forward.to_numpy()


@pytest.mark.parametrize(
    ("file", "name"),
    [("spx", "heston"), ("dax", "heston"), ("dia", "heston"), ("spx", "bates"), ("spx", "double-heston")],
)
def test_within_1e_7_of_the_forward_around_a_real_fit(benchmark_chain, file, name):
    chain = benchmark_chain(file)
    models = population(jaxvol.calibrate(chain, name).model, 32, 0.3)
    assert errors_over_forward(chain, models, jax.vmap(jaxvol.ChainPricer(chain))(models)).max() < 1e-7


def test_rows_keep_their_order_under_jit_vmap_and_as_a_population(noisy, heston):
    shuffled = dataclasses.replace(
        noisy, quotes=noisy.quotes.sample(frac=1, random_state=0, ignore_index=True)
    )
    pricer, models = jaxvol.ChainPricer(shuffled), population(heston, 64, 0.3)
    prices = jax.jit(jax.vmap(pricer))(models)
    assert errors_over_forward(shuffled, models, prices).max() < 1e-7
    np.testing.assert_allclose(pricer(models), prices, atol=1e-12)


def test_far_from_the_chain_a_price_is_right_or_nan(noisy, heston):
    models = population(heston, 64, 4.0)
    errors = errors_over_forward(noisy, models, jaxvol.ChainPricer(noisy)(models))
    assert 0 < np.isnan(errors).mean() < 0.5
    assert np.nanmax(errors) < 1e-5


def test_gradient(noisy, heston):
    pricer = jaxvol.ChainPricer(noisy)
    gradient = jax.jit(jax.grad(lambda model: pricer(model).sum()))(heston)
    for name, value in vars(heston).items():
        up, down = (pricer(heston.replace(**{name: value + step})).sum() for step in (1e-6, -1e-6))
        assert getattr(gradient, name) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


def test_a_population_of_any_shape_is_priced_in_blocks(noisy, heston, monkeypatch):
    monkeypatch.setattr("jaxvol.chain_pricer._CPU_BLOCK", 4)
    pricer, v0, kappa = jaxvol.ChainPricer(noisy), np.array([[0.02], [0.03]]), np.linspace(1, 3, 5)
    prices = pricer(heston.replace(v0=v0, kappa=kappa))
    singly = [[pricer(heston.replace(v0=a, kappa=b)) for b in kappa] for a in v0[:, 0]]
    np.testing.assert_allclose(prices, singly, atol=1e-10)
