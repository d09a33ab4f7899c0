"""How much of a table is accepted. A month of SPX quotes is about 300,000 rows and 35 MB.

Bytes, rows and cells are bounded only for a table that is held whole, and not for one that is streamed.
"""

from jaxvol.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = 1_000


def check(name: str, *, size: int = 0, rows: int = 0, cells: int = 0, columns: int = 0) -> None:
    """Refuse a table with too many bytes (once uncompressed), rows, cells or columns."""
    for count, most, limit in (
        (columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns. Remove those that are unused"),
        (size, MAX_BYTES, f"{MAX_BYTES / 2**20:g} MB, uncompressed. Split it"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows. Split it"),
        (cells, MAX_CELLS, f"{MAX_CELLS:,} cells. Split it, or remove the unused columns"),
    ):
        if count > most:
            raise InputError(f"{name} is over the limit of {limit}.")
