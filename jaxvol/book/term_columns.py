"""A file's columns that a chain does not have: the terms of other contracts, and the size of each position."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxvol.book.results import Labels
from jaxvol.book.styles import Terms, letters, other_terms, style_of, takes
from jaxvol.errors import InputError
from jaxvol.inputs.contract import STYLES, Term
from jaxvol.market.options import ReadOptions
from jaxvol.tables.columns import Chunk, Column, Table
from jaxvol.tables.dates import depends_on_order, parse_date, to_date
from jaxvol.tables.numbers import any_number, decimal_marks, is_blank, parse_number, parse_numbers
from jaxvol.tables.text import clean, listed, shown

_SIZES = {"quantity": "quantity", "qty": "quantity", "multiplier": "multiplier"}
#: Files of plain options have columns of these names too, so they are terms only beside a row that takes them.
_COMMON_WORDS = ("moneyness", "reference")
#: Terms that are ratios, and so may be written as percentages.
_RATIOS = ("moneyness", "floor", "cap", "global_floor", "trigger", "coupon", "protection")
_LONGEST = 1000  # years; a larger number is a spreadsheet's date
#: Headers of terms that no style has under that name, such as `barrier` and `knock_out_level`.
_FOREIGN_TERM = re.compile(
    r"barrier|knock|rebate|payout|averaging|fixing|lookback|^k[io](level|price|type)?$"
)
#: Headers under which a cell says what the product is, and those under which it is only a label.
_PRODUCT_HEADER = re.compile(
    r"product|payoff|kind|instrument|structure|type|class|categor|exotic|contract|style"
)
_LABEL_HEADER = re.compile(
    r"id$|name|label|book|desk|portfolio|strategy|region|note|comment|account|trader|tag"
)
_PRODUCTS = {
    "digital|binary|(cash|asset)ornothing": ("digital",),
    "barrier|knock(in|out)|(up|down)(and)?(in|out)": ("barrier", "touch"),
    "touch": ("touch",),
    "asian|averageprice": ("asian",),
    "american|bermudan": ("american",),
    "forwardstart": ("forward-start",),
    "cliquet|ratchet": ("cliquet",),
    "autocall(able)?": ("autocallable",),
    "var(iance)?swap": ("variance-swap",),
    "lookback|basket|quanto|rainbow|chooser|vol(atility)?swap|averagestrike": (),
}


class TermColumns:
    """Finds these columns among those that a chain's reading leaves unused."""

    def __init__(
        self, table: Table, used: list[int], has_style: bool, first: Chunk, options: ReadOptions
    ) -> None:
        self._table, self._options, self._has_style = table, options, has_style
        known = {letters(name): name for name in other_terms()} | _SIZES
        free = [i for i in range(len(table.headers)) if i not in used and i in first.columns]
        self.places: dict[str, int] = {}
        for i in free:
            if (name := known.get(letters(table.headers[i]))) in self.places:
                raise InputError(f"{table.name} has two columns for the {name}. Remove one.")
            if name is not None and (has_style or name not in ("start", *_COMMON_WORDS)):
                self.places[name] = i
        self.unused = [i for i in free if i not in self.places.values()]
        items = {name: _items(first.columns[i]) for name, i in self.places.items()}
        lines = np.full(max(map(len, items.values()), default=0), first.lines[0])  # a list's items have none
        self._marks = {} if options.decimal else decimal_marks(table, items, lines)

    def note(self) -> list[str]:
        names = [shown(self._table.headers[i]) for i in self.unused if clean(self._table.headers[i])]
        return [f"These columns are not used in pricing: {listed(names, 20)}."] * bool(names)

    def terms(self, chunk: Chunk, styles: np.ndarray | None, status: Labels) -> Terms | None:
        """The chunk's terms, or None if it has no `styles`. A row whose cells do not suit its style gets a status."""
        every, names = other_terms(), [name for name in self.places if name not in _SIZES]
        if styles is None and not names and not self.unused:
            return None
        terms = Terms(np.full(len(chunk), "european", object) if styles is None else styles, {})
        for name in names:
            is_taken = takes(terms.style, name)
            if name in _COMMON_WORDS and not is_taken.any():
                continue
            column = chunk.columns[self.places[name]]
            is_given = _is_filled(column)
            if name == "exercise":  # some files spell out there what the style says
                is_given &= _each(column, style_of) != np.where(
                    terms.style == "american", "american", "european"
                )
            if name == "rebate":
                is_given &= _each(column, any_number) != 0
            terms.flag_foreign(name, is_given, status)
            terms.columns[name] = np.full(len(chunk), None, object)
            self._read(name, every[name], column, np.flatnonzero(is_given & is_taken), terms, status)
        for i in self.unused:
            self._flag_other_products(self._table.headers[i], chunk.columns[i], terms.style, status)
        return None if styles is None else terms

    def sizes(self, chunk: Chunk, status: Labels) -> np.ndarray | None:
        """Each position's quantity times its multiplier, or None if the file has neither. A blank multiplier is 1.

        A cell that is no number gets a status.
        """
        total = None
        for name in self.places.keys() & _SIZES:
            values, is_bad, is_percent = parse_numbers(chunk.columns[self.places[name]], self._mark(name))
            if name == "multiplier":
                is_bad, values = is_bad | (values <= 0), np.nan_to_num(values, nan=1.0)
            if (is_bad := is_bad | is_percent).any():
                wording = f"{name} is {{}}, but must be a number{' above 0' * (name == 'multiplier')}".format
                status.flag_each(is_bad, _each(chunk.columns[self.places[name]], shown), wording)
            total = np.where(is_bad, np.nan, values) * (1.0 if total is None else total)
        return total

    def time(self, cell: Any, mark: str = "point") -> float | str | None:
        """A number of years, a date as ISO text, or None if the cell is neither."""
        if (number := parse_number(cell, mark)) is not None and abs(number) < _LONGEST:
            return None if "%" in str(cell) else number
        orders = (
            [self._options.date_order]
            if self._options.date_order
            else ["mdy", "dmy"][: 1 + depends_on_order(cell)]
        )
        days = {found[0] for order in orders if (found := parse_date(cell, order)) and found[0] == found[0]}
        return to_date(days.pop()).isoformat() if len(days) == 1 else None

    def _mark(self, name: str) -> str:
        return self._options.decimal or self._marks.get(name, "point")

    def _read(
        self, name: str, term: Term, column: Column, rows: np.ndarray, terms: Terms, status: Labels
    ) -> None:
        def number(cell: Any) -> float | None:
            if clean(cell).lower().lstrip("+-") in ("inf", "infinity"):
                return float(clean(cell))
            found = parse_number(cell, self._mark(name))
            return None if found != found or ("%" in str(cell) and name not in _RATIOS) else found

        def read(cell: Any) -> Any:
            if term.kind == "choice":
                return re.sub(r"[\s_]+", "-", clean(cell).lower())
            if term.kind == "flag":
                return {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}.get(clean(cell).lower())
            one = (
                (lambda item: self.time(item, self._mark(name))) if term.kind in ("time", "dates") else number
            )
            if term.kind not in ("dates", "past"):
                return one(cell)
            items = tuple(map(one, _split(cell)))
            return None if None in items else items

        wanted = {
            "time": "years, or a date such as 2025-12-19",
            "dates": "years, or dates such as 2025-12-19, with spaces between them",
            "past": "prices, with spaces between them",
            "flag": "true or false",
        }.get(term.kind, "a number")
        values = _each(column.take(rows), read)
        terms.columns[name][rows] = values
        for row in rows[[value is None for value in values]] if len(rows) else ():
            cell = column.take(np.array([row])).cells()[0]
            status.flagger(np.array([row]))(True, f"{name} is {shown(cell)}, but must be {wanted}")

    def _flag_other_products(self, header: str, column: Column, styles: np.ndarray, status: Labels) -> None:
        name = letters(header)
        if _FOREIGN_TERM.search(name):
            status.flag(
                _is_filled(column)
                & ~np.isin(_each(column, letters), ["0", "00", "no", "n", "false", "none"]),
                f"the column {shown(header)} is a term of some other product; write it as `style` and that style's "
                "terms, such as lower, upper and knock for a barrier, or remove the column",
            )
            return
        is_about_product = bool(_PRODUCT_HEADER.search(name))
        if column.is_typed() or (_LABEL_HEADER.search(name) and not is_about_product):
            return
        if (
            not is_about_product and len(set(map(str, column.sample(64)))) > 48
        ):  # labels, and too many to read each
            return
        words = _each(column, letters)
        for pattern, own in _PRODUCTS.items():
            whole = rf"(double|one|no)*({pattern})(call|put|option)*"
            named = [
                x
                for x in set(words)
                if (re.search(pattern, x) if is_about_product else re.fullmatch(whole, x))
            ]
            own = (*own, *(style for style in STYLES if re.search(pattern, letters(style))))
            status.flag_each(
                np.isin(words, named) & ~np.isin(styles, own),
                column.cells() if named else words,
                lambda cell: (
                    f"{shown(header)} is {shown(cell)}, which is not this row's style; give it that `style` "
                    "and its terms, or remove the column"
                ),
            )


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | np.ndarray)


def _split(cell: Any) -> Iterator[Any]:
    """A list's items. A no-break space stays within a number. JSON, Parquet and DataFrames may hold real lists."""
    if not isinstance(cell, str):
        return iter(cell if _is_list(cell) else [cell])
    return (item.strip(",;\"'") for item in re.findall(r"[^ \t\r\n\[\]]+", cell))


def _items(column: Column) -> Column:
    if column.is_typed():
        return column
    return Column(
        np.array([clean(item) for cell in column.distinct[1] for item in _split(cell)] or [""], object)
    )


def _each(column: Column, read: Any) -> np.ndarray:
    """`read` of each cell, once for each distinct one, in an array of objects."""
    codes, cells = column.distinct
    values = np.empty(len(cells), object)
    for index, cell in enumerate(cells):
        values[index] = read(cell)
    return values[codes]


def _is_filled(column: Column) -> np.ndarray:
    return ~_each(column, lambda cell: not len(cell) if _is_list(cell) else is_blank(cell)).astype(bool)
