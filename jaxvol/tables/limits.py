"""How much input is accepted. A month of SPX is about 300,000 rows and 35 MB, with 50 expiries a day."""

from jaxvol.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_EXPIRIES = 2_000

_REMEDY = "Split it by date or underlying."


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_BYTES / 2**20:g} MB, uncompressed. {_REMEDY}")


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} is over the limit of {MAX_ROWS:,} rows. {_REMEDY}")


def check_columns(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} is over the limit of {MAX_COLUMNS:,} columns. Remove those that are unused."
        )


def check_expiries(name: str, expiries: int) -> None:
    if expiries > MAX_EXPIRIES:
        raise InputError(
            f"{name} has {expiries:,} distinct maturities, over the limit of {MAX_EXPIRIES:,}. "
            "Give the quotes of one expiry the same maturity, or split the file."
        )
