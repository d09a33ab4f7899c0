"""`make gpu-check`: compile pricers and fits for an A100, and count what they would ask of it.

These are counts, not timings. The loops' trips come from a CPU run with the GPU's shapes.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxvol
from experiments.benchmarks.harness import SPX
from experiments.benchmarks.variations import variations
from experiments.gpu_check.card import Card, Tally
from jaxvol.market import sample_chain
from jaxvol.models import BUILT_IN, SURFACES

MOST_KERNELS, MOST_WAITS, MOST_BYTES, MANY = 40_000, 200, 8e9, 256
PLAIN, MOST_PLAIN_KERNELS = ("heston", "double-heston"), 7000
NAMES = (*BUILT_IN, *SURFACES)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help="default: every built-in model")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown model {min(unknown)}; choose from {', '.join(NAMES)}")
    try:
        card = Card()
    except Exception as error:
        parser.error(f"XLA's CUDA compiler is not there ({error}). Run `make gpu-check`, which installs it.")
    chain = jaxvol.read_chain(SPX) if SPX.exists() else sample_chain()
    print(
        f"Fits are of {chain.source}.\n\n| model | work | calls | kernels | waits | memory |\n{'| --- ' * 6}|"
    )
    misses = [miss for name in names for miss in _check(card, name, chain)]
    print("", *misses or ["Every target is met."], sep="\n")
    return bool(misses)


def _check(card: Card, name: str, chain: jaxvol.Chain) -> list[str]:
    results, misses = [], []

    def row(label: str, work: Callable[[], Any], run: bool = True) -> Tally:
        with card.counting(run=run) as tally:
            results.append(work())
        counts = [f"{number:,}" if run else "" for number in (tally.calls, *tally.counts)]
        print(f"| {name} | {label} | {' | '.join(counts)} | {tally.memory / 1e9:.3g} GB |", flush=True)
        if tally.memory > MOST_BYTES:
            misses.append(f"{name}, {label}: over {MOST_BYTES / 1e9:g} GB.")
        return tally

    one = row("fit", lambda: jaxvol.calibrate(chain, name))
    print(f"| {name} | RMSE of that fit: {100 * results[0].metrics['iv_rmse']:.4f} vol points | | | | |")
    maturity = np.linspace(0.01, 10, 2**20)
    row(
        "a million maturities",
        lambda: jaxvol.price(results[0].model, spot=1, strike=1, maturity=maturity),
        False,
    )
    most = MOST_PLAIN_KERNELS if name in PLAIN else MOST_KERNELS
    if name in BUILT_IN and (one.counts.kernels > most or one.counts.waits > MOST_WAITS):
        misses.append(f"{name}: a fit is over {most:,} kernels or {MOST_WAITS} waits.")
    if name in PLAIN:
        many = row(f"{MANY} fits", lambda: jaxvol.calibrate_many(variations(chain, MANY), name))
        if many.counts.kernels > 2 * one.counts.kernels:
            misses.append(f"{name}: {MANY} fits take over twice the kernels of one.")
    if name == "local-vol":  # few, since counting runs them on the CPU
        many = row("16 fits", lambda: jaxvol.calibrate_many(variations(chain, 16), name))
        if many.counts.kernels > 3 * one.counts.kernels:
            misses.append(f"{name}: 16 fits take over three times the kernels of one.")
    if name == "heston":
        terms: dict[str, Any] = {"spot": 100.0, "maturity": 1.0, "resolution": 1}
        heston = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        put = functools.partial(jaxvol.american_price, heston, **terms, rate=0.05, is_call=False)
        alone = row("an American put", lambda: put(strike=100.0))
        together = row("41 American puts", lambda: put(strike=np.linspace(80, 120, 41)))
        barriers = np.linspace(105, 136, 32)
        row("32 barriers", lambda: jaxvol.barrier_price(heston, **terms, strike=100.0, barrier=barriers))
        if together.counts.kernels > 2 * alone.counts.kernels:
            misses.append(f"{name}: 41 American puts take over twice the kernels of one.")
    return misses


if __name__ == "__main__":
    sys.exit(main())
