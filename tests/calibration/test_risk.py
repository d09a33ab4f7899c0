"""The optimum as a function of the quotes, against bumping them and calibrating again."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol


def put(model):
    return jaxvol.price(model, spot=100.0, strike=92.0, maturity=0.6, is_call=False)


def refitted(fit, chain, iv):
    """By `calibrate` itself, which shares only the loss with the derivative."""
    moved = dataclasses.replace(chain, quotes=chain.quotes.assign(iv=iv))
    return jaxvol.calibrate(moved, fit.model.name, **fit.settings).model


def assert_meets_bumping(fit, refit, value=put, bump=1e-3):
    iv, maturity = fit.quotes["iv"].to_numpy(), fit.quotes["maturity"].to_numpy()
    risk = fit.quote_risk(value).groupby("maturity")["vega"].sum()
    moves = [bump * (maturity == expiry) for expiry in risk.index]
    bumped = np.array([value(refit(iv + move)) - value(refit(iv - move)) for move in moves]) / (2 * bump)
    np.testing.assert_allclose(risk, bumped, rtol=0, atol=0.01 * abs(bumped).max())


@pytest.fixture(scope="module")
def misfit(synthetic):
    """Heston cannot fit these quotes, so its Hessian is not JᵀJ."""
    return synthetic(
        jaxvol.Bates(
            v0=0.02, kappa=2, theta=0.03, sigma=0.4, rho=-0.7, jump_rate=0.5, jump_mean=-0.15, jump_vol=0.15
        )
    )


@pytest.fixture(scope="module")
def fit(misfit):
    return jaxvol.calibrate(misfit)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.linspace(0.2, 2, 52), "fixed": {"kappa": 3}},
        {"bounds": {"sigma": (0.1, 0.5)}},
        {"loss": "relative"},
        pytest.param({"feller": True}, marks=pytest.mark.slow),
    ],
    ids=["default", "weights and fixed", "on a bound", "relative", "on Feller's boundary"],
)
def test_vegas_meet_bumping_and_calibrating_again(misfit, options):
    fit = jaxvol.calibrate(misfit, **options)
    assert_meets_bumping(fit, lambda iv: refitted(fit, misfit, iv))
    higher = fit.quotes["iv"].to_numpy() * 1.1
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (fit.recalibrate(higher), refitted(fit, misfit, higher))), rtol=5e-3
    )


@pytest.mark.slow
def test_a_prior_is_kept(misfit, heston):
    fit = jaxvol.calibrate(misfit, prior=heston, prior_weight=5)
    assert fit.model.kappa < 0.9 * jaxvol.calibrate(misfit).model.kappa
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (fit.recalibrate(fit.quotes["iv"]), fit.model)), rtol=2e-3
    )
    assert_meets_bumping(fit, fit.recalibrate)


@pytest.mark.parametrize("is_exact", [False, True], ids=["a misfit", "an exact fit"])
def test_a_prior_s_pull_moves_with_the_quotes_as_in_a_refit(misfit, synthetic, heston, is_exact):
    """The pull is in proportion to the free fit's loss, or for an exact fit to the chain's variance."""
    chain = synthetic(heston.replace(kappa=5.0)) if is_exact else misfit
    fit = jaxvol.calibrate(chain, prior=heston, prior_weight=10)
    assert_meets_bumping(fit, lambda iv: refitted(fit, chain, iv), bump=1e-4 if is_exact else 1e-3)
    higher = fit.quotes["iv"].to_numpy() * 1.1
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (fit.recalibrate(higher), refitted(fit, chain, higher))), rtol=5e-3
    )


@pytest.mark.slow
def test_a_prior_s_derivative_is_the_same_inside_jit(misfit, heston):
    fit = jaxvol.calibrate(misfit, prior=heston, prior_weight=10)
    vegas = jax.jit(jax.grad(lambda iv: put(fit.recalibrate(iv))))(fit.quotes["iv"].to_numpy())
    np.testing.assert_allclose(vegas, fit.quote_risk(put)["vega"], rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad_on_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    saved, iv = jaxvol.Fit.load(tmp_path / "fit.json"), fit.quotes["iv"].to_numpy()
    scenarios = iv * np.array([[0.8], [1.0], [1.3], [np.nan]])
    values, vegas = jax.jit(jax.vmap(jax.value_and_grad(lambda iv: put(saved.recalibrate(iv)))))(scenarios)
    np.testing.assert_allclose(values[:3], [put(fit.recalibrate(row)) for row in scenarios[:3]], rtol=1e-7)
    np.testing.assert_allclose(vegas[1], fit.quote_risk(put)["vega"], rtol=1e-4, atol=1e-6)
    assert np.isnan(values[3]) and np.isnan(vegas[3]).all()


def test_wings_that_the_fixed_grid_cannot_price_are_refitted_exactly(heston):
    terms = {
        "spot": 100.0,
        "strike": np.tile(np.linspace(70, 130, 13), 4),
        "maturity": np.repeat([0.02, 0.1, 0.5, 2], 13),
    }
    before, after = (
        np.asarray(jaxvol.model_vol(model, **terms)) for model in (heston, heston.replace(sigma=0.9))
    )
    fit = jaxvol.calibrate(jaxvol.read_chain(pd.DataFrame({**terms, "rate": 0.0, "iv": before})))
    np.testing.assert_allclose(
        jax.tree.leaves(fit.recalibrate(after)), [0.03, 2, 0.05, 0.9, -0.65], rtol=1e-5
    )


@pytest.mark.slow
def test_a_clock_and_events_have_vegas(synthetic, heston):
    chain = synthetic(jaxvol.WithEvents(model=heston, times=[0.1, 0.5], move=0.05), noise=0.002)
    fit = jaxvol.calibrate(chain, "heston+events", events=[0.5, -0.1, 0.1], bounds={"move[0]": (0.01, 1)})
    assert_meets_bumping(fit, lambda iv: refitted(fit, chain, iv))
    fit = jaxvol.calibrate(chain, "heston+clock", fixed={"kappa": 2})
    assert_meets_bumping(fit, lambda iv: refitted(fit, chain, iv))


def test_a_flat_optimum_is_refused(synthetic, heston):
    fit = jaxvol.calibrate(synthetic(jaxvol.BlackScholes(sigma=0.2)), bounds={"sigma": (1e-9, 1)})
    with pytest.raises(jaxvol.InputError, match="too flat"):
        fit.quote_risk(put)


def test_what_cannot_work_is_explained(fit, misfit):
    shared = jaxvol.calibrate_many([misfit, misfit], shared=True)[0]
    for call, message in (
        (lambda: fit.recalibrate([0.2, 0.3]), "each of the 52 rows"),
        (lambda: fit.recalibrate(100 * fit.quotes["iv"]), "0.2 is 20%"),
        (lambda: fit.quote_risk(3.0), "must be a function"),
        (lambda: fit.quote_risk(lambda model: model.v0 * np.ones(2)), "one finite number"),
        (lambda: jaxvol.Fit.from_dict(fit.to_dict()).quote_risk(put), "has no quotes"),
        (lambda: jaxvol.calibrate(misfit, refine="none").quote_risk(put), "not refined"),
        (lambda: shared.quote_risk(put), "shared fit"),
    ):
        with pytest.raises(jaxvol.InputError, match=message):
            call()


def test_a_forward_start_s_vegas_on_spx(benchmark_chain):
    """The expected values are from bumping each expiry and refitting."""
    fit = jaxvol.calibrate(benchmark_chain("spx"))
    terms = {"curve": fit.curve, "start": 0.5, "maturity": 1.0, "moneyness": 1.0}
    risk = fit.quote_risk(lambda model: jaxvol.forward_start_price(model, **terms))
    by_days = risk.groupby((365 * risk["maturity"]).round())["vega"].sum() / 100
    np.testing.assert_allclose(
        [by_days.sum(), *by_days[[16, 135, 289, 926]]], [7.16, -1.75, 0.40, 1.32, 1.75], atol=0.006
    )
