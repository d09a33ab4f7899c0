from types import SimpleNamespace

import jax.monitoring
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxvol
from jaxvol.calibration.checks import check_options
from jaxvol.calibration.options import FitOptions
from jaxvol.studies import work
from jaxvol.studies.scores import price_quotes, score
from jaxvol.studies.tables import _estimates


def test_the_measures_and_buckets_by_hand():
    quotes = pd.DataFrame(
        {
            "spot": [90.0, 97, 103, 110, 120, 100],
            "strike": 100.0,
            "price": [1.0, 2, 4, 10, 20, 3],
            "model_price": [2.0, 1, 7, 10, 18, np.nan],
            "iv": 0.2,
            "model_iv": [0.21, 0.19, 0.23, 0.2, 0.18, np.nan],
        }
    )
    whole, below, near, above = score(quotes).values()
    expected = {"quotes": 6, "unpriced": 1, "mse": 3, "rmse": 3**0.5, "mae": 1.4, "rae": 0.47, "rse": 0.79}
    assert whole == pytest.approx(expected | {"iv_mse": 3e-4, "iv_rmse": 3e-4**0.5})
    assert [(b["quotes"], b["unpriced"], b["mse"]) for b in (below, near, above)] == [
        (1, 0, 1),
        (3, 1, 5),
        (1, 0, 0),
    ]


def test_out_of_sample_prices_use_that_days_forwards_and_match_quantlib(panel):
    chain = jaxvol.read_chain(panel, date="2025-06-05", sides="both")
    priced = price_quotes(jaxvol.Heston(v0=0.03, kappa=2, theta=0.05, sigma=0.7, rho=-0.7), chain)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))
    for row in priced.iloc[::23].itertuples():
        process = ql.HestonProcess(flat, flat, ql.makeQuoteHandle(row.forward), 0.03, 2, 0.05, 0.7, -0.7)
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if row.type == "call" else ql.Option.Put, row.strike)
        option = ql.VanillaOption(
            payoff, ql.EuropeanExercise(flat.referenceDate() + round(row.maturity * 365))
        )
        option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000))
        assert row.model_price == pytest.approx(row.discount * option.NPV(), abs=1e-6)


def test_quotes_that_a_model_cannot_price_tomorrow_are_counted(run, tmp_path, monkeypatch):
    """This He-Chen model has prices up to a year, and none at two years."""
    rows = [
        {"date": date, "spot": 100, "rate": 0, "strike": strike, "days": days, "type": "call", "iv": 0.2}
        for date, maturities in (("2025-06-04", [90]), ("2025-06-05", [89, 730]))
        for days in maturities
        for strike in (90, 100, 110)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "panel.csv", index=False)
    level = {"v_bar": 0, "theta0": 0.04, "theta_drift": 0, "theta_vol": 0.03}
    model = jaxvol.HeChen(v0=0.04, kappa=2, sigma=0.4, rho=-0.5, **level)
    monkeypatch.setattr(
        work, "price_quotes", lambda _, chain: price_quotes(model, chain)
    )  # saves fitting one
    result = run()
    row = result.summary.iloc[0]
    assert (row["out_of_sample_quotes"], row["out_of_sample_unpriced"], row["days_compared"]) == (6, 3, 0)
    assert 0 < row["out_of_sample_iv_rmse"] < 0.03
    assert "no price or vol for 3 of 6 out-of-sample quotes" in result.notes[0]


def test_days_of_other_sizes_compile_no_more_fits(run, whole_panel, tmp_path):
    compilations = []

    def count(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):  # lowering happens even if the cache then hits
            compilations.append(fun_name)

    days = [
        day[day["expiry"].isin(day["expiry"].unique()[: 1 + index % 8])].iloc[index:]
        for index, (_, day) in enumerate(whole_panel.groupby("date"))
    ]
    pd.concat(days).to_csv(tmp_path / "panel.csv", index=False)
    run("last_date = 2025-06-05", protocol="next-day", out="first")
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        result = run(protocol="next-day")
        assert (result.ended, result.fits["out_of_sample_quotes"].nunique()) == (11, 11)
        # `price` has two more standard shapes among these days, unless an earlier test has compiled them.
        assert compilations in [["jit(price_by_method)"] * count for count in range(3)]
        jax.jit(lambda x: x + 1)(1.0)
        assert "lambda" in compilations[-1]
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.parametrize(
    ("name", "fixed", "is_swapped"),
    [
        ("double-heston", {}, True),
        ("mrsndh", {"p1": 0}, True),
        ("double-heston", {"rho[1]": -0.9}, False),
        ("fractional-double-heston", {}, False),
    ],
)
def test_ordering_the_factors_leaves_the_model_the_same(name, fixed, is_swapped):
    options = FitOptions(fixed=fixed)
    space = check_options(name, options)[0]
    point = np.random.default_rng(0).random(len(space.box.lower))
    model = space.family.model(space.box.decode(point)).replace(kappa=[1, 5])
    errors = {name: getattr(model, name) / 10 for name in model.parameters()}
    found = _estimates(
        SimpleNamespace(model=name, options=options), {"model": model.to_dict(), "standard_errors": errors}
    )
    ordered = model.replace(**{name: values for name, (values, _) in found.items()})
    assert all(np.array_equal(values / 10, errors) for values, errors in found.values())
    before, after = model.dynamics(), ordered.dynamics()
    np.testing.assert_equal(after.factors, before.factors[::-1] if is_swapped else before.factors)
    np.testing.assert_equal(after.regimes, before.regimes)


def test_a_day_priced_only_in_part_is_a_day_lost(run, monkeypatch):
    def patchy(model, chain):
        quotes = price_quotes(model, chain)
        if model.sigma != 0.5 and chain.date.day == 12:
            quotes.loc[0, "model_price"] = np.nan
        return quotes

    monkeypatch.setattr(work, "price_quotes", patchy)
    text = "models = [{model = 'black-scholes', label = 'poor', fixed = {sigma = 0.5}}, 'black-scholes']"
    row = run(text, models=None).summary.iloc[1]
    assert (row["days_better"], row["days_compared"]) == (2, 3)
