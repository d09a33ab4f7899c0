import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxvol
from jaxvol.models.piecewise_heston import PiecewiseHeston

pytestmark = pytest.mark.usefixtures("quick_compilation")
ROWS = json.loads((Path(__file__).parents[1] / "reference" / "piecewise_and_rough.json").read_text())
ROWS = [row for row in ROWS if row["model"]["model"] == "piecewise-heston"]
MODEL = jaxvol.model_from_dict(ROWS[0]["model"])
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)


@jax.jit
def transforms(model, u, maturity):
    """`log_cf` at u, and `log_lewis` at its real part."""
    return model.log_cf(u, maturity), jax.lax.complex(*model.log_lewis(u.real, maturity))


def by_ode(model, u, maturity):
    state, edges = np.zeros((2, len(u)), complex), np.minimum([0, *model.breaks, np.inf], maturity)
    for *piece, span in reversed(list(zip(*jax.tree.leaves(model)[1:], np.diff(edges), strict=True))):

        def slope(_, y, piece=piece):
            (kappa, theta, sigma, rho), d = piece, y[: len(u)]
            change = sigma**2 * d * d / 2 - (kappa - 1j * rho * sigma * u) * d - u * (u + 1j) / 2
            return np.concatenate([change, kappa * theta * d])

        if span:
            state = solve_ivp(slope, (0, span), state.ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    value, total = state.reshape(2, -1)
    return model.v0 * value + total


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['maturity']:.2f}")
def test_prices_meet_the_reference(row):
    terms = {key: row[key] for key in ("spot", "maturity", "rate", "dividend_yield")}
    prices = jaxvol.price(jaxvol.model_from_dict(row["model"]), strike=row["strikes"], **terms)
    np.testing.assert_allclose(prices, row["calls"], rtol=0, atol=row["abs_tol"])


def test_the_transform_solves_its_ode_without_a_jump_of_branch():
    rng = np.random.default_rng(0)
    u = np.array([0, -1j, 0.5 - 0.5j, 7 - 0.5j, 40 - 0.5j, 25, 12 - 1j])
    for maturity in np.geomspace(1 / 365, 10, 24):
        model = MODEL.replace(
            kappa=rng.choice([0, 0.3, 3, 20], 3),
            theta=rng.uniform(0, 0.3, 3),
            sigma=rng.choice([0, 0.01, 0.5, 2.5], 3),
            rho=rng.choice([-1, -0.9, 0, 0.6, 1], 3),
        )
        (plain, tuned), expected = transforms(model, u, maturity), by_ode(model, u, maturity)
        np.testing.assert_allclose(plain, expected, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(tuned[2:5], expected[2:5], rtol=1e-8, atol=1e-10)


def test_any_number_of_equal_pieces_is_heston():
    model = PiecewiseHeston.from_inner(HESTON, breaks=tuple(np.arange(1, 40) / 20))
    u, maturity = np.array([0.3, 4, 60]) - 0.5j, np.array([[0.01], [0.5], [7]])
    np.testing.assert_allclose(transforms(model, u, maturity), transforms(HESTON, u, maturity), rtol=1e-11)
    assert not model.regularisation().any()


def test_derivatives_hold_on_a_break():
    def value(model, maturity):
        return sum(model.log_lewis(jnp.asarray(3.0), maturity))

    point, step = (MODEL, 0.5), jax.tree.map(lambda x: 1e-6 * np.ones_like(x), (MODEL, 0.5))
    moved = jax.tree.map(lambda x, dx: np.stack([x, x + dx, x - dx]), point, step)
    (_, up, down), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(*moved)
    total = sum(np.sum(np.asarray(slope)[0]) for slope in jax.tree.leaves(slopes))
    assert (up - down) / 2e-6 == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    "breaks", [[0.5, 0.1], [0.1, 0.1], [0, 0.5], [0.1, np.inf], 0.5, None, "12", [[0.1], [1]]]
)
def test_bad_breaks_are_refused(breaks):
    with pytest.raises(jaxvol.InputError, match="breaks must be a list of increasing times in years"):
        MODEL.replace(breaks=breaks)


@pytest.mark.parametrize(
    ("days", "breaks"),
    [
        ([16, 44, 72, 107, 135, 163, 198, 226, 289, 380, 562, 926], (0.1, 0.25, 0.5, 1.0)),
        ([15, 43, 71, 106, 134, 162, 197, 225, 288, 379, 561, 925], (0.1, 0.25, 0.5, 1.0)),  # the next day
        ([1, 3, 10, 30], (0.005, 0.02, 0.05)),
        ([30, 370], (0.25,)),
        ([45, 80], (45 / 365,)),
        ([90, 93], ()),
        ([30], ()),
    ],
)
def test_default_breaks_leave_each_piece_an_expiry(days, breaks):
    assert PiecewiseHeston.static_for(np.array(days) / 365) == {"breaks": breaks}


def test_a_zigzag_costs_more_than_a_trend_with_the_same_steps():
    flat = PiecewiseHeston.from_inner(HESTON, breaks=(0.1, 0.5))
    trend, zigzag = (flat.replace(sigma=sigma).regularisation() for sigma in ([2, 1, 0.5], [2, 1, 2]))
    assert zigzag @ zigzag > 5 * (trend @ trend) > 0
