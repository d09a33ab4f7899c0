"""Gradients of simulations against those of the transforms, where Feller's condition fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol
from jaxvol import InputError

pytestmark = pytest.mark.usefixtures("full_speed")

HESTON = jaxvol.Heston(v0=0.03, kappa=2.0, theta=0.05, sigma=1.2, rho=-0.7)  # 2κθ/σ² is 0.14
BATES = jaxvol.Bates(**vars(HESTON), jump_rate=1.5, jump_mean=-0.15, jump_vol=0.1)
WITH_PARTS = jaxvol.WithEvents(
    model=jaxvol.Clocked(model=BATES, times=[0.2, 0.6, 1.0], speeds=[1.5, 0.7, 1.0]), times=[0.3], move=0.08
)
CURVE = jaxvol.Curve(spot=100.0, maturities=[0.3, 1.0, 2.0], rates=[0.02, 0.04, 0.05], dividend_yields=0.01)
PUT = {"strike": 95.0, "maturity": 0.5, "is_call": False}
SIZES = {"paths": 20_000, "steps": 24}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def central_differences(function, tree):
    """The transforms' gradient, from the one program that prices."""
    values, (leaves, structure) = flat(tree), jax.tree.flatten(tree)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def at(values):
        parts = (
            part.reshape(np.shape(leaf)) for part, leaf in zip(np.split(values, ends), leaves, strict=True)
        )
        return float(function(*jax.tree.unflatten(structure, parts)))

    return np.array([(at(values + step) - at(values - step)) / 2e-5 for step in 1e-5 * np.eye(len(values))])


def assert_within_noise(gradients, expected, skip=()):
    """`gradients` are from several seeds. The allowance of 2% is for the bumps and the time steps."""
    gradients = np.array([flat(gradient) for gradient in gradients])
    error = gradients.std(0, ddof=1) / np.sqrt(len(gradients))
    gap = np.delete(abs(gradients.mean(0) - expected) - 4 * error - 0.02 * abs(expected), skip)
    assert (gap < 1e-6).all(), (gradients.mean(0), expected, error)
    assert (error < 0.1 * abs(expected) + 0.08).all(), error


def simulated_put(model, curve, seed=0):
    return jaxvol.simulate_price(model, curve=curve, **PUT, **SIZES, seed=seed).price


@pytest.mark.slow
def test_a_price_s_gradient_by_the_model_its_parts_and_the_curve():
    gradients = [jax.grad(simulated_put, (0, 1))(WITH_PARTS, CURVE, seed) for seed in range(5)]
    expected = central_differences(
        lambda model, curve: jaxvol.price(model, curve=curve, **PUT), (WITH_PARTS, CURVE)
    )
    assert_within_noise(gradients, expected, skip=[11, 12, 13])  # the clock's times are data
    assert not gradients[0][0].model.times.any()


def forward_start_on_paths(model, curve, seed=0):
    spot = jaxvol.simulate_paths(model, curve=curve, times=[0.25, 0.5], **SIZES, seed=seed).spot
    return curve.discount(0.5) * jnp.maximum(0.95 * spot[:, 0] - spot[:, 1], 0.0).mean()


@pytest.mark.slow
def test_a_payoff_on_paths_has_the_forward_start_s_gradient_with_jumps_too():
    def exact(model, curve):
        return jaxvol.forward_start_price(
            model, curve=curve, moneyness=0.95, start=0.25, maturity=0.5, is_call=False
        )

    gradients = [jax.grad(forward_start_on_paths, (0, 1))(WITH_PARTS, CURVE, seed) for seed in range(6)]
    assert_within_noise(gradients, central_differences(exact, (WITH_PARTS, CURVE)), skip=[11, 12, 13])


@pytest.mark.slow
def test_traced_gradients_are_the_same_and_their_memory_does_not_follow_the_paths():
    def put(sigma, spot, paths=1000):
        model = jaxvol.BlackScholes(sigma=sigma)
        return jaxvol.simulate_price(model, spot=spot, **PUT, paths=paths).price

    greeks = jaxvol.greeks(jaxvol.BlackScholes(sigma=0.2), spot=100.0, **PUT)
    eager = jax.grad(put, (0, 1))(0.2, 100.0)
    np.testing.assert_allclose(eager, [greeks.vega, greeks.delta], rtol=1e-3)
    np.testing.assert_allclose(jax.grad(jax.jit(put), (0, 1))(0.2, 100.0), eager, rtol=1e-9)
    mapped = jax.vmap(jax.jacfwd(put, (0, 1)), (0, None))(jnp.array([0.2, 0.3]), 100.0)
    np.testing.assert_allclose(np.array(mapped)[:, 0], eager, rtol=1e-9)
    few, many = (
        jax.jit(jax.grad(put), static_argnums=2).lower(0.2, 100.0, paths).compile().memory_analysis()
        for paths in (1000, 10**7)
    )
    assert many.temp_size_in_bytes <= 1.1 * few.temp_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pricer", "terms"),
    [
        (jaxvol.asian_price, {"fixings": [0.5]}),
        (jaxvol.barrier_price, {"maturity": 0.5, "barrier": 1e4}),
        (jaxvol.american_price, {"maturity": 0.5, "exercise": [0.5]}),
    ],
    ids=["asian", "barrier", "american"],
)
def test_contracts_that_reduce_to_a_european_have_its_gradient(pricer, terms):
    clocked = WITH_PARTS.model.replace(model=jaxvol.BlackScholes(sigma=0.25))
    curve = jaxvol.Curve(spot=100.0, maturities=[1.0], rates=0.04, dividends=[(0.3, 2.0)])
    inputs = WITH_PARTS.replace(model=clocked), curve, 95.0

    def simulated(model, curve, strike):
        return pricer(model, curve=curve, strike=strike, is_call=False, **terms, **SIZES).price

    def exact(model, curve, strike):
        return jaxvol.price(model, curve=curve, **PUT | {"strike": strike})

    gradient, expected = flat(jax.grad(simulated, (0, 1, 2))(*inputs)), central_differences(exact, inputs)
    dates = [4, 5, 6, 13]  # which are data
    np.testing.assert_allclose(np.delete(gradient, dates), np.delete(expected, dates), rtol=0.03, atol=0.01)


@pytest.mark.slow
def test_a_parameter_on_the_edge_of_its_domain_has_its_one_sided_derivative():
    model = WITH_PARTS.replace(jump_rate=0.0, sigma=0.0)

    def price(pricer, values):
        return pricer(model.replace(jump_rate=values[0], sigma=values[1]))

    def exact(model):
        return jaxvol.price(model, curve=CURVE, **PUT)

    expected = np.array([(price(exact, step) - exact(model)) / 1e-6 for step in 1e-6 * np.eye(2)])
    gradients = [
        jax.grad(price, 1)(lambda model, seed=seed: simulated_put(model, CURVE, seed), np.zeros(2))
        for seed in range(5)
    ]
    assert_within_noise(gradients, expected)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("rho", {"rho": -1.0}),
        ("jump_rate", {"jump_rate": 0.0}),
        ("jump_rate", {"jump_mean": -2.0, "jump_vol": 0.01}),
    ],
)
def test_a_derivative_that_paths_cannot_give_is_nan(name, changes):
    model = WITH_PARTS.replace(**changes)
    slope = jax.grad(lambda value: forward_start_on_paths(model.replace(**{name: value}), CURVE))
    assert np.isnan(slope(getattr(model, name)))


def test_what_has_no_derivative_is_refused():
    regimes = jaxvol.RegimeHeston(**vars(HESTON) | {"sigma": [0.5, 1.0]}, switch_rates=[1.0, 2.0])
    flat_vol = jaxvol.BlackScholes(sigma=0.2)

    def put(**changes):
        return jaxvol.simulate_price(flat_vol, **{"spot": 100.0, "paths": 1000} | PUT | changes).price

    with pytest.raises(InputError, match="by its dates"):
        jax.grad(lambda maturity: put(maturity=maturity))(0.5)
    with pytest.raises(InputError, match="by its dates"):
        jax.grad(lambda time: jaxvol.simulate_paths(flat_vol, spot=100, times=time).spot.mean())(0.5)
    with pytest.raises(InputError, match="no second derivatives"):
        jax.hessian(lambda spot: put(spot=spot))(100.0)
    with pytest.raises(InputError, match="switch_rates"):
        jax.grad(forward_start_on_paths)(regimes, CURVE)
