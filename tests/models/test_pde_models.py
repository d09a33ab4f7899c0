"""regime-heston, garch-diffusion and non-affine. Most prices come from one fixed quadrature of `cf`,
which keeps the pricer out of the comparison and needs one compilation per model."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxvol
from jaxvol.models.transforms.pde import FitScheme, Scheme
from jaxvol.models.transforms.square_root import log_factor
from jaxvol.models.transforms.variance_grid import Grids
from jaxvol.numerics.kernels.rational_exp import rational_exp
from jaxvol.numerics.kernels.resolvents import Rows, resolvent_sum, resolvent_sum_by_adjoint
from jaxvol.runtime.devices import few_steps

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "prices.json").read_text())
ROWS = [
    row for row in REFERENCE if row["model"]["model"] in ("regime-heston", "garch-diffusion", "non-affine")
]
SPX = {"v0": 0.023, "kappa": 4.5, "theta": 0.037, "rho": -0.7}
REGIMES = jaxvol.RegimeHeston(**SPX, sigma=[0.3, 3.0], switch_rates=[3.0, 8.0], p1=0.7)
GARCH = jaxvol.GarchDiffusion(**SPX, sigma=7.0)
UNOPTIMISED = {"xla_backend_optimization_level": 0}  # for what runs once, and compiles for seconds
NODES, WEIGHTS = np.polynomial.legendre.leggauss(256)
# Huang and He's "FC method" columns: a row for each maturity, and a column for each strike.
TABLES = {
    (12, 16): [
        [12.1669, 8.6172, 5.7773, 3.6629, 2.1979],
        [13.4270, 10.1043, 7.3614, 5.1948, 3.5547],
        [16.6070, 13.6062, 11.0102, 8.8058, 6.9664],
        [21.4996, 18.7751, 16.3295, 14.1503, 12.2214],
    ],
    (2, 3): [
        [11.7335, 8.0186, 5.0906, 2.9922, 1.6279],
        [12.8147, 9.3383, 6.5101, 4.3404, 2.7700],
        [15.8152, 12.7023, 10.0342, 7.8015, 5.9750],
        [20.7803, 17.9864, 15.4882, 13.2740, 11.3273],
    ],
}


def rule(maturity, top=400.0):
    """Frequencies on Lewis's line, and weights that include its kernel."""
    half = np.arcsinh(top / np.sqrt(maturity)) / 2
    w = np.sinh(half * (NODES + 1))
    return w, half * WEIGHTS * np.hypot(1, w) / (w * w + 0.25) / np.pi


def calls(model, strikes, maturity, rate=0.0, dividend_yield=0.0):
    w, weights = rule(maturity)
    forward = 100 * np.exp((rate - dividend_yield) * maturity)
    strikes = np.asarray(strikes) / forward
    integral = (np.asarray(model.cf(w - 0.5j, maturity)) * weights) @ np.exp(
        -1j * np.outer(w, np.log(strikes))
    )
    return forward * np.exp(-rate * maturity) * (1 - np.sqrt(strikes) * integral.real)


def price_gap(one, other, maturity):
    """A bound on the gap between two transforms' prices, as a fraction of the forward."""
    return abs(np.asarray(one) - np.asarray(other)) @ rule(maturity)[1]


def lewis_cf(model, maturity):
    return model.cf(rule(maturity)[0] - 0.5j, maturity)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']['model']}-{row['maturity']:.2f}")
def test_reference_prices(row):
    model = jaxvol.model_from_dict(row["model"])
    prices = calls(model, row["strikes"], row["maturity"], row["rate"], row["dividend_yield"])
    np.testing.assert_allclose(prices, row["calls"], atol=min(row["abs_tol"], 1e-5), rtol=0)


@pytest.mark.parametrize("kappa", TABLES)
@pytest.mark.parametrize(("formula", "tolerance"), [("published", 2e-4), ("exact", 2e-3)])
def test_huang_and_he_tables(kappa, formula, tolerance):
    shared = {"v0": [0.05, 0.02], "theta": [0.05, 0.08], "sigma": [0.09, 0.09], "rho": [-0.5, -0.5]}
    model = jaxvol.NonAffine(**shared, kappa=kappa, formula=formula)
    prices = [calls(model, [90, 95, 100, 105, 110], maturity, 0.05) for maturity in (1 / 6, 1 / 4, 1 / 2, 1)]
    np.testing.assert_allclose(prices, TABLES[kappa], atol=tolerance, rtol=0)


@pytest.mark.parametrize("rho", [-0.99, -0.7, 0.6])
def test_linearised_formula_solves_its_equations(rho):
    """Huang and He's (3.8) and (3.10). Beyond |rho| = 0.943 the Heston correlation that they imply exceeds 1."""
    model = GARCH.replace(rho=rho, formula="published")
    u, (v0, kappa, theta, sigma) = rule(2.0)[0][:160:20] - 0.5j, (0.023, 4.5, 0.037, 7.0)

    def slopes(_, state):
        b, skew = state[: len(u)], 1j * u * sigma * rho * np.sqrt(theta)
        by_b = sigma**2 * theta * b**2 + (1.5 * skew - kappa) * b - u * (u + 1j) / 2
        return np.concatenate([by_b, theta * b * (kappa - sigma**2 * theta * b / 2 - skew / 2)])

    b, a = (
        solve_ivp(slopes, (0, 2), np.zeros(2 * len(u), complex), rtol=1e-10, atol=1e-12)
        .y[:, -1]
        .reshape(2, -1)
    )
    np.testing.assert_allclose(lewis_cf(model, 2.0)[:160:20], np.exp(a + b * v0), atol=1e-8)


@pytest.mark.parametrize("maturity", [2 / 365, 0.25, 3.0])
def test_regimes_reduce_to_heston(maturity):
    def heston(sigma):
        return np.exp(log_factor(rule(maturity)[0] - 0.5j, maturity, 0.023, 4.5, 0.037, sigma, -0.7))

    alike = jaxvol.RegimeHeston.from_inner(jaxvol.Heston(**SPX, sigma=1.0))
    assert price_gap(lewis_cf(alike, maturity), heston(1.0), maturity) < 1e-11
    # Without switching, the price is a mixture. The solver's own Heston control is neither part of it.
    mixture = 0.7 * heston(0.3) + 0.3 * heston(3.0)
    assert price_gap(lewis_cf(REGIMES.replace(switch_rates=[0, 0]), maturity), mixture, maturity) < 1e-6


def test_random_mixtures_meet_the_closed_form():
    rng = np.random.default_rng(0)
    low, high = np.log([0.005, 0.3, 0.01, 0.1, 0.1, 2 / 365]), np.log([0.3, 20, 0.3, 4, 4, 5])
    for _ in range(30):
        (v0, kappa, theta, *sigma, maturity), rho = np.exp(rng.uniform(low, high)), rng.uniform(-0.9, 0.5)
        model = jaxvol.RegimeHeston(
            v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, switch_rates=[0, 0], p1=0.5
        )
        u = rule(maturity)[0] - 0.5j
        mixture = np.mean([np.exp(log_factor(u, maturity, v0, kappa, theta, s, rho)) for s in sigma], 0)
        assert price_gap(lewis_cf(model, float(maturity)), mixture, maturity) < 1e-6, model


def test_naming_the_regimes_the_other_way_changes_nothing():
    swapped = REGIMES.replace(sigma=[3.0, 0.3], switch_rates=[8.0, 3.0], p1=0.3)
    assert price_gap(lewis_cf(REGIMES, 1.0), lewis_cf(swapped, 1.0), 1.0) < 1e-10


@pytest.mark.parametrize("model", [GARCH.replace(sigma=0.0), REGIMES.replace(sigma=[0, 1e-7])])
def test_no_volatility_of_variance_is_black_scholes(model):
    variance = 0.037 * 0.5 + (0.023 - 0.037) * (1 - np.exp(-4.5 * 0.5)) / 4.5
    assert price_gap(lewis_cf(model, 0.5), np.exp(-variance * (rule(0.5)[0] ** 2 + 0.25) / 2), 0.5) < 1e-7


@pytest.mark.parametrize("formula", ["exact", "published"])
def test_non_affine_contains_the_garch_diffusion(formula):
    inner = GARCH.replace(formula=formula)
    assert price_gap(lewis_cf(jaxvol.NonAffine.from_inner(inner), 1.0), lewis_cf(inner, 1.0), 1.0) < 1e-12


@pytest.mark.parametrize("model", [REGIMES, GARCH], ids=lambda model: model.name)
def test_transform_is_one_at_no_time_and_for_the_forward(model):
    np.testing.assert_allclose(model.cf(rule(1.0)[0] - 0.5j, 0.0), 1.0, atol=1e-12)
    np.testing.assert_allclose(model.cf(np.resize([0, -1j], 256), 1.0), 1.0, atol=1e-12)


@pytest.mark.parametrize("model", [REGIMES, GARCH], ids=lambda model: model.name)
@pytest.mark.parametrize("maturity", [2 / 365, 0.25, 3.0])
def test_rough_transform_is_close(model, maturity):
    real, imaginary = model.coarse_log_lewis(rule(maturity)[0], maturity)
    assert price_gap(np.exp(real + 1j * imaginary), lewis_cf(model, maturity), maturity) < 1e-4


def test_rough_transform_serves_a_search_in_single_precision():
    def rough(w):
        return jnp.exp(jax.lax.complex(*GARCH.coarse_log_lewis(w, 1.0)))

    double = np.asarray(rough(rule(1.0)[0]))
    with jax.enable_x64(False):
        single = jax.jit(rough, compiler_options=UNOPTIMISED)(rule(1.0)[0].astype(np.float32))
    assert single.dtype == np.complex64
    assert price_gap(single, double, 1.0) < 1e-5


def test_gradient_meets_differences_of_the_exact_transform():
    w, weights = rule(0.5)

    def rough(model, maturity):
        return jnp.exp(jax.lax.complex(*model.coarse_log_lewis(w, maturity))).real @ weights

    def exact(model, maturity=0.5):
        return np.asarray(model.cf(w - 0.5j, maturity)).real @ weights

    gradient, by_maturity = jax.jit(jax.grad(rough, (0, 1)), compiler_options=UNOPTIMISED)(GARCH, 0.5)
    assert by_maturity == pytest.approx((exact(GARCH, 0.501) - exact(GARCH, 0.499)) / 0.002, rel=0.01)
    for name in GARCH.parameters():
        value = getattr(GARCH, name)
        up, down = (exact(GARCH.replace(**{name: value * scale})) for scale in (1.001, 0.999))
        assert getattr(gradient, name) == pytest.approx((up - down) / (0.002 * value), rel=0.02), name


@pytest.mark.parametrize("count", [1, 2])
def test_the_adjoint_of_sweeps_meets_forward_mode(count):
    rng = np.random.default_rng(1)

    def drawn():
        parts = rng.normal(size=(2, count, 4, 5, 3))  # systems, fields, rows and points
        rows = [Rows(*fields, probe=rng.normal(size=(5, 3))) for fields in parts[0] + 1j * parts[1]]
        leave, enter = rng.uniform(size=(2, 3))
        return rows, [[-leave, leave], [enter, -enter]] if count == 2 else [[0.0]]

    poles, system, direction = np.array([[9 + 2j], [8 - 3j]]), drawn(), drawn()
    forward, adjoint = (
        jax.jvp(lambda *system, f=f: f(*system, poles, 1 / poles), system, direction)
        for f in (resolvent_sum, resolvent_sum_by_adjoint)
    )
    np.testing.assert_allclose(adjoint, forward, rtol=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        jaxvol.GarchDiffusion(v0=0.04, kappa=2.0, theta=0.06, sigma=2.5, rho=-0.7),
        jaxvol.RegimeHeston(
            v0=0.04, kappa=2, theta=0.06, sigma=[0.3, 0.9], rho=-0.7, switch_rates=[1, 3], p1=0.7
        ),
    ],
    ids=lambda model: model.name,
)
def test_a_fit_s_derivatives_are_those_of_forward_mode_on_the_same_scheme(model):
    w, maturity = jnp.geomspace(0.5, 20, 32), jnp.array(0.7)
    scheme = FitScheme.of(Grids.of((8, 16), 4), 5.0, 6, 30.0)
    inputs = jax.tree.map(lambda x: jnp.asarray(x, float), (model, maturity))
    direction = jax.tree.map(lambda x: jnp.cos(7 * x), inputs)

    def slope(scheme):
        return jax.jvp(lambda model, time: model.solve(w - 0.5j, time, scheme), inputs, direction)[1]

    adjoint, forward = (jax.jit(slope, compiler_options=UNOPTIMISED)(x) for x in (scheme, Scheme(*scheme)))
    np.testing.assert_allclose(adjoint, forward, rtol=1e-8)


def test_error_estimate_refuses_what_the_grids_cannot_resolve():
    error = jax.jit(
        lambda model: model.transform_error(jnp.array([2 / 365, 1.0, 5.0])), compiler_options=UNOPTIMISED
    )
    assert (error(GARCH) < 1e-6).all()
    assert error(jaxvol.GarchDiffusion(v0=0.465, kappa=3.4, theta=0.013, sigma=17, rho=-0.97))[-1] > 1e-5


@pytest.mark.parametrize("model", [REGIMES, jaxvol.NonAffine.from_inner(GARCH)], ids=lambda model: model.name)
def test_lowers_for_cuda_without_callbacks(model):
    transform = jax.jit(lambda model: model.log_lewis(jnp.ones(4), 1.0))
    assert "custom_call" not in jax.export.export(transform, platforms=["cuda"])(model).mlir_module()


@pytest.mark.parametrize(
    ("formula", "errors"), [("published", [1.7e-2, 4.3e-3, 1.0e-3]), ("asymptotic", [3.5e-3, 3.8e-4, 4.7e-5])]
)
def test_short_maturity_formulas_approach_heston(formula, errors):
    """As printed the error falls like the maturity, and corrected like its power 3/2."""
    heston = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
    model, worst = jaxvol.RegimeHeston.from_inner(heston).replace(formula=formula), []
    for maturity in (1 / 12, 1 / 48, 1 / 192):
        spots = 10 * (1 + np.sqrt(0.04 * maturity) * np.linspace(-2, 2, 16))
        truth = spots / 100 * calls(heston, 1000 / spots, maturity, rate=0.05)
        worst.append(
            abs(jaxvol.price(model, spot=spots, strike=10, maturity=maturity, rate=0.05) - truth).max()
        )
    # The quoted errors come without their rate, kappa or spots, so only their size can be compared.
    np.testing.assert_allclose(worst, errors, rtol=0.5)
    np.testing.assert_allclose(
        np.divide(worst[:-1], worst[1:]), 4 if formula == "published" else 8, rtol=0.12
    )


def test_price_formulas_see_one_product_and_have_no_transform():
    model = REGIMES.replace(formula="asymptotic")
    held = jaxvol.RegimeHeston.held(formula="asymptotic").choices[0]
    same = model.replace(**held, rho=-0.7 * (0.7 * 0.3 + 0.3 * 3.0) / held["sigma"][0])
    one, other = (
        jaxvol.price(m, spot=np.linspace(9.5, 10.5, 16), strike=10, maturity=0.05) for m in (model, same)
    )
    np.testing.assert_allclose(one, other, atol=1e-14)
    assert set(model.parameters()) - set(held) == {"v0", "rho"}
    with pytest.raises(jaxvol.InputError, match='Use formula="exact"'):
        model.cf(1.0, 1.0)


@pytest.mark.parametrize(
    ("degree", "half_angle", "error"), [(6, 30.0, 1e-4), (16, 55.0, 1e-8), (16, 62.0, 1e-7)]
)
def test_rational_exponential_holds_across_its_sector(degree, half_angle, error):
    poles, weights = rational_exp(degree, half_angle)
    z = -np.outer(np.geomspace(1e-6, 1e9, 400), np.exp(1j * np.radians(half_angle) * np.linspace(-1, 1, 9)))
    fitted = 1 + (weights * z[..., None] / (poles - z[..., None])).sum(-1)
    assert abs(fitted - np.exp(z)).max() < error


@pytest.mark.parametrize(("degree", "error"), [(6, 3e-6), (12, 5e-12)])
def test_half_the_poles_give_the_exponential_of_a_real_number(degree, error):
    poles, weights = (x[: degree // 2] for x in rational_exp(degree, 0.5))
    z = -np.geomspace(1e-6, 1e9, 2000)[:, None]
    assert abs(1 + 2 * (weights * z / (poles - z)).real.sum(1) - np.exp(z[:, 0])).max() < error


@pytest.mark.parametrize(("is_halving", "size"), [(False, 6), (True, 6), (True, 11)])
def test_resolvents_give_the_matrix_exponential(is_halving, size):
    rng = np.random.default_rng(0)
    below, above = rng.uniform(1, 2, (2, 2, size)) + 0.1j * rng.normal(size=(2, 2, size))
    diagonal, probe = -4 - rng.uniform(size=(2, size)) + 0j, rng.normal(size=(2, size))
    blocks = [np.diag(below[i, 1:], -1) + np.diag(above[i, 1:], 1) + np.diag(diagonal[i]) for i in range(2)]
    rows = [
        Rows(*(x[:, None] for x in (below[i], above[i], diagonal[i], blocks[i].sum(1), probe[i])))
        for i in range(2)
    ]
    poles, weights = rational_exp(16, 55.0)

    with few_steps(is_halving):
        alone = jax.jit(resolvent_sum)(rows[:1], [[0.0]], poles[:, None], weights[:, None])[0]
        coupled = jax.jit(resolvent_sum)(rows, [[-2.0, 2.0], [5.0, -5.0]], poles[:, None], weights[:, None])[
            0
        ]
    assert alone == pytest.approx(probe[0] @ (expm(blocks[0]).sum(1) - 1), abs=1e-8)
    one = np.eye(size)
    matrix = np.block([[blocks[0] - 2 * one, 2 * one], [5 * one, blocks[1] - 5 * one]])
    assert coupled == pytest.approx(probe.ravel() @ (expm(matrix).sum(1) - 1), abs=1e-8)
