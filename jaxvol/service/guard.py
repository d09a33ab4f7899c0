"""Who may ask, and how much they may send. These checks run before any body is read."""

import asyncio
import hmac
import ipaddress
import re

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jaxvol.service import limits
from jaxvol.service.lanes import STOPPING

#: These hold no data, and a browser cannot send a token when it opens a page.
_OPEN_PATHS = ("/", "/page.js", "/page.css", "/health", "/docs", "/openapi.json")
_UPLOAD_PATH = "/v1/calibrations"


def is_loopback(host: str) -> bool:
    """Judged without asking DNS, whose answer an attacker may control."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token
        self._open_requests = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        has_body = scope["method"] == "POST"
        most = limits.UPLOAD_BYTES if scope["path"] == _UPLOAD_PATH else limits.JSON_BYTES
        if refusal := self._refusal(scope, has_body, most):
            response = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            return await response(scope, receive, send)
        self._open_requests += has_body
        has_begun = False

        async def watched(message: Message) -> None:
            nonlocal has_begun
            has_begun = True
            await send(message)

        try:
            return await self._app(scope, _bounded(receive, most), watched)
        except asyncio.CancelledError:  # the server is stopping and will wait no longer, which is no fault
            if not has_begun:
                await JSONResponse({"detail": STOPPING}, 503, {"Retry-After": "5"})(scope, receive, send)
        finally:
            self._open_requests -= has_body

    def _refusal(self, scope: Scope, has_body: bool, most: int) -> HTTPException | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        # A hostile name can be pointed at this machine, and its pages then count as the same origin.
        if self._token is None and not is_loopback(re.sub(r":\d+$", "", host)):
            return HTTPException(403, "Without a token this service answers only as localhost or 127.0.0.1.")
        is_foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        is_cross_site = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if is_foreign or (is_cross_site and scope["method"] != "GET"):
            return HTTPException(403, "A web page from another origin cannot use this service.")
        if self._token is not None and scope["path"] not in _OPEN_PATHS:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(
                offered.strip().encode(), self._token.encode()
            ):
                message = "This service needs its token, in the header 'Authorization: Bearer TOKEN'."
                return HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > most:
            return _too_large(most)
        if has_body and self._open_requests >= limits.OPEN_REQUESTS:
            message = f"The service is at its limit of {limits.OPEN_REQUESTS} requests at once. Try again."
            return HTTPException(429, message, {"Retry-After": "1"})
        return None


def _too_large(most: int) -> HTTPException:
    return HTTPException(413, f"The body is over the limit of {most // 2**20} MB. Split or compress it.")


def _bounded(receive: Receive, most: int) -> Receive:
    """Count the body as it arrives, since a chunked one states no length."""
    size = 0

    async def counted() -> Message:
        nonlocal size
        try:
            async with asyncio.timeout(limits.SILENT_SECONDS):
                message = await receive()
        except TimeoutError:
            raise HTTPException(408, "The body stopped arriving. Send it again.") from None
        size += len(message.get("body", b""))
        if size > most:
            raise _too_large(most)
        return message

    return counted
