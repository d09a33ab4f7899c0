"""American and barrier options by finite differences. Most tests use Black-Scholes, which compiles sooner."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import jaxvol
from jaxvol.numerics.black import black_price
from jaxvol.numerics.kernels import tridiagonal
from jaxvol.runtime.devices import gpu_forms

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "american_and_barrier.json").read_text())
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
BLACK = jaxvol.BlackScholes(sigma=0.2)
STRIKES, IS_CALL = np.array([85.0, 95, 100, 105, 110]), np.array([True, False, True, False, True])
OPTIONS = {"strike": STRIKES, "is_call": IS_CALL}
MARKET = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01}
TODAY = ql.Date(1, 1, 2020)


def terms_of(case):
    terms = dict(case["terms"])
    if "dividends" in case:
        spot, rate, paid = (terms.pop(name) for name in MARKET)
        terms["curve"] = jaxvol.Curve(
            spot=spot, maturities=1, rates=rate, dividend_yields=paid, dividends=case["dividends"]
        )
    return jaxvol.model_from_dict(case["model"]), terms


def black_process(vol=0.2, rate=0.04, paid=0.01):
    ql.Settings.instance().evaluationDate = TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (paid, rate)
    )
    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, ql.BlackVolTermStructureHandle(vols)
    )


def quantlib(make_option, engine):
    options = [
        make_option(ql.PlainVanillaPayoff(1 if c else -1, k)) for k, c in zip(STRIKES, IS_CALL, strict=True)
    ]
    return np.array([option.setPricingEngine(engine) or option.NPV() for option in options])


@pytest.mark.parametrize("case", REFERENCE["american"], ids=lambda case: case.get("note", "bates"))
def test_reference_americans(case, full_speed_once):
    model, terms = terms_of(case)
    result = jaxvol.american_price(model, **terms, resolution=1)
    assert abs(result.price - case["price"]) <= case["uncertainty"] + min(
        3e-4 * case["price"], 2 * result.standard_error
    )
    assert result.standard_error < 2e-3 * case["price"]
    assert abs(result.delta - case["delta"]) <= 0.002
    assert result.gamma == pytest.approx(case["gamma"], rel=0.02)


@pytest.mark.parametrize("case", REFERENCE["barrier"], ids=lambda case: case.get("note", "plain"))
def test_reference_barriers(case, full_speed_once):
    model, terms = terms_of(case)
    result = jaxvol.barrier_price(model, **terms, resolution=1)
    assert abs(result.price - case["price"]) <= case["uncertainty"] + min(
        1e-3 * case["price"], result.standard_error
    )
    assert abs(result.delta - case["delta"]) <= max(0.002, result.delta_standard_error)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "index"), [("american", 0), ("barrier", 0)])
def test_reference_derivatives(kind, index):
    case = REFERENCE[kind][index]
    model, terms = terms_of(case)

    def value(model, spot):
        return getattr(jaxvol, f"{kind}_price")(model, **terms | {"spot": spot}).price

    by_model, by_spot = jax.jit(jax.grad(value, (0, 1)))(model, 100.0)
    for name, slope in case["derivatives"].items():
        assert abs(getattr(by_model, name) - slope) <= 0.01 * abs(slope) + 0.07
    assert abs(by_spot - case["delta"]) <= 0.002


@pytest.mark.parametrize("seed", range(6))
def test_random_flat_vol_americans_are_within_their_errors(seed):
    vol, rate, paid, days = np.random.default_rng(seed).uniform([0.05, 0, 0, 3], [0.8, 0.12, 0.12, 1500])
    result = jaxvol.american_price(
        jaxvol.BlackScholes(sigma=vol),
        spot=100,
        **OPTIONS,
        maturity=int(days) / 365,
        rate=rate,
        dividend_yield=paid,
    )
    exact = quantlib(
        lambda payoff: ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days))),
        ql.QdFpAmericanEngine(black_process(vol, rate, paid), ql.QdFpAmericanEngine.highPrecisionScheme()),
    )
    assert (abs(result.price - exact) <= 2 * result.standard_error + 1e-6).all(), (result, exact)
    np.testing.assert_allclose(result.price, exact, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("days", [None, [73, 146, 219, 292, 365]])
def test_two_exercise_boundaries_and_bermudans_meet_quantlib(days):
    # With a yield below a negative rate, a put is exercised only between two prices.
    terms = {"rate": -0.01, "dividend_yield": -0.06, "exercise": days and np.array(days) / 365}
    result = jaxvol.american_price(BLACK, spot=100, **OPTIONS, maturity=1, **terms)
    exercise = (
        ql.BermudanExercise([TODAY + n for n in days]) if days else ql.AmericanExercise(TODAY, TODAY + 365)
    )
    engine = ql.FdBlackScholesVanillaEngine(black_process(0.2, -0.01, -0.06), 2000, 1000)
    np.testing.assert_allclose(
        result.price, quantlib(lambda x: ql.VanillaOption(x, exercise), engine), atol=4e-4
    )


def test_an_option_is_worth_at_least_its_european_twin_and_its_payoff(full_speed_once):
    terms = {"spot": 100, "strike": np.geomspace(20, 500, 41), "maturity": 0.5, "rate": 0.03}
    calls, puts = (jaxvol.american_price(HESTON, **terms, is_call=x, resolution=1) for x in (True, False))
    np.testing.assert_allclose(calls.price, jaxvol.price(HESTON, **terms), atol=1e-8)
    assert (
        puts.price >= np.maximum(jaxvol.price(HESTON, **terms, is_call=False), terms["strike"] - 100)
    ).all()
    assert [field[-1] for field in (*puts, puts.gamma)] == [400, 0, -1, 0, 0, 0]


def test_a_drop_in_the_forward_is_an_occasion_to_exercise():
    days = np.array([363, 364, 365]) / 365
    curve = jaxvol.Curve(spot=100, maturities=days, forwards=[100, 98, 98])
    any_time, on_two_dates = (
        jaxvol.american_price(BLACK, curve=curve, strike=100, maturity=1, exercise=dates).price
        for dates in (None, days[[0, 2]])
    )
    assert 0 <= any_time - on_two_dates < 1e-3
    assert any_time == pytest.approx(black_price(100.0, 100.0, days[0], 0.2, True), abs=2e-3)


@pytest.mark.parametrize(
    ("kind", "level"), [("up-and-out", 108), ("up-and-in", 150), ("down-and-out", 99.9), ("down-and-in", 90)]
)
def test_continuous_barriers_meet_the_closed_form(kind, level):
    result = jaxvol.barrier_price(
        BLACK, **MARKET, **OPTIONS, maturity=1, barrier=level, kind=kind, resolution=1
    )
    code = getattr(ql.Barrier, kind.title().replace("-And-", ""))
    exact = quantlib(
        lambda payoff: ql.BarrierOption(code, level, 0.0, payoff, ql.EuropeanExercise(TODAY + 365)),
        ql.AnalyticBarrierEngine(black_process()),
    )
    np.testing.assert_allclose(result.price, exact, rtol=1e-4, atol=2e-5)


def test_a_barrier_reached_today_or_out_of_reach():
    terms = {**MARKET, "strike": 95, "maturity": 1}
    out, into = (
        jaxvol.barrier_price(BLACK, **terms, barrier=[90, 100, 1e6], kind=kind)
        for kind in ("up-and-out", "up-and-in")
    )
    european = float(jaxvol.price(BLACK, **terms))
    np.testing.assert_allclose(
        [out.price, into.price], [[0, 0, european], [european, european, 0]], atol=1e-5
    )


def by_quadrature(dates, variances, on_date, cash_ahead):
    """Roll a function of the escrowed price back over normal log returns. The rate and the yield are 0."""
    x = np.arange(-8000, 8001) * 2e-4
    prices, values = (100 - cash_ahead) * np.exp(x), 0 * x
    for date, variance in zip(dates[::-1], variances[::-1], strict=True):
        weights = norm.pdf(-x[3000:-3000], -variance / 2, np.sqrt(variance)) * 2e-4
        values = np.convolve(np.pad(on_date(date, prices, values), 5000, "edge"), weights, "valid")
    return values[8000]


@pytest.mark.slow
@pytest.mark.parametrize("is_barrier", [False, True])
def test_dates_with_a_clock_events_and_dividends_meet_quadrature(is_barrier):
    clocked = jaxvol.Clocked(model=BLACK, times=[0.1, 0.5], speeds=[2.0, 0.5])
    model, dates = jaxvol.WithEvents(model=clocked, times=[0.0, 0.25], move=0.08), [0.1, 0.25, 0.4, 0.5]
    variances = np.diff(0.04 * np.array([0, 0.2, 0.275, 0.35, 0.4])) + np.array([0.0064, 0, 0.0064, 0])
    terms = {
        "curve": jaxvol.Curve(spot=100, maturities=1, dividends=[(0.3, 4)]),
        "strike": 95,
        "maturity": 0.5,
    }

    def on_date(date, escrowed, values):
        price = escrowed + 4 * (date < 0.3)
        if date == 0.5 or not is_barrier:
            values = np.maximum(values, price - 95)
        return values * np.clip((115 - price) / np.gradient(price) + 0.5, 0, 1) if is_barrier else values

    if is_barrier:
        result = jaxvol.barrier_price(model, **terms, barrier=115, monitoring=dates)
    else:
        result = jaxvol.american_price(model, **terms, exercise=dates)
    assert result.price == pytest.approx(by_quadrature(dates, variances, on_date, 4), rel=2e-4)


@pytest.mark.slow
def test_models_and_curves_batch_and_differentiate():
    def value(model, curve):
        return jaxvol.american_price(model, curve=curve, strike=105, maturity=1, is_call=False).price

    def curve(spot=100, rate=0.04, cash=2.0):
        return jaxvol.Curve(spot=spot, maturities=1, rates=rate, dividends=[(0.3, cash)])

    models = jaxvol.BlackScholes(sigma=np.array([0.2, 0.4]))
    prices, (by_model, by_curve) = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (0, None)))(
        models, curve()
    )
    np.testing.assert_allclose(
        prices, [value(BLACK.replace(sigma=x), curve()) for x in (0.2, 0.4)], rtol=1e-8
    )
    differences = [
        (value(BLACK.replace(sigma=0.201), curve()) - value(BLACK.replace(sigma=0.199), curve())) / 0.002,
        (value(BLACK, curve(spot=100.1)) - value(BLACK, curve(spot=99.9))) / 0.2,
        (value(BLACK, curve(rate=0.041)) - value(BLACK, curve(rate=0.039))) / 0.002,
        (value(BLACK, curve(cash=2.1)) - value(BLACK, curve(cash=1.9))) / 0.2,
    ]
    slopes = by_model.sigma[0], by_curve.spot[0], by_curve.rates[0, 0], by_curve.dividends[0, 0, 1]
    np.testing.assert_allclose(slopes, differences, rtol=2e-3)


def test_a_local_vol_meets_quantlib_and_its_greeks_are_those_of_moving_the_spot():
    model = jaxvol.model_from_dict(
        {
            "model": "local-vol",
            "times": [0.2, 1.0],
            "knots": [[-2.0, 2.0]] * 2,
            "vols": [[1.5, 0.06], [0.8, 0.05]],
        }
    )
    spots = np.array([99.0, 100, 101])
    result = jaxvol.american_price(model, spot=spots, strike=105, maturity=1, rate=0.04, is_call=False)
    prices = np.asarray(result.price)
    np.testing.assert_allclose(result.delta[1], (prices[2] - prices[0]) / 2, atol=5e-4)
    np.testing.assert_allclose(result.gamma[1], np.diff(prices, 2)[0], rtol=0.02)

    times, levels = np.sort([*np.linspace(0.001, 1, 41), 0.19999, 0.20001]), np.geomspace(10, 600, 400)
    vols = model.local_vol_at(times, np.log(levels[:, None] / 100) - 0.04 * times)
    black = black_process(paid=0.0)
    surface = ql.FixedLocalVolSurface(TODAY, times, levels, ql.Matrix(vols.tolist()), ql.Actual365Fixed())
    parts = black.stateVariable(), black.dividendYield(), black.riskFreeRate(), black.blackVolatility()
    process = ql.GeneralizedBlackScholesProcess(*parts, ql.LocalVolTermStructureHandle(surface))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(-1, 105), ql.AmericanExercise(TODAY, TODAY + 365))
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, 2000, 400, 0, ql.FdmSchemeDesc.Douglas(), True)
    )
    assert prices[1] == pytest.approx(option.NPV(), rel=3e-4)


def test_a_price_without_volatility_follows_its_forward():
    result = jaxvol.american_price(
        BLACK.replace(sigma=0.0), spot=100, strike=[90, 100, 110], maturity=1, rate=0.05, is_call=False
    )
    np.testing.assert_allclose(result.price, [0, 0, 10], atol=2e-3)


@pytest.mark.slow
def test_a_gpu_s_solvers_give_the_same_prices():
    terms = {**MARKET, **OPTIONS, "maturity": 1, "resolution": 1}
    on_cpu = jaxvol.american_price(BLACK, **terms).price
    with gpu_forms(True):
        np.testing.assert_allclose(jaxvol.american_price(BLACK, **terms).price, on_cpu, rtol=1e-9)


def test_the_result_unpacks_to_five_fields_and_keeps_its_gamma():
    result = jaxvol.american_price(BLACK, **MARKET, strike=[100, np.nan], maturity=1, is_call=False)
    price, _, delta, _, negative_share = result
    assert (price[0] > 0, delta[0] < 0, negative_share[0]) == (True, True, 0)
    assert np.isnan([field[1] for field in result]).all()
    for copy in (pickle.loads(pickle.dumps(result)), jax.device_get(result), result._replace(delta=0)):
        assert copy.gamma[0] == result.gamma[0] > 0


@pytest.mark.parametrize("is_cpu", [True, False])
def test_the_floor_is_that_of_projected_iteration(is_cpu, monkeypatch):
    monkeypatch.setattr(tridiagonal, "is_cpu", lambda: is_cpu)
    below, above = -np.random.default_rng(0).uniform(1, 3, (2, 21))
    below[0] = above[-1] = 0
    diagonal, floor, exact = 1 - below - above, 1 - np.linspace(-3, 3, 21) ** 2, np.zeros(21)
    for _ in range(500):
        exact = np.maximum(floor, -(below * np.roll(exact, 1) + above * np.roll(exact, -1)) / diagonal)
    rise = jax.jit(lambda: tridiagonal.lifter(below, diagonal, above)(np.maximum(floor, 0)))()
    np.testing.assert_allclose(rise, exact, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (HESTON, {"method": "tree"}, "Unknown method"),
        (HESTON, {"method": "pde", "paths": 1000}, "those of one method"),
        (HESTON, {"resolution": 0}, "resolution must be"),
        (jaxvol.GarchDiffusion(**vars(HESTON)), {"method": "pde"}, "no PDE for garch"),
    ],
)
def test_bad_settings_are_named(model, settings, words):
    with pytest.raises(jaxvol.InputError, match=words):
        jaxvol.american_price(model, spot=100, strike=100, maturity=1, **settings)
