import csv
import io

import pytest

import jaxvol
from jaxvol.book.run import price_file
from jaxvol.market.options import ReadOptions


@pytest.fixture(scope="session")
def heston():
    return jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)


class Rows(list):
    """The output's rows as dicts, with the run's `summary`."""

    def numbers(self, name):
        return [float(row[name] or "nan") for row in self]


@pytest.fixture
def priced(tmp_path, heston):
    """Price a file with this content, and read the CSV that results."""

    def run(content, models=heston, *, greeks=False, **options):
        source, out = tmp_path / "contracts.csv", tmp_path / "out.csv"
        source.write_bytes(content.encode() if isinstance(content, str) else content)
        summary = price_file(source, models, out, options=ReadOptions(**options), greeks=greeks)
        rows = Rows(csv.DictReader(io.StringIO(out.read_bytes().decode(), newline="")))
        rows.summary = summary
        return rows

    return run


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", 300)
