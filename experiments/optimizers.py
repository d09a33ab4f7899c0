"""`python -m experiments.optimizers` compares the global searches by how often they reach the best fit.

On a problem, every optimiser has the same particles, generations and first population. Each runs three ways: as
`calibrate` does by default, as a small swarm with gradient steps, and as a plain swarm with as many generations as
fit in the processor time that the default takes.
"""

import argparse
import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from experiments import jax_cache
from experiments.papers.output import figure, market_file, write_markdown, write_table
from jaxvol.calibration.options import OPTIMIZERS
from jaxvol.market import Chain, read_chain, sample_chain

#: A run succeeds if the root of its loss is within this share of the best that any run found.
TOLERANCE = 0.01
SEEDS = 16
WAYS = ("refined", "small swarm, refined", "unrefined")
_SMALL_SWARM = {"particles": 4, "generations": 3}
_REAL = (
    ("spx_2019-06-05.csv", "iv", ("heston", "bates", "double-heston")),
    ("dax_2002-07-05.csv", "iv", ("heston", "bates", "double-heston")),
    ("dia_2012-05-10.csv", "price", ("heston", "double-heston")),
)


class Problem(NamedTuple):
    data: str
    chain: Chain
    model: str
    loss: str = "iv"


def problems() -> Iterator[Problem]:
    for model in ("heston", "double-heston"):
        yield Problem("synthetic", sample_chain(), model)
    for name, loss, models in _REAL:
        if path := market_file(f"benchmarks/{name}", "part of the optimisers' comparison"):
            yield from (Problem(name[:3].upper(), read_chain(path), model, loss) for model in models)


def trials(problem: Problem, seeds: int, optimizers: Sequence[str] = OPTIMIZERS) -> Iterator[dict[str, Any]]:
    from jaxvol import calibrate

    def trial(**options: Any) -> dict[str, Any]:
        started = time.process_time()
        fit = calibrate(problem.chain, problem.model, loss=problem.loss, **options)
        effort = {name: fit.settings[name] for name in ("particles", "generations")}
        return {**effort, "seconds": time.process_time() - started, "loss": fit.metrics["loss"]}

    def typical_seconds(**options: Any) -> float:
        # The median leaves out the run that compiles.
        return pd.Series([trial(seed=seed, **options)["seconds"] for seed in range(5)]).median()

    few, many = 8, 128
    budget = typical_seconds()
    cheap, dear = (typical_seconds(refine="none", generations=count) for count in (few, many))
    affordable = few + (many - few) * (budget - cheap) / max(dear - cheap, 1e-3)
    plain = {"refine": "none", "generations": max(few, 8 * math.ceil(affordable / 8))}
    ways: tuple[Mapping[str, Any], ...] = ({}, _SMALL_SWARM, plain)
    for way, options in zip(WAYS, ways, strict=True):
        for seed, optimizer in itertools.product(range(seeds), optimizers):
            names = {"data": problem.data, "model": problem.model, "way": way, "optimizer": optimizer}
            yield names | {"seed": seed} | trial(seed=seed, optimizer=optimizer, **options)


def judge(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs, with each one's `excess` over its problem's best and its `success`."""
    excess = (runs["loss"] / runs.groupby(["data", "model"])["loss"].transform("min")) ** 0.5 - 1
    return runs.assign(excess=excess, success=excess <= TOLERANCE)


def duels(runs: pd.DataFrame) -> pd.DataFrame:
    """For each pair of searches, the runs that only one of them won, and a two-sided sign test."""
    rows = []
    for way, group in runs.groupby("way", sort=False):
        success = group.pivot_table("success", ["data", "model", "seed"], "optimizer")
        for first, second in itertools.combinations(success.columns, 2):
            wins, losses = (
                int((success[a] > success[b]).sum()) for a, b in ((first, second), (second, first))
            )
            tail = sum(math.comb(wins + losses, k) for k in range(min(wins, losses) + 1)) / 2 ** (
                wins + losses
            )
            counts = {"only_first": wins, "only_second": losses, "p_value": min(1.0, 2 * tail)}
            rows.append({"way": way, "first": first, "second": second, **counts})
    return pd.DataFrame(rows)


def _rates(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return (
        runs.groupby(keys, sort=False)
        .agg(
            runs=("success", "size"),
            success_rate=("success", "mean"),
            median_excess=("excess", "median"),
            median_seconds=("seconds", "median"),
        )
        .reset_index()
    )


def _page_table(summary: pd.DataFrame) -> list[list[str]]:
    """The table of docs/results.md."""
    ways = summary.groupby("way", sort=False)
    plain = ways.get_group(WAYS[-1])
    return [
        [f"Success in {plain['runs'].iloc[0]} runs", *plain["optimizer"]],
        *([str(way).capitalize(), *map("{:.0%}".format, own["success_rate"])] for way, own in ways),
        ["Unrefined: median excess over the best RMSE", *map("{:.0%}".format, plain["median_excess"])],
    ]


def _draw(path: Path, rates: pd.DataFrame) -> None:
    with figure(path, f"Share of seeds within {TOLERANCE:.0%} of the best fit", columns=len(WAYS)) as panels:
        for axes, way in zip(panels, WAYS, strict=True):
            for index, (name, own) in enumerate(rates[rates["way"] == way].groupby("optimizer", sort=False)):
                places = [row + 0.27 * (index - 1) for row in range(len(own))]
                bars = axes.barh(places, own["success_rate"], 0.27, label=name if way == WAYS[-1] else None)
                axes.bar_label(bars, fmt="{:.0%}", fontsize=5, padding=2)
                axes.set_yticks(range(len(own)), own["data"] + ", " + own["model"])
            axes.set(title=way, xlim=(0, 1.1))
            axes.invert_yaxis()
        panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))


def run(out: Path, seeds: int = SEEDS) -> None:
    rows: list[dict[str, Any]] = []
    for problem in problems():
        print(f"Comparing searches on {problem.data}, {problem.model}", flush=True)
        rows += trials(problem, seeds)
    runs = write_table(out / "runs.csv", judge(pd.DataFrame(rows)))
    keys = ["data", "model", "way", "optimizer", "particles", "generations"]
    _draw(out / "success.png", write_table(out / "by_problem.csv", _rates(runs, keys)))
    print(write_table(out / "duels.csv", duels(runs)).to_string(index=False, float_format="{:.3g}".format))
    write_markdown(
        out / "summary.md", _page_table(write_table(out / "summary.csv", _rates(runs, ["way", "optimizer"])))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.optimizers", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/optimizers"), help="default: %(default)s")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1.")
    jax_cache.turn_on()
    run(arguments.out, arguments.seeds)
