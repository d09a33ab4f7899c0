"""Python's csv module is the reference for what a file's cells are."""

import csv
import io
import random

import numpy as np
import pytest

from jaxvol.tables.numbers import parse_numbers
from jaxvol.tables.sources import open_source, open_table


def first_row(rows):
    return 0, next(iter(rows))


def chunks(data):
    with open_source(io.BytesIO(data)) as source:
        return list(open_table(source, first_row).chunks)


@pytest.mark.parametrize("seed", range(40))
def test_cells_and_lines_whichever_parser_and_size_of_block(monkeypatch, seed):
    draw = random.Random(seed)
    monkeypatch.setattr("jaxvol.tables.delimited.BLOCK_BYTES", draw.choice([7, 100, 10**6]))
    monkeypatch.setattr("jaxvol.tables.delimited._ARROW_FROM", draw.choice([0, 10**9]))
    letters = draw.choice(["ab1.", "ab é行", 'ab"é', 'a"\n '])
    rows = [[str(i), *("".join(draw.choices(letters, k=draw.randrange(5))) for _ in "ab")] for i in range(50)]
    text, lines = io.StringIO(newline=""), []
    writer = csv.writer(text, delimiter=draw.choice(",;\t|"), lineterminator=draw.choice(["\n", "\r\n"]))
    writer.writerow(["id", "a", "b"])
    for row in rows:
        writer.writerows([["", "", ""]] * (draw.random() < 0.03))
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    read = chunks(text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert [list(row) for chunk in read for row in chunk.rows(np.arange(len(chunk)))] == rows
    assert [line for chunk in read for line in chunk.lines] == lines
    assert not any(chunk.ragged.any() for chunk in read)


@pytest.mark.parametrize("arrow_from", [0, 10**9])
def test_numbers_are_rounded_as_python_rounds_them(monkeypatch, arrow_from):
    monkeypatch.setattr("jaxvol.tables.delimited._ARROW_FROM", arrow_from)
    values = np.exp(np.random.default_rng(0).normal(0, 10, 3000))
    (chunk,) = chunks(("a,b\n" + "".join(f"{v!r}, {v:.25f}\n" for v in values.tolist()) + "1,\n").encode())
    assert parse_numbers(chunk.columns[0]).values.tolist() == [*values, 1]
    np.testing.assert_array_equal(
        parse_numbers(chunk.columns[1]).values, [*(float(f"{v:.25f}") for v in values), np.nan]
    )


def test_valid_utf_8_is_never_taken_for_a_code_page():
    draw = random.Random(0)
    for _ in range(200):
        word = "".join(draw.choices(draw.choice(["é€£", "Зуд", "笔翰", "℃µ№", "אב", "σκ"]) + "ab ", k=6))
        (chunk,) = chunks(f"a,b\n1,x{word}x\n".encode())
        assert chunk.columns[1].texts() == [f"x{word}x"]
