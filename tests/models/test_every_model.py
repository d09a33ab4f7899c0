"""What every model owes the rest of the library."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.models import BUILT_IN

FILES = [
    Path(__file__).parents[1] / "reference" / name for name in ("prices.json", "piecewise_and_rough.json")
]
ROWS = [row for path in FILES for row in json.loads(path.read_text())]
ROWS.append({**ROWS[2], "model": {"model": "black-scholes", "sigma": 0.2}, "calls": None})


def example(name):
    """The first reference row of this model that is more than a month long."""
    return next(row for row in ROWS if row["model"]["model"] == name and row["maturity"] > 0.1)


@pytest.mark.parametrize("name", BUILT_IN)
def test_is_exported_and_round_trips(name):
    model = jaxvol.model_from_dict(example(name)["model"])
    assert getattr(jaxvol, type(model).__name__) is type(model)
    assert jaxvol.model_from_dict(json.loads(json.dumps(model.to_dict()))) == model


@pytest.mark.parametrize("name", ["black-scholes", "heston", "bates", "double-heston"])
def test_transform_under_jit_vmap_and_grad(name):
    model = jaxvol.model_from_dict(example(name)["model"])
    w = np.array([0.0, 2.0, 30.0])

    def both(model):
        real, imaginary = model.log_lewis(jax.numpy.asarray(w), 0.5)
        return model.cf(np.r_[0, -1j, w - 0.5j], 0.5), jax.numpy.exp(real + 1j * imaginary)

    population = jax.tree.map(lambda leaf: np.stack([leaf, 0.9 * leaf]), model)
    plain, tuned = jax.jit(jax.vmap(both))(population)
    np.testing.assert_allclose(plain[:, :2], 1, atol=1e-14)  # a probability, and a martingale
    np.testing.assert_allclose(plain[:, 2:], tuned, atol=1e-14)
    gradient = jax.jit(jax.grad(lambda model: model.cf(2.0, 0.5).real))(model)
    step = 1e-6 * np.sum(model.sigma * np.asarray(gradient.sigma))
    up, down = (
        jax.jit(lambda m: m.cf(2.0, 0.5))(model.replace(sigma=model.sigma * s)) for s in (1 + 1e-6, 1 - 1e-6)
    )
    assert float((up - down).real) / 2 == pytest.approx(float(step), rel=1e-5)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "black-scholes"])
def test_chain_pricer_meets_the_reference(name):
    row = example(name)
    market = {key: row[key] for key in ("spot", "maturity", "rate", "dividend_yield")}
    chain = jaxvol.read_chain(
        pd.DataFrame({**market, "strike": row["strikes"], "type": "call", "price": row["calls"]})
    )
    prices = jaxvol.ChainPricer(chain)(jaxvol.model_from_dict(row["model"]))
    np.testing.assert_allclose(prices, row["calls"], rtol=0, atol=max(row["abs_tol"], 1e-7 * row["spot"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["black-scholes", "heston", "bates", "double-heston"])
def test_one_plain_contract_has_the_price_and_greeks_of_a_list_of_one(name):
    model = jaxvol.model_from_dict(example(name)["model"])
    for maturity, is_call in ((0.5, False), (0, True), (30, True)):
        terms = {"spot": 100, "maturity": maturity, "rate": 0.03, "dividend_yield": 0.01, "is_call": is_call}
        alone, listed = (jaxvol.greeks(model, strike=strike, **terms) for strike in (90.0, [90.0]))
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y[0], atol=1e-10, strict=True), alone, listed)
        np.testing.assert_allclose(jaxvol.price(model, strike=90.0, **terms), listed.price[0], 0, 1e-9)
        assert {(x.device, x.committed) for x in jax.tree.leaves(alone)} == {(listed.price.device, False)}
