"""What every benchmark shares: the data, a timer and the row that it reports."""

import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

MARKET = Path(os.environ.get("JAXVOL_MARKET", Path(__file__).resolve().parents[3] / "shared" / "market"))
SPX = MARKET / "benchmarks" / "spx_2019-06-05.csv"
DAYS = sorted(MARKET.glob("spx-2019*/*.csv.gz"), key=lambda path: path.name)


@dataclass(frozen=True)
class Row:
    """One measured piece of work. `note` holds the accuracy reached, memory and compile time."""

    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    note: str = ""


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Median wall time. `work` must wait for its result, and the caller warms it up first."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_memory() -> str:
    """This process's peak resident memory so far, in words."""
    unit = 1 if sys.platform == "darwin" else 1024
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"
