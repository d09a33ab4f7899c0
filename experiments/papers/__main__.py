"""`python -m experiments.papers [names] --out DIR` writes each paper's tables and figures to DIR/name."""

import argparse
import importlib
from pathlib import Path

from jaxvol.errors import unknown_name

PAPERS = ("yuan", "chang", "he_lin", "he_zhu", "huang_he")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PAPERS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("out/papers"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    names = [name.replace("-", "_") for name in options.names] or PAPERS
    for name in names:
        if name not in PAPERS:
            parser.error(str(unknown_name("paper", name, PAPERS)))
    for name in names:
        try:
            (options.out / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"Cannot write to {options.out}: {error.strerror}. Choose another --out.")
        importlib.import_module(f"experiments.papers.{name}").run(options.out / name)


if __name__ == "__main__":
    main()
