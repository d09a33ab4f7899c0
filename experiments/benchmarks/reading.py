"""Reading and preparing real chains, beside pandas merely parsing the same bytes."""

import gzip
import io
import tracemalloc
from collections.abc import Callable

import numpy as np
import pandas as pd

from experiments.benchmarks.harness import MARKET, Row, seconds
from jaxvol.market import Chain, read_chain, read_days

PEER = "pandas.read_csv, parsing only"


def _peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def _row(work: str, data: bytes, read: Callable[[io.BytesIO], object], note: str, repeats: int) -> Row:
    megabytes = _peak_megabytes(lambda: read(io.BytesIO(data)))  # which also warms it up
    ours = seconds(lambda: read(io.BytesIO(data)), repeats)
    peer = seconds(lambda: pd.read_csv(io.BytesIO(data)), repeats)
    return Row(work, ours, PEER, peer, f"{note}; peak allocation {megabytes:.1f} MB")


def _forward_gap(raw: Chain, tidy: Chain) -> float:
    """The tidy file's forwards were implied, by other code, from the raw day's morning expiries."""
    ours = raw.quotes[raw.quotes["expiry"].str.endswith("AM")].groupby("maturity")["forward"].first()
    return float(
        np.max(abs(ours.to_numpy() / tidy.quotes.groupby("maturity")["forward"].first().to_numpy() - 1))
    )


def run() -> list[Row]:
    tidy = (MARKET / "benchmarks" / "spx_2019-06-05.csv").read_bytes()
    days = [gzip.decompress(path.read_bytes()) for path in sorted((MARKET / "spx-2019").glob("*.gz"))]
    day = gzip.decompress((MARKET / "spx-2019" / "SPX_20190605.csv.gz").read_bytes())
    ten = days[-10] + b"".join(each.partition(b"\n")[2] for each in days[-9:])
    spy = (MARKET / "formats" / "optionsdx_spy.csv").read_bytes()
    small, raw, ten_rows = read_chain(io.BytesIO(tidy)), read_chain(io.BytesIO(day)), ten.count(b"\n") - 1
    raw_note = f"{len(raw):,} kept; forwards within {_forward_gap(raw, small):.0e} of the tidy file's"
    return [
        _row(
            f"Read the tidy SPX file ({small.rows_read:,} rows)", tidy, read_chain, f"{len(small):,} kept", 21
        ),
        _row(f"Read and prepare a raw SPX day ({raw.rows_read:,} rows)", day, read_chain, raw_note, 7),
        _row(f"Read and prepare ten raw SPX days ({ten_rows:,} rows)", ten, read_days, "one file", 3),
        _row(
            "Read a raw SPY day and remove the exercise premium",
            spy,
            lambda file: read_chain(file, american=True),
            "rates and forwards from American parity",
            3,
        ),
    ]
