"""Tables from DataFrames, Parquet files and workbooks, and the choice between those and text."""

import io
import warnings
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.column_map import NoTable, identify, is_header, lay_out
from jaxvol.market.parse.delimited import from_text
from jaxvol.market.parse.rows import SAMPLE_ROWS, Table, from_grid
from jaxvol.market.parse.source import load
from jaxvol.tables import limits
from jaxvol.tables.text import listed, shown


def open_table(source: Any, options: ReadOptions) -> Table:
    name, data = ("the DataFrame", b"") if isinstance(source, pd.DataFrame) else load(source)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(name, data, options)
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if isinstance(source, pd.DataFrame):
        return _from_frame(name, source, options)
    if data.startswith(b"PAR1"):
        return _from_frame(name, _parquet(name, data), options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return from_text(name, data, options)


def _from_frame(name: str, frame: pd.DataFrame, options: ReadOptions) -> Table:
    """Rows are numbered by position, from 0."""
    limits.check_rows(name, len(frame))
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    mapping = options.column_map()
    if len(frame) and is_header(identify(header, mapping)):
        sample = zip(*(cells[:: len(frame) // SAMPLE_ROWS + 1] for cells in columns), strict=True)
        layout = lay_out(name, header, list(sample), mapping)
        strikes = columns[layout.anchor]
        if strikes.dtype.kind in "fiu" and not np.isnan(strikes).any():  # so every row is a quote
            return Table(
                name, layout, dict(enumerate(columns)), np.arange(len(frame)), np.zeros(len(frame), bool)
            )
    return from_grid(name, chain([header], zip(*columns, strict=True)), options, first_row=-1)


def _cells(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        return column.to_numpy()
    cells = column.to_numpy(object, na_value=np.nan)
    if len(cells) and getattr(cells[0], "ndim", None) == 0:  # scalars of NumPy or JAX
        return np.array([cell.item() if hasattr(cell, "item") else cell for cell in cells], object)
    return cells if not len(cells) or cells[0].__hash__ else cells.astype(str).astype(object)


def _parquet(name: str, data: bytes) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file. To read it: pip install 'jaxvol[parquet]'.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.check_rows(name, about.num_rows)
        limits.check_bytes(name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        limits.check_bytes(name, about.num_rows * about.num_columns * 4)  # constant columns pack to nothing
        # Text stays dictionary-encoded, or one long repeated cell would be copied to every row.
        text = [column.name for column in file.schema_arrow if "string" in str(column.type)]
        return pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=text).read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Save it again.") from error


def _from_workbook(name: str, data: bytes, options: ReadOptions) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{name} is a workbook. To read it: pip install 'jaxvol[excel]'.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _first_chain(name, book.worksheets, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is not a readable workbook ({error}). Save it as xlsx or CSV.") from error


def _first_chain(name: str, sheets: list[Any], options: ReadOptions) -> Table:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
        if not sheets:
            raise unknown_name("sheet", options.sheet, titles)
    errors = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
        try:
            table = from_grid(name, sheet.iter_rows(values_only=True), options)
        except NoTable as error:
            errors.append(error)
            continue
        table.captions.insert(0, (0, [sheet.title]))
        if len(titles) > 1:
            others = listed([shown(title) for title in titles if title != sheet.title])
            table.notes.append(f"Read sheet {shown(sheet.title)} only; --sheet picks another ({others}).")
        return table
    raise errors[0]
