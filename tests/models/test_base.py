import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxvol
from jaxvol.models.transforms.square_root import riccati

VALUES = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "sigma": 0.6, "rho": -0.7}
HESTON = jaxvol.Heston(**VALUES)
DOUBLE = jaxvol.DoubleHeston(
    v0=[0.02, 0.01], kappa=[1, 9], theta=[0.03, 0.01], sigma=[0.4, 2], rho=[-0.8, 0.1]
)


@pytest.mark.parametrize(
    ("name", "value"),
    [("v0", -0.1), ("kappa", np.inf), ("theta", np.nan), ("sigma", "0.5"), ("rho", 1.01), ("v0", None)],
)
def test_an_invalid_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        jaxvol.Heston(**VALUES | {name: value})


def test_a_factor_s_parameter_needs_a_value_for_each():
    with pytest.raises(jaxvol.InputError, match="kappa needs one value per factor"):
        DOUBLE.replace(kappa=2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"model": "hestn", **VALUES}, "Did you mean 'heston'"),
        ({"model": "heston", **VALUES, "sigm": 1}, "Did you mean 'sigma'"),
        ({"model": "bates", **VALUES}, "lacks jump_rate, jump_mean, jump_vol"),
        (VALUES, 'needs a "model" key'),
    ],
)
def test_a_bad_dictionary_is_explained(data, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.model_from_dict(data)


def test_models_are_immutable_and_take_keywords_only():
    with pytest.raises(dataclasses.FrozenInstanceError):
        HESTON.v0 = 1
    with pytest.raises(ValueError, match="read-only"):
        DOUBLE.v0[0] = 1
    with pytest.raises(TypeError):
        jaxvol.Heston(*VALUES.values())


@pytest.mark.parametrize("model", [HESTON, DOUBLE])
def test_round_trips(model):
    assert jaxvol.model_from_dict(model.to_dict()) == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert jax.jit(lambda same: same)(model) == model
    assert model != model.replace(sigma=np.multiply(model.sigma, 2))


@pytest.mark.parametrize(
    ("u", "maturity", "kappa", "sigma", "rho"),
    [
        (3 - 0.5j, 1, 1.5, 0.6, -0.7),
        (25, 30, 0.1, 2, -0.95),  # many turns of the logarithm
        (2 - 1j, 5, 0.1, 1, 0.9),  # the drift points left
        (-1j, 10, 0.1, 3, 0.9),
        (4, 1, 0, 0, 0),
        (40, 1e-3, 1e-7, 1e-6, 1),
        (-2j, 0.5, 2, 0.5, -0.5),
    ],
)
def test_the_closed_form_solves_its_ode(u, maturity, kappa, sigma, rho):
    def slope(_, y):
        return [sigma**2 * y[0] ** 2 / 2 - (kappa - 1j * rho * sigma * u) * y[0] - u * (u + 1j) / 2, y[0]]

    expected = solve_ivp(slope, (0, maturity), [0j, 0j], "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
    found = jax.jit(riccati)(complex(u), *map(float, (maturity, kappa, sigma, rho)))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
