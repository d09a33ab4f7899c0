"""Contracts arranged in rows of one maturity each, so that a row shares its transform."""

from typing import NamedTuple

import numpy as np


class Tiles(NamedTuple):
    """`source[row, column]` is the contract in each slot, and `slot[contract]` its flat position.

    Spare slots repeat a contract. Rows from `used` on are spare altogether.
    """

    source: np.ndarray
    slot: np.ndarray
    used: int


def next_power(count: int, base: int = 2) -> int:
    """The least power of `base` that is at least `count`. Padding to these keeps compiled shapes few."""
    power = 1
    while power < count:
        power *= base
    return power


def row_count(sizes: np.ndarray, width: int) -> int:
    """How many rows of `width` groups of these sizes fill."""
    return int((-(-sizes // width)).sum())


def arrange(group: np.ndarray, width: int, rows: int) -> Tiles:
    """Lay out contracts, numbered by `group` from 0, in `rows` rows of `width`."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    row_counts = -(-sizes // width)
    first_contract, first_row = np.cumsum(sizes) - sizes, np.cumsum(row_counts) - row_counts
    slot = np.empty_like(order)
    slot[order] = np.arange(order.size) + np.repeat(first_row * width - first_contract, sizes)
    used = int(row_counts.sum())
    source = np.zeros((rows, width), order.dtype)
    source[:used] = np.repeat(order[first_contract], row_counts)[:, None]
    source.ravel()[slot] = np.arange(order.size)
    return Tiles(source, slot, used)
