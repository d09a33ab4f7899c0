"""What only a process of its own can show: imports, pipes, signals and encodings."""

import os
import signal
import subprocess
import sys

import pytest

JAXVOL = [sys.executable, "-m", "jaxvol"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


def packages_after(code, root):
    script = f"import sys\nfrom jaxvol.cli import *\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=root, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stderr.split()}


def test_help_imports_nothing_heavy(root):
    code = "assert not any([invoke(['--help']), *(invoke([name, '--help']) for name in COMMANDS)])"
    assert not packages_after(code, root) & {"jax", "numpy", "pandas", "matplotlib", "fastapi", "dask"}


def test_calibrate_imports_only_what_it_uses(root):
    code = (
        "assert not invoke('calibrate data/sample_chain.csv -m black-scholes --seed 1 --rate 0.04'.split())"
    )
    # Typer itself imports pydantic.
    unused = {"matplotlib", "scipy", "optax", "jinja2", "rich", "fastapi", "dask"}
    assert not packages_after(code, root) & unused


def test_output_is_flushed_and_survives_a_narrow_encoding(root):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii", "PYTHONUNBUFFERED": ""}
    done = subprocess.run([*JAXVOL, "models", "heston"], capture_output=True, env=environment, cwd=root)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"correlation of price and variance" in done.stdout


@posix_only
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_is_quiet(root, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    environment = {**os.environ, "PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(
        [*JAXVOL, "--version"], stdout=writer, stderr=subprocess.PIPE, env=environment, cwd=root
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@posix_only
def test_ctrl_c_is_quiet_and_writes_nothing(root, tmp_path):
    os.mkfifo(pipe := tmp_path / "quotes.csv")
    # A background job inherits "ignore", where a terminal gives Python's handler.
    script = "import signal, jaxvol.cli; signal.signal(2, signal.default_int_handler); jaxvol.cli.main()"
    command = [sys.executable, "-c", script, "chain", pipe, "--out", tmp_path / "tidy.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=root) as process:
        with pipe.open("w"):  # opens once the command is reading
            process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors) == (130, b"")
    assert list(tmp_path.iterdir()) == [pipe]
