import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

import jaxvol
from jaxvol.engines.fourier.forward_transform import ForwardReturn
from jaxvol.numerics.black import black_price

PUBLISHED = json.loads((Path(__file__).parents[1] / "reference" / "other_contracts.json").read_text())[1]
HESTON = jaxvol.model_from_dict(PUBLISHED["model"])
CURVE = jaxvol.Curve(spot=100, maturities=[0.5, 2], forwards=[97, 106], discounts=[0.99, 0.9])
MONEYNESS = np.array(PUBLISHED["moneyness"], float)


def test_published_prices():
    terms = {name: PUBLISHED[name] for name in ("spot", "moneyness", "start", "maturity", "rate")}
    prices = jaxvol.forward_start_price(HESTON, **terms)
    np.testing.assert_allclose(prices, PUBLISHED["prices"], atol=PUBLISHED["good_to"], rtol=0)


@pytest.mark.parametrize(("start", "maturity"), [(0, 1), (0.3, 1.5), (1, 1)])
@pytest.mark.parametrize("is_call", [True, False])
def test_a_constant_variance_gives_black_s_price_on_the_curve(start, maturity, is_call):
    model = HESTON.replace(v0=0.04, theta=0.04, sigma=0)
    prices = jaxvol.forward_start_price(
        model, curve=CURVE, moneyness=MONEYNESS, start=start, maturity=maturity, is_call=is_call
    )
    black = black_price(
        CURVE.forward(maturity), MONEYNESS * CURVE.forward(start), maturity - start, 0.2, is_call
    )
    np.testing.assert_allclose(prices, CURVE.discount(maturity) * black, atol=1e-8)


@pytest.mark.parametrize("rho", [-0.7, 0.8])  # the second makes kappa − rho·sigma negative
def test_the_transform_in_shares_solves_its_equations(rho):
    model = jaxvol.HeChen(
        v0=0.05, kappa=0.5, v_bar=0.02, sigma=0.9, rho=rho, theta0=0.04, theta_drift=0.01, theta_vol=0.01
    )

    def slopes(_, state, u):
        value, level, _ = state
        by_value = 0.81 * value**2 / 2 - (0.5 - 0.9j * rho * u) * value - u * (u + 1j) / 2
        return [by_value, 0.5 * value, 0.01 * level + 1e-4 * level**2 / 2]

    state, u = np.zeros(3, complex), 3 - 0.5j
    for frequency, years in ((u, 0.5), (-1j, 1.5)):
        state = integrate.solve_ivp(slopes, (0, years), state, args=(frequency,), rtol=1e-12, atol=1e-14).y[
            :, -1
        ]
    returns = ForwardReturn(model=model, period=np.float64(0.5), in_shares=True)
    assert complex(returns.cf(u, 2.0)) == pytest.approx(np.exp(state @ [0.05, 0.06, 1]), abs=1e-9)


@pytest.mark.parametrize("bad", [{"start": 3}, {"start": -1}, {"moneyness": 0}])
def test_bad_terms_are_named(bad):
    with pytest.raises(jaxvol.InputError, match=next(iter(bad))):
        jaxvol.forward_start_price(HESTON, **{"spot": 100, "moneyness": 1, "start": 1, "maturity": 2} | bad)


def test_a_model_that_is_not_affine_is_sent_to_simulation():
    with pytest.raises(jaxvol.InputError, match="simulate_paths"):
        jaxvol.forward_start_price(
            jaxvol.GarchDiffusion(**vars(HESTON)), spot=1, moneyness=1, start=1, maturity=2
        )


def test_swaps_drift_along_a_curve():
    model, terms = jaxvol.BlackScholes(sigma=0.2), {"maturity": 2, "observations": 4, "curve": CURVE}
    forwards = CURVE.forward(np.arange(5) / 2)
    growth = forwards[1:] / forwards[:-1]
    variance = 1e4 / 2 * (growth**2 * np.exp(0.02) - 2 * growth + 1).sum()
    volatility = 100 * np.sqrt(np.pi / 16) * (2 * black_price(growth, 1.0, 0.5, 0.2, True) + 1 - growth).sum()
    expected = pytest.approx([variance, volatility], rel=1e-9)
    assert [jaxvol.variance_swap(model, **terms), jaxvol.volatility_swap(model, **terms)] == expected
    assert list(jaxvol.simulate_swaps(model, **terms, paths=100)[:3:2]) == expected


def test_the_root_of_a_certain_variance_and_its_remedy():
    terms = {"maturity": 2, "payoff": "root-variance"}
    mean = 0.019 + (0.010201 - 0.019) * -np.expm1(-12.42) / 12.42
    strike = jaxvol.volatility_swap(HESTON.replace(sigma=0), **terms, observations=None)
    assert strike == pytest.approx(100 * np.sqrt(mean), rel=1e-10)
    with pytest.raises(jaxvol.InputError, match="simulate_swaps"):
        jaxvol.volatility_swap(HESTON, **terms)
