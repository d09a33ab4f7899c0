"""Saving a file changes its content and nothing else."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import jaxvol
from jaxvol.files import atomic_path, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and /dev")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    (path := tmp_path / "fit.json").write_text("old")
    path.chmod(mode)
    with atomic_path(path) as scratch:
        assert not scratch.stat().st_mode & ~mode & 0o077, "nor is it open to more people meanwhile"
        scratch.write_text("new")
    assert path.read_text() == "new" and path.stat().st_mode & 0o777 == mode


@posix
def test_a_new_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "usual").touch()
    write_text(tmp_path / "new", "text")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode


@posix
@pytest.mark.parametrize("mode", ["a", "r+"])
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_standard_output_adds_to_a_log(tmp_path, root, name, mode):
    (log := tmp_path / "log").write_text("earlier\n")
    (tmp_path / "link").symlink_to("/dev/stdout")
    script = (
        "import sys, jaxvol.files as f; print('before'); f.write_text(sys.argv[1], 'fit\\n'); print('after')"
    )
    with log.open(mode) as stream:
        stream.seek(0, os.SEEK_END)
        subprocess.run([sys.executable, "-c", script, tmp_path / name], stdout=stream, cwd=root, check=True)
    assert log.read_text().split() == ["earlier", "before", "fit", "after"]


def test_reading_workbooks_in_threads_leaves_the_warning_filters_alone(tmp_path, root):
    pd.read_csv(root / "data" / "sample_chain.csv", nrows=60).to_excel(
        path := tmp_path / "a.xlsx", index=False
    )
    jaxvol.read_chain(path)
    before = list(warnings.filters)

    def filters_after_reading(_):
        jaxvol.read_chain(path)
        return list(warnings.filters)

    with ThreadPoolExecutor(2) as pool:
        assert all(filters == before for filters in pool.map(filters_after_reading, range(30)))
