"""A prior, an update of the state, and one structure for many days."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxvol
from jaxvol.numerics.black import black_implied_vol
from jaxvol.numerics.optimize.arrowhead import marginal_curvatures

pytestmark = pytest.mark.usefixtures("full_speed")

STRUCTURE = ("kappa", "theta", "sigma", "rho")
PATH = (0.02, 0.035, 0.06, 0.028, 0.045)


def vol_errors(model, chain):
    forward, strike, maturity = (chain.quotes[name].to_numpy() for name in ("forward", "strike", "maturity"))
    terms = {"strike": strike / forward, "maturity": maturity, "is_call": strike >= forward}
    prices = np.asarray(jaxvol.price(model, spot=1.0, **terms))
    return black_implied_vol(prices, 1.0, *terms.values()) - chain.quotes["iv"].to_numpy()


@pytest.fixture(scope="module")
def days(synthetic, heston):
    sizes = [{"strikes": 9 + 2 * day, "seed": day} for day in range(len(PATH))]
    return [
        synthetic(heston.replace(v0=v0), noise=0.002, **size) for v0, size in zip(PATH, sizes, strict=True)
    ]


def test_a_prior_holds_what_the_quotes_leave_open_and_not_the_state(synthetic, heston):
    chain = synthetic(heston.replace(v0=0.06), maturities=(0.1,), noise=0.002)
    free, near = jaxvol.calibrate(chain), jaxvol.calibrate(chain, prior=heston)
    assert (
        abs(np.log(free.model.kappa / heston.kappa)) > 1 > 10 * abs(np.log(near.model.kappa / heston.kappa))
    )
    assert near.model.v0 == pytest.approx(0.06, rel=0.05)
    assert near.metrics["free_loss"] == pytest.approx(free.metrics["loss"])
    assert near.metrics["loss"] == pytest.approx(np.mean(vol_errors(near.model, chain) ** 2))
    assert not any("prior raises" in warning for warning in near.warnings)
    assert jaxvol.calibrate(chain, "heston", **near.settings).model == near.model


def test_the_penalised_optimum_is_that_of_the_documented_formula(noisy, heston):
    prior = heston.replace(kappa=4.0, rho=-0.4)
    fit = jaxvol.calibrate(noisy, prior=prior, prior_weight=2)

    def residuals(x):
        model = jaxvol.Heston(**dict(zip(("v0", *STRUCTURE), x, strict=True)))
        moves = [*np.log(x[1:4] / [prior.kappa, prior.theta, prior.sigma]), 4 * (x[4] - prior.rho)]
        pull = np.sqrt(2 * 0.15 * fit.metrics["free_loss"])
        return np.append(vol_errors(model, noisy) / np.sqrt(len(noisy)), pull * np.array(moves))

    expected = least_squares(residuals, list(vars(heston).values()), x_scale="jac")
    np.testing.assert_allclose(list(vars(fit.model).values()), expected.x, rtol=5e-3)
    assert fit.metrics["penalty"] == pytest.approx(np.sum(expected.fun[-4:] ** 2), rel=0.01)


def test_a_prior_means_the_same_for_few_quotes_and_many(noisy, heston):
    many = dataclasses.replace(
        noisy, quotes=noisy.quotes.loc[noisy.quotes.index.repeat(20)].reset_index(drop=True)
    )
    few, more = (jaxvol.calibrate(chain, prior=heston.replace(kappa=5.0)) for chain in (noisy, many))
    assert more.model.kappa == pytest.approx(few.model.kappa, rel=1e-4)


def test_a_weight_runs_from_free_to_frozen_and_a_crash_is_pointed_out(noisy, heston):
    stale = heston.replace(sigma=0.2, rho=-0.1)
    free, frozen = (jaxvol.calibrate(noisy, prior=stale, prior_weight=weight) for weight in (0, 1e9))
    assert free.metrics["loss"] == pytest.approx(jaxvol.calibrate(noisy).metrics["loss"], rel=1e-6)
    assert frozen.model.sigma == pytest.approx(0.2, rel=1e-4)
    assert any(
        "prior raises the error from" in warning for warning in jaxvol.calibrate(noisy, prior=stale).warnings
    )


@pytest.mark.slow
def test_factors_keep_the_prior_s_order(synthetic):
    model = jaxvol.DoubleHeston(
        v0=[0.02, 0.015], kappa=[0.8, 12], theta=[0.04, 0.01], sigma=[0.4, 1.8], rho=[-0.8, -0.4]
    )
    fit = jaxvol.calibrate(synthetic(model.replace(v0=[0.03, 0.005])), "double-heston", prior=model)
    np.testing.assert_allclose([fit.model.v0, fit.model.kappa], [[0.03, 0.005], [0.8, 12]], rtol=1e-3)


@pytest.mark.slow
def test_double_heston_keeps_still_over_real_days_at_little_cost(market):
    chains = list(jaxvol.read_days(sorted(market.glob("spx-2019*/*.gz"))).values())
    free = jaxvol.calibrate_many(chains, "double-heston")
    near = free[:1]
    for chain in chains[1:]:
        near.append(jaxvol.calibrate(chain, "double-heston", prior=near[-1]))
    logs = np.log([[fit.model.kappa, fit.model.theta, fit.model.sigma] for fit in near])
    assert (abs(np.diff(logs, axis=0)) >= np.log(2)).sum(0).max() <= 1
    assert sum(fit.metrics["iv_rmse"] for fit in near) < 1.1 * sum(fit.metrics["iv_rmse"] for fit in free)


def test_an_update_refits_the_state_alone(days, tmp_path):
    fit = jaxvol.calibrate(days[0], bounds={"v0": (0.001, 0.05), "kappa": (1, 9)})
    fit.save(tmp_path / "fit.json")
    later = jaxvol.Fit.load(tmp_path / "fit.json").update(days[1])
    assert later.model.replace(v0=fit.model.v0) == fit.model
    expected = least_squares(lambda x: vol_errors(fit.model.replace(v0=x[0]), days[1]), [0.03], x_scale=0.01)
    assert later.model.v0 == pytest.approx(expected.x[0], rel=1e-3)
    assert len(later.quotes) == len(days[1]) and later.standard_errors["kappa"] is None
    assert later.update(days[2]).model.v0 == 0.05


@pytest.mark.slow
def test_a_model_says_what_its_state_is(noisy):
    from jaxvol.models.parameters import NON_NEGATIVE, Parameter

    class Sloped(jaxvol.Model):
        level: float = Parameter("variance now", NON_NEGATIVE, (0.001, 1), is_state=True).field()
        slope: float = Parameter("growth of variance", NON_NEGATIVE, (0.0001, 1)).field()
        name = "sloped"

        def log_cf(self, u, maturity):
            return -(self.level + self.slope * maturity) * maturity * u * (u + 1j) / 2

    try:
        fit = jaxvol.calibrate(noisy, Sloped)
        later = fit.update(noisy.select(noisy.quotes["strike"] < 100))
    finally:
        del jaxvol.models.base.MODELS["sloped"]
    assert later.model.slope == fit.model.slope and later.model.level > 1.1 * fit.model.level
    with pytest.raises(jaxvol.InputError, match="has no state"):
        jaxvol.calibrate(noisy, "black-scholes").update(noisy)


def test_a_shared_fit_agrees_with_scipy_and_recovers_the_path(days, heston):
    problem = jaxvol.InputError("unreadable")
    *fits, last = jaxvol.calibrate_many([*days, problem], shared=True)
    assert last is problem

    def residuals(x):
        structure = dict(zip(STRUCTURE, x, strict=False))
        return np.concatenate(
            [vol_errors(jaxvol.Heston(v0=v0, **structure), day) for v0, day in zip(x[4:], days, strict=True)]
        )

    truth = [*(getattr(heston, name) for name in STRUCTURE), *PATH]
    expected = least_squares(residuals, truth, x_scale="jac")
    noise = 2 * expected.cost / (len(expected.fun) - len(truth))
    deviations = np.sqrt(noise * np.diag(np.linalg.inv(expected.jac.T @ expected.jac)))
    for day, fit in enumerate(fits):
        places = [0, 1, 2, 3, 4 + day]
        np.testing.assert_allclose(
            [getattr(fit.model, n) for n in (*STRUCTURE, "v0")], expected.x[places], rtol=1e-3
        )
        np.testing.assert_allclose(
            [fit.standard_errors[n] for n in (*STRUCTURE, "v0")], deviations[places], rtol=0.02
        )
        assert fit.model.replace(v0=1) == fits[0].model.replace(v0=1)
    assert (abs(expected.x - truth) < 4 * deviations).all()


def test_a_shared_double_heston_recovers_two_paths(synthetic):
    model = jaxvol.DoubleHeston(
        v0=[0, 0], kappa=[12, 0.8], theta=[0.01, 0.04], sigma=[1.8, 0.4], rho=[-0.4, -0.8]
    )
    path = np.random.default_rng(0).uniform(0.005, 0.04, (10, 2))
    fits = jaxvol.calibrate_many(
        [synthetic(model.replace(v0=v0)) for v0 in path], "double-heston", shared=True
    )
    np.testing.assert_allclose([fit.model.v0 for fit in fits], path, rtol=1e-3)
    np.testing.assert_allclose(fits[3].model.kappa, model.kappa, rtol=1e-3)


def test_marginal_curvatures_invert_to_blocks_of_the_whole_covariance():
    jacobians, is_own = np.random.default_rng(0).normal(size=(3, 8, 3)), np.array([True, False, False])
    whole = np.zeros((24, 5))
    for day, jacobian in enumerate(jacobians):
        whole[8 * day : 8 * day + 8, [day, 3, 4]] = jacobian
    marginal = marginal_curvatures(jacobians.mT @ jacobians, is_own, np.zeros((3, 3), bool))
    np.testing.assert_allclose(
        np.linalg.inv(marginal[1]), np.linalg.inv(whole.T @ whole)[np.ix_([1, 3, 4], [1, 3, 4])]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_weight": 2}, "prior_weight has no effect without prior="),
        ({"prior": jaxvol.BlackScholes(sigma=0.2)}, "cannot start a heston fit"),
        ({"prior": "fit.json"}, "prior must be a fit or one model"),
        ({"prior_weight": -1}, "between 0 and"),
        ({"shared": True, "refine": "adam"}, "shared=True takes"),
        ({"shared": True, "model": "black-scholes"}, "has no state"),
    ],
)
def test_bad_options_are_explained(noisy, options, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.calibrate_many([noisy], **options)
