"""The routes of calibration jobs: submit, follow, list, cancel and report."""

import json
from typing import Annotated, Any, Literal

import anyio
from fastapi import APIRouter, Form, HTTPException, Query, Request, Response, UploadFile
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, Field

from jaxvol.errors import InputError
from jaxvol.fit.fit import Fit
from jaxvol.service import limits
from jaxvol.service.store import JobStore
from jaxvol.service.submission import Submission, checked_job

router = APIRouter(prefix="/v1/calibrations")

_REPORT_POLICY = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Accepted(BaseModel):
    id: str


class JobSummary(BaseModel):
    id: str
    state: Literal["queued", "running", "done", "failed"]
    model: str
    chain: Annotated[str, Field(description="The name of the uploaded file.")]
    submitted: str
    finished: str | None
    error: Annotated[str | None, Field(description="Why the job failed.")]
    cancelled: bool
    iv_rmse: Annotated[float | None, Field(description="Of a finished fit: 0.0063 is 0.63 vol points.")]


class Calibration(JobSummary):
    stage: Annotated[str | None, Field(description="What a running job is doing.")]
    fit: Annotated[dict[str, Any] | None, Field(description="As `jaxvol calibrate --json` prints it.")]


class Listing(BaseModel):
    calibrations: list[JobSummary]


@router.post("", summary="Queue a calibration", status_code=202)
async def submit(
    form: Annotated[Submission, Form(media_type="multipart/form-data")], request: Request, response: Response
) -> Accepted:
    state = request.app.state
    if len((await request.form()).multi_items()) != len(await request.form()):
        raise InputError("A field is given twice. Send one job for each chain and model.")
    await anyio.to_thread.run_sync(state.store.check_room)
    lane = state.lanes.large_uploads if _is_large(form.chain) else state.lanes.small_uploads
    with lane.place():
        job_id = await lane.run(request, lambda: state.store.add(checked_job(form)))
    state.runner.notify()
    response.headers["Location"] = f"{router.prefix}/{job_id}"
    return Accepted(id=job_id)


@router.get("", summary="List jobs, newest first")
def listing(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0, le=10**12)] = 0,
) -> Listing:
    return Listing(calibrations=request.app.state.store.newest(limit, offset))


@router.get("/{id}", summary="A job's state, and its fit once it is done")
def follow(id: str, request: Request) -> Calibration:
    store = request.app.state.store
    job = _found(store, id)
    fit = _stored(store, id, "fit") if job["state"] == "done" else None
    stage = request.app.state.runner.stages.get(id) if job["state"] == "running" else None
    return Calibration(**job, stage=stage, fit=fit)


@router.delete(
    "/{id}",
    summary="Cancel a queued or running job, or remove one that has ended",
    response_model=Calibration,
    responses={204: {"description": "The job is removed"}},
)
def cancel(
    id: str,
    request: Request,
    remove: Annotated[bool, Query(description="Remove an ended job, with its fit and report.")] = False,
) -> Calibration | Response:
    if remove:
        state = _found(request.app.state.store, id)["state"]
        if not request.app.state.store.remove(id):
            raise HTTPException(409, f"This job is {state}. Cancel it first, with DELETE and no remove.")
        return Response(status_code=204)
    request.app.state.store.cancel(id)
    request.app.state.runner.notify()
    job = follow(id, request)
    if not job.cancelled:
        raise HTTPException(
            409, f"This job has ended already: its state is {job.state}. ?remove=true removes it."
        )
    return job


@router.get("/{id}/report", summary="A finished job's HTML report", response_class=HTMLResponse)
async def report(id: str, request: Request) -> HTMLResponse:
    state = request.app.state
    page = await state.lanes.drawing.run(request, lambda: _report(state.store, id))
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})


def _found(store: JobStore, job_id: str) -> dict[str, Any]:
    if (job := store.find(job_id)) is None:
        raise HTTPException(404, "There is no such job. GET /v1/calibrations lists them.")
    return job


def _stored(store: JobStore, job_id: str, kind: str) -> Any:
    if (part := store.part(job_id, kind)) is None:
        raise HTTPException(404, "This job has just been removed.")
    return json.loads(part)


def _is_large(upload: UploadFile) -> bool:
    """By its size once unpacked, taking a packed file to be a tenth of that."""
    start = upload.file.read(4)
    upload.file.seek(0)
    is_packed = start.startswith((b"\x1f\x8b", b"BZh", b"\xfd7z", b"PK\x03", b"PAR1"))
    return (upload.size or 0) * (10 if is_packed else 1) > limits.SMALL_UPLOAD_BYTES


def _report(store: JobStore, job_id: str) -> str:
    """Drawn when first asked for, since drawing takes longer than fitting."""
    from jaxvol.report.page import render

    if (state := _found(store, job_id)["state"]) != "done":
        raise HTTPException(409, f"This job has no report: its state is {state}.")
    if (page := store.part(job_id, "report")) is None:
        stored = _stored(store, job_id, "fit") | {"quotes": _stored(store, job_id, "quotes")}
        page = render([Fit.from_dict(stored)])
        store.keep_report(job_id, page)
    return page
