import signal
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import jaxvol
from jaxvol import InputError
from jaxvol.runtime import process, side_by_side
from jaxvol.runtime.devices import gpu_forms
from jaxvol.studies import cluster

distributed = pytest.importorskip("distributed")


@pytest.fixture
def two_workers(tmp_path):
    """The commands that the manual gives, on loopback. Yields a client, the scheduler and the workers."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", tmp_path / "scheduler.json"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--name"]
    commands = [["scheduler", "--port", "0"], [*worker, "one"], [*worker, "two"]]
    with ExitStack() as stack:
        processes = []
        for command in commands:
            processes.append(subprocess.Popen([sys.executable, "-m", "dask", *command, *local], cwd=tmp_path))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)
        client = distributed.Client(
            scheduler_file=tmp_path / "scheduler.json", timeout=120, set_as_default=False
        )
        stack.enter_context(client)
        client.wait_for_workers(2, timeout=120)
        yield client, processes[0], processes[1:]


@pytest.mark.slow
def test_losing_a_worker_loses_nothing_and_losing_the_scheduler_can_be_resumed(
    run, tables, two_workers, monkeypatch
):
    client, scheduler, workers = two_workers
    address, seeds = client.scheduler.address, list(range(6))

    def kill_a_worker(ended):
        if ended == 5:
            assert all(client.processing().values())  # so the one that dies has work in hand
            workers[0].kill()

    remote = run(seeds=seeds, scheduler=address, after_fit=kill_a_worker, out="remote")
    assert (remote.ended, len(client.nthreads())) == (18, 1)
    assert (remote.fits["status"] == "converged").all()
    assert tables(remote.folder) == tables(run(seeds=seeds).folder)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Make them the same"):
        patch.setattr("jaxvol.__version__", "99")
        run(scheduler=address, out="other")

    client.close()
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3)
    with pytest.raises(InputError, match="finished fits are kept"):
        run(
            seeds=seeds,
            scheduler=address,
            after_fit=lambda ended: ended == 2 and scheduler.kill(),
            out="lost",
        )
    resumed = run(seeds=seeds, out="lost")
    assert resumed.stored >= 2
    assert tables(resumed.folder) == tables(remote.folder)

    with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
        run(seed=99, scheduler=address, out="lost")
    assert tables(resumed.folder) == tables(remote.folder)


@pytest.mark.parametrize("has_card", [False, True])
def test_a_worker_with_a_card_runs_its_fits_together_in_its_share_of_the_memory(has_card, monkeypatch):
    events, task = [], SimpleNamespace(version=jaxvol.__version__, is_float64=True)

    def attempt(group):
        events.append("start")
        side_by_side.run()  # where a fit waits for the device
        events.append("end")
        return [{}]

    monkeypatch.setattr("jaxvol.studies.work._attempt", attempt)
    monkeypatch.setattr(distributed, "get_worker", lambda: SimpleNamespace(address="tcp://near:2"))
    monkeypatch.setattr(process, "_sharers", 1)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    threads = cluster._threads_by_host({"tcp://near:1": 2, "tcp://near:2": 1, "tcp://far:1": 8})
    with gpu_forms(has_card):
        assert cluster.perform_on_worker([[task]] * 3, threads) == [{}] * 3
    assert events == (["start"] * 3 + ["end"] * 3 if has_card else ["start", "end"] * 3)
    assert process.card_sharers() == 3


def test_without_dask_the_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="`cluster` extra"):
        run(scheduler="unused")


@pytest.mark.slow
def test_a_stopped_worker_is_named_and_its_fits_go_to_the_other(run, two_workers, monkeypatch):
    client, _, workers = two_workers
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.5)

    def stop_a_worker(ended):
        if ended == 5:  # only now, since a worker that is importing JAX on a busy machine is silent too
            monkeypatch.setattr(cluster, "_SILENT_SECONDS", 5)
            workers[0].send_signal(signal.SIGSTOP)

    result = run(seeds=list(range(6)), scheduler=client.scheduler.address, after_fit=stop_a_worker)
    assert (result.fits["status"] == "converged").all() and result.ended == 18
    assert any("(one) has not answered" in message for message in result.messages)
