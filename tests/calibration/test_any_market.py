"""The optimum on markets unlike an equity index, in boxes of any width, and at any effort.

The surfaces in markets/ are synthetic SSVI slices. Their best errors come from wide searches, and QuantLib
reprices each best fit to the same error.
"""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.calibration.parameters.box import Scales, default_range
from jaxvol.models import BUILT_IN, model_class

pytestmark = pytest.mark.usefixtures("full_speed")

BEST = {"coin_180_percent": 3.0248, "earnings_week": 0.6541, "last_week": 0.2704, "pegged_currency": 0.0200}


def surface(name):
    return jaxvol.read_chain(Path(__file__).parent / "markets" / f"{name}.csv", vol_unit="decimal")


def error(chain, *arguments, **options):
    return 100 * jaxvol.calibrate(chain, *arguments, **options).metrics["iv_rmse"]


@pytest.fixture(scope="module")
def sample(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv")


@pytest.mark.parametrize("name", BEST)
def test_default_ranges_reach_each_market_s_best(name):
    chain = surface(name)
    assert max(error(chain, seed=seed) for seed in range(10)) <= 1.02 * BEST[name]


@pytest.mark.parametrize(
    ("low", "highs"),
    [(1e-6, (1, 20, 1, 5)), (1e-8, (1, 20, 1, 5)), (2.2e-16, [100] * 4), (0, [100] * 4), (0, [1e300] * 4)],
)
def test_a_box_of_any_width_finds_the_optimum_inside_it(sample, low, highs):
    bounds = {name: (low, high) for name, high in zip(("v0", "kappa", "theta", "sigma"), highs, strict=True)}
    errors = [error(sample, bounds=bounds | {"rho": (-1, 1)}, seed=seed) for seed in range(20)]
    np.testing.assert_allclose(errors, 0.230, atol=5e-4)


def test_bounds_far_from_the_likely_values_are_searched(synthetic):
    model = jaxvol.Heston(v0=0.04, kappa=900, theta=0.03, sigma=20, rho=-0.5)
    assert error(synthetic(model), bounds={"kappa": (500, 1e4), "sigma": (1e-3, 1e3)}) < 1e-4


@pytest.mark.parametrize("stretch", [1e-3, 30.0])
def test_changing_the_unit_of_time_scales_the_fit(noisy, stretch):
    quotes = noisy.quotes.assign(
        maturity=noisy.quotes["maturity"] * stretch, iv=noisy.quotes["iv"] / stretch**0.5
    )
    plain, scaled = (
        jaxvol.calibrate(chain).model for chain in (noisy, dataclasses.replace(noisy, quotes=quotes))
    )
    factors = [stretch] * 4 + [1]
    np.testing.assert_allclose(
        np.multiply(list(vars(scaled).values()), factors), list(vars(plain).values()), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.02, 12.0])
def test_scaling_the_vols_scales_the_fit(size):
    model = jaxvol.Heston(v0=0.03 * size**2, kappa=2, theta=0.05 * size**2, sigma=0.7 * size, rho=-0.6)
    maturity = np.repeat([0.03, 0.1, 0.3], 9)
    terms = {
        "spot": 1.0,
        "strike": np.exp(np.tile(np.linspace(-2, 1.5, 9), 3) * 0.18 * size * maturity**0.5),
        "maturity": maturity,
    }
    table = pd.DataFrame(
        {**terms, "rate": 0.0, "type": "call", "iv": np.asarray(jaxvol.model_vol(model, **terms))}
    )
    fit = jaxvol.calibrate(jaxvol.read_chain(table, vol_unit="decimal"))
    np.testing.assert_allclose(list(vars(fit.model).values()), list(vars(model).values()), rtol=1e-3)


@pytest.mark.parametrize("name", BUILT_IN)
def test_default_ranges_contain_the_declared_ones_and_stay_in_the_domain(name):
    scales = [Scales((v, 3 * v), (t, 40 * t)) for v in (1e-5, 0.04, 9) for t in (1e-4, 0.05, 2)]
    for spec, scale in itertools.product(model_class(name).parameters().values(), scales):
        low, high = default_range(spec, scale)
        assert spec.domain.low <= low <= spec.bounds[0] and spec.bounds[1] <= high <= spec.domain.high


@pytest.mark.slow
def test_any_effort_is_no_worse_than_the_model_inside_and_a_large_one_is_the_best():
    chain = surface("last_week")
    for seed in range(3):
        errors = [error(chain, "double-heston", starts=starts, seed=seed) for starts in (1, 5, 16, None, 400)]
        assert max(errors) <= error(chain, seed=seed) * (1 + 1e-9)
        assert max(errors[-2:]) <= 1.001 * min(errors), errors


def test_the_fit_counts_the_particles_that_agree(noisy):
    agreed, lone = jaxvol.calibrate(noisy, particles=10), jaxvol.calibrate(noisy, starts=1)
    assert 8 <= agreed.metrics["starts_at_optimum"] <= 10 and agreed.warnings == []
    assert lone.metrics["starts_at_optimum"] == 1 and "Only one start" in lone.warnings[0]


def test_like_warnings_are_merged(noisy):
    bounds = {"sigma": (0.1, 0.2), "kappa": (0.1, 0.2), "rho": (-0.2, 0), "v0": (0.035, 1)}
    warnings = jaxvol.calibrate(noisy, bounds=bounds, fixed={"theta": 0.05}).warnings
    (lower,) = (warning for warning in warnings if "lower bound" in warning)
    assert "kappa = 0.1" in lower and "rho = -0.2" in lower


def test_a_far_off_fit_blames_the_input_and_not_the_bounds(noisy):
    vols = noisy.quotes["iv"] * np.resize([1, 3], len(noisy))
    warnings = jaxvol.calibrate(dataclasses.replace(noisy, quotes=noisy.quotes.assign(iv=vols))).warnings
    assert "The input may be at fault" in warnings[0] and not any("widen" in warning for warning in warnings)


@pytest.mark.slow
def test_like_factors_come_out_fastest_first_unless_bounds_tell_them_apart(sample):
    fits = [jaxvol.calibrate(sample, "double-heston", seed=seed) for seed in range(4)]
    for fit in fits:
        assert fit.model.kappa[0] > fit.model.kappa[1]
        np.testing.assert_allclose(fit.standard_errors["kappa"], fits[0].standard_errors["kappa"], rtol=0.02)
    slow_first = jaxvol.calibrate(
        sample, "double-heston", bounds={"kappa[0]": (0, 1.2 * fits[0].model.kappa[1])}
    )
    np.testing.assert_allclose(slow_first.model.kappa[::-1], fits[0].model.kappa, rtol=0.01)
    np.testing.assert_allclose(
        slow_first.standard_errors["kappa"][::-1], fits[0].standard_errors["kappa"], rtol=0.02
    )
