"""The FastAPI application: its routes, its page, and how it words errors."""

import contextlib
import json
import reprlib
import sqlite3
from collections.abc import AsyncIterator, Callable, Mapping
from importlib.resources import files
from typing import Any

import anyio
from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from pydantic import BaseModel
from starlette.exceptions import HTTPException

import jaxvol
from jaxvol.errors import InputError
from jaxvol.service import calibrations, limits, pricing
from jaxvol.service.guard import Guard
from jaxvol.service.lanes import Lanes
from jaxvol.service.runner import Runner
from jaxvol.service.store import JobStore, QueueFull

_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
# The report is shown in a frame that inherits this, and it has inline styles and pictures.
_PAGE_POLICY = "default-src 'self'; img-src data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
_DESCRIPTION = f"""Prices and calibrations of Heston-family models.

Limits: {limits.JSON_BYTES // 2**20} MB of JSON or a {limits.UPLOAD_BYTES // 2**20} MB upload (413);
{limits.CONTRACTS:,} contracts, {limits.OBSERVATIONS:,} observations, {limits.QUOTES:,} quotes,
{limits.EXPIRIES} expiries and {limits.EVALUATIONS:,} particles times generations (422);
about {limits.WORK // 1000} s of work in a request for prices (422);
{limits.QUEUE} unfinished jobs, {limits.OPEN_REQUESTS} requests and {limits.LARGE_REQUESTS} large ones at once (429)."""


class ErrorDetail(BaseModel):
    detail: str


def create_app(
    store: JobStore,
    *,
    token: str | None = None,
    device: str | None = None,
    keep_days: float | None = None,
    is_stopping: Callable[[], bool] = lambda: False,
) -> FastAPI:
    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.store, app.state.runner, app.state.lanes = store, Runner(store, device), Lanes(is_stopping)
        app.state.runner.start()
        with contextlib.closing(app.state.runner):
            async with anyio.create_task_group() as tasks:
                if keep_days is not None:
                    tasks.start_soon(_remove_old_jobs, store, keep_days)
                yield
                tasks.cancel_scope.cancel()

    app = FastAPI(
        title="jaxvol",
        version=jaxvol.__version__,
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
    )
    app.add_middleware(Guard, token=token)
    # The guard checks the token. Declaring it here gives the OpenAPI page its Authorize button.
    security = [Depends(HTTPBearer(auto_error=False))] if token else []
    refusals: dict[int | str, Any] = {422: {"model": ErrorDetail, "description": "Bad input, with its cause"}}
    for router in (pricing.router, calibrations.router):
        app.include_router(router, dependencies=security, responses=refusals)

    @app.get("/health", summary="Whether the service is up")
    async def health() -> dict[str, str]:
        return {"status": "ok", "version": jaxvol.__version__}

    for path, (name, media_type) in _PAGE_FILES.items():
        app.add_route(path, _page_file(name, media_type), ["GET"], include_in_schema=False)
    for kind in (InputError, RequestValidationError, QueueFull, sqlite3.OperationalError, OSError, 400):
        app.add_exception_handler(kind, _refuse)
    return app


async def _remove_old_jobs(store: JobStore, days: float) -> None:
    while True:
        with contextlib.suppress(sqlite3.OperationalError):  # such as a full disk, which requests report
            await anyio.to_thread.run_sync(store.remove_older, days)
        await anyio.sleep(min(max(days * 86400 / 10, 0.1), 60))


def _page_file(name: str, media_type: str) -> Any:
    content = (files("jaxvol.service") / "page" / name).read_bytes()

    async def serve(request: Request) -> Response:
        return Response(content, headers={"Content-Security-Policy": _PAGE_POLICY}, media_type=media_type)

    return serve


async def _refuse(request: Request, error: Exception) -> Response:
    status, detail, headers = 422, str(error), {}
    if isinstance(error, RequestValidationError):
        detail = " ".join(_worded(fault) for fault in error.errors()[:3])
    elif isinstance(cause := error.__cause__ if isinstance(error, HTTPException) else error, OSError):
        status, detail = (
            503,
            f"The server cannot do this now ({cause.strerror or cause}). Check its disk, and try again.",
        )
    elif isinstance(error, HTTPException):  # FastAPI's 400, for a body that it cannot take apart
        detail = f"The body cannot be read as JSON or as a form: {error.__cause__ or error.detail}"
    elif isinstance(error, QueueFull):
        status, headers = 429, {"Retry-After": "5"}
    elif isinstance(error, sqlite3.OperationalError):
        status, detail = 503, f"The job store cannot be used ({error}). Check its disk, and try again."
    return Response(json.dumps({"detail": detail}), status, headers, "application/json")


def _worded(fault: Mapping[str, Any]) -> str:
    """One of pydantic's findings as a sentence that names the place, as in contracts[3].strike."""
    steps = fault["loc"][1:]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step:.60}" for step in steps).lstrip(".")
    if fault["type"] == "json_invalid":
        return f"The body is not JSON: {fault['ctx']['error']} at character {steps[0]}."
    if place == "chain":
        return "chain must be an uploaded file in a multipart form, as with curl -F chain=@quotes.csv."
    if not place:
        return "The body must be a JSON object, sent with the header 'Content-Type: application/json'."
    if fault["type"] == "missing":
        return f"{place} is missing."
    if fault["type"] == "extra_forbidden":
        return f"{place} is not a field of this request; /docs lists them."
    if fault["type"] == "too_long":
        return f"{place} is over the limit of {fault['ctx']['max_length']:,}. Split the request."
    remedy = " Give it as a decimal: 0.05 is 5%." if steps[-1] in ("rate", "dividend_yield") else ""
    return f"{place} is {reprlib.repr(fault['input'])}: {fault['msg'].removeprefix('Input ')}.{remedy}"
