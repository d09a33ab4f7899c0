"""The two promises: what a release offered is still there, and what it stored still opens.

Each folder here is a release. Its quotes are synthetic. tests/test_docs.py runs its examples, and
tests/service/test_released_store.py opens its jobs.
"""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.cli import invoke
from jaxvol.studies.days import read_files
from jaxvol.studies.definition import load_study
from jaxvol.studies.protocols import design
from jaxvol.studies.store import Store
from jaxvol.studies.tasks import plan
from tests.released import interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def stored_files(pattern):
    return [path for release in RELEASES for path in sorted(release.glob(pattern))]


def label(path):
    return path.relative_to(Path(__file__).parent).as_posix()


@pytest.mark.parametrize("part", ["names", "flags", "routes"])
@each_release
def test_the_interface_only_grows(release, part):
    promised = json.loads((release / "interface.json").read_text())[part]
    assert not set(promised) - getattr(interface, part)()


@pytest.mark.parametrize("path", stored_files("fits/*.json"), ids=label)
def test_a_fit_opens_whole(path):
    stored, again = json.loads(path.read_text()), jaxvol.Fit.load(path).to_dict(quotes=True)
    assert {key: again[key] for key in stored if key != "format"} | {"format": stored["format"]} == stored


@pytest.mark.parametrize("path", stored_files("prices.json"), ids=label)
def test_a_fit_prices_as_it_did(path):
    stored = json.loads(path.read_text())
    contracts = {"strike": stored["strike"], "maturity": np.array(stored["maturity"])[:, None]}
    for name, values in stored["fits"].items():
        fit = jaxvol.Fit.load(path.parent / "fits" / name)
        for method, expected in values.items():  # "price", and "implied_vol" where the release stored it
            np.testing.assert_allclose(getattr(fit, method)(**contracts), expected, rtol=1e-7, err_msg=name)


@each_release
def test_a_fit_s_settings_still_run(release):
    fit = jaxvol.Fit.load(release / "fits" / "heston.json")
    # The release escrowed dividends up to each maturity, where reading now gives a chain two years of cash.
    chain = dataclasses.replace(jaxvol.read_chain(release / "tidy_chain.csv"), cash_until=None)
    again = jaxvol.calibrate(chain, "heston", **fit.settings)
    assert again.metrics["iv_rmse"] == pytest.approx(fit.metrics["iv_rmse"], rel=1e-4)


@each_release
def test_a_tidy_chain_opens_whole(release):
    stored, chain = pd.read_csv(release / "tidy_chain.csv"), jaxvol.read_chain(release / "tidy_chain.csv")
    for name in ("maturity", "strike", "spot", "forward", "discount", "price", "bid", "ask", "iv", "weight"):
        np.testing.assert_allclose(chain.quotes[name], stored[name], rtol=1e-12, err_msg=name)
    assert list(chain.quotes["type"]) == list(stored["type"])
    assert str(chain.date) == stored["date"][0]


@each_release
def test_a_finished_study_repeats_no_fit(release, tmp_path):
    study = shutil.copytree(release / "study", tmp_path / "study")
    assert invoke(["run", str(study / "study.toml"), "--out", str(study / "results")]) == 0
    before, after = (
        {path.name: path.read_bytes() for path in (folder / "results" / "fits").iterdir()}
        for folder in (release / "study", study)
    )
    assert after == before
    stored, again = (pd.read_csv(folder / "results" / "summary.csv") for folder in (release / "study", study))
    pd.testing.assert_frame_equal(again[stored.columns], stored)


def test_refit_redoes_a_release_s_fits_and_keeps_their_files(tmp_path, capsys):
    study = shutil.copytree(Path(__file__).parent / "f8c66f4" / "study", tmp_path / "study")
    toml = study / "study.toml"
    toml.write_text(toml.read_text().replace(', "bates", "double-heston"', ""))
    for flags, files, has_note in (([], 6, True), (["--refit"], 8, False), ([], 8, False)):
        assert invoke(["run", str(toml), "--out", str(study / "results"), *flags]) == 0
        assert len(list((study / "results" / "fits").iterdir())) == files
        assert ("--refit" in capsys.readouterr().out) == has_note


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        (lambda quotes: quotes, 9),
        # The free fits and those with a prior stand until the day that changes. The shared one is lost whole.
        (lambda quotes: quotes[quotes["date"] < "2025-06-12"], 4),
        (lambda quotes: quotes[quotes["date"] > "2025-06-04"], 2),
        (lambda quotes: quotes.assign(ask=quotes["ask"] + 0.01 * (quotes["date"] == "2025-06-12")), 4),
        (lambda quotes: quotes.assign(weight=1 + quotes.index % 3), 0),
    ],
)
def test_only_the_fits_of_unchanged_quotes_are_recognised(change, kept, tmp_path):
    folder = Path(__file__).parent / "458d1b2" / "study"
    change(pd.read_csv(folder / "panel.csv.gz")).to_csv(tmp_path / "panel.csv", index=False)
    study = load_study(folder / "study.toml")
    tasks = plan(study, design(study, read_files(study, [tmp_path / "panel.csv"])))
    assert len(Store(folder / "results").load(tasks)) == kept
