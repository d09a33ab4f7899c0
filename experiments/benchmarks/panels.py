"""Many chains: as one batch, as a study, and with parameters that carry over from day to day."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxvol
from experiments.benchmarks import peer
from experiments.benchmarks.calibration import PEER
from experiments.benchmarks.harness import DAYS, SPX, Row, peak_memory, seconds
from experiments.benchmarks.variations import variations

_CHAINS = 64
_PLAIN = ["heston", "bates", "double-heston"]


def run() -> list[Row]:
    theirs = seconds(lambda: peer.local_fit(SPX), 3)
    return [_many(theirs), _study(theirs), *map(_update, (*_PLAIN, "ndh")), *_days()]


def _many(theirs: float) -> Row:
    chains = variations(jaxvol.read_chain(SPX), _CHAINS)
    together, alone = jaxvol.calibrate_many(chains), [jaxvol.calibrate(chain) for chain in chains]
    gap = max(abs(_errors(together) - _errors(alone)))
    each = seconds(lambda: jaxvol.calibrate_many(chains)) / _CHAINS
    note = f"RMSE within {gap:.1g} of single fits; {peak_memory()}"
    return Row(f"Heston by calibrate_many, each of {_CHAINS} chains", each, PEER, theirs, note)


def _study(theirs: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.toml")
        keys = {"data": list(map(str, DAYS)), "models": _PLAIN, "protocol": "next-day"}
        study.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
        environment = os.environ | {"JAXVOL_CACHE_DIR": str(Path(folder, "cache"))}

        def process() -> None:
            command = [
                sys.executable,
                "-m",
                "jaxvol",
                "run",
                str(study),
                "--out",
                tempfile.mkdtemp(dir=folder),
            ]
            subprocess.run(command, check=True, capture_output=True, env=environment)

        cold, warm = seconds(process, 1), seconds(process, 1)
    return Row(
        f"jaxvol run, three models on {len(DAYS)} days",
        warm,
        PEER,
        theirs,
        f"{cold:.0f} s with an empty cache",
    )


def _update(model: str) -> Row:
    chain = jaxvol.read_chain(SPX)
    fit, (later,) = jaxvol.calibrate(chain, model), variations(chain, 1)
    errors = _errors([fit.update(later), jaxvol.calibrate(later, model)])
    times = seconds(lambda: fit.update(later), 11), seconds(lambda: jaxvol.calibrate(later, model), 5)
    return Row(
        f"{model} update", times[0], "a full fit", times[1], f"RMSE {errors[0]:.3f}, full {errors[1]:.3f}"
    )


def _days() -> list[Row]:
    chains, model = list(jaxvol.read_days(DAYS).values()), "double-heston"
    free, shared = (jaxvol.calibrate_many(chains, model, shared=is_shared) for is_shared in (False, True))
    times = [seconds(lambda: jaxvol.calibrate_many(chains, model, shared=flag), 3) for flag in (True, False)]  # noqa: B023
    near: list = free[:1]

    def in_turn() -> None:
        for chain in chains[1:]:
            near.append(jaxvol.calibrate(chain, model, prior=near[-1]))  # type: ignore[arg-type]

    def summary(fits: list) -> str:
        logs = np.log([[fit.model.kappa, fit.model.theta, fit.model.sigma] for fit in fits])
        doublings = (abs(np.diff(logs, axis=0)) > np.log(2)).sum(0).max()
        return f"mean RMSE {_errors(fits).mean():.4f}, most doublings {doublings}"

    elapsed, label = seconds(in_turn, 1), f"{model} on {len(chains)} days"
    return [
        Row(
            f"{label}, shared",
            times[0],
            "calibrate_many, free",
            times[1],
            f"{summary(shared)}; free: {summary(free)}",
        ),
        Row(f"{label}, each with the last as prior", elapsed, note=summary(near)),
    ]


def _errors(fits: list) -> np.ndarray:
    return np.array([100 * fit.metrics["iv_rmse"] for fit in fits])
