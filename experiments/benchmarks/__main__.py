"""Run the benchmarks, each in a process of its own, and print a Markdown table."""

import argparse
import importlib
import os
import subprocess
import sys

from experiments.benchmarks.harness import SPX, Row

USUAL = (
    "pricing",
    "calibration",
    "choosing",
    "panels",
    "risk",
    "startup",
    "reading",
    "batch",
    "service",
    "contracts",
    "americans",
    "local_vol",
    "books",
    "peer_models",
    "models",
    "own_models",
)
NAMES = (*USUAL, "first_greeks", "reliability", "recovery")


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def _line(row: Row) -> str:
    ratio = "" if row.peer_seconds is None else f"{float(f'{row.peer_seconds / row.seconds:.3g}'):,g}"
    cells = (row.work, _duration(row.seconds), row.peer, _duration(row.peer_seconds), ratio, row.note)
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all but the last three"
    )
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
    if not SPX.exists():
        parser.error(
            f"the benchmarks need real quotes at {SPX}; set JAXVOL_MARKET to the folder that holds benchmarks/"
        )
    if arguments.child:
        for row in importlib.import_module(f"experiments.benchmarks.{arguments.names[0]}").run():
            print(_line(row), flush=True)
        return 0

    print("| work | jaxvol | peer | peer's time | times faster | accuracy, compile time, memory |")
    print("| --- | --- | --- | --- | --- | --- |", flush=True)
    # No stored code, so that compile times are real.
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "experiments.benchmarks", "--child"]
    return max(
        subprocess.run([*command, name], env=environment | {"JAXVOL_CACHE_DIR": ""}, check=False).returncode
        != 0
        for name in arguments.names or USUAL
    )


if __name__ == "__main__":
    sys.exit(main())
