"""How much of a device's memory a call may use, and what to do when that turns out to be too much."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

from jaxvol.runtime.devices import active_devices
from jaxvol.runtime.process import card_sharers, is_out_of_memory

T = TypeVar("T")

_DEFAULT_BYTES = 6e9  # for one call, on a device that does not report its size
_SHARE = 0.75  # of what JAX may allocate; the rest is for arrays that outlive a call

# Lowered after each shortage, since XLA waits for some seconds before it gives up on an allocation.
_ceiling = math.inf


def memory_budget() -> float:
    """The bytes that one call may use on each device: its process's share of the smallest."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in active_devices()]
    return min(_ceiling, *(_SHARE * limit / card_sharers() if limit else _DEFAULT_BYTES for limit in limits))


def items_that_fit(bytes_each: float | None, most: int) -> int:
    """How many items one call may take on each device: `most`, or else a power of two, and at least 1.

    The answer depends on the card, so give it to a `Program` in its static argument, and never ask inside one.
    Items of unknown size are taken to fit.
    """
    if not bytes_each or (room := memory_budget() / bytes_each) >= most:
        return most
    return 2 ** max(0, math.floor(math.log2(room)))


def in_batches(
    compute: Callable[[int, int], T],
    count: int,
    size: int,
    *,
    least: int = 1,
    bytes_each: float | None = None,
) -> Iterator[T]:
    """`compute(start, size)` for each batch of `count` items. The last batch may reach past the end.

    If the device runs out of memory, the batch is halved, with a warning, down to `least` items. So `compute`
    must wait for its result. Given `bytes_each`, an item's bytes on each device, later budgets are lowered too.
    """
    global _ceiling
    start = 0
    while start < count:
        try:
            result = compute(start, size)
        except Exception as error:
            if not is_out_of_memory(error) or size <= least:
                raise
            size = least * -(-size // (2 * least))
            _ceiling = min(_ceiling, size * bytes_each if bytes_each else math.inf)
            warnings.warn(
                "The device ran out of memory, so the work goes on in smaller batches.", stacklevel=1
            )
        else:
            start += size
            yield result
