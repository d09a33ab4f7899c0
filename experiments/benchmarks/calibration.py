"""Global fits, from the file to the result, beside QuantLib's local Heston fit."""

import dataclasses
import itertools
import time
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

import jaxvol
from experiments.benchmarks import peer
from experiments.benchmarks.harness import SPX, Row, peak_memory, seconds

PEER = "QuantLib's local Heston fit"


def run() -> list[Row]:
    return [*fits([("heston", 21), ("double-heston", 7)]), _bates(), *_ten_times()]


def fits(models: Iterable[tuple[str, int]], path: Path = SPX) -> list[Row]:
    """A row for each model, timed over that many seeds after a first, or with 0 by the first.

    Each fit reads the file anew. The peer always fits the benchmark file.
    """
    their_error, their_time = peer.local_fit(SPX), seconds(lambda: peer.local_fit(SPX), 3)
    rows = []
    for model, repeats in models:
        errors: list[float] = []
        seeds = itertools.count()

        def fit(
            model: str = model, errors: list[float] = errors, seeds: "itertools.count[int]" = seeds
        ) -> None:
            errors.append(
                jaxvol.calibrate(jaxvol.read_chain(path), model, seed=next(seeds)).metrics["iv_rmse"]
            )

        start = time.perf_counter()
        fit()
        first = time.perf_counter() - start
        warm = seconds(fit, repeats) if repeats else first
        note = (
            f"worst RMSE {100 * max(errors):.4f}, peer {100 * their_error:.4f}; compile {first - warm:.0f} s"
        )
        rows.append(
            Row(f"global {model} fit of {path.name}", warm, PEER, their_time, f"{note}; {peak_memory()}")
        )
    return rows


def _bates() -> Row:
    (row,), start = fits([("bates", 7)]), time.perf_counter()
    error = peer.local_bates_fit(SPX)
    note = f"{row.note}; QuantLib's Bates {100 * error:.4f}"
    return Row(row.work, row.seconds, "QuantLib's local Bates fit", time.perf_counter() - start, note)


def _ten_times() -> list[Row]:
    """Ten copies of the chain at slightly different maturities, and ten times the particles."""
    chain = jaxvol.read_chain(SPX)
    copies = [chain.quotes.assign(maturity=chain.quotes["maturity"] + i * 1e-6) for i in range(10)]
    large = dataclasses.replace(chain, quotes=pd.concat(copies, ignore_index=True))
    base, rows = seconds(lambda: jaxvol.calibrate(chain), 11), []
    usual = jaxvol.calibrate(chain).settings["particles"]
    for label, quotes, particles in (
        ("quotes", large, usual),
        ("particles", chain, 10 * usual),
        ("of both", large, 10 * usual),
    ):

        def fit(quotes: jaxvol.Chain = quotes, particles: int = particles) -> float:
            return jaxvol.calibrate(quotes, particles=particles).metrics["iv_rmse"]

        error, elapsed = fit(), seconds(fit, 3)
        note = f"{elapsed / base:.1f} times the time; RMSE {100 * error:.4f}; {peak_memory()}"
        rows.append(Row(f"Heston fit, ten times {'the ' * (label != 'of both')}{label}", elapsed, note=note))
    return rows
