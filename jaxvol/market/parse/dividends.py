"""Cash dividends by ex-date, from a table, a mapping or a line of text."""

import datetime
import io
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.headers import recognise
from jaxvol.market.parse.rows import is_total
from jaxvol.market.parse.symbols import family
from jaxvol.tables.columns import Column, NoTable, Row, Table, texts_of
from jaxvol.tables.dates import is_date, parse_dates, to_date
from jaxvol.tables.numbers import any_number, decimal_marks, parse_numbers
from jaxvol.tables.sources import open_source, open_table
from jaxvol.tables.text import clean, listed, shown

MAX_DIVIDENDS = 2_000
_MOST_ROWS = 50_000  # of all stocks
_STOCK = re.compile(
    r"ticker|symbol|permno|cusip|isin|\bric\b|^(stock|company|issuer|security|name|code)\b|代码|代號"
)
_NOT_A_STOCK = re.compile(r"type|kind|freq|curr|period|quarter|status|price|date|div|amount")
_TICKER = re.compile(r"(?![QH][1-4]|FY)[A-Z][A-Z0-9.]{0,9}|\d{4,6}\.[A-Z]{1,2}")
_FORM = "Give a file with the columns date and amount, or pairs such as 2025-03-27=1.0,2025-06-26=1.0."
_PAIRS = re.compile(r"\s*[\d-]*\s*=[^\n/\\]*\s*")
_HEADERS = {
    "date": re.compile(r"(?<![a-z])ex(?!ch|p)|除[息权權]|배당락|権利落"),
    "amount": re.compile(r"^(?!.*(adj|yield|%)).*(amount|div|cash)"),
}


def read_dividends(
    source: object, date_order: str | None = None, decimal: str | None = None, underlying: str | None = None
) -> dict[datetime.date, float]:
    """The cash paid on each ex-dividend date, in date order.

    `source` is a path, an open file or a DataFrame of dates and amounts; a mapping, a Series or a list of pairs;
    or text as `as_text` writes it. `date_order` and `decimal` settle what a table leaves ambiguous, and `underlying`
    picks among its tickers.
    """
    if isinstance(source, str) and (not source.strip() or _PAIRS.fullmatch(source)):
        return from_text(source)
    if isinstance(source, Mapping | pd.Series):
        source = list(source.items())
    if isinstance(source, list | tuple):
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in source):
            raise InputError(f"Each dividend needs an ex-date and an amount. {_FORM}")
        rows = [[clean(cell) for cell in pair] for pair in source]
        table, lines = Table("--dividends", ["date", "amount"], iter(())), list(range(1, len(rows) + 1))
    else:
        table, rows, lines = _read_table(source)
        rows, lines = _of_one_stock(table, rows, lines, underlying)
    if not rows:
        return {}
    if len(rows) > MAX_DIVIDENDS:
        raise InputError(f"{table.name} has over {MAX_DIVIDENDS:,} dividends. Keep those of one underlying.")
    columns = [Column(cells) for cells in np.array(rows, object).T]
    dates, amounts = _dates_and_amounts(table, columns)
    days = _days(table.name, dates, date_order)
    mark = decimal or decimal_marks(table, {"amount": amounts}, np.array(lines)).get("amount", "point")
    cash, _, is_percent = parse_numbers(amounts, mark)
    paid: dict[datetime.date, float] = {}
    for i in np.argsort(days):
        if np.isnan(days[i]):
            raise InputError(
                f"{table.name}, row {lines[i]}: the dividend {shown(amounts.data[i])} is undated. "
                f"Its ex-date must be written as YYYY-MM-DD, not as {shown(dates.data[i])}."
            )
        if not cash[i] >= 0 or is_percent[i]:
            raise InputError(
                f"{table.name}, row {lines[i]}: the dividend of {to_date(days[i])} is {shown(amounts.data[i])}, "
                "but must be cash per share, and not negative."
            )
        paid[to_date(days[i])] = paid.get(to_date(days[i]), 0.0) + float(cash[i])
    return paid


def uploaded_dividends(
    content: str | bytes,
    date_order: str | None = None,
    decimal: str | None = None,
    underlying: str | None = None,
) -> str:
    """A table or pairs from someone who may not name this machine's files, rewritten by `as_text`."""
    settled = ReadOptions(date_order=date_order, decimal=decimal)
    date_order, decimal = settled.date_order, settled.decimal
    if isinstance(content, str) and _PAIRS.fullmatch(content):
        return as_text(from_text(content).items())
    table = io.BytesIO(content.encode(errors="replace") if isinstance(content, str) else content)
    table.name = "The field dividends"
    return as_text(read_dividends(table, date_order, decimal, underlying).items())


def as_text(paid: Iterable[tuple[datetime.date, float]]) -> str:
    """Dividends on one line, as options and tidy files hold them."""
    return ",".join(f"{date}={amount!r}" for date, amount in paid)


def from_text(text: str) -> dict[datetime.date, float]:
    """The inverse of `as_text`. The text is never taken for a path, since it may be a cell of an uploaded file."""
    return read_dividends([part.partition("=")[::2] for part in text.split(",") if part.strip()])


def _read_table(source: object) -> tuple[Table, list[list[str]], list[int]]:
    with open_source(source) as opened:
        table = open_table(opened, lambda head: _find_header(opened.name, list(head)))
        rows, lines = [], []
        if _has_values(table.headers):  # the table has no header, and that was its first row
            rows, lines = [table.headers], [len(table.titles) + 1]
        for chunk in table.chunks:
            cells = zip(*(column.texts() for column in chunk.columns.values()), strict=True)
            for row, line, is_ragged in zip(cells, chunk.lines.tolist(), chunk.ragged, strict=True):
                if not any(map(is_date, row)) and (
                    is_total(texts_of(row)) or not re.search(r"\d", "".join(row))
                ):
                    continue  # a total, a footer or a row of units
                if is_ragged:
                    raise InputError(
                        f"{table.name}, row {line}: the row does not line up with the headers. "
                        "Each dividend needs an ex-date and an amount."
                    )
                rows.append(list(row))
                lines.append(line)
            if len(rows) > _MOST_ROWS:
                raise InputError(
                    f"{table.name} has over {_MOST_ROWS:,} dividends. Keep those of one underlying."
                )
    return table, rows, lines


def _of_one_stock(
    table: Table, rows: list[list[str]], lines: list[int], underlying: str | None
) -> tuple[list[list[str]], list[int]]:
    """The rows of the `underlying`, where a column names several stocks."""
    columns = [_stocks(header, [row[i] for row in rows], i) for i, header in enumerate(table.headers)]
    named = [names for names in columns if any(names)]
    if not named or not all(len(set(names) - {""}) > 1 for names in named):  # a stock may be renamed
        return rows, lines
    for names in named:
        if underlying and (wanted := _ticker(underlying)) in names:
            kept = [i for i, name in enumerate(names) if name == wanted]
            return [rows[i] for i in kept], [lines[i] for i in kept]
    stocks = listed([shown(name) for name in sorted(set(named[0]) - {""})])
    lack = f" None is {shown(underlying)}." if underlying else ""
    raise InputError(
        f"{table.name} has the dividends of several stocks: {stocks}.{lack} Pick one with --underlying, "
        "or remove the others' rows."
    )


def _ticker(cell: str) -> str:
    """The first word, since "AAPL US Equity" and "Acme Holdings, class A" may also be written without the rest."""
    return family(next(iter(clean(cell).replace(",", " ").split()), ""))


def _stocks(header: str, cells: list[str], position: int) -> list[str]:
    """Each row's stock, if this column names stocks: by its header, or else as a first column of tickers."""
    known, text = recognise(header), clean(header).lower()
    if _NOT_A_STOCK.search(text):
        return []
    is_named = _STOCK.search(text) or (known and known.field in ("underlying", "root"))
    are_tickers = position == 0 and all(_TICKER.fullmatch(clean(cell)) for cell in cells if clean(cell))
    if not (is_named or are_tickers):
        return []
    names = [""]
    for cell in cells:
        names.append(_ticker(cell) or names[-1])  # a blank cell repeats the one above
    return names[1:]


def _has_values(row: Row) -> bool:
    return any(any_number(cell) == any_number(cell) or is_date(cell) for cell in texts_of(row))


def _find_header(name: str, rows: list[Row]) -> tuple[int, Row]:
    """The last row of words above the dividends, or the first dividend if there is none."""
    wide = [at for at, row in enumerate(rows) if len(row) > 1]
    first = next(
        (at for at in wide if any(map(is_date, rows[at])) and len(texts_of(rows[at])) > 1), len(rows)
    )
    above = [at for at in wide if at < first and len(texts_of(rows[at])) > 1 and not _has_values(rows[at])]
    if not above and first == len(rows):
        raise NoTable(f"{name} has no dated dividends. {_FORM}")
    at = above[-1] if above else next(at for at in wide if texts_of(rows[at]))
    return at, rows[at]


def _dates_and_amounts(table: Table, columns: list[Column]) -> tuple[Column, Column]:
    """Vendors also list the dates of declaration, record and payment, which do not move the price."""
    if table.headers == ["date", "amount"]:
        return columns[0], columns[1]
    dated = [i for i, column in enumerate(columns) if any(map(is_date, column.sample()))]
    numeric = [i for i, column in enumerate(columns) if not np.isnan(column.map(any_number, float)).all()]
    chosen = []
    for role, able in (("date", dated), ("amount", [i for i in numeric if i not in dated])):
        named = [i for i in able if _HEADERS[role].search(table.headers[i].lower())]
        if len(named or able) != 1:
            seen = listed([shown(table.headers[i]) for i in able or range(len(columns))])
            raise InputError(
                f"{table.name} has {'several columns' if able else 'no column'} for the dividends' {role} ({seen}). "
                "Give it the columns ex_date and amount."
            )
        chosen.append(columns[(named or able)[0]])
    return chosen[0], chosen[1]


def _days(name: str, dates: Column, order: str | None) -> np.ndarray:
    readings = [np.floor(parse_dates(dates, each).days) for each in ([order] if order else ["mdy", "dmy"])]
    blanks = [np.isnan(days).sum() for days in readings]
    if blanks[0] == blanks[-1] and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        raise InputError(
            f"{name}: the date {shown(dates.data[np.argmax(readings[0] != readings[-1])])} may have the day or the "
            "month first. Write it as YYYY-MM-DD, or say which with --date-order dmy or --date-order mdy."
        )
    return readings[np.argmin(blanks)]
