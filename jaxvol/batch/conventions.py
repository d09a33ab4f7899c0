"""How a file writes its numbers and dates. The first chunk decides, so that all chunks are read alike."""

from dataclasses import dataclass

import numpy as np

from jaxvol.batch.chunks import Chunk, Sheet
from jaxvol.batch.columns import Columns
from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.column_map import Layout
from jaxvol.market.parse.date_order import settle_order
from jaxvol.market.parse.rows import Table
from jaxvol.market.parse.symbols import parse_symbols
from jaxvol.market.parse.tenors import parse_tenor
from jaxvol.tables.dates import parse_date
from jaxvol.tables.numbers import decimal_votes, parse_number, parse_numbers
from jaxvol.tables.text import shown

_NUMERIC = (
    *("strike", "spot", "forward", "rate", "dividend_yield", "discount", "maturity", "years", "days"),
    *("price", "bid", "ask", "last"),
)
_PER_YEAR = {"days": 365.0, "months": 12.0, "years": 1.0}
_USUAL_YEARS = (*range(11), 12, 15, 20, 25, 30, 40, 50)


@dataclass(frozen=True)
class Conventions:
    """`tenor` and `expiry` name the field that holds such values, and at most one of them is set."""

    decimal: dict[str, str]
    tenor: str | None
    per_year: float | None  # None where each cell has its own unit, as in 30d
    expiry: str | None
    date_order: str | None
    rate_divisor: float


def settle(
    sheet: Sheet, chunk: Chunk, columns: Columns, options: ReadOptions, notes: list[str]
) -> Conventions:
    cells = {name: chunk.cells(columns[name]) for name in _NUMERIC if name in columns}
    marks = decimal_marks(sheet, cells, options.decimal)
    if "comma" in marks.values() and not options.decimal:
        notes.append("Numbers are read with a decimal comma.")

    def numbers(name: str) -> np.ndarray:
        return parse_numbers(chunk.cells(columns[name]), marks.get(name, "point")).values

    tenor, expiry = _timing_fields(sheet.name, chunk, columns, options)
    unit, order = "years", options.date_order
    if tenor and options.date:
        notes.append(f"--date changes nothing, since {columns.header(tenor)} gives the time to expiry.")
    if tenor and any(parse_tenor(cell) >= 0 for cell in chunk.sample(columns[tenor], 20)):
        unit = ""
    elif tenor:
        unit = options.maturity_unit or columns.units[tenor] or tenor
        if unit not in _PER_YEAR:
            unit = _maturity_unit(f"{sheet.name}: {columns.header(tenor)}", numbers(tenor), notes)
    else:
        dated = {"expiry": expiry, "date": "date" if "date" in columns and not options.date else None}
        values = {role: chunk.distinct(columns[name]) for role, name in dated.items() if name}
        table = Table(sheet.name, Layout(columns.headers, [{}], [""], {}), {}, chunk.lines, chunk.ragged)
        symbols = parse_symbols(chunk.cells(columns["symbol"])).expiry if "symbol" in columns else None
        days = numbers("days") if "days" in columns else None
        order = settle_order(Cells(table, options, notes), values, symbols, days)

    rates = {
        name: numbers(name)
        for name in ("rate", "dividend_yield")
        if name in columns and getattr(options, name) is None
        if not any("%" in str(cell) for cell in chunk.sample(columns[name]))
    }
    rate_unit = options.rate_unit or _rate_unit(sheet.name, columns, rates, notes)
    return Conventions(
        marks, tenor, _PER_YEAR.get(unit), expiry, order, 100.0 if rate_unit == "percent" else 1.0
    )


def decimal_marks(sheet: Sheet, cells: dict[str, np.ndarray], given: str | None) -> dict[str, str]:
    """Each column's decimal mark, from its own cells where they tell and else from the other columns'."""
    texts = {name: column for name, column in cells.items() if column.dtype == object}
    if given:
        return dict.fromkeys(texts, given)
    votes = {name: decimal_votes(dict.fromkeys(column)) for name, column in texts.items()}
    marks = {name: "point" if p >= c else "comma" for name, (p, c, _) in votes.items() if p or c}
    overall = set(marks.values())
    for name, (_, _, doubtful) in votes.items():
        if name not in marks and len(overall) == 1:
            marks[name] = next(iter(overall))
        elif name not in marks and doubtful and ("," in doubtful or sheet.separator == ";"):
            raise InputError(
                f"{sheet.name}: the {name} {shown(doubtful)} may be a decimal or a number of thousands. "
                "Say which mark is the decimal one with --decimal point or --decimal comma."
            )
    return marks


def _timing_fields(
    name: str, chunk: Chunk, columns: Columns, options: ReadOptions
) -> tuple[str | None, str | None]:
    """A number of years or days outranks dates, unless --date asks for another day."""
    present = [field for field in ("maturity", "years", "days", "expiry") if field in columns]
    samples = {field: chunk.sample(columns[field], 20) for field in present}
    dated = [f for f in ("expiry", "maturity") if f in present and _mostly_dates(samples[f])]
    tenor = next((field for field in present if field not in dated), None)
    if tenor == "expiry" and not any(map(_is_tenor, samples["expiry"])):
        tenor, dated = None, ["expiry"]
    has_dates = bool(dated) or "symbol" in columns
    if options.expiry and (tenor or has_dates):
        raise InputError(f"{name} says when its contracts expire. Leave out --expiry.")
    if tenor and not (options.date and has_dates):
        return tenor, None
    if not (has_dates or options.expiry):
        raise InputError(
            f"{name} has no maturity, days or expiry column. Add one, name yours with "
            "--columns 'maturity=HEADER', or give a single expiry with --expiry YYYY-MM-DD."
        )
    if "date" not in columns and not options.date:
        raise InputError(f"{name} does not say on which day to price. Give it with --date YYYY-MM-DD.")
    return None, dated[0] if dated else None


def _is_date(cell: object) -> bool:
    return any(pair and pair[0] == pair[0] for pair in (parse_date(cell, "mdy"), parse_date(cell, "dmy")))


def _is_tenor(cell: object) -> bool:
    values = (parse_number(cell), parse_number(cell, "comma"), parse_tenor(cell))
    return any(value is not None and value < 25_000 for value in values)


def _mostly_dates(sample: np.ndarray) -> bool:
    return sum(map(_is_date, sample)) > sum(map(_is_tenor, sample))


def _maturity_unit(place: str, values: np.ndarray, notes: list[str]) -> str:
    """Years, unless the numbers look like days or months."""
    seen = np.unique(values[(values > 0) & (values < 25_000)])
    if not len(seen) or seen[-1] <= 5:
        return "years"
    is_whole = bool((seen % 1 == 0).all())
    is_monthly = {3, 6, 12} <= set(seen) and 4 not in seen
    if np.median(seen) > 50 or (
        (is_monthly or not np.isin(seen, _USUAL_YEARS).all()) if is_whole else seen[0] > 10
    ):
        raise InputError(
            f"{place} runs from {seen[0]:g} to {seen[-1]:g}, which may be days, months or years. "
            "Say which with --maturity-unit."
        )
    if is_whole:
        notes.append(f"{place} is read as years; --maturity-unit changes that.")
    return "years"


def _rate_unit(name: str, columns: Columns, rates: dict[str, np.ndarray], notes: list[str]) -> str:
    """The rate and the yield share a unit, so either can show that both are percentages."""
    sizes = {
        field: np.quantile(np.nan_to_num(abs(values)), 0.5, method="lower") for field, values in rates.items()
    }
    if not sizes:
        return "decimal"
    largest = max(sizes, key=lambda field: sizes[field])
    header, size = columns.header(largest), sizes[largest]
    is_mixed = any(0 < other < 0.25 for other in sizes.values())
    if (size >= 1 and not is_mixed) or any(columns.units[field] == "percent" for field in sizes):
        notes.append(f"Rates and yields are read as percentages: {header} is about {size:.3g}.")
        return "percent"
    if size >= 0.25:
        raise InputError(
            f"{name}: {header} is about {size:.3g}, which may mean {size:.3g}% or {size:.0%}. "
            "Say which with --rate-unit percent or --rate-unit decimal."
        )
    return "decimal"
