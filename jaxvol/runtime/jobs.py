"""A job is `function(static, shared, item)` for every item of a batch.

On a GPU, or on several devices, like jobs are stacked into one vmapped, sharded call. On one CPU a wide batch
would only leave the cache, so each core loops over its share in compiled code.
"""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded

try:
    from jaxlib.xla_client import execution_stream_id as _on_stream
except ImportError:  # not a promised part of JAX; without it the cores only take turns
    _on_stream = contextlib.nullcontext  # type: ignore[assignment]

MEMORY_BUDGET = 6e9  # bytes on each device, for one call
_GROUP = 64  # most items that go with one copy of `shared` in a wide call
_PIECES_PER_CORE = 3  # items differ in cost, so small pieces keep the cores level
_STREAMS = itertools.cycle(range(1, 1025))


def is_wide() -> bool:
    """Whether work should come in the widest batches and the fewest steps."""
    return not is_cpu() or len(active_devices()) > 1


class BatchProgram:
    """`function(static, shared, item)`, compiled for batches. A CPU's call has room for `capacity` items."""

    def __init__(self, function: Callable[[Any, Any, Any], Any], capacity: int, **options: bool) -> None:
        def in_turn(static: Any, shared: Any, batch: Any, count: Any) -> Any:
            def one(index: Any) -> Any:
                return function(static, shared, jax.tree.map(lambda x: x[index], batch))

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

        def at_once(key: tuple[Any, tuple[Any, ...]], shared: Any, batch: Any) -> Any:
            groups = jax.vmap(jax.vmap(functools.partial(function, key[0]), (None, 0)))
            return sharded(lambda _, pair: groups(*pair), key[1])(None, (shared, batch))

        in_turn.__name__, at_once.__name__ = function.__name__, f"wide_{function.__name__}"
        self.capacity, self.in_turn, self.at_once = capacity, Program(in_turn, **options), Program(at_once)


class Job(NamedTuple):
    """`shared` and `batch` are pytrees of NumPy arrays. The result has the leading axis of `batch`."""

    program: BatchProgram
    static: Any
    shared: Any
    batch: Any
    is_x64: bool = True

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(jax.tree.leaves(self.batch)[0])

    def precision(self) -> contextlib.AbstractContextManager[None]:
        return jax.enable_x64(self.is_x64 and bool(jax.enable_x64.value))

    def prepare(self) -> None:
        """Start to load or compile, in the background, what a job like this one will need."""
        if not is_wide():
            with self.precision():
                self.program.in_turn.prepare(self.static, *_cpu_arguments(self, 0, 1))


@functools.cache
def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Started:
    """Jobs that run on `width` cores while the caller goes on. If they are `alone`, they are cut up to fill those.

    A CPU runs one stream's calls in turn, and different streams side by side.
    """

    def __init__(self, jobs: list[Job], width: int, is_alone: bool) -> None:
        counts = [job.count for job in jobs]
        most = -(-sum(counts) // (_PIECES_PER_CORE * width if is_alone else 1))
        self._pieces: list[list[tuple[Any, int]]] = [[] for _ in jobs]
        self._error: Exception | None = None
        try:
            for job, count, pieces in zip(jobs, counts, self._pieces, strict=True):
                for start in range(0, count, size := min(job.program.capacity, most)):
                    stop = min(start + size, count)
                    with (
                        job.precision(),
                        _on_stream(next(_STREAMS) if width > 1 else threading.get_native_id()),
                    ):
                        result = job.program.in_turn(job.static, *_cpu_arguments(job, start, stop))
                    pieces.append((result, stop - start))
        except Exception as error:
            self._error = error

    def is_ready(self) -> bool:
        return all(jax.tree.leaves(result)[0].is_ready() for own in self._pieces for result, _ in own)

    def results(self) -> list[Any] | Exception:
        """Each job's, once all have ended, or why one failed."""
        try:
            return self._error or [
                _joined([_sliced(jax.tree.map(np.asarray, result), 0, count) for result, count in own])
                for own in self._pieces
            ]
        except Exception as error:
            return error


def _cpu_arguments(job: Job, start: int, stop: int) -> tuple[Any, ...]:
    return _cast((job.shared, _padded(job.batch, start, stop, job.program.capacity), np.int32(stop - start)))


def run_wide(jobs: list[Job]) -> list[Any]:
    """Each job's result, with like jobs in one call."""
    alike: dict[Any, list[int]] = {}
    for index, job in enumerate(jobs):
        shapes = [x.shape for x in jax.tree.leaves(job.shared)] + [
            x.shape[1:] for x in jax.tree.leaves(job.batch)
        ]
        alike.setdefault((job.program, job.static, job.is_x64, *shapes), []).append(index)
    results: dict[int, Any] = {}
    for indices in alike.values():
        with jobs[indices[0]].precision():
            results.update(zip(indices, _run_stacked([jobs[index] for index in indices]), strict=True))
    return [results[index] for index in range(len(jobs))]


def _run_stacked(jobs: list[Job]) -> list[Any]:
    """Like jobs as arrays (group, item). Both sizes are powers of four, so few shapes are compiled."""
    program, static, devices = jobs[0].program.at_once, jobs[0].static, active_devices()
    most = max(job.count for job in jobs)
    least = 1 if is_cpu() else jobs[0].program.capacity  # a card has lanes to spare
    width = min(_GROUP, _power_of_four(max(least, most * min(1, len(jobs) / len(devices)))))
    spans = [[(start, min(start + width, job.count)) for start in range(0, job.count, width)] for job in jobs]
    groups = [
        (job.shared, _padded(job.batch, *span, width))
        for job, own in zip(jobs, spans, strict=True)
        for span in own
    ]

    def stacked(some: list[Any], count: int) -> Any:
        return _cast(jax.tree.map(lambda *leaves: np.stack(leaves), *some, *some[-1:] * (count - len(some))))

    each = _power_of_four(len(groups) / len(devices))
    if each > 1:
        room = MEMORY_BUDGET / program.memory((static, devices[:1]), *stacked(groups[:1], 1))
        each = min(each, 2 ** max(0, math.floor(math.log2(room))))
    count, parts = each * len(devices), []
    for start in range(0, len(groups), count):
        result = jax.device_get(program((static, devices), *stacked(groups[start : start + count], count)))
        parts += [jax.tree.map(lambda x, row=row: x[row], result) for row in range(count)]
    following = iter(parts)
    return [_joined([_sliced(next(following), 0, stop - start) for start, stop in own]) for own in spans]


def _cast(tree: Any) -> Any:
    if jax.enable_x64.value:
        return tree
    with np.errstate(all="ignore"):  # spare room holds arbitrary bits
        return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, tree)


def _power_of_four(least: float) -> int:
    return 4 ** max(0, math.ceil(math.log2(least) / 2))


def _padded(batch: Any, start: int, stop: int, size: int) -> Any:
    if stop - start == size:
        return _sliced(batch, start, stop)
    index = np.minimum(np.arange(start, start + size), stop - 1)
    return jax.tree.map(lambda x: x[index], batch)


def _sliced(batch: Any, start: int, stop: int) -> Any:
    return jax.tree.map(lambda x: x[start:stop], batch)


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
