"""What a terminal shows: tables that fit it, and waits that explain themselves."""

import re
import sys
import time

import numpy as np
import pytest

from jaxvol.cli.terminal import print_table, progress
from jaxvol.runtime.compiled import Program

MODELS = ["heston", "double-heston", "fractional-double-heston", "regime-heston (published)"]
ESTIMATES = ["0.022912 ± 0.00031", "-0.69831 ± 0.0042", "1.2345e-05 ± 2.1e-07", "4.4717 ± 0.11"]


@pytest.fixture
def table(capsys, monkeypatch):
    def lines(header, rows):
        monkeypatch.setenv("COLUMNS", "80")
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        print_table(header, rows)
        return re.sub("\x1b.*?m", "", capsys.readouterr().out).splitlines()

    return lines


def test_four_models_stand_side_by_side_in_80_columns(table):
    lines = table(["Parameter", *MODELS], [["theta, theta[0]", *ESTIMATES]])
    assert max(map(len, lines)) <= 80
    assert sum(line.startswith("---") for line in lines) == 1
    assert {word for cell in ESTIMATES for word in cell.split()} <= set(" ".join(lines[-2:]).split())


def test_a_pipe_has_an_edge_only_where_columns_says_so(capsys, monkeypatch):
    def width():
        print_table(["Parameter", *MODELS], [["theta, theta[0]", *ESTIMATES]])
        return max(map(len, capsys.readouterr().out.splitlines()))

    assert width() > 100
    monkeypatch.setenv("COLUMNS", "80")
    assert width() <= 80


def test_columns_that_cannot_fit_go_on_in_another_table(table):
    lines = table(["Fit", *MODELS * 2], [["Status", *["iteration-limit", "123456789.125"] * 4]])
    assert max(map(len, lines)) <= 80
    assert sum(line.startswith("Status") for line in lines) == 2
    assert " ".join(lines).count("123456789.125") == 4


def test_a_wait_says_that_it_is_compiling_and_for_how_long(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("jaxvol.cli.terminal._PATIENCE", 0)
    seen = ""

    def slow_to_trace(_, x):
        nonlocal seen
        deadline = time.monotonic() + 20
        while "compiling" not in seen and time.monotonic() < deadline:
            time.sleep(0.05)
            seen += shown.getvalue()
        return x

    shown = sys.stderr
    with progress("Pricing"):
        Program(slow_to_trace)(None, np.ones(1))
    assert re.search(r"Pricing \(compiling, \d+ s\)", seen)
