"""However the same quotes are saved, they give the same chain."""

import bz2
import gzip
import io
import lzma
import sys
import types
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxvol.errors import InputError
from jaxvol.market import read_chain
from jaxvol.tables import limits


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("chain.csv", data)
    return packed.getvalue()


SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("Börse\n" + text).encode("cp1252"),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "upper case": str.upper,
    "semicolons and commas": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: text.replace(",", "   "),
    "blank rows": lambda text: text.replace("\n", "\n\n,,,,,\n  \n"),
    "title and footer": lambda text: f"My chain\n\n{text}Source: a broker, with thanks\n",
    "totals": lambda text: text + "Total,,312000.0,,9000.5,9100.5\n",
    "repeated header": lambda text: text + text.splitlines()[0],
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(known, read, way):
    chain = read(SAVED[way](known.quotes().to_csv(index=False)))
    known.check(chain)
    assert chain.rows_read == 78


@pytest.mark.parametrize("marks", [",.", ".,", "\u00a0,", "'."])
def test_digit_grouping(known, read, marks):
    table = known.quotes()
    for name, digits in (("strike", 0), ("bid", 4), ("ask", 4)):
        table[name] = [f"{x:,.{digits}f}".translate(str.maketrans(",.", marks)) for x in table[name]]
    known.check(read(table))


def test_workbook_with_a_notes_sheet_first(known, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["hello"]}).to_excel(book, sheet_name="About")
        known.quotes().to_excel(book, sheet_name="Quotes", startrow=2, startcol=1, index=False)
        known.quotes(days=[99]).to_excel(book, sheet_name="June", index=False)
    chain = read_chain(path)
    known.check(chain)
    assert "'Quotes'" in chain.notes[0]
    assert chain.quotes.row[0] == 5
    known.check(read_chain(path, sheet="june"), quotes=13)
    with pytest.raises(InputError, match="Unknown sheet 'July'"):
        read_chain(path, sheet="July")


def test_parquet_frames_and_stdin(known, tmp_path, monkeypatch):
    table = known.quotes()
    table.to_parquet(tmp_path / "chain.parquet")
    known.check(read_chain(tmp_path / "chain.parquet"))
    stamped = table.astype({"date": "datetime64[ns]", "expiry": "datetime64[s]", "type": "category"})
    for frame in (table, stamped, table.convert_dtypes(), table.astype(str), table.set_index("strike")):
        before = frame.copy()
        known.check(read_chain(frame))
        pd.testing.assert_frame_equal(frame, before)
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=io.BytesIO(table.to_csv().encode())))
    known.check(read_chain("-"))


def test_rows_are_lines_of_the_file(known, read):
    table = known.quotes().assign(remark="")
    table.loc[0, "remark"] = "two\nlines"
    text = "title\n\n" + table.to_csv(index=False)
    quotes = read(text).quotes
    for row, strike, kind in zip(quotes.row, quotes.strike, quotes.type, strict=True):
        assert f",{strike},{kind}," in text.split("\n")[row - 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"strike,type,days,iv\n", "no quotes"),
        (b'{"results": []}', "JSON with no list"),
        (gzip.compress(b"strike,bid,ask\n" * 50)[:-12], "damaged or cut short"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as plain xlsx"),
        (np.random.default_rng(0).bytes(4000), "chain.csv"),
        (b'strike,type,days,iv\n1,"call,5,0.2\n2,call,5,0.2\n3,call,5,0.2\n', "row 2: 'type' is '\"call'"),
    ],
    ids=range(8),
)
def test_files_that_are_not_chains(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_paths_that_are_not_files(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read_chain(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_size_limit_holds_after_decompression(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        read(pack(b"0" * (2**20 + 1)))


def test_row_and_expiry_limits(known, read, monkeypatch):
    table = known.quotes(strikes=range(3700, 4300, 10))
    monkeypatch.setattr("jaxvol.market.clean.prepare.MAX_EXPIRIES", 2)
    with pytest.raises(InputError, match="3 distinct maturities, over the limit of 2"):
        read(table)
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    for reader in (read, read_chain):
        with pytest.raises(InputError, match="over the limit of 100 rows"):
            reader(table)


def test_damaged_files_never_crash(known, read):
    random = np.random.default_rng(1)
    table = known.quotes(days=[36, 99], strikes=range(3800, 4201, 100)).assign(spot=4000)
    junk = [
        "",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "x",
        '"',
        ",",
        "\n",
        "\0",
        "9999-99-99",
        "45464",
        "%",
    ]
    kept = 0
    for trial in range(200):
        frame = (table, table.assign(last=1), known.vols(days=[36], strikes=[3900, 4000, 4100]))[trial % 3]
        cells = [line.split(",") for line in frame.to_csv(index=False).splitlines()]
        for _ in range(2):
            cells[random.integers(len(cells))][random.integers(len(cells[0]))] = random.choice(junk)
        try:
            quotes = read("\n".join(map(",".join, cells))).quotes
        except InputError:
            continue
        numbers = quotes[["maturity", "strike", "spot", "forward", "discount", "price", "iv"]].to_numpy()
        assert np.all(np.isfinite(numbers) & (numbers > 0))
        kept += 1
    assert kept > 30
