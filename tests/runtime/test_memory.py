"""Budgets on a card, and a lack of memory. The cards are stand-ins, and so are XLA's errors but for one."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.runtime import memory, process
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.jobs import BatchProgram, Job, run_stacked

SHORTAGE = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 11811160064 bytes."


def affine(_, offset, item):
    return item**2 + offset


SQUARES = BatchProgram(affine, capacity=4)


@pytest.fixture(autouse=True)
def a_fresh_process(monkeypatch):
    monkeypatch.setattr(memory, "_ceiling", math.inf)
    monkeypatch.setattr(process, "_sharers", 1)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def test_the_budget_is_this_process_s_share_of_the_smallest_card(monkeypatch):
    cards = [SimpleNamespace(memory_stats=lambda size=size: {"bytes_limit": size}) for size in (60e9, 6e9)]
    monkeypatch.setattr(memory, "active_devices", lambda: cards)
    assert memory.memory_budget() == 4.5e9
    assert [memory.items_that_fit(size, 100) for size in (None, 1e6, 1e8, 1e12)] == [100, 100, 32, 1]
    process.share_card(3)
    assert memory.memory_budget() == 1.5e9
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.25")
    assert memory.memory_budget() == 4.5e9


@pytest.fixture
def sixteen_jobs(monkeypatch):
    """Runs them on a device with room for so many, and returns the size of each call that was tried."""
    call = Program.__call__

    def run(room):
        tried = []

        def call_if_it_fits(program, static, shared, batch):
            tried.append(len(shared))
            if len(shared) > room:
                raise jax.errors.JaxRuntimeError(SHORTAGE)
            return call(program, static, shared, batch)

        monkeypatch.setattr(Program, "__call__", call_if_it_fits)
        results = run_stacked([Job(SQUARES, None, np.float64(n), np.arange(3.0)) for n in range(16)])
        np.testing.assert_array_equal(results, np.arange(16)[:, None] + np.array([0, 1, 4]))
        return tried

    return run


def test_a_batch_that_does_not_fit_is_halved_and_the_next_starts_smaller(sixteen_jobs):
    with pytest.warns(UserWarning, match="smaller batches"):
        assert sixteen_jobs(room=5) == [16, 8, 4, 4, 4, 4]
    assert sixteen_jobs(room=5) == [4, 4, 4, 4]


def test_a_backend_need_not_say_what_a_program_takes(sixteen_jobs, monkeypatch):
    monkeypatch.setattr(jax.stages.Compiled, "memory_analysis", lambda _: None)
    assert sixteen_jobs(room=16) == [16]


def test_when_nothing_fits_the_error_says_what_to_do(monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError(SHORTAGE)

    monkeypatch.setattr(Program, "__call__", full)
    with pytest.raises(MemoryError, match=r"11811160064 bytes.*Ask for less"):
        jaxvol.price(jaxvol.BlackScholes(sigma=0.2), spot=1, strike=1, maturity=1)


def test_xla_s_own_report_is_recognised():
    vast = Program(lambda _, x: jax.numpy.full(2**50, x))
    with pytest.raises(MemoryError, match="too little memory"):
        process.with_default_settings(lambda: vast(None, 1.0).block_until_ready())()
