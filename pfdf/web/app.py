"""The ASGI application: the whole way of a request, in order."""

import asyncio
import time
from contextlib import AbstractAsyncContextManager
from urllib.parse import unquote, urlsplit

from starlette.types import Message, Receive, Scope, Send

from pfdf.console import install_console
from pfdf.errors import Problem
from pfdf.handlers.representations import WEBSOCKET_ROOT
from pfdf.openapi.bundle import SOURCES
from pfdf.service import Service
from pfdf.web.admission import Admission
from pfdf.web.background import background_work
from pfdf.web.binding import Backend
from pfdf.web.bodies import lingering
from pfdf.web.drain import may_redirect, redirect
from pfdf.web.exchange import ANSWERING, Exchange
from pfdf.web.fast_lane import FastLane
from pfdf.web.guards import AdminGuard, Guard, SecretPathGuard, token_guards
from pfdf.web.media import check_accept
from pfdf.web.metrics import Metrics
from pfdf.web.operations import Operations
from pfdf.web.pages import Pages
from pfdf.web.problems import send_problem
from pfdf.web.rates import RateLimits
from pfdf.web.websocket import serve_socket

MAX_URI = 60_000  # bytes. The HTTP server itself cuts off at 65,534, with no problem details.


class AsgiApplication:
    def __init__(self, service: Service) -> None:
        self._service, self.settings = service, service.settings
        apis: list[str] = list(dict.fromkeys(self.settings.faces))
        self._tokens = token_guards(service)
        self._guards: dict[str, Guard] = {**self._tokens, "admin": AdminGuard(service)}
        if "smf" in apis and self.settings.nwdaf_url:
            apis.append("nwdaf")
            self._guards["nwdaf"] = SecretPathGuard(service.identity.callback_secret)
        self._operations = Operations(service.release, apis, self.settings.strict)
        self._metrics = Metrics(service, self._operations)
        self._rates = RateLimits(service)
        backend = Backend(service, self._operations)
        self._backend = Admission(backend, self.settings.max_pending_requests)
        self._fast_lane = FastLane(service, self._operations, self._backend)
        self._pages = Pages(service, apis, self._metrics, console=self._backend)
        if "admin" in apis:
            install_console(backend.flask, service)
        self._in_hand: dict[int, Scope] = {}
        self._websockets: dict[int, Scope] = {}
        self._smf_api = service.release.root("smf").rpartition("/")[0].encode()
        self._prefix = urlsplit(self.settings.api_root or "").path.encode()
        served = *map(service.release.root, SOURCES), WEBSOCKET_ROOT, *self._pages.routes, "/readyz"
        self._tops = {path.split("/")[1].encode() for path in served}

    def busy(self) -> set[tuple[str, int]]:
        """The clients whose connections may be quiet for long: they wait for an answer, or hold a WebSocket."""
        scopes = *self._in_hand.values(), *self._websockets.values()
        return {(each["client"][0], int(each["client"][1])) for each in scopes if ANSWERING not in each}

    def running(self) -> AbstractAsyncContextManager[None]:
        """Requests may be served only within this."""
        return background_work(self._service, [guard.keys.follow for guard in self._tokens.values()])

    def read_certificates(self) -> None:
        self._service.read_certificates()

    @property
    def certificates(self) -> list[bytes]:
        return self._service.certificates

    async def finish_requests(self, within: float) -> None:
        deadline = time.monotonic() + within
        while self._in_hand and time.monotonic() < deadline:  # noqa: ASYNC110 (keeps the count cheap)
            await asyncio.sleep(0.02)
        await asyncio.sleep(0.1)  # The server's own threads still have the last answers to write.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Each step may end the request with a Problem. One coroutine, since each further one slows every Fetch."""
        if self._prefix and scope["type"] != "lifespan":
            self._strip_prefix(scope)
        if scope["type"] != "http":
            return await self._other(scope, receive, send)
        began, operation, status, settings = time.perf_counter(), None, 500, self.settings
        self._in_hand[id(scope)] = scope
        try:
            if len(scope["raw_path"]) + len(scope["query_string"]) > MAX_URI:
                raise Problem(414, "URI_TOO_LONG", f"A URI may have {MAX_URI} bytes at most.")
            if not (found := self._operations.find(scope["method"], scope["raw_path"])):
                status = await self._status_of(self._pages, scope, receive, send)
                return None
            operation = found[0]
            scope["pfdf"] = exchange = Exchange(operation, found[1], dict(scope["headers"]))

            if guard := self._guards.get(operation.api):
                await guard.admit(scope, exchange)
            if settings.write_rate_limit or settings.read_rate_limit:
                await self._rates.count(scope, exchange)
            if settings.drain_to and may_redirect(self._service, scope, exchange):
                scope[ANSWERING] = True
                await redirect(settings.drain_to, scope, exchange, lingering(scope, receive, send))
                status = 307
                return None
            if (accept := exchange.headers.get(b"accept")) and operation.method != "DELETE":
                check_accept(accept)
            if operation in self._fast_lane.operations:
                status = await self._fast_lane(scope, exchange, receive, send)
            else:
                status = await self._status_of(self._backend, scope, receive, send)
        except Exception as error:
            scope[ANSWERING] = True
            # TS 29.500 clause 6.10.8.2: by this, an SMF tells our errors from an SCP's.
            origin = {"Server": self._service.user_agent} if scope["raw_path"].startswith(self._smf_api) else {}
            status = await send_problem(scope, lingering(scope, receive, send), error, origin)
        finally:
            del self._in_hand[id(scope)]
            self._metrics.observe(operation, status, time.perf_counter() - began)
        return None

    def _strip_prefix(self, scope: Scope) -> None:
        """All is served under the path of the API root, and without it: a proxy or an NRF may have dropped it."""
        rest = scope["raw_path"].removeprefix(self._prefix)
        if rest != scope["raw_path"] and rest[:1] == b"/" and rest.split(b"/", 2)[1] in self._tops:
            scope["raw_path"], scope["path"] = rest, scope["path"].removeprefix(unquote(self._prefix))

    async def _other(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            self._websockets[id(scope)] = scope
            try:
                await serve_socket(self._service, self._tokens.get("af"), scope, receive, send)
            finally:
                del self._websockets[id(scope)]
        elif scope["type"] == "lifespan":
            await receive()
            async with self.running():
                await send({"type": "lifespan.startup.complete"})
                await receive()
            await send({"type": "lifespan.shutdown.complete"})

    async def _status_of(self, app: Pages | Admission, scope: Scope, receive: Receive, send: Send) -> int:
        status = 500

        async def noting(message: Message) -> None:
            nonlocal status
            if "status" in message:
                status, scope[ANSWERING] = message["status"], True
            await send(message)

        await app(scope, receive, noting)
        return status
