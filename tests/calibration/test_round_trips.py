"""Known parameters come back from the surfaces that they make, and "converged" means what it says."""

import dataclasses
import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxvol
from experiments.benchmarks.recovery import SURFACES, round_trip
from jaxvol.calibration.objective.losses import extended_vol, market_values
from jaxvol.cli import invoke
from jaxvol.numerics.optimize.least_squares import Limits

pytestmark = pytest.mark.usefixtures("full_speed")

# Synthetic matrices of Heston's own vols from a week to two years, whose short wings are worth next to nothing.
GRIDS = {
    "low_vol": (0.013174, 1.565647, 0.022684, 0.472862, -0.751165),
    "wide": (0.011026, 3.681343, 0.012393, 0.200438, -0.156475),
    "narrow": (0.041712, 4.427443, 0.058017, 1.193077, -0.848794),
    "high_vol": (0.090274, 2.962529, 0.125252, 1.351664, -0.509892),
}
PLAIN = {"heston": 32, "bates": 8, "double-heston": 8}  # random surfaces of each


def grid(name):
    return jaxvol.read_chain(Path(__file__).parent / "grids" / f"{name}.csv")


@pytest.mark.parametrize("name", GRIDS)
def test_every_way_of_fitting_recovers_a_matrix_with_worthless_wings(name):
    chain, truth = (
        grid(name),
        jaxvol.Heston(**dict(zip(jaxvol.Heston.parameters(), GRIDS[name], strict=True))),
    )
    fit = jaxvol.calibrate(chain)
    stale = dataclasses.replace(fit, model=fit.model.replace(v0=2 * truth.v0))
    others = (
        stale.update(chain),
        jaxvol.calibrate(chain, prior=truth),
        *jaxvol.calibrate_many([chain] * 2, shared=True),
    )
    for each in (fit, *others):
        np.testing.assert_allclose(jax.tree.leaves(each.model), GRIDS[name], rtol=1e-4)
        assert each.status == "converged" and each.metrics["iv_rmse"] < 1e-5


def test_a_fit_s_own_surface_gives_it_back(root, tmp_path):
    fit = jaxvol.calibrate(jaxvol.read_chain(root / "data" / "sample_chain.csv"))
    fit.save(tmp_path / "fit.json")
    assert invoke(["surface", str(tmp_path / "fit.json"), "--out", str(tmp_path / "surface.csv")]) == 0
    again = jaxvol.calibrate(jaxvol.read_chain(tmp_path / "surface.csv"))
    np.testing.assert_allclose(jax.tree.leaves(again.model), jax.tree.leaves(fit.model), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "count"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (case[0] == "bates")) for case in PLAIN.items()],
)
def test_random_surfaces(name, count):
    trips = [round_trip(name, seed) for seed in range(count)]
    assert [trip.seed for trip in trips if trip.is_miss or trip.fit.status != "converged"] == []


def test_scipy_cannot_improve_a_converged_fit_of_noisy_wings():
    chain = grid("low_vol")
    quotes = chain.quotes.assign(
        iv=chain.quotes["iv"] + 0.001 * np.random.default_rng(0).normal(size=len(chain))
    )
    terms = {"spot": 100.0, "strike": quotes["strike"].to_numpy(), "maturity": quotes["maturity"].to_numpy()}
    market = jax.vmap(
        lambda vol, strike, maturity: jaxvol.price(
            jaxvol.BlackScholes(sigma=vol), spot=100.0, strike=strike, maturity=maturity, is_call=strike > 100
        )
    )
    is_kept = (
        np.asarray(market(quotes["iv"].to_numpy(), terms["strike"], terms["maturity"])) > 1e-5
    )  # where the loss is in vol
    fit = jaxvol.calibrate(dataclasses.replace(chain, quotes=quotes), weights=1.0 * is_kept)

    def errors(values):
        model = jaxvol.Heston(**dict(zip(jaxvol.Heston.parameters(), values, strict=True)))
        return (np.asarray(jaxvol.model_vol(model, **terms)) - quotes["iv"].to_numpy())[is_kept]

    best = least_squares(errors, jax.tree.leaves(fit.model), x_scale="jac", diff_step=1e-5)
    assert fit.status == "converged"
    assert fit.metrics["loss"] == pytest.approx(np.mean(best.fun**2), rel=1e-3)


@pytest.mark.slow
def test_scipy_cannot_improve_a_pde_model_s_fit_of_worthless_wings():
    """Such wings magnify the errors of the derivatives on which a PDE model's last stage starts."""
    chain, names = grid("wide"), jaxvol.GarchDiffusion.parameters()
    fit = jaxvol.calibrate(chain, "garch-diffusion")
    strike, maturity = (chain.quotes["strike"] / 100).to_numpy(), chain.quotes["maturity"].to_numpy()
    quoted = market_values(strike, maturity, chain.quotes["iv"].to_numpy())[1]

    def errors(values):
        model = jaxvol.GarchDiffusion(**dict(zip(names, values, strict=True)))
        prices = jaxvol.price(model, spot=1.0, strike=strike, maturity=maturity, is_call=strike >= 1)
        return extended_vol(np.asarray(prices), strike, maturity)[0] - quoted

    best = least_squares(errors, jax.tree.leaves(fit.model), x_scale="jac", diff_step=1e-4, max_nfev=4)
    assert fit.status == "converged"
    assert fit.metrics["loss"] == pytest.approx(np.mean(best.fun**2), rel=1e-3)


def test_a_fit_that_is_cut_short_says_so(noisy, monkeypatch):
    """Every descent is given one evaluation, wherever it is started."""
    for name in ("steps", "refine", "shared"):
        module = importlib.import_module(f"jaxvol.calibration.{'search.' * (name == 'steps')}{name}")
        monkeypatch.setattr(
            module, "Limits", lambda low, high, _, *more: Limits(low, high, np.int32(1), *more)
        )
    for fit in (jaxvol.calibrate(noisy), *jaxvol.calibrate_many([noisy] * 2, shared=True)):
        assert fit.status == "iteration-limit"
        assert any("has not converged" in warning for warning in fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SURFACES if name not in PLAIN])
def test_a_larger_model_fits_its_own_noisy_surface_as_well_as_the_truth(name):
    assert not round_trip(name, 3).is_miss
