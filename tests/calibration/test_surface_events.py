"""Local vol and leverage with events, to the far wings, and on the whole market; and their variance swaps."""

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.models.local_vol import LocalVol

pytestmark = pytest.mark.usefixtures("full_speed")
TODAY = np.datetime64("2026-07-16")
HESTON = jaxvol.Heston(v0=0.09, kappa=2.0, theta=0.11, sigma=0.6, rho=-0.5)
TRUE = jaxvol.WithEvents(model=HESTON, times=[(13 + 1 / 1440) / 365], move=0.08)
SKEWED = LocalVol(times=[0.2, 1.0], knots=[[-0.4, 0.3]] * 2, vols=[[0.4, 0.15], [0.3, 0.2]])


def chain_on(date, model, days):
    days = np.repeat(days, 15)
    strike = 100 * np.exp(np.tile(np.linspace(-2, 1.5, 15), len(days) // 15) * 0.35 * np.sqrt(days / 365))
    iv = np.asarray(jaxvol.model_vol(model, spot=100.0, strike=strike, maturity=days / 365))
    quotes = pd.DataFrame({"date": date, "expiry": date + days, "strike": strike, "iv": iv})
    return jaxvol.read_chain(quotes, spot=100, rate=0, dividend_yield=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["local-vol+events", "heston+local-vol+events"])
def test_a_date_between_two_expiries_is_on_the_right_side_of_the_earnings(name, tmp_path):
    chain = chain_on(TODAY, TRUE, [4, 8, 22, 36, 64, 92])
    jaxvol.calibrate(chain, name, events=["2026-07-29"]).save(tmp_path / "fit.json")
    fit = jaxvol.Fit.load(tmp_path / "fit.json")
    assert fit.model.name == name and fit.metrics["iv_max_error"] < 5e-4 and not fit.warnings
    terms = {"strike": np.array([[95.0], [100.0], [105.0]]), "maturity": np.array([12, 13, 14, 18]) / 365}
    errors = abs(fit.implied_vol(**terms) - jaxvol.model_vol(TRUE, spot=100.0, **terms))
    assert (
        errors[1].max() < 0.001 and errors.max() < 0.005
    )  # the earnings add 20 points, and the skew is interpolated
    assert "Local vol" in [axes.get_title("left") for axes in fit.plot().axes]

    later = fit.update(chain_on(TODAY + 2, TRUE.rolled(2 / 365), [2, 6, 20, 34, 62, 90]))
    assert later.model.name == name and later.metrics["iv_max_error"] < 5e-4
    assert (later.model.move, *later.model.times) == pytest.approx(
        (fit.model.move, *fit.roll(2 / 365).model.times)
    )
    after = fit.update(chain_on(TODAY + 20, HESTON, [4, 8, 22, 36, 64, 92]))
    assert after.metrics["iv_max_error"] < 5e-4 and not len(after.model.times)


@pytest.mark.slow
def test_a_move_that_the_quotes_leave_no_room_for_is_cut():
    chain = chain_on(TODAY, TRUE, [4, 8, 22, 36, 64, 92])
    fit = jaxvol.calibrate(chain, "local-vol+events", events=["2026-07-21"], bounds={"move": (0.07, 1)})
    assert fit.model.move < 0.035 and "more variance than the quotes allow" in " ".join(fit.warnings)


@pytest.mark.slow
def test_quotes_seven_deviations_out_are_repriced(tmp_path):
    x = np.log(1.4) * np.arange(-10.0, 11.0)
    quotes = {"strike": np.exp(x), "maturity": 5.0, "iv": np.sqrt(0.044 + 0.03 * (np.hypot(x, 0.6) - x))}
    chain = jaxvol.read_chain(pd.DataFrame(quotes), spot=1.0, rate=0.0, dividend_yield=0.0)
    jaxvol.calibrate(chain, "local-vol").save(tmp_path / "fit.json")
    fit = jaxvol.Fit.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.implied_vol(strike=np.exp(x), maturity=5.0), quotes["iv"], atol=3e-4)
    flat = LocalVol(times=[1.0], knots=[[-1, 1]], vols=[[0.2, 0.2]], far_wings=True)
    far = jaxvol.model_vol_with_error(
        flat, spot=1.0, strike=np.exp(0.2 * np.arange(-10.0, 11.0)), maturity=1.0
    )
    assert not far.status[2:-2].any() and not (abs(far.vol - 0.2) > 1.5 * far.error + 1e-6).any()


def test_variance_swaps_under_a_flat_local_vol_are_blacks():
    flat, events = LocalVol(times=[0.3], knots=[[-1, 1]], vols=[[0.3, 0.3]]), {"times": [0.4], "move": 0.2}
    for returns in ("log", "simple"):
        terms = {"maturity": [0.3, 2.0], "observations": None, "returns": returns}
        models = (
            jaxvol.WithEvents(model=model, **events) for model in (flat, jaxvol.BlackScholes(sigma=0.3))
        )
        np.testing.assert_allclose(*(jaxvol.variance_swap(model, **terms) for model in models), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("returns", ["log", "simple"])
def test_a_discrete_variance_swap_meets_a_plain_simulation(returns):
    terms = {"maturity": 0.5, "observations": 6, "rate": 0.1, "returns": returns}
    sample = jaxvol.simulate_swaps(SKEWED, **terms, paths=200_000, seed=3)
    found, continuous = (jaxvol.variance_swap(SKEWED, **terms | {"observations": n}) for n in (6, None))
    assert (
        abs(found - sample.variance_strike)
        < 3.5 * sample.variance_standard_error + 0.3
        < abs(found - continuous)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["local-vol", "heston+local-vol"])
def test_the_whole_of_a_real_market(market, name):
    chain = jaxvol.read_chain(market / "spx-2019" / "SPX_20190605.csv.gz", whole_market=True)
    fit = jaxvol.calibrate(chain, name)
    assert len(chain) > 6200 and fit.metrics["inside_spread"] >= 0.99
    years = fit.years("2019-12-20 AM")
    strike = jaxvol.variance_swap(fit.model, maturity=years, observations=None, curve=fit.curve) ** 0.5
    assert 17.87 < strike < 18.16  # the listed strip, at the bids and at the asks
