"""The commands that take a model with a clock and events."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.book.scenarios import read_scenarios

CORE = jaxvol.BlackScholes(sigma=0.2)
MODEL = jaxvol.WithEvents(
    model=jaxvol.Clocked(model=CORE, times=[0.25, 1.0], speeds=[2.0, 1.0]), times=[0.1, 0.6], move=0.1
)


@pytest.fixture
def params(tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(MODEL.to_dict()))
    return path


def test_swap_and_models(cli, cli_json, params):
    (row,) = cli_json("swap", "--params", params, "--maturity", "1", "--continuous")["swaps"]
    assert row["variance_strike"] == pytest.approx(1e4 * (0.05 + 2 * np.expm1(0.01)))
    assert "speeds" in cli("models", "heston+clock").out


def test_price_and_surface_take_a_fit_with_parts(cli, root, tmp_path):
    stored = json.loads((root / "tests" / "released" / "f8c66f4" / "fits" / "heston.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(stored | {"model": MODEL.to_dict()}))
    (tmp_path / "contracts.csv").write_text("strike,maturity,type\n5000,0.5,call\n")
    vol = np.sqrt((0.04 * 0.75 + 0.01) / 0.5)
    surface = cli("surface", "fit.json", "--maturity", 0.5, "--strike", 5000).out
    assert pd.read_csv(io.StringIO(surface)).iloc[0, -1] == pytest.approx(vol)
    prices = cli("price", "contracts.csv", "--params", "fit.json").out
    assert pd.read_csv(io.StringIO(prices)).iv[0] == pytest.approx(vol)


def test_scenarios_change_the_inner_model_and_the_parts(tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text(
        "scenario,model,sigma,move,move[1],speeds[0],event_times\n"
        "vol,,0.3,,,,\n"
        "all,black-scholes+events+clock,,0.2,,3,\n"
        "one,,,,0.05,,\n"
        'moved,,,"[0.1, 0.2, 0.3]",,,"[0.1, 0.2, 0.3]"\n'
        "plain,black-scholes,0.25,,,,\n"
        "new,black-scholes+events,0.25,0.08,,,[0.5]\n"
        "bad,,,,,,soon\n"
    )
    assert [scenario.model for scenario in read_scenarios(path, MODEL, None)] == [
        MODEL.replace(sigma=0.3),
        MODEL.replace(move=0.2, speeds=[3.0, 1.0]),
        MODEL.replace(move=[0.1, 0.05]),
        MODEL.replace(times=[0.1, 0.2, 0.3], move=[0.1, 0.2, 0.3]),
        CORE.replace(sigma=0.25),
        jaxvol.WithEvents(model=CORE.replace(sigma=0.25), times=[0.5], move=0.08),
        None,
    ]
