"""The moving-level models' transforms, against their ODEs, the reference prices and each other."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxvol
from jaxvol.models.transforms import regime_step

KINDS = [
    ("he-chen", None),
    ("regime-he-chen", "exact"),
    ("regime-he-chen", "published"),
    ("ndh", None),
    ("mrsndh", "exact"),
    ("mrsndh", "published"),
]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(600)
HESTON = jaxvol.Heston(v0=0.03, kappa=1.5, theta=0.05, sigma=0.8, rho=-0.7)
DOUBLE = jaxvol.DoubleHeston(
    v0=[0.02, 0.004], kappa=[1.2, 27.0], theta=[0.03, 0.01], sigma=[0.4, 3.0], rho=[-0.9, -0.5]
)
_on_line = jax.jit(lambda model, w, maturity: model.log_lewis(w, maturity))
_log_cf = jax.jit(lambda model, u, maturity: model.log_cf(u, maturity))


def on_line(model, w, maturity):
    """The transform at w − i/2. Padding to one shape saves compilations."""
    real, imaginary = _on_line(model, np.resize(w, len(NODES)) * 1.0, float(maturity))
    with np.errstate(over="ignore"):
        return np.exp(np.array(real) + 1j * np.array(imaginary))[: len(w)]


def random_model(name, formula, rng):
    """Parameters from wide ranges, with noise small enough for prices to exist, and a maturity."""

    def spread(low, high, shape=()):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    shape = (2,) if "ndh" in name else ()
    by_regime = (*shape, 2) if name == "mrsndh" else shape
    maturity, v_bar = float(spread(1 / 365, 15)), spread(0.005, 0.3, () if name == "he-chen" else (2,))
    size, horizon = v_bar.min(), max(maturity, 0.3)
    values = {
        "v0": spread(0.005, 0.3, shape),
        "kappa": spread(0.05, 50, shape),
        "v_bar": v_bar,
        "sigma": spread(0.05, 5, shape),
        "rho": np.clip(rng.uniform(-1.3, 1.2, shape), -0.999, 0.999),
        "theta0": spread(0.001, 0.01, shape),
        "theta_drift": rng.uniform(-0.7, 2, by_regime) * size / horizon,
        "theta_vol": spread(0.03, 0.4, by_regime) * size / horizon**0.5,
    }
    if shape:
        values["v_noise"] = spread(0.03, 0.5, by_regime) * size
    if formula:
        values |= {"switch_rates": spread(0.05, 500, 2), "p1": float(rng.uniform()), "formula": formula}
    return jaxvol.model_from_dict({"model": name, **values}), maturity


def by_ode(model, u, maturity):
    """The transform from the papers' ODEs, with no closed form."""
    count = np.size(model.v0)
    kappa, sigma, rho, theta0, v0 = (
        np.reshape(getattr(model, name), count) for name in ("kappa", "sigma", "rho", "theta0", "v0")
    )
    v_bar, drift, vol, noise = (
        np.broadcast_to(np.reshape(getattr(model, name, 0.0), (count, -1)), (count, 2)).T
        for name in ("v_bar", "theta_drift", "theta_vol", "v_noise")
    )
    leave, enter = getattr(model, "switch_rates", (0.0, 0.0))
    generator, p1 = np.array([[-leave, leave], [enter, -enter]]), getattr(model, "p1", 1.0)

    def slopes(_, state):
        d, e, _, y = np.split(state.view(complex), [count, 2 * count, 2 * count + 2])
        p = (kappa * v_bar * d + drift * e + (vol * e) ** 2 / 2 + (noise * d) ** 2 / 2).sum(1)
        riccati = (sigma * d) ** 2 / 2 - (kappa - 1j * rho * sigma * u) * d - u * (u + 1j) / 2
        return np.concatenate([riccati, kappa * d, p, generator @ y + p * y]).view(float)

    start = np.array([0] * (2 * count + 2) + [1, 1], complex).view(float)
    end = solve_ivp(slopes, (0, maturity), start, "LSODA", rtol=1e-12, atol=1e-14).y[:, -1].copy()
    d, e, areas, y = np.split(end.view(complex), [count, 2 * count, 2 * count + 2])
    if getattr(model, "formula", "exact") == "published":
        y = expm(generator * maturity + np.diag(areas)).sum(1)
    return np.exp(v0 @ d + theta0 @ e) * (p1 * y[0] + (1 - p1) * y[1])


def calls_by_quadrature(model, row):
    maturity, strikes = row["maturity"], np.array(row["strikes"])
    forward = row["spot"] * np.exp((row["rate"] - row["dividend_yield"]) * maturity)
    scan = np.geomspace(1, 1000, 500) / np.sqrt(maturity)
    modulus = abs(on_line(model, scan, maturity))
    half = np.arcsinh(scan[np.argmax(modulus < 1e-12)]) / 2
    w, weights = np.sinh(half * (NODES + 1)), half * WEIGHTS * np.cosh(half * (NODES + 1))
    waves = np.exp(1j * np.log(forward / strikes)[:, None] * w)
    integral = (waves * on_line(model, w, maturity)).real @ (weights / (w * w + 0.25))
    return np.exp(-row["rate"] * maturity) * (forward - np.sqrt(forward * strikes) * integral / np.pi)


@pytest.mark.parametrize(("name", "formula"), KINDS)
def test_the_transform_gives_the_reference_prices(root, name, formula):
    rows = json.loads((root / "tests/reference/prices.json").read_text())
    rows = [row for row in rows if (row["model"]["model"], row["model"].get("formula")) == (name, formula)]
    assert len(rows) >= 3
    for row in rows:
        calls = calls_by_quadrature(jaxvol.model_from_dict(row["model"]), row)
        np.testing.assert_allclose(calls, row["calls"], rtol=0, atol=row["abs_tol"])


@pytest.mark.parametrize(("name", "formula"), KINDS)
def test_the_transform_solves_its_odes_at_random_parameters(name, formula):
    rng = np.random.default_rng(3)
    for _ in range(8):
        model, maturity = random_model(name, formula, rng)
        scale = (-8 * np.log(on_line(model, [0.0], maturity)[0].real)) ** -0.5
        w = scale * np.array([0.7, 3.0])
        expected = [by_ode(model, frequency - 0.5j, maturity) for frequency in w]
        np.testing.assert_allclose(on_line(model, w, maturity), expected, rtol=0, atol=1e-8)


def test_strong_regimes_like_those_of_a_fit_to_an_index():
    model = jaxvol.MRSNDH(
        v0=[0.002, 0.02], kappa=[12, 1.5], v_bar=[0, 0], sigma=[5.4, 0.4], rho=[-0.7, -0.999],
        theta0=[0.012, 0.05], theta_drift=[[-0.05, -0.014], [-0.005, 0.02]], theta_vol=[[0, 0], [0, 0]],
        v_noise=[[0.14, 0.36], [0.03, 0]], switch_rates=[2, 0.01],
    )  # fmt: skip
    w = np.array([1.0, 3.0, 10.0, 30.0, 100.0])
    errors = abs(on_line(model, w, 2.5) - [by_ode(model, frequency - 0.5j, 2.5) for frequency in w])
    assert (errors / w).sum() / np.pi < 1e-9  # about the error of a price, over the forward


def test_any_complex_frequency():
    u, rng = np.array([0, -1j, 2.0, -3.0, 4 - 1j, -1.05j]), np.random.default_rng(4)
    for _ in range(3):
        model, maturity = random_model("mrsndh", "exact", rng)
        maturity = min(maturity, 1.0)
        expected = [by_ode(model, frequency, maturity) for frequency in u]
        np.testing.assert_allclose(np.exp(_log_cf(model, u, maturity)), expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(_log_cf(model, u, 0.0), 0, atol=1e-15)
    flat = model.replace(kappa=[0, 0], sigma=[0, 0], switch_rates=[0, 0])
    np.testing.assert_allclose(np.exp(_log_cf(flat, u, 1.0)), [by_ode(flat, x, 1.0) for x in u], atol=1e-10)


@pytest.mark.parametrize("rates", [(0.0, 0.0), (0.3, 0.0), (0.01, 0.02), (2.0, 5.0), (3000.0, 500.0)])
@pytest.mark.parametrize("mean_gap", [0.0, 0.4 - 0.3j, -0.2 + 12j])
def test_one_step_holds_when_stiff_or_oscillatory(rates, mean_gap):
    gap = np.array([mean_gap, 0.01 + 0.005j, -0.008j, 1e-5, 1e-5j])
    generator = np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])

    def slopes(time, state):
        p = 2 * np.polynomial.legendre.legval(2 * time - 1, gap) * np.array([1, -1])
        return (generator @ state.view(complex) + p * state.view(complex)).view(float)

    start = np.array([1, 0.5 + 0.2j])
    expected = solve_ivp(slopes, (0, 1), start.view(float), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1].copy()
    end = _step(regime_step.Expectation(0j, *start), np.array(rates), 1.0, 0j, list(gap))
    # Terms of third order, which the step leaves out, are about 1e-7 here, and those of second 1e-5.
    np.testing.assert_allclose(np.exp(end.log_scale) * np.array(end[1:]), expected.view(complex), atol=4e-7)


_step = jax.jit(regime_step.advance)


@pytest.mark.parametrize("kind", [jaxvol.HeChen, jaxvol.RegimeHeChen, jaxvol.NDH, jaxvol.MRSNDH])
def test_from_inner_keeps_the_transform_and_takes_the_held_values(kind):
    inner = {"heston": HESTON, "double-heston": DOUBLE}.get(kind.inner.name)
    inner = inner or random_model(kind.inner.name, None, np.random.default_rng(5))[0]
    model, w = kind.from_inner(inner), np.linspace(0, 8, 9)
    np.testing.assert_allclose(on_line(model, w, 0.7), on_line(inner, w, 0.7), rtol=0, atol=1e-10)
    (held,) = kind.held().choices
    assert {name: model.to_dict()[name] for name in held} == held
    assert jaxvol.model_from_dict(model.to_dict()) == model


@pytest.mark.parametrize("formula", ["exact", "published"])
@pytest.mark.parametrize("regime", [0, 1])
def test_without_switching_the_first_regime_lasts(formula, regime):
    model = random_model("mrsndh", formula, np.random.default_rng(6))[0]
    model, w = model.replace(switch_rates=[0, 0], p1=1.0 - regime), np.linspace(0, 8, 9)
    values = {name: getattr(model, name) for name in jaxvol.NDH.parameters()}
    plain = jaxvol.NDH(**{name: x[:, regime] if x.ndim == 2 else x for name, x in values.items()})
    np.testing.assert_allclose(on_line(model, w, 0.7), on_line(plain, w, 0.7), rtol=0, atol=1e-10)


def test_the_rough_transform_is_close_and_its_jacobian_is_right_even_at_the_edges():
    model = random_model("regime-he-chen", "exact", np.random.default_rng(7))[0]
    point, rebuild = ravel_pytree(model)
    w = np.array([0.0, 2.0, 6.0])

    def rough(point):
        return jnp.stack(rebuild(point).coarse_log_lewis(w, 0.7))

    both = jax.jit(lambda point: (rough(point), jax.jacfwd(rough)(point)))
    real, imaginary = both(point)[0]
    np.testing.assert_allclose(np.exp(real + 1j * imaginary), on_line(model, w, 0.7), rtol=0, atol=1e-5)
    point, steps = np.array(point), 1e-6 * np.eye(len(point))
    differences = np.stack([(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in steps], -1)
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4, atol=1e-6)

    for edge in ({"sigma": 0.0}, {"kappa": 0.0}, {"switch_rates": [0, 0], "v_bar": [0.1, 0.1]}):
        assert np.isfinite(both(ravel_pytree(model.replace(**edge))[0])[1]).all()
