"""Takes the three Fetch operations (TS 29.551 clause 4.2.2) past Connexion, and answers them without a thread.

The answers come from `pfdf.store.mirror.fetcher`, as those of `handlers/fetch.py` do with PFDF_FAST_FETCH off. The
stages of `app.py` and the checks of `validation.py` apply here too.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache

from starlette.types import Receive, Scope, Send

from pfdf.domain.fetching import View
from pfdf.domain.headers.request import RequestHeaders
from pfdf.service import Service
from pfdf.store.mirror.fetcher import BodyPart, as_array
from pfdf.web.admission import Admission
from pfdf.web.bodies import read_body_argument
from pfdf.web.exchange import ANSWERING, JSON, Exchange
from pfdf.web.operations import Operation, decode_path_variable
from pfdf.web.transfers import LARGE_ANSWER_BYTES, SMALL_ANSWER_BYTES, ConnectionWindows, Transfer, send_in_pieces
from pfdf.web.validation import check_content_type, read_path_and_headers, read_query

FetchFunction = Callable[[Scope, Exchange, Receive, Send], Awaitable[int]]
"""Answers one Fetch operation, and returns the status that it has sent."""

_CONTENT_TYPE_HEADER = (b"content-type", JSON.encode())
_MAX_CACHED_QUERIES = 256  # A Fetch of one application has only supported-features in its query, so few differ.
_INLINE_PULL_BYTES = LARGE_ANSWER_BYTES  # A pull's body is flat and quick to parse, so up to here it needs no thread.


class FastLane:
    """Recognises a Fetch, and answers it."""

    def __init__(self, service: Service, operations: Sequence[Operation], admission: Admission) -> None:
        self._admission = admission
        self._windows = ConnectionWindows()
        self._strict = service.settings.strict
        self._mirror_sync = service.mirror_sync
        self._fetcher = service.fetcher
        self._release = service.release
        self._plain_view = self._release.view(None)  # For an SMF that states no features.
        self._cached_view_for_query = lru_cache(maxsize=_MAX_CACHED_QUERIES)(self._view_for_query)

        functions: dict[tuple[str, str], FetchFunction] = {
            ("GET", "/applications/{appId}"): self._fetch_one,
            ("GET", "/applications"): self._fetch_many,
            ("POST", "/applications/partialpull"): self._pull,
        }
        root = self._release.root("smf")
        routes = {
            (each.method, each.path): (each, functions.get((each.method, each.path)))
            for each in operations
            if each.api == "smf" and service.settings.fast_fetch
        }
        self._route_to_one = routes.pop(("GET", "/applications/{appId}"), None)
        self._routes = {(method, (root + path).encode()): route for (method, path), route in routes.items()}
        self._before_id = f"{root}/applications".encode()
        # A path such as /applications/retrievalpull may be another operation, and is then no id.
        self._no_ids = {b"", *(path.rpartition(b"/")[2] for method, path in self._routes if method == "GET")}

    def find(self, method: str, raw_path: bytes, headers: dict[bytes, bytes]) -> tuple[Exchange, FetchFunction] | None:
        """The exchange for a request and the function that answers it; None if it must go through Connexion."""
        before_id, _, raw_id = raw_path.rpartition(b"/")
        if before_id == self._before_id and method == "GET" and raw_id not in self._no_ids and self._route_to_one:
            return Exchange(self._route_to_one[0], {"app_id": decode_path_variable(raw_id)}, headers), self._fetch_one
        operation, function = self._routes.get((method, raw_path), (None, None))
        return (Exchange(operation, {}, headers), function) if operation and function else None

    async def _fetch_one(self, scope: Scope, exchange: Exchange, _receive: Receive, send: Send) -> int:
        if exchange.operation.path_and_header_parameters:
            read_path_and_headers(exchange)
        application_id = exchange.arguments["app_id"]
        query = scope["query_string"]
        view = self._cached_view_for_query(exchange.operation, query) if query else self._plain_view
        preconditions = None
        if b"if-none-match" in exchange.headers or b"if-match" in exchange.headers:
            preconditions = RequestHeaders(scope["headers"]).preconditions
        is_fresh = await self._mirror_sync.refresh((application_id,))
        parts, tag = self._fetcher.one(application_id, view, preconditions, is_fresh)

        if not parts:
            await send({"type": "http.response.start", "status": 304, "headers": [(b"etag", tag)]})
            await send({"type": "http.response.body", "body": b""})
            return 304
        if len(parts[0]) >= SMALL_ANSWER_BYTES:
            return await self._send_parts(scope, send, parts, (b"etag", tag))
        body = b"".join(parts)  # What follows is `_send_parts` for a small answer, without the cost of the call.
        headers = [_CONTENT_TYPE_HEADER, (b"content-length", b"%d" % len(body)), (b"etag", tag)]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})
        return 200

    def _view_for_query(self, operation: Operation, query: bytes) -> View:
        """Validate a query, and return how PFDs are shown to an SMF with the features that it states."""
        return self._release.view(read_query(operation, query).get("supported_features"))

    async def _fetch_many(self, scope: Scope, exchange: Exchange, _receive: Receive, send: Send) -> int:
        read_path_and_headers(exchange)
        query = read_query(exchange.operation, scope["query_string"])
        view = self._release.view(query.get("supported_features"))
        is_fresh = await self._mirror_sync.refresh(query["application_ids"])
        return await self._send_parts(scope, send, self._fetcher.many(query["application_ids"], view, is_fresh))

    async def _pull(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int:
        parts: list[BodyPart] = []
        with self._admission.admit(scope, receive) as receive_body:
            check_content_type(exchange, self._strict)
            read_path_and_headers(exchange)
            read_query(exchange.operation, scope["query_string"])
            await read_body_argument(exchange, receive_body, self._strict, max_inline_bytes=_INLINE_PULL_BYTES)
            is_fresh = await self._mirror_sync.refresh()
            # The body is taken out of the exchange, so that it is freed before the answer is sent.
            portions = self._fetcher.pulled(exchange.arguments.pop("body"), self._plain_view, is_fresh)
            parts += next(portions)
            for portion in portions:
                parts += portion
                await asyncio.sleep(0)

        if parts:
            return await self._send_parts(scope, send, as_array(parts))
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body", "body": b""})
        return 204

    async def _send_parts(
        self, scope: Scope, send: Send, parts: Sequence[BodyPart], *more_headers: tuple[bytes, bytes]
    ) -> int:
        """Send a 200 whose body is these parts, at the client's pace unless it is small. Return the status.

        The parts are the mirror's own bytes, except for the deltas of a partial pull. So an answer that waits takes
        little memory as a rule, and is not counted in the budget that `admission.py` keeps for large answers.
        """
        scope[ANSWERING] = True  # From now on, the connection may be closed if it is idle.
        size = sum(map(len, parts))
        headers = [_CONTENT_TYPE_HEADER, (b"content-length", b"%d" % size), *more_headers]
        start = {"type": "http.response.start", "status": 200, "headers": headers}
        if size < SMALL_ANSWER_BYTES:
            await send(start)
            await send({"type": "http.response.body", "body": b"".join(parts)})
        elif size < LARGE_ANSWER_BYTES:
            await self._windows.send(tuple(scope["client"]), send, start, parts, size)
        else:
            await send_in_pieces(send, start, parts, Transfer())
        return 200
