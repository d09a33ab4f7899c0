import io
import sys

import pandas as pd
import pytest

from jaxvol.cli import invoke


@pytest.fixture
def command(panel, tmp_path, capsys):
    def command(study, *more):
        status = invoke(["run", str(study), "--out", str(tmp_path / "out"), *map(str, more)])
        return status, *capsys.readouterr()

    return command


def test_a_study_writes_its_tables_and_report(command, write_study, tmp_path):
    label = "=1+1 <script>$x^$[red]"
    study = write_study(f"models = ['black-scholes', {{model = 'heston', label = '{label}'}}]", models=None)
    status, out, err = command(study)
    assert (status, err) == (0, "")
    assert label in out
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert list(summary["model"]) == ["black-scholes", "'" + label]
    assert summary["in_sample_iv_rmse"][1] < summary["out_of_sample_iv_rmse"][1] < 0.02
    assert list(summary["days_better"]) == [0, 3]
    page = (tmp_path / "out/report.html").read_text()
    assert "<script" not in page
    assert f"{100 * summary['out_of_sample_iv_rmse'][1]:.3f}" in page
    assert page.count("<img") == 3 + 1 + 5  # the errors and their differences, and each model's parameters
    assert "6 were already stored" in command(study)[1]


def test_a_misspelt_key_is_refused_before_any_work(command, write_study, tmp_path):
    status, out, err = command(write_study("los = 'price'"))
    assert (status, out) == (2, "")
    assert "Did you mean 'loss'" in err
    assert not (tmp_path / "out").exists()


def test_absent_data_says_what_is_needed_and_can_be_given(command, write_study, panel, tmp_path, monkeypatch):
    study = write_study(data=["nowhere/*.csv"], needs="index chains", protocol="in-sample")
    status, _, err = command(study)
    assert status == 2
    assert "This study needs index chains" in err
    assert "--data" in err
    (tmp_path / "else/where [1]").mkdir(parents=True)
    for date, day in panel.groupby("date"):
        day.to_csv(tmp_path / f"else/where [1]/{date}.csv", index=False)
    monkeypatch.chdir(tmp_path / "else")
    assert "6 fits" in command(study, "--data", "where [1]")[1]
    assert "2 fits" in command(study, "--data", "*/*-04.csv", "--data", tmp_path / "**/*-05.csv")[1]


def test_a_study_in_which_every_fit_fails_says_why(command, write_study, tmp_path):
    quotes = pd.DataFrame({"spot": 100, "rate": 0, "strike": [90, 100, 110], "days": 30, "iv": 0.2})
    quotes.to_csv(tmp_path / "vols.csv", index=False)
    status, _, err = command(write_study(data="vols.csv", loss="spread", protocol="in-sample"))
    assert status == 2
    assert "Every fit failed" in err
    assert "needs a bid" in err
    assert "No day has a fit" in (tmp_path / "out/report.html").read_text()


def test_a_terminal_sees_the_time_left(command, write_study, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert command(write_study())[0] == 0
    assert all(text in terminal.getvalue() for text in ("3/3", "0:00:00", "left"))
