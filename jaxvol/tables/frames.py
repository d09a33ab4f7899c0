"""A pandas DataFrame as a table of one chunk."""

from itertools import chain, islice

import numpy as np
import pandas as pd

from jaxvol.tables import limits
from jaxvol.tables.columns import HEAD_ROWS, Chunk, Column, FindHeader, Table


def open_frame(name: str, frame: pd.DataFrame, find_header: FindHeader) -> Table:
    """Rows are numbered by position, from 0. The header may be among them, as `header=None` leaves it."""
    limits.check(name, rows=len(frame), columns=frame.shape[1])
    is_named = any(level is not None and level not in frame.columns for level in frame.index.names)
    is_axis = not isinstance(frame.index, pd.RangeIndex) and frame.index.names == [
        None
    ]  # as a matrix's may be
    if is_named or is_axis:
        frame = frame.reset_index(allow_duplicates=True)
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    at, header = find_header(islice(chain([labels], zip(*columns, strict=True)), HEAD_ROWS))
    above = list(islice(chain([labels], zip(*columns, strict=True)), at))
    chunk = Chunk.of((Column(cells[at:]) for cells in columns), np.arange(at, len(frame)))
    return Table.under(name, above, header, iter([chunk]), first_line=-1)


def _cells(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM":
        return column.to_numpy()
    cells = column.to_numpy(object, na_value=np.nan)
    if len(cells) and getattr(cells[0], "ndim", None) == 0:  # scalars of NumPy or JAX
        return np.array([cell.item() if hasattr(cell, "item") else cell for cell in cells], object)
    try:
        pd.unique(cells if column.dtype == object else cells[:1])
    except TypeError:  # lists and dicts
        return np.array(list(map(str, cells)), object)
    return cells
