"""Running many tasks, such as fits, side by side. A task is plain code that calls `run` when it needs a device.

Each task is a coroutine (a greenlet) in the caller's thread, and `run` pauses it so that the others get a turn.
On one CPU, the cores compute its jobs meanwhile. On a GPU, or on several devices, the jobs of all the paused tasks
go to the device together, and like jobs become one call.
"""

import contextvars
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

from jaxvol.runtime.jobs import Job, cores, prefers_wide_batches, run_stacked, start_on_cores

_MOST_TASKS = 256  # under way at a time, which bounds the host's memory
_TASKS_PER_CORE = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Task(greenlet):
    """While it is paused, `output` is the jobs that it waits for. Once it has ended, that is its result."""

    output: Any = None


def run(*jobs: Job) -> list[Any]:
    """Each job's result, as NumPy arrays."""
    if prefers_wide_batches():
        return _pause(jobs) or run_stacked(jobs)
    wait = start_on_cores(jobs, is_alone=not isinstance(getcurrent(), _Task))
    _pause(())
    return wait()


def stream(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`task` of each item, in order. Items are taken only as there is room for them."""
    waiting, tasks, is_batched = iter(items), deque[_Task](), prefers_wide_batches()
    most = _MOST_TASKS if is_batched else min(_TASKS_PER_CORE * cores(), _MOST_TASKS)
    try:
        while True:
            if not (is_batched and tasks):  # tasks that start together ask for like jobs together
                for item in itertools.islice(waiting, most - len(tasks)):
                    tasks.append(new := _Task(functools.partial(task, item)))
                    new.gr_context = contextvars.copy_context()  # which holds NumPy's settings
                    new.output = new.switch()
            if not tasks:
                return
            _resume([each for each in tasks if not each.dead])
            while tasks and tasks[0].dead:
                yield tasks.popleft().output
    finally:
        for each in tasks:  # after an error or an interrupt, free what the paused tasks hold
            each.throw()


def together(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`task` of each of a few items, which may be the parts of another task. One CPU takes them one by one."""
    return list((stream if prefers_wide_batches() else map)(task, items))


def _pause(jobs: Sequence[Job]) -> list[Any] | None:
    """Let the other tasks run. Returns the jobs' results, or None if the caller must run the jobs itself."""
    task = getcurrent()
    return task.parent.switch(jobs) if isinstance(task, _Task) and task.parent is not None else None


def _resume(paused: list[_Task]) -> None:
    """Run the jobs of these tasks as one batch, and let each task go on to its next pause."""
    try:
        results = iter(run(*(job for each in paused for job in each.output)))
    except Exception:  # such as lack of memory; each task then runs its own jobs, and meets its own error
        results = iter(())
    for each in paused:
        each.output = each.switch(list(itertools.islice(results, len(each.output))))
