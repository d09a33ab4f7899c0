"""The process that calibrates. It keeps its compiled code from job to job, and dies with the server."""

import contextlib
import io
import logging
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.runtime.process import share_card
from jaxvol.service import limits
from jaxvol.service.store import CalibrationJob

if TYPE_CHECKING:
    from jaxvol.market.chain import Chain

STOP = "stop"


class _Stopped(Exception):
    pass


def read_upload(job: CalibrationJob) -> "Chain":
    from jaxvol.market.read import read_chain

    upload = io.BytesIO(job.content)
    upload.name = job.file_name
    return read_chain(upload, **ReadOptions.from_dict(job.reading).for_model(job.model).to_dict())


def holds_too_many_programs() -> bool:
    from jaxvol.runtime.devices import active_devices

    return len(active_devices()[0].client.live_executables()) > limits.PROGRAMS


def main(pipe: Connection, device: str | None) -> None:
    """Answer each job with ("stage", text) messages, then ("end", outcome, whether to replace this process)."""
    share_card(2)  # with the server
    for number in (signal.SIGINT, signal.SIGTERM):  # these may reach both processes, and the server decides
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    from jaxvol.calibrator import calibrate
    from jaxvol.fit.fit import Fit
    from jaxvol.runtime.devices import use_device

    if device is not None:
        use_device(device)

    def report(stage: str) -> None:
        if pipe.poll() and pipe.recv() == STOP:
            raise _Stopped
        pipe.send(("stage", stage))

    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            if job == STOP:  # for a job that had ended already
                continue
            outcome: dict[str, Any]
            try:
                if "update" in job.fitting:
                    fit = Fit.from_dict(job.fitting["update"]).update(read_upload(job))
                else:
                    fit = calibrate(read_upload(job), job.model, **job.fitting, progress=report)
                outcome = {"fit": fit.to_dict(quotes=True)}
            except _Stopped:
                outcome = {"error": "The job was cancelled."}
            except InputError as error:
                outcome = {"error": str(error)}
            except Exception as error:
                logging.getLogger(__name__).exception("A calibration failed")
                outcome = {
                    "error": f"The calibration failed with {type(error).__name__}. See the server's log."
                }
            pipe.send(("end", outcome, holds_too_many_programs()))


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
