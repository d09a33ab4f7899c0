import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol


@pytest.fixture
def path(root):
    return root / "tests" / "released" / "f8c66f4" / "fits" / "heston.json"


def test_the_matrix_holds_the_fit_s_curve_and_vols(cli, path):
    assert cli("surface", path, "--out", "surface.csv").status == 0
    fit, table = jaxvol.Fit.load(path), pd.read_csv("surface.csv")
    assert list(table.columns[:4]) == ["maturity", "spot", "forward", "discount"]
    np.testing.assert_allclose(table.forward, fit.quotes.groupby("maturity").forward.first())
    vols = fit.implied_vol(strike=table.columns[4:].astype(float), maturity=table[["maturity"]])
    np.testing.assert_allclose(table.iloc[:, 4:], vols, atol=1e-9)


def test_an_unknown_vol_is_blank_and_its_reason_is_given(cli, path):
    status, out, err = cli("surface", path, "--maturity", 0.01, "--strike", 5000, "--strike", 1e9)
    assert pd.read_csv(io.StringIO(out)).iloc[0, 4:].isna().tolist() == [False, True]
    assert status == 0 and err.startswith("1 of 2 cells are blank: the option's time value")


def test_bad_input_is_refused(refusal, path, root):
    assert "--maturity" in refusal("surface", path, "--maturity", 0)
    assert "not a fit" in refusal("surface", root / "data" / "heston.json")
    assert "an input" in refusal("surface", path, "--out", path)


def test_the_matrix_reads_back_as_a_chain(cli, path):
    assert cli("surface", path, "--out", "surface.csv").status == 0
    fit, chain = jaxvol.Fit.load(path), jaxvol.read_chain("surface.csv")
    assert len(chain) == 8 * 41
    np.testing.assert_allclose(jax.tree.leaves(chain.curve)[1:], jax.tree.leaves(fit.curve)[1:], atol=1e-12)
    written = pd.read_csv("surface.csv").iloc[:, 4:]
    np.testing.assert_allclose(
        chain.quotes.sort_values(["maturity", "strike"]).iv, np.ravel(written), atol=1e-9
    )
