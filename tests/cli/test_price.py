import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import jaxvol
from jaxvol.cli import invoke

LEWIS = {"model": "heston", "v0": 0.04, "kappa": 4, "theta": 0.25, "sigma": 1, "rho": -0.5}
LEWIS_PRICES = [26.774758743998854, 29.811026202682471]
CONTRACTS = (
    "spot,strike,maturity,rate,dividend_yield,type\n100,80,1,0.01,0.02,call\n100,120,1,0.01,0.02,put\n"
)


@pytest.fixture
def price(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps(LEWIS))
    (tmp_path / "fit.json").write_text(json.dumps({"format": 1, "model": LEWIS}))
    (tmp_path / "in.csv").write_text(CONTRACTS)
    return lambda line: (invoke(["price", *line.split()]), *capsys.readouterr())


def prices_in(text):
    return pd.read_csv(io.StringIO(text))["price"].tolist()


@pytest.mark.parametrize("flags", ["--params model.json", "--params fit.json --device cpu"])
def test_published_prices_are_printed_as_csv(price, flags):
    status, out, err = price(f"in.csv {flags}")
    assert (status, err) == (0, "")
    assert prices_in(out) == pytest.approx(LEWIS_PRICES, abs=1e-6)


def test_the_method_reaches_the_pricer(price, monkeypatch):
    methods = []

    def spy(model, *, method, **contracts):
        methods.append(method)
        return jaxvol.price_with_error(model, **contracts)

    monkeypatch.setattr("jaxvol.book.valuation.price_with_error", spy)
    assert price("in.csv --params fit.json --method cos")[0] == 0 and methods == ["cos"]


def test_flags_give_what_the_file_lacks(price, tmp_path):
    (tmp_path / "in.csv").write_text("strike,type\n80,call\n120,put\n\x1b[2J,put\n")
    facts = "--spot 100 --rate 0.01 --dividend-yield 0.02 --date 2025-01-01 --expiry 2026-01-01"
    status, out, err = price(f"in.csv --params fit.json {facts} --out out.csv")
    assert (status, out) == (0, "")
    assert "1 of 3 rows" in err and "row 4" in err and "\x1b" not in err
    assert prices_in((tmp_path / "out.csv").read_text())[:2] == pytest.approx(LEWIS_PRICES)


def test_the_example_scenarios_raise_prices_with_variance(price, root):
    status, out, _ = price(f"{root}/data/contracts.csv --scenarios {root}/data/scenarios.csv")
    table = pd.read_csv(io.StringIO(out)).pivot_table("price", "id", "scenario")
    assert status == 0 and ((table["calm"] < table["base"]) & (table["base"] < table["stressed"])).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.csv", "--params"),
        ("absent.csv --params fit.json", "Cannot read absent.csv"),
        ("in.csv --params absent.json", "Cannot read absent.json"),
        ("in.csv --params fit.json --method fft", "Unknown method"),
        ("in.csv --params fit.json --device tpu", "Unknown device"),
        ("in.csv --params fit.json --out in.csv", "an input of this command"),
        ("in.csv --params fit.json --rate 5", "0.05 is 5%"),
    ],
)
def test_bad_input_exits_2_with_one_message(price, line, cause):
    status, out, err = price(line)
    assert (status, out) == (2, "") and cause in err and err.count("\n") == 1


def test_csv_needs_no_pyarrow_and_may_come_from_a_pipe(price):
    code = (
        "import sys; sys.modules['pyarrow'] = None; from jaxvol.cli import invoke;"
        "invoke('price - --params fit.json'.split()); invoke('price in.csv --params fit.json --out o.parquet'.split())"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], input=CONTRACTS, capture_output=True, text=True, timeout=300
    )
    assert prices_in(result.stdout) == pytest.approx(LEWIS_PRICES)
    assert "jaxvol[parquet]" in result.stderr
