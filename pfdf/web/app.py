"""The ASGI application: the whole way of a request, in order."""

import asyncio
import time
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
from pfdf.web.guards import Guard, SecretPathGuard, token_guards
from pfdf.web.media import check_accept
from pfdf.web.operations import Operations
from pfdf.web.pages import Pages
from pfdf.web.problems import send_problem
from pfdf.web.rates import RateLimits
from pfdf.web.websocket import serve_socket

MAX_URI = 60_000  # bytes. The HTTP server itself cuts off at 65,534, with no problem details.


class Application:
    def __init__(self, service: Service) -> None:
        self._service, self._settings = service, service.settings
        apis: list[str] = [api for api in ("af", "smf") if api in self._settings.faces]
        self._tokens = token_guards(service)
        self._guards: dict[str, Guard] = {**self._tokens}
        if "smf" in apis and self._settings.nwdaf_url:
            apis.append("nwdaf")
            self._guards["nwdaf"] = SecretPathGuard(service.identity.callback_secret)
        self._operations = Operations(service.release, apis, self._settings.strict)
        self._rates = RateLimits(service)
        self._fast_lane = FastLane(service, self._operations)
        self._backend = Backend(service, self._operations)
        self._pages = Pages(service, apis, otherwise=self._backend)
        self._in_hand = 0

    def running(self) -> AbstractAsyncContextManager[None]:
        """Requests may be served only within this."""
        return background_work(self._service, [guard.keys.follow for guard in self._tokens.values()])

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
            await serve_socket(self._service, self._tokens.get("af"), scope, receive, send)
        elif scope["type"] == "lifespan":
            await receive()
            async with self.running():
                await send({"type": "lifespan.startup.complete"})
                await receive()
            await send({"type": "lifespan.shutdown.complete"})

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        if len(scope["raw_path"]) + len(scope["query_string"]) > MAX_URI:
            raise Problem(414, "URI_TOO_LONG", f"A URI may have {MAX_URI} bytes at most.")
        found = self._operations.find(scope["method"], scope["raw_path"])
        if found is None:
            return await self._pages(scope, receive, send)
        operation, settings = found[0], self._settings
        scope["pfdf"] = exchange = Exchange(operation, found[1], dict(scope["headers"]))

        if guard := self._guards.get(operation.api):
            await guard.admit(scope, exchange)
        if rate := settings.write_rate_limit if operation.writes else settings.read_rate_limit:
            client = f"{operation.api}:{exchange.caller or scope['client'][0]}"
            if operation.writes:
                await self._rates.count_write(client, rate)
            else:
                self._rates.count_read(client, rate)
        if settings.drain_to and may_redirect(self._service, scope, exchange):
            return await redirect(settings.drain_to, scope, exchange, lingering(scope, receive, send))
        if (accept := exchange.headers.get(b"accept")) and operation.method != "DELETE":
            check_accept(accept)
        if operation in self._fast_lane.operations:
            return await self._fast_lane(scope, exchange, send)
        return await self._backend(scope, receive, send)
