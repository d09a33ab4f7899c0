"""Feeding the store's jobs to the worker process, one at a time and in order."""

import logging
import math
import multiprocessing
import threading
import time
from typing import Any

from jaxvol.service import worker
from jaxvol.service.store import CalibrationJob, JobStore

_POLL_SECONDS = 0.05
#: A cancelled job stops at its next stage, which keeps the worker warm. After this long it is killed.
_GRACE_SECONDS = 1.0
#: A worker may die through no fault of its job, so one crash is forgiven.
_MOST_CRASHES = 2


class Runner:
    def __init__(self, store: JobStore, device: str | None) -> None:
        self._store, self._device = store, device
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name="jaxvol-jobs", daemon=True)
        self._process: Any = None
        self._pipe: Any = None
        #: What the running job is doing, by its id.
        self.stages: dict[str, str] = {}

    def start(self) -> None:
        self._thread.start()

    def notify(self) -> None:
        """Say that a job was added or cancelled."""
        self._wake.set()

    def close(self) -> None:
        """Stop at once. A running job stays in the store, and runs again after a restart."""
        self._closing.set()
        self._wake.set()
        if (process := self._process) is not None:
            process.kill()
        self._thread.join()

    def _serve(self) -> None:
        while not self._closing.is_set():
            try:
                self._wake.clear()
                self._ensure_worker()
                if found := self._store.start_next():
                    self._run(*found)
                elif not self._closing.is_set():
                    self._wake.wait()
            except Exception:  # such as a full disk: the job is still in the store
                logging.getLogger(__name__).exception("Cannot run jobs; trying again shortly")
                self._end_worker()
                self._closing.wait(5)
        self._end_worker()

    def _run(self, job_id: str, job: CalibrationJob) -> None:
        try:
            self.stages = {job_id: "Reading the chain"}
            self._pipe.send(job)
            self._follow(job_id)
        except (EOFError, OSError):
            code = self._end_worker()
            if not self._closing.is_set() and self._store.count_crash(job_id) >= _MOST_CRASHES:
                self._store.finish(
                    job_id,
                    error=f"The worker process died twice on this job (exit code {code}), perhaps for lack "
                    "of memory. Try fewer quotes or a smaller search.",
                )
        finally:
            self.stages = {}

    def _follow(self, job_id: str) -> None:
        deadline = math.inf
        while time.monotonic() < deadline and not self._closing.is_set():
            if self._pipe.poll(_POLL_SECONDS):
                kind, content, *rest = self._pipe.recv()
                if kind == "end":
                    self._store.finish(job_id, **content)
                    if rest[0]:
                        self._end_worker()
                    return
                self.stages = {job_id: content}
            if self._wake.is_set() and deadline == math.inf:
                self._wake.clear()
                if (job := self._store.find(job_id)) is None or job["cancelled"]:
                    self._pipe.send(worker.STOP)
                    deadline = time.monotonic() + _GRACE_SECONDS
        self._end_worker()

    def _ensure_worker(self) -> None:
        if self._process is not None and self._process.is_alive():
            return
        self._end_worker()
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        pipe, theirs = context.Pipe()
        process = context.Process(target=worker.main, args=(theirs, self._device), daemon=True)
        process.start()
        theirs.close()
        self._process, self._pipe = process, pipe

    def _end_worker(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        process.join()
        self._pipe.close()
        return process.exitcode
