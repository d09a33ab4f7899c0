"""Threads for the requests' work, shared so that large requests never hold up small ones."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TypeVar

import anyio
from fastapi import HTTPException, Request

from jaxvol.service import limits

Result = TypeVar("Result")
_CLIENT_LEFT = 499  # which nobody will read
STOPPING = "The service is stopping. Send the request again when it is back."


class Lane:
    """Some threads, and a limit on the requests that may be waiting for them."""

    def __init__(self, threads: int, places: int, is_stopping: Callable[[], bool]) -> None:
        self._threads, self._places, self._is_stopping = anyio.CapacityLimiter(threads), places, is_stopping
        self._taken = 0

    @contextlib.contextmanager
    def place(self) -> Iterator[None]:
        if self._taken >= self._places:
            message = f"The service is at its limit of {self._places} requests of this size. Try again."
            raise HTTPException(429, message, {"Retry-After": "5"})
        self._taken += 1
        try:
            yield
        finally:
            self._taken -= 1

    async def run(self, request: Request, work: Callable[[], Result]) -> Result:
        """Do a piece of work when its turn comes, unless by then nobody is waiting for it."""
        async with self._threads:
            if self._is_stopping():
                raise HTTPException(503, STOPPING, {"Retry-After": "5"})
            if await request.is_disconnected():
                raise HTTPException(_CLIENT_LEFT, "The client has left.")
            return await anyio.to_thread.run_sync(work, limiter=anyio.CapacityLimiter(1))


class Lanes:
    def __init__(self, is_stopping: Callable[[], bool] = lambda: False) -> None:
        #: By kind of work, so that one which must compile first delays only its own kind.
        self.small: dict[object, Lane] = defaultdict(lambda: Lane(4, limits.OPEN_REQUESTS, is_stopping))
        self.large = Lane(1, limits.LARGE_REQUESTS, is_stopping)
        # Reading takes much memory, so few uploads are read at once.
        self.small_uploads = Lane(2, limits.OPEN_REQUESTS, is_stopping)
        self.large_uploads = Lane(1, limits.LARGE_REQUESTS, is_stopping)
        self.drawing = Lane(1, limits.OPEN_REQUESTS, is_stopping)
