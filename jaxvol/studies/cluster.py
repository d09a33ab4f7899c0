"""Doing tasks on Dask workers. Quotes go to them and results come back, so they need no shared disk."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jaxvol
from jaxvol.errors import InputError
from jaxvol.runtime import cache
from jaxvol.studies.tasks import Record, Task, accident, uses_float64

_CONNECT_SECONDS = 10


def on_cluster(
    client: Any, tasks: Sequence[Task], tell: Callable[[str], None]
) -> Iterator[tuple[Task, Record]]:
    """Each task with its result, as they end. The scheduler gives a lost worker's tasks to the others."""
    from distributed import KilledWorker, as_completed

    address = client.scheduler.address
    if not client.nthreads():
        tell(f"The scheduler has no workers yet. Waiting for `dask worker {address}`.")
    waiting, ended = iter(tasks), as_completed(loop=client.loop)
    running: dict[str, Task] = {}
    while True:
        try:
            # A short queue keeps the quotes of a long study out of the scheduler's memory.
            room = 2 * sum(client.nthreads().values()) + 4 - len(running)
            for task in itertools.islice(waiting, max(room, 0)):
                future = client.submit(perform_on_worker, task, pure=False)
                running[future.key] = task
                ended.add(future)
            if not running:
                return
            future = next(ended)
            record = future.result()
        except KilledWorker as error:  # it took several workers down with it
            record = accident(error)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The cluster at {address} failed ({type(error).__name__}: {error}). Check that it is up, "
                "with this jaxvol on the scheduler and every worker, and run again: finished fits are kept."
            ) from error
        yield running.pop(future.key), record


def perform_on_worker(task: Task) -> Record:
    cache.turn_on()
    from jaxvol.studies.work import perform

    if (jaxvol.__version__, uses_float64()) != (task.version, task.is_float64):
        raise InputError(
            f"A worker has jaxvol {jaxvol.__version__} with JAX_ENABLE_X64={uses_float64()}, "
            f"and the study has {task.version} with {task.is_float64}. Make them the same, and run again."
        )
    return perform(task)


def connect(address: str) -> Any:
    """A Dask client, for a `with` statement."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install jaxvol's `cluster` extra.") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start `dask scheduler`, and give the "
            "address that it prints, such as tcp://127.0.0.1:8786."
        ) from None
