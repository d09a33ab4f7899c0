"""Facts in labelled cells above the header, such as "Interest rate:" with 0.04 beside or below it."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import ColumnMap
from jaxvol.market.parse.headers import TIMES, Header, hints, recognise
from jaxvol.tables.columns import Chunk, Column, Table
from jaxvol.tables.numbers import any_number, parse_number
from jaxvol.tables.text import listed, shown

_MARKS = ("point", "comma")
#: Each fact, with the columns that outrank it.
_FACTS = {
    "spot": ("spot", "underlying_price"),
    "rate": ("rate", "discount"),
    "dividend_yield": ("dividend_yield", "forward"),
    "forward": ("forward",),
    **dict.fromkeys(TIMES[1:], (*TIMES, "symbol")),
}


def add_labelled_facts(table: Table, columns: ColumnMap, chunk: Chunk, options: ReadOptions) -> list[int]:
    """Make a column of each fact that the table lacks, so that the usual rules read it. Returns their positions."""
    stated: dict[str, dict[str, tuple[str, str]]] = {}
    for label, value in _pairs([texts for _, texts in table.titles]):
        if (meaning := _meaning(label)) and meaning.field in _FACTS:
            stated.setdefault(meaning.field, {})[value] = label, meaning.unit
    times = [chunk.columns[columns.blocks[0][name]] for name in (*TIMES, "symbol") if name in columns]
    added: dict[int, str] = {}
    for name, values in stated.items():
        is_known = getattr(options, "expiry" if name in TIMES else name) is not None or name in columns.given
        if is_known or any(other in columns for other in _FACTS[name]):
            continue
        (value, (label, unit)), *others = values.items()
        if name == "spot" and (others or len({parse_number(value, mark) for mark in _MARKS} - {None}) > 1):
            continue  # `titles.spot` chooses by the strikes
        if others or (name == "forward" and any(len(column.distinct[1]) > 1 for column in times)):
            table.notes.append(
                f"The titles' {shown(label)} is not used, since it is not one value for all quotes."
            )
            continue
        at = len(columns.headers)
        columns.headers.append(label)
        columns.units[name], chunk.columns[at] = unit, Column(np.full(len(chunk), value, object))
        for block in columns.blocks:
            block[name] = at
        added[at] = f"{name} {value} ({shown(label)})"
    if added:
        table.notes.append(f"From labelled cells in the title: {listed(list(added.values()))}.")
    return list(added)


def _pairs(titles: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Each number with the text before it in its cell, in the cell to its left, or in a row of labels above."""

    def is_number(text: str) -> bool:
        return any_number(text) == any_number(text)

    for above, texts in pairwise([[], *titles]):
        parts = [
            part for text in texts[:50] for part in map(str.strip, re.split("[:=]", text, maxsplit=1)) if part
        ]
        for label, value, following in zip(parts, parts[1:], [*parts[2:], ""], strict=False):
            if is_number(value) and not is_number(following):  # several numbers would be a row of the table
                yield label, value
        if len(above) == len(texts) and not any(map(is_number, above)):
            yield from (pair for pair in zip(above, texts, strict=True) if is_number(pair[1]))


def _meaning(label: str) -> Header | None:
    label = label.strip("#:= ")
    if known := recognise(label):
        return known._replace(field="spot") if known.field == "underlying_price" else known
    named = hints(label).keys()
    if named == {"dividends", "rate"}:
        return Header("dividend_yield", unit="percent" * ("%" in label))
    is_price = bool(re.search("spot|price|level", label.lower()))  # "Stock: 700" is a code
    return (
        Header("spot") if is_price and "spot" in named and named <= {"spot", "price", "underlying"} else None
    )
