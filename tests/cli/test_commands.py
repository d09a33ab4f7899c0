"""chain, models and devices, and what all commands share."""

import json
import re
import shutil
import sys
from unittest.mock import Mock

import pytest

import jaxvol
from jaxvol.cli import COMMANDS
from jaxvol.errors import naming_flags
from jaxvol.models import model_names

AWKWARD = "[bold]a[red]:smile:\x1b]0;title\x07\x9b2J.csv"


def test_chain_accounts_for_every_row(cli_json, sample):
    result = cli_json("chain", sample, "--max-days", 100)
    kept = jaxvol.read_chain(sample, max_days=100).quotes["row"].tolist()
    dropped = [row for rows in result["dropped_rows"].values() for row in rows]
    assert sorted(kept + dropped) == list(range(2, len(sample.read_text().splitlines()) + 1))
    assert result["quotes"] == len(kept) and sum(result["dropped"].values()) == len(dropped)


def test_chain_shows_notes_and_reasons_and_writes_the_tidy_file(cli, sample):
    status, out, _ = cli("chain", sample, "--out", "tidy.csv")
    with naming_flags(True):
        chain = jaxvol.read_chain(sample)
    assert status == 0
    assert all(text in out for text in (*chain.notes, *chain.dropped, *chain.quotes["expiry"]))
    assert jaxvol.read_chain("tidy.csv").quotes["iv"].tolist() == pytest.approx(chain.quotes["iv"].tolist())


def test_models(cli, cli_json, refusal):
    assert [model["name"] for model in cli_json("models")["models"]] == model_names()
    assert all(name in cli("models").out for name in model_names())
    assert "speed of mean reversion" in cli("models", "heston").out
    assert "Did you mean 'bates'" in refusal("models", "bate")


def test_devices(cli, cli_json):
    devices = cli_json("devices", "--device", "cpu:0")["devices"]
    assert [device["name"] for device in devices if device["used"]] == ["cpu:0"]
    assert "cpu:0" in cli("devices").out


@pytest.mark.parametrize("command", ["devices", "demo", "swap --params absent.json"])
def test_a_missing_gpu_is_an_error(cli_json, refusal, command):
    if any(device["name"] == "gpu:0" for device in cli_json("devices")["devices"]):
        pytest.skip("this machine has a GPU")
    assert "no GPU" in refusal(*command.split(), "--device", "gpu")


def test_no_arguments_version_and_a_misspelt_command(cli, refusal):
    status, out, _ = cli()
    assert status == 0 and all(name in out for name in COMMANDS)
    assert cli("--version") == (0, f"jaxvol {jaxvol.__version__}\n", "")
    assert "Did you mean 'calibrate'" in refusal("calibrat")
    assert "CHAIN" in refusal("calibrate").upper()


@pytest.mark.parametrize("is_terminal", [False, True])
def test_users_text_is_neither_markup_nor_escapes(cli, sample, monkeypatch, is_terminal):
    monkeypatch.setenv("COLUMNS", "300")
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: is_terminal)
    missing = cli("chain", AWKWARD).err
    shutil.copy(sample, AWKWARD)
    for text in (missing, cli("chain", AWKWARD).out, cli("chain", sample, "--" + AWKWARD).err):
        assert r"[bold]a[red]:smile:\x1b]0;title\x07\x9b2J.csv" in text
        assert not any(control in text for control in ("\x1b]", "\x07", "\x9b"))
    as_json = cli("chain", AWKWARD, "--json").out
    assert as_json.isascii() and json.loads(as_json)["source"] == AWKWARD


def test_progress_goes_to_a_terminals_stderr(cli, sample, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = cli("chain", sample, "--json")
    assert "Reading the chain" in err and json.loads(out)["quotes"] > 0


def test_a_narrow_terminal_cuts_no_digits(cli, sample, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    out = cli("chain", sample).out
    table = out[out.index("Expir") :]
    assert max(map(len, re.sub(r"\x1b\[[0-9;]*m", "", table).splitlines())) <= 40 and "…" not in table


@pytest.mark.parametrize("failure", [MemoryError(), OSError(28, "No space left on device")])
def test_a_failure_of_the_system_is_one_line(cli, sample, monkeypatch, failure):
    monkeypatch.setattr(jaxvol, "read_chain", Mock(side_effect=failure))
    status, _, err = cli("chain", sample)
    assert status == 1 and err.startswith("Error: ") and err.count("\n") == 1
