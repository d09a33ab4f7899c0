import csv
import decimal
import io
import itertools
import random

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxvol import InputError
from jaxvol.book.run import price_file
from jaxvol.files import spreadsheet_text


def test_formulas_stay_text_and_numbers_stay_numbers(priced):
    notes = ["=1+1", "+cmd", "@SUM(A1)", "-2+3", " =A1", "-5", "007", "a;=1"]
    rows = priced("spot,strike,maturity,=note\n" + "".join(f"100,100,1,{note}\n" for note in notes))
    assert [row["'=note"] for row in rows] == [*("'" + note for note in notes[:5]), *notes[5:]]


@pytest.mark.parametrize("block", [1, 200, 10**6])
def test_any_text_survives_in_any_size_of_chunk(priced, monkeypatch, block):
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", block)
    draw = random.Random(block)
    notes = ["".join(draw.choices('ab "\n;é-', k=draw.randrange(8))) + "," * (i % 2) for i in range(60)]
    text = io.StringIO()
    csv.writer(text).writerows(
        [["note", "spot", "strike", "maturity"], *([note, 100, 100, 1] for note in notes)]
    )
    rows = priced(text.getvalue())
    assert [row["note"] for row in rows] == list(map(spreadsheet_text, notes))
    assert rows.summary.flagged == 0


def test_the_users_columns_keep_their_names(priced):
    row = priced("spot,strike,maturity,Price,status,model_price\n100,100,1,8,live,mine\n")[0]
    assert list(row.values())[3:6] == ["8", "live", "mine"]
    assert list(row)[6:] == ["model_model_price", "model_iv", "market_iv", "model_status"]


def test_parquet_keeps_types_nulls_and_order(tmp_path, heston, monkeypatch):
    monkeypatch.setattr("jaxvol.tables.parquet.CHUNK_ROWS", 2)
    table = pa.table({
        "id": [2**60 + 1, None, 3],
        "tags": [["=a"], [], None],
        "note": ["=A1", None, "x"],
        "spot": pa.array([decimal.Decimal("100.00")] * 3),
        "strike": pa.array([100, None, 110], pa.int16()),
        "maturity": pa.array([1, 1, 1], pa.float32()),
        "type": pa.array(["put", "put", None]).dictionary_encode(),
    })  # fmt: skip
    pq.write_table(table, tmp_path / "in.parquet")
    for name in ("out.parquet", "out.csv.gz"):
        price_file(tmp_path / "in.parquet", heston, tmp_path / name)
    result = pq.read_table(tmp_path / "out.parquet")
    assert result.select(table.column_names).to_pylist() == table.to_pylist()
    assert result.schema.types[:7] == pq.read_schema(tmp_path / "in.parquet").types
    assert result["price"].null_count == 2
    assert [status[:13] for status in result["status"].to_pylist()] == [
        "ok",
        "strike is emp",
        "type is empty",
    ]
    text = pd.read_csv(tmp_path / "out.csv.gz", dtype=str)
    assert (text["id"][0], text["note"][0]) == (str(2**60 + 1), "'=A1")
    assert float(text["price"][0]) == result["price"][0].as_py()


def test_csv_to_parquet_has_one_schema_for_all_chunks(tmp_path, heston, small_chunks):
    rows = "007,100,100,1,0.03\n" * 40 + "008,100,95%,1,3%\n"
    (tmp_path / "in.csv").write_text("id,spot,strike,maturity,rate\n" + rows)
    price_file(tmp_path / "in.csv", heston, tmp_path / "out.parquet")
    result = pd.read_parquet(tmp_path / "out.parquet")
    assert (result["id"][0], result["strike"][0], result["rate"][40]) == ("007", 100.0, 0.03)
    assert "'95%'" in result["status"][40]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupted_run_leaves_the_earlier_file(tmp_path, heston, small_chunks, name):
    (tmp_path / "in.csv").write_text("spot,strike,maturity\n" + "100,100,1\n" * 200)
    (tmp_path / name).write_text("earlier")
    calls = itertools.count()

    def interrupt(rows):
        if next(calls) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        price_file(tmp_path / "in.csv", heston, tmp_path / name, progress=interrupt)
    assert (tmp_path / name).read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


def test_a_format_that_is_not_written_is_refused(tmp_path, heston, root):
    with pytest.raises(InputError, match=r"\.parquet"):
        price_file(root / "data" / "contracts.csv", heston, tmp_path / "out.xlsx")


def test_arrow_and_python_write_the_same_cells(priced, monkeypatch):
    notes = ["=1+1", "-5", "-2+3", "-", "--5", "-1.2.3", "\u00a0=A1", "2025-01-01", "a;b", "é", "", "-1e-5"]
    for note in notes:
        text = f"spot,strike,maturity,note\n100,100,1,{note}\n100,bad,1,plain\n"
        with monkeypatch.context() as patch:
            patch.setattr("jaxvol.tables.delimited._ARROW_FROM", 0)
            fast = priced(text)
        with monkeypatch.context() as patch:
            patch.setattr("jaxvol.book.sinks.optional", lambda name: None)
            assert priced(text) == fast
        assert fast[0]["note"] == spreadsheet_text(note)


def test_parquet_columns_of_any_type_pass_through(tmp_path, heston):
    table = pa.table({
        "spot": [100, 100], "strike": [90, 100], "maturity": [1, 1],
        "map": pa.array([[("a", "b")], None], pa.map_(pa.string(), pa.string())),
        "struct": [{"a": "x", "b": [b"y"]}, None],
        "bytes": [b"\xff", None],
        "fixed": pa.array([b"ab", b"cd"], pa.binary(2)),
        "category": pa.array(["a", None]).dictionary_encode().cast(pa.dictionary(pa.int8(), pa.string())),
    })  # fmt: skip
    pq.write_table(table, tmp_path / "in.parquet")
    for name in ("out.parquet", "out.csv"):
        assert price_file(tmp_path / "in.parquet", heston, tmp_path / name).unpriced == 0
    assert pq.read_table(tmp_path / "out.parquet").select(table.column_names) == pq.read_table(
        tmp_path / "in.parquet"
    )
