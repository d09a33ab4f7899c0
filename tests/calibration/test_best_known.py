"""Default settings against the best known fits of real chains."""

import pytest

import jaxvol

pytestmark = pytest.mark.usefixtures("full_speed")

MEASURES = {
    "spx": ("iv", lambda metrics: 100 * metrics["iv_rmse"]),
    "dax": ("iv", lambda metrics: metrics["quotes"] * (100 * metrics["iv_rmse"]) ** 2),
    "dia": ("price", lambda metrics: metrics["price_mse"]),
}


@pytest.mark.parametrize(
    ("file", "model", "limit", "needed"),
    [
        ("spx", "heston", 1.01 * 0.6348, 20),
        ("dax", "heston", 1.01 * 177.23, 20),
        ("dia", "heston", 1.01 * 0.003105, 20),
        ("spx", "bates", 1.01 * 0.2287, 19),
        ("dax", "bates", 1.01 * 38.83, 19),
        ("spx", "double-heston", 1.01 * 0.1607, 19),
        ("dax", "double-heston", 1.01 * 17.93, 19),
        ("dia", "double-heston", 1.01 * 0.000288, 19),
    ],
)
def test_from_twenty_seeds(benchmark_chain, file, model, limit, needed):
    chain, (loss, measure) = benchmark_chain(file), MEASURES[file]
    results = [measure(jaxvol.calibrate(chain, model, loss=loss, seed=seed).metrics) for seed in range(20)]
    assert sum(result <= limit for result in results) >= needed, results


@pytest.mark.slow
def test_the_fractional_model_on_dia(benchmark_chain):
    fit = jaxvol.calibrate(benchmark_chain("dia"), "fractional-double-heston", loss="price")
    assert fit.metrics["price_mse"] <= 1.01 * 0.000281
    assert any("Fixed by default" in warning and "hurst" in warning for warning in fit.warnings)
