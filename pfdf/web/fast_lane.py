"""Answers the three Fetch operations (TS 29.551 clause 4.2.2) from the worker's mirror, without Connexion or a thread.

The mirror is the worker's copy in memory of all records, and the mirror sync keeps it current. It keeps each
application as the bytes of its answer, so most answers only join those. The earlier stages of `app.py` still apply,
and have left the operation, its path variables and the headers in the request's Exchange.

With PFDF_FAST_FETCH off, Connexion and `handlers/fetch.py` answer instead. A test holds the two ways equal: both read
the query with `queries.py`, and both follow the rules of `pfdf.domain.fetching`.

Each Fetch first waits until the mirror is fresh, which means that it has what the store had when the Fetch came.
If the store is away, a GET is answered from what the mirror last had, and the mirror sync is told. If that version
proves outdated, it has the subscribed SMFs notified again. But an SMF takes a missing application for a removed one, so
a mirror that is not fresh and lacks one gives 503. A partial pull always needs a fresh mirror. A 304 confirms the
version that the SMF has, so it counts as giving out that version.

The `now` that is passed to `rendering.py` is the time in whole seconds, or 0 if no application has a caching time.
With 0, an answer does not depend on the time, and need not be rendered anew each second.

This is the hottest code of the product. It makes as few calls, coroutines and copies as it can, so it repeats a few
lines that a helper could hold.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache

import orjson
from starlette.types import Receive, Scope, Send

from pfdf.domain.application import Application
from pfdf.domain.fetching import View, meant, no_such_application
from pfdf.domain.headers.request import RequestHeaders
from pfdf.domain.revisions import revision_at
from pfdf.errors import StoreUnavailable
from pfdf.generated import smf
from pfdf.service import Service
from pfdf.store.mirror import MirrorEntry
from pfdf.web.admission import Admission
from pfdf.web.bodies import read_body_argument
from pfdf.web.exchange import ANSWERING, JSON, Exchange, respond
from pfdf.web.media import check_content_type
from pfdf.web.operations import Operation, Operations
from pfdf.web.queries import read_query
from pfdf.web.rendering import EntryRenderer, is_shown_as_stored
from pfdf.web.transfers import LARGE_ANSWER_BYTES, BodyPart, Transfer, send_in_pieces

FetchFunction = Callable[[Scope, Exchange, Receive, Send], Awaitable[int]]
"""Answers one Fetch operation, and returns the status that it has sent."""

_Outdated = tuple[str, str, MirrorEntry | None]
"""An application of a partial pull: its id, the SMF's pfdTimestamp or "", and the mirror's entry if there is one.

A pull may name thousands, and a plain tuple is the cheapest to make.
"""

_CONTENT_TYPE_HEADER = (b"content-type", JSON.encode())
_MAX_CACHED_QUERIES = 256  # A Fetch of one application has only supported-features in its query, so few differ.
_INLINE_PULL_BYTES = LARGE_ANSWER_BYTES  # A pull's body is flat and quick to parse, so up to here it needs no thread.

# A partial pull lets other requests run whenever it has done the work of decoding this many bytes.
_WORK_BYTES_IN_A_TURN = 200_000
_WORK_BYTES_OF_AN_APPLICATION = 200  # What each application counts for, even if it is not decoded.


class FastLane:
    """Answers Fetch from the mirror."""

    def __init__(self, service: Service, operations: Operations, admission: Admission) -> None:
        self._admission = admission
        self._strict = service.settings.strict
        self._mirror_sync = service.mirror_sync
        self._release = service.release
        self._policy = service.policy
        self._has_caching_times = bool(self._policy.caching_times) or self._policy.default_caching_time is not None
        self._renderer = EntryRenderer(self._policy)
        self._plain_view = self._release.view(None)  # For an SMF that states no features.
        self._cached_view_for_query = lru_cache(maxsize=_MAX_CACHED_QUERIES)(self._view_for_query)

        self.routes = self._make_routes(operations) if service.settings.fast_fetch else {}
        """The function that answers each operation which takes the fast lane. `app.py` calls it."""

    def _make_routes(self, operations: Operations) -> dict[Operation, FetchFunction]:
        functions: dict[tuple[str, str, str], FetchFunction] = {
            ("smf", "GET", "/applications/{appId}"): self._fetch_one,
            ("smf", "GET", "/applications"): self._fetch_many,
            ("smf", "POST", "/applications/partialpull"): self._pull,
        }
        routes = {}
        for operation in operations.all:
            if function := functions.get((operation.api, operation.method, operation.path)):
                routes[operation] = function
        return routes

    # GET /applications/{appId}

    async def _fetch_one(self, scope: Scope, exchange: Exchange, _receive: Receive, send: Send) -> int:
        application_id = exchange.arguments["app_id"]
        query = scope["query_string"]
        view = self._cached_view_for_query(exchange.operation, query) if query else self._plain_view
        preconditions = None
        if b"if-none-match" in exchange.headers or b"if-match" in exchange.headers:
            preconditions = RequestHeaders(scope["headers"]).preconditions
        is_fresh = await self._mirror_sync.refresh((application_id,))
        entry = self._mirror_sync.mirror.applications.get(application_id)
        if entry is None or not entry.body:  # The entry of a removed application has no body.
            raise no_such_application() if is_fresh else self._mirror_not_fresh()
        if not is_fresh:
            self._mirror_sync.corrections.note_version_given(application_id, entry)

        if entry.tagged_view is not view:
            self._renderer.update_entity_tag(entry, view)
        tag = entry.entity_tag
        if preconditions is not None and preconditions.is_not_modified(tag.decode()):
            await send({"type": "http.response.start", "status": 304, "headers": [(b"etag", tag)]})
            await send({"type": "http.response.body", "body": b""})
            return 304

        now = int(time.time()) if self._has_caching_times else 0
        body = entry.body
        if is_shown_as_stored(view, now):
            if len(body) >= LARGE_ANSWER_BYTES:
                return await _send_parts(scope, send, [body], tag)
        else:
            parts = self._renderer.parts(entry, view, now)
            if len(body) >= LARGE_ANSWER_BYTES:
                return await _send_parts(scope, send, parts, tag)
            body = b"".join(parts)

        headers = [_CONTENT_TYPE_HEADER, (b"content-length", b"%d" % len(body)), (b"etag", tag)]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})
        return 200

    def _view_for_query(self, operation: Operation, query: bytes) -> View:
        """Validate a query, and return how PFDs are shown to an SMF with the features that it states."""
        return self._release.view(read_query(operation, query).get("supported_features"))

    # GET /applications

    async def _fetch_many(self, scope: Scope, exchange: Exchange, _receive: Receive, send: Send) -> int:
        query = read_query(exchange.operation, scope["query_string"])
        view = self._release.view(query.get("supported_features"))
        is_fresh = await self._mirror_sync.refresh(query["application_ids"])
        mirror = self._mirror_sync.mirror
        application_ids = meant(query["application_ids"], exists=mirror.bodies.__contains__)
        bodies = list(filter(None, map(mirror.bodies.get, application_ids)))
        find_entry = mirror.applications.get
        if not is_fresh:
            if len(bodies) < len(application_ids):
                raise self._mirror_not_fresh()
            for application_id in application_ids:
                self._mirror_sync.corrections.note_version_given(application_id, find_entry(application_id))

        now = int(time.time()) if self._has_caching_times else 0
        is_large = sum(map(len, bodies)) >= LARGE_ANSWER_BYTES
        if is_shown_as_stored(view, now):
            if is_large:
                return await _send_parts(scope, send, _array_parts(_after_commas(bodies)))
        else:
            render = self._renderer.parts
            entries = (entry for entry in map(find_entry, application_ids) if entry and entry.body)
            if is_large:
                parts = [part for entry in entries for part in (b",", *render(entry, view, now))]
                return await _send_parts(scope, send, _array_parts(parts))
            bodies = [b"".join(render(entry, view, now)) for entry in entries]

        await respond(send, 200, _join_to_array(bodies))
        return 200

    # POST /applications/partialpull

    async def _pull(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int:
        with self._admission.admit(scope, receive) as receive_body:
            check_content_type(exchange, self._strict)
            await read_body_argument(exchange, receive_body, self._strict, max_inline_bytes=_INLINE_PULL_BYTES)
            if not await self._mirror_sync.refresh():
                raise self._mirror_not_fresh()
            # The body is taken out of the exchange, so that it is freed before the answer is sent.
            outdated = self._find_outdated(exchange.arguments.pop("body"))
            parts = await self._pulled_parts(outdated, self._mirror_sync.mirror.revision) if outdated else []

        if parts:
            return await _send_parts(scope, send, _array_parts(parts))
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body", "body": b""})
        return 204

    def _find_outdated(self, requests: list[smf.ApplicationForPfdRequest]) -> list[_Outdated]:
        """Leave out the applications whose present pfdTimestamp the SMF already has. As a rule, that is nearly all."""
        smf_timestamps = {request["applicationId"]: request.get("pfdTimestamp", "") for request in requests}
        entries = map(self._mirror_sync.mirror.applications.get, smf_timestamps)
        return [
            (application_id, smf_timestamp, entry)
            for (application_id, smf_timestamp), entry in zip(smf_timestamps.items(), entries, strict=True)
            if not entry or entry.timestamp != smf_timestamp
        ]

    async def _pulled_parts(self, outdated: list[_Outdated], head_revision: int) -> list[BodyPart]:
        """Render the items of a partial pull's answer, each with a comma before it.

        An SMF whose version we do not know gets the whole application, which is the stored bytes with a pfdTimestamp
        added. Only for a delta or a removal must an application be decoded.

        A revision is the number of a write, and a pfdTimestamp stands for one. `head_revision` is that of the latest
        write in the mirror. It gives the pfdTimestamp of an application that has never existed.
        """
        view = self._plain_view  # A pull negotiates no features.
        now = int(time.time())  # `view.pulled` takes the real time, and the renderer takes `rendering_now`.
        rendering_now = now if self._has_caching_times else 0
        is_as_stored = is_shown_as_stored(view, rendering_now)
        parts: list[BodyPart] = []
        work_bytes = 0
        for application_id, smf_timestamp, entry in outdated:
            smf_revision = revision_at(smf_timestamp) if smf_timestamp else None
            work_bytes += _WORK_BYTES_OF_AN_APPLICATION
            if entry and entry.body and (smf_revision is None or smf_revision not in entry.revisions):
                timestamp_ending = b',"pfdTimestamp":"%s"}' % entry.timestamp.encode()  # It replaces the last brace.
                if is_as_stored:
                    parts += (b",", memoryview(entry.body)[:-1], timestamp_ending)
                else:
                    start, ending = self._renderer.parts(entry, view, rendering_now)
                    parts += (b",", start, ending[:-1] + timestamp_ending)
            else:
                application = entry.application() if entry else Application(application_id)
                work_bytes += len(entry.body) if entry else 0
                caching_time = self._policy.caching_time(application_id)
                if change := view.pulled(application, smf_revision, head_revision, caching_time, now):
                    parts += (b",", orjson.dumps(change))

            if work_bytes > _WORK_BYTES_IN_A_TURN:
                work_bytes = 0
                await asyncio.sleep(0)
        return parts

    def _mirror_not_fresh(self) -> StoreUnavailable:
        """The 503 for a request that only a fresh mirror could answer."""
        return StoreUnavailable(self._mirror_sync.failure_reason or "the mirror is not current")


def _join_to_array(items: list[bytes]) -> bytes:
    """Join JSON values to an array. The brackets are added to the items in place, so the whole is copied only once."""
    if not items:
        return b"[]"
    items[0] = b"[" + items[0]
    items[-1] += b"]"
    return b",".join(items)


def _after_commas(items: list[bytes]) -> list[BodyPart]:
    """Put a comma before each item, without a Python loop."""
    parts: list[BodyPart] = [b","] * (2 * len(items))
    parts[1::2] = items
    return parts


def _array_parts(items_after_commas: Sequence[BodyPart]) -> list[BodyPart]:
    """Make the parts of a JSON array from those of its items, of which each has a comma before it, even the first."""
    return [b"[", *items_after_commas[1:], b"]"]


async def _send_parts(scope: Scope, send: Send, parts: Sequence[BodyPart], tag: bytes = b"") -> int:
    """Send a 200 whose body is these parts, in pieces if it is large. `tag` is its ETag, if any. Return the status.

    The parts are the mirror's own bytes, except for the deltas of a partial pull. So an answer that is not read takes
    little memory as a rule, and is not counted in the budget that `admission.py` keeps for large answers.
    """
    scope[ANSWERING] = True  # From now on, the connection may be closed if it is idle.
    size = sum(map(len, parts))
    headers = [_CONTENT_TYPE_HEADER, (b"content-length", b"%d" % size)]
    if tag:
        headers.append((b"etag", tag))
    start = {"type": "http.response.start", "status": 200, "headers": headers}
    if size < LARGE_ANSWER_BYTES:
        await send(start)
        await send({"type": "http.response.body", "body": b"".join(parts)})
    else:
        await send_in_pieces(send, start, parts, Transfer())
    return 200
