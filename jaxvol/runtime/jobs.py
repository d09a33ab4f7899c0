"""Running a job, which is `function(static, shared, item)` for every item of a batch.

On a GPU, or on several devices, like jobs are stacked into one vmapped, sharded call. On one CPU so wide a batch
would not fit in the cache, so each core loops over its share of the items in compiled code.
"""

import contextlib
import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded
from jaxvol.runtime.memory import in_batches, items_that_fit
from jaxvol.runtime.shapes import Tree, joined, next_power, padded, taken

try:  # A CPU runs one stream's calls in turn, and different streams side by side.
    from jaxlib.xla_client import execution_stream_id as _on_stream
except ImportError:  # not a promised part of JAX; without it a single fit uses one core
    _on_stream = contextlib.nullcontext  # type: ignore[assignment]

_MOST_ITEMS = 64  # that go with one copy of `shared` in a stacked call
_PIECES_PER_CORE = 3  # items differ in cost, so small pieces keep the cores equally busy
_STREAMS = itertools.cycle(range(1, 1025))


def prefers_wide_batches() -> bool:
    """Whether work should come in the widest batches and the fewest steps, as on a GPU or on several devices."""
    return not is_cpu() or len(active_devices()) > 1


@functools.cache
def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class BatchProgram:
    """`function(static, shared, item)`, compiled for batches. One call on a CPU has room for `capacity` items."""

    def __init__(self, function: Callable[..., Any], capacity: int, **options: bool) -> None:
        def in_turn(static: Hashable, shared: Any, batch: Any, count: Array) -> Any:
            def one(index: Array | int) -> Any:
                return function(static, shared, taken(batch, index))

            if capacity == 1:
                return jax.tree.map(lambda x: x[None], one(0))
            traced_once = jax.jit(one)
            blank = jax.tree.map(
                lambda x: jnp.zeros((capacity, *x.shape), x.dtype), jax.eval_shape(traced_once, count)
            )
            return lax.fori_loop(
                0,
                count,
                lambda i, done: jax.tree.map(lambda x, y: x.at[i].set(y), done, traced_once(i)),
                blank,
            )

        def at_once(key: tuple[Hashable, tuple[jax.Device, ...]], shared: Any, batch: Any) -> Any:
            groups = jax.vmap(jax.vmap(functools.partial(function, key[0]), (None, 0)))
            return sharded(lambda _, pair: groups(*pair), key[1])(None, (shared, batch))

        in_turn.__name__, at_once.__name__ = function.__name__, f"wide_{function.__name__}"
        self.capacity, self.in_turn, self.at_once = capacity, Program(in_turn, **options), Program(at_once)


class Job(NamedTuple):
    """`shared` and `batch` are pytrees of NumPy arrays. The result has the leading axis of `batch`."""

    program: BatchProgram
    static: Any  # hashable
    shared: Any
    batch: Any
    is_x64: bool = True

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.batch)[0])

    def precision(self) -> contextlib.AbstractContextManager[None]:
        return jax.enable_x64(self.is_x64 and bool(jax.enable_x64.value))

    def prepare(self) -> None:
        """Start to load or compile, in the background, what a job like this one will need on a CPU."""
        with self.precision():
            self.program.in_turn.prepare(self.static, *self.piece(0, 1))

    def piece(self, start: int, size: int) -> tuple[Any, ...]:
        """The arguments of one call on a CPU."""
        items = padded(taken(self.batch, slice(start, start + size)), self.program.capacity)
        return _in_working_precision((self.shared, items, np.int32(size)))


def start_on_cores(jobs: Sequence[Job], is_alone: bool) -> Callable[[], list[Any]]:
    """Start jobs on a CPU, and return a function that waits for their results.

    Jobs that have the machine to themselves are cut into pieces, so as to use every core.
    """
    most = -(-sum(job.size for job in jobs) // (_PIECES_PER_CORE * cores() if is_alone else 1))
    started: list[list[tuple[Any, int]]] = []
    for job in jobs:
        started.append([])
        for start in range(0, job.size, step := min(job.program.capacity, most)):
            size = min(step, job.size - start)
            with job.precision(), _on_stream(next(_STREAMS)):
                started[-1].append((job.program.in_turn(job.static, *job.piece(start, size)), size))

    def fetched(result: Tree, size: int) -> Tree:
        return jax.tree.map(lambda x: np.asarray(x)[:size], result)

    return lambda: [joined(*itertools.starmap(fetched, pieces)) for pieces in started]


def on_cores(calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """The result of each call of a `Program`, in order and as NumPy arrays. A few run side by side on each core."""
    started = deque[Any]()
    for call in calls:
        with _on_stream(next(_STREAMS)):
            started.append(call())
        if len(started) > _PIECES_PER_CORE * cores():
            yield jax.device_get(started.popleft())
    yield from map(jax.device_get, started)


def run_stacked(jobs: Sequence[Job]) -> list[Any]:
    """Each job's result, with like jobs in one call."""
    alike: dict[Hashable, list[int]] = {}
    for index, job in enumerate(jobs):
        shapes = [x.shape for x in jax.tree.leaves((job.shared, taken(job.batch, 0)))]
        alike.setdefault((job.program, job.static, job.is_x64, *shapes), []).append(index)
    results: dict[int, Any] = {}
    for indices in alike.values():
        with jobs[indices[0]].precision():
            results.update(zip(indices, _run_alike([jobs[index] for index in indices]), strict=True))
    return [results[index] for index in range(len(jobs))]


def _run_alike(jobs: list[Job]) -> list[Any]:
    """Like jobs as arrays (group, item). Both sizes are powers of four, so few shapes are compiled."""
    program, static, devices = jobs[0].program.at_once, jobs[0].static, active_devices()
    most = max(job.size for job in jobs) * min(1, len(jobs) / len(devices))
    least = 1 if is_cpu() else jobs[0].program.capacity  # a GPU has lanes to spare
    width = min(_MOST_ITEMS, next_power(max(least, most), 4))
    groups = [
        (job.shared, padded(taken(job.batch, slice(start, start + width)), width))
        for job in jobs
        for start in range(0, job.size, width)
    ]

    def stacked(some: list[Any], count: int) -> Any:
        return _in_working_precision(padded(jax.tree.map(lambda *leaves: np.stack(leaves), *some), count))

    def call(start: int, count: int) -> Any:
        return jax.device_get(program((static, devices), *stacked(groups[start : start + count], count)))

    per_device = next_power(len(groups) / len(devices), 4)
    size = program.memory((static, devices[:1]), *stacked(groups[:1], 1)) if per_device > 1 else None
    count = items_that_fit(size, per_device) * len(devices)
    calls = in_batches(call, len(groups), count, least=len(devices), bytes_each=size and size / len(devices))
    items = jax.tree.map(lambda x: x.reshape(x.shape[0] * width, *x.shape[2:]), joined(*calls))
    firsts = np.cumsum([0, *(job.size + -job.size % width for job in jobs)])
    return [taken(items, slice(first, first + job.size)) for job, first in zip(jobs, firsts, strict=False)]


def _in_working_precision(tree: Tree) -> Tree:
    if jax.enable_x64.value:
        return tree
    with np.errstate(all="ignore"):  # a huge bound becomes infinite, which means the same
        return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, tree)
