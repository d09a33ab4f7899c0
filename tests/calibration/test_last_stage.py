"""The last stage of a slow transform, which is split among the cores and starts on approximate derivatives."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.calibration import refine
from jaxvol.calibration.objective.objective import objectives_for
from jaxvol.calibration.objective.penalties import Prior
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.request import Request
from jaxvol.models.base import MODELS
from jaxvol.runtime.shapes import taken
from jaxvol.runtime.side_by_side import run

TRUTH = jaxvol.HeChen(
    v0=0.04, kappa=2.0, v_bar=0.05, sigma=0.6, rho=-0.6, theta0=0.0, theta_drift=0.01, theta_vol=0.01
)


@pytest.mark.parametrize("expiries", [3, 10, 70])
@pytest.mark.slow
def test_the_split_counts_each_quote_and_the_prior_once(synthetic, expiries):
    chain = synthetic(TRUTH, maturities=np.geomspace(0.05, 1.5, expiries), strikes=5, noise=0.002)
    (objective,) = objectives_for(Request(chain, "he-chen", FitOptions()))
    values = objective.family.flatten(TRUTH)
    objective = replace(objective, prior=Prior(0 * values + 0.01, 0 * values + 0.1, np.arcsinh(11 * values)))
    start = objective.box.encode(1.02 * values)

    split = refine.refine(objective, start, 25, 1e-5)
    (optimum,) = run(refine.exact_job(objective, start, 25, 1e-5))
    whole = refine.candidate(objective, taken(optimum, 0))

    assert split.status == whole.status == "converged"
    assert split.cost > 1.01 * split.loss and not split.is_constrained
    for name in ("values", "time_value", "cost", "loss", "curvature"):
        np.testing.assert_allclose(getattr(split, name), getattr(whole, name), rtol=1e-6, atol=1e-12)


class Crude(jaxvol.Heston):
    """Heston, with a coarse transform that is good enough to find the basin and no better."""

    def coarse_log_lewis(self, w, maturity):
        return self.log_lewis(w * (1 + 0.3 * self.sigma * maturity), maturity)


del MODELS[Crude.name]  # other modules list the models


def test_a_user_s_coarse_transform_does_not_decide_the_answer(noisy):
    def every_way(kind):
        fit = jaxvol.calibrate(noisy, kind)
        later = noisy.select(noisy.quotes["maturity"] > 0.1)
        shared = jaxvol.calibrate_many([noisy, later], kind, shared=True)
        return fit, fit.update(later), jaxvol.calibrate(later, kind, prior=fit), *shared

    for crude, plain in zip(every_way(Crude), every_way(jaxvol.Heston), strict=True):
        assert crude.status == "converged"
        assert crude.metrics["loss"] == pytest.approx(plain.metrics["loss"], rel=refine.CONVERGED_GAIN)


def test_a_transform_that_jax_cannot_differentiate_is_fitted_through_its_coarse_one(synthetic):
    class Outside(jaxvol.BlackScholes):
        def log_cf(self, u, maturity):
            sigma = jax.pure_callback(np.copy, self.sigma, self.sigma, vmap_method="expand_dims")
            return -(sigma**2) * maturity * u * (u + 1j) / 2

        def coarse_log_lewis(self, w, maturity):
            real = -(self.sigma**2) * maturity * (w * w + 0.25) / 2
            return real, 0 * real

    del MODELS[Outside.name]
    fit = jaxvol.calibrate(synthetic(jaxvol.BlackScholes(sigma=0.25)), Outside)
    assert fit.model.sigma == pytest.approx(0.25, rel=1e-6)


@pytest.mark.slow
def test_a_pde_model_is_not_called_converged_on_derivatives_too_coarse_to_see_the_way_down(market):
    """On the search's own scheme, the steps end at 0.6103 vol points and promise nothing more.

    The limit is 0.1% of the loss above 0.6071, the least that any seed or setting has reached at full accuracy.
    """
    fit = jaxvol.calibrate(jaxvol.read_chain(market / "formats" / "optionsdx_spy.csv"), "non-affine")
    assert fit.status == "converged" and 100 * fit.metrics["loss"] ** 0.5 < 0.6074
