import json
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxvol
from jaxvol.engines.european.surface import density
from jaxvol.engines.status import Status
from jaxvol.models.base import MODELS
from jaxvol.numerics.black import black_implied_vol, black_price

WINGS = json.loads((Path(__file__).parents[1] / "reference" / "other_contracts.json").read_text())[-1]
HESTON = jaxvol.model_from_dict(WINGS["model"])


def precise_vol(model, strike, maturity):
    """Lewis's integral in 50 digits, which its cancellation cannot exhaust, by the midpoint rule."""
    with mpmath.workdps(50):
        v0, kappa, theta, sigma, rho = (mpmath.mpf(float(x)) for x in jax.tree.leaves(model))
        k, variance = mpmath.log(strike), v0 * maturity

        def excess(w):
            drift = kappa - rho * sigma * (0.5 + 1j * w)
            root = mpmath.sqrt(drift**2 + sigma**2 * (w * w + 0.25))
            ratio, decay = (drift - root) / (drift + root), mpmath.exp(-root * maturity)
            level = (drift - root) * maturity - 2 * mpmath.log((1 - ratio * decay) / (1 - ratio))
            heston = mpmath.exp(
                (kappa * theta * level + v0 * (drift - root) * (1 - decay) / (1 - ratio * decay)) / sigma**2
            )
            return (mpmath.expj(-w * k) * (heston - mpmath.exp(-variance * (w * w + 0.25) / 2))).real / (
                w * w + 0.25
            )

        step = 1 / (
            16 * mpmath.sqrt(variance)
        )  # less Black's, the integrand has no pole, so equal steps converge
        integral = step * mpmath.fsum(excess((n + mpmath.mpf(0.5)) * step) for n in range(1500))
        side, d = mpmath.sign(k), -k / mpmath.sqrt(variance) + mpmath.sqrt(variance) / 2
        black = side * (mpmath.ncdf(side * d) - strike * mpmath.ncdf(side * (d - mpmath.sqrt(variance))))
        price = float(black - mpmath.sqrt(strike) / mpmath.pi * integral)
    return black_implied_vol(price, 1.0, strike, maturity, strike > 1)


def test_published_wings():
    vols = jaxvol.model_vol(HESTON, spot=1, strike=WINGS["strikes"], maturity=WINGS["maturity"])
    np.testing.assert_allclose(vols, WINGS["vols"], atol=WINGS["good_to"])


@pytest.mark.parametrize("deviations", [-10, 10])
def test_vols_ten_deviations_out_are_those_of_fifty_digit_arithmetic(deviations):
    strike = float(np.exp(deviations * np.sqrt(0.1 / 52)))
    vol = jaxvol.model_vol(HESTON, spot=1, strike=strike, maturity=1 / 52)
    assert vol == pytest.approx(precise_vol(HESTON, strike, 1 / 52), abs=1e-9)


def test_random_models_have_vols_ten_deviations_out_that_agree_with_their_prices():
    random = np.random.default_rng(0)
    for _ in range(100):
        v0, kappa, theta, sigma, maturity = np.exp(
            random.uniform(*np.log([[0.003, 0.05, 0.003, 0.05, 0.003], [2, 50, 1, 5, 10]]))
        )
        model = jaxvol.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=random.uniform(-0.9, 0.6))
        terms = {"spot": 1.0, "maturity": maturity}
        strike = np.exp(
            np.linspace(-10, 10, 15) * float(jaxvol.model_vol(model, **terms, strike=1)) * maturity**0.5
        )
        vol, error, _ = jaxvol.model_vol_with_error(model, **terms, strike=strike)
        assert (error < 1e-6).all(), (model, maturity)
        prices = jaxvol.price_with_error(model, **terms, strike=strike, is_call=strike > 1)
        assert (
            abs(black_price(1.0, strike, maturity, np.asarray(vol), strike > 1) - prices.price)
            <= prices.error
        ).all()


def test_jumps_of_nearly_one_size_are_merton_s_sum():
    model = jaxvol.Bates(
        v0=0.002, kappa=1, theta=0.002, sigma=0, rho=0, jump_rate=8, jump_mean=-0.1, jump_vol=0.002
    )
    strike, counts = np.exp(np.linspace(-4, 1.1, 15)), np.arange(200)[:, None]
    forwards = np.exp(counts * (-0.1 + 2e-6) - 8 * np.expm1(-0.1 + 2e-6))
    each = black_price(forwards, strike, 1.0, np.sqrt(0.002 + counts * 4e-6), strike > 1)
    prices = jaxvol.price(model, spot=1, strike=strike, maturity=1, is_call=strike > 1, method="saddle-point")
    np.testing.assert_allclose(prices, (stats.poisson.pmf(counts, 8) * each).sum(0), rtol=1e-7)


def test_a_missing_vol_has_its_reason():
    result = jaxvol.model_vol_with_error(HESTON, spot=1, strike=[1, 1e-200, -1], maturity=1 / 52)
    assert np.isnan(result.vol).tolist() == [False, True, True]
    assert result.status.tolist() == [Status.OK, Status.NO_TIME_VALUE, Status.BAD_CONTRACT]
    assert "nearer the forward" in result.reason[1]


def test_without_relative_accuracy_a_vol_is_right_or_missing():
    class Solved(jaxvol.Heston):
        def transform_error(self, maturity):
            return 0 * maturity

    del MODELS[Solved.name]  # other tests list the models
    terms = {"spot": 1, "strike": np.geomspace(0.5, 1.5, 15), "maturity": 1 / 52}
    vols = np.asarray(jaxvol.model_vol(Solved(**vars(HESTON)), **terms))
    assert np.isnan(vols[[0, -1]]).all() and np.isfinite(vols[7:11]).all()
    assert np.nanmax(abs(vols - jaxvol.model_vol(HESTON, **terms))) < 1e-5


def test_the_density_gives_the_forward_and_the_prices():
    curve, strike = jaxvol.Curve(spot=100, maturities=1, rates=0.05), np.linspace(1, 400, 400)
    values = np.asarray(density(HESTON, curve, strike, np.array([[0.25], [0.0]])))
    assert np.isnan(values[1]).all()
    np.testing.assert_allclose(
        np.trapezoid([values[0], strike * values[0]], strike), [1, curve.forward(0.25)], rtol=1e-6
    )
    prices = np.asarray(jaxvol.price(HESTON, curve=curve, strike=[89.9, 90, 90.1], maturity=0.25))
    assert values[0, 89] == pytest.approx(np.diff(prices, 2)[0] / 0.01 / curve.discount(0.25), rel=1e-4)
