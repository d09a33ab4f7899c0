"""The wheel, used from outside the checkout."""

import os
import subprocess
import sys
import zipfile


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
