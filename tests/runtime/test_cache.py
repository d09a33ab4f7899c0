"""Stored programs: a hit skips tracing, and trouble with the folder costs only time."""

import gc
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.cli import invoke
from jaxvol.runtime import cache, compiled, executables, identity, process
from jaxvol.runtime.compiled import Program, forget_all
from jaxvol.runtime.devices import gpu_forms


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Runs a program as a new process would, and says whether it had to be traced."""
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))

    def scale(factor, x):
        return factor * x

    scale.__module__, lower, traced = "jaxvol.example", Program._lower, []
    monkeypatch.setattr(Program, "_lower", lambda *given, **more: traced.append(1) or lower(*given, **more))

    def run(factor=3, size=4):
        traced.clear()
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


LAPACK = """
import jaxvol, jax, numpy as np
from jaxvol.runtime.compiled import Program

def least(_, x):
    print("traced")
    return jax.numpy.linalg.eigvalsh(x)[0]

least.__module__ = "jaxvol.example"
print(round(float(Program(least)(None, np.array([[2.0, 1.0], [1.0, 2.0]]))), 9))
"""


def test_stored_code_that_calls_lapack_runs_in_a_new_process(tmp_path):
    environment = os.environ | {"JAXVOL_CACHE_DIR": str(tmp_path)}
    printed = [
        subprocess.check_output([sys.executable, "-c", LAPACK], env=environment).split() for _ in range(2)
    ]
    assert printed == [[b"traced", b"1.0"], [b"1.0"]]


def test_a_folder_that_cannot_be_made_or_trusted_is_not_used(traces, tmp_path, monkeypatch):
    traces()
    (tmp_path / "programs").chmod(0o777)
    assert traces()
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert [traces(), traces()] == [True, True]


def test_an_entry_that_others_can_write_is_not_loaded_and_none_is_made_so(traces, tmp_path):
    before = os.umask(0)
    try:
        assert [traces(), traces()] == [True, False]
        (entry,) = (tmp_path / "programs").iterdir()
        entry.chmod(0o664)
        assert [traces(), traces()] == [True, False]
    finally:
        os.umask(before)


def test_no_folder_above_the_cache_may_be_open_to_all(traces, tmp_path, monkeypatch, capsys):
    (tmp_path / "open").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "open" / "below")
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "open" / "below"))
    (tmp_path / "open").chmod(0o1777)
    assert [traces(), traces()] == [True, False]
    (tmp_path / "open").chmod(0o777)
    assert traces()
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "link"))
    assert traces()
    assert invoke(["devices"]) == 0 and "anyone can write to" in capsys.readouterr().out


def test_an_option_that_xla_refuses_is_tried_once(monkeypatch):
    tried, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(executables, "_refused", set(executables._refused))
    monkeypatch.setitem(executables._WIDE_VECTORS, "xla_no_such_option", True)
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *given: tried.append(given[1]) or compile_(*given)
    )
    program = Program(lambda factor, x: factor * x)
    assert [float(program(factor, 1.0)) for factor in (2, 3)] == [2, 3]
    assert ["xla_no_such_option" in options for options in tried] == [True, False, False]
    assert "xla_cpu_prefer_vector_width" in tried[-1]


@pytest.fixture
def own_programs(monkeypatch):
    """Only this test's programs are dropped, so that other tests keep their code."""
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(compiled, "_SLOTS", {})
    return jax.devices()[0].client.live_executables


def test_forgetting_frees_the_code(own_programs):
    program = Program(lambda factor, x: factor * x)
    program(2, np.ones(3))
    before = len(own_programs())
    forget_all()
    assert len(own_programs()) < before


@pytest.mark.parametrize("limit", ["count", "maps"])
def test_a_long_loop_holds_few_programs_and_keeps_the_one_in_use(own_programs, monkeypatch, limit):
    traced = []
    program = Program(lambda factor, x: traced.append(factor) or factor * x)
    gc.collect()
    before = len(own_programs())
    if limit == "count":
        monkeypatch.setattr(compiled, "_MOST_EXECUTABLES", 4)
    else:
        monkeypatch.setattr(compiled, "_is_short_of_maps", lambda: len(own_programs()) > before + 3)
    for factor in range(1, 10):
        assert (float(program(0, 1.0)), float(program(factor, 1.0))) == (0, factor)
    gc.collect()
    assert len(own_programs()) <= before + 4 and traced.count(0) == 1


def test_it_is_on_by_default_and_leaves_jax_s_settings_alone(traces, tmp_path, monkeypatch):
    monkeypatch.delenv("JAXVOL_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = dict(os.environ), jax.config.values
    assert [traces(), traces()] == [True, False]
    assert (dict(os.environ), jax.config.values) == before
    assert len(list(tmp_path.glob("jaxvol/programs/*"))) == 1
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")
    assert traces()


def test_a_setting_that_changes_results_is_part_of_the_key(traces):
    traces()
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert traces()
    with gpu_forms(True):
        assert [traces(), traces()] == [True, False]


def test_past_its_bytes_it_drops_the_longest_unused_of_its_own_files(traces, tmp_path, monkeypatch):
    traces(factor=2), traces(factor=3)
    (own := tmp_path / "programs" / "notes.txt").write_bytes(bytes(10**5))
    for age, (path, _) in enumerate([*cache.entries(), (own, 0)], 1):
        os.utime(path, (1000 - age, 1000 - age))
    limit = 2.5 * cache.entries()[0][1]
    monkeypatch.setenv("JAXVOL_CACHE_BYTES", str(limit))
    assert [traces(factor=2), traces(factor=5), traces(factor=2), traces(factor=3)] == [
        False,
        True,
        False,
        True,
    ]
    assert own.exists() and sum(size for _, size in cache.entries()) <= limit
    monkeypatch.setenv("JAXVOL_CACHE_BYTES", "lots")
    with pytest.warns(UserWarning, match="number of bytes"):
        traces(factor=7)


def test_the_versions_of_libraries_are_part_of_the_key(traces, monkeypatch):
    traces()
    version = cache._version
    monkeypatch.setattr(cache, "_version", lambda library: "99" if library == "optax" else version(library))
    assert traces()


PRICE = """
print(jaxvol.price(jaxvol.BlackScholes(sigma=0.2), spot=100.0, strike=100.0, maturity=1.0))
"""
# Doubles the vol, in a file that is dated as before.
UPGRADE = """
import os, pathlib
path = pathlib.Path(jaxvol.__file__).parent / "models/black_scholes.py"
info = path.stat()
path.write_text(path.read_text().replace("self.sigma", "(2 * self.sigma)"))
os.utime(path, ns=(info.st_atime_ns, info.st_mtime_ns))
"""


@pytest.mark.parametrize("case", ["upgraded while it runs", "in a zip"])
def test_code_that_may_not_be_the_source_on_disk_is_never_stored(case, tmp_path):
    shutil.copytree(Path(jaxvol.__file__).parent, tmp_path / "src" / "jaxvol")
    source, script = tmp_path / "src", "jaxvol.BlackScholes" + UPGRADE + PRICE
    if case == "in a zip":
        source, script = shutil.make_archive(tmp_path / "release", "zip", source), PRICE
    script = f"import jaxvol; assert jaxvol.__file__.startswith({str(source)!r})\n{script}"
    variables = os.environ | {"PYTHONPATH": str(source), "JAXVOL_CACHE_DIR": str(tmp_path / "cache")}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=variables)
    assert float(printed) == pytest.approx(7.9655674554)
    assert not list(tmp_path.glob("cache/programs/*"))


def test_nothing_is_read_once_the_source_has_changed_under_the_process(traces, monkeypatch):
    traces()
    monkeypatch.setattr(process, "source_files", dict)
    assert traces()


def test_foreign_code_is_stored_by_what_it_computes(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(executables, "_has_jax_s_cache", lambda: False)
    table, pair = np.arange(5000.0), (np.ones(5000), np.full(5000, 2.0))
    edited = np.where(table == 2500, 0, table)

    class Foreign:
        pass

    for which, constant, count in [(0, table, 1), (1, table, 2), (1, edited, 3), (0, table, 3)]:
        program = Program(lambda kind, pair, which=which, constant=constant: pair[which] * constant)
        np.testing.assert_array_equal(program(Foreign, pair), pair[which] * constant)
        assert len(cache.entries()) == count
    monkeypatch.setattr(executables, "_compile", None)
    np.testing.assert_array_equal(Program(lambda kind, pair: pair[0] * table)(Foreign, pair), table)


def test_no_two_programs_share_a_name():
    for name in jaxvol.__all__:
        getattr(jaxvol, name)
    programs = [each for each in gc.get_objects() if type(each) is Program]
    ours = [program for program in programs if program.function.__module__.startswith("jaxvol.")]
    foreign = []
    names = [  # of all but those that tests have made
        (identity.describe(program.function, foreign), repr(program._cpu_options))
        for program in ours
        if program.function.__module__ != "jaxvol.example" and "affine" not in program.function.__name__
    ]
    assert not foreign, "a program that closes over these would be traced in every process"
    assert len(set(names)) == len(names) > 10


def test_two_signatures_compile_side_by_side():
    both = threading.Barrier(2, timeout=20)
    program = Program(lambda factor, x: (both.wait(), factor * x)[1])
    with ThreadPoolExecutor(4) as pool:  # each is asked for twice, and traced once
        results = pool.map(lambda factor: float(program(factor, np.ones(()))), [2, 2, 3, 3])
    assert list(results) == [2, 2, 3, 3]


@pytest.mark.slow
def test_after_warming_a_script_compiles_nothing(tmp_path, monkeypatch, capsys):
    assert invoke(["warm"]) == 2 and "JAXVOL_CACHE_DIR" in capsys.readouterr().err
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert invoke(["warm", "--only", "fits"]) == invoke(["warm", "--model", "hestn"]) == 2
    assert invoke(["warm", "--model", "black-scholes", "--only", "prices"]) == 0
    script = """if True:
        import jaxvol, jaxvol.runtime.compiled
        jaxvol.runtime.compiled.Program._lower = None
        for strike in (100.0, [100.0, 110.0]):
            print(jaxvol.price(jaxvol.BlackScholes(sigma=0.2), spot=100.0, strike=strike, maturity=1.0))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).count("7.9655") == 2
