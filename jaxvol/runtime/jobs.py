"""Running many plans at once, so that their like steps become one batch.

A plan is a generator that yields jobs and is sent their results, so it reads as a recipe for one problem.
A job is `function(static, shared, item)` for every item of a batch.

On a GPU, or on several devices, the like jobs of all plans are stacked into one vmapped, sharded call.
On one CPU a wide batch would only leave the cache, so each core loops over its share in compiled code.
"""

import contextlib
import functools
import itertools
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded

MEMORY_BUDGET = 6e9  # bytes on each device, for one call
_MOST_PLANS = 256  # under way at a time, which bounds the host's memory
# Quick plans go in step even on a CPU, which keeps the host's code in the cache.
_CPU_WINDOW, _WINDOW_SECONDS = 6, 0.2
_GROUP = 64  # most items that go with one copy of `shared` in a wide call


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


T = TypeVar("T")
Plan = Generator[list[Job], list[Any], T]


def together(plans: Iterable[Plan[T]]) -> Plan[list[T]]:
    """One plan that takes the next step of every unfinished plan at the same time."""
    running = dict(enumerate(plans))
    replies: dict[int, Any] = dict.fromkeys(running)
    results: dict[int, T] = {}
    while True:
        asked = {}
        for index, plan in running.items():
            try:
                asked[index] = _resume(plan, replies[index])
            except StopIteration as end:
                results[index] = end.value
        running = {index: running[index] for index in asked}
        if not running:
            return [results[index] for index in sorted(results)]
        try:
            answers = iter((yield [job for jobs in asked.values() for job in jobs]))
            replies = {index: list(itertools.islice(answers, len(jobs))) for index, jobs in asked.items()}
        except Exception:  # one plan's jobs, or too little memory for all at once, must not fail the rest
            if len(asked) == 1:
                replies = dict.fromkeys(asked, sys.exception())
                continue
            for index, jobs in asked.items():
                try:
                    replies[index] = yield jobs
                except Exception as error:
                    replies[index] = error


def run_plans(plans: Iterable[Plan[T]], *, on_one_core: bool = False) -> Iterator[T]:
    """Each plan's result, in order. Plans are taken from `plans` only as there is room for them.

    `on_one_core` is for a thread of a cluster's worker, whose other threads have the other cores.
    """
    waiting = iter(plans)
    if is_wide():
        while window := list(itertools.islice(waiting, _MOST_PLANS)):
            yield from _follow(together(window), _run_wide)
        return
    if on_one_core:
        yield from (
            _on_own_stream(_follow)(plan, functools.partial(_run_on_cores, share=1)) for plan in waiting
        )
        return
    first = list(itertools.islice(waiting, cores()))
    run = functools.partial(_run_on_cores, share=cores() // max(len(first), 1))
    if len(first) == 1:
        yield from (_follow(plan, run) for plan in itertools.chain(first, waiting))
        return
    # NumPy lets go of the interpreter all the time, and threads that pass it back and forth both crawl.
    is_abandoned, host = threading.Event(), threading.Lock()

    def run_off_the_host(jobs: list[Job]) -> list[Any]:
        if is_abandoned.is_set():
            raise GeneratorExit
        host.release()
        try:
            return run(jobs)
        finally:
            host.acquire()

    waiting, window_size = itertools.chain(first, waiting), 1

    def follow(window: list[Plan[T]]) -> list[T]:
        nonlocal window_size
        with host:
            began = time.perf_counter()
            results = _follow(together(window), run_off_the_host)
        window_size = max(
            1, min(_CPU_WINDOW, int(_WINDOW_SECONDS * len(window) / (time.perf_counter() - began)))
        )
        return results

    with ThreadPoolExecutor(cores(), "jaxvol-plan") as pool:
        begun: deque[Future[list[T]]] = deque()
        try:
            while window := list(itertools.islice(waiting, window_size)):
                begun.append(pool.submit(_on_own_stream(follow), window))
                while begun and (len(begun) > 2 * cores() or begun[0].done()):
                    yield from begun.popleft().result()
            while begun:
                yield from begun.popleft().result()
        finally:
            is_abandoned.set()


def run_plan(plan: Plan[T]) -> T:
    (result,) = run_plans([plan])
    return result


@functools.cache
def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow(plan: Plan[T], run: Callable[[list[Job]], list[Any]]) -> T:
    reply: Any = None
    while True:
        try:
            jobs = _resume(plan, reply)
        except StopIteration as end:
            return end.value
        try:
            reply = run(jobs)
        except Exception as error:
            reply = error


def _resume(plan: Plan[T], reply: Any) -> list[Job]:
    """Jobs that failed raise inside the plan that asked for them."""
    return plan.throw(reply) if isinstance(reply, Exception) else plan.send(reply)


def _run_on_cores(jobs: list[Job], share: int) -> list[Any]:
    """Cut the jobs into pieces, which this thread and `share` − 1 others take in turn."""
    pieces: list[tuple[int, int, int]] = []
    total = sum(job.count for job in jobs)
    for index, job in enumerate(jobs):
        # Items differ in cost, so small pieces keep the cores level.
        size = min(job.program.capacity, -(-total // (3 * share if share > 1 else 1)))
        pieces += [(index, start, min(start + size, job.count)) for start in range(0, job.count, size)]
    queue, done = deque(pieces), {}

    def work() -> None:
        while True:
            try:
                index, start, stop = piece = queue.popleft()
            except IndexError:
                return
            with (job := jobs[index]).precision():
                result = job.program.in_turn(job.static, *_cpu_arguments(job, start, stop))
            done[piece] = _sliced(jax.tree.map(np.asarray, result), 0, stop - start)

    helpers = [_pool(os.getpid()).submit(_on_own_stream(work)) for _ in range(min(share, len(pieces)) - 1)]
    try:
        work()
    finally:
        queue.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [_joined([done[piece] for piece in own]) for _, own in itertools.groupby(pieces, lambda p: p[0])]


def _cpu_arguments(job: Job, start: int, stop: int) -> tuple[Any, ...]:
    return _cast((job.shared, _padded(job.batch, start, stop, job.program.capacity), np.int32(stop - start)))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), "jaxvol-job")


def _on_own_stream(function: Callable[..., T]) -> Callable[..., T]:
    """`function` for another thread, with this one's JAX settings. A CPU runs one stream's programs in turn."""
    is_x64, device = jax.enable_x64.value, jax.default_device.value
    try:
        from jaxlib.xla_client import execution_stream_id
    except ImportError:  # not a promised part of JAX; without it the cores only take turns
        execution_stream_id = contextlib.nullcontext  # type: ignore[assignment]

    def on_stream(*arguments: Any) -> T:
        with (
            jax.enable_x64(is_x64),
            jax.default_device(device),
            execution_stream_id(threading.get_native_id()),
        ):
            return function(*arguments)

    return on_stream


def _run_wide(jobs: list[Job]) -> list[Any]:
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
    index = np.minimum(np.arange(start, start + size), stop - 1)
    return jax.tree.map(lambda x: x[index], batch)


def _sliced(batch: Any, start: int, stop: int) -> Any:
    return jax.tree.map(lambda x: x[start:stop], batch)


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
