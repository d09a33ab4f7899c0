"""`run_study`: a user's own classes, the tables that a paper needs, and their LaTeX and PDF."""

import importlib
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.models.base import MODELS
from jaxvol.models.dynamics import Dynamics
from jaxvol.models.parameters import V0
from jaxvol.numerics.black import black_price
from jaxvol.report.study_latex import escaped, latex_file
from jaxvol.report.tables import TextTable
from jaxvol.studies.comparison import diebold_mariano
from jaxvol.study import run_study

LABEL = r"[a]_b & 50% \input{x} $^~#<κ>--é"
POOR = {"model": "black-scholes", "label": LABEL, "fixed": {"sigma": 0.3}}


@pytest.fixture(autouse=True)
def registry():
    yield
    MODELS.pop("desk/flat", None)


def flat(scale=1.0):
    class Flat(jaxvol.Model):
        name = "desk/flat"
        variance: float = V0.field()

        def dynamics(self):
            return Dynamics(constant_variance=scale * self.variance)

    return Flat


@pytest.fixture
def study(panel, tmp_path):
    return {"data": tmp_path / "panel.csv", "models": ("black-scholes", POOR), "protocol": "next-day"}


@pytest.fixture(scope="module")
def finished(root, tmp_path_factory):
    data, out = root / "experiments/studies/synthetic_panel.csv.gz", tmp_path_factory.mktemp("study")
    keys = {
        "data": data,
        "last_date": "2025-06-19",
        "models": ["black-scholes", POOR],
        "protocol": "next-day",
    }
    return run_study(keys, out=out), out


def test_the_comparison_tests_the_daily_errors_in_the_fits_table(finished):
    results, out = finished
    daily = results.fits.pivot(index="date", columns="model", values="out_of_sample_iv_rmse")
    first, other = results.comparison.itertuples()
    assert (other.statistic, other.p_value) == diebold_mariano(
        (daily[LABEL] - daily["black-scholes"]).to_numpy()
    )
    assert (other.days, other.p_value < 0.01, np.isnan(first.p_value)) == (5, True, True)
    assert pd.read_csv(out / "comparison.csv")["p_value"][1] == pytest.approx(other.p_value)


def test_errors_by_maturity_and_moneyness_are_those_of_the_quotes(finished, whole_panel):
    cells = finished[0].maturity_moneyness.query("model == @LABEL and sample == 'in_sample'")
    assert cells["quotes"].sum() == finished[0].summary["in_sample_quotes"][1]
    errors = []
    for date in finished[0].fits["date"].unique():
        quotes = jaxvol.read_chain(whole_panel, date=date).quotes
        own = quotes.query("60 <= maturity * 365 < 180 and 0.97 <= spot / strike <= 1.03")
        errors.append(np.sqrt(np.mean((own["iv"] - 0.3) ** 2)))
    cell = cells.query("maturity_days == '60 to 180' and spot_over_strike == '0.97 to 1.03'")
    assert cell["iv_rmse"].item() == pytest.approx(np.mean(errors))


def test_a_flat_vol_has_the_standard_error_of_a_mean(finished, whole_panel):
    fitted, fixed = finished[0].parameters.query("date == '2025-06-04'").itertuples()
    vols = jaxvol.read_chain(whole_panel, date="2025-06-04").quotes["iv"]
    assert (fitted.value, fitted.standard_error) == pytest.approx((vols.mean(), vols.sem()), rel=1e-3)
    assert np.isnan(fixed.standard_error)


def test_a_label_stays_text_in_latex():
    assert escaped(r"[a]_b & \x{1} κ--") == r"{[}a{]}\_b \& \textbackslash{}x\{1\} $\kappa$-{}-"
    rows = [["-1e-05", "-1.50e-05", "-0.2 to 0.3", "-"]]
    assert r"-1e-05 & $-1.50\times10^{-5}$ & $-0.2$ to 0.3 & -- \\" in latex_file(
        {"": TextTable([*"abcd"], rows)}
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_and_figures_typeset(finished, tmp_path):
    parts = [rf"\input{{{path}}}" for path in finished[1].glob("*.tex")]
    parts += [rf"\includegraphics{{{path}}}" for path in finished[1].glob("*.pdf")]
    assert len(parts) == 7
    lines = [
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}",
        *parts,
        r"\end{document}",
    ]
    (tmp_path / "paper.tex").write_text("\n\n".join(lines))
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.slow
def test_a_class_is_fitted_and_its_stored_fits_do_not_outlive_an_edit(study, tmp_path):
    def run(kind):
        lines, keys = [], study | {"models": [kind], "last_date": "2025-06-05"}
        return run_study(keys, out=tmp_path / "out", progress=lines.append).parameters["value"].item(), lines

    variance, _ = run(flat())
    assert run(flat()) == (variance, ["1 fits, of which 1 are already stored"])
    assert run(flat(4.0))[0] == pytest.approx(variance / 4, rel=1e-5)


def test_an_earlier_release_s_folder_gains_the_new_tables_and_loses_nothing(study, tmp_path):
    study |= {"models": ["black-scholes"], "last_date": "2025-06-11"}
    before = run_study(study, out=(out := tmp_path / "out"))
    for path, key in [(out / "study.json", "files"), *((path, "cells") for path in out.glob("fits/*"))]:
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != key}))
    (out / "summary.tex").write_text("my own")
    pd.testing.assert_frame_equal(run_study(study, out=out).maturity_moneyness, before.maturity_moneyness)
    assert (out / "earlier-1/summary.tex").read_text() == "my own"


def test_under_three_days_a_note_stands_for_the_p_value(study):
    results = run_study(study | {"last_date": "2025-06-11", "compare_by": "mae"})
    assert results.comparison["p_value"].isna().all()
    assert list(results.comparison["error"]) == list(results.summary["out_of_sample_mae"])
    assert any("needs 3 days" in note for note in results.notes)


@pytest.mark.slow
def test_a_local_vol_is_fitted_to_the_whole_market_and_scored_like_the_others(tmp_path):
    quotes = pd.DataFrame(
        {"spot": 100, "strike": strike, "days": days, "type": "call"}
        for days in (2, 30, 90)
        for strike in np.arange(97, 104)
    )
    price = black_price(100.0, quotes["strike"].to_numpy(float), quotes["days"].to_numpy() / 365, 0.3, True)
    quotes.assign(bid=0.99 * price, ask=1.01 * price).to_csv(data := tmp_path / "quotes.csv", index=False)
    keys = {
        "data": data,
        "models": ["black-scholes", "local-vol"],
        "protocol": "holdout",
        "filters": {"rate": 0, "sides": "calls"},
    }
    fits = run_study(keys, out=tmp_path / "out").fits
    assert fits["in_sample_quotes"].nunique() == fits["out_of_sample_quotes"].nunique() == 1
    usual, wider = (json.loads((tmp_path / "out" / name).read_text())["fit"] for name in fits["file"])
    assert wider["metrics"]["quotes"] == usual["metrics"]["quotes"] + 7  # the two-day expiry


@pytest.mark.slow
def test_fits_under_other_escrowed_cash_are_not_reused(root, tmp_path):
    folder, lines = root / "tests/market/cases/dividends", []
    for years in (3.0, 3.0, 0.0):
        filters = {"dividends": folder / "dividends.csv", "cash_until": years}
        keys = {
            "data": folder / "chain.csv",
            "models": ["black-scholes"],
            "protocol": "holdout",
            "filters": filters,
        }
        results = run_study(keys, out=tmp_path, progress=lines.append)
        inside, outside = results.fits.loc[0, ["in_sample_iv_rmse", "out_of_sample_iv_rmse"]]
        assert outside == pytest.approx(inside, rel=0.3)
    assert [line.split()[4] for line in lines if "already" in line] == ["0", "1", "0"]


class Nameless(jaxvol.Model):
    variance: float = V0.field()


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"models": [Nameless]}, {}, "Give Nameless a line `name"),
        ({"models": [jaxvol.BlackScholes(sigma=0.2)]}, {}, "not one parameter set"),
        ({"compare_by": "rsme"}, {}, "Unknown compare_by 'rsme'"),
        ({"data": "nowhere.csv"}, {}, "with data=, or"),
        ({}, {"scheduler": 8786}, "must be a Dask client or an address"),
        ({}, {"data": [pd.DataFrame()]}, "data must be paths"),
    ],
)
def test_a_mistake_is_named_before_any_work(study, keys, options, message, tmp_path):
    with pytest.raises(jaxvol.InputError, match=message):
        run_study(study | keys, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_two_classes_of_one_name_are_refused(study):
    with pytest.raises(jaxvol.InputError, match="Two classes have the name"):
        run_study(study | {"models": [flat(), {"model": flat(2.0), "label": "other"}]})


MODULE = """
import jaxvol
from jaxvol.models.dynamics import Dynamics
from jaxvol.models.parameters import V0

def doubled(x):
    return 2 * x

class Flat(jaxvol.Model):
    name = "desk/flat"
    variance: float = V0.field()

    def dynamics(self):
        return Dynamics(constant_variance=doubled(self.variance))
"""


@pytest.mark.slow
def test_a_class_that_no_worker_can_import_runs_on_dask(study, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        (tmp_path / "my_models.py").write_text(MODULE)
        monkeypatch.syspath_prepend(tmp_path)  # only now, so that the worker lacks it
        study |= {"models": [importlib.import_module("my_models").Flat], "structure": "prior"}
        remote = run_study(study, scheduler=client)
    assert (remote.fits["status"] == "converged").all()
    pd.testing.assert_frame_equal(remote.summary, run_study(study).summary)
    del sys.modules["my_models"]
