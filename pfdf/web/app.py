"""The ASGI application of a worker. `AsgiApplication.__call__` is the request pipeline, stage by stage."""

import asyncio
import re
import time
from contextlib import AbstractAsyncContextManager
from urllib.parse import unquote, urlsplit

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pfdf.domain.features import mask
from pfdf.errors import Problem
from pfdf.handlers.representations import WEBSOCKET_ROOT
from pfdf.openapi.bundle import API_FILES
from pfdf.service import Service
from pfdf.web.admission import Admission
from pfdf.web.answers import (
    PEER_INFO,
    answering_peer_info,
    error_headers,
    send_for_early_answer,
    send_problem,
    without_body,
)
from pfdf.web.background import background_work
from pfdf.web.binding import ConnexionBackend
from pfdf.web.drain import may_redirect, redirect
from pfdf.web.exchange import ANSWERING, EXCHANGE, Exchange
from pfdf.web.fast_lane import FastLane
from pfdf.web.guards import api_guards, token_guards
from pfdf.web.metrics import Metrics
from pfdf.web.pages import Pages
from pfdf.web.rates import RateLimits
from pfdf.web.validation import check_accept
from pfdf.web.websocket import serve_websocket

_MAX_URI_BYTES = 60_000  # The HTTP server itself cuts off at 65,534, with no problem details.
# 3GPP names its APIs like nudm-sdm (TS 29.501 clause 5.1.2), or toward AFs like 3gpp-monitoring-event.
_PATH_OF_A_3GPP_API = re.compile(rb"/(?P<name>(n[a-z0-9]+|3gpp)-[a-z0-9-]+)/v\d[^/]*(/|$)", re.IGNORECASE)
_FINISH_POLL_SECONDS = 0.02  # A worker that stops looks this often whether its requests have ended.
_FLUSH_SECONDS = 0.1  # The server's own threads need a moment more to write the last answers.


class AsgiApplication:
    """Serves all that a node offers over HTTP. It is built once in gunicorn's master, before the workers are forked."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self.settings = service.settings
        apis = _served_apis(service)

        self._token_guards = token_guards(service)
        self._guards = api_guards(service, self._token_guards)
        self._rate_limits = RateLimits(service)
        self._has_stages_for_smfs = "smf" in self._guards or self.settings.read_rate_limit or self.settings.drain_to
        self._admission = Admission(self.settings.max_pending_requests)
        self._connexion = ConnexionBackend(service, apis, self._serve_routed)
        self._fast_lane = FastLane(service, self._connexion.operations, self._admission)
        self._metrics = Metrics(service, self._connexion.operations)
        self._pages = Pages(service, apis, self._metrics, self._admission)

        # The scopes of all that is being served, by their id(), since a dict cannot be put in a set.
        self._open_requests: dict[int, Scope] = {}
        self._open_websockets: dict[int, Scope] = {}

        self._smf_api_path = service.release.root("smf").rpartition("/")[0].encode()  # Its root without the version.
        self._api_root_path = urlsplit(self.settings.api_root or "").path.encode()
        api_roots = [service.release.root(api) for api in API_FILES]
        served_paths = [*api_roots, WEBSOCKET_ROOT, *self._pages.routes]
        self._first_segments = {path.split("/")[1].encode() for path in served_paths}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Take a request through the stages of the pipeline. Any stage may end it by raising a Problem."""
        if self._api_root_path and scope["type"] != "lifespan":
            self._strip_api_root_path(scope)
        if scope["type"] != "http":
            await self._serve_other_protocol(scope, receive, send)
            return

        method = scope["method"]
        if method == "HEAD":
            send = without_body(send)
        started_at = time.perf_counter()
        raw_path = scope["raw_path"]
        headers = dict(scope["headers"])
        if PEER_INFO in headers and raw_path.startswith(self._smf_api_path):
            send = answering_peer_info(send, self._service.identity.instance_id, headers[PEER_INFO])
        status = 500
        self._open_requests[id(scope)] = scope
        try:
            # 1. Limit the length of the URI.
            if len(raw_path) + len(scope["query_string"]) > _MAX_URI_BYTES:
                raise Problem(414, "URI_TOO_LONG", f"A URI may have {_MAX_URI_BYTES} bytes at most.")

            # 2. Find what is asked for: a Fetch, another operation of an API, or a page. Stages 3 to 6 are `_admit`.
            if fetch := self._fast_lane.find(method, raw_path, headers):
                exchange, answer = fetch
                scope[EXCHANGE] = exchange
                needs_stages = self._has_stages_for_smfs or b"accept" in headers
                redirect_status = await self._admit(scope, exchange, receive, send) if needs_stages else None
                status = redirect_status or await answer(scope, exchange, receive, send)
            elif self._connexion.api_at(raw_path):
                status = await _run_for_status(self._connexion, scope, receive, send)
            else:
                self._refuse_foreign_api(raw_path)
                status = await _run_for_status(self._pages, scope, receive, send)
        except Exception as error:
            # 7. If any stage failed, answer with problem details.
            status = await self._send_error(scope, receive, send, error)
        finally:
            # 8. Count the request.
            del self._open_requests[id(scope)]
            operation = scope[EXCHANGE].operation if EXCHANGE in scope else None
            self._metrics.observe(operation, status, time.perf_counter() - started_at)

    async def _admit(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int | None:
        """The stages that need the operation. Return the status if one of them has answered.

        One that is not configured is not called, because each further call slows every Fetch.
        """
        settings = self.settings
        # 3. Check who is calling.
        if guard := self._guards.get(exchange.operation.api):
            await guard.admit(scope, exchange)

        # 4. Limit the caller's rate.
        if settings.write_rate_limit or settings.read_rate_limit:
            await self._rate_limits.count(scope, exchange)

        # 5. While this node is drained, redirect to another.
        if settings.drain_to and may_redirect(self._service, scope, exchange):
            return await redirect(self._service, scope, exchange, receive, send)

        # 6. Check that the caller accepts JSON. The answer to a DELETE has no body.
        if b"accept" in exchange.headers and exchange.operation.method != "DELETE":
            accept_lines = [value for name, value in scope["headers"] if name == b"accept"]
            check_accept(b",".join(accept_lines))
        return None

    async def _serve_routed(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send, app: ASGIApp) -> None:
        """Connexion calls this once it has found the operation. `app` validates the request and calls the handler."""
        if not await self._admit(scope, exchange, receive, send):
            await self._admission.serve(app, scope, receive, send)

    # What the worker that runs the application calls

    def running(self) -> AbstractAsyncContextManager[None]:
        """Run the worker's mirror sync and background tasks. Requests may be served only within this context."""
        key_readers = [guard.keys.keep_current for guard in self._token_guards.values()]
        return background_work(self._service, key_readers)

    def busy_clients(self) -> set[tuple[str, int]]:
        """The address and port of each client that waits for an answer or has a WebSocket open.

        Their connections may be quiet for long, and must not be closed as idle. A client whose answer has begun is left
        out, because its connection is quiet only if it does not read.
        """
        scopes = [*self._open_requests.values(), *self._open_websockets.values()]
        clients = [scope["client"] for scope in scopes if ANSWERING not in scope]
        return {(address, int(port)) for address, port in clients}

    def read_certificates(self) -> None:
        """Read the TLS files again. Raise SetupError, and change nothing, if one of them cannot be used."""
        self._service.read_certificates()

    @property
    def certificates(self) -> list[bytes]:
        """The serving certificate, its key and the clients' CA, as they were when they could last be used."""
        return self._service.certificates

    async def finish_requests(self, max_seconds: float) -> None:
        """Wait until all open requests have been answered, but no longer than the given seconds."""
        deadline = time.monotonic() + max_seconds
        # Polling spares each request the work of setting an event.
        while self._open_requests and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(_FINISH_POLL_SECONDS)
        await asyncio.sleep(_FLUSH_SECONDS)

    # What the pipeline calls

    def _refuse_foreign_api(self, raw_path: bytes) -> None:
        api = _PATH_OF_A_3GPP_API.match(raw_path)
        if api and api["name"] not in self._first_segments:
            raise Problem(400, "INVALID_API", "This is a PFDF, which does not serve that API.")

    def _strip_api_root_path(self, scope: Scope) -> None:
        """Remove the path of the configured API root from the start of a request's path, if it is there.

        Everything is served both under that path and without it, since a proxy or an NRF may have dropped it.
        """
        rest = scope["raw_path"].removeprefix(self._api_root_path)
        if rest == scope["raw_path"] or not rest.startswith(b"/"):
            return
        # Strip it only if an API or a page follows. With the API root `https://host/docs`, `/docs/smf.json` must stay.
        if rest.split(b"/", 2)[1] in self._first_segments or _PATH_OF_A_3GPP_API.match(rest):
            scope["raw_path"] = rest
            scope["path"] = scope["path"].removeprefix(unquote(self._api_root_path))

    async def _send_error(self, scope: Scope, receive: Receive, send: Send, error: Exception) -> int:
        """Answer with the problem details for an error, and return the status."""
        scope[ANSWERING] = True
        send = send_for_early_answer(scope, receive, send)
        if not scope["raw_path"].startswith(self._smf_api_path):
            return await send_problem(scope, send, error)
        headers = error_headers(self._service.identity.instance_id, error, time.time())
        return await send_problem(scope, send, error, headers, mask(self._service.release.smf_features))

    async def _serve_other_protocol(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await self._serve_websocket(scope, receive, send)
        elif scope["type"] == "lifespan":
            await self._serve_lifespan(receive, send)

    async def _serve_websocket(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._open_websockets[id(scope)] = scope
        try:
            await serve_websocket(self._service, self._token_guards.get("af"), scope, receive, send)
        finally:
            del self._open_websockets[id(scope)]

    async def _serve_lifespan(self, receive: Receive, send: Send) -> None:
        """Start and stop by ASGI's lifespan protocol, for gunicorn's own worker. Ours calls `running` directly."""
        await receive()  # lifespan.startup
        async with self.running():
            await send({"type": "lifespan.startup.complete"})
            await receive()  # lifespan.shutdown
        await send({"type": "lifespan.shutdown.complete"})


def _served_apis(service: Service) -> list[str]:
    """The APIs of this node: its faces, and the callback for the NWDAF if it subscribes to one.

    The faces are those of "af", "smf" and "admin" that PFDF_FACES names.
    """
    apis: list[str] = list(dict.fromkeys(service.settings.faces))
    if "smf" in apis and service.settings.nwdaf_url:
        apis.append("nwdaf")
    return apis


async def _run_for_status(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> int:
    """Have an ASGI application answer a request, and return the status that it sent.

    Once the answer begins, the scope is marked as ANSWERING, for `busy_clients`.
    """
    status = 500

    async def send_and_note_status(message: Message) -> None:
        nonlocal status
        if "status" in message:
            status = message["status"]
            scope[ANSWERING] = True
        await send(message)

    await app(scope, receive, send_and_note_status)
    return status
