import json

import numpy as np
import pytest

import jaxvol
from experiments.papers import chang, output
from experiments.papers.__main__ import main


def test_reference_prices(root):
    rows = json.loads((root / "tests/reference/prices.json").read_text())
    rows = [row for row in rows if row["model"]["model"] == "fractional-double-heston"]
    assert len(rows) == 3
    for row in rows:
        terms = {name: row[name] for name in ("spot", "maturity", "rate", "dividend_yield")}
        calls = jaxvol.price(jaxvol.model_from_dict(row["model"]), strike=row["strikes"], **terms)
        np.testing.assert_allclose(calls, row["calls"], rtol=0, atol=row["abs_tol"])


def test_changs_table_3():
    table = chang.table_3()
    assert len(table) == 72
    np.testing.assert_allclose(table["ours"], table["printed"], rtol=0, atol=2e-4)


@pytest.mark.parametrize("xi", [-0.5, 0.0, 0.5])
def test_held_values_lose_nothing(xi):
    model = chang.TABLE_2.replace(xi=xi, hurst=0.6)
    noise = model.epsilon**0.2
    held = next(choice for choice in model.held().choices if choice["xi"] * (xi or 1) > 0)
    scale = [xi**2 * noise, 1]
    same = model.replace(
        v0=model.v0 * scale, theta=model.theta * scale, sigma=model.sigma * [abs(xi) * noise, 1], **held
    )
    terms = {"spot": 100.0, "strike": [70.0, 100.0, 140.0], "maturity": 1.0}
    np.testing.assert_allclose(jaxvol.price(same, **terms), jaxvol.price(model, **terms), rtol=1e-10)


def test_it_reduces_to_double_heston():
    model = chang.TABLE_2.replace(xi=-1.0, hurst=0.5, sigma_s=0.0)
    shared = {name: getattr(model, name) for name in ("v0", "kappa", "theta", "sigma")}
    u = np.array([0.3, 2 - 0.5j, -1j])
    np.testing.assert_allclose(model.cf(u, 0.5), jaxvol.DoubleHeston(**shared, rho=[-1, -0.5]).cf(u, 0.5))


def test_epsilon_must_be_positive():
    with pytest.raises(jaxvol.InputError, match="epsilon must be finite and above 0"):
        chang.TABLE_2.replace(epsilon=0.0)


def test_the_reproduction_says_what_it_needs_without_real_quotes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(output, "MARKET", tmp_path / "absent")
    main(["chang", "--out", str(tmp_path)])
    assert [path.name for path in (tmp_path / "chang").iterdir()] == ["table_3.csv"]
    assert "needs benchmarks/dia_2012-05-10.csv" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["chnag"])
    assert "Did you mean 'chang'" in capsys.readouterr().err
