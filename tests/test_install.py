"""The wheel, used from outside the checkout, and where it keeps its cache."""

import os
import subprocess
import sys
import zipfile

from jaxvol.runtime import cache


def test_the_demo_runs_from_a_built_wheel(root, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=root, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxvol/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = "import jaxvol.cli; assert jaxvol.__file__.startswith(%r); jaxvol.cli.main()" % str(tmp_path)  # noqa: UP031
    done = subprocess.run(
        [sys.executable, "-c", script, "demo", "--model", "heston", "--report", "demo.html"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "kappa" in done.stdout
    assert "<html" in (tmp_path / "demo.html").read_text("utf-8")


def test_the_cache_is_where_the_release_kept_it_or_else_in_the_platform_s_place(tmp_path, monkeypatch):
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, appauthor: tmp_path / "Caches" / name)
    variables = ("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR")  # the later wins
    for variable in variables:
        monkeypatch.delenv(variable, raising=False)
    assert cache.default_folder() == tmp_path / "Caches" / "jaxvol"
    (tmp_path / ".cache" / "jaxvol").mkdir(parents=True)
    assert cache.default_folder() == tmp_path / ".cache" / "jaxvol"
    for variable in variables:
        monkeypatch.setenv(variable, str(tmp_path / variable))
        assert cache.default_folder() == tmp_path / variable / "jaxvol"
