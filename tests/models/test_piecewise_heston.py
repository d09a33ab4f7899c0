import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxvol
from jaxvol import PiecewiseHeston
from jaxvol.engines.fourier.forward_transform import second_moment_explodes

ROWS = json.loads((Path(__file__).parents[1] / "reference" / "piecewise_and_rough.json").read_text())
ROWS = [row for row in ROWS if row["model"]["model"] == "piecewise-heston"]
MODEL = jaxvol.model_from_dict(ROWS[0]["model"])
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)


@jax.jit
def transforms(model, u, maturity):
    """`log_cf` at u, and `log_lewis` at its real part."""
    return model.log_cf(u, maturity), jax.lax.complex(*model.log_lewis(u.real, maturity))


def by_ode(model, u, maturity, start=0.0, before=0.0):
    """The log transform of the return from `start`, up to which the frequency is `before`."""
    state, times = (
        np.zeros(2 * len(u), complex),
        np.unique(np.minimum([0, start, *model.breaks, np.inf], maturity)),
    )
    for early, late in reversed(list(itertools.pairwise(times))):
        piece = [values[np.searchsorted(model.breaks, late)] for values in jax.tree.leaves(model)[1:]]

        def slope(_, y, piece=piece, z=u if early >= start else before):
            (kappa, theta, sigma, rho), d = piece, y[: len(u)]
            change = sigma**2 * d * d / 2 - (kappa - 1j * rho * sigma * z) * d - z * (z + 1j) / 2
            return np.concatenate([change, kappa * theta * d])

        state = solve_ivp(slope, (early, late), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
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
    found, expected = (jax.jit(type(one).log_cf)(one, u, maturity) for one in (model, HESTON))
    np.testing.assert_allclose(found, expected, rtol=1e-11)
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


@pytest.mark.slow
def test_a_fit_finds_the_pieces_of_a_synthetic_chain():
    days, spreads = np.array([20, 60, 150, 400, 700])[:, None], np.linspace(-2, 1, 9)
    terms = {
        "spot": 100.0,
        "maturity": days / 365,
        "strike": 100 * np.exp(0.17 * spreads * np.sqrt(days / 365)),
    }
    columns = terms | {"price": jaxvol.price(MODEL.replace(kappa=[3, 3, 3]), **terms)}
    frame = pd.DataFrame(
        dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))
    )
    chain = jaxvol.read_chain(frame.assign(type="call", rate=0.0, dividend_yield=0.0))
    fit = jaxvol.calibrate(chain, "piecewise-heston", fixed={"breaks": [0.1, 0.5]})
    assert fit.metrics["iv_rmse"] < 2e-4  # the penalty on steps keeps it from 0
    assert len(set(fit.model.kappa)) == 1
    np.testing.assert_allclose(fit.model.theta, MODEL.theta, rtol=0.1)
    np.testing.assert_allclose(fit.model.sigma, MODEL.sigma, rtol=0.15)
    assert jaxvol.Fit.from_dict(json.loads(json.dumps(fit.to_dict()))).model == fit.model


def test_variance_swaps_meet_the_odes():
    gross = [np.exp(by_ode(MODEL, np.array([-2j]), end, end - 0.3).real[0]) for end in (0.3, 0.6, 0.9)]
    strike = jaxvol.variance_swap(MODEL, maturity=0.9, observations=3)
    assert strike == pytest.approx(1e4 * (sum(gross) - 3) / 0.9, rel=1e-8)
    mean = by_ode(MODEL, np.array([1e-5]), 0.9).imag[0] / 1e-5
    assert jaxvol.variance_swap(MODEL, maturity=0.9, observations=None) == pytest.approx(
        -2e4 * mean / 0.9, rel=1e-7
    )


def test_a_moment_that_explodes_in_a_middle_piece_is_seen():
    explodes = jax.jit(lambda model, starts: second_moment_explodes(model.dynamics(), 0.3, starts))
    early, late = np.array([0.0, 0.15, 0.6]), np.array([0.5, 0.6, 3.0])
    assert not explodes(MODEL, early)
    for sigma, rho in ((8, 0.9), (16, 0), (40, 0), (60, -0.5)):
        assert explodes(MODEL.replace(sigma=[0.0, sigma, 0.0], rho=[0, rho, 0]), np.array([0.0, 0.15, 9.0]))
    assert not explodes(MODEL.replace(sigma=[0.1, 2, 0.1]), late)
    assert explodes(MODEL.replace(sigma=[0.1, 12, 0.1]), late)  # before the return starts


def test_forward_starts_meet_the_ode():
    moneyness, (nodes, weights) = np.array([0.9, 1.0, 1.1]), np.polynomial.legendre.leggauss(128)
    w = np.sinh(3.4 * (nodes + 1))
    terms = np.exp(by_ode(MODEL, w - 0.5j, 0.8, 0.3, -1j)) * 3.4 * weights * np.hypot(1, w) / (w * w + 0.25)
    expected = 1 - np.sqrt(moneyness) / np.pi * (terms @ np.exp(-1j * np.outer(w, np.log(moneyness)))).real
    prices = jaxvol.forward_start_price(MODEL, spot=1.0, moneyness=moneyness, start=0.3, maturity=0.8)
    np.testing.assert_allclose(prices, expected, rtol=0, atol=1e-8)
