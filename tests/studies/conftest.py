import json
from types import SimpleNamespace

import pandas as pd
import pytest

from jaxvol.studies.definition import load_study
from jaxvol.studies.runner import run_study


class Counter:
    """Counts a run's fits, and calls `after_fit` with how many have ended."""

    def __init__(self, after_fit):
        self.after_fit, self.ended, self.messages = after_fit, 0, []

    def planned(self, stored, total):
        self.stored, self.total = stored, total

    def finished(self):
        self.ended += 1
        self.after_fit(self.ended)

    def tell(self, message):
        self.messages.append(message)


@pytest.fixture(scope="session")
def whole_panel(root):
    return pd.read_csv(root / "experiments/studies/synthetic_panel.csv.gz")


@pytest.fixture
def panel(whole_panel, tmp_path):
    """Wednesdays and Thursdays of three weeks, from 2025-06-04, also written to panel.csv."""
    quotes = whole_panel[whole_panel["date"] < "2025-06-20"].copy()
    quotes.to_csv(tmp_path / "panel.csv", index=False)
    return quotes


@pytest.fixture
def write_study(tmp_path):
    """Writes study.toml: the three required keys, which keywords replace, and then `more`."""

    def write(more="", **keys):
        keys = {"data": ["panel.csv"], "models": ["black-scholes"], "protocol": "wednesday-thursday"} | keys
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in keys.items() if value is not None]
        (tmp_path / "study.toml").write_text("".join(lines) + more)
        return tmp_path / "study.toml"

    return write


@pytest.fixture
def run(panel, write_study, tmp_path):
    """Runs a study of the panel in this process, and returns its tables and counts."""

    def run(more="", *, out="out", after_fit=lambda _: None, scheduler=None, **keys):
        counter, study = Counter(after_fit), load_study(write_study(more, **keys))
        results = run_study(study, tmp_path / out, counter, scheduler=scheduler)
        return SimpleNamespace(**vars(results), **vars(counter), folder=tmp_path / out)

    return run


@pytest.fixture(scope="session")
def tables():
    """The bytes of a folder's tables."""

    def read(folder):
        found = {path.name: path.read_bytes() for path in folder.glob("*.csv")}
        assert len(found) == 7
        return found

    return read
