import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxvol
from jaxvol import RoughHeston
from jaxvol.cli import invoke
from jaxvol.models.transforms import fractional_riccati

ROWS = json.loads((Path(__file__).parents[1] / "reference" / "piecewise_and_rough.json").read_text())
ROWS = [row for row in ROWS if row["model"]["model"] == "rough-heston"]
MODEL = jaxvol.model_from_dict(ROWS[0]["model"])
X = 0.4 * np.arange(0.5, 28)
U = np.sinh(X) / 2 - 0.5j


def price_gap(one, other):
    """The most that two log transforms at U can differ in a price near the money, over the forward."""
    return 0.8 / np.pi * np.sum(abs(np.exp(one) - np.exp(other)) / np.cosh(X))


@jax.jit
def solved(model, maturity):
    return model.log_cf(U, maturity), model.transform_error(maturity)


def by_trapezoids(model, maturity, steps):
    """Another method: the implicit product trapezoid rule on h = I^α F(h), and ln φ = ∫(κθh + v0 F)."""
    alpha, time = model.hurst + 0.5, maturity * np.linspace(0, 1, steps + 1) ** 3
    a, b, c = model.sigma**2 / 2, 1j * U * model.rho * model.sigma - model.kappa, -U * (U + 1j) / 2
    h, f = np.zeros((steps + 1, len(U)), complex), np.tile(c, (steps + 1, 1))
    for n in range(1, steps + 1):
        left = (time[n] - time[: n + 1]).astype(np.longdouble)
        slopes = np.diff(left ** (np.longdouble(alpha) + 1)) / np.diff(left) / (alpha + 1)
        weights = -np.diff(slopes, prepend=left[0] ** alpha, append=0).astype(float) / math.gamma(alpha + 1)
        known, linear = weights[:n] @ f[:n] + weights[n] * c, 1 - weights[n] * b
        h[n] = 2 * known / (linear + np.sqrt(linear**2 - 4 * weights[n] * a * known))
        f[n] = c + h[n] * (b + a * h[n])
    return np.trapezoid(model.kappa * model.theta * h + model.v0 * f, time, axis=0)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']['hurst']}-{row['maturity']:.3f}")
def test_prices_meet_the_reference_within_their_estimated_error(row):
    terms = {key: row[key] for key in ("spot", "maturity", "rate", "dividend_yield")}
    result = jaxvol.price_with_error(jaxvol.model_from_dict(row["model"]), strike=row["strikes"], **terms)
    np.testing.assert_allclose(result.price, row["calls"], rtol=0, atol=row["abs_tol"])
    assert (abs(result.price - np.array(row["calls"])) <= result.error).all()


@pytest.mark.parametrize(("hurst", "maturity"), [(0.01, 1 / 365), (0.01, 10.0), (0.13, 0.5), (0.41, 10.0)])
def test_another_method_agrees(hurst, maturity):
    rng = np.random.default_rng(round(100 * hurst + maturity * 365))
    v0, kappa, theta, sigma, rho = rng.uniform([0.01, 0, 0.01, 0.1, -0.95], [0.2, 4, 0.2, 1.5, 0.3])
    model = RoughHeston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, hurst=hurst)
    coarse, fine = (by_trapezoids(model, maturity, steps) for steps in (200, 400))
    assert price_gap(solved(model, maturity)[0], (4 * fine - coarse) / 3) < 2e-8


def test_a_hurst_of_one_half_is_heston_and_the_error_estimate_holds():
    rng, errors = np.random.default_rng(1), []
    closed_form = jax.jit(lambda model, maturity: model.log_cf(U, maturity))
    for _ in range(200):
        low, high = np.log([[1 / 365, 0.005, 0.05, 0.01, 0.1], [10, 0.3, 15, 0.3, 3]])
        maturity, v0, kappa, theta, sigma = np.exp(rng.uniform(low, high)).tolist()
        heston = jaxvol.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rng.uniform(-0.99, 0.9))
        found, estimate = solved(RoughHeston.from_inner(heston), maturity)
        errors.append(price_gap(found, closed_form(heston, maturity)))
        assert errors[-1] <= estimate + 1e-12
    assert max(errors) < 1e-7
    assert np.median(errors) < 1e-9


def test_derivatives_match_differences_up_to_the_edge_of_hurst():
    def value(model, maturity):
        return sum(model.coarse_log_lewis(jnp.asarray(3.0), maturity))

    both = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))
    for hurst in (0.08, 0.5):
        leaves, structure = jax.tree.flatten((MODEL.replace(hurst=hurst), 0.7))
        points = np.array(leaves) + 1e-6 * np.concatenate([np.zeros((1, 7)), np.eye(7), -np.eye(7)])
        values, slopes = jax.device_get(both(*jax.tree.unflatten(structure, list(points.T))))
        expected = (values[1:8] - values[8:]) / 2e-6
        np.testing.assert_allclose(np.array(jax.tree.leaves(slopes))[:, 0], expected, rtol=1e-5)


def test_many_points_are_solved_in_blocks_and_in_order():
    linear = -np.linspace(0, 3, 1001).reshape(7, 143) + 0j
    whole, last = fractional_riccati.fractional_integrals(linear - 0.1, 0 * linear, jnp.ones(()), 96)
    np.testing.assert_allclose(last, np.expm1(linear - 0.1) / (linear - 0.1), rtol=1e-6)
    np.testing.assert_allclose(whole, (last - 1) / (linear - 0.1), rtol=1e-6)


@pytest.mark.parametrize("hurst", [0.0, 0.51])
def test_hurst_has_a_domain(hurst):
    with pytest.raises(jaxvol.InputError, match=r"hurst must be above 0 and at most 0\.5"):
        MODEL.replace(hurst=hurst)


@pytest.mark.parametrize(
    ("hurst", "kappa", "maturity"), [(0.01, 0.5, 1 / 365), (0.08, 3.0, 10.0), (0.45, 9.0, 2.0)]
)
def test_the_variance_swap_is_mittag_leffler_s_function(hurst, kappa, maturity):
    with mpmath.workdps(100):
        alpha = mpmath.mpf(hurst) + 0.5
        share = float(sum((-kappa * maturity**alpha) ** n / mpmath.gamma(alpha * n + 2) for n in range(700)))
    strike = jaxvol.variance_swap(
        MODEL.replace(hurst=hurst, kappa=kappa), maturity=maturity, observations=None
    )
    assert strike == pytest.approx(1e4 * (MODEL.theta + (MODEL.v0 - MODEL.theta) * share), rel=1e-8)


def test_what_needs_the_variance_s_path_is_refused(tmp_path, capsys):
    terms = {"spot": 100.0, "maturity": 1.0}
    for refused in (
        lambda: jaxvol.variance_swap(MODEL, maturity=1.0),
        lambda: jaxvol.volatility_swap(MODEL, maturity=1.0, observations=None, payoff="root-variance"),
        lambda: jaxvol.forward_start_price(MODEL, moneyness=1.0, start=0.5, **terms),
        lambda: jaxvol.simulate_price(MODEL, strike=100.0, **terms),
        lambda: jaxvol.american_price(MODEL, strike=100.0, **terms),
        lambda: jaxvol.simulate_paths(MODEL, spot=100.0, times=[1.0]),
    ):
        with pytest.raises(jaxvol.InputError, match="depends on its whole past"):
            refused()
    (path := tmp_path / "rough.json").write_text(json.dumps(MODEL.to_dict()))
    assert invoke(["swap", "--params", str(path)]) != 0
    assert "(--continuous)" in capsys.readouterr().err
    assert invoke(["swap", "--params", str(path), "--continuous"]) == 0
