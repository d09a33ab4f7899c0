"""Plans and their jobs, on a CPU's cores and as wide batches."""

import numpy as np
import pytest

from jaxvol.runtime import jobs, plans
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.jobs import BatchProgram, Job
from jaxvol.runtime.plans import run_plans


def affine(power, offset, item):
    if power < 0:
        raise ValueError("no such power")
    return item**power + offset


PROGRAM = BatchProgram(affine, capacity=4)


def plan(number, power=2):
    try:
        (squares,) = yield [Job(PROGRAM, power, np.float64(number), np.arange(1.0 + 7 * number))]
    except ValueError as error:
        return str(error)
    if number % 2:
        (squares,) = yield [Job(PROGRAM, 1, np.float64(-number), squares)]
    return squares.tolist()


def expected(number):
    return (np.arange(1.0 + 7 * number) ** 2 + (0 if number % 2 else number)).tolist()


@pytest.fixture(params=["one core", "three cores", "wide"])
def machine(request, monkeypatch):
    monkeypatch.setattr(plans, "cores", lambda: 3 if request.param == "three cores" else 1)
    monkeypatch.setattr(jobs, "is_cpu", lambda: request.param != "wide")


@pytest.mark.parametrize("count", [1, 2, 12])
def test_results_come_in_order_and_a_failing_job_fails_its_plan_alone(machine, count):
    mixed = [*map(plan, range(count)), plan(1, power=-1), plan(3)]
    assert list(run_plans(mixed)) == [*map(expected, range(count)), "no such power", expected(3)]


def test_plans_are_taken_only_as_there_is_room(machine):
    taken = []
    results = run_plans(taken.append(number) or plan(0) for number in range(10**6))
    assert next(results) == expected(0)
    results.close()
    assert len(taken) <= 256


def test_like_jobs_share_a_call_until_memory_runs_short(monkeypatch):
    monkeypatch.setattr(jobs, "is_cpu", lambda: False)
    groups, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *given: groups.append(len(given[2])) or call(*given))
    monkeypatch.setattr(Program, "memory", lambda *_: 1e9)
    for budget, calls in ((1e12, [16]), (6e9, [4] * 4)):
        monkeypatch.setattr(jobs, "MEMORY_BUDGET", budget)
        groups.clear()
        assert list(run_plans(plan(2) for _ in range(16))) == [expected(2)] * 16
        assert groups == calls
