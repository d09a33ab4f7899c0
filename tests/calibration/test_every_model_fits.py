"""A small fit of every model. The slow tests have their full searches."""

import numpy as np
import pytest

import jaxvol
from jaxvol.models import BUILT_IN


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_plain_swarm_improves_and_reports_its_own_error(name, synthetic, heston):
    fit = jaxvol.calibrate(synthetic(heston), name, refine="none", particles=16, generations=8)
    history, quotes = np.asarray(fit.history), fit.quotes
    assert fit.model.name == name and (np.diff(history) <= 0).all() and np.isfinite(history[-1])
    terms = {key: quotes[key].to_numpy() for key in ("strike", "maturity")}
    errors = jaxvol.model_vol(fit.model, curve=fit.curve, **terms) - quotes["iv"].to_numpy()
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(fit.metrics["iv_rmse"], rel=1e-3)
    assert (
        fit.metrics["iv_rmse"] < 1.5 * quotes["iv"].std()
    )  # a flat vol's error, with room for so short a search
