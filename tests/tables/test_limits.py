"""Small files that unpack to something huge are refused before it is built."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxvol import InputError
from jaxvol.tables.sources import open_source, open_table

HEADER = b"strike,type,days,iv"


def long_line(millions=20):
    return gzip.compress(HEADER + b"\n") + gzip.compress(b"," * 10**6) * millions


def short_rows(rows=20_000):
    return gzip.compress(HEADER + b",x" * 993 + b"\n" + b"1,C,9,1\n" * rows, 1)


def wide_sheet(millions=2, row_end=b""):
    book, plain, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(HEADER.decode().split(","))
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        cells = (b"<c/>" * 500 + row_end) * 2000 * millions
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", b"<row>" + cells + b"</row></sheetData>")
            )
    return packed.getvalue()


def many_rows_sheet(millions=2):
    return wide_sheet(millions, b"</row><row>")


def dictionary(kind=str, nests=False, rows=1000):
    cell = "x" * 10**6
    cells = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [cell if kind is str else cell.encode()])
    cells = pa.ListArray.from_arrays(np.arange(rows + 1), cells) if nests else cells
    table = pa.table({"strike": np.ones(rows), "type": cells, "days": np.ones(rows), "iv": np.ones(rows)})
    pq.write_table(
        table, file := io.BytesIO(), store_schema=False, compression="zstd", write_statistics=False
    )
    return file.getvalue()


def binary_dictionary():
    return dictionary(bytes)


def nested_dictionary():
    return dictionary(nests=True)


def empty_lists(millions=9):
    return gzip.compress(b"[" + b"[]," * 10**6 * millions + b"[]]", 1)


def open_quotes(rows=6000):
    return HEADER + b"\n" + b'x,"y,,\n' * rows


BOMBS = [
    *(long_line, short_rows, wide_sheet, many_rows_sheet),
    *(dictionary, binary_dictionary, nested_dictionary, empty_lists, open_quotes),
]


@pytest.mark.parametrize("bomb", BOMBS)
def test_refused_whether_held_or_streamed(bomb):
    content = bomb()
    for is_held in (True, False):
        with (
            pytest.raises(InputError, match=r"over the limit|over 4 MB|far shorter|far more cells|mark open"),
            open_source(io.BytesIO(content), is_held=is_held) as source,
        ):
            list(open_table(source, lambda rows: (0, next(iter(rows)))).chunks)
