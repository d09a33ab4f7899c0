"""`jaxvol calibrate` as a whole process, beside a QuantLib script as a whole process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from experiments.benchmarks.harness import SPX, Row, seconds


def run() -> list[Row]:
    script = [sys.executable, str(Path(__file__).with_name("peer.py")), str(SPX)]
    theirs = seconds(lambda: subprocess.run(script, check=True, capture_output=True))
    with tempfile.TemporaryDirectory() as folder:
        other = Path(folder, "other.csv")
        pd.read_csv(SPX).query("days < 300").sample(frac=0.7, random_state=0).to_csv(other, index=False)
        caches = [Path(folder, str(number)) for number in range(3)]
        runs = {
            "empty cache": [_calibrate(SPX, cache) for cache in caches],
            "warm cache": [_calibrate(SPX, caches[0]) for _ in range(7)],
            "first sight of a chain with other sizes": [_calibrate(other, cache) for cache in caches],
        }
    return [
        Row(
            f"jaxvol calibrate, {label}",
            statistics.median(elapsed for elapsed, _ in results),
            "QuantLib script",
            theirs,
            f"RMSE {100 * results[0][1]:.4f}",
        )
        for label, results in runs.items()
    ]


def _calibrate(file: Path, cache: Path) -> tuple[float, float]:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "jaxvol", "calibrate", str(file), "--model", "heston", "--json"]
    start = time.perf_counter()
    done = subprocess.run(
        command, check=True, capture_output=True, env=environment | {"JAXVOL_CACHE_DIR": str(cache)}
    )
    return time.perf_counter() - start, json.loads(done.stdout)["metrics"]["iv_rmse"]
