"""`jaxvol price` on synthetic contracts, as a whole command, beside QuantLib.

python -m experiments.benchmarks.batch [CONTRACTS]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from experiments.benchmarks.harness import Row, seconds

MODEL = {"model": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
COMMAND = [sys.executable, "-c", "from jaxvol.cli import main; main()"]
SPOT, RATE, DIVIDEND_YIELD = 100.0, 0.03, 0.01
_PEER_SAMPLE = 20_000
_BLOCK = 1_000_000


def synthetic_contracts(count: int, seed: int, expiries: int = 40) -> pd.DataFrame:
    """Expiries of a week to three years in random order, with strikes within three standard deviations."""
    rng = np.random.default_rng(seed)
    maturity = rng.choice(np.round(np.geomspace(7, 1095, expiries)), count) / 365
    columns = {
        "id": np.arange(count),
        "spot": SPOT,
        "strike": np.round(SPOT * np.exp(0.2 * np.sqrt(maturity) * rng.uniform(-3, 3, count)), 2),
        "maturity": maturity,
        "rate": RATE,
        "dividend_yield": DIVIDEND_YIELD,
        "type": rng.choice(["call", "put"], count),
    }
    return pd.DataFrame(columns)


def quantlib_options(model: Any, contracts: pd.DataFrame) -> list[Any]:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (RATE, DIVIDEND_YIELD)
    )
    parameters = (model.v0, model.kappa, model.theta, model.sigma, model.rho)
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *parameters)
    engine = ql.ExponentialFittingHestonEngine(ql.HestonModel(process))
    options = []
    for strike, maturity, kind in zip(
        contracts["strike"], contracts["maturity"], contracts["type"], strict=True
    ):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * maturity))))
        options[-1].setPricingEngine(engine)
    return options


def quantlib_prices(model: Any, contracts: pd.DataFrame) -> np.ndarray:
    return np.array([option.NPV() for option in quantlib_options(model, contracts)])


def _write_contracts(path: Path, count: int) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    blocks = (synthetic_contracts(min(_BLOCK, count - start), start) for start in range(0, count, _BLOCK))
    if path.suffix == ".csv":
        for number, block in enumerate(blocks):
            block.to_csv(path, mode="a", header=number == 0, index=False)
        return
    with pq.ParquetWriter(
        path, pa.Schema.from_pandas(synthetic_contracts(1, 0), preserve_index=False)
    ) as writer:
        for block in blocks:
            writer.write_table(pa.Table.from_pandas(block, preserve_index=False))


def _command(source: Path, out: Path) -> tuple[float, float, float]:
    """Wall time, CPU time and peak memory in MB."""
    arguments = ["price", str(source), "--params", str(source.with_name("model.json")), "--out", str(out)]
    start = time.perf_counter()
    # A child's peak memory starts from its parent's, so a small process stands between.
    result = subprocess.run(
        [sys.executable, "-c", _MEASURE, *COMMAND, *arguments], stdout=subprocess.PIPE, check=True
    )
    cpu, peak = map(float, result.stdout.split())
    return time.perf_counter() - start, cpu, peak / (2**20 if sys.platform == "darwin" else 2**10)


_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def run(contracts: int = 10_000_000) -> list[Row]:
    import pyarrow.parquet as pq

    model, rows = jaxvol.model_from_dict(MODEL), []
    options = quantlib_options(model, synthetic_contracts(_PEER_SAMPLE, 0))
    peer = seconds(lambda: [option.recalculate() for option in options], 3) / _PEER_SAMPLE
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.json").write_text(json.dumps(MODEL))
        for suffix, label in ((".parquet", "Parquet"), (".csv", "CSV")):
            for count in (
                (contracts // 10, contracts // 2, contracts)
                if label == "Parquet"
                else (contracts // 10, contracts)
            ):
                source, out = folder / f"{count}{suffix}", folder / f"out{suffix}"
                _write_contracts(source, count)
                wall, cpu, memory = _command(source, out)
                if label == "CSV":
                    sample = pd.read_csv(out, nrows=_PEER_SAMPLE)
                else:
                    sample = next(pq.ParquetFile(out).iter_batches(_PEER_SAMPLE)).to_pandas()
                error = np.max(abs(sample["price"].to_numpy() - quantlib_prices(model, sample))) / SPOT
                note = (
                    f"{1e6 * wall / count:.2f} µs a contract with start-up, compiling and implied vols, "
                    f"{cpu:.1f} s of CPU; "
                    f"peak {memory:,.0f} MB; within {error:.0e} of spot of QuantLib, which is timed on "
                    f"{_PEER_SAMPLE:,} prices alone"
                )
                work = f"jaxvol price, {count:,} contracts, {label} to {label}"
                rows.append(Row(work, wall, "QuantLib ExponentialFittingHestonEngine", peer * count, note))
                source.unlink()
    return rows


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
