"""`python -m experiments [parts] --out DIR` runs the paper reproductions, the studies and the optimisers.

Real quotes are read from the folder that --market or JAXVOL_MARKET names. What needs absent ones is skipped.
Each table of docs/results.md is printed, and written as Markdown beside the results that it is made from.
"""

import argparse
import os
import sys
from pathlib import Path

from experiments import jax_cache
from jaxvol.errors import InputError, unknown_name

PARTS = ("papers", "studies", "optimizers")
#: Each study file, and where its quotes lie within the folder of real quotes.
STUDIES = {
    "synthetic": None,
    "spx": "spx-2019",
    "yuan": "spx-2019",
    "he_zhu": "spx-2019",
    "huang_he": "sse50etf/2020-01-02.csv",
    "huang_he_panel": "sse50etf/2019-12_to_2020-06.csv",
    "next_day_state": "spx-2019*/*.csv.gz",
    "next_day_clock": "spx-2019*/*.csv.gz",
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    known = [*PARTS, *(f"studies/{name}" for name in STUDIES)]
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("out"), help="default: %(default)s")
    parser.add_argument("--market", type=Path, help="folder that holds benchmarks/, spx-2019/ and sse50etf/")
    options = parser.parse_args(arguments)
    parts = options.parts or PARTS
    for part in parts:
        if part not in known:
            parser.error(str(unknown_name("part", part, known)))
    if options.market:
        if not options.market.is_dir():
            parser.error(f"There is no folder {options.market}. Give --market the folder of real quotes.")
        os.environ["JAXVOL_MARKET"] = str(options.market)  # the parts read it as they are imported
    jax_cache.turn_on()

    if "papers" in parts:
        from experiments.papers.__main__ import main as reproduce_papers

        reproduce_papers(["--out", str(options.out / "papers")])
    studies = [name for name in STUDIES if "studies" in parts or f"studies/{name}" in parts]
    status = 0
    for name in studies:
        status = _run_study(name, options.out / "studies" / name) or status
    if "optimizers" in parts:
        from experiments import optimizers

        optimizers.run(options.out / "optimizers")
    return status


def _run_study(name: str, out: Path) -> int:
    from experiments.papers.output import market_file, write_markdown
    from experiments.studies.page_tables import TABLES
    from jaxvol.studies.definition import load_study
    from jaxvol.study import run_study

    study, data = Path(__file__).parent / "studies" / f"{name}.toml", []
    if quotes := STUDIES[name]:
        if (path := market_file(quotes, f"the study {name}")) is None:
            print(f"  That is {load_study(study).needs}.")
            return 0
        data = [str(path)]
    print(f"\nStudy {name}", flush=True)
    try:
        results = run_study(study, out=out, data=data, progress=_show_progress)
    except InputError as error:  # the other studies can still run
        print(f"Error: {error}", file=sys.stderr)
        return 2
    print(*results.notes, sep="\n")
    for table, rows in TABLES[name](results):
        write_markdown(out / f"{table}.md", rows)
    return 0


def _show_progress(line: str) -> None:
    if sys.stderr.isatty():
        print(f"{line}\x1b[K", end="\r", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
