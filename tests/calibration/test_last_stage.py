"""On a CPU, a slow transform's last stage is split among the cores. It must end where the pure function does."""

from dataclasses import replace

import numpy as np
import pytest

import jaxvol
from jaxvol.calibration import local
from jaxvol.calibration.objective.objective import objectives_for
from jaxvol.calibration.objective.penalties import Prior
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.request import Request
from jaxvol.runtime.shapes import taken
from jaxvol.runtime.side_by_side import run

TRUTH = jaxvol.HeChen(
    v0=0.04, kappa=2.0, v_bar=0.05, sigma=0.6, rho=-0.6, theta0=0.0, theta_drift=0.01, theta_vol=0.01
)


@pytest.mark.parametrize("expiries", [3, 10, 70])
def test_the_split_counts_each_quote_and_the_prior_once(synthetic, expiries):
    chain = synthetic(TRUTH, maturities=np.geomspace(0.05, 1.5, expiries), strikes=5, noise=0.002)
    (objective,) = objectives_for(Request(chain, "he-chen", FitOptions()))
    values = objective.family.flatten(TRUTH)
    objective = replace(objective, prior=Prior(0 * values + 0.01, 0 * values + 0.1, np.arcsinh(11 * values)))
    start = objective.box.encode(1.02 * values)

    split = local.refine(objective, start, 25, 1e-5)
    (optimum,) = run(local.exact_job(objective, start, 25, 1e-5))
    whole = local.candidate(objective, taken(optimum, 0))

    assert split.status == whole.status == "converged"
    assert split.cost > 1.01 * split.loss
    for name in ("values", "time_value", "cost", "loss", "curvature"):
        np.testing.assert_allclose(getattr(split, name), getattr(whole, name), rtol=1e-6, atol=1e-12)


def test_a_pde_model_is_not_called_converged_on_derivatives_too_coarse_to_see_the_way_down(market):
    """On the search's own scheme, the steps end at 0.6103 vol points and promise nothing more.

    The limit is 0.1% of the loss above 0.6071, the least that any seed or setting has reached at full accuracy.
    """
    fit = jaxvol.calibrate(jaxvol.read_chain(market / "formats" / "optionsdx_spy.csv"), "non-affine")
    assert fit.status == "converged" and 100 * fit.metrics["loss"] ** 0.5 < 0.6074
