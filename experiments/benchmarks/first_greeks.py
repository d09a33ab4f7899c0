"""The first call of `greeks` beside the first of `price`, for every model, each in a process with no cache."""

import subprocess
import sys
from collections.abc import Iterator

from experiments.benchmarks.harness import Row
from jaxvol.models import BUILT_IN

_SCRIPT = """
import json, sys, time, jax, jaxvol
from jaxvol.cli.warm import any_model
from jaxvol.models import model_class

function, model = getattr(jaxvol, sys.argv[1]), any_model(model_class(sys.argv[2]))
start = time.perf_counter()
jax.block_until_ready(function(model, spot=100.0, strike=json.loads(sys.argv[3]), maturity=1.0))
print(time.perf_counter() - start)
"""


def run() -> Iterator[Row]:
    for name, strike in [("heston", "105.0"), *((name, "[95.0, 105.0]") for name in BUILT_IN)]:
        greeks, price = (
            float(subprocess.check_output([sys.executable, "-c", _SCRIPT, function, name, strike]))
            for function in ("greeks", "price")
        )
        yield Row(f"first greeks of {name}, strike={strike}", greeks, "its first price", price)
