"""A curve with `cash_until`, and a curve and a model on a later date."""

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.inputs.curve import escrow, log_carry, rolled_curve, without_cash
from jaxvol.models.local_vol import LocalVol
from jaxvol.models.parts import rolled
from jaxvol.numerics.black import black_implied_vol, black_price

PAID = [(0.07 + i / 4, 1.1) for i in range(12)]
TERMS = {
    "spot": 66.0,
    "maturities": [0.1, 0.6, 2.5],
    "rates": [0.05, 0.04, 0.03],
    "dividend_yields": [0.0, 0.01, 0.004],
}
CURVE = jaxvol.Curve(**TERMS, dividends=PAID, cash_until=2.0)
CURVES = {
    "plain": jaxvol.Curve(**TERMS),
    "to each maturity": jaxvol.Curve(**TERMS, dividends=PAID),
    "one process": CURVE,
}
STRIKE, MATURITY = np.array([3.0, 55.0, 65.0, 80.0]), np.array([[0.05], [0.4], [1.3], [2.9]])
FLAT = jaxvol.BlackScholes(sigma=0.3)
HESTON = jaxvol.Heston(v0=0.09, kappa=2.0, theta=0.06, sigma=0.5, rho=-0.6)
PIECES = jaxvol.PiecewiseHeston(
    v0=0.09,
    breaks=[0.05, 0.5],
    kappa=[3, 1, 2],
    theta=[0.03, 0.2, 0.05],
    sigma=[0.8, 0.5, 0.3],
    rho=[-0.6, 0.2, -0.8],
)
SURFACE = LocalVol(times=[0.05, 0.3], knots=[[-0.5, 0.5]] * 2, vols=[[0.4, 0.2], [0.7, 0.5]])


def with_parts(model):
    clocked = jaxvol.Clocked(model=model, times=[0.05, 0.4, 1.0], speeds=[0.5, 3.0, 0.0])
    return jaxvol.WithEvents(model=clocked, times=[0.03, 0.4], move=[0.08, 0.05])


class Seasonal(jaxvol.Model):
    """A variance of 0.09 + 0.05 sin(2π(t + phase))."""

    phase: float = 0.1

    def log_cf(self, u, maturity):
        angle = 2 * np.pi * self.phase
        wave = (np.cos(angle) - jax.numpy.cos(angle + 2 * np.pi * maturity)) / (2 * np.pi)
        return -(0.09 * maturity + 0.05 * wave) * u * (u + 1j) / 2

    def rolled(self, years):
        return self.replace(phase=self.phase + years)


def displaced_black(curve, strike, maturity, is_call):
    """Black's price of the part that is not cash, with the cash added up one dividend at a time."""
    carry = jaxvol.Curve(**TERMS).forward
    cash = sum(amount * carry(maturity) / carry(time) * (maturity < time <= 2) for time, amount in PAID)
    forward, rest = curve.forward(maturity) - cash, strike - cash
    value = black_price(forward, rest, maturity, 0.3, is_call) if rest > 0 else (forward - rest) * is_call
    return curve.discount(maturity) * value


def test_cash_until_keeps_the_forwards_and_splits_them_into_cash_and_a_driven_part():
    times = np.linspace(0, 3.5, 351)
    np.testing.assert_allclose(CURVE.forward(times), CURVES["to each maturity"].forward(times), rtol=1e-13)
    for curve in (CURVE, CURVE.with_spot(50.0)):
        driven = (curve.spot - escrow(curve, 0.0, 0.3)) * np.exp(log_carry(curve, times))
        np.testing.assert_allclose(driven + escrow(curve, times, 0.3), curve.forward(times), rtol=1e-13)
        np.testing.assert_allclose(log_carry(without_cash(curve), times), log_carry(CURVE, times), atol=1e-14)


@pytest.mark.parametrize("is_call", [True, False])
def test_a_european_is_the_models_at_the_forward_and_the_strike_less_the_cash(is_call):
    right = np.vectorize(displaced_black, excluded=[0])(CURVE, STRIKE, MATURITY, is_call)
    found = jaxvol.price_with_error(FLAT, curve=CURVE, strike=STRIKE, maturity=MATURITY, is_call=is_call)
    np.testing.assert_allclose(found.price, right, atol=1e-9)
    assert not found.status.any()


def test_vols_are_blacks_on_the_whole_forward():
    strike, forward = STRIKE[1:], CURVE.forward(MATURITY)
    prices = np.vectorize(displaced_black, excluded=[0])(CURVE, strike, MATURITY, False)
    right = black_implied_vol(prices / CURVE.discount(MATURITY), forward, strike, MATURITY, False)
    np.testing.assert_allclose(
        jaxvol.model_vol(FLAT, curve=CURVE, strike=strike, maturity=MATURITY), right, atol=1e-8
    )


@pytest.mark.parametrize("bad", [-1.0, np.nan, [1.0, 2.0], "2026-01-02", True])
def test_cash_until_must_be_one_time(bad):
    with pytest.raises(jaxvol.InputError, match="cash_until"):
        jaxvol.Curve(**TERMS, dividends=PAID, cash_until=bad)


@pytest.mark.parametrize("years", [0.01, 0.07, 0.6, 2.2, 4.0])
def test_a_rolled_curve_keeps_the_rates_and_dividends_of_each_date(years):
    times, plain = np.array([0.02, 0.5, 1.9, 7.0]), CURVES["plain"]
    later = rolled_curve(CURVE, years)
    np.testing.assert_allclose(later.discount(times), CURVE.discount(times + years) / CURVE.discount(years))
    growth = plain.forward(times + years)
    paid = sum(cash * growth / plain.forward(t) * (years < t) * (t <= years + times) for t, cash in PAID)
    np.testing.assert_allclose(later.forward(times), 66 * growth / plain.forward(years) - paid, rtol=1e-12)
    assert later.cash_until == max(2 - years, 0)
    traced = jax.jit(lambda curve: rolled_curve(curve, years).forward(times))(CURVE)
    np.testing.assert_allclose(traced, later.forward(times), rtol=1e-12)


def test_rolled_parts_keep_their_dates():
    events = jaxvol.WithEvents(model=FLAT, times=[0.03, 0.1 * 3], move=[0.08, 0.05])
    inside = jaxvol.Clocked(model=events, times=[0.05, 0.4, 1.0], speeds=[0.5, 3.0, 2.0])
    for model in (inside, jax.jit(lambda model: model)(inside)):
        later = rolled(model, 0.3)
        assert float(later.event_variance(0.01)) == pytest.approx(0.05**2)  # an event today is still to come
        assert float(later.business_time(1.0)) == pytest.approx(0.1 * 3.0 + 0.9 * 2.0)
    traced = jax.jit(lambda model: rolled(model, 0.3).cf(2.0, 1.0))(inside)
    assert complex(traced) == pytest.approx(complex(later.cf(2.0, 1.0)))
    assert rolled(events, 0.31) == FLAT
    # Under a clock, a piecewise model's breaks are in business time.
    assert rolled(with_parts(PIECES), 0.1).breaks == pytest.approx([0.5 - 0.05 * 0.5 - 0.05 * 3.0])


def check_theta(model, curve, tolerance, method="lewis"):
    def price(years):
        terms = {"curve": rolled_curve(curve, years), "maturity": MATURITY - years}
        return np.asarray(jaxvol.price(rolled(model, years), strike=STRIKE, **terms))

    step = 1e-6
    found = jaxvol.greeks(model, curve=curve, strike=STRIKE, maturity=MATURITY, method=method)
    np.testing.assert_allclose(found.price, price(0.0), atol=1e-6)
    np.testing.assert_allclose(found.theta, (price(step) - price(0.0)) / step, rtol=tolerance, atol=tolerance)
    return found


@pytest.mark.parametrize("name", CURVES)
def test_theta_rho_and_delta_follow_the_curve(name):
    curve, step = CURVES[name], 1e-5
    found = check_theta(FLAT, curve, 1e-4)

    def slope(moved):
        up, down = (
            jaxvol.price(FLAT, curve=moved(h), strike=STRIKE, maturity=MATURITY) for h in (step, -step)
        )
        return (up - down) / (2 * step)

    own = {"dividends": curve.dividends, "cash_until": curve.cash_until}
    by_rate = slope(lambda h: jaxvol.Curve(**TERMS | {"rates": curve.rates + h}, **own))
    np.testing.assert_allclose(found.rho, by_rate, atol=1e-5)
    np.testing.assert_allclose(found.delta, slope(lambda h: curve.with_spot(66 + h)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (with_parts(HESTON), "lewis"),
        (with_parts(FLAT), "cos"),
        (with_parts(PIECES), "lewis"),
        (Seasonal(), "lewis"),
        (SURFACE, "lewis"),
        (jaxvol.WithEvents(model=SURFACE, times=[0.03, 0.4], move=[0.08, 0.05]), "lewis"),
    ],
)
def test_theta_is_the_derivative_of_rolling(model, method):
    check_theta(model, CURVE, 1e-3, method)


def test_events_over_a_flat_local_vol_add_their_variance():
    flat = LocalVol(times=[0.3], knots=[[-1, 1]], vols=[[0.3, 0.3]])
    terms = {"curve": CURVE, "strike": STRIKE, "maturity": MATURITY}
    events = {"times": [0.0, 0.4, 0.9], "move": [0.08, 0.05, 0.1]}
    found, right = (jaxvol.price(jaxvol.WithEvents(model=model, **events), **terms) for model in (flat, FLAT))
    np.testing.assert_allclose(found, right, atol=3e-4)
