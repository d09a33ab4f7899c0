import asyncio
import json
import math

import httpx
import jax
import numpy as np
import pytest
from fastapi import FastAPI

import jaxvol
from jaxvol.cli import invoke
from jaxvol.models.base import MODELS
from jaxvol.service import limits
from jaxvol.service.lanes import Lanes
from jaxvol.service.pricing import router

CONTRACT = {"spot": 100, "strike": 105, "maturity": 0.5, "rate": 0.03, "dividend_yield": 0.01, "type": "call"}
BLACK_SCHOLES = {"model": "black-scholes", "sigma": 0.2}


def price(server, model, contracts, **others):
    return server.client.post("/v1/price", json={"model": model, "contracts": contracts, **others})


def test_prices_match_lewis_published_values(server):
    model = {"model": "heston", "v0": 0.04, "kappa": 4, "theta": 0.25, "sigma": 1, "rho": -0.5}
    market = {"spot": 100, "maturity": 1, "rate": 0.01, "dividend_yield": 0.02}
    contracts = [market | {"strike": 80, "type": "call"}, market | {"strike": 120, "type": "P"}]
    answer = price(server, model, contracts).json()
    assert answer["prices"] == pytest.approx([26.774758743998854, 29.811026202682471], abs=1e-7)
    assert answer["reasons"] == [None, None]


def test_american_contracts_are_priced_and_other_styles_refused(server):
    put = {"spot": 36, "strike": 40, "maturity": 1, "rate": 0.06, "type": "put"}
    contracts = [put | {"style": "American"}, put, put | {"style": "american", "strike": -1}]
    answer = price(server, BLACK_SCHOLES, contracts).json()
    assert answer["prices"][:2] == pytest.approx([4.4867, 3.8443], abs=1e-4)  # QuantLib's
    assert answer["prices"][2] is None and "above 0" in answer["reasons"][2]
    assert price(server, BLACK_SCHOLES, [put | {"style": "asian"}]).is_client_error
    many = [put | {"style": "american", "maturity": days / 365} for days in range(1, 400)]
    assert "Split it" in price(server, BLACK_SCHOLES, many).text


def test_a_contract_without_a_price_gets_null_and_a_reason(server, heston):
    answer = price(server, heston, [CONTRACT | {"strike": -1}, CONTRACT]).json()
    assert answer["prices"][0] is None and "above 0" in answer["reasons"][0]
    assert answer["prices"][1] > 0 and answer["reasons"][1] is None


def test_a_whole_fit_serves_as_the_model_and_the_list_may_be_empty(server, heston):
    bare = price(server, heston, [CONTRACT]).json()
    assert price(server, {"format": 1, "model": heston, "metrics": {}}, [CONTRACT]).json() == bare
    assert price(server, heston, []).json() == {"prices": [], "reasons": []}


@pytest.mark.parametrize(
    ("model", "contract", "cause"),
    [
        ({"rho": 2}, {}, "rho must be between -1 and 1"),
        ({"model": "hestn"}, {}, "Did you mean 'heston'"),
        ({"model": ["heston"]}, {}, "Unknown model"),
        ({"kappa": [1, 2]}, {}, "several parameter sets"),
        ({"kappa": 10**400}, {}, "kappa must be a number"),
        ({"format": 2, "model": {}}, {}, "Upgrade jaxvol"),
        ({}, {"strike": "high"}, "contracts[1].strike is 'high'"),
        ({}, {"strike": True}, "contracts[1].strike is True"),
        ({}, {"type": "straddle"}, "contracts[1].type is 'straddle'"),
        ({}, {"type": ["call"]}, "contracts[1].type"),
        ({}, {"rate": 5}, "0.05 is 5%"),
        ({}, {"dividend": 0.02}, "contracts[1].dividend is not a field"),
    ],
)
def test_bad_input_gets_422_with_the_cause(server, heston, model, contract, cause):
    response = price(server, heston | model, [CONTRACT, CONTRACT | contract])
    assert response.status_code == 422 and cause in response.json()["detail"]


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"[]",
        b"\xff\xfe\xfa",
        b"[" * 100_000,
        b'{"model": {"model": "\\ud800"}, "contracts": []}',
        b'{"model": {}, "contracts": [], "\\ud800": 1}',
        b'{"model": {}, "contracts": [{"spot": NaN, "strike": 1, "maturity": 1}]}',
        b'{"model": {}, "contracts": [{"spot": 1' + b"0" * 5000 + b"}]}",
    ],
    ids=range(9),
)
def test_a_malformed_body_gets_422(server, body):
    response = server.client.post("/v1/price", content=body, headers={"Content-Type": "application/json"})
    assert response.status_code == 422 and response.json()["detail"]


def test_limits_on_contracts(server, heston):
    response = price(server, heston, [{"spot": 1, "strike": 1, "maturity": 1}] * (limits.CONTRACTS + 1))
    assert response.status_code == 422 and "100,000" in response.text
    costly = heston | {"model": "garch-diffusion"}
    response = price(server, costly, [CONTRACT | {"maturity": 1 + i / 1000} for i in range(201)])
    assert response.status_code == 422 and "200 distinct maturities" in response.text


def test_models_are_listed_as_the_cli_lists_them(server, capsys, monkeypatch):
    for name in [name for name, kind in MODELS.items() if not kind.__module__.startswith("jaxvol.")]:
        monkeypatch.delitem(MODELS, name)  # other tests' own models, which the server has not seen
    invoke(["models", "--json"])
    assert server.client.get("/v1/models").json() == json.loads(capsys.readouterr().out)


def test_swaps_match_black_scholes_closed_forms(server):
    answer = server.client.post(
        "/v1/swaps", json={"model": BLACK_SCHOLES, "maturity": 1, "observations": 12}
    ).json()
    assert answer["variance_swap"] == pytest.approx(1e4 * 12 * math.expm1(0.04 / 12))
    straddle = 2 * math.erf(0.2 / math.sqrt(12) / 2 / math.sqrt(2))
    assert answer["volatility_swap"] == pytest.approx(100 * math.sqrt(math.pi / 24) * 12 * straddle)
    assert answer["reasons"] == {}


def test_a_swap_without_a_strike_says_why(server, heston):
    answer = server.client.post("/v1/swaps", json={"model": heston, "observations": None}).json()
    assert answer["variance_swap"] == pytest.approx(400)
    assert answer["volatility_swap"] is None and "observations" in answer["reasons"]["volatility_swap"]
    garch = {"model": heston | {"model": "garch-diffusion"}}
    response = server.client.post("/v1/swaps", json=garch | {"observations": None})
    assert response.status_code == 422 and "discrete sampling" in response.text
    response = server.client.post("/v1/swaps", json=garch | {"observations": 10_000, "maturity": 40})
    assert response.status_code == 422 and "limit of work" in response.text
    assert server.client.post("/v1/swaps", json={"model": heston, "observations": 10**6}).status_code == 422


@pytest.mark.slow
def test_a_swap_with_no_formula_is_simulated_as_the_command_does(heston):
    model, terms = heston | {"model": "garch-diffusion"}, {"maturity": 0.25, "observations": 3}
    answer = post_here("/v1/swaps", {"model": model, **terms})
    sample = jaxvol.simulate_swaps(jaxvol.model_from_dict(model), **terms)
    assert answer["variance_swap"] == pytest.approx(float(sample.variance_strike))
    assert answer["standard_errors"]["volatility_swap"] == pytest.approx(
        float(sample.volatility_standard_error)
    )
    assert "He and Lin" in answer["conventions"]["volatility_swap"]


def post_here(path, body):
    """Ask the pricing routes in this process, where compiled code can be counted."""
    app = FastAPI()
    app.include_router(router)
    app.state.lanes = Lanes()
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")
    return asyncio.run(client.post(path, json=body)).raise_for_status().json()


def programs():
    return len(jax.devices()[0].client.live_executables())


def test_ever_new_sizes_reuse_compiled_code(monkeypatch):
    monkeypatch.setattr(limits, "PROGRAMS", math.inf)
    before = programs()
    for count in range(140, 250, 3):
        contracts = [CONTRACT | {"strike": strike} for strike in np.linspace(80, 120, count)]
        assert (
            len(post_here("/v1/price", {"model": BLACK_SCHOLES, "contracts": contracts})["prices"]) == count
        )
    assert programs() - before <= 3
    for observations in range(200, 240):
        post_here("/v1/swaps", {"model": BLACK_SCHOLES, "observations": observations})
    assert programs() - before <= 8


def test_compiled_code_is_dropped_past_the_limit(monkeypatch):
    dropped = []
    # Really dropping it would make other tests compile anew.
    monkeypatch.setattr("jaxvol.service.pricing.forget_all", lambda: dropped.append(True))
    monkeypatch.setattr(limits, "PROGRAMS", 0)
    post_here("/v1/swaps", {"model": BLACK_SCHOLES, "observations": None})
    assert dropped


@pytest.fixture
def flat_fit(heston):
    """A fit whose curve has a rate of 3% and a yield of 1%."""
    year = {
        "expiry": "2026-01-01",
        "maturity": 1.0,
        "forward": 100 * math.exp(0.02),
        "discount": math.exp(-0.03),
    }
    return {"format": 1, "model": heston, "data": {"date": "2025-01-01", "spot": 100.0, "expiries": [year]}}


def test_a_fit_s_curve_serves_where_there_is_no_spot_or_when_asked(server, heston, flat_fit):
    bare, moved = {"strike": 105, "maturity": 0.2}, {"strike": 105, "maturity": 0.2, "spot": 103}
    expected = price(server, heston, [CONTRACT | bare, CONTRACT | moved, moved]).json()["prices"]
    answer = price(server, flat_fit, [bare, {"strike": 105, "expiry": "2025-03-15"}, moved]).json()
    assert answer["prices"] == pytest.approx([expected[0], expected[0], expected[2]])
    assert "take the fit's, 100" in answer["notes"][0] and "use_curve" in answer["notes"][1]
    asked = price(server, flat_fit, [moved], use_curve=True).json()
    assert asked == {"prices": pytest.approx([expected[1]]), "reasons": [None]}

    for model, contract, use_curve, cause in [
        (heston, bare, False, "spot"),
        (heston, moved, True, "bare model"),
        (heston, {"spot": 1, "strike": 1, "expiry": "2026-01-01"}, False, "whole fit"),
        (flat_fit, CONTRACT, True, "Leave it out"),
        (flat_fit, bare | {"expiry": "2026-01-01"}, False, "either"),
        (flat_fit, {"strike": 1, "expiry": "soon"}, False, "must be dates"),
        (flat_fit | {"data": 3}, bare, False, "does not hold"),
        (flat_fit | {"data": {}}, {"strike": 1, "expiry": "2026-01-01"}, False, "does not hold"),
    ]:
        refused = price(server, model, [contract], use_curve=use_curve)
        assert refused.status_code == 422 and cause in refused.json()["detail"]


def test_swaps_take_a_fit_s_curve_only_when_asked(server, flat_fit):
    for use_curve, drift in ((True, 0.02), (False, 0.0)):
        body = {"model": flat_fit | {"model": BLACK_SCHOLES}, "observations": 1, "use_curve": use_curve}
        answer = server.client.post("/v1/swaps", json=body).json()
        squared_return = math.exp(2 * drift + 0.2**2) - 2 * math.exp(drift) + 1
        assert answer["variance_swap"] == pytest.approx(1e4 * squared_return, rel=1e-9)
        assert ("notes" in answer) != use_curve


def test_greeks_and_vols_match_black_scholes_and_skip_a_bad_contract(flat_fit):
    option = {"strike": 100, "maturity": 1}
    contracts = [CONTRACT | option, option, CONTRACT | {"strike": -1}]  # the second is on the fit's curve
    body = {"model": flat_fit | {"model": BLACK_SCHOLES}, "greeks": True, "implied_vols": True}
    answer = post_here("/v1/price", body | {"contracts": contracts})
    density = math.exp(-0.01 - 0.2**2 / 2) / math.sqrt(2 * math.pi)  # d1 is 0.2
    expected = {"delta": math.exp(-0.01) * (1 + math.erf(0.2 / 2**0.5)) / 2, "gamma": density / 20}
    for name, value in (expected | {"vega": 100 * density, "d_sigma": 100 * density}).items():
        assert answer["greeks"][name] == [pytest.approx(value), pytest.approx(value), None]
    assert answer["implied_vols"] == [pytest.approx(0.2), pytest.approx(0.2), None]


def test_implied_vols_of_the_client_s_own_prices():
    option = {"spot": 100, "strike": 100, "maturity": 1}
    changes = [{"price": 100 * math.erf(0.1 / 2**0.5)}, {"price": 101}, {"price": 5, "spot": -1}]
    answer = post_here("/v1/implied-vols", {"contracts": [option | change for change in changes]})
    assert answer["implied_vols"] == [pytest.approx(0.2), None, None]
    assert (
        answer["reasons"][0] is None and "upper" in answer["reasons"][1] and "above 0" in answer["reasons"][2]
    )
    assert post_here("/v1/implied-vols", {"contracts": []}) == {"implied_vols": [], "reasons": []}


def test_a_maturity_in_days_gets_a_note():
    prices = post_here("/v1/price", {"model": BLACK_SCHOLES, "contracts": [CONTRACT | {"maturity": 180}]})
    assert "For 180 days, pass 0.4932" in prices["notes"][0]
    swaps = post_here("/v1/swaps", {"model": BLACK_SCHOLES, "maturity": 90, "observations": None})
    assert "For 90 days" in swaps["notes"][0]
