"""Tasks and their jobs, on a CPU's cores and as wide batches."""

import jax
import numpy as np
import pytest

from jaxvol.runtime import memory, side_by_side
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import gpu_forms
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.side_by_side import run, stream, together


def affine(power, offset, item):
    if power < 0:
        raise ValueError("no such power")
    return item**power + offset


PROGRAM = BatchProgram(affine, capacity=4)


def task(number):
    power = -1 if number < 0 else 2
    try:
        (squares,) = run(Job(PROGRAM, power, np.float64(number), np.arange(1.0 + 7 * abs(number))))
    except ValueError as error:
        return str(error)
    if number % 2:
        (squares,) = run(Job(PROGRAM, 1, np.float64(-number), squares))
    return squares.tolist()


def expected(number):
    return (np.arange(1.0 + 7 * number) ** 2 + (0 if number % 2 else number)).tolist()


@pytest.fixture(params=["one core", "three cores", "wide"])
def machine(request, monkeypatch):
    monkeypatch.setattr(side_by_side, "cores", lambda: 3 if request.param == "three cores" else 1)
    with gpu_forms(request.param == "wide"):
        yield


@pytest.mark.parametrize("count", [1, 2, 12])
def test_results_come_in_order_and_a_failing_job_fails_its_task_alone(machine, count):
    assert list(stream(task, [*range(count), -1, 3])) == [
        *map(expected, range(count)),
        "no such power",
        expected(3),
    ]


def test_a_task_may_have_tasks_of_its_own(machine):
    results = stream(lambda count: together(task, range(count)), [3, 0, 1, 4])
    assert list(results) == [[*map(expected, range(count))] for count in (3, 0, 1, 4)]


def test_an_error_in_a_task_reaches_the_caller(machine):
    with pytest.raises(ZeroDivisionError):
        list(stream(lambda number: task(1 // number), [1, 0, 1]))


def test_tasks_have_the_caller_s_precision(machine):
    with jax.enable_x64(False):
        assert list(stream(lambda _: jax.numpy.ones(1).dtype, range(2))) == [np.float32] * 2


def test_tasks_keep_their_numpy_settings_to_themselves(machine):
    def setting(action):
        with np.errstate(over=action):
            task(2)
            return np.geterr()["over"], np.geterr()["under"]

    with np.errstate(under="raise"):
        assert list(stream(setting, ["ignore", "raise"])) == [("ignore", "raise"), ("raise", "raise")]


def test_an_interrupt_unwinds_every_paused_task(machine):
    ended = []

    def interrupted(number):
        try:
            task(2)
            if number == 0:
                raise KeyboardInterrupt
            task(2)
        finally:
            ended.append(number)

    with pytest.raises(KeyboardInterrupt):
        list(stream(interrupted, range(3)))
    assert ended == [0, 1, 2]


def test_tasks_are_taken_only_as_there_is_room(machine):
    taken = []
    results = stream(task, (taken.append(number) or 0 for number in range(10**6)))
    assert next(results) == expected(0)
    results.close()
    assert len(taken) <= 256


@pytest.mark.parametrize("machine", ["wide"], indirect=True)
def test_like_jobs_share_a_call_until_memory_runs_short(machine, monkeypatch):
    groups, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *given: groups.append(len(given[2])) or call(*given))
    monkeypatch.setattr(Program, "memory", lambda *_: 1e9)
    for budget, calls in ((1e12, [16]), (6e9, [4] * 4)):
        monkeypatch.setattr(memory, "memory_budget", lambda budget=budget: budget)
        groups.clear()
        assert list(stream(task, [2] * 16)) == [expected(2)] * 16
        assert groups == calls
