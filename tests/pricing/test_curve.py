import pickle

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxvol
from jaxvol.inputs.curve import rolled_curve

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
KNOTS = {"maturities": [0.2, 1.0, 2.0], "forwards": [101.0, 99.0, 105.0], "discounts": [0.99, 0.96, 0.9]}
CURVE = jaxvol.Curve(spot=100, **KNOTS)
OPTIONS = {"strike": np.array([80.0, 100, 100, 125]), "is_call": np.array([False, True, False, True])}


def test_it_is_exact_at_its_maturities_and_log_linear_between():
    dates = [ql.Date(1, 1, 2021) + days for days in (0, 73, 365, 730)]
    times = np.array([0, 0.1, 0.2, 0.21, 0.75, 1, 1.999, 2])
    for ours, values in (
        (CURVE.discount, [1, *KNOTS["discounts"]]),
        (CURVE.forward, [100, *KNOTS["forwards"]]),
    ):
        theirs = ql.DiscountCurve(dates, [value / values[0] for value in values], ql.Actual365Fixed())
        np.testing.assert_allclose(ours(times), [values[0] * theirs.discount(t) for t in times], rtol=1e-14)


def test_beyond_the_last_maturity_the_zero_rates_stay():
    np.testing.assert_allclose([CURVE.forward(4), CURVE.discount(4)], [100 * 1.05**2, 0.9**2])


def test_rates_build_the_same_curve_and_it_pickles():
    again = jaxvol.Curve(
        spot=100, maturities=[0.2, 1, 2], rates=CURVE.rates, dividend_yields=CURVE.dividend_yields
    )
    assert pickle.loads(pickle.dumps(again)).forward(0.5) == CURVE.forward(0.5)
    flat = jaxvol.Curve(spot=100, maturities=1, rates=0.05)
    np.testing.assert_allclose(flat.forward([0.5, 3]), 100 * np.exp([0.025, 0.15]))


def test_prices_obey_parity_on_the_curve_and_move_with_its_spot():
    calls, puts = (
        jaxvol.price(HESTON, curve=CURVE, strike=OPTIONS["strike"], maturity=1, is_call=x) for x in (1, 0)
    )
    np.testing.assert_allclose(calls - puts, 0.96 * (99 - OPTIONS["strike"]), atol=1e-12)
    doubled = jaxvol.price(HESTON, curve=CURVE.with_spot(200), strike=2 * OPTIONS["strike"], maturity=1)
    np.testing.assert_allclose(doubled, 2 * calls)


@pytest.mark.parametrize("maturity", [0.1, 0.75, 1.0, 3.0])
def test_theta_lets_time_pass_from_today(maturity):
    now, sooner = (
        jaxvol.price(HESTON, curve=rolled_curve(CURVE, step), **OPTIONS, maturity=maturity - step)
        for step in (0, 1e-7)
    )
    theta = jaxvol.greeks(HESTON, curve=CURVE, **OPTIONS, maturity=maturity).theta
    np.testing.assert_allclose(
        theta, (sooner - now) / 1e-7, rtol=1e-5, atol=1e-6
    )  # the difference's rounding


def test_the_gradient_by_a_curve_holds_delta_and_each_maturity_s_rho():
    def total(curve):
        return jaxvol.price(HESTON, curve=curve, **OPTIONS, maturity=0.75).sum()

    curves = jax.tree.map(lambda *leaves: np.stack(leaves), CURVE, CURVE.with_spot(110))
    slopes = jax.jit(jax.vmap(jax.grad(total)))(curves)
    greeks = jaxvol.greeks(HESTON, curve=CURVE.with_spot(110), **OPTIONS, maturity=0.75)
    np.testing.assert_allclose(
        [slopes.spot[1], slopes.rates[1].sum()], [greeks.delta.sum(), greeks.rho.sum()]
    )
    assert (np.asarray(slopes.rates[1]) != 0).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"maturities": [1, 0.2, 2]}, "increasing"),
        ({"maturities": [0, 1, 2]}, "above 0"),
        ({"forwards": [100]}, "one for each"),
        ({"discounts": [1, np.nan, 1]}, "discounts must be finite"),
        ({"rates": 0.05}, "discounts or rates"),
        ({"spot": [1, 2]}, "one spot"),
    ],
)
def test_a_bad_curve_is_refused(bad, words):
    with pytest.raises(jaxvol.InputError, match=words):
        jaxvol.Curve(**{"spot": 100, **KNOTS} | bad)


@pytest.mark.parametrize("bad", [{"spot": 100}, {"rate": 0.0}, {"dividend_yield": 0.01}, {"curve": 0.05}])
def test_a_curve_excludes_what_it_stands_for(bad):
    with pytest.raises(jaxvol.InputError, match="curve"):
        jaxvol.price(HESTON, **{"curve": CURVE, "strike": 100, "maturity": 1} | bad)


DIVIDENDS = [(0.1, 2.0), (0.6, 30.0), (1.0, 1.0), (2.5, 3.0)]


def test_the_forward_is_net_of_the_dividends_up_to_and_on_its_date():
    curve = jaxvol.Curve(spot=100, maturities=1, rates=0.05, dividend_yields=0.01, dividends=DIVIDENDS)
    for years in (0, 0.05, 0.1, 0.99, 1, 3):
        left = 100 - sum(cash * np.exp(-0.04 * time) for time, cash in DIVIDENDS if time <= years)
        np.testing.assert_allclose(curve.forward(years), left * np.exp(0.04 * years))
        carry = curve.rate(years) - curve.dividend_yield(years)
        np.testing.assert_allclose(curve.forward(years), 100 * np.exp(carry * years))
    np.testing.assert_allclose(curve.with_spot(110).forward(1) - curve.forward(1), 10 * np.exp(0.04))


def test_given_forwards_stay_the_forwards_with_dividends():
    curve = jaxvol.Curve(spot=100, **KNOTS, dividends=DIVIDENDS)
    np.testing.assert_allclose(curve.forward(KNOTS["maturities"]), KNOTS["forwards"], rtol=1e-14)
    np.testing.assert_allclose(curve.forward(0.6 - 1e-12) - curve.forward(0.6), 30)


def test_dividends_already_paid_are_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="already paid"):
        curve = jaxvol.Curve(spot=100, maturities=1, dividends=[(-0.1, 1), (0, 1), (0.5, 2)])
    np.testing.assert_allclose(curve.forward(1), 98)


@pytest.mark.parametrize(
    ("dividends", "words"),
    [
        ([(0.5, -1)], "at least 0"),
        ([(0.5, 100)], "below the spot"),
        ([(0.5, 60), (0.7, 60)], "not below the spot"),
        ([1.0, 1.0], "needs a time"),
        ([(None, 1.0)], "needs a time"),
        ([(np.nan, 1.0)], "time must be"),
        ([("2026-09-15", 1.0)], "read_chain takes dividends by date"),
    ],
)
def test_bad_dividends_are_refused(dividends, words):
    with pytest.raises(jaxvol.InputError, match=words):
        jaxvol.Curve(spot=100, maturities=1, dividends=dividends)


def test_greeks_hold_cash_dividends_fixed():
    def terms(spot=100, rate=0.05, maturity=0.75):
        paid = [
            (time + maturity - 0.75, cash) for time, cash in DIVIDENDS
        ]  # they come nearer with the maturity
        curve = jaxvol.Curve(spot=spot, maturities=1, rates=rate, dividend_yields=0.01, dividends=paid)
        return {"curve": curve, "maturity": maturity, **OPTIONS}

    def prices(name, centre):
        return np.array([jaxvol.price(HESTON, **terms(**{name: centre * x})) for x in (0.999, 1, 1.001)])

    greeks = jaxvol.greeks(HESTON, **terms())
    for name, centre, slope in (
        ("spot", 100, greeks.delta),
        ("rate", 0.05, greeks.rho),
        ("maturity", 0.75, -greeks.theta),
    ):
        np.testing.assert_allclose(
            slope, np.gradient(prices(name, centre), centre / 1000, axis=0)[1], rtol=1e-3, atol=1e-6
        )
    np.testing.assert_allclose(greeks.gamma, np.diff(prices("spot", 100), 2, axis=0)[0] / 0.01, rtol=1e-3)
