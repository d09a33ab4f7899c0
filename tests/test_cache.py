"""Stored programs: a hit skips tracing, and trouble with the folder costs only time."""

import jax
import numpy as np
import pytest

from jaxvol.runtime import cache
from jaxvol.runtime.compiled import Program, forget_all


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Runs a program as a new process would, and says whether it had to be traced."""
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))

    def run(factor=3, size=4):
        traced = []

        def scale(factor, x):
            traced.append(True)
            return factor * x

        np.testing.assert_array_equal(Program(scale)(factor, np.ones(size)), np.full(size, factor))
        return bool(traced)

    return run


def test_a_hit_needs_the_same_arguments_and_source(traces, monkeypatch):
    assert [traces(), traces(), traces(factor=5), traces(size=6), traces()] == [
        True,
        False,
        True,
        True,
        False,
    ]
    monkeypatch.setattr(cache, "_fingerprint", lambda: "another release")
    assert traces()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + b"x" * 99])
def test_a_damaged_entry_is_replaced(traces, tmp_path, damage):
    traces()
    (entry,) = (tmp_path / "programs").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [True, False]


def test_a_folder_that_cannot_be_made_or_trusted_is_not_used(traces, tmp_path, monkeypatch):
    traces()
    (tmp_path / "programs").chmod(0o777)
    assert traces()
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert [traces(), traces()] == [True, True]


def test_forgetting_frees_the_code(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests keep theirs
    monkeypatch.setattr("jaxvol.runtime.compiled._PROGRAMS", set())
    program, live = Program(lambda factor, x: factor * x), jax.devices()[0].client.live_executables
    program(2, np.ones(3))
    before = len(live())
    forget_all()
    assert len(live()) < before
