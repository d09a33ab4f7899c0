import datetime

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.engines.european import by_maturity
from jaxvol.inputs.arguments import real_array
from jaxvol.inputs.vanillas import Contracts

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
CARRY = {"rate": 0.03, "dividend_yield": 0.01}
OPTION = {"spot": 100.0, "strike": 100.0, "maturity": 1.0, **CARRY}
DRAWS = {"paths": 1000, "seed": 0}
CALLS = {
    **dict.fromkeys(("price", "price_with_error", "greeks", "model_vol", "model_vol_with_error"), OPTION),
    "implied_vol": OPTION | {"prices": 8.0},
    "variance_swap": {"maturity": 1.0, **CARRY},
    "volatility_swap": {"maturity": 1.0, **CARRY},
    "forward_start_price": {"spot": 100.0, "moneyness": 1.0, "start": 0.5, "maturity": 1.0, **CARRY},
    "simulate_price": OPTION | DRAWS,
    "simulate_swaps": {"maturity": 1.0, "observations": 12, **CARRY, **DRAWS},
    "simulate_paths": {"spot": 100.0, "times": [1.0], **CARRY, **DRAWS},
    "asian_price": {"spot": 100.0, "strike": 100.0, "fixings": [1.0], **CARRY, **DRAWS},
    "barrier_price": OPTION | DRAWS | {"barrier": 120.0},
    "american_price": OPTION | DRAWS,
}
NOT_NUMBERS = [
    None,
    [1.0, None],
    np.timedelta64(280, "D"),
    np.array(["2025-01-01"], "M8[ns]"),
    [0.5, np.timedelta64(280, "ns")],
    datetime.timedelta(28),
    pd.Timestamp("2025-01-01"),
    pd.Series(pd.to_timedelta([28], "D")),
    pd.Series(pd.to_datetime(["2025-01-01"], utc=True)),
]


def call(name, **changes):
    return getattr(jaxvol, name)(*[HESTON][name == "implied_vol" :], **CALLS[name] | changes)


@pytest.mark.parametrize("name", CALLS)
def test_dates_durations_and_none_are_refused_in_every_numeric_argument(name):
    for argument in CALLS[name]:
        for value in NOT_NUMBERS:
            with pytest.raises(jaxvol.InputError, match=f"^{argument} must be"):
                call(name, **{argument: value})


def test_the_remedy_for_a_duration_works():
    duration = pd.Series(pd.to_timedelta([73], "D"))
    with pytest.raises(jaxvol.InputError, match=r'/ np.timedelta64\(365, "D"\)'):
        call("price", maturity=duration)
    assert real_array("maturity", duration / np.timedelta64(365, "D")) == 0.2


def test_pandas_missing_values_stay_missing():
    np.testing.assert_array_equal(real_array("strike", pd.Series([1, pd.NA], dtype="Float64")), [1, np.nan])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("argument", CARRY)
def test_a_percentage_warns(name, argument):
    with pytest.raises(UserWarning, match=rf"{argument} is 5, which means 500% a year. For 5%, pass 0.05"):
        call(name, **{argument: 5})


def test_a_warning_points_at_the_caller():
    with pytest.warns(UserWarning) as caught:
        call("implied_vol", rate=[0.5, 1.5])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("model", "measured_bytes", "copies"),
    [
        (jaxvol.GarchDiffusion(**vars(HESTON)), 330_000, 1),
        (jaxvol.RegimeHeston.from_inner(HESTON), 1_000_000, 1),
        (jaxvol.RegimeHeston.from_inner(HESTON), 1_000_000, 13),
    ],
)
def test_a_gpu_s_blocks_fit_its_memory(model, measured_bytes, copies, monkeypatch):
    monkeypatch.setattr(by_maturity, "is_cpu", lambda: False)
    blocks, rows = [], Contracts(*np.ones((6, 131_072, 1)))
    by_maturity.in_blocks(
        lambda block: blocks.append(len(block.strike)) or block.strike,
        rows,
        by_maturity.row_bytes(model),
        copies,
    )
    assert 100 < blocks[0] < 4e9 / (measured_bytes * copies)


@pytest.mark.parametrize("changes", [{}, {"is_call": False}, {"maturity": 0, "strike": 90}, {"spot": np.inf}])
def test_plain_numbers_give_the_price_that_arrays_do(changes):
    expected = call("price", **changes | {"rate": [0.03]})[0]
    np.testing.assert_allclose(call("price", **changes), expected, rtol=1e-13, strict=True)


def test_a_very_wide_row_is_priced_in_parts():
    strike, maturity, widths = np.arange(40_002.0).reshape(2, -1), np.array([[1.0], [2.0]]), []

    def price_rows(rows):
        widths.append(rows.strike.shape[1])
        return rows.strike * rows.maturity

    result = by_maturity.in_blocks(price_rows, Contracts(None, strike, maturity, None, None, None), 1)
    np.testing.assert_array_equal(result, strike * maturity)
    assert max(widths) <= 8192


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", list(CALLS))
def test_days_given_as_years_warn(name):
    (argument,) = CALLS[name].keys() & {"maturity", "times", "fixings"}
    with pytest.raises(UserWarning, match=rf"{argument} is 180, .* For 180 days, pass 0.4932"):
        call(name, **{argument: 180 if argument == "maturity" else [90 / 365, 180]})


@pytest.mark.parametrize("date", ["2026-06-19", ["06/19/2026"], pd.Series(["19 Jun 2026"]), "19JUN26"])
def test_a_date_in_text_is_called_a_date(date):
    with pytest.raises(jaxvol.InputError, match=r"holds the date .* Give years.*expiry="):
        call("price", maturity=date)
