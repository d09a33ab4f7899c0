"""A Python script and `jaxvol calibrate` as whole processes, beside a QuantLib script as a whole process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmarks.harness import SPX, Row

_SCRIPT = """
import json, sys, jaxvol
fit = jaxvol.calibrate(jaxvol.read_chain(sys.argv[1]), "heston")
print(json.dumps({"metrics": fit.metrics}))
"""
_IMPORTS = "import jax, pandas; print({})"
_PROGRAMS = {
    "a Python script that reads and fits": ["-c", _SCRIPT],
    "jaxvol calibrate": ["-m", "jaxvol", "calibrate", "--model", "heston", "--json"],
}


def run() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        other = Path(folder, "other.csv")
        pd.read_csv(SPX).query("days < 300").sample(frac=0.7, random_state=0).to_csv(other, index=False)
        for name, program in _PROGRAMS.items():
            homes = [Path(folder, name, str(number)) for number in range(3)]
            rows += [
                _row(f"{name}, empty cache", [*program, str(SPX)], homes),
                _row(f"{name}, warm cache", [*program, str(SPX)], homes[:1] * 7),
                _row(f"{name}, first sight of a chain with other sizes", [*program, str(other)], homes),
            ]
        rows.append(_row("a script that only imports JAX and pandas", ["-c", _IMPORTS], [Path(folder)] * 7))
    return rows


def _row(work: str, arguments: list[str], homes: list[Path]) -> Row:
    """The two take turns, so that a change in the machine's load meets both."""
    peer = [str(Path(__file__).with_name("peer.py")), str(SPX)]
    ours, theirs = zip(*((process(arguments, home), process(peer, home)) for home in homes), strict=True)
    our_time, their_time = (statistics.median(elapsed for elapsed, _ in runs) for runs in (ours, theirs))
    note = f"RMSE {100 * result['metrics']['iv_rmse']:.4f}" if (result := ours[0][1]) else ""
    return Row(work, our_time, "QuantLib script", their_time, note)


def process(arguments: list[str], home: Path) -> tuple[float, Any]:
    """With no setting of jaxvol's or JAX's, and the user's caches in `home`."""
    settings = ("JAX_COMPILATION_CACHE_DIR", "JAXVOL_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *arguments], env=environment | {"XDG_CACHE_HOME": str(home)}
    )
    return time.perf_counter() - start, json.loads(output)
