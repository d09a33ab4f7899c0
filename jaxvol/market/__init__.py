"""From a user's file to a `Chain`. Names load on first use, so that `--help` does not wait for pandas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvol.market.chain import Chain
    from jaxvol.market.options import ReadOptions
    from jaxvol.market.read import read_chain, read_days
    from jaxvol.market.sample import sample_chain

_HOMES = {
    "Chain": "chain",
    "ReadOptions": "options",
    "read_chain": "read",
    "read_days": "read",
    "sample_chain": "sample",
}

__all__ = ["Chain", "ReadOptions", "read_chain", "read_days", "sample_chain"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
