"""Doing tasks on Dask workers. Quotes go to them and results come back, so they need no shared disk."""

import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jaxvol
from jaxvol.errors import InputError
from jaxvol.runtime.process import share_card
from jaxvol.studies.tasks import Record, Task, accident, uses_float64

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS, _PATIENCE_SECONDS = 10, 5
_SILENT_SECONDS = 30  # a worker reports to the scheduler about once a second
_LARGEST_BATCH = 64


def on_cluster(client: "Client", groups: Sequence[list[Task]]) -> Iterator[tuple[Task, Record]]:
    """Yield each task with its result as it ends. The scheduler gives a lost worker's tasks to the others."""
    from distributed import KilledWorker, wait

    address, waiting = client.scheduler.address, deque(groups)
    running: dict[Any, list[Task]] = {}
    while waiting or running:
        try:
            by_host = _threads_by_host(client.nthreads())
            threads = by_host.total()
            # A short queue keeps the quotes of a long study out of the scheduler's memory.
            while waiting and len(running) < 2 * threads + 4:
                # Batches fill a GPU, and shrink towards the end so that the workers finish together.
                size = min(_LARGEST_BATCH, 1 + len(waiting) // (8 * max(threads, 1)))
                batch = [waiting.popleft() for _ in range(size)]
                running[client.submit(perform_on_worker, batch, dict(by_host), pure=False)] = [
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
            continue
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The cluster at {address} failed ({type(error).__name__}: {error}). Check that it is up, "
                "with this jaxvol on the scheduler and every worker, and run again: finished fits are kept."
            ) from error
        yield from zip(running.pop(future), records, strict=True)


def _threads_by_host(threads: dict[str, int]) -> Counter[str]:
    """The number of threads on each host, given the number at each worker's address."""
    from distributed.comm import get_address_host

    return Counter(get_address_host(address) for address, count in threads.items() for _ in range(count))


class _Watch:
    """Names the workers that have paused or stopped. Dask itself gives up on a stopped one only after minutes."""

    def __init__(self, client: "Client", tell: Callable[[str], None]) -> None:
        self._client, self._tell, self._told = client, tell, set[str]()
        # Each worker's last report by the scheduler's clock, and when we first saw that by ours.
        self._reports: dict[str, tuple[float, float]] = {}

    def look(self) -> None:
        workers, now = self._workers(), time.monotonic()
        for address, worker in workers.items():
            if address not in self._reports or self._reports[address][0] != worker["last_seen"]:
                self._reports[address] = worker["last_seen"], now
        silent = {address for address in workers if now - self._reports[address][1] >= _SILENT_SECONDS}
        for address, worker in workers.items():
            name = f"The worker at {address}" + f" ({worker['name']})" * (worker["name"] != address)
            if address in silent and len(silent) < len(workers):
                self._say(
                    f"{name} has not answered for {_SILENT_SECONDS} s. Its fits go to the others. Restart it."
                )
                self._client.sync(self._client.scheduler.unregister, address=address, stimulus_id="jaxvol")
            elif address in silent:
                self._say(
                    f"{name} has not answered for {_SILENT_SECONDS} s. Wake it, or start another worker."
                )
            elif worker.get("status") == "paused":
                self._say(
                    f"{name} has paused, because it is near its memory limit, and its fits are waiting. Restart "
                    "it with a higher --memory-limit, such as 4GB, or with 0 for none. Finished fits are kept."
                )

    def _workers(self) -> dict[str, Any]:
        try:
            return self._client.scheduler_info(n_workers=-1)["workers"]
        except TypeError:  # older releases list them all, and take no count
            return self._client.scheduler_info()["workers"]

    def _say(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self._tell(message)


def perform_on_worker(groups: list[list[Task]], threads_by_host: dict[str, int]) -> list[Record]:
    """Every thread of every worker on this host may be using the same card, so each takes a share of its memory."""
    from distributed import get_worker
    from distributed.comm import get_address_host

    share_card(threads_by_host.get(get_address_host(get_worker().address), 1))
    task = groups[0][0]
    from jaxvol.runtime.jobs import prefers_wide_batches
    from jaxvol.studies.work import perform

    if (jaxvol.__version__, uses_float64()) != (task.version, task.is_float64):
        raise InputError(
            f"A worker has jaxvol {jaxvol.__version__} with JAX_ENABLE_X64={uses_float64()}, "
            f"and the study has {task.version} with {task.is_float64}. Make them the same, and run again."
        )
    # On a CPU, Dask's own threads and processes fill the cores. A card needs the batch's fits in one call.
    return [record for _, record in perform(groups, on_one_core=not prefers_wide_batches())]


@contextlib.contextmanager
def connect(address: str, tell: Callable[[str], None]) -> Iterator["Client"]:
    """A Dask client, with a separate thread that watches its workers.

    The study's own thread cannot do that, since it may be waiting on a worker that has stopped.
    """
    with _client(address) as client:
        if not client.nthreads():
            tell(f"The scheduler has no workers yet. Waiting for `dask worker {client.scheduler.address}`.")
        watch, has_ended = _Watch(client, tell), threading.Event()

        def keep_watching() -> None:
            while not has_ended.wait(_PATIENCE_SECONDS):
                with contextlib.suppress(Exception):  # `on_cluster` reports a lost scheduler
                    watch.look()

        threading.Thread(target=keep_watching, daemon=True).start()
        try:
            yield client
        finally:
            has_ended.set()


def _client(address: str) -> "Client":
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
