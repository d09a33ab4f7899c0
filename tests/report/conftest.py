"""Fits made by hand, so that tests of their display compile nothing and know every error."""

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.calibration.objective.layout import lay_out
from jaxvol.calibration.results.measures import measure, model_vols
from jaxvol.models import model_class
from jaxvol.numerics.black import black_price


def _make_fit(model="heston", *, expiries=2, strikes=15, error=0.01, spread=0.004, **changes):
    """Market vol is 20% at the forward. The model's is `error` above it everywhere."""
    days, distance = np.meshgrid(
        14 * np.arange(1, expiries + 1), np.linspace(-2, 1.4, strikes), indexing="ij"
    )
    maturity, distance = days.ravel() / 365, distance.ravel()
    strike, vol = 100 * np.exp(0.2 * np.sqrt(maturity) * distance), 0.2 - 0.02 * distance
    is_call = strike >= 100

    def priced(vols):
        return black_price(100.0, strike, maturity, vols, is_call)

    quotes = pd.DataFrame(
        {
            "row": np.arange(len(strike)) + 2,
            "expiry": [f"{day}d" for day in days.ravel()],
            "maturity": maturity,
            "strike": strike,
            "type": np.where(is_call, "call", "put"),
            **{"spot": 100.0, "forward": 100.0, "discount": 0.9, "price": 0.9 * priced(vol)},
            **{
                "bid": 0.9 * priced(vol - spread),
                "ask": 0.9 * priced(vol + spread),
                "iv": vol,
                "weight": 1.0,
            },
        }
    )
    chain = jaxvol.Chain(quotes, source="made.csv", notes=("A note.",), dropped_rows={"zero bid": (900, 901)})
    layout, time_value = lay_out(chain), priced(vol + error) / 100
    table, metrics, errors, *_ = measure(
        chain, layout, time_value, model_vols(layout, time_value), np.ones(len(quotes))
    )
    specs = model_class(model).parameters()
    values = {name: np.full(spec.shape, spec.bounds[1] / 3).tolist() for name, spec in specs.items()}
    fields = {
        "model": model_class(model)(**values),
        "metrics": metrics | {"loss": error**2},
        "quotes": table,
        "status": "converged",
        "warnings": [],
        "standard_errors": {name: np.full(spec.shape, 0.012).tolist() for name, spec in specs.items()},
        "errors": errors,
        "history": [None, 0.01, 0.002, 0.0004],
        "settings": {"loss": "iv", "seed": 0, "fixed": {"kappa": 2}, "start": None},
        "data": chain.to_dict(),
    }
    return jaxvol.Fit(**fields | changes)


@pytest.fixture(scope="session")
def make_fit():
    return _make_fit
