"""Running many plans at once.

A plan is a generator that yields jobs and is sent their results, so it reads as a recipe for one problem.
On a GPU, or on several devices, all plans go in step, and their like jobs become one call. On one CPU, this
thread takes the plans in turn, while the cores work through the jobs of the others.
"""

import itertools
import sys
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Generic, TypeVar

from jaxvol.runtime.jobs import Job, Started, cores, is_wide, run_wide

_MOST_PLANS = 256  # under way at a time, which bounds the host's memory
_PLANS_PER_CORE = 4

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
            yield from _in_step(together(window))
    else:
        yield from _in_turn(waiting, 1 if on_one_core else cores())


def run_plan(plan: Plan[T]) -> T:
    (result,) = run_plans([plan])
    return result


def _in_step(plan: Plan[T]) -> T:
    reply: Any = None
    while True:
        try:
            jobs = _resume(plan, reply)
        except StopIteration as end:
            return end.value
        try:
            reply = run_wide(jobs)
        except Exception as error:
            reply = error


class _Turn(Generic[T]):
    """A plan, with the jobs that it waits for or else its result."""

    result: T

    def __init__(self, plan: Plan[T]) -> None:
        self.plan, self.is_done = plan, False
        self.started: Started | None = None

    def is_ready(self) -> bool:
        return self.started is None or self.started.is_ready()

    def advance(self, width: int, is_alone: bool) -> None:
        try:
            jobs = _resume(self.plan, self.started and self.started.results())
        except StopIteration as end:
            self.result, self.is_done, self.started = end.value, True, None
        else:
            self.started = Started(jobs, width, is_alone)


def _in_turn(waiting: Iterator[Plan[T]], width: int) -> Iterator[T]:
    """One thread does all the host's work: NumPy lets go of the interpreter so often that two would crawl."""
    most = min(_PLANS_PER_CORE * width, _MOST_PLANS // 2)
    unreported: deque[_Turn[T]] = deque()
    running: list[_Turn[T]] = []  # the longest waiting first
    while True:
        for plan in itertools.islice(waiting, min(most - len(running), 2 * most - len(unreported))):
            running.append(_Turn(plan))
            unreported.append(running[-1])
        if not running:
            return
        turn = next((turn for turn in running if turn.is_ready()), running[0])
        turn.advance(width, is_alone=len(running) < width)
        running.remove(turn)
        running += [turn] * (not turn.is_done)
        while unreported and unreported[0].is_done:
            yield unreported.popleft().result


def _resume(plan: Plan[T], reply: Any) -> list[Job]:
    """Jobs that failed raise inside the plan that asked for them."""
    return plan.throw(reply) if isinstance(reply, Exception) else plan.send(reply)
