"""A global fit of each further model, with those of the models inside it."""

from experiments.benchmarks.calibration import fits
from experiments.benchmarks.harness import DAYS, Row
from jaxvol.models import BUILT_IN

_ELSEWHERE = ("black-scholes", "heston", "bates", "double-heston", "piecewise-heston", "rough-heston")


def run() -> list[Row]:
    (raw_day,) = (path for path in DAYS if "20190605" in path.name)
    rows = fits((name, 1) for name in BUILT_IN if name not in _ELSEWHERE)
    return rows + fits([("mrsndh", 3), ("regime-heston", 0), ("non-affine", 0)], raw_day)
