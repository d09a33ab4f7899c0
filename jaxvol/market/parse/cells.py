"""A table's columns as numbers, remembering each bad cell so that it can be reported or dropped."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.rows import Table
from jaxvol.tables.numbers import Numbers, decimal_votes, parse_numbers
from jaxvol.tables.text import clean, shown

_NUMERIC = (
    *("strike", "bid", "ask", "price", "last", "iv", "spot", "underlying_price", "forward"),
    *("rate", "dividend_yield", "discount", "weight", "maturity", "years", "days"),
)


class Cells:
    def __init__(self, table: Table, options: ReadOptions, notes: list[str]) -> None:
        self.table, self.options, self.notes = table, options, notes
        self.rows = np.repeat(table.rows, len(table.layout.blocks))
        self.faults = np.full(len(self.rows), -1)  # quote * _STRIDE + the index of its first complaint
        self._complaints: list[tuple[str, str]] = []
        self._marks = {} if options.decimal else self._decimal_marks()
        self.complain(np.repeat(table.ragged, len(table.layout.blocks)), "", "")

    _STRIDE = 256

    def complain(self, mask: np.ndarray, name: str, expected: str) -> None:
        """Mark the quotes whose cell in a column is not what was `expected`."""
        if mask.any():
            fresh = np.flatnonzero(mask & (self.faults < 0))
            self.faults[fresh] = fresh * self._STRIDE + len(self._complaints)
            self._complaints.append((name, expected))

    def describe(self, fault: int) -> str:
        quote, complaint = divmod(fault, self._STRIDE)
        name, expected = self._complaints[complaint]
        place = f"{self.table.name}, row {self.rows[quote]}"
        if not name:
            return (
                f"{place}: the cells do not line up with the {len(self.table.layout.headers)} headers. "
                "Complete the row, or put quotation marks around a cell that holds the separator."
            )
        cell = self.table.cells(name)[quote]
        return (
            f"{place}: {shown(self.table.header(name, quote))} is {shown(cell) if clean(cell) else 'empty'}, "
            f"but must be {expected}. Correct the cell or remove the row."
        )

    def numbers(self, name: str) -> Numbers:
        parsed = parse_numbers(self.table.cells(name), self.options.decimal or self._marks.get(name, "point"))
        self.complain(parsed.unreadable, name, "a number")
        return parsed

    def optional(self, name: str) -> Numbers | None:
        """A column's numbers, or None if it is absent or blank throughout."""
        if not self.table.has(name):
            return None
        parsed = self.numbers(name)
        return None if np.isnan(parsed.values).all() and not parsed.unreadable.any() else parsed

    def _decimal_marks(self) -> dict[str, str]:
        """Each column's decimal mark, from its own cells where they tell and else from the other columns'."""
        table = self.table
        names = [name for name in (*_NUMERIC, "expiry") if table.has(name)]
        texts = {name: cells for name in names if (cells := table.cells(name)).dtype == object}
        if table.separator != ";" and not any(map(_has_comma, texts.values())):
            return {}
        votes = {name: decimal_votes(dict.fromkeys(cells)) for name, cells in texts.items()}
        marks = {name: "point" if p >= c else "comma" for name, (p, c, _) in votes.items() if p or c}
        overall = set(marks.values())
        for name, (_, _, doubtful) in votes.items():
            if name in marks:
                continue
            if len(overall) == 1:
                marks[name] = next(iter(overall))
            elif doubtful and ("," in doubtful or table.separator == ";"):
                quote = int(np.argmax(texts[name] == doubtful))
                raise InputError(
                    f"{table.name}, row {self.rows[quote]}: {shown(doubtful)} under "
                    f"{shown(table.header(name, quote))} may be a decimal or a number of thousands. "
                    "Say which mark is the decimal one with --decimal point or --decimal comma."
                )
        if "comma" in overall:
            self.notes.append("Numbers are written with a decimal comma.")
        return marks


def _has_comma(cells: np.ndarray) -> bool:
    try:
        return "," in "".join(cells.tolist())
    except TypeError:
        return any(isinstance(cell, str) and "," in cell for cell in cells)
