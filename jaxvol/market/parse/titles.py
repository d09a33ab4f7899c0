"""Facts in titles, section headings and footers."""

import re
from collections.abc import Callable

import numpy as np

from jaxvol.market.parse.cells import Cells
from jaxvol.tables.columns import Table
from jaxvol.tables.dates import find_date
from jaxvol.tables.numbers import parse_number

_SPOT = re.compile(
    r"\b(?:spot|last|underlying)(?: (?:price|index|value))?\s*[:=]?\s*\|?\s*"
    r"(?:[A-Z]+ )?\$?(\d[\d.,]*\d)(?![\d/:-])",
    re.IGNORECASE,
)
_EXPIRY_WORD = re.compile(r"\b(expir|exp\b|maturity|verfall)|到期|만기", re.IGNORECASE)
_DATE_WORD = re.compile(
    r"\b(as of|as on|date|quote|download|export|generated|created|updated)|@", re.IGNORECASE
)
_EXPORT_WORD = re.compile(r"\b(download|export|generated|created)", re.IGNORECASE)
_TIME = re.compile(r"(?<![\d:])(?!00:00)\d?\d:\d\d")
_OTHER_DATE = re.compile(
    r"\b(ex[- ]?div|ex[- ]date|earnings|since\b|listed|listing|inception)", re.IGNORECASE
)
_LONGEST = 300


def _lines(cells: Cells) -> list[tuple[int, str]]:
    return [(line, " | ".join(texts)[:_LONGEST]) for line, texts in cells.table.titles]


def _outside(cells: Cells) -> list[str]:
    return [text for line, text in _lines(cells) if not cells.rows[0] < line < cells.rows[-1]]


def spot(cells: Cells, strikes: np.ndarray | None) -> float | None:
    """A price in the titles that is labelled as the underlying's, or follows its name, amid the strikes."""
    titles = [row for line, row in cells.table.titles if line < cells.rows[0]]
    texts = [match[1] for row in titles for match in _SPOT.finditer(" | ".join(row)[:_LONGEST])]
    texts += [row[1] for row in titles[:1] if len(row) == 3 and "(" in row[0]]
    for text in texts:
        for mark in ("point", "comma"):
            value = parse_number(text, mark)
            if value and (strikes is None or ((strikes < value).any() and (strikes > value).any())):
                return value
    return None


def american(cells: Cells) -> bool:
    pattern = re.compile(r"american[- ](style|exercise|options)|(style|exercise)\W+american", re.IGNORECASE)
    return any(pattern.search(text) for _, text in _lines(cells))


def dates_in(text: str, order: str | None) -> set[float]:
    """What the text's date may be: two days if it reads both day first and month first."""
    found = (find_date(text.replace(" | ", ", "), each) for each in ([order] if order else ["mdy", "dmy"]))
    return {day for day in found if day is not None}


def quote_date_texts(cells: Cells, labelled: bool) -> list[str]:
    """The titles and footers that may date the quotes. With `labelled`, they must say so in words."""
    texts = []
    for text in _outside(cells):
        word = _EXPIRY_WORD.search(text)
        parts = (text[: word.start()], text[word.end() :].partition("|")[2]) if word else (text,)
        texts += [part for part in parts if dates_in(part, None) and (not labelled or is_labelled(part))]
    return [text for text in texts if not _EXPORT_WORD.search(text)] or texts


def is_labelled(text: str, by_time: bool = True) -> bool:
    """Whether the text says that its date is that of the quotes, in words or by a time of day."""
    return bool(_DATE_WORD.search(text) or (by_time and _TIME.search(text)))


def has_dated_headings(cells: Cells) -> bool:
    return any(cells.rows[0] < line < cells.rows[-1] and dates_in(text, None) for line, text in _lines(cells))


def labelled_dates(table: Table) -> set[float]:
    """The days that a table's titles may give as that of the quotes."""
    texts = (_EXPIRY_WORD.split(" | ".join(row)[:_LONGEST])[0] for _, row in table.titles)
    return {day for text in texts if is_labelled(text) for day in dates_in(text, None)}


def only_date(cells: Cells, order: str | None) -> float | None:
    """The date above the header, if no other title, heading or footer has one and no word says that it is another's."""
    dated = [(line, text) for line, text in _lines(cells) if dates_in(text, None)]
    if len(dated) != 1 or dated[0][0] > cells.rows[0]:
        return None
    days = dates_in(text := dated[0][1], order)
    return (
        min(days) if len(days) == 1 and not (_EXPIRY_WORD.search(text) or _OTHER_DATE.search(text)) else None
    )


def expiry_text(text: str) -> str:
    """The part of a heading that may give the expiry of the rows below."""
    word = _EXPIRY_WORD.search(text)
    return text[word.start() :] if word else "" if _DATE_WORD.search(text) else text


def section_type(text: str) -> float | None:
    words = set(re.findall(r"\b(call|put)s?\b", text.lower()))
    return float(words == {"call"}) if len(words) == 1 else None


def by_section(cells: Cells, read: Callable[[str], float | None]) -> np.ndarray | None:
    """For each row, the value that `read` finds in the nearest heading above; None unless all have one."""
    found = [(line, value) for line, text in _lines(cells) if (value := read(text)) is not None]
    if not found or found[0][0] > cells.rows[0] or cells.are_priced:  # whose later headings are rows
        return None
    lines, values = map(np.array, zip(*found, strict=True))
    return values[np.searchsorted(lines, cells.rows) - 1]


def section_date(cells: Cells, order: str | None) -> float | None:
    """The quote date, if the headings give each expiry with its calendar days left, and agree."""
    dates = set()
    for _, text in _lines(cells):
        left = re.search(
            r"(\d{1,4}) ?(?:calendar days|days|dte|个自然日|天)|\d +\((\d{1,4})d?\)", text, re.IGNORECASE
        )
        if left and len(expiries := dates_in(expiry_text(text), order)) == 1:
            dates.add(expiries.pop() - int(left[1] or left[2]))
    return dates.pop() if len(dates) == 1 else None
