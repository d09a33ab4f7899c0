"""A global fit of each further model, with those of the models inside it."""

from experiments.benchmarks.calibration import fits
from experiments.benchmarks.harness import Row
from jaxvol.models import BUILT_IN


def run() -> list[Row]:
    return fits((name, 1) for name in BUILT_IN if name not in ("black-scholes", "heston", "double-heston"))
