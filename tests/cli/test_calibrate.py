import dataclasses
import io
import json
import os
import shutil
from pathlib import Path

import pytest

import jaxvol
from jaxvol.calibration.options import FitOptions
from jaxvol.cli.plans import plan_fits
from jaxvol.errors import naming_flags
from jaxvol.market import ReadOptions
from jaxvol.models import model_class

BOTH = ("--model", "heston", "--model", "black-scholes")


@pytest.fixture(scope="module")
def fit(sample):
    with naming_flags(True):  # as the chain's notes do on the command line
        return jaxvol.calibrate(jaxvol.read_chain(sample), "heston")


def test_json_is_the_python_fit(cli_json, sample, fit):
    assert cli_json("calibrate", sample, "--model", "heston") == fit.to_dict()


def test_table_shows_the_fit_and_stderr_stays_empty(cli, sample, fit):
    status, out, err = cli("calibrate", sample)
    assert (status, err) == (0, "")
    assert f"{fit.model.kappa:.6g}" in out and f"{100 * fit.metrics['iv_rmse']:.4f}" in out
    assert "\x1b" not in out


def test_demo_fits_the_sample_and_writes_both_files(cli, fit):
    status, out, _ = cli("demo", "--out", "fit.json", "--report", "fit.html")
    assert status == 0 and "synthetic" in out
    assert jaxvol.Fit.load("fit.json").model == fit.model
    assert f"{fit.model.kappa:.6g}" in Path("fit.html").read_text(encoding="utf-8")


def test_standard_input(cli_json, sample, fit, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(sample.read_bytes())))
    assert cli_json("calibrate", "-")["model"] == fit.model.to_dict()


def test_flags_reach_the_fit(cli_json, sample):
    flags = ("--fix", "kappa=3", "--bound", "rho=-0.5:0", "--seed", 7, "--rate", 0.01, "--device", "cpu")
    result = cli_json("calibrate", sample, *flags)
    assert result["model"]["kappa"] == 3 and result["model"]["rho"] == pytest.approx(-0.5)
    assert result["settings"]["seed"] == 7
    assert result["data"]["expiries"][0]["rate"] == pytest.approx(0.01)
    assert any("rho" in warning for warning in result["warnings"])


def test_warm_start(cli_json, sample, fit):
    fit.save("earlier.json")
    assert (
        cli_json("calibrate", sample, "--start", "earlier.json")["settings"]["start"] == fit.model.to_dict()
    )


def test_several_models(cli, cli_json, sample, fit):
    fits = cli_json("calibrate", sample, *BOTH, "--model", "Heston", "--out", "fit.json")["fits"]
    assert [one["model"]["model"] for one in fits] == ["heston", "black-scholes"]
    assert fits[0] == fit.to_dict()
    assert sorted(path.name for path in Path().iterdir()) == ["fit.black-scholes.json", "fit.heston.json"]
    assert jaxvol.Fit.load("fit.black-scholes.json").to_dict() == fits[1]
    line = next(
        line for line in cli("calibrate", sample, *BOTH).out.splitlines() if "Implied-vol RMSE" in line
    )
    assert line.split()[-2:] == [f"{100 * one['metrics']['iv_rmse']:.4f}" for one in fits]


def test_options_go_to_the_models_that_can_take_them(root):
    flags = {
        "fixed": ["bates:kappa=3", "kappa=2", "jump_rate=0.1", "rho[1]=-0.5", "double-heston:v0=[0.01,0.02]"],
        "bounds": ["theta=0.01:0.1"],
        "formula": "published",
    }
    starts = [str(root / "data" / name) for name in ("heston.json", "bates.json")]
    heston, bates, double, garch = plan_fits(
        ["heston", "bates", "double-heston", "garch-diffusion"], flags, starts
    )
    assert heston.options.fixed == {"kappa": 2}
    assert bates.options.fixed == {"kappa": 3, "jump_rate": 0.1}
    assert double.options.fixed == {"kappa": 2, "rho[1]": -0.5, "v0": [0.01, 0.02]}
    assert garch.options.bounds == {"theta": [0.01, 0.1]}
    assert (heston.options.formula, garch.options.formula) == (None, "published")
    assert [plan.start.name for plan in (heston, bates, double)] == ["heston", "bates", "heston"]
    assert garch.start is None


def test_every_option_has_a_flag(cli, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    words = cli("calibrate", "--help").out.split()
    renamed = {"bounds": "bound", "fixed": "fix"}
    for field in (*dataclasses.fields(FitOptions), *dataclasses.fields(ReadOptions)):
        assert "--" + renamed.get(field.name, field.name).replace("_", "-") in words


@pytest.mark.parametrize(
    ("flags", "wording"),
    [
        ("--model hestn", "Did you mean 'heston'"),
        ("--loss mse", "Choose from: iv"),
        ("--seed 1.5", "--seed"),
        ("--seed -1", "at least 0"),
        ("--spot abc", "--spot"),
        ("--spot nan", "finite"),
        ("--rate 5", "0.05 is 5%"),
        ("--fix kappa", "Write it as kappa=2"),
        ("--fix kapa=2", "Did you mean 'kappa'"),
        ("--fix kappa=nan", "kappa must be"),
        ("--fix rho=2", "between -1 and 1"),
        ("--fix bates:kappa=2", "not being fitted"),
        ("--bound kappa=2", "kappa=0.5:5"),
        ("--bound kappa=5:1", "Swap them"),
        ("--formula published", "Choose from: exact"),
        ("--start missing.json", "Cannot read missing.json"),
        ("--device tpu9", "Unknown device"),
        ("--device cpu:99", "numbered from 0"),
        ("--out missing/fit.json", "no folder missing"),
        ("--out .", "it is a folder"),
        ("--out -", "file's name"),
        ("--out same --report same", "two outputs"),
        ("--modle heston", "--model"),
        ("--model", "calibrate --help"),
    ],
)
def test_bad_flags_are_refused_before_the_chain_is_read(refusal, flags, wording):
    assert wording in refusal("calibrate", "absent.csv", *flags.split())
    assert not list(Path().iterdir())


def test_a_start_that_no_model_can_use_is_refused(refusal, sample, root):
    assert "--model bates" in refusal("calibrate", sample, "--start", root / "data" / "bates.json")


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize("command", ["calibrate --out", "calibrate --report", "chain --out"])
def test_an_input_is_never_overwritten(refusal, sample, command, link):
    shutil.copy(sample, "quotes.csv")
    if link:
        link("quotes.csv", "alias.csv")
    assert "an input" in refusal(*command.split(), "alias.csv" if link else "./quotes.csv", "quotes.csv")
    assert Path("quotes.csv").read_bytes() == sample.read_bytes()


def test_a_start_is_not_overwritten(refusal, sample, fit):
    fit.save("fit.heston.json")
    flags = ("--start", "fit.heston.json", "--out", "fit.json")
    assert "an input" in refusal("calibrate", sample, *BOTH, *flags)


def test_a_failed_run_leaves_earlier_outputs_alone(refusal):
    Path("fit.json").write_text("earlier")
    Path("bad.csv").write_text("type,days,price\ncall,30,2\n")
    assert "strike" in refusal("calibrate", "bad.csv", "--out", "fit.json")
    assert Path("fit.json").read_text() == "earlier"


def test_example_parameters_load(root):
    paths = list((root / "data").glob("*.json"))
    assert paths
    for path in paths:
        assert type(jaxvol.model_from_dict(json.loads(path.read_text()))) is model_class(path.stem)


def test_a_prior_and_an_update_show_how_the_parameters_moved(cli, cli_json, refusal, sample):
    assert cli("calibrate", sample, "--out", "old.json").status == 0
    old, short = jaxvol.Fit.load("old.json"), ("calibrate", sample, "--max-days", 60)
    chain = jaxvol.read_chain(sample, max_days=60)
    near = cli_json(*short, "--prior", "old.json", "--prior-weight", 3)
    assert near["model"] == jaxvol.calibrate(chain, prior=old, prior_weight=3).model.to_dict()
    assert cli_json(*short, "--update", "old.json")["model"] == old.update(chain).model.to_dict()

    shown = cli(*short, "--prior", "old.json", "--prior-weight", 3).out
    assert f"{near['model']['kappa'] / old.model.kappa - 1:+.1%}" in shown and "Prior's penalty" in shown
    assert "takes no --loss" in refusal(*short, "--update", "old.json", "--loss", "price")
    assert "takes no --prior" in refusal(*short, "--update", "old.json", "--prior", "old.json")
    assert "Add --model heston" in refusal(*short, "--prior", "old.json", "--model", "bates")
    assert "without --prior" in refusal(*short, "--prior-weight", 2)


@pytest.mark.slow
def test_parts_take_their_own_flags_and_a_prior_s_events_keep_their_dates(cli, cli_json, refusal, root):
    day = ("calibrate", root / "experiments/studies/synthetic_panel.csv.gz", "--date")
    models = ("-m", "black-scholes", "-m", "black-scholes+events+clock")
    flags = ("--events", "2025-07-29", "--fix", "move=0.01", "--out", "fit.json")
    plain, with_parts = (fit["model"] for fit in cli_json(*day, "2025-06-04", *models, *flags)["fits"])
    assert "move" not in plain and with_parts["move"] == 0.01
    prior = ("--prior", "fit.black-scholes+clock+events.json")
    later = cli_json(*day, "2025-06-11", *prior)["model"]
    assert later["event_times"] == pytest.approx([with_parts["event_times"][0] - 7 / 365])
    assert "Before" in cli(*day, "2025-06-25", *prior).out  # by when an expiry, and so a speed, has gone
    assert "heston+events" in refusal(*day, "2025-06-04", "--events", "2025-07-29")
