"""`make gpu-check`: compile every kind of work for an A100, and count what it would ask of the card.

These are counts, not timings. The loops' trips come from a CPU run with the GPU's shapes.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

import jaxvol
from experiments.benchmarks.harness import SPX
from experiments.benchmarks.variations import variations
from experiments.gpu_check.card import Card, Tally
from jaxvol.cli.device_check import contract_works, european_works, quote_vegas
from jaxvol.cli.devices import KINDS
from jaxvol.market import sample_chain
from jaxvol.models import BUILT_IN, SURFACES
from jaxvol.runtime.compiled import Program

MOST_KERNELS, MOST_WAITS, MOST_BYTES, MANY = 40_000, 200, 8e9, 256
PLAIN, MOST_PLAIN_KERNELS = ("heston", "double-heston"), 7000
NAMES = (*BUILT_IN, *SURFACES)
#: The other models reach the grid and the simulations through the same code as these, so they get the rest alone.
WITH_EVERY_KIND, USUAL_KINDS = ("heston", *SURFACES), ("fit", "prices", "greeks", "risk")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"models, and kinds of work among {', '.join(KINDS)}; default: all",
    )
    given = parser.parse_args().names
    if unknown := set(given) - {*NAMES, *KINDS}:
        parser.error(f"unknown name {min(unknown)}; choose from {', '.join((*NAMES, *KINDS))}")
    names, kinds = [name for name in given if name in NAMES] or NAMES, set(given) & set(KINDS)
    try:
        card = Card()
    except Exception as error:
        parser.error(f"XLA's CUDA compiler is not there ({error}). Run `make gpu-check`, which installs it.")
    chain = jaxvol.read_chain(SPX) if SPX.exists() else sample_chain()
    print(
        f"Fits are of {chain.source}.\n\n| model | work | calls | kernels | waits | memory |\n{'| --- ' * 6}|"
    )
    misses = []
    for name in names:
        check = _Check(card, name, chain)
        check.run(kinds or (KINDS if name in WITH_EVERY_KIND else USUAL_KINDS))
        misses += check.misses
    print("", *misses or ["Every target is met."], sep="\n")
    return bool(misses)


class _Check:
    """Prints one model's rows, and collects the targets that it misses."""

    def __init__(self, card: Card, name: str, chain: jaxvol.Chain) -> None:
        self.card, self.name, self.chain, self.misses = card, name, chain, list[str]()

    def run(self, kinds: Collection[str]) -> None:
        fit = self.fits() if "fit" in kinds else jaxvol.calibrate(self.chain, self.name)
        works = (
            *european_works(self.chain, fit.model),
            *contract_works(self.chain, fit.model),
            quote_vegas(fit),
        )
        tallies = {work.label: self.row(work.label, work.run) for work in works if work.kind in kinds}
        if "prices" in kinds:
            self.largest_batches(fit.model)
        if "grid" in kinds and (together := tallies["41 American puts"]).calls:
            (first, *_) = contract_works(self.chain, fit.model, count=1)
            if together.counts.kernels > 2 * self.row("one American put", first.run).counts.kernels:
                self.misses.append(f"{self.name}: 41 American puts take over twice the kernels of one.")
        if "risk" in kinds:
            scenarios = np.tile(fit.quotes["iv"].to_numpy(), (4 * MANY, 1))
            refit = Program(lambda _, scenarios: jax.vmap(fit.recalibrate)(scenarios))
            self.row(f"{len(scenarios):,} scenarios refitted", lambda: refit(None, scenarios), run=False)

    def row(self, label: str, work: Callable[[], Any], run: bool = True) -> Tally:
        """Work that is not `run` is only compiled, for its memory."""
        try:
            with self.card.counting(run=run) as tally:
                work()
        except jaxvol.InputError:
            print(f"| {self.name} | {label} | the model is refused | | | |", flush=True)
            return Tally()
        counts = [f"{number:,}" if run else "" for number in (tally.calls, *tally.counts)]
        print(f"| {self.name} | {label} | {' | '.join(counts)} | {tally.memory / 1e9:.3g} GB |", flush=True)
        if tally.memory > MOST_BYTES:
            self.misses.append(f"{self.name}, {label}: over {MOST_BYTES / 1e9:g} GB.")
        return tally

    def fits(self) -> jaxvol.Fit:
        name, found = self.name, []
        one = self.row("a fit", lambda: found.append(jaxvol.calibrate(self.chain, name))).counts
        print(f"| {name} | RMSE of that fit: {100 * found[0].metrics['iv_rmse']:.4f} vol points | | | | |")
        most = MOST_PLAIN_KERNELS if name in PLAIN else MOST_KERNELS
        if name in BUILT_IN and (one.kernels > most or one.waits > MOST_WAITS):
            self.misses.append(f"{name}: a fit is over {most:,} kernels or {MOST_WAITS} waits.")
        if name in (*PLAIN, "local-vol"):
            count, times = (MANY, 2) if name in PLAIN else (16, 3)  # few, since counting runs them on the CPU
            many = self.row(
                f"{count} fits", lambda: jaxvol.calibrate_many(variations(self.chain, count), name)
            )
            if many.counts.kernels > times * one.kernels:
                self.misses.append(f"{name}: {count} fits take over {times} times the kernels of one.")
        return found[0]

    def largest_batches(self, model: jaxvol.Model) -> None:
        maturity = np.linspace(0.01, 10, 2**20)
        price = functools.partial(jaxvol.price, model, spot=1, strike=1, maturity=maturity)
        self.row("a million maturities", price, run=False)
        if model.has_transform:
            models = jax.tree.map(lambda x: np.broadcast_to(x, (len(maturity), *np.shape(x))), model)
            grid: dict[str, Any] = {
                "strike": np.linspace(0.5, 1.5, 11),
                "maturity": np.arange(1, 9)[:, None] / 4,
            }
            self.row("a million surfaces", lambda: jaxvol.model_vol(models, spot=1, **grid), run=False)


if __name__ == "__main__":
    sys.exit(main())
