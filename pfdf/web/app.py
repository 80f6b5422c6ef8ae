"""The ASGI application: the whole way of a request, in order."""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager

from starlette.types import Receive, Scope, Send

from pfdf.errors import Problem
from pfdf.service import Service
from pfdf.web.background import background_work
from pfdf.web.binding import Backend
from pfdf.web.bodies import lingering
from pfdf.web.drain import may_redirect, redirect
from pfdf.web.exchange import Exchange
from pfdf.web.fast_lane import FastLane
from pfdf.web.media import check_accept
from pfdf.web.operations import Operations
from pfdf.web.pages import Pages
from pfdf.web.problems import send_problem
from pfdf.web.websocket import NotificationSocket

MAX_URI = 60_000  # bytes. The HTTP server itself cuts off at 65,534, with no problem details.


class Application:
    def __init__(self, service: Service) -> None:
        self._service = service
        apis = ["af", "smf"]
        self._operations = Operations(service.release, apis, service.settings.strict)
        self._backend = Backend(service, self._operations)
        self._fast_lane = FastLane(service, self._operations)
        self._pages = Pages(service, apis, otherwise=self._backend)
        self._in_hand = 0

    def running(self) -> AbstractAsyncContextManager[None]:
        """Requests may be served only within this."""
        return background_work(self._service)

    async def finish_requests(self, within: float) -> None:
        deadline = time.monotonic() + within
        while self._in_hand and time.monotonic() < deadline:  # noqa: ASYNC110 (keeps the count cheap)
            await asyncio.sleep(0.02)
        await asyncio.sleep(0.1)  # The server's own threads still have the last answers to write.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            self._in_hand += 1
            try:
                await self._serve(scope, receive, send)
            except Exception as error:
                await send_problem(scope, lingering(scope, receive, send), error)
            finally:
                self._in_hand -= 1
        elif scope["type"] == "websocket":
            await self._serve_socket(scope, receive, send)
        elif scope["type"] == "lifespan":
            await receive()
            async with self.running():
                await send({"type": "lifespan.startup.complete"})
                await receive()
            await send({"type": "lifespan.shutdown.complete"})

    def _serve(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if len(scope["raw_path"]) + len(scope["query_string"]) > MAX_URI:
            raise Problem(414, "URI_TOO_LONG", f"A URI may have {MAX_URI} bytes at most.")
        found = self._operations.find(scope["method"], scope["raw_path"])
        if found is None:
            return self._pages(scope, receive, send)
        scope["pfdf"] = exchange = Exchange(*found, dict(scope["headers"]))
        sibling = self._service.settings.drain_to
        if sibling and may_redirect(self._service, scope, exchange):
            return redirect(sibling, scope, exchange, lingering(scope, receive, send))
        if scope["method"] != "DELETE":
            check_accept(exchange.headers.get(b"accept", b""))
        if exchange.operation in self._fast_lane.operations:
            return self._fast_lane(scope, exchange, send)
        return self._backend(scope, receive, send)

    async def _serve_socket(self, scope: Scope, receive: Receive, send: Send) -> None:
        await receive()
        await self._service.replica.fresh()
        socket = NotificationSocket(self._service, scope, receive, send)
        if socket.transaction():
            await socket.run()
        else:
            await send({"type": "websocket.close"})
