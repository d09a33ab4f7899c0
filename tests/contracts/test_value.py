"""`jaxvol.value` against published prices, closed forms and the other engine. Black-Scholes compiles soonest."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jaxvol
from jaxvol import InputError, contracts
from jaxvol.contracts import (
    American,
    Asian,
    Autocallable,
    Barrier,
    Cliquet,
    Contract,
    Digital,
    European,
    ForwardStart,
    Touch,
    VarianceSwap,
    term,
)
from jaxvol.contracts.value import checked_job, estimate
from jaxvol.engines.job import Settings
from jaxvol.inputs.vanillas import NO_RATE
from jaxvol.models.dynamics import Dynamics, Jumps
from jaxvol.models.parameters import V0
from jaxvol.numerics.black import black_price
from jaxvol.runtime.devices import gpu_forms

PUBLISHED = json.loads((Path(__file__).parents[1] / "reference" / "barriers_and_touches.json").read_text())
BLACK = jaxvol.BlackScholes(sigma=0.2)
HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
MARKET = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01}
SIMULATED = {"paths": 20_000}


def assert_near(result, expected, errors=4.0):
    assert np.all(abs(result.price - expected) <= errors * result.error + 1e-9), (result, expected)
    assert not np.any(result.status)


def assert_agree(one, other):
    assert np.all(abs(one.price - other.price) <= 3.5 * np.hypot(one.error, other.error) + 1e-9), (one, other)


def assert_engines_agree(model, contract, paths, spot=None, rate=NO_RATE, dividend_yield=NO_RATE, curve=None):
    """In price and in delta. Only the engines' own results hold an error for delta."""
    solved, simulated = (
        estimate(checked_job(model, contract, spot, rate, dividend_yield, curve, Settings(paths=count)))
        for count in (None, paths)
    )
    error = np.hypot(simulated.error, simulated.bias)
    assert abs(simulated.price - solved.price) < 3.5 * np.hypot(error, solved.error) < 0.1 * solved.price
    assert abs(simulated.delta - solved.delta) < 4 * np.hypot(simulated.delta_error, solved.delta_error)


def digital(spot, strike, years):
    """Black's cash-or-nothing call in MARKET."""
    return np.exp(-0.04 * years) * norm.cdf((np.log(spot / strike) + 0.01 * years) / (0.2 * years**0.5))


def greeks_of(function, spot, step=0.02):
    down, middle, up = (function(spot + move) for move in (-step, 0, step))
    return (up - down) / (2 * step), (up - 2 * middle + down) / step**2


@pytest.mark.parametrize("kind", ["Barrier", "Touch", "Digital"])
def test_published_barriers_touches_and_digitals(kind):
    cases = [case for case in PUBLISHED["cases"] if case["contract"] == kind]
    assert cases
    for case in cases:
        model, contract = jaxvol.model_from_dict(case["model"]), getattr(contracts, kind)(**case["terms"])
        result = jaxvol.value(model, contract, **case["market"])
        expected, terms, market = case["price"], case["terms"], case["market"]
        is_corridor = {"lower", "upper"} <= terms.keys()
        if (
            terms.get("pays") == "at-expiry"
            and is_corridor
            and not terms["lower"] < market["spot"] < terms["upper"]
        ):
            # The source pays a double touch that is already hit at once. Its single touches wait for the expiry.
            expected *= np.exp(-market["rate"] * terms["maturity"])
        assert abs(result.price - expected) <= 1e-3 * expected + case["rounding"], (case, result)
        assert result.reason == "ok"


@pytest.mark.parametrize("is_call", [True, False])
def test_digitals_have_black_s_price_and_greeks(is_call):
    strike, years = np.array([80.0, 100, 101, 130]), np.array([[1 / 365], [1.0]])

    def exact(spot):
        return (
            digital(spot, strike, years) if is_call else np.exp(-0.04 * years) - digital(spot, strike, years)
        )

    result = jaxvol.value(BLACK, Digital(strike=strike, maturity=years, is_call=is_call), **MARKET)
    np.testing.assert_allclose(result.price, exact(100), atol=1e-7)
    assert_near(result, exact(100), 1)
    np.testing.assert_allclose(
        [result.delta, result.gamma], greeks_of(exact, 100, 1e-3), rtol=1e-3, atol=1e-6
    )


def test_an_asset_digital_less_cash_digitals_is_a_call_and_expired_ones_pay():
    terms = {"strike": np.array([80.0, 100, 101, 130]), "maturity": np.array([[0.0], [1.0]])}
    asset, cash, call = (
        jaxvol.value(HESTON, each, **MARKET)
        for each in (Digital(**terms, pays="asset"), Digital(**terms), European(**terms))
    )
    for name in ("price", "delta", "gamma"):
        parts = getattr(asset, name) - terms["strike"] * getattr(cash, name)
        np.testing.assert_allclose(parts[1], getattr(call, name)[1], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose([cash.price[0], asset.price[0]], [[1, 0, 0, 0], [100, 0, 0, 0]])


WITH_BARRIERS = [
    Barrier(strike=100, maturity=0.5, lower=85, upper=120, rebate=2),
    Barrier(strike=100, maturity=0.5, lower=85, upper=120, rebate=2, knock="in", is_call=False),
    *(Touch(maturity=0.5, lower=90, upper=115, pays=pays) for pays in ("at-hit", "at-expiry", "if-never")),
]


@pytest.mark.slow
@pytest.mark.parametrize("monitoring", [None, [0.1, 0.25, 0.4]])
def test_the_grid_and_simulation_agree_with_dividends_a_clock_and_events(monitoring, full_speed_once):
    clocked = jaxvol.Clocked(model=HESTON, times=[0.1, 0.5], speeds=[2.0, 0.7])
    model = jaxvol.WithEvents(model=clocked, times=[0.25], move=0.05)
    curve = jaxvol.Curve(spot=100, maturities=1, rates=0.08, dividends=[(0.2, 3), (0.4, 4)], cash_until=0.3)
    for contract in WITH_BARRIERS:
        contract = contract.replace(monitoring=monitoring)
        assert_engines_agree(model, contract, 40_000, curve=curve)


@pytest.mark.slow
def test_the_grid_and_simulation_agree_under_leverage(full_speed_once, root):
    fit = jaxvol.Fit.load(root / "tests/released/09bf249/fits/heston-local-vol.json")
    for contract in (
        Barrier(strike=5000, maturity=0.5, lower=4300, upper=5600, rebate=20),
        Touch(maturity=0.5, lower=4500, upper=5400),
    ):
        assert_agree(
            *(jaxvol.value(fit.model, contract, curve=fit.curve, **x) for x in ({}, {"paths": 50_000}))
        )


@pytest.mark.slow
def test_simulated_rebates_and_touches_meet_the_grid():
    for contract in WITH_BARRIERS:
        assert_engines_agree(BLACK, contract, 20_000, **MARKET)


@pytest.mark.parametrize("resolution", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_barrier_s_error_is_honest_where_the_grid_converges_slowly(resolution, full_speed_once):
    # Simulations on 600 and 2,400 steps give 0.718 ± 0.003.
    model = jaxvol.Heston(v0=0.12461, kappa=3.85, theta=0.07581, sigma=1.48, rho=-0.999)
    contract = Barrier(strike=107.42, maturity=0.132, upper=111.35)
    result = jaxvol.value(model, contract, spot=100, rate=0.02, resolution=resolution)
    assert abs(result.price - 0.718) < result.error + 0.009
    assert resolution or result.error < 0.02  # by default, a simulation takes over


CASH = jaxvol.Curve(
    spot=66, maturities=3, rates=0.04, dividends=[(0.07 + i / 4, 1.5) for i in range(12)], cash_until=1.0
)


@pytest.mark.slow
@pytest.mark.parametrize("years", [0.25, 1.5])
def test_with_cash_until_every_engine_reprices_the_same_europeans(years):
    put = {"strike": 62.0, "is_call": False}
    exact = float(jaxvol.price(BLACK, curve=CASH, **put, maturity=years))
    # Knocked out on one date where it is worthless anyway, and bought back as a knock-in on an earlier one.
    one_date = Barrier(**put, maturity=years, upper=62.0, monitoring=[years])
    for settings in ({"method": "pde"}, SIMULATED):
        for contract in (
            European(**put, maturity=years),
            American(**put, maturity=years, exercise=[years]),
            one_date,
        ):
            result = jaxvol.value(BLACK, contract, curve=CASH, **settings)
            assert result.price == pytest.approx(exact, abs=4 * float(result.error) + 1e-4)
        touch = Touch(maturity=3.0, lower=62.0, monitoring=[years])
        below = jaxvol.value(BLACK, Digital(**put, maturity=years), curve=CASH)
        assert_agree(jaxvol.value(BLACK, touch, curve=CASH, **settings), below)
    assert_near(jaxvol.value(BLACK, Asian(**put, fixings=[years]), curve=CASH, **SIMULATED), exact)
    assert_near(
        jaxvol.value(
            BLACK, ForwardStart(moneyness=62 / 66, start=0, maturity=years, is_call=False), curve=CASH
        ),
        exact,
    )
    simulated = jaxvol.simulate_price(
        BLACK, curve=CASH, strike=[62.0, 1.0], maturity=years, is_call=[False, True]
    )
    np.testing.assert_allclose(
        simulated.price, [exact, CASH.discount(years) * (CASH.forward(years) - 1)], rtol=1e-6
    )
    spot = np.asarray(jaxvol.simulate_paths(BLACK, curve=CASH, times=[years, 3.0], steps=2).spot[:, 0])
    assert CASH.discount(years) * np.maximum(62 - spot, 0).mean() == pytest.approx(exact, rel=0.015)


@pytest.mark.slow
def test_with_cash_until_no_american_loses_by_expiring_later_and_both_engines_exercise_before_a_dividend():
    ex_dates = np.array([0.82, 1.32])  # one paid in cash, and one in proportion
    call = American(strike=60.0, maturity=(ex_dates[:, None] + [-1e-3, 1e-3]).ravel())
    solved = jaxvol.value(BLACK, call, curve=CASH)
    assert (np.diff(solved.price) > -1e-3).all()
    late = jaxvol.Curve(spot=66, maturities=3, rates=0.04, dividends=[(0.9, 4.0)], cash_until=0.5)
    before = jaxvol.price(BLACK, curve=late, strike=60.0, maturity=0.9 - 1e-9)
    for settings in ({}, SIMULATED):
        result = jaxvol.value(BLACK, American(strike=60.0, maturity=0.905), curve=late, **settings)
        assert result.price == pytest.approx(float(before), abs=4 * float(result.error) + 2e-3)


def test_without_cash_until_several_dates_draw_a_warning(recwarn):
    curve = jaxvol.Curve(spot=100, maturities=1, dividends=[(0.3, 2.0)])
    jaxvol.value(BLACK, Digital(strike=100, maturity=[0.1, 0.5]), curve=curve)
    assert not recwarn
    with pytest.warns(UserWarning, match="cash_until"):
        jaxvol.value(BLACK, American(strike=100, maturity=0.5), curve=curve)


def test_times_within_rounding_are_one_date():
    model = jaxvol.WithEvents(model=BLACK, times=[0.3], move=0.1)
    prices = jaxvol.value(model, American(strike=100, maturity=[0.3, 0.1 * 3], is_call=False), **MARKET).price
    assert prices[0] == pytest.approx(float(prices[1]), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, SIMULATED], ids=["grid", "simulation"])
def test_a_dividend_comes_before_a_contract_s_date_and_an_event_after(settings):
    early, late = 0.3, 0.1 * 3
    for date, dividend, event in (
        (early, early, early),
        (early, late, early),
        (late, early, early),
        (early, early, late),
    ):
        model = jaxvol.WithEvents(model=BLACK, times=[event], move=0.2)
        curve = jaxvol.Curve(spot=100, maturities=1, dividends=[(dividend, 5.0)], cash_until=1.0)
        result = jaxvol.value(
            model, Touch(maturity=0.5, upper=100, monitoring=[date]), curve=curve, **settings
        )
        exact = norm.cdf((np.log(0.95) - 0.006) / (0.2 * 0.3**0.5))
        assert result.price == pytest.approx(exact, abs=4 * float(result.error) + 1e-5)


def test_a_cliquet_is_a_sum_of_call_spreads():
    def spread(years):
        return 0.01 + np.subtract(
            *(black_price(np.exp(0.03 * years), k, years, 0.2, True) for k in (1.01, 1.06))
        )

    cliquet = Cliquet(fixings=[0, 0.25, 1], floor=0.01, cap=0.06, past=[90.0, 99.0])
    result = jaxvol.value(BLACK, cliquet, **MARKET, **SIMULATED)
    assert_near(result, np.exp(-0.04) * (0.06 + 1 / 99 + spread(0.25) + spread(0.75)))
    assert result.error < 3e-4


def test_a_variance_swap_meets_the_formula_and_counts_its_past(full_speed_once):
    swap = VarianceSwap(strike=0.15, fixings=np.arange(13) / 24, per_year=24, past=[90.0])
    fair = jaxvol.variance_swap(
        HESTON, maturity=0.5, observations=12, rate=0.04, dividend_yield=0.01, returns="log"
    )
    result = jaxvol.value(HESTON, swap, **MARKET, **SIMULATED)
    assert_near(result, np.exp(-0.02) * ((12 * fair / 1e4 + 24 * np.log(100 / 90) ** 2) / 13 - 0.15**2))
    assert result.delta == pytest.approx(np.exp(-0.02) * 24 / 13 * 2 * np.log(100 / 90) / 100, rel=1e-3)


def two_date_note(spot, first, trigger=100.0, coupon=0.05):
    """Black's price of a note with a second fixing after a year, and full protection."""
    bounds = (np.log(trigger / spot) - 0.01 * np.array([first, 1])) / (0.2 * np.sqrt([first, 1]))
    never = multivariate_normal([0, 0], [[1, first**0.5], [first**0.5, 1]]).cdf(bounds)
    later = norm.cdf(bounds[0]) - never
    return (1 + coupon) * digital(spot, trigger, first) + np.exp(-0.04) * (never + later * (1 + 2 * coupon))


NOTE = Autocallable(fixings=[0.5, 1], reference=100, coupon=0.05, protection=0)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.5, 0.01])
def test_an_autocallable_s_derivatives_are_right_at_its_trigger(first):
    note = NOTE.replace(fixings=[first, 1])
    result = jaxvol.value(BLACK, note, **MARKET, paths=200_000, steps=2)
    delta, _ = greeks_of(lambda spot: two_date_note(spot, first), 100.0)
    assert_near(result, two_date_note(100.0, first))
    assert result.delta == pytest.approx(delta, rel=0.05)
    slopes = jax.grad(lambda note: jaxvol.value(BLACK, note, **MARKET, paths=200_000, steps=2).price)
    with pytest.raises(InputError, match="by its dates"):
        slopes(note)
    by_trigger, by_coupon = jax.grad(
        lambda *x: (
            jaxvol.value(
                BLACK, note.replace(trigger=x[0], coupon=x[1]), **MARKET, paths=200_000, steps=2
            ).price
        ),
        (0, 1),
    )(1.0, 0.05)
    assert by_trigger == pytest.approx(-100 * delta, rel=0.05)
    assert by_coupon == pytest.approx(
        two_date_note(100.0, first, coupon=1.05) - two_date_note(100.0, first), rel=0.01
    )


def test_an_autocallable_that_is_called_today_or_was_before():
    today = jaxvol.value(BLACK, NOTE.replace(fixings=[0, 1]), **MARKET, paths=200_000, steps=2)
    np.testing.assert_allclose([today.price, today.delta, today.gamma], [1.05, 0, 0], atol=1e-9)
    called, open_ = (
        jaxvol.value(BLACK, NOTE.replace(fixings=[1], past=[x]), **MARKET, **SIMULATED) for x in (101, 99)
    )
    assert called.price == 0
    assert_near(open_, np.exp(-0.04) + 0.1 * digital(100, 100, 1))


def test_a_simulated_digital_has_black_s_delta_and_gamma():
    result = jaxvol.value(BLACK, Digital(strike=115, maturity=1), **MARKET, paths=400_000, steps=1)
    assert_near(result, digital(100, 115, 1))
    np.testing.assert_allclose(
        [result.delta, result.gamma], greeks_of(lambda x: digital(x, 115, 1), 100), rtol=0.1
    )


@pytest.mark.slow
def test_a_forward_start_by_transform_and_by_simulation(full_speed_once):
    option = ForwardStart(moneyness=[0.9, 1.1], start=0.25, maturity=0.75, is_call=[False, True])
    exact = jaxvol.value(HESTON, option, **MARKET)
    assert_agree(jaxvol.value(HESTON, option, **MARKET, **SIMULATED), exact)
    np.testing.assert_allclose([exact.delta, exact.gamma], [exact.price / 100, [0, 0]])


def test_maturities_and_rates_broadcast_like_any_term():
    maturity, rate, strike = (
        np.array([[0.25], [0.5]]),
        np.array([0.0, 0.05, np.nan]),
        np.array([95.0, 100, 105]),
    )
    result = jaxvol.value(
        BLACK, American(strike=strike, maturity=maturity, is_call=False), spot=100, rate=rate
    )
    for i, j in np.ndindex(2, 2):
        alone = jaxvol.american_price(
            BLACK, spot=100, strike=strike[j], maturity=maturity[i, 0], rate=rate[j], is_call=False
        )
        assert [result.price[i, j], result.gamma[i, j]] == [alone.price, alone.gamma]
    assert np.isnan(result.price[:, 2]).all() and "missing" in result.reason[0, 2]


@pytest.mark.slow
def test_contracts_pass_through_jit_vmap_and_grad():
    def price(contract, spot=100.0):
        return jaxvol.value(BLACK, contract, spot=spot, rate=0.04, resolution=1).price

    contract = Barrier(strike=100.0, maturity=0.5, lower=85.0, upper=120.0, rebate=2.0)
    slopes = jax.jit(jax.grad(price))(contract)
    for name in ("strike", "lower", "upper", "rebate"):
        up, down = (price(contract.replace(**{name: getattr(contract, name) + x})) for x in (0.25, -0.25))
        assert getattr(slopes, name) == pytest.approx(float(up - down) / 0.5, rel=0.01, abs=1e-4)
    mapped = jax.jit(
        jax.vmap(lambda upper: jaxvol.value(BLACK, contract.replace(upper=upper), spot=100.0, rate=0.04))
    )
    result = mapped(np.array([120.0, 80.0]))
    assert result.price[0] == pytest.approx(float(price(contract)), rel=1e-6)
    assert np.isnan(result.price[1]) and "out of order" in result.reason[1]
    for kind in (European, Digital):
        option = kind(strike=105.0, maturity=0.5)
        traced, eager = (
            jax.jit(lambda x: jaxvol.value(HESTON, x, **MARKET))(option),
            jaxvol.value(HESTON, option, **MARKET),
        )
        np.testing.assert_allclose(traced[::3] + traced[2:3], eager[::3] + eager[2:3], rtol=1e-5)
    by_vol = jax.grad(
        lambda vol: jaxvol.value(BLACK.replace(sigma=vol), Digital(strike=100, maturity=1), spot=100).price
    )
    assert by_vol(0.2) == pytest.approx(-norm.pdf(0.1) / 2, rel=1e-5)


@pytest.mark.slow
def test_a_seeded_price_does_not_depend_on_the_other_contracts_on_a_gpu():
    with gpu_forms(True):
        alone, among = (
            jaxvol.value(BLACK, NOTE.replace(coupon=np.full(n, 0.05)), **MARKET, paths=2**16, steps=2).price[
                0
            ]
            for n in (1, 128)
        )
    assert alone == pytest.approx(float(among), rel=1e-12)


def test_the_grid_takes_a_user_s_model_by_its_dynamics():
    class Merton(jaxvol.Model):
        variance: float = V0.field()

        def dynamics(self):
            return Dynamics(constant_variance=self.variance, jumps=Jumps(1.0, -0.1, 0.1))

    one_date = Touch(maturity=0.5, lower=95, monitoring=[0.5])
    solved = jaxvol.value(Merton(variance=0.04), one_date, **MARKET, method="pde")
    exact = jaxvol.value(Merton(variance=0.04), Digital(strike=95, maturity=0.5, is_call=False), **MARKET)
    assert solved.price == pytest.approx(float(exact.price), rel=1e-4)


def test_a_payoff_of_the_wrong_shape_is_named():
    class Wrong(Contract):
        fixings = term("dates")

        def payoff(self, prices):
            return jnp.diff(prices)

    with pytest.raises(InputError, match="one for each of the 3 prices"):
        jaxvol.value(BLACK, Wrong(fixings=[0.1, 0.2, 0.3]), spot=100)


def test_a_contract_is_a_frozen_value():
    contract = Barrier(
        strike=[90, 100], expiry="2025-12-19", upper=120, monitoring=["2025-09-19", "2025-12-19"]
    )
    leaves, structure = jax.tree.flatten(contract)
    assert jax.tree.unflatten(structure, leaves) == contract == pickle.loads(pickle.dumps(contract))
    assert contract.replace(knock="in") != contract and len({contract, contract.replace()}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        contract.strike = 95
    with pytest.raises(TypeError):
        Barrier(100, 0.5)


@pytest.mark.parametrize(
    ("kind", "terms", "words"),
    [
        (Barrier, {"strike": 100, "maturity": 1, "lower": 110, "upper": 90}, "crossed"),
        (Barrier, {"strike": 100, "maturity": 1}, "needs lower, upper or both"),
        (Barrier, {"strike": 100, "maturity": 1, "barrier": 120}, "takes no barrier"),
        (Barrier, {"strike": 100, "maturity": 1, "upper": 120, "rebate": -1}, "rebate must be"),
        (Barrier, {"strike": [1, 2], "maturity": 1, "upper": [3, 4, 5]}, "do not broadcast"),
        (Touch, {"maturity": 1, "upper": 120, "pays": "at hit"}, "Did you mean 'at-hit'"),
        (Touch, {"expiry": "2025-09-19", "upper": 120, "monitoring": ["2025-12-19"]}, "no later than"),
        (Touch, {"maturity": 1, "upper": 120, "monitoring": np.linspace(0, 1, 20_000)}, "up to 16,384"),
        (European, {"strike": 100}, "needs its maturity or expiry"),
        (European, {"strike": 100, "expiry": 0.5}, "years as maturity="),
        (European, {"strike": 100, "maturity": 1, "expiry": "2025-12-19"}, "either"),
        (Asian, {"strike": 100, "fixings": ["2025-12-19", "2025-09-19"]}, "increasing order"),
        (Asian, {"strike": 100, "fixings": [0.1, "2025-09-19"]}, "dates alone"),
        (Cliquet, {"fixings": [0, 1], "floor": 0.1, "cap": 0.05}, "floor is above the cap"),
        (VarianceSwap, {"strike": 0.2, "fixings": [1]}, "needs two prices"),
        (VarianceSwap, {"strike": 20, "fixings": [0, 1]}, "is a vol"),
        (ForwardStart, {"moneyness": 1, "start": 2, "maturity": 1}, "start must be"),
    ],
)
def test_bad_terms_are_named(kind, terms, words):
    with pytest.raises(InputError, match=words):
        kind(**terms)


@pytest.mark.parametrize(
    ("model", "contract", "settings", "words"),
    [
        (BLACK, European(strike=100, expiry="2025-12-19"), {}, "fit.value"),
        (BLACK, NOTE, {"method": "pde"}, "no PDE for Autocallable"),
        (BLACK, NOTE, {"method": "lewis", "paths": 1000}, "those of one method"),
        (
            jaxvol.DoubleHeston.from_inner(HESTON),
            WITH_BARRIERS[0],
            {"resolution": 2},
            "more than one variance factor",
        ),
        (jaxvol.RoughHeston(**vars(HESTON), hurst=0.1), NOTE, {}, "no simulation"),
        (BLACK, "call", {}, "Pass a contract"),
    ],
)
def test_what_no_engine_takes_is_refused(model, contract, settings, words):
    with pytest.raises(InputError, match=words):
        jaxvol.value(model, contract, spot=100, **settings)


@pytest.mark.slow
def test_memory_grows_no_faster_than_the_dates():
    def needed(count):
        def price(spot):
            touch = Touch(maturity=1, lower=90, monitoring=np.arange(1, count + 1) / count)
            return jaxvol.value(BLACK, touch, spot=spot).price

        return jax.jit(price).lower(100.0).compile().memory_analysis().temp_size_in_bytes

    assert needed(10_000) < 12 * needed(1000)
