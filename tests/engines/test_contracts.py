"""Five options on one count of dates are priced wherever they can be, so that tests share compiled code."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxvol
from jaxvol.engines.fourier.geometric import geometric_options
from jaxvol.numerics.black import black_price

pytestmark = pytest.mark.usefixtures("full_speed")

AMERICAN, _, ASIAN, BARRIER, _ = json.loads(
    (Path(__file__).parents[1] / "reference" / "other_contracts.json").read_text()
)
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
FLAT = HESTON.replace(theta=0.04, sigma=0.0)
BLACK = jaxvol.BlackScholes(sigma=0.2)
BATES = jaxvol.Bates(**vars(HESTON), jump_rate=2.0, jump_mean=-0.1, jump_vol=0.1)
CURVE = jaxvol.Curve(spot=100, maturities=[0.3, 1.0], forwards=[97, 104], discounts=[0.99, 0.94])
STRIKES, IS_CALL = np.array([85.0, 95, 100, 105, 110]), np.array([True, False, True, False, True])
OPTIONS = {"strike": STRIKES, "is_call": IS_CALL, "paths": 20_000}
MARKET = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01}
TODAY = ql.Date(1, 1, 2020)


def assert_near(result, prices, share=0.003):
    assert (abs(result.price - prices) <= 4 * result.standard_error + share * np.abs(prices) + 1e-9).all(), (
        result
    )


def assert_deltas_near(result, deltas, slack=0.002):
    assert (abs(result.delta - deltas) <= 4 * result.delta_standard_error + slack).all(), result


def quantlib(model, make_option, make_engine, with_deltas=False):
    """Prices and central deltas of the five options."""
    ql.Settings.instance().evaluationDate = TODAY
    spot = ql.SimpleQuote(100.0)
    rate, paid = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (0.04, 0.01)
    )
    if model is FLAT:
        vol = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
        )
        engine = make_engine(ql.BlackScholesMertonProcess(ql.QuoteHandle(spot), paid, rate, vol))
    else:
        values = map(float, jax.tree.leaves(model))
        engine = make_engine(ql.HestonProcess(rate, paid, ql.QuoteHandle(spot), *values))
    options = [
        make_option(ql.PlainVanillaPayoff(1 if c else -1, k)) for k, c in zip(STRIKES, IS_CALL, strict=True)
    ]
    for option in options:
        option.setPricingEngine(engine)

    def prices(level):
        spot.setValue(level)
        return np.array([option.NPV() for option in options])

    return prices(100.0), (prices(100.2) - prices(99.8)) / 0.4 if with_deltas else None


def barrier_option(kind, level):
    code = getattr(ql.Barrier, kind.title().replace("-And-", ""))
    return lambda payoff: ql.BarrierOption(code, level, 0.0, payoff, ql.EuropeanExercise(TODAY + 365))


def european(model, maturity):
    """Lewis's integral on a fixed rule, on CURVE."""
    w, forward = (np.arange(4000) + 0.5) * 0.05, CURVE.forward(maturity)
    terms = np.asarray(model.cf(w - 0.5j, maturity)) * 0.05 / (w * w + 0.25)
    lesser = (
        np.sqrt(forward * STRIKES)
        / np.pi
        * (terms @ np.exp(1j * np.outer(w, np.log(forward / STRIKES)))).real
    )
    return CURVE.discount(maturity) * (np.where(IS_CALL, forward, STRIKES) - lesser)


def test_published_asians():
    model, fixings = jaxvol.model_from_dict(ASIAN["model"]), np.arange(1, 121) / 12
    result = jaxvol.asian_price(
        model, spot=100, strike=ASIAN["strikes"], fixings=fixings, rate=0.03, paths=20_000
    )
    assert_near(result, np.array(ASIAN["prices"]))
    assert (result.standard_error < 0.005).all()  # about 0.1 without the control variates


def test_an_asian_with_one_fixing_is_european():
    result = jaxvol.asian_price(HESTON, curve=CURVE, **OPTIONS, fixings=0.7)
    assert_near(result, european(HESTON, 0.7), 0.001)


def test_the_geometric_control_is_quantlib_s():
    days, terms = np.array([73, 219, 365]), {"strike": STRIKES / 100, "is_call": IS_CALL}
    shares, spans = np.array([3, 2, 1]) / 3, np.diff(days, prepend=0) / 365
    _, values = jax.jit(
        lambda: geometric_options(HESTON.dynamics(), shares, spans, 0.03 * 0.6, 0.13, **terms)
    )()
    fixings, exercise = [TODAY + int(day) for day in days], ql.EuropeanExercise(TODAY + 365)
    prices, _ = quantlib(
        HESTON,
        lambda payoff: ql.DiscreteAveragingAsianOption(
            ql.Average.Geometric, 1.0, 0, fixings, payoff, exercise
        ),
        lambda process: ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process, 400),
    )
    np.testing.assert_allclose(100 * np.exp(-0.04) * values, prices, atol=1e-5)


def test_an_asian_s_delta_is_its_slope_and_today_can_be_a_fixing():
    def asian(spot):
        return jaxvol.asian_price(FLAT, spot=spot, **OPTIONS, fixings=[0, 1])

    # Half of an option on the last fixing, struck at 2K less the first.
    def exact(spot):
        return black_price(spot, 2 * STRIKES - spot, 1.0, 0.2, IS_CALL) / 2

    assert_near(asian(100.0), exact(100.0), 0)
    assert_deltas_near(asian(100.0), (exact(100.01) - exact(99.99)) / 0.02, 0)


def test_standard_errors_describe_the_scatter():
    terms = OPTIONS | {"paths": 2000, "fixings": [0.5, 1], "spot": 100.0}
    results = np.array([jaxvol.asian_price(HESTON, **terms, seed=seed) for seed in range(40)])
    np.testing.assert_allclose(results[:, [0, 2]].std(0, ddof=1), results[:, [1, 3]].mean(0), rtol=0.4)


@pytest.mark.slow
def test_traced_code_gives_prices_and_nan_for_bad_input():
    def run(curve, fixings, model=BLACK):
        return jaxvol.asian_price(model, curve=curve, **OPTIONS | {"paths": 1000}, fixings=fixings).price

    good, bad = jax.jit(jax.vmap(run, (None, 0)))(CURVE, np.array([[0.5, 1], [1, 0.5]]))
    np.testing.assert_allclose(good, run(CURVE, [0.5, 1], FLAT), atol=0.01)
    assert np.isnan(bad).all()
    with pytest.raises(jaxvol.InputError, match="no derivatives by its dates"):
        jax.grad(lambda fixings: run(CURVE, fixings).sum())(np.array([0.5, 1]))


def test_past_fixings_that_make_the_payoff_certain():
    model, market = HESTON.replace(theta=0.04, sigma=0.5), {**MARKET, "rate": 0.03}
    terms = {
        "strike": np.full(5, 90.0),
        "is_call": IS_CALL,
        "fixings": np.array([30, 60]) / 365,
        "paths": 100,
    }
    result = jaxvol.asian_price(model, **market, **terms, past=[114.0] * 10)
    np.testing.assert_allclose(result.price, 21.6010 * IS_CALL, atol=5e-5)
    np.testing.assert_allclose(result.delta, IS_CALL / 6, rtol=0.005)
    assert not result.standard_error.any()


def test_past_fixings_and_dividends_are_known_cash_in_an_asian():
    curve = jaxvol.Curve(spot=100, maturities=1, dividends=[(0.5, 6)])
    result = jaxvol.asian_price(FLAT, curve=curve, **OPTIONS, fixings=[0, 1], past=[90, 104])
    # The mean is (90 + 104 + 100 + the last price) / 4, and the last price has the forward 94.
    assert_near(result, black_price(94.0, 4 * STRIKES - 294, 1.0, 0.2, IS_CALL) / 4 + 1e-12, 1e-6)


def test_a_count_given_as_the_fixings_draws_a_warning():
    with pytest.warns(UserWarning, match="fixings=12 is one fixing, 12 years from today"):
        jaxvol.asian_price(HESTON, **MARKET, **OPTIONS | {"paths": 100}, fixings=12)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "level"), [("down-and-out", 88), ("up-and-out", 125)])
def test_simulation_and_the_pde_agree_on_a_barrier_with_dividends(kind, level):
    curve = jaxvol.Curve(spot=100, maturities=1, rates=0.04, dividends=[(0.4, 5), (1, 3)])
    terms = {
        "curve": curve,
        "strike": STRIKES,
        "is_call": IS_CALL,
        "maturity": 1,
        "barrier": level,
        "kind": kind,
    }
    exact, result = jaxvol.barrier_price(BLACK, **terms), jaxvol.barrier_price(BLACK, **terms, paths=20_000)
    assert_near(result, exact.price, 0.001)
    assert_deltas_near(result, exact.delta)


@pytest.mark.slow
@pytest.mark.parametrize("index", [11, 12, 13, 15])
def test_a_simulated_model_that_collapses_to_heston_is_within_its_errors(index):
    case = json.loads((Path(__file__).parents[1] / "reference" / "american_and_barrier.json").read_text())[
        "american"
    ][index]
    heston, terms = jaxvol.model_from_dict(case["model"]), dict(case["terms"])
    halves = {
        name: [value / 2 if name in ("v0", "theta") else value] * 2 for name, value in vars(heston).items()
    }
    spot, rate, _ = (terms.pop(name) for name in MARKET)
    terms["curve"] = jaxvol.Curve(
        spot=spot, maturities=1, rates=rate, dividends=case.get("dividends", [(9, 1)])
    )
    model = jaxvol.DoubleHeston(**halves)
    result = jaxvol.american_price(model, **terms, paths=8000)
    assert result.price >= jaxvol.price(model, **terms)
    assert abs(result.price - case["price"]) < 3 * result.standard_error < 0.01 * case["price"]
    assert abs(result.delta - case["delta"]) < 3 * result.delta_standard_error


def test_published_barrier():
    terms = {name: BARRIER[name] for name in ("spot", "maturity", "barrier", "rate")}
    model = jaxvol.model_from_dict(BARRIER["model"])
    result = jaxvol.barrier_price(
        model, **terms, strike=np.full(5, 100.0), is_call=np.full(5, True), paths=40_000
    )
    assert_near(result, BARRIER["prices"][0])


@pytest.mark.parametrize(
    ("kind", "level"), [("up-and-out", 120), ("up-and-in", 120), ("down-and-out", 99), ("down-and-in", 90)]
)
def test_continuous_barriers_meet_the_closed_form(kind, level):
    result = jaxvol.barrier_price(FLAT, **MARKET, **OPTIONS, maturity=1, barrier=level, kind=kind, steps=64)
    prices, deltas = quantlib(FLAT, barrier_option(kind, level), ql.AnalyticBarrierEngine, with_deltas=True)
    assert_near(result, prices, 0)
    assert_deltas_near(result, deltas)


def test_a_near_barrier_under_strong_correlation_meets_finite_differences():
    result = jaxvol.barrier_price(HESTON, **MARKET, **OPTIONS, maturity=1, barrier=98, kind="down-and-out")
    # QuantLib's engine converges only as fast as its time step, so it is extrapolated.
    coarse, fine = (
        quantlib(
            HESTON,
            barrier_option("down-and-out", 98),
            lambda m, n=n: ql.FdHestonBarrierEngine(ql.HestonModel(m), n, 100, 25),
        )[0]
        for n in (50, 100)
    )
    assert (abs(result.price - (2 * fine - coarse)) < 4 * result.standard_error + 0.003 * fine + 1e-3).all()


def test_a_barrier_already_reached_has_knocked():
    out, into = (
        jaxvol.barrier_price(HESTON, curve=CURVE, **OPTIONS, maturity=0.7, barrier=100, kind=kind)
        for kind in ("up-and-out", "down-and-in")
    )
    assert not np.any(out[:4])
    assert_near(into, european(HESTON, 0.7), 0.001)


@pytest.mark.slow
def test_a_barrier_on_dates_is_that_of_the_paths():
    times, terms = np.array([0.2, 0.3, 0.6]), {"maturity": 0.7, "barrier": 92, "curve": CURVE}
    out, into = (
        jaxvol.barrier_price(BATES, **terms, **OPTIONS, kind=kind, monitoring=times)
        for kind in ("down-and-out", "down-and-in")
    )
    paths = np.asarray(jaxvol.simulate_paths(BATES, curve=CURVE, times=[*times, 0.7], seed=1).spot)
    payoffs = np.maximum(np.where(IS_CALL, 1, -1) * (paths[:, -1:] - STRIKES), 0) * CURVE.discount(0.7)
    kept = payoffs * (paths[:, :-1] > 92).all(1, keepdims=True)
    assert (abs(out.price - kept.mean(0)) < 4 * np.hypot(out.standard_error, kept.std(0) / 1e5**0.5)).all()
    assert (
        abs(out.price + into.price - european(BATES, 0.7)) < 4 * (out.standard_error + into.standard_error)
    ).all()


def test_paths_have_the_forward_and_the_expected_variance_as_their_means():
    times = np.array([0, 0.2, 0.6, 2.0])
    spot, variance = map(np.asarray, jaxvol.simulate_paths(BATES, curve=CURVE, times=times, steps=100))
    assert spot.shape == variance.shape == (100_000, 4)
    assert len(np.unique(spot[:, 1])) == 100_000
    for values, mean in ((spot, CURVE.forward(times)), (variance, 0.05 - 0.01 * np.exp(-1.5 * times))):
        assert (abs(values.mean(0) - mean) <= 4 * values.std(0) / 1e5**0.5 + 1e-10).all()


@pytest.mark.slow
def test_published_americans():
    terms = {name: AMERICAN[name] for name in ("strike", "maturity", "rate")}
    model = jaxvol.model_from_dict(AMERICAN["model"])
    result = jaxvol.american_price(model, spot=AMERICAN["spots"], **terms, is_call=False, paths=20_000)
    assert_near(result, np.array(AMERICAN["prices"]))
    assert (result.price[0], result.delta[0], result.standard_error[0]) == (2, -1, 0)  # exercised at once


@pytest.mark.slow
def test_bermudans_meet_finite_differences():
    days = [73, 146, 219, 292, 365]
    result = jaxvol.american_price(HESTON, **MARKET, **OPTIONS, maturity=1, exercise=np.array(days) / 365)
    prices, deltas = quantlib(
        HESTON,
        lambda payoff: ql.VanillaOption(payoff, ql.BermudanExercise([TODAY + day for day in days])),
        lambda process: ql.FdHestonVanillaEngine(ql.HestonModel(process), 50, 150, 40),
        with_deltas=True,
    )
    assert_near(result, prices)
    assert_deltas_near(result, deltas, 0.01)


@pytest.mark.parametrize(
    ("function", "bad", "words"),
    [
        ("asian_price", {"fixings": [1, 0.5]}, "fixings must be in increasing order"),
        ("asian_price", {"fixings": [1], "past": [100, -1]}, "past must be prices"),
        ("asian_price", {"fixings": []}, "one or more times"),
        ("asian_price", {"fixings": [1], "rate": [0.01, 0.02], "strike": [1, 2]}, "share one rate"),
        ("barrier_price", {"maturity": 1, "barrier": 0}, "barrier must be"),
        ("barrier_price", {"maturity": 1, "barrier": 120, "kind": "up-out"}, "up-and-out"),
        (
            "barrier_price",
            {"maturity": 1, "barrier": 120, "monitoring": [0.5, 2]},
            "no later than the maturity",
        ),
        ("american_price", {"maturity": [1, 2]}, "share one maturity"),
        ("american_price", {"maturity": 1, "exercise": [-1, 1]}, "exercise must be finite and at least 0"),
        ("american_price", {"maturity": 1, "exercise": np.linspace(0, 1, 3000)}, "up to 2,048"),
    ],
)
def test_bad_terms_are_named(function, bad, words):
    with pytest.raises(jaxvol.InputError, match=words):
        getattr(jaxvol, function)(HESTON, **{"spot": 100, "strike": 100} | bad)


def test_too_many_paths_for_the_memory():
    with pytest.raises(jaxvol.InputError, match="memory"):
        jaxvol.simulate_paths(HESTON, spot=100, times=np.arange(1, 10_000) / 1e4, paths=10**8)
