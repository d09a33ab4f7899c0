"""How often a default fit is within 1% of the best known, by model.

On the listed problems the best is that of long searches. On the wider set it is
the least that any seed finds, or for a synthetic chain that of the true parameters if that is lower.
On raw SPX days, `mrsndh` succeeds within 2%.

python -m experiments.benchmarks.reliability [MODEL ...]
"""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxvol
from experiments.benchmarks.harness import DAYS, MARKET, Row
from jaxvol.calibration.parameters.family import lineage
from jaxvol.models import BUILT_IN, model_class
from jaxvol.models.base import Model

_LISTED_SEEDS, _WIDER_SEEDS, _COSTLY_SEEDS, _SMALL_SEEDS, _RAW_SEEDS = 20, 5, 3, 8, 10
#: The best known root mean square: in vol points, or for DIA in price.
_KNOWN = {
    "benchmarks/spx_2019-06-05.csv": {
        "heston": 0.6348,
        "bates": 0.2287,
        "double-heston": 0.1607,
        "regime-he-chen": 0.6063,
        "ndh": 0.1398,
        "mrsndh": 0.1071,
    },
    "benchmarks/dax_2002-07-05.csv": {
        name: (total / 104) ** 0.5
        for name, total in {"heston": 177.23, "bates": 38.83, "double-heston": 17.93}.items()
    },
    "benchmarks/dia_2012-05-10.csv": {
        "heston": 0.003105**0.5,
        "double-heston": 0.000288**0.5,
        "fractional-double-heston": 0.000281**0.5,
    },
}
#: Likewise, for the large models on chains of four expiries.
_SMALL = {
    "benchmarks/dia_2012-05-10.csv": {"regime-he-chen": 0.042548, "ndh": 0.010823, "mrsndh": 0.008143},
    "sse50etf/2020-01-02.csv": {"regime-he-chen": 0.4140, "ndh": 0.2504, "mrsndh": 0.1813},
}
#: Likewise, on raw SPX days of about 4,000 quotes in 40 expiries.
_RAW = {
    "spx-2019/SPX_20190501.csv.gz": {"mrsndh": 0.1566},
    "spx-2019/SPX_20190509.csv.gz": {"mrsndh": 0.2736},
    "spx-2019/SPX_20190516.csv.gz": {"mrsndh": 0.2342},
    "spx-2019/SPX_20190529.csv.gz": {"mrsndh": 0.2338},
}


class Problem(NamedTuple):
    name: str
    chain: jaxvol.Chain
    known: float = np.inf


def run(models: Sequence[str] = ()) -> Iterator[Row]:
    for model in models or [name for name in BUILT_IN if name != "black-scholes"]:
        for label, files, seeds in (
            ("listed files", _KNOWN, _LISTED_SEEDS),
            ("small chains", _SMALL, _SMALL_SEEDS),
            ("raw days", _RAW, _RAW_SEEDS),
        ):
            problems = [
                Problem(name, jaxvol.read_chain(MARKET / name), known[model])
                for name, known in files.items()
                if model in known
            ]
            if problems:
                yield _row(model, label, problems, seeds)
        seeds = _COSTLY_SEEDS if model_class(model).is_costly() else _WIDER_SEEDS
        yield _row(model, "wider set", list(_wider(model)), seeds)


def _row(model: str, label: str, problems: list[Problem], seeds: int) -> Row:
    started, counts, stalled = time.perf_counter(), {}, 0
    margin = 1.02 if label == "raw days" else 1.01
    for name, chain, known in problems:
        loss, unit = ("price", 1) if "dia" in name else ("iv", 100)
        fits = [jaxvol.calibrate(chain, model, loss=loss, seed=seed) for seed in range(seeds)]
        errors = np.array([unit * fit.metrics["loss"] ** 0.5 for fit in fits])
        stalled += sum(fit.status != "converged" for fit in fits)
        best = min(known, errors.min()) if label == "wider set" else known
        counts[name] = int((errors <= margin * best).sum()), errors.max() / best - 1
    misses = [
        f"{name} {hits}/{seeds}, worst {excess:+.1%}"
        for name, (hits, excess) in counts.items()
        if hits < seeds
    ]
    note = "; ".join(
        [
            f"{sum(hits for hits, _ in counts.values())} of {seeds * len(counts)} succeed",
            f"{stalled} not converged",
            *misses,
        ]
    )
    return Row(f"{model}, {label}", (time.perf_counter() - started) / (seeds * len(counts)), note=note)


def _wider(model: str) -> Iterator[Problem]:
    for path in DAYS[:: len(DAYS) // 2]:
        yield Problem(path.name, jaxvol.read_chain(path))
    yield Problem("SPY", jaxvol.read_chain(MARKET / "formats" / "optionsdx_spy.csv"))
    yield Problem(
        "SPX 2011", jaxvol.read_chain(MARKET / "formats" / "ivolatility_2011.csv", date="2011-01-05")
    )
    rng = np.random.default_rng(0)
    for size in (0.3, 4.0):  # of the vols, against an equity index's
        chain, truth = _synthetic(model, size, rng)
        yield Problem(f"synthetic, vols times {size}", chain, truth)


def _synthetic(model: str, size: float, rng: np.random.Generator) -> tuple[jaxvol.Chain, float]:
    """Noisy quotes from random parameters of this model, or of one inside it, and the error of those."""
    v0, theta = rng.uniform(0.01, 0.04, (2, 2)) * size**2
    factors = {
        "v0": v0,
        "theta": theta,
        "kappa": rng.uniform([0.5, 5], [2, 30]),
        "rho": rng.uniform(-0.85, 0, 2),
    }
    factors["sigma"] = rng.uniform([0.2, 0.8], [0.6, 2.5]) * size
    truth: Model = jaxvol.Heston(**{name: pair[0] for name, pair in factors.items()})
    if model in ("double-heston", "ndh", "mrsndh"):
        truth = jaxvol.DoubleHeston(**factors)
    elif model == "bates":
        truth = jaxvol.Bates(
            **vars(truth), jump_rate=rng.uniform(0.1, 2), jump_mean=-0.08 * size, jump_vol=0.1 * size
        )
    maturity = np.repeat(np.geomspace(0.03, 1.5, 9), 21)
    strike = np.exp(np.tile(np.linspace(-2.5, 1.5, 21), 9) * 0.17 * size * np.sqrt(maturity))
    noise = 0.002 * size * rng.standard_normal(len(strike))
    vol = np.asarray(jaxvol.model_vol(truth, spot=1.0, strike=strike, maturity=maturity)) + noise
    table = pd.DataFrame(
        {"spot": 1.0, "rate": 0.0, "strike": strike, "maturity": maturity, "type": "call", "iv": vol}
    )
    known = 100 * np.sqrt(np.mean(noise**2)) if type(truth) in lineage(model_class(model)) else np.inf
    return jaxvol.read_chain(table, vol_unit="decimal"), known


if __name__ == "__main__":
    for row in run(sys.argv[1:]):
        print(f"{row.work}: {row.note}", flush=True)
