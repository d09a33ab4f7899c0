"""Doing tasks on Dask workers. Quotes go to them and results come back, so they need no shared disk."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jaxvol
from jaxvol.errors import InputError
from jaxvol.studies.tasks import Record, Task, accident, uses_float64

_CONNECT_SECONDS, _PATIENCE_SECONDS = 10, 5
_LARGEST_BATCH = 64


def on_cluster(
    client: Any, groups: Sequence[list[Task]], tell: Callable[[str], None]
) -> Iterator[tuple[Task, Record]]:
    """Each task with its result, as they end. The scheduler gives a lost worker's tasks to the others."""
    from distributed import KilledWorker, wait

    address = client.scheduler.address
    if not client.nthreads():
        tell(f"The scheduler has no workers yet. Waiting for `dask worker {address}`.")
    waiting, paused = deque(groups), set[str]()
    running: dict[Any, list[Task]] = {}
    while waiting or running:
        try:
            threads = sum(client.nthreads().values())
            # A short queue keeps the quotes of a long study out of the scheduler's memory.
            while waiting and len(running) < 2 * threads + 4:
                # Batches fill a GPU, and shrink towards the end so that the workers finish together.
                size = min(_LARGEST_BATCH, 1 + len(waiting) // (8 * max(threads, 1)))
                batch = [waiting.popleft() for _ in range(size)]
                running[client.submit(perform_on_worker, batch, pure=False)] = [
                    task for group in batch for task in group
                ]
            with client.as_current():
                future = min(
                    wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED").done, key=list(running).index
                )
            records = future.result()
        except KilledWorker as error:  # it took several workers down with it
            records = [accident(error)] * len(running[future])
        except TimeoutError:
            paused = _tell_of_pauses(client, paused, tell)
            continue
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The cluster at {address} failed ({type(error).__name__}: {error}). Check that it is up, "
                "with this jaxvol on the scheduler and every worker, and run again: finished fits are kept."
            ) from error
        yield from zip(running.pop(future), records, strict=True)


def _tell_of_pauses(client: Any, known: set[str], tell: Callable[[str], None]) -> set[str]:
    """The workers that have paused. Compiled code is never freed, so such a worker does not resume."""
    try:
        workers = client.scheduler_info(n_workers=-1)["workers"]
    except TypeError:  # older releases list them all, and take no count
        workers = client.scheduler_info()["workers"]
    paused = {address for address, worker in workers.items() if worker.get("status") == "paused"}
    for address in sorted(paused - known):
        tell(
            f"The worker at {address} has paused, because it is near its memory limit, and its fits are waiting. "
            "Restart it with a higher --memory-limit, such as 4GB, or with 0 for none. Finished fits are kept."
        )
    return paused


def perform_on_worker(groups: list[list[Task]]) -> list[Record]:
    # JAX would claim three quarters of a card for each worker that shares it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    task = groups[0][0]
    from jaxvol.studies.work import perform

    if (jaxvol.__version__, uses_float64()) != (task.version, task.is_float64):
        raise InputError(
            f"A worker has jaxvol {jaxvol.__version__} with JAX_ENABLE_X64={uses_float64()}, "
            f"and the study has {task.version} with {task.is_float64}. Make them the same, and run again."
        )
    return [record for _, record in perform(groups, on_one_core=True)]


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
