import json
from typing import NamedTuple

import pytest

from jaxvol.cli import invoke


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = invoke([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def cli_json(cli):
    """What a command prints with --json, which must be strict JSON and nothing else."""

    def run(*arguments):
        status, out, err = cli(*arguments, "--json")
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    return run


@pytest.fixture
def refusal(cli):
    """The one line that a refused command prints."""

    def run(*arguments):
        status, out, err = cli(*arguments)
        assert (status, out) == (2, "")
        assert err.startswith("Error: ") and err.count("\n") == 1
        return err

    return run


@pytest.fixture(scope="session")
def sample(root):
    return root / "data" / "sample_chain.csv"
