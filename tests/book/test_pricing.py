import math
from statistics import NormalDist

import numpy as np
import pytest
import QuantLib as ql

import jaxvol
from experiments.benchmarks.batch import quantlib_prices, synthetic_contracts
from jaxvol import InputError
from jaxvol.book.scenarios import read_scenarios
from jaxvol.book.valuation import greek_names

BLACK_SCHOLES = jaxvol.BlackScholes(sigma=0.2)


def test_shuffled_contracts_match_quantlib_across_chunks(priced, heston, monkeypatch):
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", 2000)
    contracts = synthetic_contracts(200, seed=1, expiries=3)
    rows = priced(contracts.to_csv(index=False))
    assert rows.numbers("id") == list(range(200))
    np.testing.assert_allclose(rows.numbers("price"), quantlib_prices(heston, contracts), atol=1e-6)


def test_implied_vols_are_right_or_empty_on_both_paths(priced, monkeypatch):
    text = "strike,type\n" + "".join(f"{strike},{kind}\n" for strike in range(30, 300, 30) for kind in "CP")
    for block in (1000, 8):
        monkeypatch.setattr("jaxvol.book.valuation._COMPILED_BLOCK", block)
        vols = np.array(
            priced(text, BLACK_SCHOLES, spot=100, date="2025-01-01", expiry="2025-07-01").numbers("iv")
        )
        np.testing.assert_allclose(vols[~np.isnan(vols)], 0.2, atol=1e-4)
        assert np.isnan(vols[:2]).all() and not np.isnan(vols[2:10]).any()


def test_market_prices_get_a_vol_or_the_bound_that_they_break(priced):
    quotes = [
        ("call", 100 * (2 * NormalDist().cdf(0.15) - 1)),
        ("call", 101),
        ("put", 100),
        ("put", -1),
        ("put", "?"),
    ]
    rows = priced(
        "spot,strike,maturity,type,price\n" + "".join(f"100,100,1,{kind},{p}\n" for kind, p in quotes),
        rate=0,
        dividend_yield=0,
    )
    assert rows.numbers("market_iv")[0] == pytest.approx(0.3) and rows[0]["status"] == "ok"
    causes = (
        "upper no-arbitrage bound (the discounted forward)",
        "discounted strike",
        "lower",
        "price is '?'",
    )
    for row, cause in zip(rows[1:], causes, strict=True):
        assert cause in row["status"] and row["market_iv"] == "" and float(row["model_price"]) > 0
    assert rows[1]["price"] == "101"


def test_where_the_model_has_no_price_the_status_says_why(priced):
    model = jaxvol.HeChen(
        v0=0.04, kappa=2, v_bar=0, theta0=0.04, sigma=0.5, rho=-0.5, theta_drift=0, theta_vol=0.5
    )
    row = priced("spot,strike,maturity\n100,100,5\n", model)[0]
    assert row["price"] == row["iv"] == "" and "variance" in row["status"]


def test_greeks_match_quantlib_on_a_spot_and_on_a_forward(priced):
    text = "spot,forward,strike,maturity,rate,q\n100,,105,2,0.03,0.01\n,100,105,2,0.03,\n100,,bad,2,0.03,0\n"
    on_spot, on_forward, bad = priced(text, BLACK_SCHOLES, greeks=True)
    payoff, deviation, discount = (
        ql.PlainVanillaPayoff(ql.Option.Call, 105),
        0.2 * math.sqrt(2),
        math.exp(-0.06),
    )
    black = ql.BlackCalculator(payoff, 100 * math.exp(0.04), deviation, discount)
    expected = {"delta": black.delta(100), "gamma": black.gamma(100), "theta": black.theta(100, 2)}
    expected |= {"rho": black.rho(2), "vega": black.vega(2), "d_sigma": black.vega(2)}
    assert {name: float(on_spot[name]) for name in expected} == pytest.approx(expected, rel=1e-6)
    black = ql.BlackCalculator(payoff, 100, deviation, discount)
    assert float(on_forward["delta"]) == pytest.approx(black.deltaForward())
    assert float(on_forward["rho"]) == pytest.approx(-2 * black.value())
    assert bad["delta"] == ""


@pytest.fixture
def scenarios(tmp_path):
    def read(text, base=None):
        (tmp_path / "scenarios.csv").write_text(text)
        return read_scenarios(tmp_path / "scenarios.csv", base, None)

    return read


@pytest.mark.parametrize("block", [10, 1000])
def test_each_scenario_prices_every_contract_in_order(priced, scenarios, heston, monkeypatch, block):
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", block)
    table = scenarios("name;v0;rho;why\n=base;;;as fitted\nbad;0,09;2;\nhigh;0,09;;shock\n", heston)
    rows = priced("strike,maturity\n90,1\n100,1\n110,1\n", table, spot=100)
    assert [row["scenario"] for row in rows] == ["'=base"] * 3 + ["bad"] * 3 + ["high"] * 3
    assert "rho must be between" in rows[3]["status"]
    for start, model in ((0, heston), (6, heston.replace(v0=0.09))):
        expected = jaxvol.price(model, spot=100, strike=[90, 100, 110], maturity=1)
        np.testing.assert_allclose(rows.numbers("price")[start : start + 3], expected, rtol=1e-12)


def test_scenarios_may_set_elements_and_mix_models(scenarios, heston):
    base = jaxvol.DoubleHeston.from_inner(heston)
    table = scenarios(
        'model,kappa[1],rho,sigma\n,7,"[0.1, 0.2]",\nblack-scholes,,,0.2\nblack-scholes,7,,0.2\n', base
    )
    assert table[0].model == base.replace(kappa=[1.5, 7], rho=[0.1, 0.2])
    assert table[1].model == BLACK_SCHOLES and "has no kappa[1]" in table[2].fault


def test_scenarios_and_greeks_follow_a_model_s_own_pieces(scenarios, heston):
    base = jaxvol.PiecewiseHeston.from_inner(heston, breaks=(0.5,))
    table = scenarios("theta[1],theta[2],breaks\n0.09,,\n,,[0.25]\n,0.09,\n,,0.25\n", base)
    assert [row.model for row in table[:2]] == [base.replace(theta=[0.04, 0.09]), base.replace(breaks=[0.25])]
    assert "has no theta[2]" in table[2].fault and "breaks=0.25" in table[3].fault
    assert greek_names([base])[-2:] == ["d_rho[0]", "d_rho[1]"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kapa\n2\n", "Did you mean 'kappa'"),
        ("v0,spot\n0.1,90\n", "'spot'"),
        ("v0\nNaN\n", "v0 is 'NaN'"),
        ("v0\n", "no scenarios"),
        ("v0\n-1\n", "v0 must"),
    ],
)
def test_a_table_that_would_mislead_is_refused(scenarios, heston, text, cause):
    with pytest.raises(InputError, match=cause):
        scenarios(text, heston)
