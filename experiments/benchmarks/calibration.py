"""Global fits, from the file to the result, beside QuantLib's local Heston fit."""

import dataclasses
import itertools
import time
from collections.abc import Iterable

import pandas as pd

import jaxvol
from experiments.benchmarks import peer
from experiments.benchmarks.harness import SPX, Row, peak_memory, seconds

PEER = "QuantLib's local Heston fit"


def run() -> list[Row]:
    return [*fits([("heston", 21), ("double-heston", 7)]), *_ten_times()]


def fits(models: Iterable[tuple[str, int]]) -> list[Row]:
    """A row for each model, timed over that many seeds. Each fit reads the file anew."""
    their_error, their_time = peer.local_fit(SPX), seconds(lambda: peer.local_fit(SPX), 3)
    rows = []
    for model, repeats in models:
        errors: list[float] = []
        seeds = itertools.count()

        def fit(
            model: str = model, errors: list[float] = errors, seeds: "itertools.count[int]" = seeds
        ) -> None:
            errors.append(
                jaxvol.calibrate(jaxvol.read_chain(SPX), model, seed=next(seeds)).metrics["iv_rmse"]
            )

        start = time.perf_counter()
        fit()
        first, warm = time.perf_counter() - start, seconds(fit, repeats)
        note = (
            f"worst RMSE {100 * max(errors):.4f}, peer {100 * their_error:.4f}; compile {first - warm:.0f} s"
        )
        rows.append(Row(f"global {model} fit", warm, PEER, their_time, f"{note}; {peak_memory()}"))
    return rows


def _ten_times() -> list[Row]:
    """Ten copies of the chain at slightly different maturities, and ten times the particles."""
    chain = jaxvol.read_chain(SPX)
    copies = [chain.quotes.assign(maturity=chain.quotes["maturity"] + i * 1e-6) for i in range(10)]
    large = dataclasses.replace(chain, quotes=pd.concat(copies, ignore_index=True))
    base, rows = seconds(lambda: jaxvol.calibrate(chain), 11), []
    for label, quotes, particles in (
        ("quotes", large, 32),
        ("particles", chain, 320),
        ("of both", large, 320),
    ):

        def fit(quotes: jaxvol.Chain = quotes, particles: int = particles) -> float:
            return jaxvol.calibrate(quotes, particles=particles).metrics["iv_rmse"]

        error, elapsed = fit(), seconds(fit, 3)
        note = f"{elapsed / base:.1f} times the time; RMSE {100 * error:.4f}; {peak_memory()}"
        rows.append(Row(f"Heston fit, ten times {'the ' * (label != 'of both')}{label}", elapsed, note=note))
    return rows
