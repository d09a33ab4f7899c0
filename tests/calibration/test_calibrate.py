import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import jaxvol
from jaxvol.chain_pricer import chain_contracts

NAMES = list(jaxvol.Heston.parameters())


def vector(model):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])


def model_prices(chain, values):
    return np.asarray(
        jaxvol.price(jaxvol.Heston(**dict(zip(NAMES, values, strict=True))), **chain_contracts(chain))
    )


def vol_errors(values, chain):
    return (
        np.asarray(jaxvol.implied_vol(model_prices(chain, values), **chain_contracts(chain)))
        - chain.quotes.iv
    )


@pytest.mark.parametrize("seed", range(6))
def test_recovers_random_heston_parameters(synthetic, seed):
    rng = np.random.default_rng(seed)
    values = [
        *np.exp(rng.uniform(np.log([0.02, 0.5, 0.02, 0.2]), np.log([0.2, 8, 0.2, 2]))),
        rng.uniform(-0.8, 0.3),
    ]
    fit = jaxvol.calibrate(synthetic(jaxvol.Heston(**dict(zip(NAMES, values, strict=True)))), seed=seed)
    np.testing.assert_allclose(vector(fit.model), values, rtol=1e-5)
    assert fit.status == "converged"


@pytest.mark.parametrize(
    "model",
    [
        jaxvol.BlackScholes(sigma=0.27),
        jaxvol.Bates(
            v0=0.03, kappa=2, theta=0.04, sigma=0.5, rho=-0.7, jump_rate=0.4, jump_mean=-0.15, jump_vol=0.2
        ),
        jaxvol.DoubleHeston(
            v0=[0.02, 0.015], kappa=[0.8, 12], theta=[0.04, 0.01], sigma=[0.4, 1.8], rho=[-0.8, -0.4]
        ),
    ],
    ids=lambda model: model.name,
)
def test_recovers_other_models(synthetic, model):
    fit = jaxvol.calibrate(synthetic(model), type(model))
    np.testing.assert_allclose(np.sort(vector(fit.model)), np.sort(vector(model)), rtol=1e-3)


def test_optimum_metrics_and_standard_errors_agree_with_scipy(noisy, heston):
    fit = jaxvol.calibrate(noisy, "heston")
    expected = least_squares(vol_errors, vector(heston), args=(noisy,), x_scale="jac", jac="3-point")
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (len(noisy) - 5)
    np.testing.assert_allclose(vector(fit.model), expected.x, rtol=1e-3)
    np.testing.assert_allclose(list(fit.standard_errors.values()), np.sqrt(np.diag(covariance)), rtol=1e-2)
    assert fit.metrics["iv_rmse"] == pytest.approx(
        np.sqrt(np.mean(vol_errors(vector(fit.model), noisy) ** 2))
    )
    prices = model_prices(noisy, vector(fit.model))
    np.testing.assert_allclose(fit.quotes.model_price, prices, atol=1e-8)
    assert fit.metrics["price_mse"] == pytest.approx(np.mean((prices - noisy.quotes.price) ** 2))
    for table in fit.errors.values():
        assert sum(row["quotes"] * row["iv_rmse"] ** 2 for row in table) == pytest.approx(2 * expected.cost)
    assert fit.warnings == []


@pytest.mark.parametrize("loss", ["price", "vega", "relative", "spread"])
def test_each_loss_with_weights_is_minimised(noisy, heston, loss):
    quotes, rng = noisy.quotes, np.random.default_rng(1)
    weights, spread = rng.uniform(0, 2, len(noisy)), rng.uniform(0.01, 0.1, len(noisy))
    chain = dataclasses.replace(
        noisy, quotes=quotes.assign(bid=quotes.price - spread / 2, ask=quotes.price + spread / 2)
    )
    total = quotes.iv * np.sqrt(quotes.maturity)
    density = np.exp(-((np.log(quotes.forward / quotes.strike) / total + total / 2) ** 2) / 2) / np.sqrt(
        2 * np.pi
    )
    vega = quotes.discount * quotes.forward * density * np.sqrt(quotes.maturity)
    scale = (
        np.sqrt(weights / weights.sum())
        / {"price": 1, "vega": vega, "relative": quotes.price, "spread": spread}[loss]
    )
    expected = least_squares(
        lambda x: scale * (model_prices(chain, x) - quotes.price), vector(heston), x_scale="jac"
    )
    fit = jaxvol.calibrate(chain, loss=loss, weights=weights)
    assert fit.metrics["loss"] == pytest.approx(2 * expected.cost, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "pso"},
        {"optimizer": "ga", "refine": "lbfgs"},
        {"refine": "adam"},
        {"search_dtype": "float32"},
    ],
)
def test_every_method_reaches_the_same_optimum(noisy, options):
    best = jaxvol.calibrate(noisy).metrics["iv_rmse"]
    assert jaxvol.calibrate(noisy, **options).metrics["iv_rmse"] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("optimizer", ["apso", "pso", "ga"])
def test_without_refinement_the_swarm_alone_comes_close_and_the_fit_says_so(noisy, optimizer):
    best = jaxvol.calibrate(noisy).metrics["iv_rmse"]
    blind, fit = (
        jaxvol.calibrate(noisy, refine="none", optimizer=optimizer, particles=64, generations=count)
        for count in (1, 150)
    )
    assert fit.status == "unrefined"
    assert best < fit.metrics["iv_rmse"] < 1.5 * best < blind.metrics["iv_rmse"] / 2
    assert fit.history[-1] == pytest.approx(fit.metrics["loss"], rel=0.1)


def test_settings_reproduce_the_fit(noisy, heston):
    fit = jaxvol.calibrate(
        noisy, seed=7, start=heston, bounds={"kappa": (1, 9)}, weights=np.arange(len(noisy))
    )
    assert jaxvol.calibrate(noisy, fit.model.name, **fit.settings).to_dict() == fit.to_dict()
    assert jaxvol.calibrate(noisy, seed=8).history != jaxvol.calibrate(noisy, seed=9).history


def test_bounds_and_fixed_values_hold_exactly(noisy):
    fit = jaxvol.calibrate(noisy, bounds={"sigma": (0.1, 0.3)}, fixed={"kappa": 1.1})
    assert (fit.model.sigma, fit.model.kappa) == (0.3, 1.1)
    assert fit.standard_errors["kappa"] is fit.standard_errors["sigma"] is None
    assert any("sigma is on its upper bound" in warning for warning in fit.warnings)


def test_everything_fixed_just_measures(noisy, heston):
    assert jaxvol.calibrate(noisy, fixed=vars(heston)).model == heston


def test_a_warm_start_is_never_lost_and_lifts_to_a_richer_model(noisy):
    fit = jaxvol.calibrate(noisy)
    for model in ("heston", "bates"):
        assert jaxvol.calibrate(noisy, model, start=fit, refine="none").metrics["loss"] <= fit.metrics[
            "loss"
        ] * (1 + 1e-9)


def test_feller_constraint_gives_the_constrained_optimum(noisy):
    fit = jaxvol.calibrate(noisy, feller=True)
    assert 2 * fit.model.kappa * fit.model.theta >= fit.model.sigma**2
    assert any("Feller condition binds" in warning for warning in fit.warnings)

    def on_the_boundary(x):
        return np.mean(vol_errors([x[0], x[1], x[2], np.sqrt(2 * x[1] * x[2]), x[3]], noisy) ** 2)

    expected = minimize(on_the_boundary, np.delete(vector(fit.model), 3), method="Nelder-Mead")
    assert fit.metrics["loss"] == pytest.approx(expected.fun, rel=1e-3)
    with pytest.raises(jaxvol.InputError, match="Feller"):
        jaxvol.calibrate(noisy, feller=True, fixed={"kappa": 1, "theta": 0.01, "sigma": 1})


def test_one_expiry_does_not_identify_the_term_structure(synthetic, heston):
    fit = jaxvol.calibrate(synthetic(heston, maturities=(0.1,), noise=0.001))
    assert any("Not identified" in warning and "kappa" in warning for warning in fit.warnings)


def test_the_grid_s_error_is_corrected_away(synthetic):
    # This transform has not decayed by the grid's last frequency.
    model = jaxvol.Heston(v0=0.01, kappa=0.5, theta=0.1, sigma=3.0, rho=-0.9)
    np.testing.assert_allclose(vector(jaxvol.calibrate(synthetic(model)).model), vector(model), rtol=1e-3)


def test_chains_and_swarms_of_other_sizes_share_compiled_code(synthetic, heston, noisy, compilations):
    larger = synthetic(heston, maturities=np.linspace(0.1, 2, 9), strikes=140)
    jaxvol.calibrate(noisy)
    with compilations() as made:
        fit = jaxvol.calibrate(larger, particles=37, generations=2, optimizer="ga")
    assert fit.metrics["iv_rmse"] < 1e-7
    assert not made


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "hesston"}, "Did you mean 'heston'"),
        ({"loss": "mse"}, "Unknown loss"),
        ({"loss": "spread"}, "needs a bid"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"formula": "published"}, "Unknown heston formula"),
        ({"bounds": {"kapa": (1, 2)}}, "Did you mean 'kappa'"),
        ({"bounds": {"kappa": (2, 1)}}, "Swap them"),
        ({"bounds": {"kappa": 2}}, "must be a pair"),
        ({"fixed": {"rho": -2}}, "rho must be between -1 and 1"),
        ({"fixed": {"rho[1]": 0}}, "Unknown heston parameter"),
        ({"weights": [1, 2]}, "one for each of the 52 rows"),
        ({"weights": np.zeros(52)}, "one must be above 0"),
        ({"start": jaxvol.BlackScholes(sigma=0.2)}, "cannot start a heston fit"),
        ({"chain": "chain.csv"}, "read_chain"),
    ],
)
def test_bad_options_are_explained(noisy, options, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.calibrate(**{"chain": noisy} | options)
