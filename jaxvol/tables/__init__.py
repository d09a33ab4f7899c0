"""Bytes to typed columns, in chunks and within limits. Nothing here knows finance.

`sources.open_table` is the way in. It gives a `columns.Table`, whose columns `numbers` and `dates` parse.
"""

import functools
import importlib
from types import ModuleType


@functools.cache
def optional(name: str) -> ModuleType | None:
    """A module, or None if it needs a package that is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None
